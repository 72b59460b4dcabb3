"""Where things are: nodes and walls."""

import numpy as np

from biotcg import _internals
from biotcg.mesh.elements import (
    Space,
    basis,
    basis_gradients,
    cell_values,
    reference_nodes,
    vertex_space,
)
from biotcg.mesh.names import Mesh, Site

OBLIQUE = -1


def map_points(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """The images of reference points in every owned cell, (cell, point, axis). Collective."""
    return basis(mesh.coordinates.function_space(), points) @ cell_values(mesh.coordinates)


def edge_lengths(mesh: Mesh) -> np.ndarray:
    """The distances between the ends of the owned cells' edges, (cell, edge). Collective."""
    vertices = reference_nodes(vertex_space(mesh.coordinates.function_space()))
    first, second = np.triu_indices(len(vertices), 1)
    edges = mesh.ufl_cell().is_simplex | (np.abs(vertices[first] - vertices[second]).sum(axis=1) < 1.5)
    corners = map_points(mesh, vertices)
    return np.linalg.norm(corners[:, first[edges]] - corners[:, second[edges]], axis=2)


def cell_frames(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """For owned cells: the mean of the vertices, and of the edges along each reference axis. Collective.

    The second is (cell, reference axis, axis).
    """
    vertices = reference_nodes(vertex_space(mesh.coordinates.function_space()))
    corners = map_points(mesh, vertices)
    return corners.mean(axis=1), np.linalg.pinv(vertices - vertices.mean(axis=0)) @ (corners - corners[:, :1])


def jacobians(mesh: Mesh, corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """dx/dX at reference points, (cell, point, x, X), for cells with the given coordinate nodes."""
    gradients = basis_gradients(mesh.coordinates.function_space(), points)
    flat = gradients.reshape(-1, gradients.shape[2]) @ (corners - corners[:, :1])
    return flat.reshape(len(corners), *gradients.shape[:2], corners.shape[2]).swapaxes(2, 3)


def folds(mesh: Mesh) -> np.ndarray:
    """The worst coordinate node of each cell in which the Jacobian changes its sign. Collective."""
    points, nodes = reference_nodes(mesh.coordinates.function_space()), cell_values(mesh.coordinates)
    determinants = np.linalg.det(jacobians(mesh, nodes, points))
    ratios = np.nan_to_num(determinants / determinants.mean(axis=1, keepdims=True))
    folded = np.flatnonzero(ratios.min(axis=1) < -1e-9)
    found = np.vstack(mesh.comm.allgather(nodes[folded, ratios[folded].argmin(axis=1)]))
    return found[np.lexsort(found.T)]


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
    cells, numbers, *_ = site.sides(mesh)
    nodes = _internals.facet_nodes(mesh.coordinates.function_space())[numbers]
    return cells, cell_values(mesh.coordinates)[cells[:, None], nodes]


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
