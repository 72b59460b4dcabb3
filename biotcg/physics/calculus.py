"""Derivatives in the plane, in space, and in a body of revolution, where `radius` is x and not None."""

from collections.abc import Callable, Mapping
from typing import Any

import ufl
from ufl import div, grad
from ufl.core.expr import Expr

from biotcg.errors import InputError, suggestion

TENSOR_KEYS = {"xx": (0, 0), "yy": (1, 1), "zz": (2, 2), "xy": (0, 1), "yz": (1, 2), "xz": (0, 2)}
VOIGT = {2: ((0, 0), (1, 1), (0, 1)), 3: ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))}


def vector_gradient(u: Expr, radius: Expr | None) -> Expr:
    """In a body of revolution it has a third row and column, for the hoop."""
    return grad(u) if radius is None else padded(grad(u), u[0] / radius)


def divergence(value: Expr, radius: Expr | None) -> Expr:
    """Of a vector, or of a symmetric tensor such as `vector_gradient` gives."""
    if radius is None:
        return div(value)
    if len(value.ufl_shape) == 1:
        return div(value) + value[0] / radius
    return div(in_plane(value, 2)) + ufl.as_vector([value[0, 0] - value[2, 2], value[0, 1]]) / radius


def padded(tensor: Expr, across: Expr | float = 0) -> Expr:
    """A vector or tensor in three dimensions, with this entry across the plane."""
    if tensor.ufl_shape[0] == 3:
        return tensor
    if len(tensor.ufl_shape) == 1:
        return ufl.as_vector([*tensor, across])
    return ufl.as_matrix([[tensor[0, 0], tensor[0, 1], 0], [tensor[1, 0], tensor[1, 1], 0], [0, 0, across]])


def in_plane(tensor: Expr, dimension: int) -> Expr:
    """The first rows and columns."""
    axes = range(dimension)
    return (
        tensor
        if tensor.ufl_shape[0] == dimension
        else ufl.as_matrix([[tensor[i, j] for j in axes] for i in axes])
    )


def symmetric_tensor(
    name: str, given: Mapping[str, Any], dimension: int, convert: Callable[[str, Any], Expr]
) -> Expr:
    """In three dimensions, from some of its components."""
    known = list(TENSOR_KEYS)[: 2 * dimension]
    if not isinstance(given, Mapping):
        raise InputError(f"{name} must be a dictionary with some of the keys {', '.join(known)}.")
    entries: list[list[Expr]] = [[ufl.zero()] * 3 for _ in range(3)]
    for key, value in given.items():
        if key not in known:
            raise InputError(f'{name} has no component "{key}" here. {suggestion(str(key), known)}')
        i, j = TENSOR_KEYS[key]
        entries[i][j] = entries[j][i] = convert(key, value)
    return ufl.as_matrix(entries)


def from_voigt(entries: Any, dimension: int) -> Expr:
    """The symmetric tensor with these entries in Voigt's order."""
    axes = range(dimension)
    return ufl.as_tensor(
        [[entries[VOIGT[dimension].index((min(i, j), max(i, j)))] for j in axes] for i in axes]
    )


def strain_in_voigt(strain: Expr) -> Expr:
    """Its entries in Voigt's order, with engineering shear strains."""
    return ufl.as_vector([strain[i, j] * (1 if i == j else 2) for i, j in VOIGT[strain.ufl_shape[0]]])
