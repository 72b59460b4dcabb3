"""Symmetric sparse matrices from cell matrices: their pattern, a good order, and what their factors cost.

Unknowns that lie in the same cells form a block. All work on the graph is done on these blocks.
"""

import ctypes
import functools
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy import sparse

from biotcg.libraries import address, library, library_using
from biotcg.mesh.halo import ownership


class _CPattern(ctypes.Structure):
    _fields_ = [("count", ctypes.c_int)] + [
        (name, ctypes.c_void_p) for name in ("firsts", "starts", "pairs", "offsets")
    ]


@dataclass(frozen=True)
class Dissection:
    """An order of elimination, and the size of the real factors that it gives."""

    places: np.ndarray | None
    """On the first rank, each row's place in it, counted from 1. None leaves the order to MUMPS."""
    entries: float
    operations: float


class Pattern:
    """The lower triangle that this rank's cells add to. Making it is collective."""

    def __init__(self, comm: MPI.Comm, sizes: np.ndarray, rows: np.ndarray, *others: np.ndarray) -> None:
        """`sizes` are those of the owned blocks. `rows` is (cell, unknown), with -1 for those left out.

        The `others` are the same for items that are no cells.
        """
        self.comm, self.rows = comm, np.ascontiguousarray(rows, dtype=np.int32)
        self.ranges = ownership(comm, int(sizes.sum()))
        self.firsts = _running(np.concatenate(comm.allgather(sizes))).astype(np.int32)
        has = sparse.vstack([self._incidence(each) for each in (self.rows, *others)], format="csr")
        self._lower = _Lower(has.T @ has, self.firsts)
        self._libraries = {
            size: library("solvers/direct/sparsity.c", (f"-DSTORED={name}",), comm)
            for size, name in ((4, "float"), (8, "double"))
        }

    def _blocks(self, rows: np.ndarray) -> np.ndarray:
        return (np.searchsorted(self.firsts, rows, side="right") - 1).astype(np.int32)

    def _incidence(self, rows: np.ndarray) -> sparse.csr_array:
        """(item, block)."""
        items, slots = np.nonzero(rows >= 0)
        places, shape = (items, self._blocks(rows[items, slots])), (len(rows), len(self.firsts) - 1)
        return sparse.csr_array((np.ones(len(items), dtype=bool), places), shape=shape)

    def indices(self, symmetric: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The entries' rows and columns, counted from 1. Without symmetry, their mirror images follow."""
        rows, columns = np.empty((2, self._lower.entries), dtype=np.int32)
        self._libraries[8].indices(self._lower.c, address(rows), address(columns))
        return (rows, columns) if symmetric else (np.append(rows, columns), np.append(columns, rows))

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        """The places of its entries."""
        return np.flatnonzero(np.equal(*self.indices()))

    def zeros(self, dtype: np.dtype) -> np.ndarray:
        return np.zeros(self._lower.entries, dtype)

    def add(
        self,
        values: np.ndarray,
        rows: np.ndarray,
        scales: np.ndarray,
        kinds: np.ndarray,
        matrices: np.ndarray,
    ) -> None:
        """Add `matrices[kinds]`, scaled on both sides. `rows` and `scales` are (item, unknown)."""
        width = 1 + np.iscomplexobj(values)
        arrays = [
            np.ascontiguousarray(each)
            for each in (rows.astype(np.int32), self._blocks(rows), scales, kinds.astype(np.int32), matrices)
        ]
        self._libraries[values.itemsize // width].add(
            self._lower.c, *rows.shape, *map(address, arrays), width, address(values)
        )

    def add_entries(self, values: np.ndarray, pairs: np.ndarray, entries: np.ndarray) -> None:
        """Add those of some entries that lie in the triangle. `pairs` is (entry, row or column)."""
        matrices = entries[:, None, None] * np.array([[0, 1], [0, 0]])
        self.add(values, pairs, np.ones(pairs.shape), np.arange(len(pairs)), matrices)

    @functools.cached_property
    def dissection(self) -> Dissection:
        """Collective."""
        metis = library_using("solvers/direct/dissection.c", (), "METIS", self.comm)
        graphs, sizes = self.comm.gather(self._lower.graph), np.diff(self.firsts)
        if graphs is None:
            return Dissection(None, *self.comm.bcast(None))
        graph = functools.reduce(lambda a, b: a + b, graphs)
        graph = (graph + graph.T).tocsr()
        order = np.arange(len(sizes), dtype=np.int32)
        links = (sparse.triu(graph, 1) + sparse.tril(graph, -1)).tocsr()
        if metis and links.nnz:
            tables = [each.astype(np.int32) for each in (links.indptr, links.indices, sizes)]
            ordered = not metis.dissect(len(sizes), *map(address, (*tables, order)))
        else:
            ordered, order = False, sparse.csgraph.reverse_cuthill_mckee(graph, True) if links.nnz else order
        sizes = sizes[order]
        lower = _Lower(graph[order][:, order], _running(sizes).astype(np.int32))
        below, scratch = np.empty(len(sizes), dtype=np.int64), np.empty((2, len(sizes)), dtype=np.int32)
        self._libraries[8].count_fill(lower.c, address(below), *map(address, scratch))
        heights = below + (sizes + 1) / 2
        cost = self.comm.bcast((float(sizes @ heights), float(sizes @ heights**2)))
        shifts = np.empty(len(sizes), dtype=np.int32)
        shifts[order] = _running(sizes)[:-1] - self.firsts[order]
        places = np.repeat(shifts, np.diff(self.firsts)) + np.arange(1, self.firsts[-1] + 1, dtype=np.int32)
        return Dissection(places if ordered else None, *cost)


def blocks_of(marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order that brings equal marks together and otherwise moves little, and the blocks' sizes in it."""
    _, firsts, blocks, sizes = np.unique(marks, return_index=True, return_inverse=True, return_counts=True)
    return np.argsort(firsts[blocks], kind="stable"), sizes[np.argsort(firsts)]


class _Lower:
    """The lower triangle of a graph of blocks, as the C code takes it."""

    def __init__(self, graph: sparse.sparray, firsts: np.ndarray) -> None:
        self.graph = lower = sparse.csr_array(sparse.tril(graph))
        lower.sort_indices()
        sizes = np.diff(firsts).astype(np.int64)
        own = np.repeat(np.arange(len(sizes)), np.diff(lower.indptr))
        heights = sizes[own]
        offsets = _running(
            np.where(own == lower.indices, heights * (heights + 1) // 2, heights * sizes[lower.indices])
        )
        self.entries = int(offsets[-1])
        self._tables = firsts, lower.indptr.astype(np.int32), lower.indices.astype(np.int32), offsets
        self.c = ctypes.pointer(_CPattern(len(sizes), *map(address, self._tables)))


def _running(sizes: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(sizes, dtype=np.int64))
