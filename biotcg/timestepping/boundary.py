"""The prescribed unknowns' values at the stages of a step.

The stage system holds velocities, and u is their integral. So the boundary's velocity is chosen to have
the moments of the prescribed displacement's derivative, and that derivative's value at the step's end.
Then u meets its data at the end of every step, with the full order in between, and the data need no
derivative in closed form.
"""

import functools

import numpy as np

from biotcg.discretisation.constraints import Constraints
from biotcg.timestepping.interval import Interval
from biotcg.timestepping.schemes import Scheme, Tableau, gauss_rule, lagrange, lobatto_points, tableau


def boundary_increments(
    constraints: Constraints, table: Tableau, state: np.ndarray, interval: Interval, abrupt: bool
) -> np.ndarray:
    """The changes of v and p from the old state, (fixed unknown, stage). `abrupt` data become a ramp."""
    samples, from_samples, from_old = _velocity_rule(table.scheme)
    data = constraints.at(interval.times(np.concatenate([samples, table.stages])))
    held = constraints.displacements
    old = state[len(state) - len(constraints.free) :][constraints.fixed]
    moves = data[:held, : len(samples)] - state[constraints.fixed[:held], None]
    if abrupt:
        moves = np.outer(moves[:, -1], samples)
    velocities = moves @ from_samples.T / interval.size + np.outer(old[:held], from_old)
    return np.vstack([velocities, data[held:, len(samples) :]]) - old[:, None]


@functools.cache
def _velocity_rule(scheme: Scheme) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sample points, and the stages' velocities from the displacements there and from the old velocity."""
    table = tableau(scheme)
    samples = lobatto_points(scheme.degree + 4)
    points, weights = gauss_rule(len(samples))
    moments = max(1, len(table.stages) - 1)
    tests = np.polynomial.legendre.legvander(2 * points - 1, moments - 1).T * weights
    left, right = tests @ lagrange(table.nodes, points), tests @ lagrange(samples, points, 1)
    if moments < len(table.stages):
        left = np.vstack([left, lagrange(table.nodes, np.ones(1))])
        right = np.vstack([right, lagrange(samples, np.ones(1), 1)])
    inverse = np.linalg.inv(left[:, int(table.continuous) :])
    return samples[1:], inverse @ right[:, 1:], -inverse @ left[:, 0] * table.continuous
