"""The solid skeleton: (rho u_tt, w) + (C eps(u), eps(w)) = loads(w).

Rayleigh's damping adds (a rho v, w) + (b C eps(v), eps(w)). With relaxation only a share of C acts on u, and
C acts on filtered copies of v as well. Where the shear alone relaxes, the same goes for its part of C.
"""

from collections.abc import Mapping
from typing import Any

from ufl import Identity, dot, inner, sym, tr
from ufl.core.expr import Expr

from biotcg.physics.calculus import from_voigt, in_plane, padded, strain_in_voigt, vector_gradient
from biotcg.physics.coefficients import DISPLACEMENT, VELOCITY, Coefficients, Diffusion
from biotcg.physics.memories import remembered
from biotcg.physics.terms import BuiltInTerm, Term


def hooke(strain: Expr, material: Coefficients) -> Expr:
    """The effective stress C eps."""
    dimension = strain.ufl_shape[0]
    if material.shear_modulus is not None:
        return material.lame_lambda * tr(strain) * Identity(dimension) + 2 * material.shear_modulus * strain
    return from_voigt(dot(material.stiffness, strain_in_voigt(strain)), dimension)


def distortion(strain: Expr, shear_modulus: Expr) -> Expr:
    """2 G (eps - tr(eps) I / 3), the stress of the change of shape. The 3 holds in plane strain too."""
    return 2 * shear_modulus * (strain - tr(strain) / 3 * Identity(strain.ufl_shape[0]))


def total_stress(fields: Mapping[str, Expr], material: Coefficients, in_space: bool = False) -> Expr:
    """C eps(u) - alpha p I - 3 Kd a (T - T0) I, tension positive.

    It has three rows and columns in a body of revolution, and with `in_space` in plane strain too.
    """
    strained = {DISPLACEMENT: material.long_term} | (
        {VELOCITY: material.rayleigh[1]} if material.rayleigh else {}
    )
    distorted = {} if material.fading_shear is None else {DISPLACEMENT: -material.fading_shear}
    for creep in material.creeps:
        copies = remembered(creep.memory, DISPLACEMENT)
        if creep.shear_modulus is None:
            strained[copies] = creep.region.indicator
        else:
            distorted[copies] = creep.region.indicator * creep.shear_modulus
    strain = sum(
        factor * sym(vector_gradient(fields[name], material.radius))
        for name, factor in strained.items()
        if name in fields
    )
    # A matrix of three rows does not say what the stress across the plane is.
    stress = hooke(padded(strain) if in_space and material.stiffness is None else strain, material)
    for name in (name for name in distorted if name in fields):
        own = padded(sym(vector_gradient(fields[name], material.radius)))
        stress += in_plane(distortion(own, distorted[name]), stress.ufl_shape[0])
    for name in material.diffusions:
        stress -= push(fields[name], material.diffusions[name], stress)
    return padded(stress) if in_space else stress


def push(p: Expr, diffusion: Diffusion, like: Expr) -> Expr:
    """alpha p I, in the shape of a stress."""
    alpha, rows = diffusion.coupling, like.ufl_shape[0]
    return p * in_plane(alpha, rows) if alpha.ufl_shape else p * alpha * Identity(rows)


def solid_terms(material: Coefficients) -> list[Term]:
    def of_mass(factor: Expr, derivative: int) -> Term:
        return BuiltInTerm(
            DISPLACEMENT,
            DISPLACEMENT,
            lambda u, w: inner(factor * u, w),
            derivative=derivative,
            componentwise=True,
        )

    def of_stiffness(factor: Expr | int, derivative: int, **options: Any) -> Term:
        def integrand(u: Expr, w: Expr) -> Expr:
            gradient, test = (vector_gradient(each, material.radius) for each in (u, w))
            return factor * inner(hooke(sym(gradient), material), test)

        return BuiltInTerm(DISPLACEMENT, DISPLACEMENT, integrand, derivative=derivative, **options)

    def of_shear(modulus: Expr, derivative: int, **options: Any) -> Term:
        def integrand(u: Expr, w: Expr) -> Expr:
            gradient, test = (vector_gradient(each, material.radius) for each in (u, w))
            return inner(distortion(sym(gradient), modulus), test)

        return BuiltInTerm(DISPLACEMENT, DISPLACEMENT, integrand, derivative=derivative, **options)

    terms = [of_mass(material.inertia, 2), of_stiffness(material.long_term, 0)]
    if material.rayleigh:
        terms += [of_mass(material.rayleigh[0] * material.density, 1), of_stiffness(material.rayleigh[1], 1)]
    if material.fading_shear is not None:
        terms.append(of_shear(-material.fading_shear, 0))
    for creep in material.creeps:
        own = {"regions": creep.region.name, "memory": creep.memory}
        terms.append(
            of_stiffness(1, 1, **own)
            if creep.shear_modulus is None
            else of_shear(creep.shear_modulus, 1, **own)
        )
    return terms
