"""The sizes of the steps: fixed, graded, or chosen to meet a tolerance."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from biotcg.errors import InputError, SolverError, require_finite, require_positive
from biotcg.timestepping.collapse import NOT_A_COLLAPSE
from biotcg.timestepping.data import Unresolved
from biotcg.timestepping.interval import is_among
from biotcg.timestepping.moves import Move, Position, StepFailed
from biotcg.timestepping.phases import Phases, reference_name
from biotcg.timestepping.schemes import tableau
from biotcg.units.measures import SECONDS
from biotcg.units.quantities import UnitsMet

Norms = Callable[[np.ndarray], np.ndarray]
"""The energy norm of each column of (entry of a state, column), in the phase at hand."""

_MOST_HALVINGS, _MOST_FORESEEN = 40, 10**6
_MOST_CUTS = 10
_MOST_ACCUMULATION = 300.0
_NOISE = 1e-10
"""Of the size of a state of rest: errors below this are its rounding errors, and no smaller step helps."""
_STAGNANT = 0.9
"""An error that a shorter step does not bring below this share comes from a jump, such as a moving front."""
_SAMPLES = np.array([0.0, 0.2, 0.35, 0.5])


@dataclass(frozen=True)
class Pace:
    """What the choice of steps carries from one step to the next."""

    size: float
    """The size to try next."""
    approved: float = 0.0
    """If not 0, the size of a next step that step control has accepted already."""
    largest_norm: float = 0.0


@dataclass(frozen=True)
class Schedule:
    """A request to step until `end`; `Simulation.steps` describes the fields."""

    end: float
    size: float
    growth: float = 1.0
    tolerance: float | None = None
    max_size: float | None = None
    times: Sequence[float] = ()

    def __post_init__(self) -> None:
        UnitsMet().convert_fields(self, dict.fromkeys(("end", "size", "max_size", "times"), SECONDS))
        require_finite("the end time", self.end)
        require_positive("the step size", self.size)
        if require_finite("growth", self.growth) < 1:
            raise InputError(f"growth must be at least 1, not {self.growth:g}.")
        if self.tolerance is not None and not 1e-12 <= require_finite("tolerance", self.tolerance) < 1:
            raise InputError(
                f"tolerance is relative and must lie between 1e-12 and 1, not at {self.tolerance:g}."
            )
        if self.tolerance is not None and self.growth != 1:
            raise InputError("give growth or tolerance, not both: a tolerance chooses the step sizes itself.")
        if self.max_size is not None and require_positive("the largest step size", self.max_size) < self.size:
            raise InputError(f"the largest step size, {self.max_size:g}, is below the first, {self.size:g}.")
        for time in self.times:
            require_finite("a requested time", time)

    def check_from(self, start: float) -> None:
        if self.end < start:
            raise InputError(f"the end time, {self.end:g}, lies before the present time, {start:g}.")
        if self.size < 1e-13 * max(abs(start), abs(self.end) * (self.growth == 1 and self.tolerance is None)):
            raise InputError(f"the step size {self.size:g} is too small to change a time of this size.")

    def stops(self, start: float, jumps: Iterable[float]) -> list[float]:
        stops = {float(time) for time in (*self.times, self.end) if start < time <= self.end}
        latest = start
        for time in sorted(time for time in jumps if start < time < self.end):
            if not is_among(time, (latest, *self.times, self.end)):
                stops.add(latest := time)
        return sorted(stops)

    def halved(self, times: int, order: int) -> "Schedule":
        """With all steps halved so often, for a scheme of this order."""
        shrink = 2.0**-times
        return replace(
            self,
            size=self.size * shrink,
            growth=self.growth**shrink,
            tolerance=self.tolerance and max(self.tolerance * shrink**order, 1e-12),
            max_size=self.max_size and self.max_size * shrink,
        )

    def capped(self, size: float) -> float:
        return min(size, self.max_size or math.inf)


def fitted(now: float, size: float, stop: float, reach: float) -> tuple[float, float]:
    """The size and end of a step that is meant to end at `reach`, but may not pass the stop."""
    if abs(reach - stop) <= 1e-7 * size:
        return size, stop
    # Fifteen digits keep 3 * 0.1 from showing as 0.30000000000000004.
    return (stop - now, stop) if reach > stop else (size, float(f"{reach:.15g}"))


def planned_sizes(
    phases: Phases, now: float, pace: Pace, schedule: Schedule
) -> Iterator[tuple[float, float, Pace]]:
    """The size and the end of equal or growing steps; one that would pass a requested time is shortened.

    Growth begins anew with each phase.
    """
    for stop in schedule.stops(now, phases.jumps(now, schedule.end)):
        anchor, count = now, itertools.count(1)
        if is_among(anchor, phases.changes):
            pace = Pace(float(schedule.size))
        while now < stop:
            reach = anchor + next(count) * pace.size if schedule.growth == 1 else now + pace.size
            size, now = fitted(now, pace.size, stop, reach)
            pace = Pace(schedule.capped(pace.size * schedule.growth))
            yield size, now, pace


def unresolved_data(phases: Phases, now: float, schedule: Schedule) -> list[Unresolved]:
    """The loads and boundary values that equal or growing steps cannot follow."""
    spans = [span for span in phases.data_between(now, schedule.end) if span[2].varies]
    if not spans:
        return []
    sizes = itertools.islice(planned_sizes(phases, now, Pace(float(schedule.size)), schedule), _MOST_FORESEEN)
    ends, nodes = np.array([now, *(end for _, end, _ in sizes)]), tableau(phases.scheme).nodes
    return [
        each
        for begin, finish, data in spans
        if len(own := ends[(begin <= ends) & (ends <= finish)]) > 1
        for each in data.unresolved(own, nodes)
    ]


def planned_steps(
    phases: Phases, position: Position, pace: Pace, schedule: Schedule
) -> Iterator[tuple[Move, Pace]]:
    for size, end, next_pace in planned_sizes(phases, position.time, pace, schedule):
        for move in _cut_if_need_be(phases, position, size, end, _MOST_CUTS):
            position = move.after
            yield move, next_pace


def _cut_if_need_be(phases: Phases, position: Position, size: float, end: float, cuts: int) -> Iterator[Move]:
    """The step; or if it fails its two halves, each of which may be cut again."""
    try:
        move = phases.advance(position, size, end)
    except StepFailed as failure:
        _report_cut(phases, position, end, failure, cuts)
    else:
        yield move
        return
    for half in (fitted(position.time, size / 2, end, position.time + size / 2), (size / 2, end)):
        for move in _cut_if_need_be(phases, position, *half, cuts - 1):
            position = move.after
            yield move


def _report_cut(phases: Phases, position: Position, end: float, failure: StepFailed, cuts: int) -> None:
    """Raises if no cuts are left, or if the time at which the ground gives way is known closely enough."""
    if phases.current.laws and phases.closes_in(position, end, failure, not cuts):
        return
    if not cuts and phases.current.laws:
        raise SolverError(
            f"{failure}. Cutting the step {_MOST_CUTS} times did not help. {NOT_A_COLLAPSE}"
        ) from None
    if not cuts:
        raise SolverError(
            f"{failure}. Cutting the step {_MOST_CUTS} times did not help. The equations may have no "
            "solution from there on. Check the terms' signs and their arguments' range, or try -snes_monitor."
            + " A mobility or conductivity that is negative counts as not finite."
            * ("not finite" in str(failure))
        ) from None
    phases.cuts += 1
    if phases.spaces.comm.rank == 0:
        warnings.warn(f"{failure}. The step is cut in two.", stacklevel=1)


def controlled_steps(
    phases: Phases,
    position: Position,
    pace: Pace,
    schedule: Schedule,
    norms: Norms,
    span: float,
    origin: np.ndarray | float,
) -> Iterator[tuple[Move, Pace]]:
    """Pairs of steps, each pair checked against one step of twice the size.

    Sizes change by powers of two, so that few factorisations serve. `span` is the run's whole duration.
    The solution's size is its distance from the state `origin`.
    """
    assert schedule.tolerance is not None
    order = phases.scheme.degree + 1
    nodes, last_inside, cuts = tableau(phases.scheme).nodes, math.inf, 0
    for stop in schedule.stops(position.time, phases.jumps(position.time, schedule.end, of_expressions=True)):
        if pace.approved:
            move = phases.advance(
                position, *fitted(position.time, pace.approved, stop, position.time + pace.approved)
            )
            position, pace = move.after, replace(pace, approved=0.0)
            yield move, pace
        while position.time < stop:
            double, end = fitted(position.time, 2 * pace.size, stop, position.time + 2 * pace.size)
            size, data = double / 2, phases.data_between(position.time, stop)[0][2]
            if data.hide_from(data.interval(position.time, double, end), nodes, schedule.tolerance):
                pace = _halved(pace, size, 1, position.time, schedule)
                continue
            try:
                whole = phases.advance(position, double, end)
                first = phases.advance(position, *fitted(position.time, size, end, position.time + size))
                second = phases.advance(first.after, size, end)
            except StepFailed as failure:
                _report_cut(
                    phases, position, end, failure, _MOST_CUTS - cuts if size > schedule.size / 2**20 else 0
                )
                pace, cuts = _halved(pace, size, 1, position.time, schedule), cuts + 1
                continue
            cuts = 0
            # Errors at the steps' ends add up in waves, and die away in consolidation.
            accumulation = (
                1.0 if phases.quasi_static else min(max(span / double / 3, 1.0), _MOST_ACCUMULATION)
            )
            at_ends, inside, largest = _estimate(whole, first, second, norms, accumulation, origin)
            # No polynomial follows a jump. Halving until the step's end is right pins down when it happens.
            jumps = whole.abrupt or inside > _STAGNANT * last_inside
            error, last_inside = at_ends if jumps else max(at_ends, inside), inside
            largest = max(largest, pace.largest_norm)
            allowed = max(schedule.tolerance * largest, _NOISE * _size_at_rest(position, origin, norms))
            ratio = error / allowed if allowed else 0.0
            if ratio > 1:
                halvings = max(1, min(4, math.ceil(math.log2(ratio) / order)))
                pace = _halved(Pace(pace.size, 0.0, largest), size, halvings, position.time, schedule)
                continue
            last_inside = math.inf
            grows = ratio < 0.7 / 2**order and size == pace.size and schedule.capped(2 * size) == 2 * size
            pace = Pace(2 * size if grows else pace.size, 0.0, largest)
            yield first, replace(pace, approved=size)
            position = second.after
            yield second, pace


def error_of(phases: Phases, move: Move, norms: Norms, origin: np.ndarray | float) -> float:
    """What a step's length has added to the error at its end, over the solution's size."""
    position, size, end = move.before, move.slab.size / 2, move.after.time
    for half in (fitted(position.time, size, end, position.time + size), (size, end)):
        position = phases.advance(position, *half).after
    error, whole = norms(np.column_stack([move.after.state - position.state, position.state - origin]))
    return float(error / whole / (1 - 2.0 ** -(move.slab.table.scheme.degree + 1))) if whole else 0.0


def _size_at_rest(position: Position, origin: np.ndarray | float, norms: Norms) -> float:
    """That of the origin, with the vector field that the start counts from."""
    if not isinstance(origin, np.ndarray):
        return 0.0
    state = origin.copy()
    if (fields := position.references.get(reference_name(None))) is not None:
        cut = len(state) - len(fields)
        state[:cut] = fields[:cut]
    return float(norms(state[:, None])[0])


def _estimate(
    whole: Move, first: Move, second: Move, norms: Norms, accumulation: float, origin: np.ndarray | float
) -> tuple[float, float, float]:
    """The half steps' error at their end, Richardson's estimate of it overall, and the solution's norm."""
    ends = norms(
        np.column_stack(
            [whole.after.state - second.after.state, second.after.state - origin, first.after.state - origin]
        )
    )
    inside = norms(
        np.hstack(
            [
                whole.slab.at(_SAMPLES[1:]) - first.slab.at(2 * _SAMPLES[1:]),
                whole.slab.at(1 - _SAMPLES[1:3]) - second.slab.at(1 - 2 * _SAMPLES[1:3]),
            ]
        )
    )
    # The end values' error is taken as it is, since it falls slowly after a sudden load.
    gain = 2.0 ** (whole.slab.table.scheme.degree + 1) - 1
    return float(ends[0]), float(max(2 * inside.max(), accumulation * ends[0]) / gain), float(ends[1:].max())


def _halved(pace: Pace, tried: float, halvings: int, now: float, schedule: Schedule) -> Pace:
    size = pace.size / 2 ** (halvings + math.floor(math.log2(pace.size / tried)))
    if size < max(schedule.size / 2**_MOST_HALVINGS, 1e-13 * abs(now)):
        raise SolverError(
            f"step control cannot meet the tolerance {schedule.tolerance:g} at t = {now:g}, "
            f"even with steps of {size:g}. Loosen the tolerance, tighten the solver's rtol, "
            "or smooth the load there."
        )
    return replace(pace, size=size)
