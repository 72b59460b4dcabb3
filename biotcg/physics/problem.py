"""The initial-boundary value problem."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from biotcg.discretisation.equations import Equations, Field, Load
from biotcg.errors import InputError, blaming
from biotcg.formulas.values import Value, as_expression
from biotcg.mesh.names import Mesh, find_cells, names_of
from biotcg.physics.body import Body
from biotcg.physics.coefficients import DISPLACEMENT, PRESSURE, TEMPERATURE, Coefficients, Materials, resolve
from biotcg.physics.collection import Collection
from biotcg.physics.conditions.base import Condition
from biotcg.physics.diffusion import darcy_flux, diffusion_terms
from biotcg.physics.own import ScalarField, checked_integrand
from biotcg.physics.solid import solid_terms, total_stress
from biotcg.physics.terms import Term, as_integral


@dataclass(frozen=True, eq=False)
class Model:
    """What the rest of the package knows of a problem."""

    body: Body
    equations: Equations
    own_integrands: tuple[Expr, ...]
    """Those of the user's terms, whose Constants and Functions must keep their values."""


class Problem:
    """A body with its materials, conditions, loads and initial values:

        rho u_tt - div(C eps(u)) + alpha grad p = rho body_force + force_density
        c0 p_t + alpha div u_t - div(K grad p)  = source

    Heat adds an equation of the second kind. Where a material has no fluid or no heat, that field ends.

    mesh: a Firedrake mesh in 2D (plane strain) or 3D, in metres.
    material: one material, or a dictionary from region names to materials.
    conditions: boundary conditions and point loads.
    body_force: per unit mass, in m/s^2, along the axes; gravity is (0, -9.81) in 2D.
    force_density: a further force per unit volume, in N/m^3.
    source: fluid volume injected per volume and time, in 1/s; without pore fluid, the heat source.
    heat_source: heat added per volume and time, in W/m^3.
    initial_displacement (m), initial_velocity (m/s), initial_pressure (Pa): zero by default.
    initial_temperature (K): the reference temperature by default.
    fields, terms: your own `ScalarField`s, and your own `Term`s on the left side of any equation.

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
        heat_source: Value | None = None,
        fields: Sequence[ScalarField] = (),
        terms: Sequence[Term] = (),
    ) -> None:
        check_mesh(mesh)
        self.mesh, self.material, self.conditions = mesh, material, tuple(conditions)
        self._time, coefficients = fd.Constant(0.0), resolve(mesh, material)
        initial = {PRESSURE: initial_pressure, TEMPERATURE: initial_temperature}
        all_fields = (
            self._solid_field(coefficients, initial_displacement, initial_velocity),
            *self._diffusing_fields(coefficients, initial),
            *self._own_fields(fields),
        )
        body = Body(mesh, self._time, coefficients, all_fields)
        collected = Collection(body, self.conditions)

        vector = (mesh.geometric_dimension,)
        force = coefficients.density * self._value("body_force", body_force, vector)
        loads = [Load(0, force + self._value("force_density", force_density, vector))]
        for argument, field, value in (("source", None, source), ("heat_source", TEMPERATURE, heat_source)):
            if value is not None:
                with blaming(argument):
                    loads.append(body.volume_load(field, value, argument))
        loads += [body.volume_load(own.name, own.source, f'the source of "{own.name}"') for own in fields]

        integrals = [
            as_integral(term, mesh, all_fields)
            for term in solid_terms(coefficients) + diffusion_terms(coefficients)
        ]
        own_integrands = []
        for index, term in enumerate(terms):
            with blaming("terms", index, label=f"term {index + 1} of terms"):
                if not isinstance(term, Term):
                    raise InputError(f"it is no biotcg.Term, but {term!r}.")
                integrals.append(as_integral(term, mesh, all_fields))
                own_integrands.append(checked_integrand(integrals[-1], mesh))
        equations = Equations(
            mesh,
            self._time,
            all_fields,
            (*integrals, *collected.integrals),
            (*collected.loads, *loads),
            tuple(collected.prescribed),
            self._is_exact,
        )
        self._model = Model(body, equations, tuple(own_integrands))

    _is_exact = False

    def _value(self, name: str, value: Value | None, shape: tuple[int, ...]) -> Expr:
        with blaming(name):
            return (
                ufl.zero(*shape)
                if value is None
                else as_expression(name, value, self.mesh, self._time, shape)
            )

    def _solid_field(
        self, material: Coefficients, displacement: Value | None, velocity: Value | None
    ) -> Field:
        shape = (self.mesh.geometric_dimension,)
        initial = (
            self._value("initial_displacement", displacement, shape),
            self._value("initial_velocity", velocity, shape),
        )
        return Field(DISPLACEMENT, None, initial, functools.partial(total_stress, material=material))

    def _diffusing_fields(self, material: Coefficients, initial: Mapping[str, Value | None]) -> list[Field]:
        fields = []
        for name, value in initial.items():
            if name not in material.diffusions:
                if value is not None:
                    with blaming(f"initial_{name}"):
                        raise InputError(f"this material has no {name}, so it can have no initial one.")
                continue
            reference = material.reference_temperature if name == TEMPERATURE else None
            start = (
                ufl.zero() if value is None else self._value(f"initial_{name}", value, ()) - (reference or 0)
            )
            inflow = functools.partial(_inflow, name, material)
            fields.append(
                Field(
                    name,
                    material.diffusions[name].cells,
                    (start,),
                    inflow,
                    reference or 0.0,
                    reference or 1.0,
                )
            )
        return fields

    def _own_fields(self, fields: Sequence[ScalarField]) -> list[Field]:
        if not all(isinstance(own, ScalarField) for own in fields) or len({own.name for own in fields}) < len(
            fields
        ):
            raise InputError("fields must hold biotcg.ScalarField objects with different names.")
        return [
            Field(
                own.name,
                find_cells(self.mesh, own.regions),
                (self._value(f'the initial "{own.name}"', own.initial, ()),),
            )
            for own in fields
        ]


def model_of(problem: Problem) -> Model:
    """For the package's own use; it is no part of the public interface."""
    return problem._model  # noqa: SLF001


def _inflow(name: str, material: Coefficients, fields: Mapping[str, Expr]) -> Expr:
    return -darcy_flux(fields[name], material.diffusions[name])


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
