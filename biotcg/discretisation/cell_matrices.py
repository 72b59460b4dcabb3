"""The blocks as cell matrices, computed by the terms' kernels once for each kind of cell."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import ufl

from biotcg import _internals
from biotcg.discretisation.bridges import Bridges
from biotcg.discretisation.equations import Block, Equations, Integral, sign
from biotcg.discretisation.factored import Stack, StackBuilder
from biotcg.discretisation.kinds import bilinear, classify_cells
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError
from biotcg.mesh.names import cell_mask


@dataclass(frozen=True, eq=False)
class CellMatrices:
    """Unassembled blocks, each as (kind, row, column) in the order of the spaces' cell layout.

    Each row has its equation's sign, so the whole is symmetric, and only the blocks on and below the
    diagonal are kept.
    """

    spaces: Spaces
    kinds: np.ndarray
    """For each owned cell, which matrix of each block is its own."""
    blocks: dict[Block, Stack]
    bridges: Bridges | None = None
    """What the blocks have besides, between the cells."""

    def with_own_kinds(self, cells: np.ndarray) -> "CellMatrices":
        """A copy with whole matrices, in which each of these cells is a kind of its own. They come last."""
        others = np.ones(len(self.kinds), dtype=bool)
        others[cells] = False
        kinds = np.empty_like(self.kinds)
        kept, kinds[others] = np.unique(self.kinds[others], return_inverse=True)
        kinds[cells] = len(kept) + np.arange(len(cells))
        sources = np.append(kept, self.kinds[cells])
        return replace(self, kinds=kinds, blocks={key: block[sources] for key, block in self.blocks.items()})


def compute_cell_matrices(equations: Equations, spaces: Spaces) -> CellMatrices:
    """Collective."""
    cells, symmetry = _computed(equations, spaces)
    for label in symmetry.unsymmetric().values():
        raise InputError(f"{label} is not symmetric at this space degree. Give it as a NonlinearTerm.")
    return cells


def unsymmetric_integrals(equations: Equations, spaces: Spaces) -> list[Integral]:
    """Those that belong to a block whose sum is not symmetric. Collective."""
    blocks = _computed(equations, spaces)[1].unsymmetric()
    return [each for each in equations.integrals if _lower(each.block) in blocks and not each.mutual]


def _computed(equations: Equations, spaces: Spaces) -> tuple[CellMatrices, "_SymmetryCheck"]:
    kinds, examples = classify_cells(equations, spaces)
    sums: dict[Block, StackBuilder] = {}
    symmetry = _SymmetryCheck(spaces, len(examples))
    for integral in equations.integrals:
        key, upper = _lower(integral.block), integral.block.rows < integral.block.columns
        if key not in sums:
            sums[key] = StackBuilder(spaces, key, len(examples))
        symmetry.expect(integral)
        for cells, matrices in SignedMatrices(integral, spaces, examples):
            symmetry.add(integral, kinds[cells], matrices)
            if upper and not integral.mutual:
                continue  # Its partner below the diagonal stands for both.
            sums[key].add(kinds[cells], matrices.swapaxes(1, 2) if upper else matrices, bool(integral.site))
    return CellMatrices(spaces, kinds, {key: each.finish() for key, each in sums.items()}), symmetry


def _lower(block: Block) -> Block:
    return replace(block, rows=max(block.rows, block.columns), columns=min(block.rows, block.columns))


class SignedMatrices:
    """An integral's matrices in some cells, for the values that its Functions have. Collective."""

    def __init__(self, integral: Integral, spaces: Spaces, examples: np.ndarray) -> None:
        self.block, self._spaces, inside = integral.block, spaces, cell_mask(spaces.mesh, integral.cells)
        measure = ufl.ds(**spaces.facet_rule(integral.at_nodes)) if integral.site else spaces.dx
        form = bilinear(integral, spaces) * measure
        cells, facets, shares = examples, np.zeros(len(examples), dtype=int), inside[examples] * 1.0
        if integral.site:
            sides = integral.site.sides(spaces.mesh)
            cells = sides.cells
            facets = sides.facets
            shares = sides.shares(spaces.mesh, integral.cells) * np.isin(sides.cells, examples)
        self._cells, facets, self._shares = (each[shares > 0] for each in (cells, facets, shares))
        self._tensors = () if form.empty() else _internals.LocalTensors(form, self._cells, facets)

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """In chunks: some of the cells, and their matrices as (cell, row, column)."""
        block, cells = self.block, self._cells
        for chunk, matrices in self._tensors:
            rows, columns = (
                self._spaces.kernel_order(field, cells[chunk], block.componentwise)
                for field in (block.rows, block.columns)
            )
            if self._spaces.layout.is_plain:
                ordered = matrices.take(rows[0], axis=1).take(columns[0], axis=2)
            else:
                ordered = matrices[np.arange(len(rows))[:, None, None], rows[:, :, None], columns[:, None, :]]
            ordered *= sign(block.rows) * self._shares[chunk, None, None]
            yield cells[chunk], ordered


class _SymmetryCheck:
    """Sums x K y - y K x over the terms of each block, for random x and y on each kind of cell."""

    def __init__(self, spaces: Spaces, kinds: int) -> None:
        self._spaces = spaces
        self._probes = np.random.default_rng(0).standard_normal((spaces.cell_slices[-1].stop, 2))
        self._sums: dict[Block, np.ndarray] = defaultdict(lambda: np.zeros((kinds, 2)))
        """The difference, and a size to hold it against."""
        self._labels: dict[Block, str] = {}

    def expect(self, integral: Integral) -> None:
        if not integral.mutual:
            self._labels[_lower(integral.block)] = integral.label

    def add(self, integral: Integral, kinds: np.ndarray, matrices: np.ndarray) -> None:
        if integral.mutual:
            return
        left, right = (
            self._probes[self._spaces.cell_slices[field]][:count]
            for field, count in zip(
                (integral.block.rows, integral.block.columns), matrices.shape[1:], strict=True
            )
        )
        products = left.T @ (matrices @ right)  # (cell, x or y, x or y)
        found = np.column_stack([products[:, 0, 1] - products[:, 1, 0], np.abs(products).sum(axis=(1, 2))])
        np.add.at(self._sums[_lower(integral.block)], kinds, found)

    def unsymmetric(self) -> dict[Block, str]:
        """Each such block, with the label of one of its terms."""
        found = {}
        for block, label in self._labels.items():
            gaps, sizes = self._sums[block].T
            if not all(self._spaces.comm.allgather(np.isfinite(sizes).all())):
                raise InputError(f"{label} is not finite in a part of the body.")
            if any(self._spaces.comm.allgather((np.abs(gaps) > 1e-9 * sizes).any())):
                found[block] = label
        return found
