"""The solution on one step, and at one time within it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from biotcg.discretisation.point_laws import PointStates
from biotcg.formulas.inputs import Captured
from biotcg.timestepping.interval import Interval
from biotcg.timestepping.memory import Recall
from biotcg.timestepping.residual import Remembered
from biotcg.timestepping.schemes import Tableau, lagrange


@dataclass(frozen=True)
class Instant:
    """What the equations need at one time, beside the state."""

    time: float
    """At which to read the data; beside a jump it is off by a hair."""
    rates: np.ndarray
    """The time derivatives of the unknowns."""
    held_loads: np.ndarray
    """The loads on the unknowns that constraints act on."""
    inputs: Captured
    memory: Remembered
    points: Callable[[], PointStates] = dict
    """What the laws' points hold then."""


@dataclass(frozen=True)
class Slab:
    """The solution on one step: a polynomial in time."""

    interval: Interval
    table: Tableau
    values: np.ndarray
    """(entry of a state, node)."""
    old: np.ndarray
    """The unknowns before the step, from which dG jumps."""
    held_loads: np.ndarray
    """(bound unknown, node)."""
    inputs: Captured
    memory: Sequence[Recall] = ()
    points: Callable[[float], PointStates] = lambda fraction: {}  # noqa: E731

    @property
    def start(self) -> float:
        return self.interval.start

    @property
    def size(self) -> float:
        return self.interval.size

    def at(self, fractions: np.ndarray) -> np.ndarray:
        """The states at these fractions of the step, (entry, fraction)."""
        return self.values @ lagrange(self.table.nodes, fractions).T

    def rates(self, fraction: float) -> np.ndarray:
        """The time derivatives of the unknowns. For dG they take in the jump."""
        table = self.table
        increments = self.values[-len(self.old) :, int(table.continuous) :] - self.old[:, None]
        return increments @ (
            (lagrange(table.points, np.array([fraction])) @ table.point_rates)[0] / self.size
        )

    def instant(self, fraction: float) -> Instant:
        table, at = self.table, np.array([fraction])
        return Instant(
            float(self.interval.times(at)[0]),
            self.rates(fraction),
            self.held_loads @ lagrange(table.nodes, at)[0],
            self.inputs,
            {each.filter.memory.name: (each.values(at), each.rates(at)) for each in self.memory},
            functools.cache(lambda: self.points(fraction)),
        )
