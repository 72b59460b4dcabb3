"""Lagrange bases on the reference cell, as arrays."""

from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from FIAT.quadrature_schemes import create_quadrature

from biotcg import _internals

Space: TypeAlias = Any
"""A Firedrake function space of Lagrange elements, scalar or vector."""


def reference_nodes(space: Space) -> np.ndarray:
    """The nodes' reference coordinates, (node, axis)."""
    functionals = _internals.fiat_element(space).dual_basis()
    return np.array([next(iter(functional.get_point_dict())) for functional in functionals])


def basis(space: Space, points: np.ndarray) -> np.ndarray:
    """The scalar basis functions at reference points, (point, node)."""
    return _internals.fiat_element(space).tabulate(0, points)[(0,) * points.shape[1]].T


def basis_gradients(space: Space, points: np.ndarray) -> np.ndarray:
    """The reference gradients of the scalar basis functions, (point, axis, node)."""
    tables = _internals.fiat_element(space).tabulate(1, points)
    return np.stack([tables[tuple(order)].T for order in np.eye(points.shape[1], dtype=int).tolist()], axis=1)


def vertex_space(space: Space) -> Space:
    """The space of degree 1 on the same mesh."""
    return fd.FunctionSpace(space.mesh(), "CG", 1)


def quadrature(space: Space, points_per_axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss rule's reference points and weights; on simplices, a rule of the same degree."""
    cell = _internals.fiat_element(space).get_reference_element()
    rule = create_quadrature(cell, 2 * points_per_axis - 1)
    return np.asarray(rule.get_points()), np.asarray(rule.get_weights())


def cell_nodes(space: Space) -> np.ndarray:
    """The local node numbers of the owned cells, (cell, node)."""
    return space.cell_node_list[: space.mesh().cell_set.size]


def cell_values(function: fd.Function) -> np.ndarray:
    """A function's values at the nodes of the owned cells, (cell, node, ...). Collective."""
    return function.dat.data_ro_with_halos[cell_nodes(function.function_space())]
