"""Integrals of formulas in time, such as a displacement from a record of accelerations."""

import math

import numpy as np
import ufl
from ufl.core.expr import Expr

from biotcg.errors import InputError
from biotcg.formulas.evaluation import Formulas, components
from biotcg.formulas.parameters import parameters_in
from biotcg.formulas.separation import separate
from biotcg.formulas.signals import signal_of
from biotcg.formulas.timeline import Timeline

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_FIRST_SPAN, _PANELS = 2.0**-20, 2048
_MOST_HALVINGS, _MOST_PANELS = 40, 10**6


def integrated(value: Expr, time: Expr, start: float, count: int) -> Expr:
    """The value integrated once or twice from the start."""
    parts = separate(components(value), time)
    if parts.remainder:
        raise InputError(
            "a value that is integrated in time must be a sum of products of a function of x and a function "
            "of t. Give its integral instead."
        )
    for name in parameters_in(*parts.in_time):
        raise InputError(
            f'"{name}" stands in a function of t that is integrated, and cannot be fitted there.'
        )
    signals = [signal_of(_Antiderivative(factor, time, start, count), time) for factor in parts.in_time]
    entries = [
        sum((signal * term[index] for signal, term in zip(signals, parts.in_space, strict=True)), ufl.zero())
        for index in range(math.prod(value.ufl_shape))
    ]
    return ufl.as_vector(entries) if value.ufl_shape else entries[0]


class _Antiderivative:
    """By Gauss's rule on panels that end at the integrand's kinks and pulses, and are halved where they miss.

    Spans of doubling length get their panels when first needed, so values do not depend on the steps.
    """

    def __init__(self, factor: Expr, time: Expr, start: float, count: int) -> None:
        self._formula, self._start, self._count = Formulas([factor], time), start, count
        self.integrand, self._time = factor, time
        self._ends, self._integrals, self._span = np.array([start]), np.zeros((2, 1)), _FIRST_SPAN

    def __call__(self, times: np.ndarray) -> np.ndarray:
        at = np.maximum(np.ravel(times), self._start)
        while self._ends[-1] < at.max(initial=-math.inf) < math.inf:
            self._extend()
        panel = np.searchsorted(self._ends, at, side="right") - 1
        lows, (first, second) = self._ends[panel], self._integrals[:, panel]
        within = np.where(at > lows, self._moments(lows, at)[self._count - 1], 0)
        return (within + (first if self._count == 1 else second + first * (at - lows))).reshape(
            np.shape(times)
        )

    def _moments(self, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        """The first and the second integral over each panel, from 0 at its low end."""
        halves = (highs - lows) / 2
        values = self._formula(t=lows[:, None] + halves[:, None] * (1 + _POINTS))[0]
        return np.array([halves * (values @ _WEIGHTS), halves**2 * (values @ (_WEIGHTS * (1 - _POINTS)))])

    def _extend(self) -> None:
        low, high = self._ends[-1], self._start + self._span
        self._span *= 2
        marks = Timeline(components(self.integrand), self._time, np.empty(0)).marks(low, high)
        ends = self._refined(np.union1d(np.linspace(low, high, _PANELS + 1), marks.grid))
        of_first, of_second = self._moments(ends[:-1], ends[1:])
        firsts = np.cumsum(np.append(self._integrals[0, -1], of_first))
        seconds = self._integrals[1, -1] + np.cumsum(of_second + firsts[:-1] * np.diff(ends))
        self._ends = np.append(self._ends, ends[1:])
        self._integrals = np.hstack([self._integrals, [firsts[1:], seconds]])

    def _refined(self, ends: np.ndarray) -> np.ndarray:
        lows, highs = ends[:-1], ends[1:]
        sizes = np.abs(self._moments(lows, highs)[0])
        allowed = 1e-13 * max(sizes[np.isfinite(sizes)].sum(), np.abs(self._integrals[0]).max())
        for _ in range(_MOST_HALVINGS):
            middles = (lows + highs) / 2
            whole, left, right = (
                self._moments(*pair)[0] for pair in ((lows, highs), (lows, middles), (middles, highs))
            )
            rough = np.abs(left + right - whole) > allowed
            if not rough.any() or len(ends) > _MOST_PANELS:
                break
            ends = np.append(ends, middles[rough])
            lows, highs = np.append(lows[rough], middles[rough]), np.append(middles[rough], highs[rough])
        return np.unique(ends)
