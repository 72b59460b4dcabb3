"""The cells that hold given points."""

import functools
from collections.abc import Iterable, Sequence

import firedrake as fd
import numpy as np

from biotcg.errors import InputError, require_finite
from biotcg.mesh.elements import (
    basis,
    cell_nodes,
    cell_values,
    reference_nodes,
)
from biotcg.mesh.geometry import bounding_box, node_coordinates
from biotcg.mesh.names import Cells, Mesh, cell_mask, names_of, point_marker
from biotcg.mesh.nodes import marked_nodes

Point = Sequence[float] | str
"""Coordinates, or the name of a point in the mesh."""
Points = tuple[Point, ...]
"""As `as_key` gives them."""
Found = tuple[int, np.ndarray] | None
"""On exactly one rank: the owned cell that holds a point, and the reference coordinates there."""

_SLACK = 1e-3
"""In cell widths. It admits points on a curved boundary, which the cells only approximate."""


def as_key(points: Iterable[Point]) -> Points:
    """In a form that can be looked up."""
    return tuple(point if isinstance(point, str) else tuple(np.ravel(point).tolist()) for point in points)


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
    """The owned ones among some cells that hold a point, and its reference coordinates in each."""
    near, points, misses = _candidates(mesh, position(mesh, point), cells)
    holds = misses <= max(min(mesh.comm.allgather(misses.min(initial=np.inf))), 0) + 1e-9
    return near[holds], points[holds]


def _locate_named(mesh: Mesh, name: str) -> Found:
    """By the vertex and not by its coordinates, which the other side of a crack has too."""
    linear = fd.FunctionSpace(mesh, "CG", 1)
    nodes = marked_nodes(linear, point_marker(mesh, name))
    places = np.vstack(mesh.comm.allgather(node_coordinates(linear)[nodes[nodes < linear.node_set.size]]))
    if (count := len(np.unique(places, axis=0) if names_of(mesh).faces else places)) != 1:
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


def _candidates(mesh: Mesh, target: np.ndarray, cells: Cells) -> tuple[np.ndarray, ...]:
    """The owned cells near a point, its reference coordinates in each, and by how much each misses it."""
    nodes, finder = mesh.coordinates.dat.data_ro_with_halos, getattr(mesh, "biotcg_finder", None)
    if finder is None or not np.array_equal(finder.nodes, nodes):
        finder = mesh.biotcg_finder = _Finder(mesh, nodes.copy())
    found = finder.near(tuple(target.tolist()))
    return found if cells is None else tuple(each[cell_mask(mesh, cells)[found[0]]] for each in found)


class _Finder:
    """Inverts the owned cells' maps by Newton's method, on their coefficients of monomials."""

    def __init__(self, mesh: Mesh, nodes: np.ndarray) -> None:
        space = mesh.coordinates.function_space()
        self.nodes, self._corners = nodes, nodes[cell_nodes(space)]  # (cell, node, axis)
        lows, highs = self._corners.min(axis=1), self._corners.max(axis=1)
        self._boxes = (
            np.ascontiguousarray((1.25 * lows - 0.25 * highs).T),
            np.ascontiguousarray((1.25 * highs - 0.25 * lows).T),
        )
        degree, self._simplex = space.ufl_element().degree(), mesh.ufl_cell().is_simplex
        powers = np.array(list(np.ndindex(*[degree + 1] * nodes.shape[1])))
        self._powers = powers[powers.sum(axis=1) <= degree] if self._simplex else powers
        self._to_monomials = np.linalg.inv((reference_nodes(space)[:, None] ** self._powers).prod(axis=2))
        self.near = functools.lru_cache(maxsize=2**15)(self._near)

    def _near(self, target: tuple[float, ...]) -> tuple[np.ndarray, ...]:
        (lows, highs), dimension = self._boxes, len(target)
        column = np.array(target)[:, None]
        near = np.flatnonzero(((lows <= column) & (column <= highs)).all(axis=0))
        maps = self._to_monomials @ (self._corners[near] - target)  # (cell, monomial, axis)
        points = np.full((len(near), dimension), 1 / (dimension + 1) if self._simplex else 0.5)
        # The monomials, and then their derivatives along each axis.
        lowered = np.maximum(self._powers - np.eye(dimension + 1, dimension, -1, dtype=int)[:, None], 0)
        factors, moved = np.vstack([np.ones(len(self._powers)), self._powers.T]), np.zeros(len(near))
        for _ in range(20 * bool(len(near))):
            values = ((points[:, None, None] ** lowered).prod(axis=3) * factors) @ maps
            change = (values[:, :1] @ np.linalg.pinv(values[:, 1:]))[:, 0]
            before, points = points, np.clip(points - change, -0.5, 1.5)
            moved = np.abs(change).max(axis=1)
            if np.abs(points - before).max() < 1e-11:
                break
        beyond = (points.sum(axis=1) if self._simplex else points.max(axis=1)) - 1
        return near, points, np.max([beyond, -points.min(axis=1), moved], axis=0)
