"""A linear system without stages, on the tuned solvers."""

import contextlib
import zlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np

from biotcg.discretisation.equations import Block
from biotcg.discretisation.holds import Holds
from biotcg.solvers.krylov import ModalSolver
from biotcg.solvers.levels import Level
from biotcg.solvers.operator.blocks import Mode, Operator
from biotcg.solvers.options import StageOptions

_KEPT: ContextVar[dict[Any, ModalSolver] | None] = ContextVar("kept", default=None)


class StaticSystem:
    """A weighted sum of blocks on some free unknowns."""

    def __init__(
        self, operator: Operator, holds: Holds, weights: Mapping[Block, float], options: StageOptions
    ) -> None:
        self._operator, self.holds, self.weights, self.options = operator, holds, weights, options

    def scale(self) -> np.ndarray:
        return self._operator.scale([Mode(self.weights, 0, 1)], self.holds.free)

    def solve(
        self, right: np.ndarray, gaps: np.ndarray | None = None, base: np.ndarray | None = None
    ) -> np.ndarray:
        """The change of `base` that closes the gaps at held unknowns, and elsewhere gives the right side."""
        gaps = np.zeros_like(right) if gaps is None else gaps
        base = np.zeros(len(right)) if base is None else base
        if not any(self._operator.spaces.comm.allgather(right.any() or gaps.any())):
            return np.zeros(len(right))
        with keeping_solvers() as kept:
            free = tuple(self._operator.spaces.comm.allgather(zlib.crc32(self.holds.free.tobytes())))
            if (key := (self._operator, free, *self.weights.items())) not in kept:
                level = Level(self._operator, self.holds)
                kept[key] = ModalSolver(level, [Mode(self.weights, 0, 1)], self.options)
            change = gaps + kept[key].solve(right - kept[key].lift(gaps), [], base)[0]
        return self.holds.basis.expand(change)[:, 0]


@contextlib.contextmanager
def keeping_solvers() -> Iterator[dict[Any, ModalSolver]]:
    """Within the outermost such block, each static system is set up once. Collective."""
    if (kept := _KEPT.get()) is not None:
        yield kept
        return
    token = _KEPT.set(kept := {})
    try:
        yield kept
    finally:
        _KEPT.reset(token)
    for solver in kept.values():
        solver.close()
        solver.fine.level.close()
