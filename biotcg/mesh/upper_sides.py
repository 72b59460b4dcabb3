"""Tells the two sides of an interface apart, alike along each of its sheets.

The upper side of a sheet is the one that faces up on the whole. That of a vertical one faces along x, or else
along y, and that of a closed one faces outwards.
"""

import numpy as np

from biotcg.mesh.description import MeshDescription
from biotcg.mesh.pieces import components
from biotcg.mesh.rows import find_rows, row_keys

_LEVEL = 1e-3
"""Of a sheet's area: with less than this facing along an axis, it counts as parallel to that."""


def cells_beside(mesh: MeshDescription, facets: np.ndarray, sheets: np.ndarray) -> np.ndarray:
    """For inner facets, (facet, 2): the cell on the lower side, and that on the upper.

    Facets belong to one sheet only if they have the same number in `sheets`.
    """
    listed = mesh.cells[:, mesh.kind.facets].reshape(-1, facets.shape[1])
    owners = find_rows(listed, facets)
    found = np.flatnonzero(owners >= 0)
    places = found[np.argsort(owners[found], kind="stable")].reshape(-1, 2)
    cells, vertices = places // len(mesh.kind.facets), listed[places[:, 0]]
    corners = mesh.points[vertices]  # (facet, vertex in its order around it, axis)
    areas, centres = _area_vectors(corners), corners.mean(axis=1)
    areas *= np.sign(_dots(areas, centres - mesh.points[mesh.cells[cells[:, 0]]].mean(axis=1)))[:, None]

    signs, labels = _agreeing(mesh.points, vertices, areas, sheets)
    areas *= signs[:, None]
    totals, sizes = np.zeros((labels.max() + 1, areas.shape[1])), np.bincount(labels, _lengths(areas))
    np.add.at(totals, labels, areas)
    facing = np.roll(totals * (np.abs(totals) > _LEVEL * sizes[:, None]), 1, axis=1)  # Up comes first.
    facing = np.column_stack([facing, np.bincount(labels, _dots(areas, centres - centres.mean(axis=0)))])
    deciding = facing[np.arange(len(facing)), (facing != 0).argmax(axis=1)]
    return np.where((signs * deciding[labels] < 0)[:, None], cells[:, ::-1], cells)


def _area_vectors(corners: np.ndarray) -> np.ndarray:
    if corners.shape[2] == 2:
        return (corners[:, 1] - corners[:, 0])[:, ::-1] * [1, -1]
    return np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1]) / 2


def _agreeing(
    points: np.ndarray, vertices: np.ndarray, areas: np.ndarray, sheets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A sign for each facet that makes the neighbours' normals agree, and a number for each whole sheet."""
    count, width = vertices.shape
    ridges = vertices[..., None] if width == 2 else np.stack([vertices, np.roll(vertices, 1, axis=1)], axis=2)
    ridges, owners = ridges.reshape(count * width, -1), np.repeat(np.arange(count), width)
    keys = np.column_stack([row_keys(ridges), sheets[owners]])
    _, same, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    # Where more than two facets meet, sheets cross or branch, and each goes on by itself.
    twice = np.flatnonzero(counts[same.ravel()] == 2)
    shared = twice[np.argsort(same.ravel()[twice], kind="stable")].reshape(-1, 2)
    ends, pairs = points[ridges[shared[:, 0]]], owners[shared]
    along = ends[:, -1] - ends[:, 0]
    along /= np.maximum(_lengths(along), np.finfo(float).tiny)[:, None]
    inwards = points[vertices[pairs]].mean(axis=2) - ends[:, :1]  # (pair, facet, axis)
    inwards -= (inwards * along[:, None]).sum(axis=2, keepdims=True) * along[:, None]
    (a, b), (m, n) = inwards.swapaxes(0, 1), areas[pairs].swapaxes(0, 1)
    opposed = _dots(m, b) * _dots(n, a) < _dots(m, n) * _dots(a, b)

    # Each facet stands in the graph twice, once for each sign.
    links = pairs + np.outer(opposed, [0, count])
    labels = components(2 * count, np.vstack([links, (links + count) % (2 * count)]))[1].reshape(2, count)
    return np.where(labels[0] <= labels[1], 1, -1), labels.min(axis=0)


def _dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left * right).sum(axis=1)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=1)
