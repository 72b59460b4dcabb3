"""Where things are: nodes, walls, and the cells that hold given points."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from mpi4py import MPI

from biotcg import _internals
from biotcg.errors import InputError, require_finite
from biotcg.mesh.elements import (
    Space,
    basis,
    basis_gradients,
    cell_nodes,
    cell_values,
    reference_nodes,
    vertex_space,
)
from biotcg.mesh.names import Markers, Mesh, Site, point_marker

OBLIQUE = -1
Point = Sequence[float] | str
"""Coordinates, or the name of a point in the mesh."""


def map_points(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """The images of reference points in every owned cell, (cell, point, axis). Collective."""
    return basis(mesh.coordinates.function_space(), points) @ cell_values(mesh.coordinates)


def jacobians(mesh: Mesh, corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """dx/dX at reference points, (cell, point, x, X), for cells with the given coordinate nodes."""
    gradients = basis_gradients(mesh.coordinates.function_space(), points)
    flat = gradients.reshape(-1, gradients.shape[2]) @ (corners - corners[:, :1])
    return flat.reshape(len(corners), *gradients.shape[:2], corners.shape[2]).swapaxes(2, 3)


def least_jacobian_ratio(mesh: Mesh) -> float:
    """The least Jacobian determinant at a coordinate node, relative to its cell's mean."""
    points = reference_nodes(mesh.coordinates.function_space())
    determinants = np.linalg.det(jacobians(mesh, cell_values(mesh.coordinates), points))
    ratios = determinants / determinants.mean(axis=1, keepdims=True)
    return mesh.comm.allreduce(float(np.nan_to_num(ratios).min(initial=1.0)), MPI.MIN)


def node_coordinates(space: Space) -> np.ndarray:
    """The positions of the owned nodes, (node, axis). Collective."""
    mesh = space.mesh()
    # Halo cells count too: an owned node need not lie in an owned cell.
    corners = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.function_space().cell_node_list]
    positions = np.empty((space.node_set.total_size, mesh.geometric_dimension))
    positions[space.cell_node_list] = (
        basis(mesh.coordinates.function_space(), reference_nodes(space)) @ corners
    )
    return positions[: space.node_set.size]


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest coordinates of the whole mesh. Collective."""
    points = mesh.coordinates.dat.data_ro
    lows, highs = zip(
        *mesh.comm.allgather((points.min(0, initial=np.inf), points.max(0, initial=-np.inf))), strict=True
    )
    return np.min(lows, axis=0), np.max(highs, axis=0)


def facet_points(mesh: Mesh, site: Site) -> tuple[np.ndarray, np.ndarray]:
    """The owned cells at a site's facets, and each facet's coordinate nodes. Collective."""
    cells, numbers, _ = site.sides(mesh)
    nodes = _internals.facet_nodes(mesh.coordinates.function_space())[numbers]
    return cells, cell_values(mesh.coordinates)[cells[:, None], nodes]


def marked_nodes(space: Space, markers: Markers) -> np.ndarray:
    """The local numbers of the nodes on marked facets, edges and points. Collective."""
    return fd.DirichletBC(space, 0, markers).nodes


def flat_axes(facets: np.ndarray) -> np.ndarray:
    """For facets given as (facet, point, axis): the axis normal to each, or OBLIQUE."""
    extents = np.ptp(facets, axis=1)
    flat = extents <= 1e-6 * extents.max(axis=1, keepdims=True)
    return np.where(flat.any(axis=1), extents.argmin(axis=1), OBLIQUE)


def wall_axis(mesh: Mesh, marker: int) -> int:
    """The axis normal to all facets with this marker, or OBLIQUE. Collective."""
    points = facet_points(mesh, Site((marker,), (marker,)))[1]
    axes = set().union(*mesh.comm.allgather(set(flat_axes(points).tolist())))
    return axes.pop() if len(axes) == 1 else OBLIQUE


def position(mesh: Mesh, point: Point) -> np.ndarray:
    """The coordinates of a point in the mesh. Collective."""
    found, space = locate(mesh, point), mesh.coordinates.function_space()
    if not isinstance(point, str):
        return np.array(point, dtype=float)
    corners = cell_values(mesh.coordinates)
    own = [] if found is None else [basis(space, found[1][None])[0] @ corners[found[0]]]
    return mesh.comm.allreduce(own)[0]


def _locate_named(mesh: Mesh, name: str) -> tuple[int, np.ndarray] | None:
    """By the vertex and not by its coordinates, which the other side of a crack has too."""
    linear = fd.FunctionSpace(mesh, "CG", 1)
    nodes = marked_nodes(linear, point_marker(mesh, name))
    if (count := mesh.comm.allreduce(int((nodes < linear.node_set.size).sum()))) != 1:
        raise InputError(f'"{name}" names {count} points, and one is needed here. Give its coordinates.')
    cells, corners = np.nonzero(np.isin(cell_nodes(linear), nodes))
    first = mesh.comm.allgather(bool(len(cells))).index(True)
    return (int(cells[0]), reference_nodes(linear)[corners[0]]) if mesh.comm.rank == first else None


def locate(mesh: Mesh, point: Point) -> tuple[int, np.ndarray] | None:
    """The owned cell that holds a point and the reference coordinates there, on exactly one rank."""
    if isinstance(point, str):
        return _locate_named(mesh, point)
    if np.shape(point) != (mesh.geometric_dimension,):
        raise InputError(f"a point needs {mesh.geometric_dimension} coordinates in this mesh, not {point!r}.")
    target = np.array([require_finite("a point's coordinate", value) for value in point])
    space = mesh.coordinates.function_space()
    linear = vertex_space(space)
    corners = mesh.coordinates.dat.data_ro_with_halos[cell_nodes(space)] - target
    margin = 0.25 * np.ptp(corners, axis=1)
    near = np.flatnonzero(((corners.min(axis=1) <= margin) & (corners.max(axis=1) >= -margin)).all(axis=1))
    best, miss = None, np.inf
    if len(near):
        corners = corners[near]
        points = np.tile(reference_nodes(linear).mean(axis=0), (len(near), 1))
        for _ in range(20):
            residual = np.einsum("cn,cnx->cx", basis(space, points), corners)
            jacobian = np.einsum("cXn,cnx->cxX", basis_gradients(space, points), corners)
            change = (np.linalg.pinv(jacobian) @ residual[..., None])[..., 0]
            points = np.clip(points - change, -0.5, 1.5)
            if np.abs(change).max() < 1e-14:
                break
        misses = np.maximum(-basis(linear, points).min(axis=1), np.abs(change).max(axis=1))
        index = int(misses.argmin())
        best, miss = (int(near[index]), points[index]), float(misses[index])
    miss, rank = min(mesh.comm.allgather((miss, mesh.comm.rank)))
    # The slack admits points on a curved boundary, which the cells only approximate.
    if miss > 1e-3:
        low, high = (", ".join(f"{value:g}" for value in corner) for corner in bounding_box(mesh))
        where = ", ".join(f"{value:g}" for value in target)
        raise InputError(f"the point ({where}) lies outside the mesh, which spans ({low}) to ({high}).")
    return best if rank == mesh.comm.rank else None
