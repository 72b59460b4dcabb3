"""The solid skeleton: (rho u_tt, w) + (C eps(u), eps(w)) = loads(w)."""

from collections.abc import Iterable, Mapping

import ufl
from ufl import Identity, dot, grad, inner, sym, tr
from ufl.core.expr import Expr

from biotcg.physics.coefficients import DISPLACEMENT, VOIGT, Coefficients, from_voigt
from biotcg.physics.terms import ComponentwiseTerm, Term


def hooke(strain: Expr, material: Coefficients) -> Expr:
    """The effective stress C eps."""
    dimension = strain.ufl_shape[0]
    if material.shear_modulus is not None:
        return material.lame_lambda * tr(strain) * Identity(dimension) + 2 * material.shear_modulus * strain
    engineering = ufl.as_vector([strain[i, j] * (1 if i == j else 2) for i, j in VOIGT[dimension]])
    return from_voigt(dot(material.stiffness, engineering), dimension)


def elastic_stress(u: Expr, material: Coefficients) -> Expr:
    """C eps(u), tension positive."""
    return hooke(sym(grad(u)), material)


def total_stress(fields: Mapping[str, Expr], material: Coefficients, in_space: bool = False) -> Expr:
    """C eps(u) - alpha p I - 3 Kd a (T - T0) I. `in_space` gives three rows and columns in 2D too."""
    return _stress(fields, material, material.diffusions, in_space)


def skeleton_stress(fields: Mapping[str, Expr], material: Coefficients, in_space: bool = False) -> Expr:
    """The effective stress: the total one without the part of the fluid, or without fluid that of heat."""
    return _stress(fields, material, list(material.diffusions)[1:], in_space)


def _stress(
    fields: Mapping[str, Expr], material: Coefficients, pushing: Iterable[str], in_space: bool
) -> Expr:
    strain = sym(grad(fields[DISPLACEMENT]))
    # A matrix of three rows does not say what the stress across the plane is.
    stress = hooke(padded(strain) if in_space and material.stiffness is None else strain, material)
    for name in pushing:
        stress -= fields[name] * material.diffusions[name].coupling * Identity(stress.ufl_shape[0])
    return padded(stress) if in_space else stress


def padded(tensor: Expr) -> Expr:
    """With three rows and columns."""
    size = tensor.ufl_shape[0]
    return (
        tensor
        if size == 3
        else ufl.as_matrix([[tensor[i, j] if max(i, j) < size else 0 for j in range(3)] for i in range(3)])
    )


def solid_terms(material: Coefficients) -> list[Term]:
    def inertia(acceleration: Expr, w: Expr) -> Expr:
        return inner(material.inertia * acceleration, w)

    def elasticity(u: Expr, w: Expr) -> Expr:
        return inner(elastic_stress(u, material), grad(w))

    return [
        ComponentwiseTerm(DISPLACEMENT, DISPLACEMENT, inertia, derivative=2),
        Term(DISPLACEMENT, DISPLACEMENT, elasticity),
    ]
