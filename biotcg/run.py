"""What a `Simulation` does inside: it chooses the solver, paces the steps, and keeps the books."""

import functools
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from biotcg.checkpoints.snapshots import Checkpoints, Snapshot
from biotcg.checks.assignments import FixedInputs
from biotcg.checks.overshoot import Overshoots
from biotcg.checks.soundness import check_later_phases, check_start
from biotcg.checks.transport import Watch
from biotcg.diagnostics.balances import Ledger
from biotcg.diagnostics.energy import EnergyMeter
from biotcg.diagnostics.safety import NEEDS_STRENGTH, Safety, safety_from
from biotcg.diagnostics.solution import Context, Solution
from biotcg.diagnostics.state import State, Step, solution_of
from biotcg.discretisation.initial import initial_state
from biotcg.discretisation.spaces import Spaces, spaces_for
from biotcg.errors import InputError
from biotcg.formulas.inputs import Inputs
from biotcg.physics.model import Model
from biotcg.solvers import choice
from biotcg.solvers.costs import shared_memory
from biotcg.solvers.kinds import TUNED
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.control import (
    Pace,
    Schedule,
    controlled_steps,
    error_of,
    planned_steps,
    unresolved_data,
)
from biotcg.timestepping.extent import problem_extent, with_schedule
from biotcg.timestepping.interval import Interval
from biotcg.timestepping.moves import Move
from biotcg.timestepping.phases import Phases, first_position
from biotcg.timestepping.schemes import Scheme, tableau
from biotcg.timestepping.slab import Instant
from biotcg.timestepping.stepper import Stepper
from biotcg.timestepping.strength_reduction import Progress, reduce_strength
from biotcg.timestepping.tuned import modal_rtol

_SYSTEMS_UNDER_CONTROL = 4


class Run:
    """A model on its way through time, with the arguments of `Simulation`. Every method is collective."""

    def __init__(
        self,
        model: Model,
        scheme: Scheme,
        degree: int,
        start: float,
        solver: str,
        rtol: float,
        petsc_options: Mapping[str, Any],
        initial_values: str,
        damped_steps: int | None,
    ) -> None:
        self.model, self._start, equations = model, start, model.at_start(start).equations
        spaces = spaces_for(equations, degree)
        self._comm = spaces.comm
        self._extent, self._memory = (
            problem_extent(equations, spaces, scheme, model.has_laws or model.is_rough),
            shared_memory(spaces.comm),
        )
        preset, self._undecided = choice.choose(solver, self._extent, self._memory), solver == "auto"
        rtol = modal_rtol(tableau(scheme), rtol) if preset in TUNED else rtol
        options = StageOptions(preset, spaces.degree, rtol, petsc_options)
        options.for_long_steps = choice.for_long_steps(self._extent, self._memory)
        self.phases = phases_of(model, spaces, scheme, options, damped_steps, start, initial_values)
        self._extent, stepper = replace(self._extent, waves=not self.phases.quasi_static), self.phases.current
        if self._undecided:
            self._choose()
        check_start(model, stepper, start)
        self._fixed, self._terms = FixedInputs(model), Inputs(spaces.comm, model.linear, equations.time)
        self._terms_as_read = self._terms.capture()
        given = initial_state(equations, spaces, stepper.constraints, start, initial_values)
        self.position = replace(first_position(stepper, start, given), damped=damped_steps)
        self._origin = self.position.state if equations.equilibrium or equations.prestressed else 0.0
        self._last_meter: tuple[Stepper, EnergyMeter] | None = None
        self._read_with(stepper)
        self.energy, self.ledger = self.meter.initial(self.position), Ledger(equations, start)
        self._pace: Pace | None = None
        self._pacing: list[Any] | None = None
        self._resumed = self._options_checked = False
        self._instant = self._without_step({})
        self._warned: set[str] = set()
        self.watch, self._overshoots = Watch(), Overshoots()

    @property
    def solver(self) -> str:
        return self.phases.options.solver.name

    @property
    def state(self) -> State:
        return State(Solution(self._context, self.position.time, self.position.state, self._instant))

    def _choose(self) -> None:
        fits = choice.estimate("direct", self._extent).memory <= self._memory
        options = self.phases.options
        options.switch(
            choice.choose("auto", self._extent, self._memory, options.are_tuned), may_give_way=fits
        )
        options.is_chosen = True
        if self._comm.rank == 0:
            logging.getLogger("biotcg").info("auto chose the %s solver", self.solver)

    def plan(self, schedule: Schedule) -> None:
        """Let "auto" choose its solver for these steps, and refuse one that will not fit in memory."""
        stepper = self.phases.current
        self._extent = with_schedule(self._extent, stepper, schedule, self.position.time)
        self.phases.options.for_long_steps = choice.for_long_steps(self._extent, self._memory)
        if self._undecided and not stepper.systems_built:
            self._choose()
        elif not stepper.systems_built:
            choice.choose(self.solver, self._extent, self._memory)
        self._undecided = False

    def prepare(self, size: float) -> None:
        self._read_terms()
        if self._resumed and self._pace and self._pacing and self._pacing[0] == size:
            size = self._pace.approved or self._pace.size
        self.phases.prepare(self.position, size)

    def steps(self, schedule: Schedule) -> Iterator[Step]:
        """The schedule is checked at once, and the steps are taken as they are asked for."""
        time = self.position.time
        schedule.check_from(time)
        if schedule.end - time > 1.5 * schedule.size:
            self.plan(schedule)
        check_later_phases(self.model, self.phases.spaces, time, schedule.end, self.solver)
        for each in unresolved_data(self.phases, time, schedule) if schedule.tolerance is None else ():
            if each.label not in self._warned and self._comm.rank == 0:
                warnings.warn(str(each), stacklevel=3)
            self._warned.add(each.label)
        sizes = schedule.size, schedule.tolerance, schedule.growth, schedule.max_size
        pacing = [None if each is None else float(each) for each in sizes]
        goes_on = self._resumed and pacing == self._pacing
        return self._follow(schedule, pacing, (goes_on and self._pace) or Pace(float(schedule.size)))

    def moves(self, schedule: Schedule, pace: Pace) -> Iterator[tuple[Move, Pace]]:
        """The steps from the present position, which stays as it is."""
        room = int(self._memory / choice.estimate(self.solver, self._extent).memory)
        self.phases.room_for_systems = max(1, min(room, _SYSTEMS_UNDER_CONTROL))
        if schedule.tolerance is None:
            return planned_steps(self.phases, self.position, pace, schedule)
        self.phases.systems_wanted = _SYSTEMS_UNDER_CONTROL
        span = schedule.end - self._start
        return controlled_steps(self.phases, self.position, pace, schedule, self._norms, span, self._origin)

    def _follow(self, schedule: Schedule, pacing: list[Any], pace: Pace) -> Iterator[Step]:
        """Step control works one step ahead. If the user's loop assigns to anything, it must look again."""
        assigned = Inputs(
            self._comm, self.model.assignable() if schedule.tolerance else [], self.model.body.time
        )
        self._read_terms()
        moves = self.moves(schedule, pace)
        while taken := next(moves, None):
            step, before = self._accept(taken[0]), assigned.capture()
            self._pace, self._pacing, self._resumed = taken[1], pacing, False
            self.watch.look_at_wells(solution_of(step))
            self._overshoots.look(taken[0], solution_of(step))
            if step.time >= schedule.end:
                self._overshoots.tell(taken[0].stepper)
            if step.number % 16 == 1 or step.time >= schedule.end:
                self.watch.look_at_openings(solution_of(step))
            yield step
            if self._read_terms() | assigned.changed_since(before) and schedule.tolerance:
                moves = self.moves(schedule, taken[1])

    def _read_terms(self) -> bool:
        """Take up what the user has assigned to linear terms, and say if there was any."""
        if changed := self._terms.changed_since(self._terms_as_read):
            self._terms_as_read, model = self._terms.capture(), self.model.reread()
            self.model = model
            self.phases.reread(
                model.at_start(self._start).equations, lambda time: model.after(time).equations
            )
        return changed

    def _accept(self, move: Move) -> Step:
        if move.before is not self.position:
            raise InputError(
                "the simulation was stepped from elsewhere while this loop was open; call `steps` anew."
            )
        self._fixed.check()
        if move.stepper is not self._context.stepper:
            self._read_with(move.stepper)
            move = replace(move, entered=move.entered or move.before)
        self.position, self.energy = move.after, self.meter.after(move, self.energy)
        self.ledger.add(move)
        self._instant = functools.partial(move.slab.instant, 1.0)
        if move.iterations and not self._options_checked:
            self._options_checked = True
            if (unread := self.phases.options.unread()) and self._comm.rank == 0:
                listed = ", ".join(f"-{name}" for name in unread)
                warnings.warn(
                    f"the {self.solver} solver did not read these PETSc options: {listed}", stacklevel=3
                )
        solution = Solution(self._context, move.after.time, move.after.state, self._instant, move.slab)
        self._last = move
        error = functools.partial(self._error_of, move.after.number)
        return Step(solution, move.after.number, move.iterations, self.energy, error)

    def _error_of(self, number: int) -> float:
        if self._last.after is not self.position or number != self.position.number:
            raise InputError("a step tells its time_error only until the next one is taken.")
        return error_of(self.phases, self._last, self._norms, self._origin)

    def safety(self, progress: Progress) -> Safety:
        stepper, position, time = self._context.stepper, self.position, self.position.time
        if not stepper.laws.can_yield:
            raise InputError(NEEDS_STRENGTH.format(time))
        if position.number:
            # A load that jumps now has not yet acted on the pore pressure, so it is read before its jump.
            position = replace(position, time=time - max(Interval(self._start, 0.0, time).margin, 1e-300))
        return safety_from(time, reduce_strength(stepper, position, progress))

    def save(self, path: Path, notes: Any) -> None:
        instant = self._instant()
        rates: dict[str | None, np.ndarray] = {None: instant.rates}
        rates.update({name: rate[:, 0] for name, (_, rate) in instant.memory.items() if rate is not None})
        snapshot = Snapshot(
            self.position, rates, self.energy, self._pace, self._pacing, notes, self.ledger.to_json()
        )
        self._checkpoints.save(path, snapshot, self._context.stepper)

    def resume(self, path: Path) -> Any:
        try:
            snapshot = self._checkpoints.load(path, self.phases.stepper_until)
        except InputError:
            self.phases.stepper_at(self.position)
            raise
        position, stepper = snapshot.position, self.phases.stepper_at(snapshot.position)
        self.position = replace(position, copies=stepper.copies_at(position.state, position.copies))
        self.energy, self.ledger = (
            snapshot.energy,
            Ledger(stepper.equations, position.time, snapshot.balances),
        )
        self._read_with(stepper)
        self._pace, self._pacing, self._resumed = snapshot.pace, snapshot.pacing, True
        self._instant = self._without_step(snapshot.rates)
        return snapshot.notes

    @functools.cached_property
    def _checkpoints(self) -> Checkpoints:
        return Checkpoints(self.phases.spaces, [field.name for field in self.model.body.fields])

    def _read_with(self, stepper: Stepper) -> None:
        """Take the present state as one of this stepper's phase."""
        self._context, self.meter = Context(self.model, stepper), self._meter_of(stepper)

    def _meter_of(self, stepper: Stepper) -> EnergyMeter:
        if self._last_meter is None or self._last_meter[0] is not stepper:
            self._last_meter = stepper, EnergyMeter(stepper)
        return self._last_meter[1]

    def _norms(self, states: np.ndarray) -> np.ndarray:
        return self._meter_of(self.phases.current).norms(states)

    def _without_step(self, rates: Mapping[str | None, np.ndarray]) -> Callable[[], Instant]:
        instant = self._context.stepper.instant(self.position, rates)
        return lambda: instant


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


def unknowns_per_step(stepper: Stepper) -> int:
    """The stages times the size of a state, counting each field only where it lives."""
    alive, spaces = stepper.constraints.alive, stepper.spaces
    in_state = spaces.comm.allreduce(int(alive.sum() + alive[: spaces.vector_size].sum()))
    return len(tableau(stepper.scheme).stages) * in_state
