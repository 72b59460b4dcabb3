"""Finds cells that are translates of each other, however their vertices are numbered."""

import numpy as np
from mpi4py import MPI

from biotcg.mesh.names import Mesh

# No two nodes of a cell tie along a direction with such irrational slopes.
_DIRECTION = np.array([1.0, np.pi / 47, np.e / 601])


def geometric_order(offsets: np.ndarray, interior: np.ndarray) -> np.ndarray:
    """For node offsets (cell, node, axis): an order of each cell's nodes that depends on position alone.

    Interior nodes come last, so that they have the same local numbers in all cells.
    """
    height = offsets @ _DIRECTION[: offsets.shape[2]]
    parts = [np.flatnonzero(~interior), np.flatnonzero(interior)]
    return np.hstack([part[np.argsort(height[:, part], axis=1)] for part in parts]).astype(np.int16)


def coordinate_noise(mesh: Mesh) -> float:
    """A bound on the rounding errors of coordinate differences. Collective."""
    largest = mesh.comm.allreduce(np.abs(mesh.coordinates.dat.data_ro).max(initial=0.0), MPI.MAX)
    return 16 * np.finfo(float).eps * largest


def close_classes(rows: np.ndarray, tolerance: float) -> np.ndarray:
    """A class number for each row; rows that agree within the tolerance share one.

    Rows are compared through four fixed random projections. Each is split at its gaps rather than
    rounded, since rounding would part two equal values that straddle a boundary.
    """
    weights = np.random.default_rng(0).standard_normal((rows.shape[1], 4))
    labels = []
    for values in (rows @ (weights / np.linalg.norm(weights, axis=0))).T:
        order = np.argsort(values)
        label = np.zeros(len(values), dtype=int)
        label[order[1:]] = np.cumsum(np.diff(values[order]) > tolerance)
        labels.append(label)
    return equal_classes(np.column_stack(labels))[0]


def equal_classes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A class number for each row, shared by identical rows, and the first row of each class."""
    packed = np.ascontiguousarray(rows).view(np.dtype((np.void, rows.dtype.itemsize * rows.shape[1])))
    _, first, classes = np.unique(packed.ravel(), return_index=True, return_inverse=True)
    # In the rows' order, so that a loop over the classes walks through the mesh and stays in the cache.
    order = np.argsort(first)
    return np.argsort(order)[classes], first[order]
