"""Makes quadrilaterals and hexahedra thinner, by slicing whole layers of them.

A layer goes from cell to cell through opposite edges. All its cells are cut alike, so no vertex hangs. Cells
become thin across the edge of a footing or a drained face, and stay long along it.
"""

import itertools
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from biotcg.mesh.bisection import Ties, as_elements, carried
from biotcg.mesh.description import Corners, MeshDescription
from biotcg.mesh.pieces import components
from biotcg.mesh.rows import distinct_rows, find_rows

_CORNERS = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
"""Those of the unit cube, in VTK's order."""
_GRADING = (1, 2, 3, 5, 7, 10)
"""How often a layer is halved at each cut towards a side. The inner slices hold little of the error."""
_BASE = 2**31


def _corners(mesh: MeshDescription) -> np.ndarray:
    return _CORNERS[: mesh.kind.vertices, : mesh.kind.dimension]


def parallel_edges(mesh: MeshDescription) -> np.ndarray:
    """Their vertices, as (cell, axis of the cell, edge, its low or high end)."""
    steps = _corners(mesh)[None] - _corners(mesh)[:, None]
    pairs = [np.argwhere((steps == axis).all(axis=2)) for axis in np.eye(mesh.kind.dimension)]
    return mesh.cells[:, np.array(pairs)].astype(np.int64)


def layer_sides(mesh: MeshDescription, ties: Ties = ()) -> np.ndarray:
    """A number for each side of each layer, as (cell, axis of the cell, its low or high end).

    A layer that comes back to itself upside down has one side.
    """
    edges = parallel_edges(mesh)
    keys, numbers = np.unique(np.stack([edges @ [_BASE, 1], edges @ [1, _BASE]], axis=2), return_inverse=True)
    numbers = numbers.reshape(-1, edges.shape[2])
    links = [np.stack([numbers.ravel(), np.repeat(numbers[:, 0], edges.shape[2])])]
    for one, other in ties:
        ours, theirs = (mesh.points[each] - mesh.points[each].min(axis=0) for each in (one, other))
        opposite = np.full(len(mesh.points), -_BASE, dtype=np.int64)
        opposite[one] = other[KDTree(theirs).query(ours)[1]]
        images = opposite[np.column_stack(np.divmod(keys, _BASE))] @ [_BASE, 1]
        tied = np.flatnonzero(np.isin(images, keys))
        links.append(np.stack([tied, np.searchsorted(keys, images[tied])]))
    labels = components(len(keys), np.hstack(links).T)[1]
    return labels[numbers[:, 0]].reshape(*edges.shape[:2], 2)


def sliced(
    mesh: MeshDescription, halvings: np.ndarray | int, at_ends: np.ndarray | int = 0, ties: Ties = ()
) -> MeshDescription:
    """With each cell halved at least so often along each of its axes, (cell, axis).

    `at_ends`, (cell, axis, low or high end), says how often at least for the slice at that end.
    """
    sides = layer_sides(mesh, ties)
    wishes = np.zeros((2, sides.max() + 1), dtype=int)
    for own, given in zip(wishes, (np.expand_dims(halvings, -1), at_ends), strict=True):
        np.maximum.at(own, sides, np.broadcast_to(given, sides.shape).astype(int))
    plans = np.dstack([wishes[0, sides[..., :1]], wishes[1, sides]])
    plans, of_cells = np.unique(plans, axis=0, return_inverse=True)
    pieces, origins = [], []
    for number, plan in enumerate(plans):
        boxes = np.array(list(itertools.product(*(itertools.pairwise(_cuts(*each)) for each in plan))))
        cells = np.flatnonzero(of_cells == number)
        pieces.append(np.tile(boxes[:, np.arange(len(plan)), _corners(mesh)], (len(cells), 1, 1)))
        origins.append(np.repeat(cells, len(boxes)))
    return _of_pieces(mesh, np.concatenate(origins), np.concatenate(pieces))


def _cuts(halvings: int, low: int, high: int) -> np.ndarray:
    """From 0 to 1."""
    near_low, near_high = (
        2.0 ** -np.array([min(each, depth) for each in (*_GRADING, depth)]) for depth in (low, high)
    )
    return np.unique([*np.linspace(0, 1, 2**halvings + 1), *near_low, *(1 - near_high)])


def _of_pieces(mesh: MeshDescription, origins: np.ndarray, places: np.ndarray) -> MeshDescription:
    """`places`, (piece, vertex, axis), are where in its old cell each vertex of a piece lies."""
    hats = np.where(_corners(mesh), places[:, :, None], 1 - places[:, :, None]).prod(axis=3)
    # A vertex is known by the old ones that it lies between, and their weights, which have no rounding error.
    between = np.where(hats > 0, mesh.cells[origins, None], -1).reshape(-1, mesh.kind.vertices)
    order = between.argsort(axis=1)
    names = np.hstack([np.take_along_axis(each.reshape(order.shape), order, 1) for each in (between, hats)])
    _, first, numbers = np.unique(names, axis=0, return_index=True, return_inverse=True)
    is_new = names[first, -1] < 1
    numbers = np.where(is_new, len(mesh.points) + np.cumsum(is_new) - 1, between[first].max(axis=1))[numbers]
    cells = numbers.reshape(len(origins), -1)
    # From one of those, so that a flat side stays flat to the last digit.
    others, weights = np.hsplit(names[first[is_new]], 2)
    others = mesh.points[others.astype(int)]
    positions = others[:, -1] + (weights[:, :, None] * (others - others[:, -1:])).sum(axis=1)

    def inherited(named: dict[str, np.ndarray], parts: Corners) -> dict[str, np.ndarray]:
        lies_on = np.column_stack([(hats[:, own][..., own].sum(axis=2) == 1).all(axis=1) for own in parts])
        old, new = mesh.cells[origins][:, parts][lies_on], cells[:, parts][lies_on]
        return {name: distinct_rows(new[find_rows(old, own) >= 0]) for name, own in named.items()}

    found = replace(
        mesh,
        points=np.vstack([mesh.points, positions]),
        cells=cells,
        boundaries=inherited(mesh.boundaries, mesh.kind.facets),
        edges=inherited(mesh.edges, mesh.kind.edges),
        regions={name: np.flatnonzero(np.isin(origins, own)) for name, own in mesh.regions.items()},
        fields={name: carried(values[origins], hats) for name, values in mesh.fields.items()},
    )
    return found if mesh.bends is None else _bent(found, mesh, origins, places)


def _bent(
    fine: MeshDescription, coarse: MeshDescription, origins: np.ndarray, places: np.ndarray
) -> MeshDescription:
    """With its vertices and its second-order nodes on the curves of the coarse cells."""
    positions, block = as_elements(coarse)
    middles = block.element.middles

    def with_middles(corners: np.ndarray) -> np.ndarray:
        return np.hstack([corners, np.stack([corners[:, around].mean(axis=1) for around in middles], axis=1)])

    x, nodes = with_middles(places)[:, :, None], with_middles(_corners(coarse)[None])[0]
    shapes = np.select([nodes == 0, nodes == 1], [(1 - x) * (1 - 2 * x), x * (2 * x - 1)], 4 * x * (1 - x))
    old, count = positions[block.nodes[origins]], coarse.kind.vertices
    bent, points = old[:, :1] + shapes.prod(axis=3) @ (old - old[:, :1]), fine.points.copy()
    points[fine.cells] = bent[:, :count]
    straight, bent = (
        each[:, count:].reshape(-1, points.shape[1]) for each in (with_middles(points[fine.cells]), bent)
    )
    return replace(fine, points=points, bends=(straight, bent))
