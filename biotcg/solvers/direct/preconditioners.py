"""The direct solver, as PETSc preconditioners that invert the scaled operator S K S.

Options under their prefix: `mat_mumps_*` reach MUMPS, `condensed_*` the PETSc solver of each condensed
system, and `pc_direct_factors` is `own`, `shared` or `auto`.
"""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from biotcg.errors import require_choice
from biotcg.solvers.costs import FIRST_SOLVES, LARGE_ENTRIES, Factorisation, shared_memory
from biotcg.solvers.direct.inverse import Inverse
from biotcg.solvers.direct.shared import SharedFactors
from biotcg.solvers.levels import Level
from biotcg.solvers.operator.blocks import Mode
from biotcg.solvers.operator.products import Product

_FIRST_CORRECTION = 0.4
"""The cost of a solve that needs no new vector, in vectors."""


class CoarseSolver:
    """Multigrid's coarsest level, which need not be exact."""

    def __init__(self, level: Level, modes: Sequence[Mode], scale: np.ndarray) -> None:
        self._level, self._modes, self._scale = level, modes, scale
        self._inverse: Inverse | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        if self._inverse is None:
            skeleton = self._level.skeleton(self._scale != 0)
            self._invert(pc, skeleton.pattern.dissection.entries > LARGE_ENTRIES)

    def _invert(self, pc: PETSc.PC, single: bool) -> None:
        skeleton, prefix = self._level.skeleton(self._scale != 0), pc.getOptionsPrefix() or ""
        inverse = Inverse(self._level.constrained, skeleton, self._modes, prefix, single)
        self._inverse = inverse.factorised(self._modes, self._scale)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self._inverse is not None
        self._inverse(x.array_r, y.array_w)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self._inverse is not None:
            self._inverse.view(viewer)

    def destroy(self, pc: PETSc.PC) -> None:
        if self._inverse is not None:
            self._inverse.close()
            self._inverse = None


class DirectSolver(CoarseSolver):
    """With the level's shared factors as long as they are cheaper, and else with exact ones of its own."""

    def __init__(self, level: Level, modes: Sequence[Mode], scale: np.ndarray, product: Product) -> None:
        super().__init__(level, modes, scale)
        self._product, self.reduction = product, 1e-8
        """The factor by which shared factors reduce the residual."""
        self.shared: SharedFactors | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        if self._inverse or self.shared:
            return
        prefix, operator = pc.getOptionsPrefix() or "", self._level.constrained
        given = PETSc.Options(prefix).getString("pc_direct_factors", "auto")
        choice = require_choice("pc_direct_factors", given, ("auto", "own", "shared"))
        skeleton = self._level.skeleton(self._scale != 0)
        size, widths = skeleton.pattern.dissection, [mode.width for mode in self._modes]
        cost = Factorisation(
            size.entries, size.operations, operator.stored_entries(), operator.spaces.ranges[-1]
        )
        first, self._level.was_factorised = not self._level.was_factorised, True
        # Until a second step size comes, the shared factors of a lone real mode would be just its own.
        lone = first and widths == [1] and not cost.prefers_single
        if choice == "own" or (
            choice == "auto" and (lone or size.entries < LARGE_ENTRIES or operator.has_waves(self._modes))
        ):
            self._invert(pc, False)
            return
        self.shared = self._level.shared(lambda: SharedFactors(operator, skeleton, prefix, cost))
        # Costs count in vectors of the subspace. Own factors come once the steps have wasted what they cost.
        self._own_solve = cost.solve_seconds(widths) / cost.vector_seconds
        self._credit = max(FIRST_SOLVES - self.shared.solves, 0) + cost.seconds(widths) / cost.vector_seconds
        if choice == "shared" or 2 * cost.memory(widths) > shared_memory(operator.spaces.comm):
            self._credit = np.inf
        self.shared.adapt(self._modes)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.shared and self._credit > 0:
            before, right = self.shared.solves, x.array_r.reshape(self._product.shapes[0])
            solution = self.shared.solve(self._modes, self._scale, self._product, right, self.reduction)
            self._credit += min(self._own_solve - _FIRST_CORRECTION - (self.shared.solves - before), 0)
            if solution is not None:
                y.array_w[:] = solution.ravel()
                return
        if self.shared:
            self.shared.destroy()
            self.shared = None
            self._invert(pc, False)
        super().apply(pc, x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self.shared:
            self.shared.view(pc, viewer)
        super().view(pc, viewer)
