"""The stage operator, a Kronecker sum of small matrices in time with the cell matrices in space."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from biotcg.discretisation.cell_matrices import CellMatrices
from biotcg.solvers.products import Items, Matrices, Part, Product, Term

Mixes = Mapping[str, np.ndarray]
"""For each block that takes part, the matrix in time that multiplies it."""


@dataclass(frozen=True)
class Mode:
    """One decoupled system, the sum of weights[name] * block: real on one column, or complex on two."""

    weights: Mapping[str, complex]
    first: int
    width: int

    def mix(self, name: str) -> np.ndarray:
        weight = complex(self.weights.get(name, 0))
        return np.array([[weight.real, -weight.imag], [weight.imag, weight.real]])[: self.width, : self.width]


def total_width(modes: Sequence[Mode]) -> int:
    return sum(mode.width for mode in modes)


def chunks(count: int, entries_each: int) -> Iterator[slice]:
    """Slices of a stack of matrices that keep temporary arrays small."""
    length = max(1, 2**20 // max(1, entries_each))
    return (slice(first, first + length) for first in range(0, count, length))


class Operator:
    """Applies the blocks cell by cell. `coupling` acts both as itself and as its transpose."""

    def __init__(self, cells: CellMatrices) -> None:
        self.cells, self.spaces = cells, cells.spaces
        self.items = Items(cells.kinds, self.spaces.halo.local(self.spaces.layout.unknowns))
        self.places = block_places(cells.blocks, self.spaces.dimension)
        self.kind_count, self.cell_size = len(cells.blocks["mass"]), self.items.inputs.shape[1]
        self.vector_size = cells.blocks["stiffness"].shape[1]

    def terms(self, mixes: Mixes) -> list[Term]:
        return [
            Term(matrices, mixes[name], row, column)
            for name, matrices, row, column in self.places
            if name in mixes and mixes[name].any()
        ]

    def touching(self, marked: np.ndarray) -> Items:
        """The cells that hold one of the marked unknowns. Collective."""
        local = self.spaces.halo.local(self.spaces.layout.unknowns)
        chosen = self.spaces.halo.extended(marked).astype(bool)[local].any(axis=1)
        return Items(self.cells.kinds[chosen], local[chosen])

    def product(self, mixes: Mixes, items: Items | None = None, scale: np.ndarray | None = None) -> Product:
        """The sum of mix (x) block, over all cells or over some, with `scale` on both sides."""
        halo, widths = self.spaces.halo, next(iter(mixes.values())).shape[::-1]
        parts = [Part(items or self.items, self.terms(mixes))]
        return Product(self.spaces.comm, (halo, halo), widths, parts, scales=(scale, scale))

    def modal_product(
        self, modes: Sequence[Mode], items: Items | None = None, scale: np.ndarray | None = None
    ) -> Product:
        mixes = {name: block_diag(*(mode.mix(name) for mode in modes)) for name in self.cells.blocks}
        return self.product(mixes, items, scale)

    def combined(self, mode: Mode, kinds: slice) -> np.ndarray:
        """The mode's whole cell matrices."""
        count = len(range(self.kind_count)[kinds])
        result = np.zeros(
            (count, self.cell_size, self.cell_size), dtype=complex if mode.width == 2 else float
        )
        for name, matrices, row, column in self.places:
            weight = complex(mode.weights.get(name, 0))
            window = result[:, column : column + matrices.columns, row : row + matrices.rows]
            window += (weight if mode.width == 2 else weight.real) * matrices.array[kinds]
        return result

    def cell_magnitudes(self, modes: Sequence[Mode]) -> np.ndarray:
        """For each kind, the size of the diagonal; for the pressure, that of the Schur complement's diagonal.

        A change of units multiplies each entry by the square of its unknown's factor.
        """
        size = {
            name: np.mean([abs(mode.weights.get(name, 0)) for mode in modes]) for name in self.cells.blocks
        }
        diagonal = np.zeros((self.kind_count, self.cell_size))
        for name, matrices, row, column in self.places:
            if row == column:
                diagonal[:, row : row + matrices.rows] += size[name] * np.abs(
                    np.einsum("kii->ki", matrices.array)
                )
        coupling, velocity = self.cells.blocks["coupling"], diagonal[:, : self.vector_size]
        diagonal[:, self.vector_size :] += size["coupling"] ** 2 * np.einsum(
            "kij,kij,kj->ki", coupling, coupling, 1 / velocity
        )
        return diagonal

    def scale(self, modes: Sequence[Mode], free: np.ndarray) -> np.ndarray:
        """The diagonal S that frees S K S of units and brings its diagonal near 1; 0 where prescribed."""
        by_cell = self.cell_magnitudes(modes)[np.repeat(self.items.kinds, np.diff(self.items.starts))]
        total = self.spaces.halo.accumulate(self.items.inputs, by_cell)
        return np.divide(1.0, np.sqrt(total), out=np.zeros(len(total)), where=free & (total > 0))


def block_places(blocks: Mapping[str, np.ndarray], dimension: int) -> list[tuple[str, Matrices, int, int]]:
    """Each block's name, matrices, first row and first column within the whole cell matrix."""
    nodes = blocks["mass"].shape[1]
    pressure = dimension * nodes
    matrices = {name: Matrices(block) for name, block in blocks.items()}
    return [
        *(("mass", matrices["mass"], axis * nodes, axis * nodes) for axis in range(dimension)),
        *((name, matrices[name], 0, 0) for name in ("stiffness", "damping") if name in blocks),
        ("coupling", matrices["coupling"], 0, pressure),
        ("coupling", Matrices(blocks["coupling"].swapaxes(1, 2)), pressure, 0),
        *((name, matrices[name], pressure, pressure) for name in ("storage", "flow")),
    ]
