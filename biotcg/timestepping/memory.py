"""The filtered copies of the unknowns that terms with memory act on.

A copy y shares the space of its unknown x, so the scheme solves time y_t + y = x node by node. In the
notation of `tuned.py`, its increments are

    dy = (1 + time Z)^-1 (dx + w x - w y),    or for a copy of x_t:    dy = (1 + time Z)^-1 (Z dx - w y)

and it drops out of the solve as the vector field's integral does.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from biotcg.discretisation.equations import VECTOR, Equations, Memory
from biotcg.solvers.operator.blocks import Operator
from biotcg.solvers.operator.products import Items, Product
from biotcg.timestepping.schemes import Tableau, lagrange

Copies = Mapping[str, np.ndarray]
"""For each memory's name, its copies as (unknown, pole)."""
_Way = tuple[np.ndarray, np.ndarray]
"""The factors on the old copies, (pole, column), and on their increments, (pole, stage, column)."""


class Filter:
    """One memory in one phase. Every method is collective."""

    def __init__(self, memory: Memory, equations: Equations, operator: Operator) -> None:
        self.memory, self.spaces, self._operator = memory, operator.spaces, operator
        self.keys = [key for key in operator.keys if key.memory == memory]
        self.inside = not memory.absorbs and any(
            each.site is None for each in equations.integrals if each.block.memory == memory
        )
        """Whether it belongs to the body, and not to what lies beyond a boundary."""
        self.elastic = self.inside and not memory.of_rate
        """Whether it answers a sudden change of the vector field as a spring does."""
        spaces, cells = self.spaces, operator.cells_of(self.keys)
        self._items = operator.cells_among(cells)
        used = spaces.halo.accumulate(spaces.local_unknowns()[cells]) > 0
        for field, part in enumerate(spaces.slices):
            used[part] &= any(field in (key.rows, key.columns) for key in self.keys)
        vector = np.arange(spaces.size) < spaces.vector_size
        self.rows = _compact(used & vector), _compact(used & ~vector)
        """The unknowns that have copies: of the vector field, and of the scalars."""
        self._products = functools.cache(self._product)

    def first_copies(self, state: np.ndarray, moved: np.ndarray | None = None) -> np.ndarray:
        """After a long rest with the scalars as they are, and perhaps a sudden move of the vector field."""
        copies, (vector, scalars) = np.zeros((self.spaces.size, len(self.memory.times))), self.rows
        copies[scalars] = self.spaces.unknowns(state)[scalars, None] * (not self.memory.lossless)
        if moved is not None and self.elastic:
            copies[vector] = moved[vector, None] / self.memory.times
        return copies

    def forces(
        self, values: np.ndarray, rates: np.ndarray | None = None, items: Items | None = None
    ) -> np.ndarray:
        """The signed blocks on (unknown, column). Given `rates`, the vector's equation takes those."""
        width, items = values.shape[1], items or self._items
        if rates is None:
            return self._products(width, items, None)(values)
        forces = self._products(width, items, False)(values)
        forces += self._products(width, items, True)(rates)
        return forces

    def _product(self, width: int, items: Items, into_vector: bool | None) -> Product:
        return self._operator.product(dict.fromkeys(self.keys, np.eye(width)), items, into_vector=into_vector)


def _compact(marked: np.ndarray) -> np.ndarray | slice:
    rows = np.flatnonzero(marked)
    return slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] < 2 * len(rows) else rows


class _Gains(NamedTuple):
    """The copies' increments, as (pole, stage, ...)."""

    of_increments: np.ndarray
    of_old: np.ndarray
    of_copy: np.ndarray


@functools.lru_cache(maxsize=256)
def _gains(times: tuple[float, ...], table: Tableau, size: float, of_rate: bool) -> _Gains:
    rates, w = table.rates / size, 1 + table.carry
    inverses = np.linalg.inv(np.eye(len(w)) + np.multiply.outer(times, rates))
    return _Gains(inverses @ rates if of_rate else inverses, inverses @ w * (not of_rate), -inverses @ w)


def stage_matrix(memory: Memory, table: Tableau, size: float, power: int) -> np.ndarray:
    """A block's symbol at Z, (stage, stage)."""
    inverses = _gains(memory.times, table, size, False).of_increments
    return np.linalg.matrix_power(table.rates / size, power) @ np.tensordot(memory.weights, inverses, 1)


@dataclass(frozen=True, eq=False)
class Recall:
    """A memory's copies on one step. Results are (unknown, column)."""

    filter: Filter
    table: Tableau
    size: float
    copies: np.ndarray
    old: np.ndarray
    """The copies and the unknowns before the step."""
    increments: np.ndarray | None = None
    """The unknowns', (unknown, stage). Without them, results are the part that the past alone gives."""

    def after(self) -> np.ndarray:
        """The copies at the step's end."""
        return self._combined(*self._apart(1.0, np.eye(len(self.table.stages))[-1]))

    def jumps(self) -> np.ndarray:
        """By how much each copy jumps at the start of a dG step."""
        return self._combined(*self._apart(0.0, lagrange(self.table.nodes, np.zeros(1))[0]))

    def values(self, fractions: np.ndarray) -> np.ndarray:
        """The weighted sum at these fractions of the step."""
        return self._combined(*self._at(fractions)[0])

    def rates(self, fractions: np.ndarray) -> np.ndarray | None:
        """Its derivative, if the vector's equation takes that."""
        return self._combined(*self._at(fractions)[1]) if self.filter.memory.of_rate else None

    def operands(self, mix: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The same two as the stages' equations take them, combined by a matrix of (stage, column)."""
        values, rates = self._in_equations(mix)
        return self._combined(*values), self._combined(*rates) if self.filter.memory.of_rate else None

    def transposed(
        self, after: np.ndarray | None, values: np.ndarray | None, rates: np.ndarray | None
    ) -> list[np.ndarray]:
        """The adjoints of the copies, old unknowns and increments, from those of `after` and `operands`."""
        stages = np.eye(len(self.table.stages))
        return self._transposed(
            (after, values, rates), (self._apart(1.0, stages[-1]), *self._in_equations(stages))
        )

    def transposed_at(
        self, fraction: float, values: np.ndarray, rates: np.ndarray | None
    ) -> list[np.ndarray]:
        """The same from those of `values` and `rates` at one fraction of the step."""
        return self._transposed((values, rates), self._at(np.array([fraction])))

    def _at(self, fractions: np.ndarray) -> tuple[_Way, _Way]:
        table, ones = self.table, np.ones(len(fractions))
        values = lagrange(table.nodes, fractions)[:, int(table.continuous) :]
        rates = lagrange(table.points, fractions) @ table.point_rates / self.size
        return self._summed(ones, values.T), self._summed(0 * ones, rates.T)

    def _transposed(self, adjoints: Sequence[np.ndarray | None], ways: Sequence[_Way]) -> list[np.ndarray]:
        widths = self.copies.shape[1], 1, len(self.table.stages)
        results = [np.zeros((len(self.old), width)) for width in widths]
        for adjoint, way in zip(adjoints, ways, strict=True):
            for field, rows in enumerate(self.filter.rows if adjoint is not None else ()):
                for result, factor in zip(results, self._factors(field, *way), strict=True):
                    result[rows] += adjoint[rows] @ factor.T  # type: ignore[index]
        return results

    def _in_equations(self, mix: np.ndarray) -> tuple[_Way, _Way]:
        rates = self.table.rates.T @ mix / self.size
        return self._summed((1 + self.table.carry) @ mix, mix), self._summed(np.zeros(mix.shape[1]), rates)

    def _apart(self, kept: float, stages: np.ndarray) -> _Way:
        poles = np.eye(self.copies.shape[1])
        return kept * poles, poles[:, None] * stages[:, None]

    def _summed(self, kept: np.ndarray, stages: np.ndarray) -> _Way:
        weights = self.filter.memory.weights
        return np.outer(weights, kept), np.multiply.outer(weights, stages)

    def _factors(self, field: int, kept: np.ndarray, changed: np.ndarray) -> list[np.ndarray]:
        """Of the old copies, the old unknowns and the increments; each is (its column, column)."""
        memory = self.filter.memory
        gains = _gains(memory.times, self.table, self.size, memory.of_rate and field == VECTOR)
        return [
            kept + np.einsum("psc,ps->pc", changed, gains.of_copy),
            np.einsum("psc,ps->c", changed, gains.of_old)[None],
            np.einsum("psc,pst->tc", changed, gains.of_increments),
        ]

    @functools.cached_property
    def _sources(self) -> list[np.ndarray]:
        """For the vector field and for the scalars: all that `_factors` multiply, side by side."""
        known = [self.copies, self.old[:, None], *([] if self.increments is None else [self.increments])]
        return [np.vstack([each[rows].T for each in known]).T for rows in self.filter.rows]

    def _combined(self, kept: np.ndarray, changed: np.ndarray) -> np.ndarray:
        result = np.zeros((len(self.old), kept.shape[1]), self.copies.dtype)
        for field, (rows, sources) in enumerate(zip(self.filter.rows, self._sources, strict=True)):
            factors = np.vstack(self._factors(field, kept, changed))[: sources.shape[1]]
            if isinstance(rows, slice):
                np.matmul(sources, factors, out=result[rows])
            else:
                result[rows] = sources @ factors
        return result
