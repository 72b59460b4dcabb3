"""The error of a run's answers, from two better runs: one with a higher degree in space, one with half steps.

The change that each makes is most of that part of the error. How much more there is follows from how fast
the degrees converge.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import firedrake as fd
import numpy as np

from biotcg.accuracy.goals import SAFETY, Columns, Goal, OfSafety, goals_of
from biotcg.accuracy.origins import ROUGH, Origins, origins_of_mechanism, weighted_origins
from biotcg.accuracy.surpluses import Surpluses
from biotcg.diagnostics.solution import Context
from biotcg.diagnostics.state import State, solution_of
from biotcg.errors import InputError, SolverError
from biotcg.inverse.objectives import Functional
from biotcg.mesh.elements import cellwise
from biotcg.physics.problem import Problem, model_of
from biotcg.results.probes import AnyProbe
from biotcg.simulation import DEFAULT_SCHEME, Simulation, run_of
from biotcg.timestepping.control import Schedule
from biotcg.timestepping.schemes import Scheme
from biotcg.timestepping.strength_reduction import WIDTH

CRUDE = 0.07
"""Beyond this relative error the better runs may be nearly as wrong, and the estimate is in doubt."""
_LEAST_LEFT = 1 / 40
"""Errors from rough cells may cancel by chance in both runs. This share of their gross sum is kept."""
_SMOOTH_MARGIN, _ROUGH_MARGIN = 1.2, 1.5
_FEW_CELLS = 16
"""On so few a lower degree says little, and a run may be right by luck. But higher degrees are cheap."""
_ROUNDING = 1e-7
"""Of a column's size. A smaller change is none."""
_STEADY = 1e-9
"""The same, for a run that is to need no half steps."""


@dataclass(frozen=True, eq=False)
class Accuracy:
    """How far one quantity of a run is from the true solution of its equations, in its own unit.

    times, values, errors: arrays, for the start and each step's end. They are NaN where it has no value.
    error: the largest of the errors. `space` and `time` are its parts that come of the mesh and of the steps.
    change: the quantity's largest change; or its size, if it has one value or stays the same.
    cells: a Function with each cell's share of the error in space.
    doubt: why the estimate may be too small, or "".
    """

    times: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    error: float
    space: float
    time: float
    change: float
    cells: fd.Function
    doubt: str

    @property
    def value(self) -> float:
        """The last one that it has."""
        return float(self.values[np.isfinite(self.values)][-1])

    @property
    def relative(self) -> float:
        """The error over the change."""
        return self.error / self.change if self.change else 0.0


@dataclass(frozen=True, eq=False)
class Task:
    """A run, and what is asked of it."""

    problem: Problem
    of: Sequence[str] | Functional
    probes: Sequence[AnyProbe]
    schedule: Schedule
    options: Mapping[str, Any]
    """The arguments of its `Simulation`."""
    safety_times: Sequence[float] = ()

    @property
    def degree(self) -> int:
        return self.options.get("space_degree", 2)

    @property
    def scheme(self) -> Scheme:
        return self.options.get("scheme", DEFAULT_SCHEME)

    def goals(self, pushes: bool = False) -> list[Goal]:
        return goals_of(
            self.of, self.probes, model_of(self.problem), self.safety_times or [self.schedule.end], pushes
        )


@dataclass(frozen=True)
class History:
    times: np.ndarray
    columns: dict[str, np.ndarray]
    unknowns: int = 0
    is_steady: bool = False
    """Whether its data and all its columns stay as they are at the start, so that steps add no error."""


@dataclass(frozen=True, eq=False)
class Finding:
    """An `Accuracy`, with what adaptivity needs besides."""

    accuracy: Accuracy
    in_space: np.ndarray
    in_time: np.ndarray
    """The size of each part alone, at each time."""
    origins: Origins = field(repr=False)
    has_no_limit: bool = False


def history(task: Task) -> History:
    """Collective, as is all below."""
    with _simulation(task) as simulation:
        return _followed(simulation, task.schedule, task.goals())


@contextlib.contextmanager
def _simulation(task: Task, **changes: Any) -> Iterator[Simulation]:
    with contextlib.closing(Simulation(task.problem, **{**task.options, **changes})) as simulation:
        yield simulation


def _followed(
    simulation: Simulation,
    schedule: Schedule,
    goals: Sequence[Goal],
    watch: Callable[[State], None] | None = None,
) -> History:
    def row(state: State) -> list[float]:
        if watch:
            watch(state)
        return [state.time, *(value for goal in goals for value in goal.read(simulation, state))]

    times, *columns = np.transpose([row(simulation.state), *map(row, simulation.steps(**vars(schedule)))])
    names = [name for goal in goals for name in goal.names]
    spans = run_of(simulation).phases.data_between(times[0], times[-1])
    is_steady = len(spans) == 1 and not spans[0][2].varies
    is_steady &= all(np.ptp(each) < _STEADY * abs(each[0]) for each in columns)
    return History(times, dict(zip(names, columns, strict=True)), simulation.unknowns_per_step, is_steady)


def _through(ends: np.ndarray) -> Schedule:
    return Schedule(float(ends[-1]), float(np.diff(ends).max()), times=tuple(ends[1:].tolist()))


def _changes(base: History, better: History) -> dict[str, np.ndarray]:
    """At the times of the first. The second may have more."""
    rows = np.searchsorted((better.times[1:] + better.times[:-1]) / 2, base.times)
    return {name: better.columns[name][rows] - values for name, values in base.columns.items()}


def findings(task: Task, base: History, coarsest: float = 1e-6) -> dict[str, Finding]:
    """For the history that a run of the task has given.

    The other runs need fewer digits than the user's, and their solver's tolerance may rise to `coarsest`.
    """
    if len(base.times) < 2:
        raise InputError("an estimate of the error needs at least one step.")
    for name in (name for name, values in base.columns.items() if not np.isfinite(values).any()):
        raise InputError(f'"{name}" has no value in this run, since its field is absent at the probe.')
    rtol = task.options.get("rtol", 1e-8)
    task = replace(task, options={**task.options, "rtol": max(rtol, min(100 * rtol, coarsest))})
    # The run itself has given all warnings that concern the user.
    with warnings.catch_warnings(action="ignore"):
        with _told_apart(f"the degree {task.degree + 1}"):
            higher, origins = _with_higher_degree(task, base)
        in_space, in_time = _changes(base, higher), _changes(base, base)
        if not higher.is_steady:
            with _told_apart("half steps"), _simulation(task) as simulation:
                halves = np.sort(np.append(base.times, (base.times[1:] + base.times[:-1]) / 2))
                in_time = _changes(base, _followed(simulation, _through(halves), task.goals()))
        factors = _beyond_the_degree(task, base, in_space, origins)
    at_loads = {
        name
        for goal in task.goals()
        if isinstance(goal, Columns)
        for name in goal.names
        if goal.at_point_load(name)
    }
    return {
        name: _finding(
            task, base, name, factors[name] * in_space[name], in_time[name], origins[name], name in at_loads
        )
        for name in base.columns
    }


@contextlib.contextmanager
def _told_apart(how: str) -> Iterator[None]:
    try:
        yield
    except (InputError, SolverError) as error:
        raise SolverError(
            f"the error could not be estimated, since a run with {how} failed: {error}"
        ) from None


def _with_higher_degree(task: Task, base: History) -> tuple[History, dict[str, Origins]]:
    solver = "multigrid" if task.options.get("solver") == "multigrid" else "auto"
    with _simulation(task, space_degree=task.degree + 1, solver=solver) as simulation:
        run, goals, origins = run_of(simulation), task.goals(pushes=True), {}
        surpluses = Surpluses(run.phases.spaces, len(base.times))
        better = _followed(
            simulation, _through(base.times), goals, lambda each: surpluses.watch(solution_of(each))
        )
        changes = _changes(base, better)
        for name, goal in {name: each for each in goals for name in each.names}.items():
            row = 1 if better.is_steady else _largest(changes[name])
            stepper = run.phases.stepper_until(float(base.times[row]))
            if isinstance(goal, OfSafety):
                nearest = min(goal.mechanisms, key=lambda time: abs(time - base.times[row]))  # noqa: B023
                origins[name] = origins_of_mechanism(stepper, surpluses, goal.mechanisms[nearest])
            else:
                push = goal.push(name, Context(run.model, stepper))
                origins[name] = weighted_origins(
                    stepper, surpluses, push, base.times[: row + 1], not run.model.changes
                )
    return better, origins


def _finding(
    task: Task,
    base: History,
    name: str,
    in_space: np.ndarray,
    in_time: np.ndarray,
    origins: Origins,
    at_load: bool,
) -> Finding:
    mesh, values = task.problem.mesh, base.columns[name]
    row = _largest(in_space)
    in_space[row] = np.copysign(max(abs(in_space[row]), _LEAST_LEFT * origins.gross), in_space[row])
    # Halving takes away half of an error of first order. Laws and contacts have that order in any scheme.
    in_time = (
        2.0 if task.scheme.degree == 0 else 1.6 if model_of(task.problem).has_laws else _SMOOTH_MARGIN
    ) * in_time
    # Parts of opposite sign cancel, but neither is known well enough to rely on that.
    errors = np.maximum(np.abs(in_space + in_time), 0.5 * np.maximum(np.abs(in_space), np.abs(in_time)))
    errors = np.maximum(errors, WIDTH * values) if name == SAFETY else errors
    known, row = values[np.isfinite(values)], _largest(errors)
    size, change, error = np.abs(known).max(), np.abs(known - known[0]).max(), float(errors[row])
    change = float(change if change > _ROUNDING * size and name != SAFETY else size)
    parts = np.abs([in_space[row], in_time[row]])
    space = error * float(parts[0] / parts.sum()) if parts.any() else error
    doubt = ""
    if at_load:
        doubt = (
            "it has no limit, since a point load acts at its probe. Move the probe, or give the load a size"
        )
    elif error > CRUDE * change:
        doubt = "the mesh or the steps are too crude for a sure estimate, or it has no limit"
    cells = cellwise(mesh, origins.shares)
    accuracy = Accuracy(base.times, values, errors, error, space, error - space, change, cells, doubt)
    return Finding(
        accuracy, np.nan_to_num(np.abs(in_space)), np.nan_to_num(np.abs(in_time)), origins, at_load
    )


def _beyond_the_degree(
    task: Task, base: History, changes: Mapping[str, np.ndarray], origins: Mapping[str, Origins]
) -> dict[str, float]:
    """The error in space, over the change that one degree more makes.

    Where the solution is rough, a run with a third degree tells whether the degrees creep towards it from
    one side. The error then falls as a power of the degree: at the tip of a crack, as its inverse square.
    """
    comm, degree = task.problem.mesh.comm, task.degree + 1
    step = 2 if comm.allreduce(task.problem.mesh.cell_set.size) <= _FEW_CELLS else -1
    rough = [name for name, each in origins.items() if comm.allreduce(each.shares @ each.roughness) > ROUGH]
    found, third = dict.fromkeys(changes, _SMOOTH_MARGIN) | dict.fromkeys(rough, _ROUGH_MARGIN), {}
    if rough and task.degree + step:
        with (
            contextlib.suppress(InputError, SolverError),
            _simulation(task, space_degree=task.degree + step) as simulation,
        ):
            third = _changes(base, _followed(simulation, _through(base.times), task.goals()))
    powers = np.geomspace(12, 1.7, 50)
    gains = [1 - (degree / (degree + each)) ** powers for each in (1, step)]
    for name in rough if third else ():
        row = _largest(changes[name])
        if not (changes[name][row] and third[name][row]):
            found[name] = _SMOOTH_MARGIN
            continue
        seen = third[name][row] / changes[name][row]
        # Of the two changes between the three degrees, the later over the earlier.
        ratio, ratios = (each - 1 if step > 0 else -1 / each for each in (seen, gains[1] / gains[0]))
        if ratio <= 0:
            found[name] = _SMOOTH_MARGIN * (max(abs(seen), 0.5) if step > 0 else 1)
        elif ratio < 1.5 * ratios[-1]:
            found[name] = max(found[name], float(np.interp(ratio, ratios, 1 / gains[0])))
        elif step > 0:
            # The better runs scatter, and their mean is the best guess.
            found[name] = max(found[name], _SMOOTH_MARGIN * (1 + seen) / 2)
    return found


def _largest(values: np.ndarray) -> int:
    return int(np.nan_to_num(np.abs(values), nan=-1).argmax())


def warn_of_doubts(found: Mapping[str, Accuracy]) -> None:
    for name, each in found.items():
        if each.doubt and each.cells.comm.rank == 0:
            warnings.warn(
                f'the error of "{name}" may be larger than its estimate: {each.doubt}.', stacklevel=3
            )
