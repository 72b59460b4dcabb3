"""The tuned stage system, in which the stages are decoupled.

The equations of `stages.py` fall apart into one complex symmetric system for each pair of eigenvalues z of Z.
"""

import functools
from collections.abc import Sequence

import numpy as np

from biotcg.discretisation.equations import Block
from biotcg.errors import InputError
from biotcg.solvers.krylov import ModalSolver
from biotcg.solvers.levels import Level
from biotcg.solvers.operator.blocks import Mode
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.schemes import Tableau
from biotcg.timestepping.stages import StageBlocks, StepData

_HARMLESS_CONDITION, _MOST_CONDITION = 1e2, 1e9


def modal_rtol(table: Tableau, rtol: float) -> float:
    """The tolerance for the decoupled systems. Their basis magnifies errors, the more so the higher k is."""
    condition = float(np.linalg.cond(table.diagonalised[1]))
    if condition > _MOST_CONDITION:
        raise InputError(
            f"the time degree {table.scheme.degree} is too high for the direct and multigrid solvers, which "
            "would lose most digits in decoupling the stages. Use a lower one, or the reference-lu solver."
        )
    return min(rtol, max(rtol * _HARMLESS_CONDITION / condition, 1e-12))


def stage_modes(keys: Sequence[Block], table: Tableau, size: float) -> list[Mode]:
    modes, first = [], 0
    for eigenvalue in table.diagonalised[0]:
        z = eigenvalue / size
        modes.append(Mode({key: key.symbol(z) for key in keys}, first, 2 if z.imag else 1, z))
        first += modes[-1].width
    return modes


@functools.cache
def symmetriser(table: Tableau) -> np.ndarray:
    """The symmetric P with rates^T = P rates P^-1. With it a stage system solves its own transpose."""
    values, basis = table.diagonalised
    signs = [sign for value in values for sign in ((1, -1) if value.imag else (1,))]
    inverse = np.linalg.inv(basis)
    return inverse.T * signs @ inverse


class TunedStages:
    """A mode has a column, or two if it is complex, so there are as many columns as stages."""

    def __init__(self, level: Level, table: Tableau, size: float, options: StageOptions) -> None:
        operator = level.operator
        self._spaces, self._basis, self._table = operator.spaces, level.basis, table
        self._fixed = np.flatnonzero(level.holds.held)
        self.solver = ModalSolver(level, stage_modes(operator.keys, table, size), options)
        self.scale = self.solver.fine.scale
        from_modes = table.diagonalised[1]  # (stage, column)
        to_modes = np.linalg.inv(from_modes)  # (column, stage)
        # Transposed and contiguous, since they multiply arrays of (unknown, stage) from the right.
        self._from_modes, self._to_modes = from_modes.T.copy(), to_modes.T.copy()
        self._blocks = StageBlocks(operator, table, size, to_modes)

    def approximate(self, right: np.ndarray) -> np.ndarray:
        return self._basis.expand(self.solver.approximate(right @ self._to_modes) @ self._from_modes)

    def approximate_transposed(self, right: np.ndarray) -> np.ndarray:
        turn = symmetriser(self._table)
        return self.approximate(right @ np.linalg.inv(turn)) @ turn

    def solve(self, data: StepData) -> tuple[np.ndarray, int]:
        guesses = [
            self._basis.local(guess) @ self._to_modes
            for guess in data.guesses
            if self.solver.takes_guess and guess.shape[1] == len(self._to_modes)
        ]
        solution, iterations = self.solver.solve(
            self._right_side(data), guesses, self._spaces.unknowns(data.state)
        )
        return self._increments(solution, data), iterations

    def _right_side(self, data: StepData) -> np.ndarray:
        """(unknown, column), without what the prescribed increments account for."""
        spaces, right = self._spaces, self._blocks.right(data)
        if any(spaces.comm.allgather(data.boundary.any())):
            prescribed = np.zeros_like(right)
            prescribed[self._fixed] = data.boundary @ self._to_modes
            right -= self.solver.lift(prescribed)
        return right

    def _increments(self, solution: np.ndarray, data: StepData) -> np.ndarray:
        """(entry of a state, stage), from the solution as (unknown, column)."""
        increments = np.empty((len(data.state), solution.shape[1]))
        of_unknowns = self._spaces.unknowns(increments)
        np.matmul(solution, self._from_modes, out=of_unknowns)
        of_unknowns[self._fixed] = data.boundary
        if self._basis.changes:
            of_unknowns[:] = self._basis.expand(of_unknowns)
        return self._blocks.integrate(increments, data.state)

    def close(self) -> None:
        self.solver.close()
