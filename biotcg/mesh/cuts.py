"""Finds where a test on positions cuts through cells or facets, which a name can take only whole."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from biotcg.mesh.description import MeshDescription

Test = Callable[[np.ndarray], np.ndarray]

_SAMPLES, _MOST_IN_ONE = 2**19, 2**11
# A test needs a margin beside the line that it follows, as in y > 7.99. It may take this share of a cell,
# or reach this share of the body's size into it. Around a corner it takes nothing that was meant.
_SHARE, _DEPTH = 0.05, 0.0025
_CORNER_SHARE, _CORNER_DEPTH = 0.1, 0.02
# The simplices that fill a quadrilateral and a hexahedron, by their dimension and number of vertices.
_SIMPLICES = {
    (2, 4): [(0, 1, 2), (0, 2, 3)],
    (3, 8): [(0, *path, 6) for path in ((1, 2), (1, 5), (3, 2), (3, 7), (4, 5), (4, 7))],
}


class Cut(NamedTuple):
    taken: float
    meant: float
    """The length, area or volume of the chosen parts, and that on which the test holds."""
    parts: int
    near: np.ndarray
    """How many parts are cut, and the centre of the worst."""


def find_cut(
    mesh: MeshDescription, parts: np.ndarray, dimension: int, test: Test, chosen: np.ndarray
) -> Cut | None:
    """None if the chosen cells or facets follow the test. `parts` has their vertices in VTK's order."""
    corners = mesh.points[parts]
    simplices = np.array(_SIMPLICES.get((dimension, parts.shape[1]), [range(dimension + 1)]))
    passing = _shares_that_pass(corners, simplices, test)
    # The parts in doubt are few, and can be sampled more closely.
    doubtful = np.flatnonzero(passing != chosen)
    if mesh.bends is not None and len(doubtful):
        # The samples lie in the straight cells. A curve that only bulges into them follows the mesh.
        inset = 0.9 * corners[doubtful] + 0.1 * corners[doubtful].mean(axis=1, keepdims=True)
        doubtful = doubtful[(_passes(inset, test) != chosen[doubtful, None]).any(axis=1)]
    if not len(doubtful):
        return None
    sizes = _measures(corners[:, simplices]).sum(axis=1)
    wrong = np.zeros(len(parts))
    wrong[doubtful] = np.abs(_shares_that_pass(corners[doubtful], simplices, test) - chosen[doubtful])
    body = np.prod(np.ptp(mesh.points[np.unique(parts)], axis=0)) ** (1 / mesh.kind.dimension)
    depths = wrong * sizes ** (1 / dimension) / body
    if dimension < mesh.kind.dimension:
        thin = doubtful[((wrong <= _CORNER_SHARE) | (depths <= _CORNER_DEPTH))[doubtful]]
        wrong[thin[_around_a_corner(mesh, parts, thin, np.flatnonzero(chosen))]] = 0
    taken, meant = sizes @ chosen, sizes @ np.abs(chosen - wrong)
    if not ((wrong > _SHARE) & (depths > _DEPTH)).any() and sizes @ wrong <= _SHARE * taken:
        return None
    return Cut(taken, meant, int(np.count_nonzero(wrong)), corners[(sizes * wrong).argmax()].mean(axis=0))


def _shares_that_pass(corners: np.ndarray, simplices: np.ndarray, test: Test) -> np.ndarray:
    """For each part, the share of it in which the test holds. `corners` is (part, vertex, axis)."""
    count = int(np.clip(_SAMPLES // (len(corners) * len(simplices)), 4, _MOST_IN_ONE))
    weights, shares = _spread(count, simplices.shape[1] - 1), []
    for batch in np.array_split(corners, len(corners) * len(simplices) * count // _SAMPLES + 1):
        pieces = batch[:, simplices]  # (part, simplex, vertex, axis)
        # Counted from a vertex, a coordinate that is the same at all of them stays exact, as y == 8 needs.
        points = pieces[:, :, :1] + weights @ (pieces[:, :, 1:] - pieces[:, :, :1])
        sizes = _measures(pieces)
        shares.append((_passes(points, test).mean(axis=2) * sizes).sum(axis=1) / sizes.sum(axis=1))
    return np.concatenate(shares)


def _passes(points: np.ndarray, test: Test) -> np.ndarray:
    """`points` is (..., axis)."""
    listed = points.reshape(-1, points.shape[-1])
    return np.broadcast_to(test(listed.T), len(listed)).astype(bool).reshape(points.shape[:-1])


def _spread(count: int, dimension: int) -> np.ndarray:
    """Points that fill a simplex evenly, as the weights of all its vertices but the first."""
    in_cube = (np.arange(count)[:, None] + 0.5) * [1 / count, math.sqrt(2), math.sqrt(3)][:dimension] % 1
    return np.diff(np.sort(in_cube, axis=1), axis=1, prepend=0)


def _measures(simplices: np.ndarray) -> np.ndarray:
    """`simplices` is (..., vertex, axis)."""
    sides = simplices[..., 1:, :] - simplices[..., :1, :]
    return np.sqrt(np.abs(np.linalg.det(sides @ sides.swapaxes(-1, -2)))) / math.factorial(sides.shape[-2])


def _around_a_corner(
    mesh: MeshDescription, facets: np.ndarray, asked: np.ndarray, chosen: np.ndarray
) -> np.ndarray:
    """Whether each facet that is asked about touches chosen ones, and none that go on in its plane."""

    def incidence(rows: np.ndarray) -> csr_array:
        owners = np.repeat(np.arange(len(rows)), facets.shape[1])
        return csr_array(
            (np.ones(len(owners)), (owners, facets[rows].ravel())), (len(rows), len(mesh.points))
        )

    ours, theirs = (incidence(asked) @ incidence(chosen).T).nonzero()
    first, second = (_normals(mesh.points[facets[rows]]) for rows in (asked[ours], chosen[theirs]))
    in_plane = np.abs((first * second).sum(axis=1)) > math.cos(math.radians(10))
    return np.isin(np.arange(len(asked)), np.setdiff1d(ours, ours[in_plane]))


def _normals(corners: np.ndarray) -> np.ndarray:
    """For each facet, the direction in which its vertices spread least."""
    return np.linalg.svd(corners - corners[:, :1])[2][:, -1]
