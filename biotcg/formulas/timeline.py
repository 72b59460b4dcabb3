"""What a load or a boundary value does in time: where it bends, where it jumps, and where it has a pulse.

Sampling a formula would miss a short pulse. But each pulse of a formula is made by a simpler part that passes
through zero, such as t - 100 in exp(-(t - 100)^2) or in abs(t - 100) < 1. So the parts are searched in turn,
from the inside out, and each hands the times that it found on to the next.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from biotcg.formulas.evaluation import Formulas, depends_on_time, is_formula, nodes_in
from biotcg.formulas.separation import only_time, separate
from biotcg.formulas.signals import TimeSeries, series_behind

_COMPARISONS = (classes.LT, classes.LE, classes.GT, classes.GE, classes.MinValue, classes.MaxValue)
_FIRST_GRID = np.append(0, (np.arange(1, 128) + 0.4 * np.sin(np.arange(1, 128) ** 2)) / 128)
"""Uneven, so that no period falls between all of its points."""
_STRAIGHT = 0.01
"""Of a function's range: how far it may lie from the chord between two times of the grid."""
_MOST_TIMES, _MOST_HALVINGS = 200_000, 70

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Marks:
    """Sorted times within a span."""

    breaks: np.ndarray
    """Where the value has a kink or a jump. Between them it is smooth."""
    jumps: np.ndarray
    grid: np.ndarray
    """Between these it is nearly straight. They include the breaks, and the span's ends."""


@dataclass(frozen=True)
class _Gate:
    """A part of a formula that does something when it passes one of some levels."""

    function: Function
    levels: np.ndarray
    breaks: bool
    """Whether the whole then has a kink or a jump."""


class Timeline:
    """That of one value. Constants in it may be assigned between two calls."""

    def __init__(self, scalars: Sequence[Expr], time: Expr, point: np.ndarray) -> None:
        """Where x and t do not separate in its components, as in a moving load, it is read at `point`."""
        parts = separate(scalars, time)
        mixed = [each for each in parts.remainder or [] if depends_on_time(each, time)]
        exact = [each for each in parts.in_time if depends_on_time(each, time)]
        exact += [part for each in mixed for part in parts_in_time(each, time)]
        self._exact = Formulas(exact, time)
        sampled = [each for each in mixed if is_formula(each)]
        self.formulas = exact + sampled
        self._all, self._point = Formulas(self.formulas, time), point[:, None]
        self._gates = list(self._gates_of(exact + sampled, time))
        self._constants = [
            node
            for each in exact + sampled
            for node in nodes_in(each)
            if isinstance(node, fd.Constant) and node is not time and not series_behind(node)
        ]
        self.is_rough = any(gate.breaks for gate in self._gates)
        """Whether it has a time series or a switch."""
        self._known: tuple[list[bytes], Marks] | None = None

    def values(self, times: np.ndarray) -> np.ndarray:
        """The functions of time that it is made of, (function, time)."""
        return np.nan_to_num(self._all(self._point, times), posinf=0, neginf=0)

    def marks(self, start: float, end: float) -> Marks:
        """For a span that holds this one. Steps that follow each other find it there already."""
        constants = [each.values().tobytes() for each in self._constants]
        if self._known and self._known[0] == constants:
            first, last = self._known[1].grid[[0, -1]]
            if first <= start and end <= last:
                return self._known[1]
            start, end = min(start, first), max(end, 2 * last - first)
        self._known = constants, self._search(start, end)
        return self._known[1]

    def _gates_of(self, formulas: Sequence[Expr], time: Expr) -> Iterator[_Gate]:
        def gate(part: Expr, breaks: bool, levels: Sequence[float] | np.ndarray = (0.0,)) -> _Gate:
            formula = Formulas([ufl.as_ufl(part)], time)
            return _Gate(lambda t: formula(self._point, t)[0], np.unique(levels), breaks and only_time(part))

        for node in dict.fromkeys(node for each in formulas for node in nodes_in(each)):
            if not depends_on_time(node, time):
                continue
            if behind := series_behind(node):
                source, argument = behind
                if isinstance(source, TimeSeries):
                    yield gate(argument, True, source.times)
                else:
                    yield from self._gates_of([source.integrand], time)
            elif isinstance(node, _COMPARISONS):
                yield gate(node.ufl_operands[0] - node.ufl_operands[1], True)
            elif isinstance(node, classes.Abs):
                yield gate(node.ufl_operands[0], True)
            elif isinstance(node, classes.Sum | classes.Sin | classes.Cos):
                yield gate(node, False)

    def _search(self, start: float, end: float) -> Marks:
        grid, breaks = np.append(start + (end - start) * _FIRST_GRID, end), np.empty(0)
        with np.errstate(all="ignore"):
            for gate in self._gates:
                grid = _refined(gate.function, grid, near_zero=len(gate.levels) == 1)
                before, after = _crossings(gate, grid)
                grid = np.unique(np.concatenate([grid, before, after]))
                if gate.breaks:
                    breaks = np.union1d(breaks, _plainer(before, after))
            grid = _refined(self.values, grid, near_zero=False)
            return Marks(breaks, breaks[self._jumps_at(breaks, end - start)], grid)

    def _jumps_at(self, breaks: np.ndarray, span: float) -> np.ndarray:
        """Across a kink the change grows with the distance, and across a jump it does not."""
        hair = 4 * np.spacing(np.abs(breaks)) + 1e-14 * span
        sides = [self._exact(t=breaks + each * hair) for each in (-8, -1, 1, 8)]
        near, far = np.abs(sides[2] - sides[1]), np.abs(sides[3] - sides[0])
        return np.asarray((near > far / 2 + 1e-12 * np.abs(sides[1])).any(axis=0))


def parts_in_time(scalar: Expr, time: Expr) -> list[Expr]:
    """The largest parts that depend on t alone."""
    return [
        part
        for node in nodes_in(scalar)
        if not only_time(node)
        for part in node.ufl_operands
        if depends_on_time(part, time) and only_time(part) and not (part.ufl_shape or part.ufl_free_indices)
    ]


def _refined(function: Function, grid: np.ndarray, near_zero: bool) -> np.ndarray:
    """With spans halved until the function is straight on each; with `near_zero`, also where it dips to 0."""
    values = np.atleast_2d(function(grid))  # (function, time)
    lows, highs, at_lows, at_highs = grid[:-1], grid[1:], values[:, :-1], values[:, 1:]
    finite = np.nan_to_num(values, posinf=0, neginf=0)
    noise, ranges = 1e-12 * np.abs(finite).max(axis=1, keepdims=True), np.ptp(finite, axis=1, keepdims=True)
    for _ in range(_MOST_HALVINGS):
        middles = (lows + highs) / 2
        at_middles = np.atleast_2d(function(middles))
        allowed = _STRAIGHT * ranges
        if near_zero:
            nearest = np.minimum(np.abs(at_lows), np.abs(at_highs))
            allowed = np.where(at_lows * at_highs > 0, np.minimum(allowed, nearest / 4), allowed)
        bent = (np.abs(at_middles - (at_lows + at_highs) / 2) > allowed + noise).any(axis=0)
        bent &= (lows < middles) & (middles < highs)
        if not bent.any() or len(grid) > _MOST_TIMES + len(values[0]):
            break
        grid = np.append(grid, middles[bent])
        lows, highs = np.append(lows[bent], middles[bent]), np.append(middles[bent], highs[bent])
        at_lows = np.hstack([at_lows[:, bent], at_middles[:, bent]])
        at_highs = np.hstack([at_middles[:, bent], at_highs[:, bent]])
    return np.sort(grid)


def _crossings(gate: _Gate, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two neighbouring times between which it passes a level, for each passage."""
    # A level that is met at the span's very end is passed a moment beyond it.
    hair = 4 * np.spacing(np.abs(grid[[0, -1]]).max())
    wider = np.concatenate([[grid[0] - hair], grid, [grid[-1] + hair]])
    values = gate.function(wider)
    passed = np.searchsorted(gate.levels, values, side="right")
    counts = np.abs(np.diff(passed)) * np.isfinite(np.diff(values))
    spans = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(spans)) - np.repeat(np.cumsum(counts) - counts, counts)
    levels = gate.levels[np.minimum(passed[spans], passed[spans + 1]) + within]
    lows, highs, rising = wider[spans], wider[spans + 1], passed[spans] < passed[spans + 1]
    for _ in range(_MOST_HALVINGS if len(spans) else 0):
        middles = (lows + highs) / 2
        beyond = (gate.function(middles) >= levels) == rising
        lows, highs = np.where(beyond, lows, middles), np.where(beyond, middles, highs)
    return np.clip(lows, grid[0], grid[-1]), np.clip(highs, grid[0], grid[-1])


def _plainer(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Of two neighbouring numbers, the one that a user would have typed."""
    return np.where(np.char.mod("%.15g", before).astype(float) == before, before, after)
