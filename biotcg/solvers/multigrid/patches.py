"""The vertex patches of a level: their unknowns, which of them are equal, and their matrices."""

import ctypes
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from biotcg.discretisation.bridges import within_groups
from biotcg.discretisation.equations import VECTOR
from biotcg.libraries import address, library
from biotcg.mesh.halo import Halo
from biotcg.mesh.similarity import equal_classes
from biotcg.solvers.multigrid.lines import Lines, short_edges
from biotcg.solvers.multigrid.neighbours import cell_vertices, fetch_guests
from biotcg.solvers.operator.blocks import Mode, Operator, Places, block_places
from biotcg.solvers.operator.products import CSummand, Items, Summand

KINDS = ("star", "vanka")
FLAT = 4.0
"""The ratio of a cell's diameter to an edge from which the patches at that edge are joined."""


class _CPatches(ctypes.Structure):
    _fields_ = [
        (name, ctypes.c_void_p)
        for name in ("starts", "cells", "bits", "unknowns", "kinds", "corners", "free", "slots")
    ] + [(name, ctypes.c_int) for name in ("cell_size", "vector", "closed")]


@dataclass(frozen=True)
class PatchGroup:
    """The patches of one size."""

    items: Items
    examples: np.ndarray
    """One patch for each kind."""
    members: np.ndarray
    """The local unknowns of these examples."""


@dataclass(frozen=True)
class _Reach:
    """The cells that add to each patch's matrix. The last two arrays run through the patches in turn."""

    starts: np.ndarray
    """Where each patch's entries begin, and their total at the end."""
    cells: np.ndarray
    bits: np.ndarray
    """The bit of the patch's vertex among the cell's corners; 0 for a cell that lacks the vertex."""


class Patches:
    """A patch for each owned vertex.

    A "star" holds the free unknowns inside the cells around the vertex. A "vanka" patch also holds the
    vector field's unknowns on the rim of those cells. Those on cells flatter than `aspect` are joined.
    """

    def __init__(self, operator: Operator, free: np.ndarray, kind: str, aspect: float) -> None:
        spaces, layout, cells = operator.spaces, operator.spaces.layout, operator.cells
        self.operator, self._library = operator, library("solvers/multigrid/patches.c", (), spaces.comm)

        # The owned cells, and after them those of other ranks that the patches reach.
        guests = fetch_guests(cells, rings=2 if kind == "vanka" else 1)
        self._guests = guests
        unknowns = np.vstack([layout.unknowns, guests.unknowns])  # (cell, unknown)
        corners = np.vstack([layout.corners, guests.corners])  # (cell, unknown)
        kinds = np.concatenate([cells.kinds, guests.kinds + operator.kind_count]).astype(np.int32)
        names = np.vstack([layout.names, guests.names])  # (cell, node)
        self.halo = Halo(spaces.comm, spaces.ranges, [unknowns, names])
        local = self.halo.local(unknowns)

        reach = self._reach(self.halo.local(names), corners, kinds, with_ring=kind == "vanka")
        is_free = self.halo.extended(free).astype(np.uint8)
        slots = np.full(len(is_free), -1, np.int32)  # The C code's scratch space.
        self._reaches, self._kinds, self._at_hand = reach, kinds, kinds.copy()
        """The C code reads the last: first the kinds, and later the places that `_take_cells` gives."""
        tables = (reach.starts, reach.cells, reach.bits, local, self._at_hand, corners, is_free, slots)
        self._tables = [np.ascontiguousarray(table) for table in tables]
        counts = (operator.cell_size, spaces.cell_slices[VECTOR].stop, kind == "vanka")
        self._c = _CPatches(*(table.ctypes.data for table in self._tables), *counts)

        members, sizes, hashes = self._number(reach)
        if cells.bridges:
            numbers = np.append(self.halo.first + np.arange(self.halo.owned), self.halo.ghosts)
            self._in_bridges = cells.bridges.places(numbers)
            # A patch that a bridge reaches is like no other.
            reached = np.unique(np.repeat(np.arange(len(sizes)), sizes)[self._in_bridges[members] >= 0])
            hashes[reached] = np.random.default_rng(0).integers(2**63, size=len(reached))
        edges = short_edges(spaces, aspect)
        self.lines = Lines(spaces, free, edges, cells.bridges) if len(edges) else None
        if self.lines:
            vertices = np.unique(cell_vertices(names, corners)[2])
            alone = ~np.isin(vertices[self.halo.local(vertices) < self.halo.owned], self.lines.vertices)
            members, sizes = members[np.repeat(alone, sizes)], sizes * alone
        self.multiplicity = self.halo.accumulate(
            np.append(members, self.lines.members) if self.lines else members
        )
        """How many patches hold each owned unknown."""
        self.groups = [_group(members, sizes, hashes, size) for size in np.unique(sizes[sizes > 0])]

    def _reach(self, names: np.ndarray, corners: np.ndarray, kinds: np.ndarray, with_ring: bool) -> _Reach:
        cells, slots, vertices = cell_vertices(names, corners)  # Each is (corner of a cell,).
        shape = (self.halo.owned + len(self.halo.ghosts), len(names))
        touches = sparse.csr_array((np.ones(len(cells)), (vertices, cells)), shape=shape)  # (vertex, cell)
        mine = vertices < self.halo.owned
        cells, slots, vertices = cells[mine], slots[mine], vertices[mine]
        bits = corners[cells, slots]
        if with_ring:
            star = touches[: self.halo.owned]
            star_and_ring = (star @ touches.T @ touches).astype(bool).astype(float)
            ring_vertices, ring_cells = (star_and_ring - star).nonzero()
            vertices, cells = np.append(vertices, ring_vertices), np.append(cells, ring_cells)
            slots = np.append(slots, np.full(len(ring_cells), names.shape[1]))
            bits = np.append(bits, np.zeros(len(ring_cells), dtype=np.uint8))
        # Within a patch by the vertex's slot, so that translates list their cells in the same order.
        order = np.lexsort((kinds[cells], slots, vertices))
        starts = np.append(np.unique(vertices[order], return_index=True)[1], len(order))
        return _Reach(starts.astype(np.int32), cells[order].astype(np.int32), bits[order])

    def _number(self, reach: _Reach) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All patches' local unknowns in turn; each patch's size, and a hash that equal ones share."""
        count = len(reach.starts) - 1
        members = np.empty(np.count_nonzero(reach.bits) * self.operator.cell_size, dtype=np.int32)
        sizes, hashes = np.empty(count, dtype=np.int32), np.empty(count, dtype=np.uint64)
        self._library.number(ctypes.byref(self._c), count, *map(address, (members, sizes, hashes)))
        return members[: sizes.sum(dtype=int)], sizes, hashes

    def census(self) -> list[int]:
        """On all ranks: the entries of the inverses, the patches, and the distinct ones. Collective."""
        counts = [
            (group.members.size * group.members.shape[1], len(group.items.inputs), len(group.examples))
            for group in self.groups
        ]
        entries, *others = self.operator.spaces.comm.allreduce(np.sum([*counts, (0, 0, 0)], axis=0)).tolist()
        return [entries + (int(self.lines.pattern.dissection.entries) if self.lines else 0), *others]

    def _take_cells(self, patches: np.ndarray) -> Places:
        """The whole matrices of the cells that these patches reach."""
        operator, starts = self.operator, self._reaches.starts
        cells = np.concatenate([self._reaches.cells[starts[each] : starts[each + 1]] for each in patches])
        kinds, self._at_hand[cells] = np.unique(self._kinds[cells], return_inverse=True)
        own, foreign = np.split(kinds, [np.searchsorted(kinds, operator.kind_count)])
        blocks = {key: block[own] for key, block in operator.cells.blocks.items()}
        for key, block in self._guests.blocks.items() if len(foreign) else ():
            blocks[key] = np.concatenate([blocks[key], block[foreign - operator.kind_count]])
        return block_places(blocks, operator.spaces)

    def matrices(self, mode: Mode, group: PatchGroup, kinds: slice) -> np.ndarray:
        """The mode's matrices for some kinds of a group, (kind, row, column)."""
        terms = [
            Summand(matrices, np.array([mode.weight(key).real, mode.weight(key).imag]), row, column)
            for key, matrices, row, column in self._take_cells(group.examples[kinds])
        ]
        c_terms = (CSummand * len(terms))(*map(Summand.as_c, terms))
        members = group.members[kinds]
        count, size = members.shape
        result = np.zeros((count, size, size), dtype=complex if mode.width == 2 else float)
        self._library.assemble(
            ctypes.byref(self._c),
            count,
            address(group.examples[kinds]),
            address(members),
            size,
            len(terms),
            c_terms,
            mode.width,
            address(result),
        )
        if bridges := self.operator.cells.bridges:
            patches, slots = np.nonzero((places := self._in_bridges[members]) >= 0)
            matrix = bridges.combined(mode.weight, mode.width == 2)
            rows, columns, entries = within_groups(matrix, places[patches, slots], patches)
            result[patches[rows], slots[rows], slots[columns]] += entries
        return result


def _group(members: np.ndarray, sizes: np.ndarray, hashes: np.ndarray, size: int) -> PatchGroup:
    chosen = np.flatnonzero(sizes == size)
    firsts = (np.cumsum(sizes, dtype=int) - sizes)[chosen]
    rows = np.lib.stride_tricks.sliding_window_view(members, size)[firsts]  # (patch, member)
    kinds, examples = equal_classes(hashes[chosen, None])
    return PatchGroup(Items(kinds, rows), chosen[examples].astype(np.int32), rows[examples])
