"""Sudden loads: the state just after them, and the steps that need damping."""

import numpy as np

from biotcg.discretisation.constraints import Constraints
from biotcg.discretisation.equations import INTEGRAL, RATE, VECTOR
from biotcg.discretisation.loads import Loads
from biotcg.discretisation.spaces import Spaces
from biotcg.solvers.floating import floating_levels
from biotcg.solvers.krylov import ModalSolver
from biotcg.solvers.levels import Level
from biotcg.solvers.operator import Mode, Operator
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.interval import Interval


def instantaneous_state(
    operator: Operator,
    constraints: Constraints,
    loads: Loads,
    state: np.ndarray,
    start: float,
    options: StageOptions,
) -> np.ndarray:
    """The equilibrium of a body without inertia under its first loads: the limit of a step of no length.

    The vector field's equation holds, and what the scalars' equations store is as in the given state.
    Their prescribed values have had no time to act, and are left out unless a level needs them.
    """
    spaces, cut = operator.spaces, operator.spaces.vector_size
    static = [key for key in operator.keys if key.power == INTEGRAL or key.skew]
    keys = static + [key for key in operator.keys if key.power == RATE and key.rows != VECTOR]
    held = constraints.held & (np.arange(spaces.size) < cut)
    for floating in floating_levels(operator, constraints.living, constraints.alive & ~held, held, keys):
        for field in floating.fields:
            inside = spaces.halo.accumulate(
                spaces.local_unknowns()[floating.cells, spaces.cell_slices[field]]
            )
            held |= constraints.held & (inside > 0)

    old, times = spaces.undifferentiated(state), np.array([start])
    change = np.zeros((spaces.size, 1))
    change[constraints.fixed] = constraints.at(times) - old[constraints.fixed, None]
    change[~held] = 0
    right = loads.at(times) - operator.sum_of(static)(old)
    right[cut:] = 0
    if not any(spaces.comm.allgather(right.any() or change.any())):
        return state
    level = Level(operator, constraints.alive & ~held, held)
    solver = ModalSolver(level, [Mode(dict.fromkeys(keys, 1), 0, 1)], options)
    change += solver.solve(right - solver.lift(change), [], old)[0]
    solver.close()
    new = old + change[:, 0]
    return np.concatenate([new[:cut], state[cut : 2 * cut], new[cut:]])


def starts_suddenly(
    constraints: Constraints, loads: Loads, state: np.ndarray, start: float, size: float, spaces: Spaces
) -> bool:
    """Whether loads hit a body at rest, or the boundary data disagree with the initial values."""
    fixed, count = constraints.fixed, constraints.integrated
    fields, (vector, rate, *_) = spaces.undifferentiated(state), spaces.split(state)
    data = constraints.at(start + size * np.array([0.0, 1e-3, 2e-3, 1.0]))  # (fixed unknown, time)
    speeds = (data[:count, :3] - data[:count, :1]) @ [0.0, 2.0, -0.5] / (1e-3 * size)
    travel = (data[:count, 3] - data[:count, 0]) / size
    forces = loads.at(start + size * np.array([0.0, 1.0]))

    def largest(*arrays: np.ndarray) -> float:
        return max(spaces.comm.allgather(max(np.abs(each).max(initial=0.0) for each in arrays)))

    for part in spaces.slices:
        own = (fixed >= part.start) & (fixed < part.stop)
        if largest(data[own, 0] - fields[fixed[own]]) > 1e-3 * largest(data[own], fields[part]):
            return True
    if largest(speeds - rate[fixed[:count]]) > 1e-3 * largest(travel, speeds, rate):
        return True
    hit = any(largest(forces[part, 0]) > 1e-3 * largest(forces[part]) for part in spaces.slices)
    return hit and largest(vector, rate) == 0


def jumps_within(data: Constraints | Loads, interval: Interval) -> bool:
    """Whether over half of some change in the step happens within a sixteenth of it."""
    if not data.may_jump:
        return False
    profiles = data.profiles(np.append(interval.just_before, interval.times(np.linspace(0, 1, 17)[1:])))
    changes = np.abs(np.diff(profiles, axis=1))
    largest = changes.max(axis=1)
    return bool(
        ((largest > 0.5 * changes.sum(axis=1)) & (largest > 1e-3 * np.abs(profiles).max(axis=1))).any()
    )
