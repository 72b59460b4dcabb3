"""A solver for one real system of cell matrices that are not symmetric, such as those of yielding soil."""

import numpy as np

from biotcg.discretisation.cell_matrices import CellMatrices
from biotcg.solvers.costs import Factorisation, shared_memory
from biotcg.solvers.direct.inverse import Inverse
from biotcg.solvers.krylov import ModalSolver
from biotcg.solvers.levels import Level
from biotcg.solvers.operator.blocks import Mode, Operator
from biotcg.solvers.options import StageOptions

_MOST_BYTES = 1e8
"""Of the tangents' cell matrices, for multigrid, whose patches and levels take ten times as much."""
_LEAST_WORTH, _MULTIGRID_WORTH = 6.0, 40.0


class TangentSolver:
    """The direct solver factorises the tangent as it is. Multigrid needs it symmetric. Collective."""

    def __init__(self, level: Level, options: StageOptions) -> None:
        self._level, self._options, self._basis = level, options, level.basis
        self.exact = not options.solver.iterative
        self._inverse: Inverse | None = None
        self._modal: ModalSolver | None = None
        self._mode: Mode | None = None

    def _cost(self) -> Factorisation:
        level = self._level
        size, spaces = level.skeleton(level.holds.free).pattern.dissection, level.operator.spaces
        cell_entries = spaces.comm.allreduce(len(level.operator.cells.kinds)) * level.operator.cell_size**2
        return Factorisation(2 * size.entries, 2 * size.operations, cell_entries, spaces.ranges[-1])

    @property
    def worth(self) -> float:
        """What a set-up costs, in iterations."""
        if not self.exact:
            return _MULTIGRID_WORTH
        return max(_LEAST_WORTH, self._cost().seconds([1]) / self._cost().vector_seconds)

    def affordable(self, cells: int, count: int) -> bool:
        """Whether there is memory for `count` of these, where so many cells have a tangent of their own."""
        operator = self._level.operator
        if self.exact:
            return 2 * count * self._cost().memory([1]) < shared_memory(operator.spaces.comm)
        return 8 * count * cells * operator.cell_size**2 < _MOST_BYTES * operator.spaces.comm.size

    def set_up(self, mode: Mode, cells: CellMatrices) -> None:
        level = self._level
        if not self.exact:
            self.close()
            own = level if cells is level.operator.cells else Level(Operator(cells), level.holds)
            self._modal = ModalSolver(own, [mode], self._options)
            return
        if mode != self._mode:
            self._mode, self._scale = mode, level.constrained.scale([mode], level.holds.free)
        operator = Operator(self._basis.transform(cells) if self._basis.changes else cells)
        with self._options.active():
            if self._inverse is None:
                skeleton = level.skeleton(level.holds.free)
                self._inverse = Inverse(operator, skeleton, [mode], self._options.prefix, symmetric=False)
            self._inverse.factorised([mode], self._scale, operator)

    def __call__(self, right: np.ndarray) -> np.ndarray:
        """Both are arrays of unknowns along the axes."""
        if self._modal:
            return self._basis.expand(self._modal.approximate(right[:, None]))[:, 0]
        assert self._inverse is not None
        solution = np.empty(len(right))
        self._inverse(self._scale * self._basis.contract(right), solution)
        return self._basis.expand(self._scale * solution)

    def close(self) -> None:
        if self._inverse:
            self._inverse.close()
        if self._modal:
            self._modal.close()
            self._modal.fine.level.close()
        self._inverse = self._modal = None
