"""Gives each side of some inner facets its own vertices, edges and facets, so that fields can jump there.

It works on PETSc's graph of the mesh, and not on the cells' lists of vertices. Those could not part a facet
or an edge whose vertices all lie on the rim of a crack.
"""

import numpy as np
from firedrake.petsc import PETSc

Groups = dict[int, int]
"""For each cell around a point, which copy of the point it gets."""


def split_plex(plex: PETSc.DMPlex, upper_cells: dict[int, int], shift: int) -> PETSc.DMPlex:
    """A copy that is cut open along some facets, each given with the cell on its upper side. Collective.

    The upper copies' markers are `shift` higher. Only the first rank holds any of the mesh.
    """
    parted = {int(point) for facet in upper_cells for point in plex.getTransitiveClosure(facet)[0]}
    stars = {point: _star(plex, point) for point in parted}
    groups = {point: _groups(plex, star, upper_cells) for point, star in stars.items()}
    copies = np.ones(plex.getChart()[1], dtype=int)
    copies[list(groups)] = [max(each.values()) + 1 for each in groups.values()]
    firsts = np.append(0, np.cumsum(copies))

    new = PETSc.DMPlex().create(plex.comm)
    new.setDimension(plex.getDimension())
    new.setChart(0, firsts[-1])
    originals = np.repeat(np.arange(len(copies)), copies).tolist()
    for point, original in enumerate(originals):
        new.setConeSize(point, plex.getConeSize(original))
    new.setUp()
    touched = set().union(*stars.values())
    for point, original in enumerate(originals):
        cone = firsts[old := plex.getCone(original)]
        if original in touched:
            cell = _cell_of(plex, original, groups.get(original), point - firsts[original])
            cone += np.array([groups[each][cell] if each in groups else 0 for each in old], dtype=int)
        new.setCone(point, cone.astype(PETSc.IntType), plex.getConeOrientation(original))
    new.symmetrize()
    new.stratify()

    _copy_coordinates(plex, new, copies)
    for name in ("Face Sets", "Cell Sets"):
        _copy_label(plex, new, name, firsts)
    for facet, cell in upper_cells.items():
        point, marker = firsts[facet] + groups[facet][cell], plex.getLabelValue("Face Sets", facet)
        new.clearLabelValue("Face Sets", point, marker)
        new.setLabelValue("Face Sets", point, marker + shift)
    return new


def _star(plex: PETSc.DMPlex, point: int) -> list[int]:
    return plex.getTransitiveClosure(point, useCone=False)[0].tolist()


def _groups(plex: PETSc.DMPlex, star: list[int], cut: dict[int, int]) -> Groups:
    """Cells stay together if a way leads from one to the other around the point, and not across the cut."""
    facets, cells = (range(*plex.getHeightStratum(height)) for height in (1, 0))
    groups = {cell: cell for cell in star if cell in cells}
    for facet in (each for each in star if each in facets and each not in cut):
        joined = [groups[cell] for cell in plex.getSupport(facet)]
        groups = {cell: joined[0] if group in joined else group for cell, group in groups.items()}
    distinct = sorted(set(groups.values()))
    return {cell: distinct.index(group) for cell, group in groups.items()}


def _cell_of(plex: PETSc.DMPlex, point: int, groups: Groups | None, copy: int) -> int:
    """Any that has this copy of a point. Cells come first among the points."""
    if groups is None:
        return min(_star(plex, point))
    return next(cell for cell, group in groups.items() if group == copy)


def _copy_coordinates(plex: PETSc.DMPlex, new: PETSc.DMPlex, copies: np.ndarray) -> None:
    dimension, vertices = plex.getDimension(), new.getDepthStratum(0)
    new.setCoordinateDim(dimension)
    section = new.getCoordinateSection()
    section.setNumFields(1)
    section.setFieldComponents(0, dimension)
    section.setChart(*vertices)
    for vertex in range(*vertices):
        section.setDof(vertex, dimension)
        section.setFieldDof(vertex, 0, dimension)
    section.setUp()
    old = plex.getCoordinatesLocal().array_r.reshape(-1, dimension)
    coordinates = PETSc.Vec().createSeq(section.getStorageSize(), dimension, PETSc.COMM_SELF)
    coordinates.array_w[:] = np.repeat(old, copies[slice(*plex.getDepthStratum(0))], axis=0).ravel()
    new.setCoordinatesLocal(coordinates)


def _copy_label(plex: PETSc.DMPlex, new: PETSc.DMPlex, name: str, firsts: np.ndarray) -> None:
    new.createLabel(name)
    for marker in plex.getLabelIdIS(name).indices:
        marked = plex.getStratumIS(name, marker).indices
        points = [copy for point in marked for copy in range(firsts[point], firsts[point + 1])]
        new.getLabel(name).setStratumIS(marker, PETSc.IS().createGeneral(points, PETSc.COMM_SELF))
