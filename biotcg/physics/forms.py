"""The weak form. Each term is written once, here; the stage system and the spatial blocks both use it.

(u_t - v, phi)                                                          = 0
(rho v_t, w) + (C eps(u), eps(w)) - (alpha p, div w) + <dashpots(v), w> = loads(w)
(c0 p_t, q) + (alpha div v, q) + (K grad p, grad q) + <h p, q>          = loads(q)
"""

from collections.abc import Sequence

import ufl
from ufl import Form, Identity, div, dot, grad, inner, outer, sqrt, sym, tr
from ufl.core.expr import Expr

from biotcg import _internals
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.names import Site
from biotcg.physics.coefficients import VOIGT, Coefficients, from_voigt
from biotcg.physics.problem import Problem
from biotcg.physics.terms import Load

Triple = Sequence[Expr]


def hooke(strain: Expr, material: Coefficients) -> Expr:
    """The effective stress C eps."""
    dimension = strain.ufl_shape[0]
    if material.shear_modulus is not None:
        return material.lame_lambda * tr(strain) * Identity(dimension) + 2 * material.shear_modulus * strain
    engineering = ufl.as_vector([strain[i, j] * (1 if i == j else 2) for i, j in VOIGT[dimension]])
    return from_voigt(dot(material.stiffness, engineering), dimension)


def effective_stress(u: Expr, material: Coefficients) -> Expr:
    """C eps(u), tension positive."""
    return hooke(sym(grad(u)), material)


def total_stress(u: Expr, p: Expr, material: Coefficients) -> Expr:
    """C eps(u) - alpha p I."""
    return effective_stress(u, material) - p * material.biot_coefficient * Identity(u.ufl_shape[0])


def darcy_flux(p: Expr, material: Coefficients) -> Expr:
    """-K grad p."""
    return -material.mobility * grad(p)


def content_rate(v: Expr, material: Coefficients) -> Expr:
    """alpha div v: the rate at which deformation makes room for fluid."""
    alpha = material.biot_coefficient
    return inner(alpha, grad(v)) if alpha.ufl_shape else alpha * div(v)


def inertia(a: Expr, w: Expr, material: Coefficients) -> Expr:
    """The integrand of M(a, w) = (rho a, w)."""
    return inner(material.inertia * a, w)


def elasticity(u: Expr, w: Expr, material: Coefficients) -> Expr:
    """The integrand of A(u, w) = (C eps(u), eps(w))."""
    return inner(effective_stress(u, material), grad(w))


def coupling(v: Expr, q: Expr, material: Coefficients) -> Expr:
    """The integrand of D(v, q) = (alpha div v, q)."""
    return content_rate(v, material) * q


def storage(p: Expr, q: Expr, material: Coefficients) -> Expr:
    """The integrand of Mp(p, q) = (c0 p, q)."""
    return inner(material.storage * p, q)


def darcy_flow(p: Expr, q: Expr, material: Coefficients) -> Expr:
    """The integrand of B(p, q) = (K grad p, grad q)."""
    return -inner(darcy_flux(p, material), grad(q))


def dashpots(v: Expr, w: Expr, normal: Expr, material: Coefficients, drained: bool) -> Expr:
    """The integrand of <rho c_p v_n, w_n> + <rho c_s v_t, w_t>.

    The moduli come from the acoustic tensor n . C . n: its normal entry, and the mean of its others.
    """
    dimension = normal.ufl_shape[0]

    def modulus(direction: Expr) -> Expr:
        return dot(direction, hooke(sym(outer(direction, normal)), material) * normal)

    compression = modulus(normal)
    shear = (sum(modulus(axis) for axis in ufl.unit_vectors(dimension)) - compression) / (dimension - 1)
    if not drained:
        alpha = dot(normal, material.biot_coefficient * normal)
        stores = material.storage > 0
        compression += ufl.conditional(stores, alpha**2, 0) / ufl.conditional(stores, material.storage, 1)
    along = dot(v, normal) * dot(w, normal)
    return sqrt(material.inertia * compression) * along + sqrt(material.inertia * shear) * (
        inner(v, w) - along
    )


def damping_terms(problem: Problem, v: Expr, w: Expr) -> list[tuple[Expr, Site]]:
    """The integrands on absorbing boundaries."""
    normal = ufl.FacetNormal(problem.mesh)
    return [
        (dashpots(v, w, normal, problem._coefficients, drained), site)
        for site, drained in problem._terms.dashpots
    ]


def exchange_terms(problem: Problem, p: Expr, q: Expr) -> list[tuple[Expr, Site]]:
    """The integrands of <h p, q> on facets with Robin's condition."""
    return [(inner(coefficient * p, q), site) for site, coefficient in problem._terms.exchanges]


def semi_discrete_form(problem: Problem, spaces: Spaces, fields: Triple, tests: Triple) -> Form:
    """The left side of the weak form in (u, v, p), with `irksome.Dt` for the time derivatives."""
    Dt = _internals.import_irksome().Dt
    (u, v, p), (phi, w, q) = fields, tests
    material = problem._coefficients
    kinematics = inner(Dt(u) - v, phi)
    momentum = inertia(Dt(v), w, material) + elasticity(u, w, material) - coupling(w, p, material)
    flow = storage(Dt(p), q, material) + coupling(v, q, material) + darcy_flow(p, q, material)
    boundary = [
        spaces.integral(*term) for term in damping_terms(problem, v, w) + exchange_terms(problem, p, q)
    ]
    return sum(boundary, (kinematics + momentum + flow) * spaces.dx)


def load_form(loads: Sequence[Load], spaces: Spaces, w: Expr, q: Expr) -> Form:
    """The right side of the weak form, without the point loads."""
    integrals = [
        spaces.integral(inner(load.value, w if load.value.ufl_shape else q), load.site)
        for load in loads
        if load.point is None and not isinstance(load.value, ufl.classes.Zero)
    ]
    return sum(integrals, Form([]))
