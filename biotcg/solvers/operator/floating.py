"""Finds pieces of the body in which a constant may be added to scalar fields, at no cost."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from biotcg.discretisation.equations import RATE, Block
from biotcg.discretisation.holds import Holds
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.pieces import components, find_pieces, vertex_numbers
from biotcg.solvers.operator.blocks import Operator, reciprocal

_MOST_AT_ONCE = 3


@dataclass(frozen=True)
class Floating:
    fields: tuple[int, ...]
    """The scalars that rise together."""
    cells: np.ndarray
    """The owned cells in which they can."""
    everywhere: bool

    def unknowns(self, spaces: Spaces, field: int) -> np.ndarray:
        """Whether each owned unknown is one of this field's in those cells. Collective."""
        return spaces.halo.accumulate(spaces.local_unknowns()[self.cells, spaces.cell_slices[field]]) > 0


def unstored_fields(operator: Operator, living: Sequence[np.ndarray]) -> list[int]:
    """The scalars whose equations lack a rate in some cell. `living` has each field's cells. Collective."""
    return [
        field
        for field in range(1, len(living))
        if any(operator.spaces.comm.allgather((living[field] & ~operator.acts(field, RATE)).any()))
    ]


def floating_levels(
    operator: Operator,
    living: Sequence[np.ndarray],
    holds: Holds,
    keys: Sequence[Block],
    suspects: Sequence[int],
) -> Iterator[Floating]:
    """Where the blocks `keys` map a constant in some of the suspected fields to nothing. Collective."""
    spaces, comm = operator.spaces, operator.spaces.comm
    for count in range(1, _MOST_AT_ONCE + 1):
        for fields in itertools.combinations(suspects, count):
            cells = np.flatnonzero(np.any([living[field] for field in fields], axis=0))
            pieces, total = find_pieces(comm, vertex_numbers(spaces.mesh)[cells])
            pieces, total = _joined(operator, fields, holds, keys, cells, pieces, total)
            pinned = _pinned_cells(operator, fields, holds, keys)[cells]
            loose = comm.allreduce(np.bincount(pieces, pinned, total)) == 0
            if loose.any():
                yield Floating(fields, cells[loose[pieces]], total == 1)


def piece_of_unknowns(spaces: Spaces, unknowns: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """For each owned one, from some cells' local unknowns and pieces; -1 outside those cells. Collective."""
    sums = spaces.halo.accumulate(unknowns, np.repeat(pieces + 1, unknowns.shape[1]))
    return np.rint(sums * reciprocal(spaces.halo.accumulate(unknowns))) - 1


def _joined(
    operator: Operator,
    fields: Sequence[int],
    holds: Holds,
    keys: Sequence[Block],
    cells: np.ndarray,
    pieces: np.ndarray,
    total: int,
) -> tuple[np.ndarray, int]:
    """Pieces count as one if these fields are tied between them, or leak from one to the other."""
    if total == 1 or not holds.basis.joins:
        return pieces, total
    spaces, bridges = operator.spaces, operator.cells.bridges
    unknowns = np.hstack([spaces.local_unknowns()[cells, spaces.cell_slices[field]] for field in fields])
    own = piece_of_unknowns(spaces, unknowns, pieces)
    pairs = spaces.comm.allgather(
        np.column_stack([own[holds.basis.links.followers], holds.basis.of_leaders(own)])
    )
    for key, block in bridges.blocks.items() if bridges else ():
        if bridges and key in keys and key.steady:
            pairs.append(bridges.reading(own)[np.column_stack(block.nonzero())])
    links = np.vstack(pairs).astype(int)
    total, labels = components(total, links[(links >= 0).all(axis=1)])
    return labels[pieces], total


def _pinned_cells(
    operator: Operator, fields: Sequence[int], holds: Holds, keys: Sequence[Block]
) -> np.ndarray:
    """The cells with an unknown that is prescribed in these fields, or whose equation feels the constant."""
    spaces, local = operator.spaces, operator.spaces.local_unknowns()
    constant = np.zeros(spaces.size)
    for field in fields:
        constant[spaces.slices[field]] = 1
    felt = holds.along_axes & (constant > 0)
    # Blocks of one power are summed, since those of an exchange cancel. Different powers never do.
    for _, group in itertools.groupby(sorted(keys, key=_nature), _nature):
        own = [key for key in group if {key.rows, key.columns} & set(fields)]
        entries = sum(
            (np.abs(operator.cells.blocks[key][:]).max(axis=(1, 2)) for key in own),
            np.zeros(operator.kind_count),
        )
        floor = 1e-12 * spaces.halo.accumulate(
            local, np.repeat(entries[operator.cells.kinds], local.shape[1])
        )
        if bridges := operator.cells.bridges:
            sizes = sum(
                (abs(bridges.blocks[key]).sum(axis=1) for key in own if key in bridges.blocks),
                0 * bridges.numbers,
            )
            bridges.reading.add_forces(1e-12 * sizes, floor)
        floor = holds.basis.over_links(floor)
        felt |= holds.free & (np.abs(holds.basis.contract(operator.sum_of(own)(constant))[:, 0]) > floor)
    return np.asarray(spaces.halo.extended(felt)[local].any(axis=1))


def _nature(key: Block) -> tuple[int, bool]:
    return key.power, key.skew
