"""The tuned stage system: u eliminated, and the stages decoupled.

With Z = rates / size and w = 1 + carry, the kinematic equation gives du = Z^-1 (dv + w v). What remains is

    (Z M + C + Z^-1 A) dv - D^T dp =  load_mix F - w (C v + A u - D^T p) - Z^-1 w A v
    -D dv - (Z Mp + B) dp          = -load_mix G + w (D v + B p)

which falls apart into one complex symmetric system for each pair of eigenvalues z of Z.
"""

import numpy as np

from biotcg.errors import InputError
from biotcg.solvers.krylov import ModalSolver
from biotcg.solvers.levels import Level
from biotcg.solvers.operator import Mode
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


def stage_modes(table: Tableau, size: float) -> list[Mode]:
    modes, first = [], 0
    for eigenvalue in table.diagonalised[0]:
        z = eigenvalue / size
        weights = {"mass": z, "damping": 1, "stiffness": 1 / z, "coupling": -1, "storage": -z, "flow": -1}
        modes.append(Mode(weights, first, 2 if z.imag else 1))
        first += modes[-1].width
    return modes


class TunedStages:
    def __init__(self, level: Level, table: Tableau, size: float, options: StageOptions) -> None:
        self._spaces, self._fixed = level.operator.spaces, np.flatnonzero(~level.free)
        self.solver = ModalSolver(level, stage_modes(table, size), options)
        to_modes = np.linalg.inv(table.diagonalised[1])
        integral = size * np.linalg.inv(table.rates)
        # Transposed and contiguous, since they multiply arrays of (unknown, stage) from the right.
        self._from_modes, self._to_modes = table.diagonalised[1].T.copy(), to_modes.T.copy()
        self._load_mix = (to_modes @ table.load_mix).T.copy()
        self._integral = np.vstack([integral.T, integral @ (1 + table.carry)])
        w = to_modes @ (1 + table.carry)
        on_old = np.column_stack([np.zeros_like(w), w])
        stiffness = -np.column_stack([w, to_modes @ self._integral[-1]])
        self._old_terms = level.operator.product(
            {"stiffness": stiffness, "damping": -on_old, "coupling": on_old, "flow": on_old}
        )

    def solve(self, data: StepData) -> tuple[np.ndarray, int]:
        spaces, cut = self._spaces, self._spaces.vector_size
        old = np.zeros((spaces.size, 2))
        old[:cut, 0], old[:, 1] = data.state[:cut], data.state[cut:]
        right = data.loads @ self._load_mix
        right[cut:] *= -1
        right += self._old_terms(old)
        if any(spaces.comm.allgather(data.boundary.any())):
            lift = np.zeros_like(right)
            lift[self._fixed] = data.boundary @ self._to_modes
            right -= self.solver.lift(lift)
        guesses = [guess @ self._to_modes for guess in data.guesses if self.solver.takes_guess]
        solution, iterations = self.solver.solve(right, guesses, data.state[cut:])

        increments = np.empty((len(data.state), right.shape[1]))
        np.matmul(solution, self._from_modes, out=increments[cut:])
        increments[cut + self._fixed] = data.boundary
        np.matmul(
            np.column_stack([increments[cut : 2 * cut], old[:cut, 1]]), self._integral, out=increments[:cut]
        )
        return increments, iterations

    def close(self) -> None:
        self.solver.close()
