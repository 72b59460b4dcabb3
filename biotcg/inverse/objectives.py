"""What a gradient is taken of: a misfit at probes, or a functional in UFL."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Protocol

import firedrake as fd
import numpy as np
import ufl
from scipy import sparse

from biotcg.diagnostics.solution import Context, Solution
from biotcg.discretisation.equations import VECTOR, sign
from biotcg.errors import InputError, require_finite
from biotcg.inverse.backward import Seeds
from biotcg.inverse.forces import TransposedReactions
from biotcg.inverse.forms import slopes_of
from biotcg.inverse.linearised import check_forces_at_start
from biotcg.inverse.observations import Observation, Readings
from biotcg.inverse.transposed import TransposedPhase
from biotcg.mesh.elements import set_values
from biotcg.mesh.names import Place
from biotcg.mesh.points import Points, as_key
from biotcg.results.probes import AnyProbe, BoundaryProbe, PointProbe, field_places, keys_of
from biotcg.timestepping.moves import Move, Position
from biotcg.timestepping.schemes import gauss_rule, lagrange
from biotcg.timestepping.slab import Instant, Slab
from biotcg.timestepping.stepper import Stepper
from biotcg.units.measures import SECONDS
from biotcg.units.quantities import UnitsMet


@dataclass(frozen=True, eq=False)
class Misfit:
    """Half the sum of ((model - value) / uncertainty)^2 over `Observation`s.

    These are of fields at `PointProbe`s, and of forces and outflows at `BoundaryProbe`s.
    """

    probes: Sequence[AnyProbe]
    observations: Sequence[Observation]


@dataclass(frozen=True, eq=False)
class Functional:
    """A form in UFL, integrated over the run, or summed over some `times`.

    `form` builds it from an object with the Functions `displacement`, `velocity` and each scalar field by its
    name, and the Constant `time`: ``lambda state: state.pressure**2 * dx``. A temperature is T - T0.
    """

    form: Callable[[Any], ufl.Form]
    times: Sequence[float] | None = None

    def __post_init__(self) -> None:
        UnitsMet().convert_fields(self, {"times": SECONDS})


@dataclass(frozen=True)
class Piece:
    """The solution from just after `start` to `end`, as (entry of a state, node): a step, or the start."""

    start: float
    end: float
    nodes: np.ndarray
    values: np.ndarray
    stepper: Stepper
    instant: Callable[[float], Instant]
    """At a fraction of it."""
    slab: Slab | None = None

    @classmethod
    def of(cls, move: Move) -> "Piece":
        slab = move.slab
        return cls(
            slab.start, slab.interval.end, slab.table.nodes, slab.values, move.stepper, slab.instant, slab
        )

    @classmethod
    def first(cls, stepper: Stepper, position: Position) -> "Piece":
        values = position.state[:, None]
        return cls(
            -math.inf, position.time, np.zeros(1), values, stepper, lambda _: stepper.instant(position, {})
        )

    @classmethod
    def until(cls, solution: Solution) -> "Piece":
        """The step that ends with this solution, or the start."""
        slab, stepper = solution.slab, solution.context.stepper
        if slab is None:
            values = solution.values[:, None]
            return cls(-math.inf, solution.time, np.zeros(1), values, stepper, lambda _: solution.instant())
        return cls(slab.start, slab.interval.end, slab.table.nodes, slab.values, stepper, slab.instant, slab)

    def fraction(self, time: float) -> float:
        return min((time - self.start) / self.slab.size, 1.0) if self.slab else 0.0

    def seeds(self, values: np.ndarray) -> Seeds:
        size = self.stepper.spaces.size
        return Seeds(values, np.zeros((size, len(self.nodes))), np.zeros(size))

    def weights(self, times: np.ndarray) -> np.ndarray:
        """(time, node)."""
        fractions = (times - self.start) / (self.end - self.start) if len(self.nodes) > 1 else 0 * times
        return lagrange(self.nodes, fractions)


class Objective(Protocol):
    """Every method is collective."""

    def value(self, piece: Piece) -> float: ...

    def seeds(self, piece: Piece, phase: TransposedPhase) -> tuple[float, Seeds]:
        """The value with its derivatives. Those by references and by the controls are added to `phase`."""


def objective_for(given: Misfit | Functional, context: Context, start: float, end: float) -> Objective:
    if not isinstance(given, Misfit | Functional):
        raise InputError(
            f"the objective must be a biotcg.Misfit or a biotcg.Functional, not {type(given).__name__}."
        )
    return (
        _Squares(given, context, start, end)
        if isinstance(given, Misfit)
        else FormObjective(given, context, start, end)
    )


class _Squares:
    def __init__(self, misfit: Misfit, context: Context, start: float, end: float) -> None:
        self._readings = readings = Readings(misfit.observations, misfit.probes, context.body, start, end)
        self._context, self._spaces = context, context.spaces
        self._reactions: TransposedReactions | None = None
        spaces, places, dimension = context.spaces, field_places(context.body), context.spaces.dimension
        self._points: dict[int, tuple[Points, int]] = {}
        """By observation, a point and a component of the fields."""
        self._boundaries: dict[int, tuple[Place, int, int, float]] = {}
        """By observation, a boundary, a field and its component, and the factor on what enters there."""
        rows, offsets, gap = [], np.zeros(len(readings.columns)), sparse.csr_array((1, spaces.vector_size))
        for index, (probe, key) in enumerate(readings.columns):
            if isinstance(probe, BoundaryProbe):
                place = keys_of(probe, context.body).index(key)
                field, component = (VECTOR, place) if place < dimension else (1 + place - dimension, 0)
                self._boundaries[index] = probe.on, field, component, sign(field)
                rows.append(sparse.csr_array((1, spaces.vector_size + spaces.size)))
                continue
            if key not in places or not isinstance(probe, PointProbe):
                raise InputError(
                    f'a misfit takes the fields at points, forces and outflows, and not "{probe.name}.{key}".'
                )
            (place, offsets[index]), point = places[key], as_key([probe.at])
            if math.isnan(offsets[index]):
                raise readings.absent(int(np.argmax(readings.owners == index)))
            self._points[index] = point, (component := place - dimension * (place >= dimension))
            weights = context.sampler(point)[0][[component]]
            rows.append(sparse.hstack([weights, gap][:: 1 if place < dimension else -1]))
        self._rows = sparse.csr_array(sparse.vstack(rows))  # (observation, entry of a state)
        self._data = readings.values - offsets[readings.owners]
        self._absent = self._absent_fields()

    def _absent_fields(self) -> list[int]:
        """The observations whose field does not live at the probe in the present phase."""
        sampler = self._context.sampler
        return [index for index, (point, row) in self._points.items() if not sampler(point)[1][0, row]]

    def _at_boundaries(self, piece: Piece, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, Solution]]:
        """For each time with forces or outflows: their places among the chosen readings, and the solution."""
        times, own = self._readings.times[chosen], np.isin(self._readings.owners[chosen], [*self._boundaries])
        for time in np.unique(times[own]):
            state = piece.values @ piece.weights(np.array([time]))[0]
            instant = functools.cache(functools.partial(piece.instant, piece.fraction(time)))
            yield np.flatnonzero(own & (times == time)), Solution(self._context, time, state, instant)

    def _residuals(self, piece: Piece) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        readings = self._readings
        if piece.stepper is not self._context.stepper:
            self._context = Context(self._context.model, piece.stepper)
            self._absent = self._absent_fields()
        chosen = readings.within(piece.start, piece.end)
        owners, weights = readings.owners[chosen], piece.weights(readings.times[chosen])
        for reading in chosen[np.isin(owners, self._absent)][:1]:
            raise readings.absent(reading)
        model = (self._spaces.comm.allreduce(self._rows @ piece.values)[owners] * weights).sum(axis=1)
        for places, solution in self._at_boundaries(piece, chosen):
            for place in places:
                on, field, component, factor = self._boundaries[owners[place]]
                model[place] = factor * solution.entering(on, field)[component]
        return chosen, weights, readings.weights[chosen] * (model - self._data[chosen])

    def value(self, piece: Piece) -> float:
        return float(np.sum(self._residuals(piece)[2] ** 2) / 2)

    def seeds(self, piece: Piece, phase: TransposedPhase) -> tuple[float, Seeds]:
        chosen, weights, residuals = self._residuals(piece)
        owners, slopes = self._readings.owners[chosen], self._readings.weights[chosen] * residuals
        nodal = np.zeros((self._rows.shape[0], len(piece.nodes)))
        np.add.at(nodal, owners, weights * slopes[:, None])
        seeds, fields = piece.seeds(self._rows.T @ nodal), piece.stepper.equations.fields
        for places, solution in self._at_boundaries(piece, chosen):
            if piece.slab is None:
                check_forces_at_start(piece.stepper, solution.values)
            if self._reactions is None or self._reactions.phase is not phase:
                self._reactions = TransposedReactions(phase, self._context.stresses)
            reads = []
            for place in places:
                on, field, component, factor = self._boundaries[owners[place]]
                reads.append((on, field, component, factor * fields[field].unit * slopes[place]))
            self._reactions.seed(reads, solution, piece.slab, piece.fraction(solution.time), seeds)
        return float(residuals @ residuals / 2), seeds


class FormObjective:
    def __init__(self, functional: Functional, context: Context, start: float, end: float) -> None:
        self._spaces, self._time = context.spaces, fd.Constant(0.0)
        self._times = (
            None
            if functional.times is None
            else np.array([require_finite("a time", each) for each in functional.times])
        )
        if self._times is not None and not (
            len(self._times) and start <= self._times.min() and self._times.max() <= end
        ):
            raise InputError(f"the functional's times must lie in the run, from {start:g} to {end:g}.")
        vector, *scalars = (field.name for field in context.equations.fields)
        self._functions = [fd.Function(space) for space in (self._spaces.vector, *self._spaces.of_fields)]
        state = dict(zip((vector, "velocity", *scalars), self._functions, strict=True))
        self._form = functional.form(SimpleNamespace(**state | {"time": self._time}))
        if not isinstance(self._form, ufl.Form) or self._form.arguments():
            raise InputError("a functional must give a UFL form without test functions, such as p**2 * dx.")
        self._slopes = slopes_of(self._form, self._functions)

    def _samples(self, piece: Piece) -> list[tuple[float, np.ndarray, float]]:
        """The time, the nodes' weights and the factor of each."""
        if self._times is not None:
            limits = np.array([piece.start, piece.end])
            low, high = limits + 1e-12 * np.abs(np.nan_to_num(limits, neginf=0))
            times = self._times[(low < self._times) & (self._times <= high)]
            factors = np.ones(len(times))
        elif math.isfinite(size := piece.end - piece.start):
            points, weights = gauss_rule(len(piece.nodes))
            times, factors = piece.start + size * points, size * weights
        else:
            return []
        return list(zip(times, piece.weights(times), factors, strict=True))

    def _set(self, time: float, state: np.ndarray) -> None:
        self._time.assign(time)
        for function, values in zip(self._functions, self._spaces.split(state), strict=True):
            set_values(function, values)

    def value(self, piece: Piece) -> float:
        total = 0.0
        for time, weights, factor in self._samples(piece):
            self._set(time, piece.values @ weights)
            total += factor * fd.assemble(self._form)
        return float(total)

    def seeds(self, piece: Piece, phase: TransposedPhase) -> tuple[float, Seeds]:
        return self.value(piece), piece.seeds(self.slopes(piece, phase))

    def slopes(self, piece: Piece, phase: TransposedPhase | None = None) -> np.ndarray:
        """By the piece's values. Those by the controls are added to any `phase`."""
        result = np.zeros_like(piece.values)
        for time, weights, factor in self._samples(piece):
            self._set(time, piece.values @ weights)
            if phase:
                phase.total.add_form(self._form, factor)
            for part, slope in zip(self._spaces.split(result), self._slopes, strict=True):
                if slope is not None:
                    part += np.outer(slope(), factor * weights)
        return result
