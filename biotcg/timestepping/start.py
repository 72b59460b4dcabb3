"""Sudden loads: the state just after them, and the steps that need damping."""

import numpy as np

from biotcg.discretisation.constraints import Constraints
from biotcg.discretisation.loads import Loads
from biotcg.solvers.krylov import ModalSolver
from biotcg.solvers.levels import Level
from biotcg.solvers.operator import Mode, Operator
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.interval import Interval
from biotcg.timestepping.uniqueness import free_levels


def undrained_state(
    operator: Operator,
    constraints: Constraints,
    loads: Loads,
    state: np.ndarray,
    start: float,
    options: StageOptions,
) -> np.ndarray:
    """The equilibrium of a body without inertia under its first loads, before any fluid has flowed:

        A u - D^T p = F,    D u + Mp p as in the given state.

    Drained boundaries have had no time to act, so they are left out unless the level of p needs them.
    """
    spaces, cut = operator.spaces, operator.spaces.vector_size
    free = constraints.free.copy()
    free[cut:] = True
    floating, pieces = free_levels(operator, free, ("storage", "coupling"))
    local = spaces.halo.local(spaces.layout.unknowns)
    free &= constraints.free | (spaces.halo.accumulate(local[floating[pieces]]) == 0)
    old = np.concatenate([state[:cut], state[2 * cut :]])
    times = np.array([start])
    change = np.zeros((spaces.size, 1))
    change[constraints.fixed] = constraints.at(times) - old[constraints.fixed, None]
    change[free] = 0
    one = np.eye(1)
    right = loads.at(times) - operator.product({"stiffness": one, "coupling": -one})(old)
    right[cut:] = 0
    if not any(spaces.comm.allgather(right.any() or change.any())):
        return state
    mode = Mode({"stiffness": 1, "coupling": -1, "storage": -1}, 0, 1)
    solver = ModalSolver(Level(operator, free), [mode], options)
    change += solver.solve(right - solver.lift(change), [], old)[0]
    solver.close()
    new = old + change[:, 0]
    return np.concatenate([new[:cut], state[cut : 2 * cut], new[cut:]])


def starts_suddenly(
    constraints: Constraints, loads: Loads, state: np.ndarray, start: float, size: float, operator: Operator
) -> bool:
    """Whether loads hit a body at rest, or the boundary data disagree with the initial values."""
    spaces, held = operator.spaces, constraints.displacements
    u, v, p = spaces.split(state)
    data = constraints.at(start + size * np.array([0.0, 1e-3, 2e-3, 1.0]))
    speeds = (data[:held, :3] - data[:held, :1]) @ [0.0, 2.0, -0.5] / (1e-3 * size)
    fixed = constraints.fixed
    forces = loads.at(start + size * np.array([0.0, 1.0]))
    pairs = [
        (data[:held, 0] - u[fixed[:held]], np.append(data[:held], u)),
        (speeds - v[fixed[:held]], np.concatenate([(data[:held, 3] - data[:held, 0]) / size, speeds, v])),
        (data[held:, 0] - p[fixed[held:] - spaces.vector_size], np.append(data[held:], p)),
        *((part[:, 0], part) for part in np.split(forces, [spaces.vector_size])),
        (u, v),
    ]
    sizes = np.max(
        spaces.comm.allgather([[np.abs(each).max(initial=0.0) for each in pair] for pair in pairs]), axis=0
    )
    jumps = sizes[:-1, 0] > 1e-3 * sizes[:-1, 1]
    return bool(jumps[:3].any() or (jumps[3:].any() and not sizes[-1].any()))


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
