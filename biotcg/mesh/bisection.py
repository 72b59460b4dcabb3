"""Makes triangles and tetrahedra smaller in places, by Rivara's bisection of the longest edge.

A cell that has an edge to be cut has its longest one cut first. So no vertex hangs, and shapes stay good.
It works on the arrays of a description, so that names, data and curves follow on any number of ranks.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from biotcg.mesh.description import CELL_TYPES, MeshDescription
from biotcg.mesh.readers.curves import bends_of
from biotcg.mesh.readers.raw import ElementGroup
from biotcg.mesh.readers.splitting import split_cells, split_faces
from biotcg.mesh.rows import find_rows

Ties = Sequence[tuple[np.ndarray, np.ndarray]]
"""Pairs of opposite sides whose facets must stay alike, each by its vertices."""
_ASKEW = np.eye(3) + 1e-3 * np.sqrt([[2, 3, 5], [3, 7, 11], [5, 11, 13]])
"""Lengths are measured after this map, so that equal edges are ordered by their directions."""
_PAIRS = {2: ((0, 1),), 3: CELL_TYPES["triangle"].edges, 4: CELL_TYPES["tetrahedron"].edges}
_BASE = 2**31


def bisected(
    mesh: MeshDescription, times: np.ndarray, at_vertices: np.ndarray | None = None, ties: Ties = ()
) -> tuple[MeshDescription, np.ndarray]:
    """A mesh of simplices with each cell cut in two so many times, and the old cell of each new one.

    The pieces that touch a vertex are cut at least as often as `at_vertices` says for that.
    """
    points, cells, origins = mesh.points, mesh.cells, np.arange(len(mesh.cells))
    cuts, deep = (
        np.zeros(len(cells), dtype=int),
        np.zeros(len(points)) if at_vertices is None else at_vertices,
    )
    boundaries, edges = dict(mesh.boundaries), dict(mesh.edges)
    while (due := cuts < np.maximum(times[origins], deep[cells].max(axis=1))).any():
        keys = _edges_to_cut(points, cells, due, ties)
        ends, first = np.column_stack(np.divmod(keys, _BASE)), len(points)
        ties = [(_with_middles(one, ends, first), _with_middles(other, ends, first)) for one, other in ties]
        points, deep = np.vstack([points, points[ends].mean(axis=1)]), np.append(deep, np.zeros(len(keys)))
        cells, parents, depths = _cut(cells, points, keys, first)
        origins, cuts = origins[parents], cuts[parents] + depths
        for named in (boundaries, edges):
            named.update({name: np.sort(_cut(own, points, keys, first)[0]) for name, own in named.items()})
    hats = _hats(mesh.points[mesh.cells[origins]], points[cells])
    found = replace(
        mesh,
        points=points,
        cells=cells,
        boundaries=boundaries,
        edges=edges,
        regions={name: np.flatnonzero(np.isin(origins, own)) for name, own in mesh.regions.items()},
        fields={name: carried(values[origins], hats) for name, values in mesh.fields.items()},
    )
    return (found if mesh.bends is None else _bent(found, mesh, origins, hats)), origins


def _keys(simplices: np.ndarray) -> np.ndarray:
    """A number for each edge, (simplex, edge)."""
    ends = np.sort(simplices[:, _PAIRS[simplices.shape[1]]], axis=2).astype(np.int64)
    return ends[..., 0] * _BASE + ends[..., 1]


def _lengths(points: np.ndarray, keys: np.ndarray) -> np.ndarray:
    first, second = np.divmod(keys, _BASE)
    return np.linalg.norm((points[first] - points[second]) @ _ASKEW[: points.shape[1]], axis=-1)


def _edges_to_cut(points: np.ndarray, cells: np.ndarray, due: np.ndarray, ties: Ties) -> np.ndarray:
    """Their keys, in rising order."""
    keys, of_cells = np.unique(_keys(cells), return_inverse=True)
    of_cells = of_cells.reshape(len(cells), -1)
    longest = of_cells[np.arange(len(cells)), _lengths(points, keys)[of_cells].argmax(axis=1)]
    ends, marked = np.column_stack(np.divmod(keys, _BASE)), np.zeros(len(keys), dtype=bool)
    opposite = [_opposite_edges(points, ends, *sides) for sides in ties]
    while not marked[longest[due]].all():
        marked[longest[due]] = True
        for one, other in opposite * len(opposite):
            marked[one] = marked[other] = marked[one] | marked[other]
        due = np.any(marked[of_cells], axis=1)
    return keys[marked]


def _opposite_edges(
    points: np.ndarray, ends: np.ndarray, *sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    one, other = (np.flatnonzero(np.isin(ends, side).all(axis=1)) for side in sides)
    ours, theirs = (
        points[ends[own]].mean(axis=1) - points[side].min(axis=0)
        for own, side in zip((one, other), sides, strict=True)
    )
    return one, other[KDTree(theirs).query(ours)[1]]


def _with_middles(vertices: np.ndarray, ends: np.ndarray, first: int) -> np.ndarray:
    return np.append(vertices, first + np.flatnonzero(np.isin(ends, vertices).all(axis=1)))


def _cut(simplices: np.ndarray, points: np.ndarray, keys: np.ndarray, first: int) -> list[np.ndarray]:
    """The pieces, the row that each comes from, and how often that was cut.

    The middles of the edges with these keys are the points from `first` on.
    """
    pairs, done = np.array(_PAIRS[simplices.shape[1]]), []
    parents, depth = np.arange(len(simplices)), 0
    while True:
        own = _keys(simplices)
        places = np.searchsorted(keys, own) % len(keys)
        lengths = np.where(keys[places] == own, _lengths(points, own), 0)
        whole = ~lengths.any(axis=1)
        done.append((simplices[whole], parents[whole], np.full(whole.sum(), depth)))
        if whole.all():
            return list(map(np.concatenate, zip(*done, strict=True)))
        chosen = lengths[~whole].argmax(axis=1)
        rows, halves = np.arange(len(chosen)), [simplices[~whole], simplices[~whole]]
        for half, ends in zip(halves, pairs[chosen].T, strict=True):
            half[rows, ends] = first + places[~whole][rows, chosen]
        simplices, parents, depth = np.vstack(halves), np.tile(parents[~whole], 2), depth + 1


def _hats(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(cell, point, corner): the weights of a simplex's corners at some points in it."""
    others = (points - corners[:, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
    hats = np.concatenate([1 - others.sum(axis=2, keepdims=True), others], axis=2)
    return np.where(hats > 1e-12, hats, 0)


def carried(values: np.ndarray, hats: np.ndarray) -> np.ndarray:
    """A file's data on the pieces of cells, from those of the whole cells."""
    return values if values.shape[1] == 1 else np.where(hats > 0, hats * values[:, None], 0).sum(axis=2)


def true_middles(mesh: MeshDescription, straight: np.ndarray) -> np.ndarray:
    """Where the second-order nodes lie that would be at these places on straight cells."""
    assert mesh.bends is not None
    distances, nearest = KDTree(mesh.bends[0]).query(straight)
    listed = distances <= 1e-11 * np.abs(mesh.bends[0]).max()
    return np.where(listed[..., None], mesh.bends[1][nearest], straight)


def _bent(
    fine: MeshDescription, coarse: MeshDescription, origins: np.ndarray, hats: np.ndarray
) -> MeshDescription:
    """With its vertices and its edges on the curves of the coarse cells."""
    pairs = np.array(coarse.kind.edges)
    straight = coarse.points[coarse.cells[:, pairs]].mean(axis=2)
    shifts = (true_middles(coarse, straight) - straight)[origins]
    of_vertices, of_middles = (
        4 * each[..., pairs].prod(axis=3) @ shifts for each in (hats, hats[:, pairs].mean(axis=2))
    )
    points, middles = fine.points.copy(), fine.points[fine.cells[:, pairs]].mean(axis=2) + of_middles
    points[fine.cells] = fine.points[fine.cells] + of_vertices
    once = np.unique(_keys(fine.cells), return_index=True)[1]
    straight, bent = (
        each.reshape(-1, points.shape[1])[once]
        for each in (points[fine.cells[:, pairs]].mean(axis=2), middles)
    )
    return replace(fine, points=points, bends=(straight, bent))


def as_elements(mesh: MeshDescription) -> tuple[np.ndarray, ElementGroup]:
    """Its points and cells as a file would hold them; if it is curved, with second-order nodes."""
    linear, curved = _ELEMENTS[mesh.cell_type]
    if mesh.bends is None:
        return mesh.points, ElementGroup(linear, mesh.cells)
    points, nodes = mesh.points, mesh.cells
    middles = ElementGroup(curved, nodes).element.middles
    for width in sorted(set(map(len, middles))):
        parts = mesh.cells[:, [each for each in middles if len(each) == width]].reshape(-1, width)
        once, numbers = np.unique(find_rows(parts, parts), return_inverse=True)
        nodes = np.hstack([nodes, len(points) + numbers.reshape(len(nodes), -1)])
        points = np.vstack([points, true_middles(mesh, mesh.points[parts[once]].mean(axis=1))])
    return points, ElementGroup(curved, nodes)


_ELEMENTS = {
    "triangle": ("triangle", "triangle6"),
    "quadrilateral": ("quad", "quad9"),
    "tetrahedron": ("tetra", "tetra10"),
    "hexahedron": ("hexahedron", "hexahedron27"),
}


def as_simplices(mesh: MeshDescription) -> MeshDescription:
    """Quadrilaterals and hexahedra are split, as those of a mixed mesh are."""
    dimension = mesh.kind.dimension
    if mesh.kind.vertices == dimension + 1:
        return mesh
    nodes, block = as_elements(mesh)
    points, cells, origins = split_cells([block], nodes)
    same = cells[:, :, None] == mesh.cells[origins, None]
    # A vertex at a cell's centre takes the mean of its corners.
    hats = np.where(same.any(axis=2, keepdims=True), same, 1 / mesh.kind.vertices)
    boundaries, faces = mesh.boundaries, mesh.cells[:, mesh.kind.facets].reshape(-1, len(mesh.kind.facets[0]))
    if dimension == 3:
        boundaries = {
            name: np.sort(split_faces(faces[find_rows(own, faces)], points).reshape(-1, 3))
            for name, own in boundaries.items()
        }
    found = replace(
        mesh,
        points=points,
        cells=cells,
        cell_type="triangle" if dimension == 2 else "tetrahedron",
        boundaries=boundaries,
        regions={name: np.flatnonzero(np.isin(origins, own)) for name, own in mesh.regions.items()},
        fields={name: carried(values[origins], hats) for name, values in mesh.fields.items()},
    )
    return replace(found, bends=bends_of(found, [block], True))
