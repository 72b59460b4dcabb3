"""The solid skeleton: (rho u_tt, w) + (C eps(u), eps(w)) = loads(w)."""

from collections.abc import Mapping

import ufl
from ufl import Identity, dot, inner, sym, tr
from ufl.core.expr import Expr

from biotcg.physics.calculus import padded, vector_gradient
from biotcg.physics.coefficients import DISPLACEMENT, VOIGT, Coefficients, Diffusion, from_voigt
from biotcg.physics.terms import ComponentwiseTerm, Term


def hooke(strain: Expr, material: Coefficients) -> Expr:
    """The effective stress C eps."""
    dimension = strain.ufl_shape[0]
    if material.shear_modulus is not None:
        return material.lame_lambda * tr(strain) * Identity(dimension) + 2 * material.shear_modulus * strain
    engineering = ufl.as_vector([strain[i, j] * (1 if i == j else 2) for i, j in VOIGT[dimension]])
    return from_voigt(dot(material.stiffness, engineering), dimension)


def total_stress(fields: Mapping[str, Expr], material: Coefficients, in_space: bool = False) -> Expr:
    """C eps(u) - alpha p I - 3 Kd a (T - T0) I, tension positive.

    It has three rows and columns in a body of revolution, and with `in_space` in plane strain too.
    """
    strain = sym(vector_gradient(fields[DISPLACEMENT], material.radius))
    # A matrix of three rows does not say what the stress across the plane is.
    stress = hooke(padded(strain) if in_space and material.stiffness is None else strain, material)
    for name in material.diffusions:
        stress -= push(fields[name], material.diffusions[name], stress)
    return padded(stress) if in_space else stress


def push(p: Expr, diffusion: Diffusion, like: Expr) -> Expr:
    """alpha p I, in the shape of a stress."""
    return p * diffusion.coupling * Identity(like.ufl_shape[0])


def solid_terms(material: Coefficients) -> list[Term]:
    def inertia(acceleration: Expr, w: Expr) -> Expr:
        return inner(material.inertia * acceleration, w)

    def elasticity(u: Expr, w: Expr) -> Expr:
        gradient, test = (vector_gradient(each, material.radius) for each in (u, w))
        return inner(hooke(sym(gradient), material), test)

    return [
        ComponentwiseTerm(DISPLACEMENT, DISPLACEMENT, inertia, derivative=2),
        Term(DISPLACEMENT, DISPLACEMENT, elasticity),
    ]
