"""The prescribed unknowns' values at the stages of a step.

The stage system holds the velocity, and the data prescribe the displacement. So the velocity on the boundary
is chosen to have the moments of the data's derivative, and that derivative's value at the step's end. Then
the displacement meets its data at the end of every step, with the full order in between, and the data need
no derivative in closed form. A boundary that is not where its data start makes up the gap at an even speed.
"""

import functools

import numpy as np
from numpy.polynomial import legendre

from biotcg.discretisation.constraints import Constraints
from biotcg.timestepping.interval import Interval
from biotcg.timestepping.schemes import Tableau, gauss_rule, lagrange, lobatto_rule


def boundary_increments(
    constraints: Constraints, table: Tableau, state: np.ndarray, interval: Interval
) -> np.ndarray:
    """The changes of the unknowns from the old state, (fixed unknown, stage)."""
    moving, size = constraints.integrated, len(constraints.free)
    # The displacement stands first in a state, and only its entries are used of the second array.
    old, positions = constraints.present(state[len(state) - size :]), constraints.present(state[:size])
    samples, from_samples, from_gap, from_old = _rate_rule(table, interval)
    reading = interval.reading(table)
    data = constraints.at(np.append(samples, reading.times), positions, interval.start)
    paths, values = data[:moving, : len(samples)], data[moving:, len(samples) :]
    rates = (
        (paths - paths[:, :1]) @ from_samples
        + np.outer(paths[:, 0] - positions[:moving], from_gap)
        + np.outer(old[:moving], from_old)
    )
    return np.vstack([rates, values @ reading.keeping_ends[:, int(table.continuous) :]]) - old[:, None]


def boundary_transposed(
    constraints: Constraints, table: Tableau, interval: Interval, weights: np.ndarray
) -> np.ndarray:
    """The weighted increments' derivatives by the old displacement and unknown, (fixed unknown, 2)."""
    moving, (_, _, from_gap, from_old) = constraints.integrated, _rate_rule(table, interval)
    found = np.outer(weights.sum(axis=1), [0, -1.0])
    found[:moving, 0] -= weights[:moving] @ from_gap * ~constraints.stays[:moving]
    found[:moving, 1] += weights[:moving] @ from_old
    return found


def _rate_rule(table: Tableau, interval: Interval) -> tuple[np.ndarray, ...]:
    """Sample times, and the stages' velocities from the way gone by then, a gap, and the old velocity."""
    count, (inverse, from_old, _) = len(table.nodes) + 3, _conditions(table)
    times, fractions, weights = interval.rule(count)
    right, of_gap = _moments(table, tuple(fractions.ravel()), tuple(weights.ravel()))
    if len(right) < len(inverse):
        at_end = np.zeros(times.size)
        at_end[-count:] = _last_slope(count) * (interval.size / (times[-1, -1] - times[-1, 0]))
        right, of_gap = np.vstack([right, at_end]), np.append(of_gap, 1)
    return times.ravel(), (inverse @ right).T / interval.size, inverse @ of_gap / interval.size, from_old


@functools.lru_cache(maxsize=8)
def _moments(
    table: Tableau, fractions: tuple[float, ...], weights: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the derivative, (moment, sample), and of a gap. Taken by parts, they hold across jumps."""
    tests = _conditions(table)[2]
    moments = -legendre.legval(2 * np.array(fractions) - 1, legendre.legder(tests, scl=2)) * weights
    moments[:, -1] += 1
    return moments, tests[0]


@functools.cache
def _last_slope(count: int) -> np.ndarray:
    return lagrange(lobatto_rule(count)[0], np.ones(1), 1)[0]


@functools.cache
def _conditions(table: Tableau) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stages' velocities from their moments and their last value, and from the old velocity.

    Also the Legendre coefficients of the polynomials that the moments are taken with.
    """
    points, weights = gauss_rule(len(table.nodes))
    moments = max(1, len(table.stages) - 1)
    left = legendre.legvander(2 * points - 1, moments - 1).T * weights @ lagrange(table.nodes, points)
    if moments < len(table.stages):
        left = np.vstack([left, lagrange(table.nodes, np.ones(1))])
    inverse = np.linalg.inv(left[:, int(table.continuous) :])
    return inverse, -inverse @ left[:, 0] * table.continuous, np.eye(moments)
