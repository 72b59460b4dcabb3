"""From arrays to a distributed, refined and named Firedrake mesh."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py.MPI import Comm
from scipy.spatial import KDTree

from biotcg.errors import InputError, require_integer
from biotcg.mesh.description import MeshDescription
from biotcg.mesh.file_fields import attach_fields
from biotcg.mesh.geometry import flat_axes, folds, node_coordinates
from biotcg.mesh.names import Face, Markers, Mesh, Names, attach_names
from biotcg.mesh.selections import Interfaces, Selections, with_interfaces, with_selections
from biotcg.mesh.splitting import split_plex
from biotcg.mesh.upper_sides import cells_beside

# Firedrake's star patches need one layer of cells around each vertex, and its Vanka patches two.
_DISTRIBUTION = {"overlap_type": (fd.DistributedMeshOverlapType.VERTEX, 2)}
# PETSc lists a polyhedron's first face as seen from outside, and VTK as seen from inside.
_PETSC_ORDER = {"tetrahedron": [1, 0, 2, 3], "hexahedron": [0, 3, 2, 1, 4, 5, 6, 7]}


def named_mesh(
    description: MeshDescription,
    refine: int,
    regions: Selections | None,
    boundaries: Selections | None,
    interfaces: Interfaces | None,
    comm: Comm,
) -> Mesh:
    """With the names that a user adds."""
    selected = with_selections(description, regions, boundaries, comm)
    return build_mesh(with_interfaces(selected, interfaces, comm), refine, comm)


def build_mesh(description: MeshDescription, refine: int, comm: Comm) -> Mesh:
    """The finest mesh of a hierarchy. Every rank passes the same description."""
    require_integer("refine", refine, 0)
    plex, names = _labelled_plex(description, comm)
    coarsest = fd.Mesh(plex, distribution_parameters=_DISTRIBUTION, comm=comm)
    levels = fd.MeshHierarchy(coarsest, refine) if refine else [coarsest]
    if description.bends is not None:
        levels = _curved(levels, *description.bends)
    for mesh in levels:
        attach_names(mesh, names)
    attach_fields(levels[-1], description)
    levels[-1].biotcg_description = description, refine
    return levels[-1]


def description_of(mesh: Mesh) -> tuple[MeshDescription, int]:
    """What it was built from, and how often that was refined."""
    if not hasattr(mesh, "biotcg_description"):
        raise InputError(
            "only a mesh from read_mesh, rectangle, box or l_shape can be refined with its names."
        )
    return mesh.biotcg_description


def _labelled_plex(description: MeshDescription, comm: Comm) -> tuple[PETSc.DMPlex, Names]:
    kind = description.kind
    cells = description.cells.copy()
    mirror = description.orientations() == -1
    cells[mirror] = cells[mirror][:, kind.mirrored]
    cells = cells[:, _PETSC_ORDER.get(description.cell_type, slice(None))]
    used, vertices = np.unique(cells, return_inverse=True)

    mine = slice(None) if comm.rank == 0 else slice(0)
    plex = PETSc.DMPlex().createFromCellList(
        kind.dimension,
        vertices.reshape(cells.shape)[mine].astype(np.int32),
        description.points[used][mine],
        comm=comm,
    )
    for label in ("Face Sets", "Cell Sets"):
        plex.createLabel(label)
    cell_markers, regions = _markers(description.regions, np.zeros(len(cells), dtype=int))
    if regions:
        for marker in np.unique(cell_markers[mine]):
            points = np.flatnonzero(cell_markers == marker).astype(PETSc.IntType)
            plex.getLabel("Cell Sets").setStratumIS(marker, PETSc.IS().createGeneral(points, PETSc.COMM_SELF))

    # Edges and points share the facets' label, through which Firedrake finds the nodes of a condition.
    named: list[dict[str, Markers]] = []
    upper_cells: dict[int, int] = {}
    cuts: dict[int, list[int]] = {}
    offset, whole = 0, None
    for entities, members in _named_entities(description):
        # Each marker lies on walls of one direction, so that a roller can hold a name that turns corners.
        is_facet = entities.shape[1] == len(kind.facets[0])
        walls = flat_axes(description.points[entities]) if is_facet else np.zeros(len(entities), dtype=int)
        beside = np.full((len(entities), 2), -1)
        if len(named) == 1 and description.interfaces:
            beside = _cells_at_cuts(description, entities, members)
        regions_beside = np.where(beside < 0, 0, cell_markers[beside])
        markers, names = _markers(members, np.column_stack([walls, regions_beside]), offset)
        corners = (np.searchsorted(used, entities) + len(cells)).astype(PETSc.IntType)
        for entity, marker, upper in zip(corners[mine], markers[mine], beside[mine, 1], strict=True):
            point = int(plex.getFullJoin(entity)[0] if len(entity) > 1 else entity[0])
            plex.setLabelValue("Face Sets", point, marker)
            if upper >= 0:
                upper_cells[point] = int(upper)
        is_cut = beside[:, 0] >= 0
        cuts |= dict(zip(markers[is_cut].tolist(), regions_beside[is_cut].tolist(), strict=True))
        named.append(names)
        whole, offset = whole or tuple(np.unique(markers).tolist()), markers.max(initial=offset)
    outer, inner, edges, spots = named
    faces = {}
    if cuts:
        plex, shift = split_plex(plex, upper_cells, int(offset)), int(offset)
        for marker, (lower, upper) in cuts.items():
            faces[marker] = Face(False, marker + shift, lower, upper)
            faces[marker + shift] = Face(True, marker, upper, lower)
        inner = {name: (*own, *(m + shift for m in own if m in cuts)) for name, own in inner.items()}
    return plex, Names(
        outer,
        regions,
        whole,
        inner,
        edges,
        spots,
        description.node_sets,
        description.axisymmetric,
        description.void,
        faces,
    )


def _cells_at_cuts(
    description: MeshDescription, facets: np.ndarray, members: dict[str, np.ndarray]
) -> np.ndarray:
    """For named inner facets: the cells on the lower and the upper side of those that are cut, else -1."""
    belongs = np.zeros((len(facets), len(description.interfaces)), dtype=bool)
    for column, name in enumerate(description.interfaces):
        belongs[members[name], column] = True
    cut, beside = belongs.any(axis=1), np.full((len(facets), 2), -1)
    sheets = np.unique(belongs[cut], axis=0, return_inverse=True)[1].ravel()
    beside[cut] = cells_beside(description, facets[cut], sheets)
    return beside


def _named_entities(description: MeshDescription) -> list[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """All outer facets, and the named inner facets, edges and points: vertices, and each name's rows."""
    outer = description.outer_facets()
    facets, members = _pooled(outer, description.boundaries)
    is_outer = np.zeros(len(facets), dtype=bool)
    is_outer[members.pop(None)] = True
    groups = []
    for chosen in (is_outer, ~is_outer):
        rows = np.cumsum(chosen) - 1
        groups.append((facets[chosen], {name: rows[own[chosen[own]]] for name, own in members.items()}))
    vertices = {name: np.reshape(own, (-1, 1)) for name, own in description.vertices.items()}
    for width, named in ((2, description.edges), (1, vertices)):
        entities, members = _pooled(np.empty((0, width), dtype=int), named)
        del members[None]
        groups.append((entities, members))
    return groups


def _pooled(unnamed: np.ndarray, named: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[Any, np.ndarray]]:
    """The distinct entities by their sorted vertices, and each name's rows; the unnamed under None."""
    parts = [unnamed, *named.values()]
    entities, rows = np.unique(np.sort(np.vstack(parts), axis=1), axis=0, return_inverse=True)
    split = np.split(rows.ravel(), np.cumsum([len(part) for part in parts])[:-1])
    return entities, dict(zip([None, *named], split, strict=True))


def _markers(
    members: dict[str, np.ndarray], classes: np.ndarray, offset: int = 0
) -> tuple[np.ndarray, dict[str, tuple[int, ...]]]:
    """A marker for each entity and the markers of each name. Names may overlap; markers cannot."""
    outside = np.ones((len(classes), len(members)), dtype=int)
    for column, indices in enumerate(members.values()):
        outside[indices, column] = 0
    markers = np.unique(np.column_stack([outside, classes]), axis=0, return_inverse=True)[1].ravel()
    markers += 1 + offset
    named = {name: tuple(np.unique(markers[indices]).tolist()) for name, indices in members.items()}
    return markers, {name: found for name, found in named.items() if found}


def _curved(levels: list[Mesh] | fd.HierarchyBase, straight: np.ndarray, bent: np.ndarray) -> list[Mesh]:
    """The same hierarchy with second-order coordinates; finer levels follow the coarsest one's curves."""
    fields = [fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)) for mesh in levels]
    nodes = node_coordinates(fields[0].function_space())
    distance, nearest = KDTree(straight).query(nodes)
    listed = distance <= 1e-11 * np.abs(straight).max()
    fields[0].dat.data_wo[:] = np.where(listed[:, None], bent[nearest], nodes)
    for coarse, fine in zip(fields, fields[1:], strict=False):
        fd.prolong(coarse, fine)
    meshes = [fd.Mesh(field) for field in fields]
    if len(places := folds(meshes[0])):
        where = ", ".join(f"{value:.9g}" for value in places[0])
        raise InputError(
            f"a curved cell folds over itself near ({where}), the first of {len(places)}. Move its mid-side "
            "nodes towards the middle of their edges, or mesh more finely where the boundary bends."
        )
    if isinstance(levels, fd.HierarchyBase):
        fd.HierarchyBase(meshes, levels.coarse_to_fine_cells, levels.fine_to_coarse_cells, nested=True)
    return meshes
