"""The cells that hold given points."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from biotcg.errors import InputError, require_finite
from biotcg.mesh.elements import (
    basis,
    basis_gradients,
    cell_nodes,
    cell_values,
    reference_nodes,
    vertex_space,
)
from biotcg.mesh.geometry import bounding_box
from biotcg.mesh.names import Cells, Mesh, cell_mask, point_marker
from biotcg.mesh.nodes import marked_nodes

Point = Sequence[float] | str
"""Coordinates, or the name of a point in the mesh."""
Found = tuple[int, np.ndarray] | None
"""On exactly one rank: the owned cell that holds a point, and the reference coordinates there."""

_SLACK = 1e-3
"""In cell widths. It admits points on a curved boundary, which the cells only approximate."""


def locate(mesh: Mesh, point: Point) -> Found:
    """Collective, as is all here."""
    if isinstance(point, str):
        return _locate_named(mesh, point)
    if np.shape(point) != (mesh.geometric_dimension,):
        raise InputError(f"a point needs {mesh.geometric_dimension} coordinates in this mesh, not {point!r}.")
    target = np.array([require_finite("a point's coordinate", value) for value in point])
    found, miss = _nearest(mesh, target, None)
    if miss > _SLACK:
        low, high = (", ".join(f"{value:g}" for value in corner) for corner in bounding_box(mesh))
        where = ", ".join(f"{value:g}" for value in target)
        raise InputError(f"the point ({where}) lies outside the mesh, which spans ({low}) to ({high}).")
    return found


def position(mesh: Mesh, point: Point) -> np.ndarray:
    """The coordinates of a point in the mesh."""
    found, space = locate(mesh, point), mesh.coordinates.function_space()
    if not isinstance(point, str):
        return np.array(point, dtype=float)
    corners = cell_values(mesh.coordinates)
    own = [] if found is None else [basis(space, found[1][None])[0] @ corners[found[0]]]
    return mesh.comm.allreduce(own)[0]


def lies_in(mesh: Mesh, point: Point, cells: Cells) -> bool:
    """Whether a point of the mesh lies in some of these cells, or on their rim."""
    if cells is None:
        return True
    target = position(mesh, point)
    return _nearest(mesh, target, cells)[1] <= max(_nearest(mesh, target, None)[1], 0) + 1e-9


def is_inside(mesh: Mesh, point: Sequence[float]) -> bool:
    return _nearest(mesh, np.array(point), None)[1] <= _SLACK


def all_holding(mesh: Mesh, point: Point, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The owned ones among some cells that hold a point of the mesh, and its reference coordinates in each.
    """
    near, points, misses = _candidates(mesh, position(mesh, point), cells)
    holds = misses <= max(min(mesh.comm.allgather(misses.min(initial=np.inf))), 0) + 1e-9
    return near[holds], points[holds]


def _locate_named(mesh: Mesh, name: str) -> Found:
    """By the vertex and not by its coordinates, which the other side of a crack has too."""
    linear = fd.FunctionSpace(mesh, "CG", 1)
    nodes = marked_nodes(linear, point_marker(mesh, name))
    if (count := mesh.comm.allreduce(int((nodes < linear.node_set.size).sum()))) != 1:
        raise InputError(f'"{name}" names {count} points, and one is needed here. Give its coordinates.')
    cells, corners = np.nonzero(np.isin(cell_nodes(linear), nodes))
    first = mesh.comm.allgather(bool(len(cells))).index(True)
    return (int(cells[0]), reference_nodes(linear)[corners[0]]) if mesh.comm.rank == first else None


def _nearest(mesh: Mesh, target: np.ndarray, cells: Cells) -> tuple[Found, float]:
    """The best of some cells, and by how much of its width it misses the point."""
    near, points, misses = _candidates(mesh, target, cells)
    miss, rank = min(mesh.comm.allgather((float(misses.min(initial=np.inf)), mesh.comm.rank)))
    best = rank == mesh.comm.rank and len(near)
    return (int(near[misses.argmin()]), points[misses.argmin()]) if best else None, miss


def _candidates(mesh: Mesh, target: np.ndarray, cells: Cells) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The owned cells near a point, its reference coordinates in each, and by how much each misses it."""
    space = mesh.coordinates.function_space()
    linear = vertex_space(space)
    corners = cell_values(mesh.coordinates) - target  # (cell, node, axis)
    lows, highs = corners.min(axis=1), corners.max(axis=1)
    margin = 0.25 * (highs - lows)
    near = np.flatnonzero(
        ((lows <= margin) & (highs >= -margin)).all(axis=1) & cell_mask(mesh, cells)[: len(lows)]
    )
    corners, points = corners[near], np.tile(reference_nodes(linear).mean(axis=0), (len(near), 1))
    if not len(near):
        return near, points, np.empty(0)
    for _ in range(20):
        residual = np.einsum("cn,cnx->cx", basis(space, points), corners)
        jacobian = np.einsum("cXn,cnx->cxX", basis_gradients(space, points), corners)
        change = (np.linalg.pinv(jacobian) @ residual[..., None])[..., 0]
        points = np.clip(points - change, -0.5, 1.5)
        if np.abs(change).max() < 1e-14:
            break
    return near, points, np.maximum(-basis(linear, points).min(axis=1), np.abs(change).max(axis=1))
