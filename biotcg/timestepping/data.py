"""How the loads and boundary values of one phase vary in time, and whether steps can follow them."""

import functools
import math
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from biotcg.discretisation.equations import VECTOR, Equations, Load, Prescribed
from biotcg.discretisation.general import times_in
from biotcg.formulas.evaluation import Formulas, components, depends_on_time, jump_times
from biotcg.formulas.timeline import Timeline
from biotcg.mesh.geometry import bounding_box
from biotcg.mesh.points import position
from biotcg.timestepping.interval import Interval, is_among
from biotcg.timestepping.schemes import lagrange

_SIXTEENTHS = np.linspace(0, 1, 17)
_NEARBY = np.array([-4, -2, 3, 5])
"""In steps."""
_MISSED_IN_A_STEP, _MISSED_IN_ALL, _MISSED_AT_MOST = 0.5, 0.25, 0.05
"""Steps are too long if one misses rises and falls of half a value's range, or all a quarter of its travel.
The size that is then advised misses a twentieth."""


@dataclass(frozen=True)
class Unresolved:
    """A value that rises and falls between the times at which the steps read it."""

    label: str
    time: float
    size: float
    """Of the worst step, which begins at `time`."""
    needed: float
    """A size that would follow it."""
    integrated: bool
    """Whether its integral is right nevertheless."""

    def __str__(self) -> str:
        lost = (
            "Its total goes in, but the response to its rises and falls is lost"
            if self.integrated
            else "It is only sampled, so even its total may be wrong"
        )
        return (
            f"steps of {self.size:.3g} s cannot resolve the {self.label}, which rises and falls within "
            f"the step from t = {self.time:g}. {lost}. Use steps of {self.needed:.2g} s, or a tolerance."
        )


class DataInTime:
    """Creating it is collective. It gives the same answers on all ranks."""

    def __init__(self, equations: Equations, start: float) -> None:
        self._start = start
        data: list[Load | Prescribed] = [*equations.loads, *equations.prescribed, *equations.slips]
        varying = [each for each in data if depends_on_time(each.value, equations.time)]
        in_terms = [(term.label, times_in(term, equations)) for term in equations.general]
        for screen in (each for each in equations.screens if each.carried):
            assert screen.carried
            if (given := screen.carried.given) is not None and depends_on_time(given, equations.time):
                in_terms.append((f"water of the {screen.label}", [given]))
        varying += [Load(VECTOR, ufl.as_vector(parts), label=label) for label, parts in in_terms if parts]
        self._sampled = {label for label, _ in in_terms}
        middle = np.mean(bounding_box(equations.mesh), axis=0) if varying else np.empty(0)
        timeline_of = functools.cache(lambda scalars: Timeline(scalars, equations.time, middle))
        self._timelines = [(each.label, timeline_of(_scalars(each, equations))) for each in varying]
        formulas = Formulas([part for _, each in self._timelines for part in each.formulas], equations.time)
        self._all = functools.partial(formulas, middle[:, None])
        self.varies = bool(varying)
        self._rough = [timeline for _, timeline in self._timelines if timeline.is_rough]
        self.series_jumps = {time for each in varying for time in jump_times(each.value, equations.time)}
        """When time series jump. All steps land there."""

    def jumps(self, start: float, end: float) -> set[float]:
        """Those of expressions too."""
        return self.series_jumps.union(*(each.marks(start, end).jumps.tolist() for each in self._rough))

    def interval(self, start: float, size: float, end: float) -> Interval:
        plain, marks = Interval(start, size, end), [each.marks(start, end) for each in self._rough]
        if not marks:
            return plain
        low, high, margin = start - 2 * plain.margin, end + 2 * plain.margin, 2 * plain.margin
        breaks = np.unique(np.concatenate([_between(each.breaks, low, high) for each in marks]))
        jumps = np.concatenate([_between(each.jumps, low, high) for each in marks])
        inside = _between(breaks, start + margin, end - margin)
        return Interval(
            start,
            size,
            end,
            bool((jumps <= start + margin).any()) or is_among(start, self.series_jumps),
            bool((jumps >= end - margin).any()) or is_among(end, self.series_jumps),
            tuple(inside[np.diff(inside, prepend=-math.inf) > 2 * margin].tolist()),
            rough=True,
        )

    def grid(self, start: float, end: float) -> np.ndarray:
        """Times from start to end, between which all values are smooth and nearly straight."""
        inside = [_between(each.marks(start, end).grid, start, end) for _, each in self._timelines]
        return np.unique(np.concatenate([[start, end], *inside]))

    def bend_within(self, interval: Interval) -> bool:
        """Whether some value does not go along a straight line in this step."""
        values = [each.values(interval.times(np.array([0, 0.4, 1]))) for _, each in self._timelines]
        return any((np.abs(each @ [0.6, -1, 0.4]) > 1e-9 * np.abs(each).max(axis=1)).any() for each in values)

    def jump_within(self, interval: Interval) -> bool:
        """Whether a value jumps as the step begins, or makes half of its change in a sixteenth of it."""
        if self.varies:
            nearby = np.maximum(interval.start + interval.size * _NEARBY, self._start)
            values = np.nan_to_num(
                self._all(np.append(interval.times(_SIXTEENTHS), nearby)), posinf=0, neginf=0
            )
            own, around = np.split(values, [len(_SIXTEENTHS)], axis=1)
            changes = np.abs(np.diff(own))
            # The tail of a pulse falls steeply for ever, but is nothing beside the steps before it.
            counting = np.maximum(1e-3 * np.abs(own).max(axis=1), 1e-6 * np.abs(around).max(axis=1))
            if (changes.max(axis=1) > np.maximum(changes.sum(axis=1) / 2, counting)).any():
                return True
        return interval.after_jump

    def hide_from(self, interval: Interval, nodes: np.ndarray, tolerance: float) -> bool:
        """Whether a value does more within this span than a step and its two halves can tell between them.

        They read it at the fractions `nodes`. `tolerance` is a share of the value's range.
        """
        start, end, margin = interval.start, interval.end, 2 * interval.margin
        for _, timeline in self._timelines:
            grid = timeline.marks(start, end).grid
            if not len(times := _between(grid, start + margin, end - margin)):
                continue
            fractions = (times - start) / interval.size
            whole, first, second = (
                timeline.values(interval.times(shift + part * nodes))
                @ lagrange(nodes, (fractions - shift) / part).T
                for shift, part in ((0, 1), (0, 0.5), (0.5, 0.5))
            )
            halves = np.where(fractions <= 0.5, first, second)
            unseen, seen = (np.abs(each - halves).max(axis=1) for each in (timeline.values(times), whole))
            if (excess := unseen - 2 * seen).max() > 0 and (
                excess > tolerance * np.ptp(timeline.values(grid), axis=1) + 1e-12 * np.abs(whole).max(axis=1)
            ).any():
                return True
        return False

    def unresolved(self, ends: np.ndarray, nodes: np.ndarray) -> list[Unresolved]:
        """The values that steps between these times cannot follow, if they read them at these fractions."""
        found = (_unresolved(label, timeline, ends, nodes) for label, timeline in self._timelines)
        return [
            replace(each, integrated=each.integrated and each.label not in self._sampled)
            for each in found
            if each
        ]


def _scalars(data: Load | Prescribed, equations: Equations) -> tuple[Expr, ...]:
    value, mesh = data.value, equations.mesh
    if isinstance(data, Load) and data.point is not None and ufl.domain.extract_domains(value):
        value = ufl.replace(value, {ufl.SpatialCoordinate(mesh): fd.Constant(position(mesh, data.point))})
    return tuple(data.scalars if isinstance(data, Load) and value is data.value else components(value))


def _between(times: np.ndarray, low: float, high: float) -> np.ndarray:
    return times[np.searchsorted(times, low, side="right") : np.searchsorted(times, high)]


def _unresolved(label: str, timeline: Timeline, ends: np.ndarray, nodes: np.ndarray) -> Unresolved | None:
    # With a look ahead, so that a few steps near a peak are not judged by their own small range.
    grid = timeline.marks(ends[0], max(ends[-1], ends[0] + 32 * (ends[1] - ends[0]))).grid
    ranges = np.ptp(timeline.values(grid), axis=1)
    missed, travel = _travels(timeline, grid, ends, nodes)
    too_long = missed.max(axis=1) > _MISSED_IN_A_STEP * ranges
    too_long |= missed.sum(axis=1) > _MISSED_IN_ALL * np.maximum(travel, 2 * ranges)
    for row in np.flatnonzero(too_long & (ranges > 1e-9 * np.abs(timeline.values(grid)).max(axis=1)))[:1]:
        start, end = ends[missed[row].argmax() :][:2]
        for size in (end - start) / 2.0 ** np.arange(1, 18):
            # Wherever such steps may fall, with a step beyond each end of this one.
            tried = (np.arange(start - shift * size, end + size, size) for shift in (0.3, 0.6, 1))
            found = (_travels(timeline, grid, np.unique(each.clip(*ends[[0, -1]])), nodes) for each in tried)
            if all(left[row].sum() <= _MISSED_AT_MOST * whole[row] for left, whole in found):
                break
        return Unresolved(label, start, end - start, size, timeline.is_rough)
    return None


def _travels(
    timeline: Timeline, grid: np.ndarray, ends: np.ndarray, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rises and falls that each step misses, (function, step), and each function's whole travel."""
    read = np.append(ends[0], ends[:-1, None] + np.diff(ends)[:, None] * nodes[nodes > 0])
    fine = np.union1d(read, _between(grid, ends[0], ends[-1]))
    travelled = [
        np.cumsum(np.abs(np.diff(values := timeline.values(each), prepend=values[:, :1])), axis=1)
        for each in (fine, read)
    ]
    at_ends = read[:: np.count_nonzero(nodes)]
    true, seen = travelled[0][:, np.searchsorted(fine, at_ends)], travelled[1][:, :: np.count_nonzero(nodes)]
    return np.diff(true - seen), true[:, -1]
