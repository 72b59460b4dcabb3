"""From a case file's tables to a mesh, a problem and a simulation."""

import contextlib
import dataclasses
import functools
import hashlib
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from biotcg.cases import schema
from biotcg.cases.case_file import Setting, place, read_case
from biotcg.cases.expressions import Expression
from biotcg.cases.samples import names_coordinates, read_samples
from biotcg.cases.series import read_time_series
from biotcg.diagnostics.reactions import require_passage
from biotcg.diagnostics.soundness import check_later_phases
from biotcg.discretisation.spaces import spaces_for
from biotcg.errors import ArgumentError, InputError, Location
from biotcg.formulas.data import MeshField, Samples
from biotcg.formulas.evaluation import Formulas, components, depends_on_time
from biotcg.formulas.separation import separate
from biotcg.formulas.signals import TimeSeries
from biotcg.harmonic import Harmonic
from biotcg.mesh.build import build_mesh
from biotcg.mesh.description import MeshDescription
from biotcg.mesh.names import Mesh, find_site, region_markers
from biotcg.mesh.parallel import on_first_rank
from biotcg.mesh.points import locate
from biotcg.mesh.readers import describe_file
from biotcg.mesh.selections import with_selections
from biotcg.mesh.shapes import describe_shape
from biotcg.physics.coefficients import PRESSURE, Materials
from biotcg.physics.conditions.base import Condition, Takes
from biotcg.physics.manufactured import manufactured
from biotcg.physics.materials import Material
from biotcg.physics.problem import Problem, model_of
from biotcg.results.probes import AnyProbe, BoundaryProbe, PointProbe
from biotcg.results.profiles import Profile, Receivers, check_profiles
from biotcg.simulation import Simulation, plan
from biotcg.solvers import choice
from biotcg.solvers.costs import shared_memory
from biotcg.timestepping.control import Schedule
from biotcg.timestepping.schemes import CG, DG, tableau

MOST_STEPS = 10**9
_PERIOD = {"from": "from_", "until": "until"}


class CaseError(InputError):
    """An error whose message names the case file, and the place in it."""


class Setup:
    """A case file with everything that it refers to. Creating it checks all that needs no matrices."""

    def __init__(self, path: Path, settings: Sequence[Setting] = (), level: int = 0) -> None:
        """Each `level` refines the mesh once more and halves the steps."""
        self.path, self.settings, self._comm = path, settings, fd.COMM_WORLD
        self._replaced: Mapping[Location, Any] = {}
        self.tables = tables = on_first_rank(self._comm, lambda: read_case(path, settings))
        self.frequencies: list[float] = tables.harmonic.frequencies if tables.harmonic else []
        self.span = tables.time or schema.TimeTable(end=1.0, step=1.0)
        """The table [time]; for a harmonic response, one step of as many stages."""
        time, shrink = self.span, 2.0**-level
        with self.at("time"):
            self.scheme = (CG if time.scheme == "cg" else DG)(time.degree)
            tolerance = time.tolerance and max(time.tolerance * shrink ** (time.degree + 1), 1e-12)
            limit = time.max_step and time.max_step * shrink
            self.schedule = Schedule(
                time.end, time.step * shrink, time.growth**shrink, tolerance, limit, time.times
            )
            self.schedule.check_from(time.start)
            if not tolerance and time.growth == 1 and (time.end - time.start) / time.step > MOST_STEPS:
                raise InputError(
                    f"step gives more than {MOST_STEPS:.0e} steps. Enlarge it, or give a tolerance."
                )
        self.description = self._describe_mesh(tables.mesh.refine + level)
        with self.at("mesh"):
            self.mesh: Mesh = build_mesh(self.description, tables.mesh.refine + level, self._comm)
        self.series: dict[str, TimeSeries] = {}
        """By their places in the file."""
        self.data_digests: dict[str, str] = {}
        """Of the samples and the mesh's fields that are used, likewise."""
        self.problem = self._problem()
        self._note_body_force()
        self.probes = [self._probe(index, table) for index, table in enumerate(tables.probe)]
        self.profiles: list[Profile] = []
        for name, kind in (("profile", Profile), ("receivers", Receivers)):
            for index, table in enumerate(getattr(tables, name)):
                self.profiles.append(kind(table.name, table.start, table.end, table.points))
                with self.at(name, index):
                    check_profiles(self.mesh, self.profiles[-1:], [each.name for each in self.profiles[:-1]])

    @contextlib.contextmanager
    def at(self, *location: str | int) -> Iterator[None]:
        """Put the file and this place in it before the message of any InputError that has none yet."""
        try:
            yield
        except CaseError:
            raise
        except InputError as error:
            raise CaseError(f"{self.path}: {place(location)}{error}") from None

    def default_directory(self) -> Path:
        named = self.tables.output.directory
        return self.beside(named) if named else Path(f"{self.path.stem}-results")

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of its `Simulation`."""
        tables = self.tables
        return {
            "scheme": self.scheme,
            "space_degree": tables.space.degree,
            "start": self.span.start,
            "solver": tables.solver.preset,
            "rtol": tables.solver.rtol,
            "petsc_options": tables.solver.petsc,
            "initial_values": tables.initial.method,
            "damped_steps": self.span.damped_steps,
        }

    def problem_with(self, replaced: Mapping[Location, Any]) -> Problem:
        """A new problem on the same mesh, with other values at some places of the file."""
        self._replaced = replaced
        try:
            return self._problem()
        finally:
            self._replaced = {}

    def simulation(self) -> Simulation:
        tables = self.tables
        with self.at():
            if tables.harmonic:
                raise InputError("it has [harmonic] in place of [time], and so no steps.")
            self.check_phases()
            simulation = Simulation(self.problem, **self.options)
            plan(simulation, self.schedule)
        return simulation

    def harmonic(self) -> Harmonic:
        solver, degree = self.tables.solver, self.tables.space.degree
        try:
            return Harmonic(
                self.problem, degree, solver=solver.preset, rtol=solver.rtol, petsc_options=solver.petsc
            )
        except ArgumentError as error:
            with self.at(*self._location(error)):
                raise InputError(error.reason) from None
        except InputError:
            with self.at():
                raise

    def check_phases(self) -> None:
        model, span = model_of(self.problem).starting(self.span.start), self.span
        if model.changes:
            spaces, preset = (
                spaces_for(model.phases[0].equations, self.tables.space.degree),
                self.tables.solver.preset,
            )
            check_later_phases(model, spaces, span.start, span.end, preset)

    def _note_body_force(self) -> None:
        force = self.tables.load.body_force or []
        constant = all(isinstance(part, float) for part in force) and any(force)
        wet = PRESSURE in model_of(self.problem).body.material.diffusions
        if constant and wet and self.tables.load.gravity is None and self._comm.rank == 0:
            warnings.warn(
                f"{self.path}: [load]: body_force weighs on the mixture alone, so the pore pressure will not "
                "be hydrostatic. If it stands for gravity, use gravity, with fluid_density.",
                stacklevel=1,
            )

    def mesh_digest(self) -> str:
        """Changes with the mesh's points, cells or names, but not with the name of its file."""
        mesh = self.description
        groups = [mesh.boundaries, mesh.regions, mesh.edges, mesh.vertices]
        arrays = [
            mesh.points,
            mesh.cells,
            *(mesh.bends or ()),
            *(rows for group in groups for rows in group.values()),
        ]
        names = [name for group in groups for name in group]
        digest = hashlib.sha256(repr([self.tables.mesh.refine, *names]).encode())
        if self.tables.mesh.axisymmetric:
            digest.update(b"axisymmetric")
        for array in arrays:
            digest.update(np.ascontiguousarray(array, dtype="<f8").tobytes())
        return digest.hexdigest()

    def _describe_mesh(self, refine: int) -> MeshDescription:
        table = self.tables.mesh
        if table.shape and table.size and table.cells:
            with self.at("mesh"):
                dimension = min(len(table.cells), 3)
                per_box = (math.factorial(dimension) if table.simplices else 1) * (
                    0.75 if table.shape == "l-shape" else 1
                )
                self._check_memory(dimension, table.simplices, per_box * math.prod(table.cells[:3]), refine)
                mesh = describe_shape(
                    table.shape, table.size, table.cells, table.simplices, table.origin, table.grading
                )
        else:
            with self.at("mesh", "file"):
                mesh = on_first_rank(self._comm, lambda: describe_file(self.beside(table.file or "")))
                self._check_memory(
                    mesh.kind.dimension,
                    mesh.kind.vertices == mesh.kind.dimension + 1,
                    len(mesh.cells),
                    refine,
                )
        # Expressions can be checked against a mesh that has only a dimension.
        domain = ufl.Mesh(fd.VectorElement("P", ufl.Cell(mesh.cell_type), 1))
        self._x, self._t = ufl.SpatialCoordinate(domain), fd.Constant(0.0)
        tests = [
            {name: self._test(("mesh", key, name), text) for name, text in getattr(table, key).items()}
            for key in ("regions", "boundaries")
        ]
        with self.at("mesh"):
            return with_selections(mesh, *tests)

    def _check_memory(self, dimension: int, simplices: bool, cells: float, refine: int) -> None:
        stages = len(tableau(self.scheme).stages)
        extent = choice.Extent(
            dimension,
            simplices,
            self.tables.space.degree,
            stages,
            cells * 2.0 ** (dimension * refine),
            refine,
            # The least that a body of any shape could need, since this comes before the mesh is built.
            vertex_factors=(0.0, 0.0) if self.tables.mesh.file else None,
            waves=False,
        )
        choice.choose(self.tables.solver.preset, extent, shared_memory(self._comm))

    def beside(self, name: str) -> Path:
        return self.path.parent / name.strip().replace("\\", "/")

    def _test(self, location: Location, text: str) -> Callable[[np.ndarray], np.ndarray]:
        with self.at(*location):
            expression = Expression(text)(self._x, self._t)
            if depends_on_time(expression, self._t):
                raise InputError("a part of the mesh cannot depend on t.")
        return lambda x: Formulas(components(expression), None)(x)[0] != 0

    def _value(self, location: Location, value: Any) -> Any:
        """A key's value as the Python interface takes it."""
        if location in self._replaced:
            return self._replaced[location]
        if isinstance(value, list):
            return [self._value((*location, index), entry) for index, entry in enumerate(value)]
        with self.at(*location):
            if isinstance(value, str):
                expression = Expression(value)
                self._check_finite(expression(self._x, self._t))
                return expression
            if isinstance(value, schema.Data) or (location[0] == "initial" and self._has_coordinates(value)):
                return self._data(location, value)
            if isinstance(value, schema.Series):
                read = functools.partial(
                    read_time_series, self.beside(value.file), value.column, value.time_unit
                )
                series = self.series[place(location)] = on_first_rank(self._comm, read)
                scale = self._value((*location, "scale"), value.scale)
                return lambda x, t: series(t) * (scale(x, t) if isinstance(scale, Expression) else scale)
        if isinstance(value, schema.Table):
            return self._values(location, value)
        return value

    def _has_coordinates(self, value: Any) -> bool:
        if not isinstance(value, schema.Series) or value.model_fields_set - {"file", "column"}:
            return False
        return on_first_rank(self._comm, lambda: names_coordinates(self.beside(value.file)))

    def _data(self, location: Location, table: Any) -> Samples | MeshField:
        data: Samples | MeshField
        if table.file is None:
            data, arrays = (
                MeshField(table.field),
                [
                    each
                    for name, each in self.description.fields.items()
                    if name.casefold() == table.field.casefold()
                ],
            )
        else:
            data = samples = on_first_rank(
                self._comm, lambda: read_samples(self.beside(table.file), table.column)
            )
            arrays = [samples.values, *samples.coordinates.values()]
        # In single precision, since a spreadsheet that saves a file anew may round its numbers.
        self.data_digests[place(location)] = hashlib.sha256(
            b"".join(each.astype("<f4").tobytes() for each in arrays)
        ).hexdigest()
        return data

    def _check_finite(self, expression: ufl.core.expr.Expr) -> None:
        """Look ahead for a time at which the run would stop."""
        times = np.linspace(self.span.start, self.span.end, 1001)
        finite = np.isfinite(
            Formulas(separate(components(expression), self._t).in_time, self._t)(t=times)
        ).all(axis=0)
        if not finite.all():
            raise InputError(
                f"it has no finite value at t = {times[finite.argmin()]:g}. Guard it with max() or where()."
            )

    def _values(self, location: Location, table: schema.Table, *skipped: str) -> dict[str, Any]:
        """The converted values of the keys that the table gives."""
        keys = [
            key for key in type(table).model_fields if key in table.model_fields_set and key not in skipped
        ]
        return {key: self._value((*location, key), getattr(table, key)) for key in keys}

    def _material(self, location: Location, table: schema.MaterialTable) -> Material:
        with self.at(*location):
            return Material(**self._values(location, table, *_PERIOD), **_period(table))

    def _materials(self) -> Materials:
        if self.tables.material is not None:
            return self._material(("material",), self.tables.material)
        for region in self.tables.materials:
            with self.at("materials", region):
                region_markers(self.mesh, region)
        return {
            region: self._material(("materials", region), table)
            for region, table in self.tables.materials.items()
        }

    def _conditions(self) -> Iterator[tuple[Location, Condition]]:
        for name in ("boundary", "point"):
            for index, table in enumerate(getattr(self.tables, name)):
                where = table.at if name == "point" else table.on[0] if len(table.on) == 1 else table.on
                if name == "boundary":
                    with self.at(name, index):
                        find_site(self.mesh, where)
                for kind, keys in table.kinds().items():
                    values = {
                        key: self._value((name, index, key), getattr(table, key))
                        if kind.case_keys[key] in (Takes.VALUE, Takes.VECTOR, Takes.TENSOR, Takes.COEFFICIENT)
                        else getattr(table, key)
                        for key in keys
                    }
                    with self.at(name, index, keys[0]):
                        condition = dataclasses.replace(kind.from_case(where, values), **_period(table))
                    yield (name, index, keys[0]), condition

    def _probe(self, index: int, table: schema.ProbeTable) -> AnyProbe:
        with self.at("probe", index, "on" if table.on else "at"):
            if table.on:
                require_passage([phase.equations for phase in model_of(self.problem).phases], table.on)
                return BoundaryProbe(table.name, table.on)
            locate(self.mesh, table.at)
            return PointProbe(table.name, table.at, table.stress, table.acceleration)

    def _problem(self) -> Problem:
        tables, materials, located = self.tables, self._materials(), dict(self._conditions())
        conditions, self._condition_places = list(located.values()), list(located)
        initial = self._values(("initial",), tables.initial, "method", "equilibrium", "stress")
        if tables.initial.stress is not None:
            initial["stress"] = self._values(("initial", "stress"), tables.initial.stress)
        shape: dict[str, Any] = {"axisymmetric": tables.mesh.axisymmetric}
        with self.at("exact" if tables.exact else "load"):
            try:
                if tables.exact is not None:
                    exact = self._values(("exact",), tables.exact)
                    return manufactured(
                        self.mesh,
                        materials,
                        **exact,
                        **shape,
                        conditions=conditions if tables.boundary else None,
                    )
                loads = self._values(("load",), tables.load)
                starts = {f"initial_{key}": value for key, value in initial.items()}
                return Problem(
                    self.mesh,
                    materials,
                    conditions,
                    **loads,
                    **starts,
                    **shape,
                    equilibrium=tables.initial.equilibrium,
                )
            except ArgumentError as error:
                with self.at(*self._location(error)):
                    raise InputError(error.reason) from None

    def _location(self, error: ArgumentError) -> Location:
        """The place in the file that gave the problem's argument."""
        argument, *within = error.location
        if argument == "material":
            return ("material",) if self.tables.material else ("materials", *within)
        if argument == "conditions" and self._condition_places:
            return self._condition_places[within[0]]
        if argument == "axisymmetric":
            return ("mesh", argument)
        if self.tables.exact:
            return ("exact",)
        return ("initial",) if argument.startswith("initial_") else ("load", argument)


def _period(table: schema.Table) -> dict[str, Any]:
    return {argument: getattr(table, key) for key, argument in _PERIOD.items()}
