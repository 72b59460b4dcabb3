"""The matrices of straight simplices, each as a few numbers in place of thousands.

Where its coefficients are constant in such a cell, a term is a sum of the reference cell's integrals of
D_i(test) D_j(trial), where D is the value or a derivative along an axis. Only their factors differ from cell
to cell. They are fitted to the kernel's matrix, so any term has them, and one that they miss stays whole.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from biotcg.discretisation.equations import Block
from biotcg.discretisation.spaces import Spaces

_ROUNDING = 1e-13
"""Of a matrix's largest entry."""


def chunks(count: int, entries_each: int) -> Iterator[slice]:
    """Slices of a stack of matrices that keep temporary arrays small."""
    length = max(1, 2**20 // max(1, entries_each))
    return (slice(first, first + length) for first in range(0, count, length))


@dataclass(frozen=True, eq=False)
class Factored:
    """Stands for an array of (kind, row, column), and gives parts of that when it is indexed by kinds."""

    references: np.ndarray
    """(row's direction, column's direction, row's node, column's node). Direction 0 is the value."""
    factors: np.ndarray
    """(kind, row's component, column's component, row's direction, column's direction)."""
    places: np.ndarray
    """For each kind, its place in `rest`, or -1."""
    rest: np.ndarray
    """What is to be added for some kinds: curved cells, and terms on facets."""

    def __len__(self) -> int:
        return len(self.factors)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self), *self.rest.shape[1:]

    def __getitem__(self, kinds: slice | np.ndarray) -> np.ndarray:
        matrices, places = _expanded(self.factors[kinds], self.references), self.places[kinds]
        matrices[places >= 0] += self.rest[places[places >= 0]]
        return matrices

    @functools.cached_property
    def used(self) -> np.ndarray:
        """Which of a kind's factors are not 0 in some kind."""
        return np.asarray(self.factors.any(axis=0))

    @functools.cached_property
    def diagonals(self) -> np.ndarray:
        found = np.tensordot(np.einsum("kccij->kcij", self.factors), np.einsum("ijaa->ija", self.references))
        found = found.reshape(self.shape[:2])
        found[self.places >= 0] += np.einsum("kii->ki", self.rest)
        return found


Stack: TypeAlias = np.ndarray | Factored
"""A matrix for each kind of cell."""


def diagonals(stack: Stack) -> np.ndarray:
    """(kind, row)."""
    return stack.diagonals if isinstance(stack, Factored) else np.einsum("kii->ki", stack)


def in_chunks(stack: Stack) -> Iterator[tuple[slice, np.ndarray]]:
    return ((chunk, stack[chunk]) for chunk in chunks(len(stack), 8 * stack.shape[1] * stack.shape[2]))


class StackBuilder:
    """Sums the matrices of one block."""

    def __init__(self, spaces: Spaces, key: Block, count: int, factored: bool = True) -> None:
        sides = [spaces.of_fields[field] for field in (key.rows, key.columns)]
        nodes = [side.cell_node_map().arity for side in sides]
        components = [1 if key.componentwise else side.block_size for side in sides]
        # Pages that are never written take no memory.
        self._whole = np.zeros((count, *np.multiply(nodes, components)))
        self._written = np.zeros(count, dtype=bool)
        self._references = None
        if factored and spaces.layout.is_plain:
            self._references = _references(*(spaces.modes[field] for field in (key.rows, key.columns)))
            self._fit = np.linalg.pinv(self._references.reshape(-1, nodes[0] * nodes[1]))
            self._factors = np.zeros((count, *components, *self._references.shape[:2]))

    def add(self, kinds: np.ndarray, matrices: np.ndarray, on_facets: bool = False) -> None:
        """Only on facets may a kind come twice."""
        if on_facets:
            np.add.at(self._whole, kinds, matrices)
        else:
            if self._references is not None and len(kinds):
                missed = self._factor(kinds, matrices, self._references)
                kinds, matrices = kinds[missed], matrices[missed]
            self._whole[kinds] += matrices
        self._written[kinds] = True

    def _factor(self, kinds: np.ndarray, matrices: np.ndarray, references: np.ndarray) -> np.ndarray:
        """Take those that fit, and mark the others."""
        (_, rows, columns, *_), nodes = self._factors.shape, references.shape[2:]
        parts = matrices.reshape(len(kinds), rows, nodes[0], columns, nodes[1]).swapaxes(2, 3)
        parts = parts.reshape(-1, nodes[0] * nodes[1])
        factors = (parts @ self._fit).reshape(len(kinds), *self._factors.shape[1:])
        noise = _ROUNDING * np.maximum(matrices.max(axis=(1, 2)), -matrices.min(axis=(1, 2)))
        # A term without values must not get them from rounding, or a body would resist rigid motion.
        sizes = np.abs(factors) * np.abs(references).max(axis=(2, 3))
        absent = sizes.max(axis=(1, 2), keepdims=True) <= noise[:, None, None, None, None]
        factors *= ~absent
        gaps = factors.reshape(len(parts), -1) @ references.reshape(-1, parts.shape[1])
        gaps -= parts
        fits = np.abs(gaps, out=gaps).reshape(len(kinds), -1).max(axis=1) <= noise
        self._factors[kinds[fits]] += factors[fits]
        return ~fits

    def finish(self) -> Stack:
        if self._references is None:
            return self._whole
        if 2 * self._written.sum() > len(self._written):
            for chunk in chunks(len(self._whole), self._whole[0].size):
                self._whole[chunk] += _expanded(self._factors[chunk], self._references)
            return self._whole
        places = np.where(self._written, np.cumsum(self._written) - 1, -1)
        return Factored(self._references, self._factors, places, self._whole[self._written])


def _references(rows: Sequence[np.ndarray], columns: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([[left[: len(right)].T @ right[: len(left)] for right in columns] for left in rows])


def _expanded(factors: np.ndarray, references: np.ndarray) -> np.ndarray:
    (count, rows, columns, *_), nodes = factors.shape, references.shape[2:]
    return (
        np.tensordot(factors, references).swapaxes(2, 3).reshape(count, rows * nodes[0], columns * nodes[1])
    )
