"""The times at which a step reads its data."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from biotcg.timestepping.schemes import Tableau, lagrange, lobatto_rule

_SAME_TIME = 1e-12


def is_among(time: float, others: Iterable[float]) -> bool:
    """Whether it is one of these times, but for rounding errors."""
    return any(math.isclose(time, other, rel_tol=_SAME_TIME) for other in others)


class Rule(NamedTuple):
    """For means over a step. Each array is (piece, point), with a piece between each two breaks."""

    times: np.ndarray
    fractions: np.ndarray
    weights: np.ndarray


class Reading(NamedTuple):
    """From the data at some times to the values that a scheme takes at its nodes: (time, node) matrices."""

    times: np.ndarray
    keeping_ends: np.ndarray
    """The values at the step's ends are the data's own."""
    keeping_mean: np.ndarray
    """The mean is exact. The two differ only where a scheme has no node inside the step."""


@dataclass(frozen=True)
class Interval:
    """One step's span. Data that jump at its start or its end count with their values inside it."""

    start: float
    size: float
    end: float
    """The time that it reaches, free of summed rounding errors."""
    after_jump: bool = False
    before_jump: bool = False
    breaks: tuple[float, ...] = ()
    """The times inside it at which data have a kink or a jump."""
    rough: bool = False
    """Whether some data have a time series or a switch, here or at another time."""

    @property
    def margin(self) -> float:
        """Times that are nearer to each other than this count as one."""
        return max(1e-11 * self.size, 4 * _SAME_TIME * max(abs(self.start), abs(self.end)))

    def times(self, fractions: np.ndarray) -> np.ndarray:
        return np.clip(
            self.start + self.size * fractions,
            self.start + self.after_jump * self.margin,
            self.end - self.margin if self.before_jump else None,
        )

    def rule(self, count: int) -> Rule:
        """Lobatto's, with this many points on each piece. They keep a margin from the breaks."""
        points, weights = lobatto_rule(count)
        (first, last), breaks = self.times(np.array([0.0, 1.0])), np.array(self.breaks)
        lows, highs = np.append(first, breaks + self.margin), np.append(breaks - self.margin, last)
        ends = np.concatenate([[0.0], (breaks - self.start) / self.size, [1.0]])
        return Rule(
            lows[:, None] + np.outer(highs - lows, points),
            ends[:-1, None] + np.outer(np.diff(ends), points),
            np.outer(np.diff(ends), weights),
        )

    def reading(self, table: Tableau) -> Reading:
        """Smooth data are sampled at the nodes, as the paper does. Others are integrated.

        Then the values at the inner nodes are those that make as many moments exact, the mean first. The
        ends keep their values, since whatever follows its data at once must meet them there.
        """
        nodes, sampled = table.nodes, np.eye(len(table.nodes))
        if not (self.breaks or (self.rough and len(nodes) == 1)):
            return Reading(self.times(nodes), sampled, sampled)
        times, fractions, weights = (each.ravel() for each in self.rule(len(nodes) + 3))
        inner = np.flatnonzero((nodes > 0) & (nodes < 1))
        tests = legvander(2 * fractions - 1, max(len(inner) - 1, 0)) * weights[:, None]  # (time, moment)
        of_nodes = lagrange(nodes, fractions).T @ tests  # (node, moment)
        missed = np.vstack([-of_nodes, tests])  # What sampling leaves out of each moment, (time, moment).
        matrix = np.pad(sampled, [(0, len(times)), (0, 0)])
        if len(inner):
            matrix[:, inner] += missed @ np.linalg.inv(of_nodes[inner])
        return Reading(np.append(self.times(nodes), times), matrix, matrix if len(inner) else matrix + missed)
