"""Eliminates the unknowns inside the cells, which leaves a system on their rims: the skeleton."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from biotcg.discretisation.bridges import Bridges
from biotcg.discretisation.factored import chunks
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.halo import ownership
from biotcg.solvers.direct.sparsity import Pattern, blocks_of
from biotcg.solvers.operator.blocks import Mode, Operator, reciprocal


@dataclass(frozen=True)
class Condensed:
    """One mode's matrices, with S for the rim and I for the interior."""

    schur: np.ndarray
    """The entries of the scaled sum of K_SS - K_SI K_II^-1 K_IS, in the skeleton's pattern."""
    recovery: np.ndarray
    """(x_S, b_I) -> x_I = K_II^-1 (b_I - K_IS x_S), as (kind, unknown of the cell, interior)."""
    elimination: np.ndarray
    """b_I -> -K_SI K_II^-1 b_I, as (kind, interior, rim)."""


class Skeleton:
    """The free unknowns on the cells' rims, numbered through the ranks in turn. Collective.

    A cell whose interior a bridge reaches, as an anchor's end does, stays whole.
    """

    def __init__(self, spaces: Spaces, free: np.ndarray, bridges: Bridges | None = None) -> None:
        comm, inside = spaces.comm, spaces.layout.interior
        self.free, self.cell_unknowns = free, spaces.local_unknowns()
        self.interior, self.rim = self.cell_unknowns[:, inside], self.cell_unknowns[:, ~inside]
        """Local numbers, (cell, unknown)."""
        on_rims = free.copy()
        self.whole = np.zeros(len(self.rim), dtype=bool)
        if bridges:
            self.whole = np.asarray((bridges.places(spaces.layout.unknowns[:, inside]) >= 0).any(axis=1))
        on_rims[self.interior[~self.whole]] = False
        # Unknowns that lie in the same cells get the same sum, which is exact in any order.
        marks = np.random.default_rng(comm.rank).integers(2**38, size=len(self.rim)).astype(float)
        sums = spaces.halo.accumulate(self.cell_unknowns, np.repeat(marks, len(inside)))[on_rims]
        order, sizes = blocks_of(sums)
        self.unknowns = np.flatnonzero(on_rims)[order]
        """The owned ones' places in an array of unknowns."""
        numbers = np.full(spaces.size, -1.0)
        numbers[self.unknowns] = ownership(comm, len(sums))[comm.rank] + np.arange(len(sums))
        extended, pairs = spaces.halo.extended(numbers), np.empty((0, 2), dtype=int)
        self.whole_rows = extended[self.cell_unknowns[self.whole]]
        if bridges:
            self._numbers, self._rows = bridges.numbers, bridges.reading(numbers)
            pairs = self.pairs(bridges, np.column_stack(bridges.pattern.nonzero()))
        self.pattern = Pattern(comm, sizes, extended[self.rim], self.whole_rows, pairs)

    def pairs(self, bridges: Bridges, places: np.ndarray) -> np.ndarray:
        """The rows of some of the bridges' entries. The first rank takes them all."""
        rows = self._rows[np.searchsorted(self._numbers, bridges.numbers)].astype(int)
        return rows[places] if bridges.spaces.comm.rank == 0 else np.full(places.shape, -1)


def condense(
    operator: Operator,
    skeleton: Skeleton,
    mode: Mode,
    scale: np.ndarray,
    dtype: np.dtype,
    symmetric: bool = True,
) -> Condensed:
    """The cells' matrices are read as (unknown that moves, unknown that feels it)."""
    kinds = operator.cells.kinds
    triangles, scale = (
        [skeleton.pattern.zeros(dtype) for _ in range(2 - symmetric)],
        operator.spaces.halo.extended(scale),
    )

    def add(rows: np.ndarray, unknowns: np.ndarray, kinds: np.ndarray, matrices: np.ndarray) -> None:
        for triangle, each in zip(triangles[::-1], (matrices, matrices.swapaxes(1, 2)), strict=False):
            skeleton.pattern.add(triangle, rows, scale[unknowns], kinds, each)

    by_kind = np.argsort(kinds, kind="stable")
    in_order = kinds[by_kind]

    def add_cells(chunk: slice, matrices: np.ndarray) -> None:
        cells = by_kind[slice(*np.searchsorted(in_order, [chunk.start, chunk.stop]))]
        cells = cells[~skeleton.whole[cells]]
        add(skeleton.pattern.rows[cells], skeleton.rim[cells], kinds[cells] - chunk.start, matrices)

    recovery, elimination = _eliminate(operator, mode, symmetric, add_cells)
    if bridges := operator.cells.bridges:
        matrix = operator.matrices(mode, kinds[skeleton.whole])
        add(skeleton.whole_rows, skeleton.cell_unknowns[skeleton.whole], np.arange(len(matrix)), matrix)
        entries = bridges.combined(mode.weight, mode.width == 2).tocoo()
        places = np.column_stack([entries.row, entries.col])
        scaled = entries.data * bridges.reading(scale[: operator.spaces.size])[places].prod(axis=1)
        for triangle, way in zip(triangles, (1, -1), strict=False):
            skeleton.pattern.add_entries(triangle, skeleton.pairs(bridges, places[:, ::way]), scaled)
    if symmetric:
        return Condensed(triangles[0], recovery, elimination)
    triangles[1][skeleton.pattern.diagonal] = 0
    return Condensed(np.concatenate(triangles), recovery, elimination)


def condense_by_cell(operator: Operator, mode: Mode) -> Condensed:
    """With `schur` neither summed nor scaled, but as (kind, unknown on the rim, unknown on the rim)."""
    rim = np.count_nonzero(~operator.spaces.layout.interior)
    schur = np.empty((operator.kind_count, rim, rim), complex if mode.width == 2 else float)
    return Condensed(schur, *_eliminate(operator, mode, True, schur.__setitem__))


def _eliminate(
    operator: Operator, mode: Mode, symmetric: bool, take: Callable[[slice, np.ndarray], None]
) -> tuple[np.ndarray, np.ndarray]:
    """The recovery and the elimination. `take` is handed what is left on the rims, some kinds at a time."""
    inside, dtype = operator.spaces.layout.interior, complex if mode.width == 2 else float
    inner, outer = np.flatnonzero(inside), np.flatnonzero(~inside)
    recovery = np.empty((operator.kind_count, len(inside), len(inner)), dtype)
    elimination = np.empty((operator.kind_count * (not symmetric), len(inner), len(outer)))
    # Scaling keeps the pivoting free of units. It is 0 where a field does not live.
    sizes = np.sqrt(reciprocal(operator.cell_magnitudes([mode])[:, inner]))  # (kind, interior)
    for chunk in chunks(operator.kind_count, 8 * len(inside) ** 2):
        matrix = operator.matrices(mode, chunk)  # (kind, unknown, unknown)
        if len(inner):
            upper, lower = matrix[:, outer], matrix[:, inner]
            both = sizes[chunk, :, None] * sizes[chunk, None, :]
            absent = (sizes[chunk, :, None] == 0) * np.eye(len(inner))
            recovery[chunk, inner] = inverse = invert(lower.take(inner, axis=2) * both + absent) * both
            recovery[chunk, outer] = response = -upper.take(inner, axis=2) @ inverse
            if not symmetric:
                elimination[chunk] = -inverse @ lower.take(outer, axis=2)
            matrix = upper.take(outer, axis=2) + response @ lower.take(outer, axis=2)
        take(chunk, matrix)
    return recovery, recovery[:, outer].swapaxes(1, 2) if symmetric else elimination


def invert(matrices: np.ndarray) -> np.ndarray:
    """The inverses of a stack of matrices; NaN if one is singular, which ends the solve on all ranks."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)
