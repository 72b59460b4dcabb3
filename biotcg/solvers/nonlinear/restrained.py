"""Newton's method for terms that switch or fall off steeply, as those of a water table do.

Each unknown moves only as far as its terms' slopes can be trusted. If the scalars' residual still grows, the
step is halved a few times and then taken anyway: it must often grow while a face changes from dry to wet.
"""

from typing import Protocol

import numpy as np

from biotcg.solvers.nonlinear.damped import DampedNewton, Iterate, YieldingEquation
from biotcg.solvers.nonlinear.newton import ROUNDING, NoConvergence

_MOST_HALVINGS = 3
_FORCING = 1e-3
"""The tolerance of the linear solves. Dry ground weighs little in the residual, and looser ones lose it."""
_STRICTER = 1e-2
"""A factor on the tolerance, since the conductance of wet faces swells the first residual."""


class RoughEquation(YieldingEquation, Protocol):
    def restrained(self, x: np.ndarray, direction: np.ndarray, share: float) -> np.ndarray:
        """A share of the direction, as far as each unknown may take it."""


class RestrainedNewton(DampedNewton):
    _equation: RoughEquation

    def _iterate(self, now: Iterate, most: int, monitor: bool) -> np.ndarray:
        try:
            return super()._iterate(now, most, monitor)
        except NoConvergence:
            self._equation.tangents.wasted = np.inf
            raise

    def _aim(self, now: Iterate) -> float:
        goal = super()._aim(now)
        if not self._equation.loading.laws:
            noise = ROUNDING * max(1e3 * self._reference, 1e2 * self._equation.size)
            self._goal = goal = max(_STRICTER * goal, noise, self._noise)
        return goal

    def _direction(self, x: np.ndarray, residual: np.ndarray, forcing: float) -> np.ndarray:
        return super()._direction(x, residual, min(forcing, _FORCING))

    def _search(self, now: Iterate, direction: np.ndarray) -> tuple[Iterate, float]:
        equation = self._equation
        for halvings in range(_MOST_HALVINGS + 1):
            change = self._held(now.x + equation.restrained(now.x, direction, 0.5**halvings)) - now.x
            found = self._at(now.x + change)
            if self.size_of(found.residual * (equation.spaces.signs < 0)[:, None]) < now.norm:
                break
        if found.norm > now.norm / 3:
            # So far from the solution the slopes change too much for old ones to serve.
            equation.tangents.wasted = np.inf
        return super()._search(now, change) if equation.loading.laws else (found, 1.0)
