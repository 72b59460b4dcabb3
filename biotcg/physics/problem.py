"""The initial-boundary value problem."""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from biotcg.errors import InputError
from biotcg.formulas.values import Value, as_expression
from biotcg.mesh.names import Mesh, names_of
from biotcg.physics.coefficients import Materials, resolve
from biotcg.physics.conditions import Condition
from biotcg.physics.terms import Load, collect_terms


@dataclass(frozen=True)
class Fields:
    """u, v and p as UFL expressions. With heat, p is T - T0."""

    displacement: Expr
    velocity: Expr
    pressure: Expr


class Problem:
    """A body with its materials, conditions, loads and initial values:

        rho u_tt - div(C eps(u)) + alpha grad p = rho body_force + force_density
        c0 p_t + alpha div u_t - div(K grad p)  = source

    mesh: a Firedrake mesh in 2D (plane strain) or 3D, in metres.
    material: one material, or a dictionary from region names to materials.
    conditions: boundary conditions and point loads.
    body_force: per unit mass, in m/s^2, along the axes; gravity is (0, -9.81) in 2D.
    force_density: a further force per unit volume, in N/m^3.
    source: fluid volume injected per volume and time, in 1/s; or heat added, in W/m^3.
    initial_displacement (m), initial_velocity (m/s), initial_pressure (Pa): zero by default.
    initial_temperature (K): for a thermoelastic material; its reference temperature by default.

    Any consistent units will do in place of SI.
    """

    def __init__(
        self,
        mesh: Mesh,
        material: Materials,
        conditions: Sequence[Condition] = (),
        *,
        body_force: Value | None = None,
        force_density: Value | None = None,
        source: Value | None = None,
        initial_displacement: Value | None = None,
        initial_velocity: Value | None = None,
        initial_pressure: Value | None = None,
        initial_temperature: Value | None = None,
    ) -> None:
        check_mesh(mesh)
        self.mesh, self.material, self.conditions = mesh, material, tuple(conditions)
        self._time = fd.Constant(0.0)
        self._coefficients = resolve(mesh, material)
        reference = self._coefficients.reference_temperature
        self._terms = collect_terms(mesh, self.conditions, self._time, reference)
        self._exact: Fields | None = None

        vector = (mesh.geometric_dimension,)
        force = self._coefficients.density * self._value("body_force", body_force, vector)
        self._terms.loads += [
            Load(force + self._value("force_density", force_density, vector)),
            Load(self._value("source", source, ()) / (reference or 1)),
        ]
        if (initial_temperature if reference is None else initial_pressure) is not None:
            right, wrong = ("pressure", "temperature") if reference is None else ("temperature", "pressure")
            raise InputError(f"this material has no {wrong}: give the initial {right} instead.")
        if initial_temperature is None:
            pressure = self._value("initial_pressure", initial_pressure, ())
        else:
            pressure = self._value("initial_temperature", initial_temperature, ()) - reference
        self._initial = Fields(
            self._value("initial_displacement", initial_displacement, vector),
            self._value("initial_velocity", initial_velocity, vector),
            pressure,
        )

    def _value(self, name: str, value: Value | None, shape: tuple[int, ...]) -> Expr:
        return ufl.zero(*shape) if value is None else as_expression(name, value, self.mesh, self._time, shape)


def check_mesh(mesh: Mesh) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(
            f"mesh must be a Firedrake mesh, not {type(mesh).__name__}; of a hierarchy, pass the finest."
        )
    if (
        mesh.extruded
        or mesh.geometric_dimension != mesh.topological_dimension
        or mesh.geometric_dimension < 2
    ):
        raise InputError(
            "mesh must fill a region of the plane or of space; extruded meshes and surfaces do not work."
        )
    if names_of(mesh).axisymmetric:
        raise InputError("the mesh file has axisymmetric elements, and 2D problems are plane strain only.")
