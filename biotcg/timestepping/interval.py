"""The times at which a step reads its data."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

_SAME_TIME = 1e-12


def is_among(time: float, others: Iterable[float]) -> bool:
    """Whether it is one of these times, but for rounding errors."""
    return any(math.isclose(time, other, rel_tol=_SAME_TIME) for other in others)


@dataclass(frozen=True)
class Interval:
    """One step's span. Data that jump at its start or its end count with their values inside it."""

    start: float
    size: float
    end: float
    """The time that it reaches, free of summed rounding errors."""
    after_jump: bool = False
    before_jump: bool = False

    @property
    def _margin(self) -> float:
        return max(1e-11 * self.size, 4 * _SAME_TIME * max(abs(self.start), abs(self.end)))

    @property
    def just_before(self) -> float:
        """A time at which the data still have the values that the step starts from."""
        return self.start - self.after_jump * self._margin

    def times(self, fractions: np.ndarray) -> np.ndarray:
        return np.clip(
            self.start + self.size * fractions,
            self.start + self.after_jump * self._margin,
            self.end - self._margin if self.before_jump else None,
        )
