"""The solver for steps so short that nothing crosses a cell in one, as those of waves are.

The cells' interiors are condensed, and FGMRES solves for their rims. Its preconditioner is that of Neumann
and Neumann: each cell takes its share of the residual on its rim, and answers it as a free body. The cells'
mass holds them, so no coarse level and no factors are needed. Options that begin with `condensed_` reach that
loop.
"""

import math
from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from biotcg.discretisation.factored import chunks
from biotcg.mesh.halo import Halo, owners, ownership
from biotcg.mesh.similarity import equal_classes
from biotcg.solvers.direct.condensation import Condensed, Skeleton, condense_by_cell, invert
from biotcg.solvers.direct.inverse import Inverse
from biotcg.solvers.levels import Level
from biotcg.solvers.operator.blocks import Mode, Operator, reciprocal
from biotcg.solvers.operator.products import Items, Part, Product, stacks, terms_of
from biotcg.solvers.operator.shells import shell_matrix

_MOST_ITERATIONS = 200


class ShortStepSolver:
    """A PETSc preconditioner that inverts the scaled operator S K S. Every method is collective."""

    def __init__(self, level: Level, modes: Sequence[Mode], scale: np.ndarray) -> None:
        self._level, self._modes, self._scale = level, modes, scale
        self._inverse: _Inverse | None = None
        self.reduction, self.iterations = 1e-8, 0
        """The factor by which it reduces the residual, and what the slowest mode took for that last time."""

    def setUp(self, pc: PETSc.PC) -> None:
        if self._inverse is None:
            skeleton, prefix = self._level.skeleton(self._scale != 0), pc.getOptionsPrefix() or ""
            self._inverse = _Inverse(self._level.constrained, skeleton, self._modes, self._scale, prefix)

    def converges_within(self, iterations: int) -> bool:
        """Whether it gains four digits in so many, on a load that is smooth in part and rough in part."""
        assert self._inverse is not None
        return all(loop.gains(1e-4, iterations) for loop in self._inverse.loops)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self._inverse is not None
        loops, goal = self._inverse.loops, self.reduction * x.norm()
        for loop in loops:
            loop.ksp.setTolerances(atol=goal / math.sqrt(len(loops)))
        self._inverse(x.array_r, y.array_w)
        self.iterations = max(loop.ksp.getIterationNumber() for loop in loops)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self._inverse is not None:
            self._inverse.view(viewer)

    def destroy(self, pc: PETSc.PC) -> None:
        if self._inverse is not None:
            self._inverse.close()
            self._inverse = None


class _Inverse(Inverse):
    def __init__(
        self, operator: Operator, skeleton: Skeleton, modes: Sequence[Mode], scale: np.ndarray, prefix: str
    ) -> None:
        self.loops = [_RimLoop(operator, skeleton, mode, scale, prefix) for mode in modes]
        super().__init__(operator, skeleton, modes, prefix)
        self.factorised(modes, scale)

    def _new_factors(self, mode: Mode) -> "_RimLoop":
        return self.loops[self._modes.index(mode)]

    def _condense(self, mode: Mode, scale: np.ndarray) -> Condensed:
        return condense_by_cell(self._operator, mode)


class _RimLoop:
    """Stands in for the factors of one mode's scaled system on the skeleton."""

    def __init__(
        self, operator: Operator, skeleton: Skeleton, mode: Mode, scale: np.ndarray, prefix: str
    ) -> None:
        self._comm, self._width, self._kinds = operator.spaces.comm, mode.width, operator.cells.kinds
        # Each rank has one more row, which stays 0 and stands for the unknowns that are not free.
        rows, ranges = skeleton.pattern.rows, ownership(self._comm, len(skeleton.unknowns) + 1)
        self._free = rows >= 0
        numbers = np.where(
            self._free, rows + owners(skeleton.pattern.ranges, rows), ranges[self._comm.rank + 1] - 1
        )
        self._halo = Halo(self._comm, ranges, [numbers])
        self._rims, self._scale = self._halo.local(numbers), np.append(scale[skeleton.unknowns], 0.0)
        self._magnitudes = operator.cell_magnitudes([mode])[:, ~operator.spaces.layout.interior]
        """(kind, unknown on the rim). The cells at an unknown share its residual in this proportion."""
        self.ksp = PETSc.KSP().create(self._comm)
        self.ksp.setOptionsPrefix(prefix + "condensed_")
        self.ksp.setType("fgmres")
        self.ksp.setTolerances(rtol=0, max_it=_MOST_ITERATIONS)

    def factorise(self, values: np.ndarray) -> None:
        """`values` are the cells' condensed matrices, (kind, unknown on the rim, unknown on the rim)."""
        product = self._product(self._kinds, values, self._scale, "float64")
        matrix = shell_matrix(self._comm, "BiotCondensed", product)
        self._x, self._b = matrix.createVecs()
        self.ksp.setOperators(matrix)
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(_Preconditioner(self._answers(values)))
        self.ksp.setFromOptions()

    def _answers(self, matrices: np.ndarray) -> Product:
        """The sum of the cells' inverses, each between its shares."""
        held = np.packbits(self._free, axis=1)
        kinds, examples = equal_classes(
            np.hstack([self._kinds.astype(np.int32)[:, None].view(np.uint8), held])
        )
        size = matrices.shape[1]
        inverses = np.empty((len(examples), size, size), np.complex64 if self._width == 2 else np.float32)
        for chunk in chunks(len(examples), 4 * size**2):
            own = self._kinds[examples[chunk]]
            roots = np.sqrt(self._magnitudes[own]) * self._free[examples[chunk]]
            both, absent = roots[:, :, None] * roots[:, None], (roots[:, :, None] == 0) * np.eye(size)
            inverses[chunk] = invert(matrices[own] * reciprocal(both) + absent) * both
        totals = self._halo.accumulate(self._rims, self._magnitudes[self._kinds])
        return self._product(kinds, inverses, reciprocal(totals * self._scale), "float32")

    def _product(self, kinds: np.ndarray, matrices: np.ndarray, scale: np.ndarray, dtype: str) -> Product:
        part = Part(Items(kinds, self._rims), terms_of(stacks(matrices), self._width))
        return Product(self._comm, (self._halo,) * 2, (self._width,) * 2, [part], dtype, (scale, scale))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """To the absolute tolerance of `ksp`, or as far as it gets. The caller checks the residual."""
        self._b.array_w[: -self._width] = right.view(float).ravel()
        self.ksp.solve(self._b, self._x)
        return self._x.array_r[: -self._width].copy()

    def gains(self, reduction: float, iterations: int) -> bool:
        noise = np.random.default_rng(self._comm.rank).standard_normal((len(self._scale), self._width))
        self._b.array_w[:] = ((1 + noise) * (self._scale != 0)[:, None]).ravel()
        most, goal = self.ksp.max_it, reduction * self._b.norm()
        self.ksp.setTolerances(atol=goal, max_it=iterations)
        self.ksp.solve(self._b, self._x)
        self.ksp.setTolerances(max_it=most)
        return bool(self.ksp.getResidualNorm() <= goal)

    def view(self, viewer: PETSc.Viewer) -> None:
        self.ksp.view(viewer)

    def close(self) -> None:
        self.ksp.destroy()


class _Preconditioner:
    def __init__(self, answers: Product) -> None:
        self._answers, self._event = answers, PETSc.Log.Event("BiotCellAnswers")

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with self._event:
            self._answers(x.array_r, y.array_w)
