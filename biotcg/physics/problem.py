"""The initial-boundary value problem."""

import functools
from collections.abc import Iterator, Mapping, Sequence

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from biotcg._internals import constants_in
from biotcg.discretisation.equations import VECTOR, Field, Load
from biotcg.errors import InputError, blaming
from biotcg.formulas.evaluation import Formulas, components
from biotcg.formulas.inputs import Inputs
from biotcg.formulas.transfer import on_this_mesh
from biotcg.formulas.values import Value, as_expression
from biotcg.mesh.geometry import bounding_box
from biotcg.mesh.names import Cells, Mesh, find_cells, names_of
from biotcg.mesh.nodes import AXIS_SLACK
from biotcg.physics.body import Body
from biotcg.physics.calculus import in_plane, symmetric_tensor, vector_gradient
from biotcg.physics.coefficients import (
    DISPLACEMENT,
    PRESSURE,
    TEMPERATURE,
    Coefficients,
    Materials,
    blaming_material,
    by_regions,
    cells_of_regions,
    resolve,
)
from biotcg.physics.conditions.base import Condition
from biotcg.physics.diffusion import head_below, sinking
from biotcg.physics.model import Model
from biotcg.physics.own import ScalarField
from biotcg.physics.parts.fluid import has_fluid
from biotcg.physics.parts.relaxation import flows_for_ever
from biotcg.physics.sorting import AnyTerm
from biotcg.units.measures import Measure
from biotcg.units.quantities import UnitsMet

MEASURES = {
    "gravity": Measure("m/s^2"),
    "body_force": Measure("m/s^2"),
    "force_density": Measure("N/m^3"),
    "source": Measure("1/s", without_fluid=Measure("W/m^3")),
    "heat_source": Measure("W/m^3"),
    "initial_displacement": Measure("m"),
    "initial_velocity": Measure("m/s"),
    "initial_pressure": Measure("Pa"),
    "initial_water_level": Measure("m"),
    "initial_temperature": Measure("K"),
    "initial_stress": Measure("Pa"),
}
"""The units of a problem's loads and initial values."""


class Problem:
    """A body with its materials, conditions, loads and initial values:

        rho u_tt - div(C eps(u)) + alpha grad p = rho body_force + force_density
        c0 p_t + alpha div u_t - div(K grad p)  = source

    Heat adds an equation of the second kind. Where a material has no fluid or no heat, that field ends.

    mesh: a Firedrake mesh in 2D (plane strain) or 3D, in metres.
    material: one material, or a dictionary from region names to materials. Regions may share cells
        if `from_` and `until` keep their times apart.
    conditions: boundary conditions and point loads.
        Each takes `from_` and `until`: it is then active for from_ < t <= until.
    axisymmetric: whether a 2D mesh stands for a body of revolution, with the radius x and the axis y.
        By default only if its file says so. Forces, wells and energies are those of the whole ring.
    gravity: in m/s^2, such as (0, -9.81). It weighs on the mixture, and drives the pore fluid.
    body_force: per unit mass, in m/s^2, on the mixture alone.
    force_density: a further force per unit volume, in N/m^3.
    source: fluid volume injected per volume and time, in 1/s; without pore fluid, the heat source.
    heat_source: heat added per volume and time, in W/m^3.
    initial_displacement (m), initial_velocity (m/s), initial_pressure (Pa): zero by default.
    initial_water_level (m): in place of the pressure, the height of a water table at rest under gravity.
    initial_temperature (K): the reference temperature by default.
    initial_stress: the total stress at the start, by components, as ``{"xx": -1e5, "yy": -2e5}``.
        Each initial value may be a Function on another mesh, which is interpolated.
    equilibrium: start from the steady state under gravity and the conditions active at the start.
        An initial pressure or temperature that is given is kept. Displacements count from that state.
    fields, terms: your own `ScalarField`s, and `Term`s or `NonlinearTerm`s on the left side of any equation.

    Any number may be a Pint quantity. Without those, any consistent units will do in place of SI.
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
        terms: Sequence[AnyTerm] = (),
        axisymmetric: bool | None = None,
        gravity: Value | None = None,
        initial_stress: Mapping[str, Value] | None = None,
        equilibrium: bool = False,
        initial_water_level: Value | None = None,
    ) -> None:
        axisymmetric = check_mesh(mesh, axisymmetric)
        self.mesh, self.material, self.conditions = mesh, material, tuple(conditions)
        values = {
            "body_force": body_force,
            "force_density": force_density,
            "source": source,
            "heat_source": heat_source,
            "initial_displacement": initial_displacement,
            "initial_velocity": initial_velocity,
            "initial_pressure": initial_pressure,
            "initial_temperature": initial_temperature,
            "initial_water_level": initial_water_level,
            "gravity": gravity,
        }
        units = UnitsMet()
        values = {name: units.in_si(name, value, MEASURES[name]) for name, value in values.items()}
        initial_stress = units.in_si("initial_stress", initial_stress, MEASURES["initial_stress"])
        fluid = any(map(has_fluid, by_regions(material).values()))
        units.check(mesh.geometric_dimension == 2 and not axisymmetric, fluid)
        self._arguments = values, tuple(fields), tuple(terms), axisymmetric, initial_stress, bool(equilibrium)
        self._build(*self._arguments)

    def _build(
        self,
        values: Mapping[str, Value | None],
        fields: Sequence[ScalarField],
        terms: Sequence[AnyTerm],
        axisymmetric: bool,
        initial_stress: Mapping[str, Value] | None,
        equilibrium: bool,
    ) -> None:
        """Make the model, from the values that the materials have now."""
        mesh, material, gravity = self.mesh, self.material, values["gravity"]
        self._time, pull = fd.Constant(0.0), self._gravity(gravity, axisymmetric)
        coefficients, regions = resolve(mesh, material, self._time, axisymmetric, pull), by_regions(material)
        if equilibrium and values["initial_displacement"] is not None:
            with blaming("initial_displacement"):
                raise InputError(
                    "displacements count from the equilibrium, so it takes no initial displacement."
                )
        if equilibrium and any(flow.memory.lossless for flow in coefficients.flows):
            with blaming("material"):
                raise InputError("a fluid with a viscosity of 0 has no steady flow, and so no equilibrium.")
        for name, each in regions.items():
            if equilibrium and each.from_ is None and flows_for_ever(each):
                with blaming_material(name):
                    raise InputError(
                        "the fractions of relaxation add up to 1, so the solid flows for ever and has no "
                        "equilibrium. Give the stress at the start instead."
                    )
        self._check_laws(coefficients, pull, equilibrium and initial_stress is None)
        first = cells_of_regions(
            mesh, [name for name, each in regions.items() if each.from_ is None], len(regions)
        )
        initial = {name: values[f"initial_{name}"] for name in (PRESSURE, TEMPERATURE)}
        if (level := values["initial_water_level"]) is not None:
            initial[PRESSURE] = self._at_rest(level, initial[PRESSURE], coefficients, pull)
        all_fields = (
            self._solid_field(values["initial_displacement"], values["initial_velocity"], first),
            *self._diffusing_fields(coefficients, initial),
            *self._own_fields(fields),
        )
        extents = tuple(field.cells for field in all_fields)
        vector = (mesh.geometric_dimension,)
        per_mass = self._value("body_force", values["body_force"], vector) + (
            ufl.zero(*vector) if pull is None else pull
        )
        stress = self._stress(initial_stress, first)
        body = Body(mesh, self._time, coefficients, all_fields, extents, stress, first, pull, per_mass)
        for changing in coefficients.changing:
            with blaming_material(changing.region.name):
                changing.check_start(
                    {field.name: field.initial[0] for field in all_fields}, body.initial_stress
                )

        forces = [name for name in ("gravity", "body_force", "force_density") if values[name] is not None]
        per_volume, sources = self._value("force_density", values["force_density"], vector), []
        for argument, field in (("source", None), ("heat_source", TEMPERATURE)):
            if (value := values[argument]) is not None:
                with blaming(argument):
                    sources.append(body.volume_load(field, value, argument))
        sources += [body.volume_load(own.name, own.source, f'the source of "{own.name}"') for own in fields]

        def loads(present: Body) -> Iterator[Load]:
            yield Load(VECTOR, present.material.density * per_mass + per_volume, label=" and ".join(forces))
            yield from sources
            if pull is not None and PRESSURE in coefficients.diffusions:
                yield from sinking(1, present.material)
            if present.initial_stress is not None:
                yield stress_load(present)

        self._model = Model(body, regions, self.conditions, loads, terms, self._is_exact, equilibrium)
        self._inputs = Inputs(mesh.comm, [*coefficients.given, *self._model.linear], self._time)
        self._as_read = self._inputs.capture()

    _is_exact = False

    def _check_laws(self, coefficients: Coefficients, gravity: Expr | None, weighed_down: bool) -> None:
        for region in (each.region for each in coefficients.laws):
            with blaming_material(region.name):
                if self._is_exact:
                    raise InputError("an exact solution gives the loads of elastic materials alone.")
                if "k0" in region.given and not weighed_down:
                    raise InputError("k0 needs equilibrium = true, and no initial stress beside it.")
                sideways = [] if gravity is None else components(gravity)[:-1]
                if "k0" in region.given and any(
                    self.mesh.comm.allgather(any([region.samples(each).any() for each in sideways]))
                ):
                    raise InputError("k0 takes the last axis for the vertical, so gravity must lie along it.")

    def _value(self, name: str, value: Value | None, shape: tuple[int, ...], cells: Cells = None) -> Expr:
        with blaming(name):
            return (
                ufl.zero(*shape)
                if value is None
                else as_expression(name, value, self.mesh, self._time, shape, cells)
            )

    def _initial(self, name: str, value: Value | None, shape: tuple[int, ...], cells: Cells) -> Expr:
        with blaming(name):
            return self._value(name, on_this_mesh(name, value, self.mesh, cells), shape, cells)

    def _at_rest(
        self, level: Value, pressure: Value | None, material: Coefficients, gravity: Expr | None
    ) -> Expr:
        """The pressure of still water."""
        with blaming("initial_water_level"):
            if pressure is not None:
                raise InputError("it gives the initial pressure, so give only one of the two.")
            if PRESSURE not in material.diffusions or gravity is None:
                raise InputError("a water level needs gravity, and a material with pore fluid.")
        height = self._initial("initial_water_level", level, (), material.diffusions[PRESSURE].cells)
        return material.fluid_density * head_below(height, gravity, self.mesh)

    def _gravity(self, gravity: Value | None, axisymmetric: bool) -> Expr | None:
        if gravity is None:
            return None
        with blaming("gravity"):
            pull = as_expression("gravity", gravity, self.mesh, None, (self.mesh.geometric_dimension,))
            if ufl.domain.extract_domains(pull):
                return pull
            values = Formulas(components(pull), None)()
            if axisymmetric and values[0]:
                raise InputError("in a body of revolution, gravity must lie along the axis y.")
            return pull if constants_in(pull) else fd.Constant(values)

    def _stress(self, given: Mapping[str, Value] | None, cells: Cells) -> Expr | None:
        if given is None:
            return None

        def component(key: str, value: Value) -> Expr:
            name = f"the stress {key}"
            return as_expression(
                name, on_this_mesh(name, value, self.mesh, cells), self.mesh, None, (), cells
            )

        with blaming("initial_stress"):
            return symmetric_tensor(
                "initial_stress",
                given,
                self.mesh.geometric_dimension,
                component,
            )

    def _solid_field(self, displacement: Value | None, velocity: Value | None, first: Cells) -> Field:
        shape = (self.mesh.geometric_dimension,)
        initial = (
            self._initial("initial_displacement", displacement, shape, first),
            self._initial("initial_velocity", velocity, shape, first),
        )
        return Field(DISPLACEMENT, None, initial)

    def _diffusing_fields(self, material: Coefficients, initial: Mapping[str, Value | None]) -> list[Field]:
        fields = []
        for name, value in initial.items():
            if name not in material.diffusions:
                if value is not None:
                    with blaming(f"initial_{name}"):
                        raise InputError(f"this material has no {name}, so it can have no initial one.")
                continue
            cells = material.diffusions[name].cells
            reference = material.reference_temperature if name == TEMPERATURE else None
            start = (
                ufl.zero()
                if value is None
                else self._initial(f"initial_{name}", value, (), cells) - (reference or 0)
            )
            fields.append(
                Field(name, cells, (start,), reference or 0.0, reference or 1.0, given=value is not None)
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
                (
                    self._initial(
                        f'the initial "{own.name}"', own.initial, (), find_cells(self.mesh, own.regions)
                    ),
                ),
            )
            for own in fields
        ]


def model_of(problem: Problem) -> Model:
    """With the values that its materials and terms have now. Collective, and not public."""
    if problem._inputs.changed_since(problem._as_read):  # noqa: SLF001
        problem._build(*problem._arguments)  # noqa: SLF001
    return problem._model  # noqa: SLF001


def stress_load(body: Body) -> Load:
    """-(sigma_0, grad w), for the initial stress."""
    radius = body.material.radius
    stress = in_plane(body.initial_stress, body.strain_axes)
    return Load(
        VECTOR, -stress, against=functools.partial(vector_gradient, radius=radius), cells=body.first_cells
    )


def check_mesh(mesh: Mesh, axisymmetric: bool | None) -> bool:
    """Whether it stands for a body of revolution."""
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
    if axisymmetric is None:
        axisymmetric = names_of(mesh).axisymmetric
    with blaming("axisymmetric"):
        if axisymmetric and mesh.geometric_dimension != 2:
            raise InputError("only a 2D mesh can be axisymmetric.")
        if axisymmetric and (box := bounding_box(mesh))[0][0] < -AXIS_SLACK * abs(box[1][0]):
            raise InputError(
                f"x is the radius of an axisymmetric body and cannot be negative, but reaches {box[0][0]:g}."
            )
    return bool(axisymmetric)
