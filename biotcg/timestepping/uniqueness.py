"""Recognises problems whose solution is not unique, before a solver fails on them."""

import itertools

import numpy as np

from biotcg.errors import InputError
from biotcg.mesh.geometry import bounding_box
from biotcg.model.constraints import Constraints
from biotcg.solvers.operator import Operator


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
    if vanishes(operator, "mass")[1] and (motion := _free_rigid_motion(operator, constraints)):
        raise InputError(
            f"the problem has no unique solution: the body has no inertia and floats, free to {motion}. "
            "Hold it with a displacement or rollers, or give it a density."
        )
    sealed = not any(spaces.comm.allgather(constraints.displacements < len(constraints.fixed)))
    if (
        sealed
        and _level_is_free(operator, constraints.free, "flow")
        and pressure_level_is_free(operator, constraints.free)
    ):
        raise InputError(
            "the problem has no unique solution: the body is sealed, confined and incompressible "
            "(storage 0), so any constant may be added to the pressure. "
            "Drain or free a boundary, or give a storage."
        )


def pressure_level_is_free(operator: Operator, free: np.ndarray) -> bool:
    """Whether a constant pressure neither stores fluid nor moves the body."""
    return vanishes(operator, "storage")[1] and _level_is_free(operator, free, "coupling")


def _level_is_free(operator: Operator, free: np.ndarray, block: str) -> bool:
    """Whether the block maps a constant pressure to nothing at the free unknowns."""
    spaces = operator.spaces
    constant = (np.arange(spaces.size) >= spaces.vector_size).astype(float)
    image = operator.product({block: np.eye(1)})(constant)[free]
    sizes = np.abs(image).max(initial=0.0), np.abs(operator.cells.blocks[block]).max(initial=0.0)
    largest, entry = np.max(spaces.comm.allgather(sizes), axis=0)
    return bool(largest <= 1e-12 * entry)


def _free_rigid_motion(operator: Operator, constraints: Constraints) -> str | None:
    spaces, dimension = operator.spaces, operator.spaces.dimension
    nodes, axes = np.divmod(constraints.fixed[: constraints.displacements], dimension)
    low, high = bounding_box(spaces.mesh)
    x = (constraints.points[0][nodes] - (low + high) / 2) / (high - low).max()
    slides = [(axes == axis) * 1.0 for axis in range(dimension)]
    turns = [
        x[:, j] * slides[i] - x[:, i] * slides[j] for i, j in itertools.combinations(range(dimension), 2)
    ]
    motions = np.array(slides + turns)
    gram = spaces.comm.allreduce(motions @ motions.T)
    if loose := [name for axis, name in enumerate("xyz"[:dimension]) if gram[axis, axis] == 0]:
        return f"slide along {' and '.join(loose)}"
    return "rotate" if np.linalg.eigvalsh(gram)[0] <= 1e-13 * gram.max() else None
