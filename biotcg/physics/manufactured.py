"""Problems whose loads are derived symbolically from a chosen solution."""

from collections.abc import Callable, Sequence

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from biotcg.errors import InputError
from biotcg.formulas.evaluation import components, is_formula, signals_in, time_derivative
from biotcg.formulas.values import Value, as_expression
from biotcg.mesh.names import Mesh
from biotcg.physics.calculus import divergence, in_plane
from biotcg.physics.changing import Moment
from biotcg.physics.coefficients import DISPLACEMENT, PRESSURE, TEMPERATURE, VELOCITY, Materials, resolve
from biotcg.physics.conditions.base import Condition
from biotcg.physics.conditions.displacement import Displacement
from biotcg.physics.conditions.prescribed import Pressure, Temperature
from biotcg.physics.diffusion import content_rate, flux
from biotcg.physics.problem import Problem, check_mesh
from biotcg.physics.solid import total_stress
from biotcg.units.quantities import in_units


class _Manufactured(Problem):
    _is_exact = True


@in_units(displacement="m", pressure="Pa", temperature="K")
def manufactured(
    mesh: Mesh,
    material: Materials,
    displacement: Value,
    pressure: Value | None = None,
    *,
    temperature: Value | None = None,
    conditions: Sequence[Condition] | Callable[["ExactData"], Sequence[Condition]] | None = None,
    axisymmetric: bool | None = None,
) -> Problem:
    """The problem that has this exact solution: displacement (m), pressure (Pa) and temperature (K).

    Each field that the material has is a function of (x, t) in UFL. Loads and initial values follow from
    them, and by default so do Dirichlet data on the whole boundary. `conditions` replaces those: a list, or a
    function that makes one from the solution's `displacement`, `pressure`, `temperature`, total `traction`,
    and outward `flux` and `heat_flux`:

        conditions=lambda exact: [Displacement("left", exact.displacement), Flux("all", exact.flux), ...]
    """
    axisymmetric = check_mesh(mesh, axisymmetric)
    exact = ExactData(mesh, material, displacement, pressure, temperature, axisymmetric)
    fluid, heat = pressure is not None, temperature is not None
    if conditions is None:
        conditions = [
            Displacement("all", exact.displacement),
            *([Pressure("all", exact.pressure)] if fluid else []),
            *([Temperature("all", exact.temperature)] if heat else []),
        ]
    return _Manufactured(
        mesh,
        material,
        conditions(exact) if callable(conditions) else conditions,
        force_density=exact.force_density,
        source=exact.source if fluid else None,
        heat_source=exact.heat_source if heat else None,
        initial_displacement=exact.displacement,
        initial_velocity=exact.velocity,
        initial_pressure=exact.pressure if fluid else None,
        initial_temperature=exact.temperature if heat else None,
        axisymmetric=axisymmetric,
    )


class ExactData:
    """What follows from an exact solution, each as a function of (x, t)."""

    def __init__(
        self,
        mesh: Mesh,
        material: Materials,
        displacement: Value,
        pressure: Value | None,
        temperature: Value | None,
        axisymmetric: bool,
    ) -> None:
        time = fd.Constant(0.0)
        coefficients = resolve(mesh, material, time, axisymmetric)
        if coefficients.creeps or coefficients.flows:
            raise InputError(
                "an exact solution cannot be given for a material with relaxation, quality or tortuosity."
            )
        if coefficients.carriers:
            raise InputError("an exact solution cannot be given for a material with fluid_specific_heat.")
        if coefficients.retention:
            raise InputError("an exact solution cannot be given for a material with retention.")
        if coefficients.among:
            raise InputError("an exact solution cannot be given for regions that share cells.")
        if any(len(each.clocks) > 1 for each in coefficients.changing):
            raise InputError("an exact solution cannot be given for a material with a time series.")
        reference = coefficients.reference_temperature or 0
        scalars = {
            name: value
            for name, value in ((PRESSURE, pressure), (TEMPERATURE, temperature))
            if value is not None
        }
        if scalars.keys() != coefficients.diffusions.keys():
            parts = " and a ".join([DISPLACEMENT, *coefficients.diffusions])
            raise InputError(f"for this material the exact solution consists of a {parts}.")
        shape = (mesh.geometric_dimension,)
        exact = {DISPLACEMENT: as_expression("the exact displacement", displacement, mesh, time, shape)}
        for name, value in scalars.items():
            exact[name] = as_expression(f"the exact {name}", value, mesh, time, ()) - reference * (
                name == TEMPERATURE
            )
        if any(
            signals_in(part) or not is_formula(part) for field in exact.values() for part in components(field)
        ):
            raise InputError(
                "an exact solution must be a formula in x and t, without Functions or time series."
            )
        rates = {name: time_derivative(field, time) for name, field in exact.items()}

        def in_time(expression: Expr) -> Callable[[Expr, Expr], Expr]:
            return lambda x, t: ufl.replace(expression, {time: t})

        fields, normal = {name: _on_mesh(field, mesh) for name, field in exact.items()}, ufl.FacetNormal(mesh)
        fields[VELOCITY] = _on_mesh(rates[DISPLACEMENT], mesh)
        drag = coefficients.rayleigh[0] * coefficients.density if coefficients.rayleigh else 0
        stress = total_stress(fields, coefficients)
        inertia = coefficients.inertia
        radius = coefficients.radius
        self.displacement, self.velocity = in_time(exact[DISPLACEMENT]), in_time(rates[DISPLACEMENT])
        self.traction = in_time(in_plane(stress, len(normal)) * normal)
        self.force_density = in_time(
            inertia * time_derivative(rates[DISPLACEMENT], time)
            + drag * rates[DISPLACEMENT]
            - divergence(stress, radius)
        )

        fluxes, sources = {}, {}
        for name, diffusion in coefficients.diffusions.items():
            flow, unit = (
                flux(name, fields, coefficients, Moment(fields, fields)),
                reference if name == TEMPERATURE else 1,
            )
            coupled = content_rate(fields[VELOCITY], diffusion, radius)
            if coefficients.mixture_expansion is not None:
                coupled -= (
                    coefficients.mixture_expansion * rates[PRESSURE if name == TEMPERATURE else TEMPERATURE]
                )
            share = 1.0 * coefficients.heating if name == TEMPERATURE else 1
            source = diffusion.storage * rates[name] + share * coupled
            fluxes[name] = unit * ufl.dot(flow, normal)
            sources[name] = unit * (source + divergence(flow, radius))
        # Without pore fluid, the fluid's names stand for heat.
        fluid, heat = next(iter(scalars), PRESSURE), TEMPERATURE if TEMPERATURE in scalars else PRESSURE
        self.pressure, self.flux, self.source = (
            in_time(each.get(fluid, ufl.zero())) for each in (exact, fluxes, sources)
        )
        self.temperature = in_time(exact.get(heat, ufl.zero()) + reference)
        self.heat_flux, self.heat_source = (
            in_time(each.get(TEMPERATURE, ufl.zero())) for each in (fluxes, sources)
        )


def _on_mesh(field: Expr, mesh: Mesh) -> Expr:
    """UFL differentiates in space only what names a mesh, so a uniform field gets a zero that does."""
    if ufl.domain.extract_domains(field):
        return field
    x = ufl.SpatialCoordinate(mesh)
    zero = ufl.conditional(x[0] < x[0], 1, 0)
    return field + (ufl.as_vector([zero] * field.ufl_shape[0]) if field.ufl_shape else zero)
