"""The equations of one step's stages, as far as the blocks state them.

Let x be the unknowns, y the displacement, and K_n the blocks that take the power n of d/dt. With
Z = rates / size and w = 1 + carry, the displacement's increments are dy = Z^-1 (dx + w x). What remains is

    (Z K_1 + K_0 + Z^-1 K_-1) dx = load_mix F - w K_0 x - K_-1 (w y + Z^-1 w x)

Blocks with a memory join in with their symbols at Z; see `memory.py`.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from biotcg.discretisation.equations import INTEGRAL, VALUE, Block
from biotcg.solvers.operator.blocks import Operator
from biotcg.solvers.operator.products import Product
from biotcg.timestepping.memory import Recall, stage_matrix
from biotcg.timestepping.schemes import Tableau


@dataclass(frozen=True)
class StepData:
    """All that a stage system needs for one step."""

    state: np.ndarray
    """At the step's start."""
    times: np.ndarray
    """Of the scheme's nodes."""
    loads: np.ndarray
    """(unknown, node)."""
    boundary: np.ndarray
    """The increments of the prescribed unknowns, (fixed unknown, stage)."""
    guesses: Sequence[np.ndarray]
    """Arrays of (unknown, stage). A combination of those with as many stages lies near the increments."""
    memory: Sequence[Recall] = ()
    further: np.ndarray | None = None
    """A further right side for each stage's equation, (unknown, stage), with the blocks' signs."""


class StageSystem(Protocol):
    """A solver for the stages of one scheme and step size."""

    scale: np.ndarray
    """A typical size of each unknown, and 0 where one is not free."""

    def solve(self, data: StepData) -> tuple[np.ndarray, int]:
        """The increments of the state, (entry of a state, stage), and the number of iterations."""

    def approximate(self, right: np.ndarray) -> np.ndarray:
        """Roughly, the unknowns' increments under this right side alone. Both are (unknown, stage)."""

    def approximate_transposed(self, right: np.ndarray) -> np.ndarray:
        """The transpose of `approximate`."""

    def close(self) -> None:
        """Free its memory."""


def stage_mixes(keys: Sequence[Block], table: Tableau, size: float) -> dict[Block, np.ndarray]:
    """Each block's symbol at Z, (stage, stage)."""
    return {
        key: stage_matrix(key.memory, table, size, key.power)
        if key.memory
        else np.linalg.matrix_power(table.rates / size, key.power)
        for key in keys
    }


class StageBlocks:
    """Both sides of those equations, with the blocks' signs. Every method is collective."""

    def __init__(
        self, operator: Operator, table: Tableau, size: float, turn: np.ndarray | None = None
    ) -> None:
        """`turn` combines the stages' right sides, as (column, stage)."""
        self._operator, self._spaces, self._table, self._size = operator, operator.spaces, table, size
        turn = np.eye(len(table.stages)) if turn is None else turn
        integrate, w = size * np.linalg.inv(table.rates), 1 + table.carry  # Z^-1, and (stage,)
        # Transposed and contiguous, since they multiply arrays of (unknown, stage) from the right.
        self._turn, self._load_mix = turn.T.copy(), (turn @ table.load_mix).T.copy()
        self._integrate = np.vstack([integrate.T, integrate @ w])  # (the stages and then x, stage)
        # What the right side takes of the old state, by the power: (column, y and then x).
        of_old = {
            VALUE: -turn @ np.column_stack([0 * w, w]),
            INTEGRAL: -turn @ np.column_stack([w, integrate @ w]),
        }
        self._old_terms = operator.product(
            {key: of_old[key.power] for key in operator.plain if key.power in of_old}
        )

    @functools.cached_property
    def left(self) -> Product:
        """For the unknowns' increments."""
        return self._operator.product(stage_mixes(self._operator.keys, self._table, self._size))

    def right(self, data: StepData) -> np.ndarray:
        """(unknown, column)."""
        spaces, cut = self._spaces, self._spaces.vector_size
        old = np.zeros((spaces.size, 2))
        old[:cut, 0], old[:, 1] = data.state[:cut], spaces.unknowns(data.state)
        right = data.loads @ self._load_mix
        right[cut:] *= -1  # The sign of the scalars' equations.
        right += self._old_terms(old)
        for recall in data.memory:
            right -= recall.filter.forces(*recall.operands(self._turn))
        if data.further is not None:
            right += data.further @ self._turn
        return right

    def integrate(self, increments: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Fill in the displacement's increments from the velocity's, in (entry of a state, stage)."""
        of_integral, of_rate, *_ = self._spaces.split(increments)
        np.matmul(np.column_stack([of_rate, self._spaces.split(state)[1]]), self._integrate, out=of_integral)
        return increments
