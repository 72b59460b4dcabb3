"""Problems whose loads are derived symbolically from a chosen solution."""

from collections.abc import Callable, Sequence

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from biotcg.errors import InputError
from biotcg.formulas.evaluation import components, is_formula, signals_in, time_derivative
from biotcg.formulas.values import Value, as_expression
from biotcg.mesh.names import Mesh
from biotcg.physics import conditions as given
from biotcg.physics.coefficients import Materials, resolve
from biotcg.physics.forms import content_rate, darcy_flux, total_stress
from biotcg.physics.problem import Fields, Problem, check_mesh


def manufactured(
    mesh: Mesh,
    material: Materials,
    displacement: Value,
    pressure: Value | None = None,
    *,
    temperature: Value | None = None,
    conditions: Sequence[given.Condition] | Callable[["ExactData"], Sequence[given.Condition]] | None = None,
) -> Problem:
    """The problem that has this exact solution: displacement (m), and pressure (Pa) or temperature (K).

    Each is a function of (x, t) in UFL. Loads and initial values follow from them, and by default so do
    Dirichlet data on the whole boundary. `conditions` replaces those: a list, or a function that makes one
    from the solution's `displacement`, `pressure`, `temperature`, total `traction` and outward `flux`:

        conditions=lambda exact: [Displacement("left", exact.displacement), Flux("all", exact.flux), ...]
    """
    check_mesh(mesh)
    exact = ExactData(mesh, material, displacement, pressure, temperature)
    thermal = temperature is not None
    if conditions is None:
        scalar = (
            given.Temperature("all", exact.temperature) if thermal else given.Pressure("all", exact.pressure)
        )
        conditions = [given.Displacement("all", exact.displacement), scalar]
    problem = Problem(
        mesh,
        material,
        conditions(exact) if callable(conditions) else conditions,
        force_density=exact.force_density,
        source=exact.source,
        initial_displacement=exact.displacement,
        initial_velocity=exact.velocity,
        initial_pressure=None if thermal else exact.pressure,
        initial_temperature=exact.temperature if thermal else None,
    )
    problem._exact = problem._initial
    return problem


class ExactData:
    """What follows from an exact solution, each as a function of (x, t)."""

    def __init__(
        self,
        mesh: Mesh,
        material: Materials,
        displacement: Value,
        pressure: Value | None,
        temperature: Value | None,
    ) -> None:
        coefficients, time = resolve(mesh, material), fd.Constant(0.0)
        reference = coefficients.reference_temperature
        name, scalar, other = (
            ("pressure", pressure, temperature)
            if reference is None
            else ("temperature", temperature, pressure)
        )
        if scalar is None or other is not None:
            raise InputError(f"for this material the exact solution consists of a displacement and a {name}.")
        u = as_expression("the exact displacement", displacement, mesh, time, (mesh.geometric_dimension,))
        p = as_expression(f"the exact {name}", scalar, mesh, time, ()) - (reference or 0)
        if any(signals_in(part) or not is_formula(part) for part in [*components(u), *components(p)]):
            raise InputError(
                "an exact solution must be a formula in x and t, without Functions or time series."
            )
        exact = Fields(u, time_derivative(u, time), p)

        # UFL differentiates in space only what names a mesh, so a uniform field gets a zero that does.
        x = ufl.SpatialCoordinate(mesh)
        anchor = ufl.conditional(x[0] < x[0], 1, 0)
        u, v, p = (
            field if ufl.domain.extract_domains(field) else field + _like(field, anchor)
            for field in vars(exact).values()
        )
        stress, flux, normal = (
            total_stress(u, p, coefficients),
            darcy_flux(p, coefficients),
            ufl.FacetNormal(mesh),
        )
        source = (
            coefficients.storage * time_derivative(exact.pressure, time)
            + content_rate(v, coefficients)
            + ufl.div(flux)
        )

        def in_time(expression: Expr) -> Callable[[Expr, Expr], Expr]:
            return lambda x, t: ufl.replace(expression, {time: t})

        self.displacement, self.velocity, self.pressure = map(in_time, vars(exact).values())
        self.temperature = in_time(exact.pressure + (reference or 0))
        self.traction, self.flux = in_time(stress * normal), in_time((reference or 1) * ufl.dot(flux, normal))
        self.force_density = in_time(
            coefficients.inertia * time_derivative(exact.velocity, time) - ufl.div(stress)
        )
        self.source = in_time((reference or 1) * source)


def _like(field: Expr, scalar: Expr) -> Expr:
    return ufl.as_vector([scalar] * field.ufl_shape[0]) if field.ufl_shape else scalar
