"""Preconditioners for equations with laws or rough terms: a solver for each stage, with its tangents.

Soil yields differently at each stage, so no change of basis parts the stages. But in the displacements'
increments they are coupled only by flow, inertia and damping. There the integration matrix Z^-1 is replaced
by its lower triangular factor, and the stages are solved in turn. Without those terms that is exact.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from biotcg.discretisation.bridges import Bridges
from biotcg.discretisation.cell_matrices import CellMatrices
from biotcg.discretisation.equations import VECTOR, Block
from biotcg.discretisation.joints import SPRINGS
from biotcg.discretisation.laws import Loading
from biotcg.solvers.levels import Level
from biotcg.solvers.operator.blocks import Mode, Operator
from biotcg.solvers.operator.products import Product
from biotcg.solvers.options import StageOptions
from biotcg.solvers.tangent import TangentSolver
from biotcg.timestepping.schemes import Tableau


class _InTurn:
    """Every method is collective."""

    def __init__(self, level: Level, options: StageOptions, count: int) -> None:
        self._level, self._solvers = level, [TangentSolver(level, options) for _ in range(count)]
        self.worth, self.wasted, self._ready = self._solvers[0].worth, 0.0, False
        self.misfit = 0
        self._loading: Loading
        self._elastic_cells = level.operator.cells
        self._modes: dict[int, Mode]
        """By the loading's node."""

    def renew(self) -> bool:
        self.wasted = 0.0
        if not self.affordable():
            return False
        for solver, node in zip(self._solvers, self._modes, strict=True):
            solver.set_up(*self._tangent(node))
        self._ready = True
        return True

    def affordable(self) -> bool:
        return self._solvers[0].affordable(self._loading.departing_cells(), len(self._solvers))

    def _tangent(self, node: int) -> tuple[Mode, CellMatrices]:
        found, laws, definite = self._elastic_cells, self._loading.laws, not self._solvers[0].exact
        if laws.regions:
            cells, matrices = self._loading.matrices(node, definite)
            found = found.with_own_kinds(cells)
            springs = found.blocks[SPRINGS]
            assert isinstance(springs, np.ndarray)
            springs[found.kinds[cells]] += matrices
        if laws.joints and found.bridges:
            spans = [*found.bridges.spans, *self._loading.spans(node, definite)]
            found = replace(found, bridges=Bridges(laws.spaces, spans))
        return self._modes[node], found

    def close(self) -> None:
        for solver in self._solvers:
            solver.close()
        self._ready = False


class StaticTangents(_InTurn):
    """For a state without a step, whose blocks have these weights."""

    def __init__(
        self, level: Level, options: StageOptions, loading: Loading, weights: Mapping[Block, float]
    ) -> None:
        super().__init__(level, options, 1)
        self._loading, self._modes = loading, {0: Mode(weights, 0, 1)}

    def approximate(self, right: np.ndarray) -> np.ndarray:
        if not self._ready and not self.renew():
            self._solvers[0].set_up(self._modes[0], self._elastic_cells)
            self._ready = True
        return self._solvers[0](right[:, 0])[:, None]


class StageTangents(_InTurn):
    """For the steps of one scheme. An elastic solver serves until it is first renewed."""

    def __init__(self, level: Level, options: StageOptions, table: Tableau) -> None:
        super().__init__(level, options, len(table.stages))
        self._table, self._size, self._set_up_for = table, math.nan, math.nan
        self._lower, self._blocks = lower_factor(np.linalg.inv(table.rates)), level.operator

    def begin(
        self, loading: Loading, size: float, elastic: Callable[[np.ndarray], np.ndarray], at_once: bool
    ) -> None:
        """A step of this size. With `at_once` no elastic solver is set up, if its own ones can be."""
        self._loading, self._elastic, self._at_once = loading, elastic, at_once and self._solvers[0].exact
        if size == self._size:
            return
        operator, self._size, first = self._blocks, size, int(self._table.continuous)
        self._rates = rates = np.linalg.inv(size * self._lower)
        self._modes = {
            first + stage: _mode(self._level.operator.keys, z) for stage, z in enumerate(np.diag(rates))
        }
        powers = {key: np.linalg.matrix_power(rates, key.power + _shift(key)) for key in operator.plain}
        self._earlier: list[Product] = [
            operator.product({key: np.tril(power, -1)[stage : stage + 1] for key, power in powers.items()})
            for stage in range(1, len(rates))
        ]
        if not 0.3 < size / self._set_up_for < 3:
            self._ready = False

    def renew(self) -> bool:
        self._set_up_for = self._size
        return super().renew()

    def approximate(self, right: np.ndarray) -> np.ndarray:
        if not self._ready and not (self._at_once and self.renew()):
            self._at_once = False
            return self._elastic(right)
        cut, rates = self._level.operator.spaces.vector_size, self._table.rates / self._size
        right, found = np.vstack([right[:cut], right[cut:] @ np.linalg.inv(rates).T]), np.zeros_like(right)
        for stage, solver in enumerate(self._solvers):
            found[:, stage] = solver(right[:, stage] - (self._of_earlier(stage, found) if stage else 0))
        found[:cut] = found[:cut] @ rates.T
        return found

    def _of_earlier(self, stage: int, found: np.ndarray) -> np.ndarray:
        """What the earlier stages add to this one's equations."""
        return self._earlier[stage - 1](found)[:, 0]


class WholeTangents(StageTangents):
    """With the general terms' whole derivatives at each stage, in place of their stand-in."""

    derivatives: Callable[[int], CellMatrices]
    """At a node, for the last residual."""

    def __init__(self, level: Level, options: StageOptions, table: Tableau, blocks: Operator) -> None:
        super().__init__(level, options, table)
        self._blocks, self._elastic_cells = blocks, blocks.cells
        self._to_later: dict[int, Product] = {}
        """By the stage: what its general terms add to the equations of all stages."""
        self._added = np.empty(0)

    def _tangent(self, node: int) -> tuple[Mode, CellMatrices]:
        stage, general = node - int(self._table.continuous), self.derivatives(node)
        cells = super()._tangent(node)[1].with_own_kinds(general.kinds)
        cells.blocks.update(general.blocks)
        if stage + 1 < len(self._rates):
            powers = {
                key: np.linalg.matrix_power(self._rates, key.power + _shift(key)) for key in general.blocks
            }
            mixes = {key: np.tril(power, -1)[:, stage : stage + 1] for key, power in powers.items()}
            self._to_later[stage] = Operator(general).product(mixes)
        return _mode([*self._level.operator.keys, *general.blocks], self._rates[stage, stage]), cells

    def _of_earlier(self, stage: int, found: np.ndarray) -> np.ndarray:
        added = self._to_later[stage - 1](found[:, stage - 1 : stage].copy())
        self._added = added if stage == 1 else self._added + added
        return super()._of_earlier(stage, found) + self._added[:, stage]


def _mode(keys: Sequence[Block], z: float) -> Mode:
    return Mode({key: key.symbol(z) * z ** _shift(key) for key in keys}, 0, 1)


def _shift(key: Block) -> int:
    """The power of z that a block gains, once displacements stand for velocities and flows are integrated."""
    return (key.columns == VECTOR) - (key.rows != VECTOR)


def lower_factor(matrix: np.ndarray) -> np.ndarray:
    """L in matrix = L U, where U has ones on its diagonal."""
    lower = matrix.copy()
    for column in range(len(matrix)):
        lower[:, column + 1 :] -= np.outer(
            lower[:, column], lower[column, column + 1 :] / lower[column, column]
        )
    return np.tril(lower)
