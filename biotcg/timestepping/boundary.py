"""The prescribed unknowns' values at the stages of a step.

The stage system holds the vector field's rate, and the data prescribe the field itself. So the rate on the
boundary is chosen to have the moments of the data's derivative, and that derivative's value at the step's
end. Then the field meets its data at the end of every step, with the full order in between, and the data need
no derivative in closed form.
"""

import functools

import numpy as np

from biotcg.discretisation.constraints import Constraints
from biotcg.timestepping.interval import Interval
from biotcg.timestepping.schemes import Scheme, Tableau, gauss_rule, lagrange, lobatto_points, tableau


def boundary_increments(
    constraints: Constraints, table: Tableau, state: np.ndarray, interval: Interval, abrupt: bool
) -> np.ndarray:
    """The changes of the unknowns from the old state, (fixed unknown, stage). `abrupt` data become a ramp."""
    samples, from_samples, from_old = _rate_rule(table.scheme)
    held, size = constraints.integrated, len(constraints.free)
    # The vector field stands first in a state, and only its entries are used of the second array.
    old, integrals = constraints.present(state[len(state) - size :]), constraints.present(state[:size])
    data = constraints.at(interval.times(np.concatenate([samples, table.stages])), integrals, interval.start)
    moves = data[:held, : len(samples)] - integrals[:held, None]
    if abrupt:
        moves = np.outer(moves[:, -1], samples)
    rates = moves @ from_samples.T / interval.size + np.outer(old[:held], from_old)
    return np.vstack([rates, data[held:, len(samples) :]]) - old[:, None]


@functools.cache
def _rate_rule(scheme: Scheme) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sample points, and the stages' rates from the field's changes there and from the old rate."""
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
