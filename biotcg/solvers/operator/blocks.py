"""The stage operator, a Kronecker sum of small matrices in time with the cell matrices in space."""

import copy
import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from biotcg.discretisation.cell_matrices import CellMatrices
from biotcg.discretisation.equations import INTEGRAL, RATE, VECTOR, Block
from biotcg.discretisation.factored import Factored, Stack, diagonals, in_chunks
from biotcg.discretisation.spaces import Spaces
from biotcg.solvers.operator.factored import FactoredPart, FactoredTerm
from biotcg.solvers.operator.products import Items, Matrices, Part, Product, Summand

Places = list[tuple[Block, Matrices, int, int]]
"""Each block's key, matrices, first row and first column within the whole cell matrix."""
Mixes = Mapping[Block, np.ndarray]
"""For each block that takes part, the matrix in time that multiplies it."""


@dataclass(frozen=True)
class Mode:
    """One decoupled system, the sum of weights[key] * block: real on one column, or complex on two."""

    weights: Mapping[Block, complex]
    first: int
    width: int
    z: complex = 1.0
    """What stands for d/dt in the weights."""

    def weight(self, key: Block) -> complex:
        """How a block is stored makes no difference to it."""
        return complex(self.weights.get(key, self.weights.get(replace(key, componentwise=True), 0)))

    def mix(self, key: Block) -> np.ndarray:
        weight = self.weight(key)
        return np.array([[weight.real, -weight.imag], [weight.imag, weight.real]])[: self.width, : self.width]


def central_size(modes: Sequence[Mode]) -> float:
    """The geometric mean of the modes' |z|."""
    return math.prod(abs(mode.z) for mode in modes) ** (1 / len(modes))


def real_mode(like: Mode, z: float) -> Mode:
    return Mode({key: key.symbol(z) for key in like.weights}, 0, 1, z)


def total_width(modes: Sequence[Mode]) -> int:
    return sum(mode.width for mode in modes)


class Operator:
    """Applies the blocks cell by cell. One below the diagonal acts both as itself and as its transpose."""

    def __init__(self, cells: CellMatrices) -> None:
        self.cells, self.spaces, self.keys = cells, cells.spaces, list(cells.blocks)
        self.plain = [key for key in self.keys if not key.memory]
        self.items = Items(cells.kinds, self.spaces.local_unknowns())
        self._places = block_places(cells.blocks, self.spaces)
        self.kind_count, self.cell_size = len(cells.blocks[self.keys[0]]), self.items.inputs.shape[1]

    def _parts(
        self, mixes: Mixes, items: Items, into_vector: bool | None
    ) -> tuple[Part, FactoredPart | None]:
        """With `into_vector`, only the terms in the vector field's equation, or only the others."""

        def acts(key: Block, row: int) -> bool:
            wanted = into_vector in (None, row < self.spaces.cell_slices[VECTOR].stop)
            return wanted and key in mixes and bool(mixes[key].any())

        terms = [
            Summand(each, mixes[key], row, column)
            for key, each, row, column in self._places
            if acts(key, row)
        ]
        if not self.spaces.layout.is_plain:
            return Part(items, terms), None
        factored = [
            FactoredTerm(key, block, transposed, mixes[key])
            for key, block in self.cells.blocks.items()
            if isinstance(block, Factored) and block.used.any()
            for transposed, row, _ in _placements(key, self.spaces)[: 1 if key.componentwise else None]
            if acts(key, row)
        ]
        whole = sum((term.matrices.addresses != 0 for term in terms), np.zeros(self.kind_count)) > 0
        return Part(items if whole.all() else items.among(whole), terms), FactoredPart(
            self.spaces, items, factored
        )

    def matrices(self, mode: Mode, kinds: slice | np.ndarray) -> np.ndarray:
        """A mode's whole cell matrices, as (kind, unknown that moves, unknown that feels it)."""
        count = len(range(self.kind_count)[kinds] if isinstance(kinds, slice) else kinds)
        result = np.zeros(
            (count, self.cell_size, self.cell_size), dtype=complex if mode.width == 2 else float
        )
        for key, block in self.cells.blocks.items():
            weight = mode.weight(key) if mode.width == 2 else mode.weight(key).real
            if not weight or not self._present[key][kinds].any():
                continue
            weighted = weight * block[kinds]
            for transposed, row, column in _placements(key, self.spaces):
                part = weighted if transposed else weighted.swapaxes(1, 2)
                result[:, column : column + part.shape[1], row : row + part.shape[2]] += part
        return result

    @functools.cached_property
    def _present(self) -> dict[Block, np.ndarray]:
        """Whether each kind has a matrix."""
        found = {key: matrices.addresses != 0 for key, matrices, _, _ in self._places}
        for key, block in self.cells.blocks.items():
            if isinstance(block, Factored):
                found[key] |= block.factors.any(axis=(1, 2, 3, 4))
        return found

    def _diagonals(self) -> Iterator[tuple[Block, np.ndarray, int]]:
        """Of the blocks on the whole matrix's diagonal: each as (kind, row), and its first row."""
        for key, _, row, column in self._places:
            if row == column:
                yield key, diagonals(self.cells.blocks[key]), row

    def acts(self, field: int, power: int) -> np.ndarray:
        """Whether the field has a term of this power, without memory, in its own equation, by owned cell."""
        own = (field, field, power)
        return self.cells_of([key for key in self.plain if (key.rows, key.columns, key.power) == own])

    def cells_of(self, keys: Sequence[Block]) -> np.ndarray:
        """Whether any of these blocks has a matrix, in each owned cell."""
        found = np.zeros(self.kind_count, dtype=bool)
        for key in (key for key in self.keys if key in keys):
            found |= self._present[key]
        return found[self.cells.kinds]

    def stored_entries(self) -> int:
        """Those of the distinct cell matrices on all ranks. Collective."""
        return int(
            self.spaces.comm.allreduce(sum(math.prod(block.shape) for block in self.cells.blocks.values()))
        )

    def has_waves(self, modes: Sequence[Mode]) -> bool:
        """Whether a wave takes longer than a step to cross the body, judged by the cells' diagonals."""
        spaces = self.spaces
        nodes = spaces.comm.allreduce((self.heaviness(modes) ** (spaces.dimension / 2)).sum())
        return bool(nodes * spaces.vector_degree**spaces.dimension > 1)

    def heaviness(self, modes: Sequence[Mode]) -> np.ndarray:
        """Each owned cell's inertia over its stiffness: about (z h / c)^2, for the nodes' spacing h."""
        traces = np.zeros((2, self.kind_count))
        for key, diagonal, _ in self._diagonals():
            if key.rows == VECTOR and key.power in (RATE, INTEGRAL):
                weight = max(abs(mode.weight(key)) for mode in modes)
                traces[int(key.power == RATE)] += weight * diagonal.sum(axis=1)
        return (traces[1] * reciprocal(traces[0]))[self.cells.kinds]

    def is_saddle_point(self, modes: Sequence[Mode]) -> bool:
        """Whether a scalar is little more than a constraint on the vector field, in a tenth of the cells."""
        sizes = {key: np.mean([abs(mode.weight(key)) for mode in modes]) for key in self.keys}
        whole, own = (
            self._cell_diagonals({key: size * (coupled or not key.skew) for key, size in sizes.items()})
            for coupled in (True, False)
        )
        found = np.zeros(self.kind_count, dtype=bool)
        for part in self.spaces.cell_slices[1:]:
            found |= whole[:, part].sum(axis=1) > 100 * own[:, part].sum(axis=1)
        return self.spaces.comm.allreduce(int(10 * found[self.cells.kinds].sum()) - len(self.cells.kinds)) > 0

    def touching(self, marked: np.ndarray) -> Items:
        """The cells that hold one of the marked unknowns. Collective."""
        local = self.spaces.local_unknowns()
        chosen = self.spaces.halo.extended(marked).astype(bool)[local].any(axis=1)
        return self.cells_among(chosen)

    def cells_among(self, chosen: np.ndarray) -> Items:
        return Items(self.cells.kinds[chosen], self.spaces.local_unknowns()[chosen])

    def sum_of(self, keys: Iterable[Block], width: int = 1, items: Items | None = None) -> Product:
        """The sum of some blocks, on each of `width` columns."""
        return self.product(
            dict.fromkeys(self.keys, 0 * np.eye(width)) | dict.fromkeys(keys, np.eye(width)), items
        )

    def product(
        self,
        mixes: Mixes,
        items: Items | None = None,
        scale: np.ndarray | None = None,
        into_vector: bool | None = None,
    ) -> Product:
        """The sum of mix (x) block, over the bridges and all or some cells, with `scale` on both sides."""
        halo, widths = self.spaces.halo, next(iter(mixes.values())).shape[::-1]
        whole, factored = self._parts(mixes, items or self.items, into_vector)
        further = self.cells.bridges.product(mixes, scale) if self.cells.bridges else None
        return Product(
            self.spaces.comm,
            (halo, halo),
            widths,
            [whole],
            scales=(scale, scale),
            further=further,
            factored=factored,
        )

    @functools.cached_property
    def in_cells(self) -> "Operator":
        """Without the bridges."""
        other = copy.copy(self)
        other.cells = replace(self.cells, bridges=None)
        return other

    def modal_product(
        self, modes: Sequence[Mode], items: Items | None = None, scale: np.ndarray | None = None
    ) -> Product:
        mixes = {key: block_diag(*(mode.mix(key) for mode in modes)) for key in self.keys}
        return self.product(mixes, items, scale)

    def cell_magnitudes(self, modes: Sequence[Mode]) -> np.ndarray:
        """The size of the diagonal, (kind, unknown); for scalars, that of the Schur complement's diagonal.

        A change of units multiplies each entry by the square of its unknown's factor.
        """
        return self._cell_diagonals(
            {key: np.mean([abs(mode.weight(key)) for mode in modes]) for key in self.keys}
        )

    def diagonal(self, mode: Mode) -> np.ndarray:
        """Their sums over the cells, with the phase that the mode's weights give them. Collective."""
        by_cell = self._cell_diagonals({key: mode.weight(key) for key in self.keys})
        return self._summed(by_cell.real) + 1j * self._summed(by_cell.imag)

    def _summed(self, by_kind: np.ndarray) -> np.ndarray:
        by_cell = by_kind[np.repeat(self.items.kinds, np.diff(self.items.starts))]
        return self.spaces.halo.accumulate(self.items.inputs, by_cell)

    def _cell_diagonals(self, size: Mapping[Block, Any]) -> np.ndarray:
        diagonal = np.zeros((self.kind_count, self.cell_size), dtype=np.result_type(*size.values()))
        slices = self.spaces.cell_slices
        for key, own, row in self._diagonals():
            diagonal[:, row : row + own.shape[1]] += size[key] * np.abs(own)
        softness = reciprocal(diagonal[:, slices[VECTOR]])
        for key in (key for key in self.plain if key.skew and not key.one_way):
            for chunk, block in in_chunks(self.cells.blocks[key]):
                yielding = np.einsum("kij,kj->ki", block * block, softness[chunk])
                diagonal[chunk, slices[key.rows]] += size[key] ** 2 * yielding
        return diagonal

    def scale(self, modes: Sequence[Mode], free: np.ndarray) -> np.ndarray:
        """The diagonal S that frees S K S of units and brings its diagonal near 1; 0 where not free."""
        total = self._summed(self.cell_magnitudes(modes))
        if bridges := self.cells.bridges:
            sizes = bridges.combined(
                lambda key: complex(np.mean([abs(mode.weight(key)) for mode in modes])), False
            )
            bridges.reading.add_forces(np.abs(sizes.diagonal()), total)
        return np.divide(1.0, np.sqrt(total), out=np.zeros(len(total)), where=free & (total > 0))


def reciprocal(values: np.ndarray) -> np.ndarray:
    """1 / values, and 0 for 0."""
    return np.divide(
        1.0, values, out=np.zeros(values.shape, np.result_type(values, float)), where=values != 0
    )


def _placements(key: Block, spaces: Spaces) -> list[tuple[bool, int, int]]:
    """Where a block acts in the whole cell matrix: whether as its transpose, and its first row and column."""
    row, column = (spaces.cell_slices[field].start for field in (key.rows, key.columns))
    if key.componentwise:
        nodes = spaces.cell_slices[VECTOR].stop // spaces.dimension
        return [(True, i * nodes, i * nodes) for i in range(spaces.dimension)]
    return [(True, column, row)] * (not key.one_way) + [(False, row, column)] * (
        key.rows != key.columns or key.one_way
    )


def block_places(blocks: Mapping[Block, Stack], spaces: Spaces) -> Places:
    """Of a factored block, only what it keeps whole."""
    places = []
    for key, block in blocks.items():
        array, of_kinds = (block.rest, block.places) if isinstance(block, Factored) else (block, None)
        placements = _placements(key, spaces)
        # `Matrices` lie column by column, so the array as it stands is the block's transpose.
        ways = {
            way: Matrices(array if way else array.swapaxes(1, 2), of_kinds)
            for way in {way for way, *_ in placements}
        }
        places += [(key, ways[way], row, column) for way, row, column in placements]
    return places
