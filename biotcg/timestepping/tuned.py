"""The tuned stage system: the vector field's integral eliminated, and the stages decoupled.

Let x be the unknowns, y the integral of the vector field's, and K_n the blocks that take the power n of d/dt.
With Z = rates / size and w = 1 + carry, the integral's increments are dy = Z^-1 (dx + w x). What remains is

    (Z K_1 + K_0 + Z^-1 K_-1) dx = load_mix F - w K_0 x - K_-1 (w y + Z^-1 w x)

which falls apart into one complex symmetric system for each pair of eigenvalues z of Z. Blocks with a memory
join in with their symbols at Z; see `memory.py`.
"""

from collections.abc import Sequence

import numpy as np

from biotcg.discretisation.equations import INTEGRAL, VALUE, Block
from biotcg.errors import InputError
from biotcg.solvers.krylov import ModalSolver
from biotcg.solvers.levels import Level
from biotcg.solvers.operator.blocks import Mode
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.schemes import Tableau
from biotcg.timestepping.stages import StepData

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


class TunedStages:
    """A mode has a column, or two if it is complex, so there are as many columns as stages."""

    def __init__(self, level: Level, table: Tableau, size: float, options: StageOptions) -> None:
        operator = level.operator
        self._spaces, self._basis = operator.spaces, level.basis
        self._fixed = np.flatnonzero(level.holds.held)
        self.solver = ModalSolver(level, stage_modes(operator.keys, table, size), options)
        from_modes = table.diagonalised[1]  # (stage, column)
        to_modes = np.linalg.inv(from_modes)  # (column, stage)
        integrate = size * np.linalg.inv(table.rates)  # Z^-1, (stage, stage)
        w = 1 + table.carry  # (stage,)

        # Transposed and contiguous, since they multiply arrays of (unknown, stage) from the right.
        self._from_modes, self._to_modes = from_modes.T.copy(), to_modes.T.copy()
        self._load_mix = (to_modes @ table.load_mix).T.copy()  # (node, column)
        self._integrate = np.vstack([integrate.T, integrate @ w])  # (the stages and then x, stage)

        # What the right side takes of the old state, by the power: (column, y and then x).
        of_old = {
            VALUE: -to_modes @ np.column_stack([0 * w, w]),
            INTEGRAL: -to_modes @ np.column_stack([w, integrate @ w]),
        }
        self._old_terms = operator.product(
            {key: of_old[key.power] for key in operator.plain if key.power in of_old}
        )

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
        spaces, cut = self._spaces, self._spaces.vector_size
        old = np.zeros((spaces.size, 2))
        old[:cut, 0], old[:, 1] = data.state[:cut], spaces.unknowns(data.state)
        right = data.loads @ self._load_mix
        right[cut:] *= -1  # The sign of the scalars' equations.
        right += self._old_terms(old)
        for recall in data.memory:
            right -= recall.filter.forces(*recall.operands(self._to_modes))
        if data.further is not None:
            right += data.further @ self._to_modes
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
        of_integral, of_rate, *_ = self._spaces.split(increments)
        old_rate = self._spaces.split(data.state)[1]
        np.matmul(np.column_stack([of_rate, old_rate]), self._integrate, out=of_integral)
        return increments

    def close(self) -> None:
        self.solver.close()
