"""Pore fluid, and heat in the same form: (c0 p_t, q) + (alpha div u_t, q) + (K grad p, grad q) = loads(q).

Each pushes on the solid with -(alpha p, div w). With both, each also has -(beta x_t, q) of the other.
Without the heat of compression, the equation of heat has neither the strain's term nor the pressure's.

Where the flow carries heat, the fluid's weight in Darcy's law falls by fluid_expansion (T - T0).

With the fluid's inertia the flux is w = -K(z) (grad p + rho_f z v), and the solid also bears rho_f z w.
"""

import functools
from collections.abc import Iterator, Mapping

from ufl import Identity, SpatialCoordinate, grad, inner, sqrt
from ufl.core.expr import Expr

from biotcg.discretisation.equations import Load
from biotcg.mesh.names import Mesh, find_cells
from biotcg.physics.calculus import divergence, in_plane, vector_gradient
from biotcg.physics.changing import Changing, Moment
from biotcg.physics.coefficients import DISPLACEMENT, PRESSURE, TEMPERATURE, Coefficients, Diffusion
from biotcg.physics.memories import Flow, remembered
from biotcg.physics.terms import BuiltInTerm, NonlinearTerm, Term, TermState, fields_of


def flux(name: str, fields: Mapping[str, Expr], material: Coefficients, moment: Moment) -> Expr:
    """-K (grad p - fluid_density gravity), or the heat that is conducted."""
    diffusion = material.diffusions[name]

    def driving(p: Expr) -> Expr:
        slope = grad(p) if diffusion.weight is None else grad(p) - diffusion.weight
        return slope if diffusion.buoyancy is None else slope + diffusion.buoyancy * fields[TEMPERATURE]

    total = -diffusion.mobility * driving(fields[name])
    for each in (each for each in material.changing if each.field == name):
        total -= each.region.indicator * each.mobility(moment) * driving(fields[name])
    if name == PRESSURE and (curve := material.retention):
        total -= curve.mobility * driving(fields[name])
        total *= curve.relative_permeability(
            curve.upstream(fields[name], driving(fields[name])), diffusion.weight
        )
    for flow in material.flows if name == PRESSURE else ():
        p, acceleration = (fields.get(remembered(flow.memory, each)) for each in (PRESSURE, DISPLACEMENT))
        if p is not None:
            total -= flow.region.indicator * flow.mobility * (driving(p) + flow.fluid_density * acceleration)
    return total


def whole_mobility(name: str, material: Coefficients, moment: Moment) -> Expr:
    """K, or that of heat, also in the regions where it changes. It is that of saturated ground."""
    parts = [material.diffusions[name].mobility]
    parts += [material.retention.mobility] if name == PRESSURE and material.retention else []
    parts += [
        each.region.indicator * each.mobility(moment) for each in material.changing if each.field == name
    ]
    shape = max(part.ufl_shape for part in parts)
    return sum(part if part.ufl_shape == shape else part * Identity(shape[0]) for part in parts)


def content_rate(v: Expr, diffusion: Diffusion, radius: Expr | None) -> Expr:
    """alpha div v: the rate at which deformation makes room for fluid."""
    alpha, gradient = diffusion.coupling, vector_gradient(v, radius)
    return (
        inner(in_plane(alpha, gradient.ufl_shape[0]), gradient)
        if alpha.ufl_shape
        else alpha * divergence(v, radius)
    )


def head_below(level: Expr, gravity: Expr, mesh: Mesh) -> Expr:
    """The size of gravity times the depth below a level. Heights count from the origin, against gravity."""
    return sqrt(inner(gravity, gravity)) * level + inner(gravity, SpatialCoordinate(mesh))


def sinking(field: int, material: Coefficients) -> Iterator[Load]:
    """(K fluid_density gravity, grad q): the flow that gravity drives."""
    weight = material.diffusions[PRESSURE].weight
    driven = material.diffusions[PRESSURE].mobility * weight
    yield Load(field, driven, against=grad, drift=inner(driven, weight))
    for flow in material.flows:
        driven, cells = flow.mobility * weight, find_cells(flow.region.mesh, flow.region.name)
        yield Load(
            field,
            driven,
            against=grad,
            cells=cells,
            drift=inner(driven, weight),
            memory=flow.memory,
            beside=flow.fluid_density * driven,
        )


def diffusion_terms(material: Coefficients) -> list[Term]:
    terms = [term for name, each in material.diffusions.items() for term in _own_terms(name, each, material)]
    if (beta := material.mixture_expansion) is not None and material.heating is not False:
        both_ways = _heated(beta, material)
        terms.append(
            Term(
                PRESSURE, TEMPERATURE, lambda rate, q: inner(-both_ways * rate, q), derivative=1, mutual=True
            )
        )
    if material.heating is not True:
        terms += _one_way_terms(material)
    if (fluid := material.diffusions.get(PRESSURE)) and fluid.buoyancy is not None:
        terms.append(_rising(fluid))
    return terms + [term for flow in material.flows for term in _inertial_terms(flow)]


def _rising(fluid: Diffusion) -> Term:
    """(K fluid_density fluid_expansion (T - T0) gravity, grad q): warm water rises."""
    lift = fluid.mobility * fluid.buoyancy
    return BuiltInTerm(TEMPERATURE, PRESSURE, lambda theta, q: theta * inner(lift, grad(q)), one_way=True)


def _heated(coefficient: Expr, material: Coefficients) -> Expr:
    return coefficient if material.heating is True else material.heating * coefficient


def _one_way_terms(material: Coefficients) -> Iterator[Term]:
    """Heat pushes on the solid and drives out fluid, where neither acts back on it."""
    heat, beta, share = material.diffusions[TEMPERATURE], material.mixture_expansion, 1 - material.heating
    term = functools.partial(BuiltInTerm, TEMPERATURE, one_way=True)
    yield term(DISPLACEMENT, lambda theta, w: -share * theta * content_rate(w, heat, material.radius))
    if beta is not None:
        yield term(PRESSURE, lambda rate, q: -share * beta * rate * q, derivative=1)


def changing_flow(changing: Changing, material: Coefficients, initial_stress: Expr | None) -> NonlinearTerm:
    """(K(t, state) (grad p - fluid_density gravity), grad q), or that of heat."""
    diffusion = material.diffusions[changing.field]
    weight, rises = diffusion.weight, diffusion.buoyancy is not None and changing.region in material.carriers

    def integrand(state: TermState, q: Expr) -> Expr:
        moment = Moment(*fields_of(state), initial_stress, {changing.variables["t"]: state.time})
        if changing.field == PRESSURE and "retention.alpha" in changing.region.given:
            return changing.alarm(moment) * q  # The flow is among the terms of unsaturated ground.
        slope = grad(moment.fields[changing.field])
        driving = slope if weight is None else slope - weight
        if rises:
            driving += diffusion.buoyancy * moment.fields[TEMPERATURE]
        return inner(changing.mobility(moment) * driving, grad(q)) + changing.alarm(moment) * q

    return NonlinearTerm(changing.field, integrand, regions=changing.region.name)


def _inertial_terms(flow: Flow) -> list[Term]:
    mobility, density = flow.mobility, flow.fluid_density
    term = functools.partial(BuiltInTerm, regions=flow.region.name, memory=flow.memory)
    return [
        term(PRESSURE, PRESSURE, lambda p, q: mobility * inner(grad(p), grad(q))),
        term(
            DISPLACEMENT,
            PRESSURE,
            lambda a, q: mobility * density * inner(a, grad(q)),
            derivative=2,
            mutual=True,
        ),
        term(
            DISPLACEMENT,
            DISPLACEMENT,
            lambda a, w: inner(-mobility * density**2 * a, w),
            derivative=3,
            componentwise=True,
        ),
    ]


def _own_terms(name: str, diffusion: Diffusion, material: Coefficients) -> Iterator[Term]:
    def coupling(v: Expr, q: Expr) -> Expr:
        rate = content_rate(v, diffusion, material.radius)
        return (rate if name == PRESSURE else _heated(rate, material)) * q

    if name == PRESSURE or material.heating is not False:
        yield Term(DISPLACEMENT, name, coupling, derivative=1, mutual=True)
    yield Term(name, name, lambda rate, q: inner(diffusion.storage * rate, q), derivative=1)
    yield Term(name, name, lambda p, q: -inner(-diffusion.mobility * grad(p), grad(q)))
