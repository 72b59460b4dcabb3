"""Patches that are joined across flat cells. All here is collective.

An error that is smooth across such cells and rough along them is reached neither by a vertex's patch nor by
the coarse level. So the stars at the ends of each short edge become one patch, a line, which may span ranks.
All lines together are one sparse system, with a copy of an unknown for each line that holds it.
"""

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from biotcg.discretisation.bridges import Bridges, within_groups
from biotcg.discretisation.factored import chunks
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.geometry import node_coordinates
from biotcg.mesh.halo import Halo, owners, ownership
from biotcg.mesh.pieces import components
from biotcg.solvers.direct.factors import Factors, arithmetic, factors_for
from biotcg.solvers.direct.sparsity import Pattern, blocks_of
from biotcg.solvers.multigrid.neighbours import cell_vertices
from biotcg.solvers.operator.blocks import Mode, Operator


def short_edges(spaces: Spaces, aspect: float) -> np.ndarray:
    """The vertices' names on all ranks, (edge, end), of edges whose cell is `aspect` times as long."""
    edges = np.vstack(spaces.comm.allgather(np.unique(_own_short_edges(spaces, aspect)[1], axis=0)))
    return edges[edges[:, 0] != edges[:, 1]]


def flat_cell_count(spaces: Spaces, aspect: float) -> int:
    return int(spaces.comm.allreduce(len(np.unique(_own_short_edges(spaces, aspect)[0]))))


def _own_short_edges(spaces: Spaces, aspect: float) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each, and its ends."""
    vertices = cell_vertices(spaces.layout.names, spaces.layout.corners)[2].reshape(
        -1, spaces.mesh.ufl_cell().num_vertices
    )
    points, halo = np.zeros((spaces.size, spaces.dimension)), Halo(spaces.comm, spaces.ranges, [vertices])
    points[: spaces.vector_size] = np.repeat(node_coordinates(spaces.vector), spaces.dimension, axis=0)
    points = halo.extended(points)[halo.local(vertices)]
    ends = np.transpose(np.triu_indices(vertices.shape[1], 1))
    squares = np.column_stack([((points[:, a] - points[:, b]) ** 2).sum(axis=1) for a, b in ends])
    cells, pairs = np.nonzero(aspect**2 * squares < squares.max(axis=1, keepdims=True))
    return cells, vertices[cells[:, None], ends[pairs]]


class Lines:
    def __init__(self, spaces: Spaces, free: np.ndarray, edges: np.ndarray, bridges: Bridges | None) -> None:
        layout, total = spaces.layout, int(spaces.ranges[-1])
        self.vertices, ends = np.unique(edges, return_inverse=True)
        """The names of those that lie on a line."""
        self.count, labels = components(len(self.vertices), ends.reshape(-1, 2))
        cells, slots, names = cell_vertices(layout.names, layout.corners)
        cells, slots, names = (each[np.isin(names, self.vertices)] for each in (cells, slots, names))
        pairs, pair_of = np.unique(
            cells * self.count + labels[np.searchsorted(self.vertices, names)], return_inverse=True
        )
        bits = np.zeros(len(pairs), dtype=np.uint8)
        np.bitwise_or.at(bits, pair_of, layout.corners[cells, slots])
        self.cells, lines = np.divmod(pairs, self.count)
        """An owned cell comes once for each line that it touches."""
        held = (layout.corners[self.cells] & bits[:, None] != 0) & (
            spaces.halo.extended(free)[spaces.local_unknowns()[self.cells]] != 0
        )
        copies = (lines[:, None] * total + layout.unknowns[self.cells])[held]
        marks = np.random.default_rng(spaces.comm.rank).integers(2**38, size=len(pairs))
        rows = np.full(held.shape, -1)
        rows[held], sizes = self._number(spaces, copies, marks[np.nonzero(held)[0]])
        self._bridged = np.empty((3, 0), dtype=int)
        """On the first rank, for the copies that a bridge reaches: their rows, lines and places in it."""
        pairs = np.empty((0, 2), dtype=int)
        if bridges:
            own = np.array([rows[held], copies // total, bridges.places(copies % total)])
            found = spaces.comm.gather(own[:, own[2] >= 0])
            self._bridged = np.unique(np.hstack(found), axis=1) if found else self._bridged
            pairs = self.entries_of(bridges.pattern)[0]
        self.pattern = Pattern(spaces.comm, sizes, rows, pairs)

    def entries_of(self, matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Those of a matrix of the bridges that lie within a line: their rows and columns, and values."""
        rows, lines, places = self._bridged
        *pairs, entries = within_groups(matrix, places, lines)
        return rows[np.column_stack(pairs)], entries

    def _number(self, spaces: Spaces, copies: np.ndarray, marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The copies' rows, which the unknowns' owners give them, and the sizes of the owned blocks."""
        comm, total = spaces.comm, int(spaces.ranges[-1])
        ranks = owners(spaces.ranges, copies % total)
        asked = comm.alltoall([(copies[ranks == rank], marks[ranks == rank]) for rank in range(comm.size)])
        own, places = np.unique(np.concatenate([each for each, _ in asked]), return_inverse=True)
        order, sizes = blocks_of(np.bincount(places, np.concatenate([each for _, each in asked])))
        self.members = own[order] % total - spaces.ranges[comm.rank]
        """The owned unknown of each owned row."""
        numbers = np.argsort(order) + ownership(comm, len(own))[comm.rank]
        rows = np.empty(len(copies), dtype=int)
        for rank, answer in enumerate(
            comm.alltoall([numbers[np.searchsorted(own, each)] for each, _ in asked])
        ):
            rows[ranks == rank] = answer
        return rows, sizes


class LineInverse:
    """Of S K S on each line."""

    def __init__(self, lines: Lines, operator: Operator, mode: Mode, scale: np.ndarray, single: bool) -> None:
        spaces, dtype = operator.spaces, arithmetic(mode.width, single)
        self._members, self._type = lines.members, arithmetic(mode.width, False)
        values = lines.pattern.zeros(dtype)
        scale = spaces.halo.extended(scale)
        local = spaces.local_unknowns()
        by_kind = np.argsort(operator.cells.kinds[lines.cells], kind="stable")
        for chunk in chunks(len(by_kind), 2 * operator.cell_size**2):
            cells = lines.cells[by_kind[chunk]]
            present, kinds = np.unique(operator.cells.kinds[cells], return_inverse=True)
            matrices = operator.matrices(mode, present)
            lines.pattern.add(
                values, lines.pattern.rows[by_kind[chunk]], scale[local[cells]], kinds, matrices
            )
        if bridges := operator.cells.bridges:
            both = sparse.diags_array(bridges.reading(scale[: spaces.size]))
            matrix = sparse.csr_array(both @ bridges.combined(mode.weight, mode.width == 2) @ both)
            lines.pattern.add_entries(values, *lines.entries_of(matrix))
        # Freeing factors is collective. PETSc sees to that for its own objects, once Python has dropped them.
        PETSc.garbage_cleanup(spaces.comm)
        self._factors = factors_for(lines.pattern, dtype, "biotcg_lines_")
        self._owner = PETSc.PC().createPython(_Owner(self._factors), spaces.comm)
        self._factors.factorise(values)

    def __call__(self, right: np.ndarray) -> np.ndarray:
        """The sum of the corrections, as (unknown, column)."""
        found = self._factors.solve(np.ascontiguousarray(right[self._members]).view(self._type)).view(float)
        return np.column_stack([np.bincount(self._members, column, len(right)) for column in found.T])


class _Owner:
    def __init__(self, factors: Factors) -> None:
        self._factors = factors

    def destroy(self, pc: PETSc.PC) -> None:
        self._factors.close()
