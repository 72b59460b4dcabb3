"""What a gradient is taken of: a misfit at probes, or a functional in UFL."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Protocol

import firedrake as fd
import numpy as np
import ufl
from scipy import sparse

from biotcg.diagnostics.solution import Context
from biotcg.errors import InputError, require_finite
from biotcg.inverse.forms import slopes_of
from biotcg.inverse.observations import Observation, Readings
from biotcg.mesh.elements import set_values
from biotcg.mesh.points import as_key
from biotcg.results.probes import PointProbe, field_places
from biotcg.timestepping.schemes import gauss_rule, lagrange
from biotcg.timestepping.slab import Slab


@dataclass(frozen=True, eq=False)
class Misfit:
    """Half the sum of ((model - value) / uncertainty)^2 over `Observation`s of fields at `PointProbe`s."""

    probes: Sequence[PointProbe]
    observations: Sequence[Observation]


@dataclass(frozen=True, eq=False)
class Functional:
    """A form in UFL, integrated over the run, or summed over some `times`.

    `form` builds it from an object with the Functions `displacement`, `velocity` and each scalar field by its
    name, and the Constant `time`: ``lambda state: state.pressure**2 * dx``. A temperature is T - T0.
    """

    form: Callable[[Any], ufl.Form]
    times: Sequence[float] | None = None


@dataclass(frozen=True)
class Piece:
    """The solution from just after `start` to `end`, as (entry of a state, node)."""

    start: float
    end: float
    nodes: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, slab: Slab) -> "Piece":
        return cls(slab.start, slab.interval.end, slab.table.nodes, slab.values)

    def weights(self, times: np.ndarray) -> np.ndarray:
        """(time, node)."""
        fractions = (times - self.start) / (self.end - self.start) if len(self.nodes) > 1 else 0 * times
        return lagrange(self.nodes, fractions)


class Objective(Protocol):
    """Every method is collective."""

    def value(self, piece: Piece) -> float: ...

    def adjoint(self, piece: Piece, add: Callable[[ufl.Form, float], None]) -> np.ndarray:
        """The derivative by the piece's values. `add` takes forms that may hold the controls themselves."""


def objective_for(given: Misfit | Functional, context: Context, start: float, end: float) -> Objective:
    if not isinstance(given, Misfit | Functional):
        raise InputError(
            f"the objective must be a biotcg.Misfit or a biotcg.Functional, not {type(given).__name__}."
        )
    return (
        _Squares(given, context, start, end)
        if isinstance(given, Misfit)
        else _Form(given, context, start, end)
    )


class _Squares:
    def __init__(self, misfit: Misfit, context: Context, start: float, end: float) -> None:
        self._readings = readings = Readings(misfit.observations, misfit.probes, context.body, start, end)
        self._comm, places, rows, offsets = context.spaces.comm, field_places(context.body), [], []
        dimension, gap = context.spaces.dimension, sparse.csr_array((1, context.spaces.vector_size))
        for index, (probe, key) in enumerate(readings.columns):
            if not isinstance(probe, PointProbe) or key not in places:
                raise InputError(f'a misfit takes the fields at points, and not "{probe.name}.{key}".')
            (place, offset), (weights, present) = places[key], context.sampler(as_key([probe.at]))
            component = place - dimension * (place >= dimension)
            if math.isnan(offset) or not present[0, component]:
                raise readings.absent(int(np.argmax(readings.owners == index)))
            rows.append(sparse.hstack([weights[[component]], gap][:: 1 if place < dimension else -1]))
            offsets.append(offset)
        self._rows = sparse.csr_array(sparse.vstack(rows))  # (observation, entry of a state)
        self._data = readings.values - np.array(offsets)[readings.owners]

    def _residuals(self, piece: Piece) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        readings = self._readings
        chosen = readings.within(piece.start, piece.end)
        weights = piece.weights(readings.times[chosen])
        nodal = self._comm.allreduce(self._rows @ piece.values)
        model = (nodal[readings.owners[chosen]] * weights).sum(axis=1)
        return chosen, weights, readings.weights[chosen] * (model - self._data[chosen])

    def value(self, piece: Piece) -> float:
        return float(np.sum(self._residuals(piece)[2] ** 2) / 2)

    def adjoint(self, piece: Piece, add: Callable[[ufl.Form, float], None]) -> np.ndarray:
        chosen, weights, residuals = self._residuals(piece)
        nodal = np.zeros((self._rows.shape[0], len(piece.nodes)))
        np.add.at(
            nodal,
            self._readings.owners[chosen],
            weights * (self._readings.weights[chosen] * residuals)[:, None],
        )
        return self._rows.T @ nodal


class _Form:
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

    def adjoint(self, piece: Piece, add: Callable[[ufl.Form, float], None]) -> np.ndarray:
        result = np.zeros_like(piece.values)
        for time, weights, factor in self._samples(piece):
            self._set(time, piece.values @ weights)
            add(self._form, factor)
            for part, slope in zip(self._spaces.split(result), self._slopes, strict=True):
                if slope is not None:
                    part += np.outer(slope(), factor * weights)
        return result
