"""A problem, a scheme and a solver, and the loop over the steps."""

import functools
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from biotcg.checkpoints.snapshots import Checkpoints, Snapshot
from biotcg.checks.soundness import check_later_phases, check_start
from biotcg.diagnostics.balances import Ledger
from biotcg.diagnostics.energy import Energy, EnergyMeter
from biotcg.diagnostics.solution import Context, Solution
from biotcg.diagnostics.state import State, Step
from biotcg.discretisation.initial import METHODS, initial_state
from biotcg.discretisation.spaces import Spaces, spaces_for
from biotcg.errors import InputError, require_choice, require_finite, require_integer, require_positive
from biotcg.formulas.inputs import Captured, Inputs
from biotcg.physics.model import Model
from biotcg.physics.problem import Problem, model_of
from biotcg.solvers import choice
from biotcg.solvers.costs import shared_memory
from biotcg.solvers.kinds import CHOICES, SOLVERS
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.control import Pace, Schedule, controlled_steps, planned_steps, unresolved_data
from biotcg.timestepping.extent import problem_extent, with_schedule
from biotcg.timestepping.phases import Phases, first_position
from biotcg.timestepping.schemes import CG, DG, Scheme, tableau
from biotcg.timestepping.slab import Instant
from biotcg.timestepping.stepper import Move, Position, Stepper
from biotcg.timestepping.tuned import modal_rtol

_DEFAULT_SCHEME = CG(2)
_SYSTEMS_UNDER_CONTROL = 4


class Simulation:
    """Solves a problem step by step; the caller owns the loop.

    scheme: `CG(k)` or `DG(k)`.
    space_degree: r, for elements of degree r + 1 in u and v and of degree r in each scalar field.
    start: the initial time, in seconds.
    solver: "direct", "multigrid", "reference-lu", "reference-vanka", or "auto", which takes the faster of
        the first two that fits in memory. The attribute `solver` tells which one it is.
    rtol: the stage solver's relative tolerance, free of units.
    petsc_options: a dictionary, flat or nested, over the solver's preset. The command line overrides it.
    initial_values: "l2" or "elliptic" projection, or "interpolation".
    damped_steps: how many steps dG(k) takes for cG(k) at the start, after a jump in the data, and after a
        step that rang. By default 4, and none at a smooth start with density and storage. 0 is pure cG.
    """

    def __init__(
        self,
        problem: Problem,
        scheme: Scheme = _DEFAULT_SCHEME,
        space_degree: int = 2,
        *,
        start: float = 0.0,
        solver: str = "auto",
        rtol: float = 1e-8,
        petsc_options: Mapping[str, Any] | None = None,
        initial_values: str = "l2",
        damped_steps: int | None = None,
    ) -> None:
        check_settings(problem, solver, rtol)
        if not isinstance(scheme, CG | DG):
            raise InputError(f"scheme must be biotcg.CG(k) or biotcg.DG(k), not {scheme!r}.")
        require_choice("initial_values", initial_values, METHODS)
        if damped_steps is not None:
            require_integer("damped_steps", damped_steps, 0)
        self.problem, self.scheme, self._start = problem, scheme, require_finite("start", start)
        self._model = model = model_of(problem).starting(self._start)
        equations = model.at_start(self._start).equations
        spaces = spaces_for(equations, space_degree)
        self._extent, self._memory = problem_extent(equations, spaces, scheme), shared_memory(spaces.comm)
        preset, self._undecided = choice.choose(solver, self._extent, self._memory), solver == "auto"
        if SOLVERS[preset].tuned:
            rtol = modal_rtol(tableau(scheme), rtol)
        options = StageOptions(preset, spaces.degree, rtol, petsc_options or {})
        self._phases = phases_of(model, spaces, scheme, options, damped_steps, self._start, initial_values)
        self._extent = replace(self._extent, waves=not self._phases.quasi_static)
        if self._undecided:
            self._choose(options)
        check_start(model, self._phases.current, self._start)
        self.unknowns_per_step = unknowns_per_step(self._phases.current)
        self._term_inputs = Inputs(spaces.comm, model.fixed, equations.time)
        self._as_read = self._term_inputs.capture()
        self._materials = MaterialWatch(model)
        self._terms = Inputs(spaces.comm, model.linear, equations.time)
        self._terms_as_read = self._terms.capture()
        given = initial_state(
            equations, spaces, self._phases.current.constraints, self._start, initial_values
        )
        self._position = replace(
            first_position(self._phases.current, self._start, given), damped=damped_steps
        )
        self._origin = self._position.state if equations.equilibrium or equations.prestressed else 0.0
        self._last_meter: tuple[Stepper, EnergyMeter] | None = None
        self._read_with(self._phases.current)
        self._energy = self._meter.initial(self._position)
        self._ledger = Ledger(equations, self._start)
        self._pace: Pace | None = None
        self._pacing: list[Any] | None = None
        self._resumed = False
        self._instant = self._without_step({})
        self._options_checked = False
        self._warned: set[str] = set()

    def _choose(self, options: StageOptions) -> None:
        fits = choice.estimate("direct", self._extent).memory <= self._memory
        options.switch(choice.choose("auto", self._extent, self._memory), may_give_way=fits)
        if self.problem.mesh.comm.rank == 0:
            logging.getLogger("biotcg").info("auto chose the %s solver", options.solver.name)

    def _plan(self, schedule: Schedule) -> None:
        stepper = self._phases.current
        self._extent = with_schedule(self._extent, stepper, schedule, self.time)
        if self._undecided and not stepper.systems_built:
            self._choose(self._phases.options)
        elif not stepper.systems_built:
            choice.choose(self.solver, self._extent, self._memory)
        self._undecided = False

    @property
    def solver(self) -> str:
        """The solver's name. "auto" may change its choice for the first `steps`, and if multigrid stalls."""
        return self._phases.options.solver.name

    @property
    def time(self) -> float:
        """The present time, in seconds."""
        return self._position.time

    @property
    def steps_taken(self) -> int:
        """The number of the last step, or 0."""
        return self._position.number

    @property
    def cuts(self) -> int:
        """How often Newton's method has failed in this simulation, and the step was cut in two."""
        return self._phases.cuts

    @property
    def state(self) -> State:
        """The present solution. Before the first step of a quasi-static problem it is the undrained one."""
        return State(Solution(self._context, self.time, self._position.state, self._instant))

    @property
    def energy(self) -> Energy:
        """The present energy balance."""
        return self._energy

    @property
    def balances(self) -> dict[str, Any]:
        """The balances of "force", "fluid", "heat" and your own fields, from the time "since". Collective.

        Each has what the loads have "given", what has entered through the "boundaries", what the body has
        "stored", the "imbalance" of the three, and that "relative" to all that has moved. Fluid is in m^3 and
        heat in J. Forces are means over the run, in N by axis, of which inertia has stored a part.
        """
        return self._ledger.balances()

    def prepare(self, size: float) -> None:
        """Set up the solver for steps of this size now, which the first of them would otherwise do."""
        require_positive("the step size", size)
        self._read_terms()
        if self._resumed and self._pace and self._pacing and self._pacing[0] == size:
            size = self._pace.approved or self._pace.size
        self._phases.prepare(self._position, size)

    def step(self, size: float) -> Step:
        """Take one step of `size` seconds. A jump in a time series cuts it, and the last part is returned."""
        require_positive("the step size", size)
        *_, step = self.steps(float(f"{self.time + size:.15g}"), size)
        return step

    def steps(
        self,
        end: float,
        size: float,
        *,
        growth: float = 1.0,
        tolerance: float | None = None,
        max_size: float | None = None,
        times: Sequence[float] = (),
    ) -> Iterator[Step]:
        """Step from the present time until `end`, in seconds, and yield each step.

        size: of every step; with `growth` or `tolerance`, of the first one.
        growth: each step is this many times the last one. Each stage begins with `size` again.
        tolerance: chooses the sizes, so that the error of the time stepping stays near this fraction of the
            solution's largest energy norm.
        max_size: the limit for growing or chosen steps.
        times: the steps land on these, as they do on `end` and on the jumps of time series, and
            where regions or conditions come or go.
        """
        schedule = Schedule(end, size, growth, tolerance, max_size, tuple(times))
        schedule.check_from(self.time)
        if end - self.time > 1.5 * size:
            self._plan(schedule)
        check_later_phases(self._model, self._phases.spaces, self.time, end, self.solver)
        if tolerance is None:
            self._warn_of_long_steps(schedule)
        pacing = [None if each is None else float(each) for each in (size, tolerance, growth, max_size)]
        goes_on = self._resumed and pacing == self._pacing
        return self._follow(schedule, pacing, (goes_on and self._pace) or Pace(float(size)))

    def save(self, path: str | Path, notes: Any = None) -> None:
        """Write a checkpoint in HDF5, which replaces an earlier file only once it is whole. Collective.

        `notes` is anything of your own that JSON can hold, and `resume` gives it back.
        """
        instant = self._instant()
        rates: dict[str | None, np.ndarray] = {None: instant.rates}
        rates.update({name: rate[:, 0] for name, (_, rate) in instant.memory.items() if rate is not None})
        snapshot = Snapshot(
            self._position, rates, self._energy, self._pace, self._pacing, notes, self._ledger.to_json()
        )
        self._checkpoints.save(Path(path), snapshot)

    def resume(self, path: str | Path) -> Any:
        """Go on from a checkpoint, written on any number of ranks, and return its notes. Collective.

        The mesh, the space degree and the fields must be the same; materials and loads are not compared.
        If `steps` is then asked for the same sizes as before, growing or chosen steps go on as they were.
        """
        snapshot = self._checkpoints.load(Path(path))
        position, stepper = snapshot.position, self._phases.stepper_at(snapshot.position)
        self._position = replace(position, copies=stepper.copies_at(position.state, position.copies))
        self._energy, self._ledger = (
            snapshot.energy,
            Ledger(stepper.equations, position.time, snapshot.balances),
        )
        self._read_with(stepper)
        self._pace, self._pacing, self._resumed = snapshot.pace, snapshot.pacing, True
        self._instant = self._without_step(snapshot.rates)
        return snapshot.notes

    def close(self) -> None:
        """Free the solver's factors now. A further step sets them up again. Collective."""
        self._phases.current.release()

    @functools.cached_property
    def _checkpoints(self) -> Checkpoints:
        return Checkpoints(self._phases.spaces, [field.name for field in self._model.body.fields])

    def _read_with(self, stepper: Stepper) -> None:
        """Take the present state as one of this stepper's phase."""
        self._context, self._meter = Context(self._model, stepper), self._meter_of(stepper)

    def _meter_of(self, stepper: Stepper) -> EnergyMeter:
        if self._last_meter is None or self._last_meter[0] is not stepper:
            self._last_meter = stepper, EnergyMeter(stepper)
        return self._last_meter[1]

    def _norms(self, states: np.ndarray) -> np.ndarray:
        return self._meter_of(self._phases.current).norms(states)

    def _without_step(self, rates: Mapping[str | None, np.ndarray]) -> Callable[[], Instant]:
        instant = self._context.stepper.instant(self._position, rates)
        return lambda: instant

    def _warn_of_long_steps(self, schedule: Schedule) -> None:
        for each in unresolved_data(self._phases, self.time, schedule):
            if each.label not in self._warned and self.problem.mesh.comm.rank == 0:
                warnings.warn(str(each), stacklevel=3)
            self._warned.add(each.label)

    def _moves(self, schedule: Schedule, pace: Pace) -> Iterator[tuple[Move, Pace]]:
        room = int(self._memory / choice.estimate(self.solver, self._extent).memory)
        self._phases.room_for_systems = max(1, min(room, _SYSTEMS_UNDER_CONTROL))
        if schedule.tolerance is None:
            return planned_steps(self._phases, self._position, pace, schedule)
        self._phases.systems_wanted = _SYSTEMS_UNDER_CONTROL
        span = schedule.end - self._start
        return controlled_steps(self._phases, self._position, pace, schedule, self._norms, span, self._origin)

    def _follow(self, schedule: Schedule, pacing: list[Any], pace: Pace) -> Iterator[Step]:
        """Step control works one step ahead. If the user's loop assigns to anything, it must look again."""
        assigned = Inputs(
            self._terms.comm, self._model.assignable() if schedule.tolerance else [], self._model.body.time
        )
        self._read_terms()
        moves = self._moves(schedule, pace)
        while taken := next(moves, None):
            step, before = self._accept(taken[0]), assigned.capture()
            self._pace, self._pacing, self._resumed = taken[1], pacing, False
            yield step
            if self._read_terms() | assigned.changed_since(before) and schedule.tolerance:
                moves = self._moves(schedule, taken[1])

    def _read_terms(self) -> bool:
        """Take up what the user has assigned to linear terms, and say if there was any."""
        if changed := self._terms.changed_since(self._terms_as_read):
            self._terms_as_read, model = self._terms.capture(), self._model.reread()
            self._model = model
            self._phases.reread(
                model.at_start(self._start).equations, lambda time: model.after(time).equations
            )
        return changed

    def _accept(self, move: Move) -> Step:
        if move.before is not self._position:
            raise InputError(
                "the simulation was stepped from elsewhere while this loop was open; call `steps` anew."
            )
        require_unchanged(self._term_inputs, self._as_read)
        self._materials.check()
        if move.stepper is not self._context.stepper:
            self._read_with(move.stepper)
            move = replace(move, entered=move.entered or move.before)
        self._position, self._energy = move.after, self._meter.after(move, self._energy)
        self._ledger.add(move)
        self._instant = functools.partial(move.slab.instant, 1.0)
        if move.iterations and not self._options_checked:
            self._options_checked = True
            unread = self._phases.options.unread()
            if unread and self.problem.mesh.comm.rank == 0:
                listed = ", ".join(f"-{name}" for name in unread)
                warnings.warn(
                    f"the {self.solver} solver did not read these PETSc options: {listed}", stacklevel=3
                )
        solution = Solution(self._context, self.time, move.after.state, self._instant, move.slab)
        return Step(solution, move.after.number, move.iterations, self._energy)


def phases_of(
    model: Model,
    spaces: Spaces,
    scheme: Scheme,
    options: StageOptions,
    damped: int | None,
    start: float,
    method: str,
) -> Phases:
    first, after = model.at_start(start).equations, lambda time: model.after(time).equations
    return Phases(first, model.changes, after, spaces, scheme, options, damped, start, method)


def check_settings(problem: Problem, solver: str, rtol: float) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a biotcg.Problem, not {type(problem).__name__}.")
    require_choice("solver", solver, CHOICES)
    if require_positive("rtol", rtol) >= 1:
        raise InputError(f"rtol must be below 1, not {rtol:g}.")


def require_unchanged(inputs: Inputs, as_read: Captured) -> None:
    if inputs.changed_since(as_read):
        raise InputError(
            "a Constant or Function has changed that cannot vary in time: one in a velocity, an "
            "acceleration, or a harmonic term. Make a new solver; `save` and `resume` carry a state over."
        )


class MaterialWatch:
    """Warns once if the user assigns to a material that has been read. Collective."""

    def __init__(self, model: Model) -> None:
        self._comm = model.body.mesh.comm
        self._inputs = Inputs(self._comm, model.body.material.given, model.body.time)
        self._as_read = self._inputs.capture()

    def check(self) -> None:
        if self._inputs.changed_since(self._as_read):
            self._as_read = ()
            if self._comm.rank == 0:
                warnings.warn(
                    "a Constant or Function in a material has changed, which has no effect on a solver that "
                    "has read it. Make a new one; `save` and `resume` carry a simulation's state over.",
                    stacklevel=2,
                )


def call_before_set_up(simulation: Simulation, hook: Callable[[], None] | None) -> None:
    """Have all ranks call the hook before the solver is set up. No part of the public interface."""
    simulation._phases.before_set_up = hook  # noqa: SLF001


def unknowns_per_step(stepper: Stepper) -> int:
    """The stages times the size of a state, counting each field only where it lives."""
    alive, spaces = stepper.constraints.alive, stepper.spaces
    in_state = spaces.comm.allreduce(int(alive.sum() + alive[: spaces.vector_size].sum()))
    return len(tableau(stepper.scheme).stages) * in_state


def plan(simulation: Simulation, schedule: Schedule) -> None:
    """Let "auto" choose its solver for these steps. For the package's own use."""
    simulation._plan(schedule)  # noqa: SLF001


class Course(NamedTuple):
    """The parts of a new simulation that its derivatives need."""

    model: Model
    phases: Phases
    position: Position
    moves: Iterator[Move]
    """Taking them leaves the simulation itself at its start."""


def course_of(simulation: Simulation, schedule: Schedule) -> Course:
    """For the package's own use."""
    if not isinstance(simulation, Simulation) or simulation.steps_taken:
        raise InputError("derivatives need a new biotcg.Simulation, which has taken no step.")
    if any(phase.equations.general for phase in simulation._model.phases):  # noqa: SLF001
        raise InputError("derivatives take symmetric, linear terms only.")
    simulation.steps(**vars(schedule))  # It checks the schedule, and lets "auto" choose.
    moves = (move for move, _ in simulation._moves(schedule, Pace(float(schedule.size))))  # noqa: SLF001
    return Course(simulation._model, simulation._phases, simulation._position, moves)  # noqa: SLF001
