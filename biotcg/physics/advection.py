"""Heat that the flow carries: (C w . grad T, q) / T0, with the fluid's heat capacity C and Darcy's flux w.

Where the flow crosses a cell faster than conduction does, continuous elements wiggle. Penalties on facets
damp that. They take neither rates nor sources, so they suit every scheme and load. They only move heat
between neighbouring nodes, and vanish for a smooth temperature, which therefore keeps its order.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import ufl
from ufl import avg, dot, grad, jump
from ufl.core.expr import Expr

from biotcg.discretisation.equations import Equations, GeneralTerm
from biotcg.mesh.extents import cell_extents, width_along
from biotcg.mesh.names import Cells, Site, common_cells, find_cells
from biotcg.physics.body import Body
from biotcg.physics.changing import Moment
from biotcg.physics.coefficients import PRESSURE, TEMPERATURE
from biotcg.physics.diffusion import flux, whole_mobility
from biotcg.physics.terms import NonlinearTerm, TermState, as_general, field_number

_KINK, _FRONT, _INLET = 0.005, 0.3, 0.2
"""The weights of the three penalties."""
_RESOLVED = 10.0
"""The cell Peclet number below which the penalties fade."""
_LEAST_FRONT = 1e-4
"""Of T0: a smaller change across a cell is taken for no front, so that rounding makes none."""
_TINY = 1e-50
_LABEL = "the heat that the flow carries"


@dataclass(frozen=True)
class Transport:
    """How heat moves at one moment, in UFL and divided by T0."""

    rise: Expr
    """T - T0."""
    stream: Expr
    """C w."""
    conductivity: Expr

    @classmethod
    def at(cls, body: Body, moment: Moment) -> "Transport":
        material = body.material
        assert material.fluid_heat_capacity is not None
        capacity = material.fluid_heat_capacity / body.field(TEMPERATURE).unit
        return cls(
            moment.fields[TEMPERATURE],
            capacity * flux(PRESSURE, moment.fields, material, moment),
            whole_mobility(TEMPERATURE, material, moment),
        )

    def conductivity_along(self, normal: Expr) -> Expr:
        return dot(normal, self.conductivity * normal)


def carried_heat(heat: Transport, q: Expr, body: Body, extents: Expr) -> Expr:
    return dot(heat.stream, grad(heat.rise)) * q


def _strength(stream: Expr, conductivity: Expr, width: Expr) -> Expr:
    """h^2 |C w . n| where the flow outruns conduction, and fading with the cell Peclet number."""
    crossing = (stream * width) ** 2
    return width * crossing / ufl.sqrt(crossing + (_RESOLVED * conductivity) ** 2 + _TINY**2)


def kink_penalty(heat: Transport, q: Expr, body: Body, extents: Expr) -> Expr:
    """Between two cells: on the jump of the slope, and at a front on the slope itself.

    The first is Burman and Hansbo's continuous interior penalty. No linear term of high order keeps a front
    from overshooting, so the second conducts heat by the square of the share that the jump has in the slope.
    Between two materials the true slope jumps, and there is no penalty.
    """
    normal, slope = ufl.FacetNormal(body.mesh), grad(heat.rise)
    across = width_along(normal, extents)
    width, kink = ufl.sqrt(across("+") * across("-")), jump(slope, normal)
    least = _LEAST_FRONT * body.field(TEMPERATURE).offset / width
    roughness = kink**2 / (4 * avg(dot(slope, slope)) + least**2)
    of_front = _FRONT * roughness * avg(dot(slope, normal) * dot(grad(q), normal))
    strength = _strength(dot(avg(heat.stream), normal("+")), avg(heat.conductivity_along(normal)), width)
    marks = [each.indicator for each in body.material.carriers if each.name is not None]
    one_material = sum(mark("+") * mark("-") for mark in marks) if marks else 1
    return one_material * strength * (_KINK * kink * jump(grad(q), normal) + of_front)


def inlet_penalty(heat: Transport, q: Expr, body: Body, extents: Expr) -> Expr:
    """Where water enters an insulated boundary: on the conducted heat, which must be 0 there.

    Conduction alone is too weak to see to that on a coarse mesh. The water would bring what the cell's
    polynomial gives upstream of the boundary, and that grows without bound.
    """
    normal = ufl.FacetNormal(body.mesh)
    conductivity = heat.conductivity_along(normal)
    inwards = (heat.conductivity * normal + _TINY * normal) / (conductivity + _TINY)
    entering = ufl.min_value(dot(heat.stream, normal), 0)
    strength = _strength(entering, conductivity, width_along(normal, extents))
    return _INLET * strength * dot(grad(heat.rise), inwards) * dot(grad(q), inwards)


def carrying_cells(body: Body) -> Cells:
    """Those that are present, and in which the flow carries heat."""
    names = [each.name for each in body.material.carriers]
    if not names:
        return frozenset()
    own = None if names == [None] else find_cells(body.mesh, names)
    return common_cells(own, body.field(TEMPERATURE).cells)


@dataclass(frozen=True)
class Openings:
    """The borders of the heated ground that have a condition on the fluid, by their condition on heat."""

    insulated: Site
    held: Site
    """At a prescribed temperature."""
    heated: Site
    """With a flux of heat, an exchange, or a user's term."""


def openings(body: Body, equations: Equations) -> Openings:
    """Collective."""
    fluid, heat = (field_number(name, body.fields) for name in (PRESSURE, TEMPERATURE))
    loads = [each for each in equations.loads if not isinstance(each.value, ufl.classes.Zero)]
    loaded = [(each.field, each.site) for each in loads]
    loaded += [(each.block.rows, each.site) for each in equations.integrals]
    loaded += [(each.rows, each.site) for each in equations.general if each.label != _LABEL]
    prescribed = [(each.field, each.site) for each in equations.prescribed]

    def markers(pairs: Sequence[tuple[int, Site | None]], wanted: int) -> set[int]:
        return {marker for field, site in pairs if site and field == wanted for marker in site.markers}

    def is_border(marker: int) -> bool:
        shares = Site((), (marker,)).sides(body.mesh).shares(body.mesh, body.fields[heat].cells)
        return not any(body.mesh.comm.allgather(bool((shares == 0.5).any())))

    sites = [site for field, site in (*loaded, *prescribed) if site and field == fluid]
    outer = {marker for site in sites for marker in site.outer}
    inner = set(filter(is_border, sorted({marker for site in sites for marker in site.inner})))
    held, heated = markers(prescribed, heat), markers(loaded, heat)
    return Openings(
        *(
            Site(tuple(sorted(outer & chosen)), tuple(sorted(inner & chosen)))
            for chosen in ((outer | inner) - held - heated, held, heated)
        )
    )


def advection_terms(body: Body, equations: Equations) -> Iterator[GeneralTerm]:
    """Those of a phase whose other terms and conditions are in `equations`. Collective."""
    if (cells := carrying_cells(body)) == frozenset():
        return
    extents = cell_extents(body.mesh)

    def term(formula: Callable[[Transport, Expr, Body, Expr], Expr]) -> GeneralTerm:
        def integrand(state: TermState, q: Expr) -> Expr:
            return formula(Transport.at(body, body.moment(state)), q, body, extents)

        general = as_general(NonlinearTerm(TEMPERATURE, integrand), body.mesh, body.fields)
        # Through buoyancy or the viscosity, the symmetric part of its derivative may be negative.
        return replace(general, cells=cells, label=_LABEL, stands_in=False)

    yield term(carried_heat)
    yield replace(term(kink_penalty), across=True)
    if (inlets := openings(body, equations).insulated).markers:
        yield replace(term(inlet_penalty), site=inlets)
