"""Recognises problems whose solution is not unique, before a solver fails on them."""

import numpy as np

from biotcg.discretisation.constraints import Constraints
from biotcg.errors import InputError
from biotcg.mesh.elements import cell_values
from biotcg.mesh.pieces import find_pieces, vertex_numbers
from biotcg.solvers.operator import Operator
from biotcg.timestepping.rigid import loose_piece


def vanishes(operator: Operator, block: str) -> tuple[bool, bool]:
    """Whether a block is zero in some cell, and whether in all. Collective."""
    zero = ~operator.cells.blocks[block].any(axis=(1, 2))
    somewhere, everywhere = zip(*operator.spaces.comm.allgather((zero.any(), zero.all())), strict=True)
    return any(somewhere), all(everywhere)


def require_unique_solution(operator: Operator, constraints: Constraints) -> None:
    spaces, blocks = operator.spaces, operator.cells.blocks
    acts = sum(blocks[name].any(axis=(1, 2)) for name in ("storage", "flow", "coupling"))
    if any(spaces.comm.allgather(not np.all(acts))):
        raise InputError(
            "the problem has no unique solution: where storage, mobility and biot_coefficient are all 0, "
            "nothing determines the pressure. For plain elasticity give any positive storage."
        )
    heavy = np.asarray(blocks["mass"].any(axis=(1, 2)))[operator.cells.kinds]
    if not all(spaces.comm.allgather(heavy.all())) and (
        loose := loose_piece(spaces, constraints.points[0], ~constraints.free, heavy)
    ):
        motion, centre = loose
        raise InputError(
            f"the problem has no unique solution: {_subject(centre)} has no inertia and floats, free to "
            f"{motion}. Hold it with a displacement or rollers, or give it a density."
            + ("" if centre is None else " If it should be joined to the rest, merge their duplicate nodes.")
        )
    sealed, pieces = free_levels(operator, constraints.free, ("storage", "coupling", "flow"))
    if sealed.any():
        centres = cell_values(spaces.mesh.coordinates).mean(axis=1)[pieces == sealed.argmax()]
        centre = np.vstack(spaces.comm.allgather(centres[:1]))[0] if len(sealed) > 1 else None
        raise InputError(
            f"the problem has no unique solution: {_subject(centre)} is sealed, confined and incompressible "
            "(storage 0), so any constant may be added to the pressure. "
            "Drain or free a boundary, or give a storage."
        )


def _subject(centre: np.ndarray | None) -> str:
    if centre is None:
        return "the body"
    return f"the piece of the body around ({', '.join(f'{value:g}' for value in centre)})"


def free_levels(
    operator: Operator, free: np.ndarray, blocks: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Whether these blocks map a constant pressure in each piece to nothing, and each cell's piece."""
    spaces, kinds = operator.spaces, operator.cells.kinds
    if not vanishes(operator, "storage")[0]:
        return np.zeros(1, dtype=bool), np.zeros(len(kinds), dtype=int)
    pieces, count = find_pieces(spaces.comm, vertex_numbers(spaces.mesh))
    local = spaces.halo.local(spaces.layout.unknowns)
    constant = (np.arange(spaces.size) >= spaces.vector_size).astype(float)
    pinned = spaces.halo.extended(constant * ~free)[local].any(axis=1)
    for block in blocks:
        image = np.abs(operator.product({block: np.eye(1)})(constant)[:, 0]) * free
        entries = np.abs(operator.cells.blocks[block]).max(axis=(1, 2))[kinds]
        floor = 1e-12 * spaces.halo.accumulate(local, np.repeat(entries, local.shape[1]))
        pinned |= spaces.halo.extended(image > floor)[local].any(axis=1)
    return spaces.comm.allreduce(np.bincount(pieces, pinned, count)) == 0, pieces
