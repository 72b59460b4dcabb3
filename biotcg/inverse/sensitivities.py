"""A run's predictions of the readings, with their derivatives by parameters."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from biotcg.diagnostics.solution import Context, Solution
from biotcg.diagnostics.state import State
from biotcg.errors import InputError
from biotcg.inverse.observations import Readings
from biotcg.inverse.operands import step_operands
from biotcg.inverse.tangent import Tangent
from biotcg.results.probes import BoundaryProbe, Probes
from biotcg.simulation import Simulation, course_of
from biotcg.timestepping.control import Schedule
from biotcg.timestepping.statics import keeping_solvers
from biotcg.timestepping.stepper import Move, Stepper


def predictions(
    simulate: Callable[[], Simulation], schedule: Schedule, readings: Readings, names: Sequence[str]
) -> np.ndarray:
    """(reading, the value and then its derivative by each parameter). Collective."""
    with keeping_solvers():
        course = course_of(simulation := simulate(), schedule)
        if names and simulation.solver.startswith("reference"):
            raise InputError(f"derivatives need the direct or the multigrid solver, not {simulation.solver}.")
        tangents = [Tangent(course, name) for name in names]
    found, position = np.empty((len(readings.times), 1 + len(names))), course.position

    @functools.lru_cache(maxsize=1)
    def context(stepper: Stepper) -> Context:
        return Context(course.model, stepper)

    def read(chosen: np.ndarray, solution: Solution, fraction: float) -> None:
        columns = [readings.columns[owner] for owner in readings.owners[chosen]]
        own = [isinstance(probe, BoundaryProbe) or key.startswith("stress_") for probe, key in columns]

        def values(state: State, wanted: Sequence[bool]) -> np.ndarray:
            asked = {probe.name: probe for (probe, _), want in zip(columns, wanted, strict=True) if want}
            row = Probes(list(asked.values())).row(state)
            return np.array(
                [
                    row[f"{probe.name}.{key}"] if want else 0
                    for (probe, key), want in zip(columns, wanted, strict=True)
                ]
            )

        found[chosen, 0] = values(State(solution), [True] * len(own))
        if np.isnan(found[chosen, 0]).any():
            raise readings.absent(chosen[np.isnan(found[chosen, 0]).argmax()])
        for index, tangent in enumerate(tangents, start=1):
            found[chosen, index] = values(tangent.implicit(fraction), [True] * len(own))
            found[chosen, index] += values(tangent.explicit(solution), own) if any(own) else 0

    def read_step(move: Move) -> None:
        slab, inside = move.slab, readings.within(move.before.time, move.after.time)
        for time in np.unique(readings.times[inside]):
            part = min((time - slab.start) / slab.size, 1.0)
            instant = functools.cache(functools.partial(slab.instant, part))
            solution = Solution(context(move.stepper), time, slab.at(np.array([part]))[:, 0], instant)
            read(inside[readings.times[inside] == time], solution, part)

    if len(first := readings.within(-np.inf, position.time)):
        instant = course.phases.current.instant(position, {})
        read(
            first,
            Solution(context(course.phases.current), position.time, position.state, lambda: instant),
            0.0,
        )
    for move in course.moves if len(first) < len(found) else ():
        operands = step_operands(move)
        for tangent in tangents:
            tangent.follow(move, operands)
        read_step(move)
        if not len(readings.within(move.after.time, np.inf)):
            break
    simulation.close()
    return found
