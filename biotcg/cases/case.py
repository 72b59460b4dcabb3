"""From a case file's tables to a mesh, a problem and a simulation."""

import contextlib
import dataclasses
import hashlib
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from biotcg.accuracy.estimates import Task
from biotcg.cases import schema
from biotcg.cases.case_file import Setting, read_case
from biotcg.cases.keys import Table
from biotcg.cases.places import place
from biotcg.cases.reuse import Made, Reuse
from biotcg.cases.values import Values
from biotcg.checks.soundness import check_later_phases
from biotcg.diagnostics.interfaces import split_faces
from biotcg.diagnostics.reactions import require_passage
from biotcg.discretisation.spaces import spaces_for
from biotcg.errors import ArgumentInputError, InputError, Location
from biotcg.harmonic import Harmonic
from biotcg.mesh.build import build_mesh
from biotcg.mesh.description import MeshDescription
from biotcg.mesh.finer import with_finer_cells
from biotcg.mesh.names import Mesh, Place, find_site, names_of, region_markers
from biotcg.mesh.parallel import on_first_rank
from biotcg.mesh.points import locate
from biotcg.mesh.readers import describe_file
from biotcg.mesh.selections import with_interfaces, with_selections
from biotcg.mesh.shapes import describe_shape
from biotcg.physics.coefficients import PRESSURE, Materials
from biotcg.physics.conditions.anchor import Anchor
from biotcg.physics.conditions.base import Condition, Takes
from biotcg.physics.conditions.interface import Interface
from biotcg.physics.conditions.well import Well
from biotcg.physics.manufactured import manufactured
from biotcg.physics.materials import Material
from biotcg.physics.parts.fluid import has_fluid
from biotcg.physics.problem import Problem, model_of
from biotcg.results.probes import AnyProbe, BoundaryProbe, InterfaceProbe, PointProbe
from biotcg.results.profiles import Profile, Receivers, check_profiles
from biotcg.results.sections import Section, SectionTable
from biotcg.simulation import Simulation, run_of
from biotcg.solvers import choice
from biotcg.solvers.costs import shared_memory
from biotcg.timestepping.control import Schedule
from biotcg.timestepping.schemes import CG, DG, tableau

MOST_STEPS = 10**9
_PERIOD = {"from": "from_", "until": "until"}
_AS_TYPED = ("name", "radius", "start", "end", "at", "skin")
"""The keys of a well or an anchor that hold no formulas."""
_FORMULAS = (Takes.VALUE, Takes.VECTOR, Takes.TENSOR, Takes.COEFFICIENT)


class CaseInputError(InputError):
    """An error whose message names the case file, and the place in it."""


class Setup:
    """A case file with everything that it refers to. Creating it checks all that needs no matrices."""

    def __init__(
        self, path: Path, settings: Sequence[Setting] = (), level: int = 0, reuse: Reuse | None = None
    ) -> None:
        """Each `level` refines the mesh once more and halves the steps. Variants may share a `reuse`."""
        self._reuse = reuse or Reuse()
        self.path, self.settings, self._comm = path, settings, fd.COMM_WORLD
        self.tables = tables = self._read((path, settings), lambda: read_case(path, settings))
        self.frequencies: list[float] = tables.harmonic.frequencies if tables.harmonic else []
        self.span = tables.time or schema.TimeTable(end=1.0, step=1.0)
        """The table [time]; for a harmonic response, one step of as many stages."""
        time = self.span
        with self.at("time"):
            self.scheme = (CG if time.scheme == "cg" else DG)(time.degree)
            given = Schedule(time.end, time.step, time.growth, time.tolerance, time.max_step, time.times)
            self.schedule = given.halved(level, time.degree + 1)
            self.schedule.check_from(time.start)
            if not time.tolerance and time.growth == 1 and (time.end - time.start) / time.step > MOST_STEPS:
                raise InputError(
                    f"step gives more than {MOST_STEPS:.0e} steps. Enlarge it, or give a tolerance."
                )
        self.description = self._describe_mesh(tables.mesh.refine + level)
        with self.at("mesh"):
            self.mesh: Mesh = self._reuse.mesh(
                (path, tables.mesh, level, self.description.interfaces, self._tied),
                lambda: build_mesh(self.description, tables.mesh.refine + level, self._comm),
            )
        self._settle_units()
        self.problem = self._problem()
        self._note_body_force()
        self._note_what_is_idle()
        self.probes = [self._probe(index, table) for index, table in enumerate(tables.probe)]
        self.profiles: list[Profile | Section] = []
        for name, kind in (("profile", Profile), ("receivers", Receivers)):
            for index, table in enumerate(getattr(tables, name)):
                self.profiles.append(kind(table.name, table.start, table.end, table.points))
                with self.at(name, index):
                    check_profiles(self.mesh, self.profiles[-1:], [each.name for each in self.profiles[:-1]])
        for index, own in enumerate(tables.section):
            section = Section(own.name, own.region, own.start, own.end, own.points, own.whole)
            with self.at("section", index):
                check_profiles(self.mesh, [section], [each.name for each in tables.section[:index]])
                SectionTable(self.mesh, section)
            self.profiles.append(section)
        if tables.accuracy:
            with self.at("accuracy", "of"):
                self.task().goals()
        self.as_typed = self
        """The case from which adaptivity has made this one."""

    def task(self, safety_times: Sequence[float] = ()) -> Task:
        """What [accuracy] asks. With times for the factor of safety, the run ends at the last of them."""
        assert self.tables.accuracy
        schedule = self.until(safety_times) if safety_times else self.schedule
        return Task(self.problem, self.tables.accuracy.of, self.probes, schedule, self.options, safety_times)

    def until(self, times: Sequence[float]) -> Schedule:
        """Its steps, which land on these times and end at the last."""
        return dataclasses.replace(self.schedule, end=times[-1], times=(*self.schedule.times, *times))

    @contextlib.contextmanager
    def at(self, *location: str | int) -> Iterator[None]:
        """Put the file and this place in it before the message of any InputError that has none yet."""
        try:
            yield
        except CaseInputError:
            raise
        except InputError as error:
            raise CaseInputError(f"{self.path}: {place(location)}{error}") from None

    def _read(self, key: object, read: Callable[[], Made]) -> Made:
        """On the first rank, and only once for this key."""
        return self._reuse.content(key, lambda: on_first_rank(self._comm, read))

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
        self.values.replaced = replaced
        try:
            return self._problem()
        finally:
            self.values.replaced = {}

    def simulation(self) -> Simulation:
        tables = self.tables
        with self.at():
            if tables.harmonic:
                raise InputError("it has [harmonic] in place of [time], and so no steps.")
            self.check_phases()
            simulation = Simulation(self.problem, **self.options)
            run_of(simulation).plan(self.schedule)
        return simulation

    def harmonic(self) -> Harmonic:
        solver, degree = self.tables.solver, self.tables.space.degree
        try:
            return Harmonic(
                self.problem, degree, solver=solver.preset, rtol=solver.rtol, petsc_options=solver.petsc
            )
        except ArgumentInputError as error:
            with self.at(*self._location(error)):
                raise InputError(error.reason) from None
        except InputError:
            with self.at():
                raise

    def check_phases(self) -> None:
        model, span = model_of(self.problem).starting(self.span.start), self.span
        if model.changes:
            spaces = spaces_for(model.phases[0].equations, self.tables.space.degree)
            preset = self.tables.solver.preset
            check_later_phases(model, spaces, span.start, span.end, preset)

    def _settle_units(self) -> None:
        """Some units depend on the body: a force in plane strain is one per metre."""
        tables, mesh = self.tables, self.description
        round_body = (
            names_of(self.mesh).axisymmetric if tables.mesh.axisymmetric is None else tables.mesh.axisymmetric
        )
        fluid = any(map(has_fluid, [tables.material, *tables.materials.values()]))
        with self.at():
            tables.units.settle(mesh.kind.dimension == 2 and not round_body, fluid)
        for doubt in tables.units.doubts(tables.output.units is not False) if self._comm.rank == 0 else ():
            warnings.warn(f"{self.path}: {doubt}", stacklevel=1)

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

    def _note_what_is_idle(self) -> None:
        """Keys and tables that cannot act in this run."""
        span, tables, notes = self.span, self.tables, {}
        timed: dict[Location, Any] = {("materials", name): table for name, table in tables.materials.items()}
        timed |= {
            (name, i): each
            for name in ("boundary", "point", "well", "interface", "anchor")
            for i, each in enumerate(getattr(tables, name))
        }
        for location, table in timed.items():
            if table.until is not None and table.until < span.start:
                notes[(*location, "until")] = f"it ends before the start, at {span.start:g}"
            if getattr(table, "from") is not None and getattr(table, "from") >= span.end and tables.time:
                notes[(*location, "from")] = f"it comes only after the end, at {span.end:g}"
            if location[0] == "boundary" and not table.kinds():
                notes[location] = "it names no condition"
        if span.max_step and not span.tolerance and span.growth == 1:
            notes["time", "max_step"] = "the steps neither grow nor are chosen by a tolerance"
        if span.damped_steps and span.scheme == "dg":
            notes["time", "damped_steps"] = "dG damps all steps"
        for location, reason in notes.items() if self._comm.rank == 0 else ():
            warnings.warn(f"{self.path}: {place(location)}this has no effect, since {reason}.", stacklevel=1)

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
                mesh = self._read(path := self.beside(table.file or ""), lambda: describe_file(path))
                self._check_memory(
                    mesh.kind.dimension,
                    mesh.kind.vertices == mesh.kind.dimension + 1,
                    len(mesh.cells),
                    refine,
                )
        self.values = Values(self._comm, mesh, self.span, self.tables.units, self.at, self.beside, self._read)
        regions, boundaries, inner = [
            {name: self.values.test(("mesh", key, name), text) for name, text in getattr(table, key).items()}
            for key in ("regions", "boundaries", "interfaces")
        ]
        with self.at("mesh"):
            mesh = with_selections(mesh, regions, boundaries, self._comm, inner)
        for index, interface in enumerate(self.tables.interface):
            with self.at("interface", index, "on"):
                mesh = with_interfaces(mesh, [*mesh.interfaces, *interface.on], self._comm)
        for index, finer in enumerate(table.finer):
            test = (
                None
                if finer.where is None
                else self.values.test(("mesh", "finer", index, "where"), finer.where)
            )
            with self.at("mesh", "finer", index):
                mesh = with_finer_cells(mesh, finer.levels, finer.region, finer.on, test, self._tied)
                self._check_memory(mesh.kind.dimension, True, len(mesh.cells), refine)
        return mesh

    @property
    def _tied(self) -> list[tuple[Place, Place]]:
        return [(each.on, each.tied_to) for each in self.tables.boundary if each.tied_to]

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

    def _material(self, location: Location, table: schema.MaterialTable) -> Material:
        with self.at(*location):
            return Material(**self.values.of_table(location, table, *_PERIOD), **_period(table))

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
                where = table.at if name == "point" else _one_or_more(table.on)
                if name == "boundary":
                    with self.at(name, index):
                        find_site(self.mesh, where)
                for kind, keys in table.kinds().items():
                    values = {
                        key: self.values.of_key((name, index, key), getattr(table, key))
                        if kind.case_keys[key].takes in _FORMULAS
                        else getattr(table, key)
                        for key in keys
                    }
                    with self.at(name, index, keys[0]):
                        condition = dataclasses.replace(kind.from_case(where, values), **_period(table))
                    yield (name, index, keys[0]), condition
        for index, table in enumerate(self.tables.well):
            given = self.values.of_table(("well", index), table, *_AS_TYPED, *_PERIOD)
            with self.at("well", index):
                well = Well(**{key: getattr(table, key) for key in _AS_TYPED}, **given, **_period(table))
            yield ("well", index), well
        for index, table in enumerate(self.tables.interface):
            given = self.values.of_table(("interface", index), table, "on", *_PERIOD)
            with self.at("interface", index):
                yield ("interface", index), Interface(_one_or_more(table.on), **given, **_period(table))
        for index, table in enumerate(self.tables.anchor):
            given = self.values.of_table(("anchor", index), table, *_AS_TYPED, *_PERIOD)
            with self.at("anchor", index):
                yield ("anchor", index), Anchor(table.name, table.start, table.end, **given, **_period(table))

    def _probe(self, index: int, table: schema.ProbeTable) -> AnyProbe:
        with self.at("probe", index, "on" if table.on else "at"):
            if table.on and table.at is not None:
                split_faces(self.mesh, table.on)
                locate(self.mesh, table.at)
                return InterfaceProbe(table.name, _one_or_more(table.on), table.at)
            if table.on:
                require_passage([phase.equations for phase in model_of(self.problem).phases], table.on)
                return BoundaryProbe(table.name, table.on)
            locate(self.mesh, table.at)
            return PointProbe(table.name, table.at, table.stress, table.acceleration)

    def _problem(self) -> Problem:
        tables, materials, located = self.tables, self._materials(), dict(self._conditions())
        conditions, self._condition_places = list(located.values()), list(located)
        initial = self.values.of_table(("initial",), tables.initial, "method", "equilibrium", "stress")
        if tables.initial.stress is not None:
            initial["stress"] = self.values.of_table(("initial", "stress"), tables.initial.stress)
        shape: dict[str, Any] = {"axisymmetric": tables.mesh.axisymmetric}
        with self.at("exact" if tables.exact else "load"):
            try:
                if tables.exact is not None:
                    exact = self.values.of_table(("exact",), tables.exact)
                    return manufactured(
                        self.mesh,
                        materials,
                        **exact,
                        **shape,
                        conditions=conditions if tables.boundary else None,
                    )
                loads = self.values.of_table(("load",), tables.load)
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
            except ArgumentInputError as error:
                with self.at(*self._location(error)):
                    raise InputError(error.reason) from None

    def _location(self, error: ArgumentInputError) -> Location:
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


def _one_or_more(names: list[str]) -> Place:
    return names[0] if len(names) == 1 else names


def _period(table: Table) -> dict[str, Any]:
    return {argument: getattr(table, key) for key, argument in _PERIOD.items()}
