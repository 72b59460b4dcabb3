"""The steady flow under a water table, which Newton's method alone would rarely find.

It sets out from ground that hardly drains, and sharpens the curves bit by bit. The solid stays as it is.
"""

from collections.abc import Callable

import numpy as np

from biotcg.solvers.nonlinear.newton import NoConvergence
from biotcg.solvers.nonlinear.restrained import RestrainedNewton
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.general_state import GeneralState

_BLUNTEST = 1e-3
"""The first factor on the curves' steepness."""
_FIRST_STRIDE, _LEAST_STRIDE = 0.25, 2e-3
"""In the logarithm of that factor, as shares of the way."""
_ON_THE_WAY = 1e-5
"""The tolerance of all solves but the last."""
_MOST_ITERATIONS, _FEW_ITERATIONS = 25, 6


class _Scalars:
    """An equation for the scalars alone, with tangents that are new in each iteration."""

    worth, misfit = 20.0, 0

    def __init__(self, whole: GeneralState, factorise: Callable[[np.ndarray], None]) -> None:
        self._whole, self._factorise, self.tangents = whole, factorise, self
        self.spaces, self.holds, self.loading = whole.spaces, whole.holds, whole.loading
        self.scale = whole.scale * (whole.spaces.signs < 0)
        self.base, self.size, self.is_linear = whole.base, whole.size, False
        self.slopes, self.approximate = whole.slopes, whole.approximate
        self.displaced, self.reconsider = whole.displaced, whole.reconsider

    def residual(self, x: np.ndarray) -> np.ndarray:
        self._x, self.wasted = x, np.inf
        return self._whole.residual(x)

    def restrained(self, x: np.ndarray, direction: np.ndarray, share: float) -> np.ndarray:
        return self._whole.stepper.restraint(self.base[:, None] + x, direction, share)

    def renew(self) -> bool:
        self._factorise(self._x)
        return True


def steady_scalars(
    whole: GeneralState, factorise: Callable[[np.ndarray], None], options: StageOptions, x: np.ndarray
) -> np.ndarray:
    """From a change x that has the prescribed values. Collective."""
    equation, steep = _Scalars(whole, factorise), whole.stepper.equations.steep
    reference = RestrainedNewton(equation, options).size_of(equation.residual(x))
    done, stride = 0.0, _FIRST_STRIDE if steep else 1.0
    try:
        while done < 1:
            goal = min(done + stride, 1.0)
            if steep:
                steep.sharpness.assign(_BLUNTEST ** (1 - goal))
            newton = RestrainedNewton(
                equation, options, _ON_THE_WAY * (goal < 1), _MOST_ITERATIONS * (1 if steep else 4)
            )
            try:
                x, done = newton.solve_from(x, x, reference=reference), goal
            except NoConvergence:
                if not steep or (stride := (goal - done) / 2) < _LEAST_STRIDE:
                    raise
            else:
                stride *= 1.5 if newton.steps <= _FEW_ITERATIONS else 1
    finally:
        if steep:
            steep.sharpness.assign(1.0)
    return x
