"""The part of the blocks that lies in no cell: the springs and leaks of interfaces, and anchors.

They join few unknowns, so every rank holds them whole, as sparse matrices on the global numbers.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from biotcg.discretisation.equations import Block
from biotcg.discretisation.spaces import Spaces


class Reading:
    """Rows on the global unknowns, applied to arrays of owned ones."""

    def __init__(self, spaces: Spaces, rows: sparse.csr_array) -> None:
        self.rows, self._comm = rows, spaces.comm
        self._own = sparse.csr_array(rows[:, slice(*spaces.ranges[spaces.comm.rank :][:2])])
        self._touched = np.unique(self._own.indices)
        self._back = sparse.csr_array(self._own[:, self._touched].T)

    def __call__(self, unknowns: np.ndarray) -> np.ndarray:
        """The same on all ranks. Collective."""
        share = self._own @ unknowns
        return share if self._comm.size == 1 else self._comm.allreduce(share)

    def add_forces(self, values: np.ndarray, forces: np.ndarray) -> None:
        """Its transpose."""
        forces[self._touched] += self._back @ values


@dataclass(frozen=True, eq=False)
class Span:
    """The term left^T middle right of a block. Between two fields it stands for its transpose too."""

    key: Block
    left: sparse.csr_array
    middle: sparse.csr_array
    """Its stored entries, even those that are 0, are all that a law's tangent may fill."""
    right: sparse.csr_array


class Bridges:
    def __init__(self, spaces: Spaces, spans: Sequence[Span]) -> None:
        self.spaces, self.spans = spaces, spans
        sides = [side.indices for span in spans for side in (span.left, span.right)]
        self.numbers = np.unique(np.concatenate(sides))
        """The global numbers of the unknowns that they reach. The matrices have a row for each."""
        count = len(self.numbers)
        self._chosen = sparse.csr_array(
            (np.ones(count), self.numbers, np.arange(count + 1)), shape=(count, spaces.ranges[-1])
        )
        self.reading = Reading(spaces, self._chosen)

    def mapped(self, spaces: Spaces, change: Callable[[sparse.csr_array], sparse.csr_array]) -> "Bridges":
        """On other unknowns. `change` gives this rank's share of what rows become there. Collective."""
        rows = sparse.csr_array(spaces.comm.allreduce(change(self._chosen)))

        def moved(side: sparse.csr_array) -> sparse.csr_array:
            return sparse.csr_array(side[:, self.numbers] @ rows)

        return Bridges(
            spaces, [replace(each, left=moved(each.left), right=moved(each.right)) for each in self.spans]
        )

    def _assembled(
        self, span: Span, change: Callable[[sparse.csr_array], sparse.csr_array]
    ) -> sparse.csr_array:
        left, right = (change(side[:, self.numbers]) for side in (span.left, span.right))
        matrix = left.T @ change(span.middle) @ right
        return sparse.csr_array(matrix if span.key.rows == span.key.columns else matrix + matrix.T)

    @functools.cached_property
    def blocks(self) -> dict[Block, sparse.csr_array]:
        """Each is (unknown that feels it, unknown that moves)."""
        found: dict[Block, sparse.csr_array] = {}
        for span in self.spans:
            found[span.key] = found.get(span.key, 0) + self._assembled(span, lambda matrix: matrix)
        return found

    @functools.cached_property
    def pattern(self) -> sparse.csr_array:
        return sparse.csr_array(sum(self._assembled(span, _ones) for span in self.spans))

    def combined(self, weight: Callable[[Block], complex], is_complex: bool) -> sparse.csr_array:
        """The weighted sum of the blocks."""
        return sum(
            (weight(key) if is_complex else weight(key).real) * each for key, each in self.blocks.items()
        )

    def owned_rows(self, key: Block) -> sparse.csr_array:
        """Of a block, (owned unknown, global unknown)."""
        own = slice(*self.spaces.ranges[self.spaces.comm.rank :][:2])
        return sparse.csr_array(self._chosen[:, own].T @ self.blocks[key] @ self._chosen)

    def places(self, numbers: np.ndarray) -> np.ndarray:
        """The rows of unknowns with these global numbers; -1 for those that it does not reach."""
        found = np.searchsorted(self.numbers, numbers)
        return np.where(np.append(self.numbers, -1)[found] == numbers, found, -1)

    def product(
        self, mixes: Mapping[Block, np.ndarray], scale: np.ndarray | None
    ) -> Callable[[np.ndarray, np.ndarray], None] | None:
        """What adds the sum of mix (x) block, with `scale` on both sides, to an image. Collective."""
        factors = np.ones((len(self.numbers), 1)) if scale is None else self.reading(scale)[:, None]
        terms = [
            (each, mixes[key].T) for key, each in self.blocks.items() if key in mixes and mixes[key].any()
        ]

        def add(x: np.ndarray, image: np.ndarray) -> None:
            values = factors * self.reading(x)
            self.reading.add_forces(factors * sum(block @ values @ mix for block, mix in terms), image)

        return add if terms else None


def within_groups(
    matrix: sparse.csr_array, places: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A matrix's entries between members of one group, as two members and a value. Each has a row in it."""
    entries = sparse.coo_array(matrix[places][:, places])
    own = groups[entries.row] == groups[entries.col]
    return entries.row[own], entries.col[own], entries.data[own]


def block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    """From (block, row, column), with all their entries."""
    count, width, _ = blocks.shape
    columns = np.repeat(np.arange(count * width).reshape(count, 1, width), width, axis=1)
    return sparse.csr_array(
        (blocks.ravel(), columns.ravel(), width * np.arange(count * width + 1)), shape=(count * width,) * 2
    )


def _ones(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(matrix.data)), matrix.indices, matrix.indptr), shape=matrix.shape)
