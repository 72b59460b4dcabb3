"""Prolongation between two levels, and the coarse cell matrices that Galerkin's rule gives."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from biotcg.discretisation.cell_matrices import CellMatrices
from biotcg.discretisation.equations import INTEGRAL, RATE, VECTOR, Block
from biotcg.discretisation.factored import Factored, StackBuilder, chunks
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.elements import basis, reference_nodes, vertex_space
from biotcg.mesh.nesting import child_vertices
from biotcg.mesh.similarity import equal_classes
from biotcg.solvers.operator.blocks import reciprocal
from biotcg.solvers.operator.products import Items, Matrices, Part, Product, Scales, Summand


class Transfer:
    """The embedding of coarse spaces in fine ones, as a small matrix for each fine cell and field."""

    def __init__(self, fine: Spaces, coarse: Spaces, parents: np.ndarray | None) -> None:
        """`parents` holds each fine cell's parent; None if the spaces share their mesh."""
        self.fine, self.coarse = fine, coarse
        linear, count = vertex_space(fine.scalar), len(fine.layout.unknowns)
        if parents is None:
            parents = np.arange(count)
            vertices = np.broadcast_to(reference_nodes(linear), (count, *reference_nodes(linear).shape))
        else:
            vertices = child_vertices(fine.mesh, coarse.mesh, parents)
        self._parents = parents
        self._matrices, self._kinds = self._embeddings(vertices)
        fine_local = fine.local_unknowns()
        coarse_local = coarse.local_unknowns()[parents]
        self._up = Items(self._kinds, coarse_local, fine_local)
        self._down = Items(self._kinds, fine_local, coarse_local)
        self.weights = 1 / fine.halo.accumulate(fine_local)
        """Each cell at a fine unknown adds the same value to it; these weights undo the repeats."""

    def _embeddings(self, vertices: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """For each field the matrices (kind, fine node, coarse node), and each fine cell's kind."""
        fine, coarse = self.fine, self.coarse
        flat = vertices.reshape(len(vertices), vertices.shape[1] * vertices.shape[2])
        positions, placed = equal_classes(flat)
        orders = [
            (small, large[self._parents])
            for small, large in zip(fine.layout.orders, coarse.layout.orders, strict=True)
        ]
        kinds, examples = equal_classes(
            np.column_stack([positions, *itertools.chain(*orders)]).astype(np.int16)
        )
        matrices = []
        for small, large, (rows, columns) in zip(fine.of_fields, coarse.of_fields, orders, strict=True):
            nodes = basis(vertex_space(small), reference_nodes(small)) @ vertices[placed]
            tables = np.zeros((len(placed), rows.shape[1], columns.shape[1]))
            if len(placed):
                tables[:] = basis(large, nodes.reshape(-1, fine.dimension)).reshape(tables.shape)
            tables[np.abs(tables) < 1e-11] = 0
            matrices.append(
                tables[positions[examples, None, None], rows[examples, :, None], columns[examples, None, :]]
            )
        # Cells that differ only in how Firedrake numbers their vertices have the same matrices.
        contents = np.hstack(
            [
                np.rint(1e7 * matrix).astype(np.int32).reshape(len(matrix), matrix.shape[1] * matrix.shape[2])
                for matrix in matrices
            ]
        )
        merged, kept = equal_classes(contents)
        return [matrix[kept] for matrix in matrices], merged[kinds]

    def _terms(self, stacks: list[np.ndarray], width: int) -> list[Summand]:
        """One for each component of each field, from matrices as (kind, column, row)."""
        terms, row, column = [], 0, 0
        for matrices, space in zip(map(Matrices, stacks), self.fine.of_fields, strict=True):
            for _ in range(space.block_size):
                terms.append(Summand(matrices, np.eye(width), row, column))
                row, column = row + matrices.rows, column + matrices.columns
        return terms

    def prolongation(self, width: int, scales: Scales) -> Product:
        """P, but for the weights."""
        parts = [Part(self._up, self._terms([matrix.swapaxes(1, 2) for matrix in self._matrices], width))]
        return Product(
            self.fine.comm, (self.coarse.halo, self.fine.halo), (width, width), parts, scales=scales
        )

    def restriction(self, width: int, scales: Scales = (None, None), power: int | None = None) -> Product:
        """The transpose of the prolongation, or of an even power of its entries."""
        terms = self._terms([matrix**power if power else matrix for matrix in self._matrices], width)
        halos = (self.fine.halo, self.coarse.halo)
        return Product(self.fine.comm, halos, (width, width), [Part(self._down, terms)], scales=scales)

    def reached(self, marked: np.ndarray) -> np.ndarray:
        """The coarse unknowns whose basis functions do not vanish at all the marked fine ones."""
        return self.restriction(1, power=2)(marked).ravel() != 0

    def coarsen(self, cells: CellMatrices) -> CellMatrices:
        """P^T K P, parent by parent. It needs no form, and it sees materials that vary within a parent."""
        parent_count = len(self.coarse.layout.unknowns)
        order = np.lexsort((cells.kinds, self._kinds, self._parents))
        children = order.reshape(parent_count, len(order) // parent_count if parent_count else 1)
        kinds, examples = equal_classes(np.hstack([cells.kinds[children], self._kinds[children]]))
        children = children[examples]
        factored = any(isinstance(each, Factored) for each in cells.blocks.values())
        sums: dict[Block, StackBuilder] = {}
        for chunk in chunks(max(len(children), 1), 4 * self.fine.cell_slices[-1].stop ** 2):
            parts: dict[Block, Any] = {}
            for child in children[chunk].T:
                for key, matrices in self._of_children(cells, child).items():
                    parts[key] = parts.get(key, 0) + matrices
            for key, matrices in parts.items():
                if key not in sums:
                    sums[key] = StackBuilder(self.coarse, key, len(children), factored)
                sums[key].add(np.arange(len(children))[chunk], matrices)
        blocks = {key: each.finish() for key, each in sums.items()}
        bridges = cells.bridges and cells.bridges.mapped(self.coarse, self._coarse_rows)
        return CellMatrices(self.coarse, kinds, blocks, bridges)

    def _of_children(self, cells: CellMatrices, children: np.ndarray) -> dict[Block, np.ndarray]:
        """What each of these fine cells adds to its parent's matrices."""
        blocks, kinds = (
            {key: block[cells.kinds[children]] for key, block in cells.blocks.items()},
            self._kinds[children],
        )
        if self.coarse.vector_degree == self.coarse.degree:
            blocks |= {key: blocks.get(key, 0) - block for key, block in _stabilisation(blocks).items()}
        halves = {key: _times(block, self._matrices[key.columns][kinds]) for key, block in blocks.items()}
        return {
            key: _times(half.swapaxes(1, 2), self._matrices[key.rows][kinds]).swapaxes(1, 2)
            for key, half in halves.items()
        }

    def _coarse_rows(self, rows: sparse.csr_array) -> sparse.csr_array:
        """The owned cells' share of rows times P, on the global numbers. Collective."""
        fine, coarse = self.fine, self.coarse
        weights = fine.halo.extended(self.weights)[fine.local_unknowns()]
        parts = []
        for field, matrices in enumerate(self._matrices):
            width, own = fine.of_fields[field].block_size, fine.cell_slices[field]
            cells, slots = np.nonzero(np.isin(fine.layout.unknowns[:, own], rows.indices))
            components, nodes = np.divmod(slots, matrices.shape[1])
            below = coarse.layout.unknowns[self._parents[cells], coarse.cell_slices[field]]
            columns = below.reshape(len(cells), width, matrices.shape[2])[np.arange(len(cells)), components]
            entries = matrices[self._kinds[cells], nodes] * weights[:, own][cells, slots, None]
            shape, places = (len(cells), coarse.ranges[-1]), np.nonzero(entries)
            embedding = sparse.csr_array((entries[places], (places[0], columns[places])), shape=shape)
            parts.append(rows[:, fine.layout.unknowns[:, own][cells, slots]] @ embedding)
        return sum(parts)


def _times(matrices: np.ndarray, embeddings: np.ndarray) -> np.ndarray:
    """Each matrix times its embedding, which acts alike on every component."""
    (count, rows, columns), (fine, coarse) = matrices.shape, embeddings.shape[1:]
    products = matrices.reshape(count, rows * columns // fine, fine) @ embeddings
    return products.reshape(count, rows, columns // fine * coarse)


def _stabilisation(blocks: Mapping[Block, np.ndarray]) -> dict[Block, np.ndarray]:
    """What the vector field's dropped modes would add to the rates of scalars that vary within a cell.

    Equal degrees for all fields have spurious modes in the scalars, which this term holds in check.
    """
    varying = {
        key.rows: each - each.mean(axis=1, keepdims=True)
        for key, each in blocks.items()
        if key.skew and not key.memory
    }
    softness = reciprocal(np.einsum("kii->ki", blocks[Block(VECTOR, VECTOR, INTEGRAL)]))[:, None]
    return {
        Block(rows, columns, RATE): varying[rows] * softness @ varying[columns].swapaxes(1, 2)
        for columns, rows in itertools.combinations_with_replacement(sorted(varying), 2)
    }
