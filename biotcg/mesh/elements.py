"""Lagrange bases on the reference cell, as arrays."""

import itertools
import math
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from FIAT.polynomial_set import ONPolynomialSet
from FIAT.quadrature_schemes import create_quadrature

from biotcg import _internals

Space: TypeAlias = Any
"""A Firedrake function space of Lagrange elements, scalar or vector."""


def reference_nodes(space: Space) -> np.ndarray:
    """The nodes' reference coordinates, (node, axis)."""
    factors = _internals.fiat_factors(space)
    return _grid([[next(iter(node.get_point_dict())) for node in factor.dual_basis()] for factor in factors])


def basis(space: Space, points: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The scalar basis functions at reference points, or their derivatives along an axis: (point, node)."""
    factors = _internals.fiat_factors(space)
    orders = np.arange(points.shape[1]) == axis
    table = np.ones((len(points), 1))
    for factor, own in zip(factors, np.split(np.arange(points.shape[1]), len(factors)), strict=True):
        values = factor.tabulate(int(orders[own].sum()), points[:, own])[tuple(map(int, orders[own]))]
        table = (table[:, :, None] * values.T[:, None, :]).reshape(len(points), -1)
    return table


def basis_gradients(space: Space, points: np.ndarray) -> np.ndarray:
    """The reference gradients of the scalar basis functions, (point, axis, node)."""
    return np.stack([basis(space, points, axis) for axis in range(points.shape[1])], axis=1)


def basis_in_modes(space: Space) -> list[np.ndarray]:
    """On a simplex: the basis functions, and their derivatives along each axis, each as (mode, node).

    The modes are orthonormal polynomials, by rising degree. So a product's integral is a sum over the modes.
    """
    (element,), degree = _internals.fiat_factors(space), space.ufl_element().degree()
    cell = element.get_reference_element()
    rule, dimension = create_quadrature(cell, 2 * degree), cell.get_spatial_dimension()
    points, weights = np.asarray(rule.get_points()), np.asarray(rule.get_weights())
    modes = ONPolynomialSet(cell, degree).tabulate(points)[(0,) * dimension]
    weighted = modes * weights / np.sqrt(modes**2 @ weights)[:, None]
    lower = weighted[: math.comb(degree - 1 + dimension, dimension)]
    return [
        weighted @ basis(space, points),
        *(lower @ basis(space, points, axis) for axis in range(dimension)),
    ]


def _grid(factors: list[Any]) -> np.ndarray:
    return np.array([np.hstack(parts) for parts in itertools.product(*factors)])


def vertex_space(space: Space) -> Space:
    """The space of degree 1 on the same mesh."""
    return fd.FunctionSpace(space.mesh(), "CG", 1)


def scalar_space(space: Space) -> Space:
    """The scalar space with the same nodes."""
    return fd.FunctionSpace(space.mesh(), "CG", space.ufl_element().degree())


def discontinuous_family(mesh: Any) -> str:
    return "DG" if mesh.ufl_cell().is_simplex else "DQ"


def quadrature(space: Space, points_per_axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss rule's reference points and weights; on simplices, a rule of the same degree."""
    cells = [factor.get_reference_element() for factor in _internals.fiat_factors(space)]
    rules = [create_quadrature(cell, 2 * points_per_axis - 1) for cell in cells]
    return _grid([rule.get_points() for rule in rules]), _grid([rule.get_weights() for rule in rules]).prod(
        axis=1
    )


def cell_nodes(space: Space) -> np.ndarray:
    """The local node numbers of the owned cells, (cell, node)."""
    return space.cell_node_list[: space.mesh().cell_set.size]


def cell_values(function: fd.Function) -> np.ndarray:
    """A function's values at the nodes of the owned cells, (cell, node, ...). Collective."""
    return function.dat.data_ro_with_halos[cell_nodes(function.function_space())]


def set_values(function: fd.Function, values: np.ndarray | float) -> None:
    """From a flat array of the owned values."""
    function.dat.data_wo.reshape(-1)[:] = values


def cellwise(mesh: Any, values: np.ndarray) -> fd.Function:
    """The Function that is constant on each cell, from its values as (owned cell, ...)."""
    family, shape = discontinuous_family(mesh), values.shape[1:]
    space = (
        fd.TensorFunctionSpace(mesh, family, 0, shape=shape) if shape else fd.FunctionSpace(mesh, family, 0)
    )
    field = fd.Function(space)
    field.dat.data_wo[cell_nodes(space)[:, 0]] = values
    return field
