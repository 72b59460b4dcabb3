"""The terms of ground whose pores are not full, with the saturation S and the relative permeability kr:

    total stress = effective stress - alpha S p I             (Bishop)
    density = that of the saturated ground - porosity (1 - S) fluid_density
    (S (porosity + c0 p + alpha div u))_t + div w = source,   w = -kr K (grad p - fluid_density gravity)

The blocks have the stress, the weight and the storage of saturated ground, and these terms what is missing.
The water is a stored amount, so that no step loses any.
"""

import functools
from collections.abc import Iterator

from ufl import grad, inner
from ufl.core.expr import Expr

from biotcg.physics.body import Body
from biotcg.physics.changing import Moment
from biotcg.physics.coefficients import DISPLACEMENT, PRESSURE, TEMPERATURE
from biotcg.physics.diffusion import content_rate, flux, whole_mobility
from biotcg.physics.retention import Retention
from biotcg.physics.terms import BuiltInNonlinearTerm, TermState


def missing_water(curve: Retention, body: Body, now: Moment) -> Expr:
    """Per volume: by how much the water falls short of filling the pores, as they are now."""
    material, p, u = body.material, now.fields[PRESSURE], now.fields[DISPLACEMENT]
    fluid = material.diffusions[PRESSURE]
    if curve.placed_later is not None:
        u = u + curve.placed_later * (now.counted[DISPLACEMENT] - u)
    pores = curve.porosity + fluid.storage * p + content_rate(u, fluid, material.radius)
    if material.mixture_expansion is not None:
        pores -= material.mixture_expansion * now.fields[TEMPERATURE]
    return curve.emptied(p) * pores


def idle_pressure(curve: Retention, now: Moment) -> Expr:
    """(1 - S) p, which does not act on the skeleton. It counts from the same state as the stress does."""
    p = now.fields[PRESSURE]
    if now.counted[PRESSURE] is p:
        return curve.emptied(p) * p
    origin = p - now.counted[PRESSURE]
    return curve.emptied(p) * p - curve.emptied(origin) * origin


def unsaturated_terms(body: Body) -> Iterator[BuiltInNonlinearTerm]:
    material, curve = body.material, body.material.retention
    if curve is None or not curve.regions:
        return
    fluid, names = material.diffusions[PRESSURE], [each.name for each in curve.regions]
    term = functools.partial(BuiltInNonlinearTerm, regions=None if names == [None] else names, rough=True)

    def flow(state: TermState, q: Expr) -> Expr:
        now = body.moment(state)
        return -inner(flux(PRESSURE, now.fields, material, now), grad(q))

    def lagging_flow(state: TermState, q: Expr) -> Expr:
        mobility = whole_mobility(PRESSURE, material, body.moment(state))
        return curve.relative_permeability(state.pressure, fluid.weight) * inner(
            mobility * grad(state.pressure), grad(q)
        )

    def lost_mass(state: TermState) -> Expr:
        return curve.porosity * curve.emptied(state.pressure) * material.fluid_density

    def bishop(state: TermState, w: Expr) -> Expr:
        return idle_pressure(curve, body.moment(state)) * content_rate(w, fluid, material.radius)

    yield term(PRESSURE, flow, simplified=lagging_flow)
    yield term(PRESSURE, lambda state, q: -missing_water(curve, body, body.moment(state)) * q, derivative=1)
    yield term(DISPLACEMENT, bishop)
    if material.fluid_density is None:
        return
    yield term(DISPLACEMENT, lambda state, w: lost_mass(state) * inner(body.pull, w), is_load=True)
    if heavy := [each.name for each in curve.regions if each.material.inertia]:
        yield term(
            DISPLACEMENT,
            lambda state, w: -lost_mass(state) * inner(state.velocity, w),
            derivative=1,
            regions=None if heavy == [None] else heavy,
        )
