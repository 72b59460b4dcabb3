"""How far each cell reaches in any direction, in UFL."""

import ufl
from ufl import dot
from ufl.core.expr import Expr

from biotcg.mesh.elements import cellwise, reference_nodes, vertex_space
from biotcg.mesh.geometry import map_points
from biotcg.mesh.names import Mesh


def cell_extents(mesh: Mesh) -> Expr:
    """For each cell, four times the covariance of its vertices: of a box, the squares of its edges."""
    corners = map_points(mesh, reference_nodes(vertex_space(mesh.coordinates.function_space())))
    arms = corners - corners.mean(axis=1, keepdims=True)  # (cell, vertex, axis)
    return cellwise(mesh, 4 * arms.swapaxes(1, 2) @ arms / arms.shape[1])


def width_along(normal: Expr, extents: Expr) -> Expr:
    return ufl.sqrt(dot(normal, extents * normal))
