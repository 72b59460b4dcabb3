"""The PETSc KSP of the tuned path, for one set of modes."""

import warnings
from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from biotcg.errors import SolverError
from biotcg.solvers.convergence import meet_tolerance, raise_if_diverged
from biotcg.solvers.direct.preconditioners import CoarseSolver, DirectSolver
from biotcg.solvers.kinds import SHORT_STEP
from biotcg.solvers.levels import Level
from biotcg.solvers.multigrid.transfer import Transfer
from biotcg.solvers.multigrid.vanka import PatchSmoother
from biotcg.solvers.operator.blocks import Mode, reciprocal, total_width
from biotcg.solvers.operator.shells import Between, Map, shell_matrix
from biotcg.solvers.options import StageOptions
from biotcg.solvers.short_step import ShortStepSolver

_FIELD_SLACK = 10.0
"""A field may be this much smaller than the whole solution before it gets a tolerance of its own."""
_LEAST_RTOL = 1e-13
_ROUGHLY = 0.2
"""The factor by which shared factors reduce the residual, if they serve as a preconditioner."""
_FOUR_DIGITS, _FOUR_DIGITS_IF_CHOSEN = 50, 20
"""The most iterations of short-step for so many: if users ask for it, and if "auto" chose it."""


class _ScaledLevel:
    def __init__(self, level: Level, modes: Sequence[Mode]) -> None:
        self.level, self.scale = level, level.constrained.scale(modes, level.holds.free)
        self.product = level.constrained.modal_product(modes, scale=self.scale)
        self.matrix = shell_matrix(level.operator.spaces.comm, "BiotOperator", self.product)


class ModalSolver:
    """Solves K x = b on the free unknowns, as (S K S)(x / S) = S b so that units do not matter.

    Right sides are along the axes. Solutions, guesses and prescribed values are in the constraints' basis.
    """

    def __init__(self, level: Level, modes: Sequence[Mode], options: StageOptions) -> None:
        self._modes, self._options, self._width = modes, options, total_width(modes)
        self._spaces, self.fine = level.operator.spaces, _ScaledLevel(level, modes)
        self._basis, self._lift = level.basis, level.operator.modal_product(modes, level.held_cells)
        self._scale = np.repeat(self.fine.scale, self._width)
        self._unscale = reciprocal(self._scale)
        self._x, self._b = self.fine.matrix.createVecs()
        self._residual = self._b.duplicate()
        self._images = np.empty((0, 0))
        self._set_up()

    def _set_up(self) -> None:
        level, modes, options = self.fine.level, self._modes, self._options
        self._direct: DirectSolver | None = None
        self._short: ShortStepSolver | None = None
        if options.solver is SHORT_STEP and level.constrained.cells.bridges:
            self._leave_short_steps("the cells of a body with anchors or joints cannot answer one by one")
        self._matrices: list[PETSc.Mat] = []
        self._may_give_way = options.may_give_way
        self.ksp = PETSc.KSP().create(self._spaces.comm)
        self.ksp.setOptionsPrefix(options.prefix)
        self.ksp.setOperators(self.fine.matrix)
        with options.active():
            pc, of_levels = self.ksp.getPC(), {}
            if options.values.get("pc_type") == "mg":
                of_levels = self._set_levels(pc)
            elif options.solver is SHORT_STEP:
                self._short = ShortStepSolver(level, modes, self.fine.scale)
                _set_python(pc, self._short)
            else:
                self._direct = DirectSolver(level, modes, self.fine.scale, self.fine.product)
                _set_python(pc, self._direct)
            # A KSP of the type preonly reads no tolerance, and would keep PETSc's loose one.
            self.ksp.setTolerances(rtol=PETSc.Options(options.prefix).getReal("ksp_rtol"))
            with options.active(of_levels):
                self.ksp.setFromOptions()
                self.ksp.setUp()
            if pc.getType() == "mg":
                for index in range(pc.getMGLevels()):
                    pc.getMGSmoother(index).setUp()
                    _stop_when_exact(pc.getMGSmoother(index))
        self.takes_guess = self.ksp.getInitialGuessNonzero() and self.ksp.getType() != "preonly"
        self._iterative = pc.getType() == "mg" and self.ksp.getType() != "preonly"
        self.rtol = self.ksp.getTolerances()[0]
        patience = _FOUR_DIGITS_IF_CHOSEN if options.is_chosen else _FOUR_DIGITS
        if self._short and pc.getType() == "python" and not self._short.converges_within(patience):
            self._leave_short_steps("waves or flow cross whole cells within a step")
            self.ksp.destroy()
            self._set_up()

    def _leave_short_steps(self, reason: str) -> None:
        options = self._options
        if not options.is_chosen and self._spaces.comm.rank == 0:
            warnings.warn(
                f"{options.for_long_steps} takes over from short-step, since {reason}.", stacklevel=1
            )
        options.switch(options.for_long_steps)

    def _set_levels(self, pc: PETSc.PC) -> dict[str, object]:
        """It returns the options that single levels need."""
        most = PETSc.Options(self._options.prefix).getInt("pc_mg_levels", 100)
        levels, prolongations = [self.fine], []
        while len(levels) < most and (below := levels[-1].level.below):
            levels.append(_ScaledLevel(below[0], self._modes))
            prolongations.append(self._prolongation(below[1], *levels[-2:]))
        self._matrices += [level.matrix for level in levels[1:]] + prolongations
        pc.setType("mg")
        pc.setMGLevels(len(levels))
        refined = len({scaled.level.operator.spaces.mesh for scaled in levels}) > 2
        if refined and self.fine.level.operator.is_saddle_point(self._modes):
            pc.setMGCycleType(PETSc.PC.MGCycleType.W)  # A V-cycle would need more iterations with each level.
        for index, scaled in enumerate(reversed(levels)):
            solver = pc.getMGSmoother(index)
            solver.setOperators(scaled.matrix)
            if index == 0:
                solver.setOptionsPrefix(self._options.prefix + "mg_coarse_")
                _set_python(solver.getPC(), CoarseSolver(scaled.level, self._modes, scaled.scale))
            else:
                _set_python(solver.getPC(), PatchSmoother(scaled.level, self._modes, scaled.scale))
                pc.setMGInterpolation(index, prolongations[-index])
                pc.setMGRestriction(index, prolongations[-index])
        degrees = [scaled.level.operator.spaces.degree for scaled in reversed(levels)]
        if (
            len(levels) < 3
            or not degrees[1] == 1 < degrees[2]
            or self._options.is_given("mg_levels_ksp_type")
        ):
            return {}
        # Plain sweeps on the small patches of r = 1 may diverge, and the equal degrees below it help little.
        pc.setMGCycleTypeOnLevel(2, PETSc.PC.MGCycleType.W)
        return {"mg_levels_1_ksp_type": "gmres"}

    def _prolongation(self, transfer: Transfer, fine: _ScaledLevel, coarse: _ScaledLevel) -> PETSc.Mat:
        up: Map
        down: Map
        weights, unscale = transfer.weights, reciprocal(fine.scale)
        if fine.level.basis.changes:
            above, below = fine.level.basis, coarse.level.basis
            up = Between(
                lambda y: below.expand(coarse.scale[:, None] * y),
                transfer.prolongation(self._width, (None, weights)),
                lambda x: unscale[:, None] * above.local(x),
            )
            down = Between(
                lambda loads: above.spread(unscale[:, None] * loads),
                transfer.restriction(self._width, (weights, None)),
                lambda loads: coarse.scale[:, None] * below.contract(loads),
            )
        else:
            up = transfer.prolongation(self._width, (coarse.scale, weights * unscale))
            down = transfer.restriction(self._width, (weights * unscale, coarse.scale))
        return shell_matrix(self._spaces.comm, "BiotTransfer", up, down)

    def lift(self, prescribed: np.ndarray) -> np.ndarray:
        """K x for an x that is zero but at prescribed unknowns."""
        return self._lift(self._basis.expand(prescribed))

    def solve(
        self, right: np.ndarray, guesses: Sequence[np.ndarray], base: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """The solution, (unknown, column), and the iterations. `base` is what it will be added to."""
        np.multiply(self._basis.contract(right).ravel(), self._scale, out=self._b.array_w)
        size = self._b.norm()
        if size == 0:
            return np.zeros_like(right), 0
        self._b.scale(1 / size)
        try:
            iterations = self._converge(guesses, base / size)
        except SolverError:
            if not self._may_give_way:
                raise
            self._give_way()
            iterations = self._converge([], base / size)
        return (size * self._scale * self._x.array_r).reshape(right.shape), iterations

    def approximate(self, right: np.ndarray) -> np.ndarray:
        """The preconditioner's answer alone, for a Krylov loop around it."""
        np.multiply(self._basis.contract(right).ravel(), self._scale, out=self._b.array_w)
        self._aim_at(_ROUGHLY)
        with self._options.active():
            self.ksp.getPC().apply(self._b, self._x)
        return (self._scale * self._x.array_r).reshape(right.shape)

    def _give_way(self) -> None:
        if self._spaces.comm.rank == 0:
            warnings.warn(
                f"multigrid had not converged after {self.ksp.getIterationNumber()} iterations, "
                "so auto goes on with the direct solver.",
                stacklevel=1,
            )
        for thing in (self.ksp, *self._matrices):
            thing.destroy()
        self.fine.level.close()
        self._options.switch("direct")
        self._set_up()

    def _converge(self, guesses: Sequence[np.ndarray], base: np.ndarray) -> int:
        guessed = bool(guesses) and self.takes_guess
        if guessed:
            self._set_guess(guesses)
        with self._options.active():
            iterations = self._iterate(self.rtol, guessed)
            rtol = max(_LEAST_RTOL, self.rtol * _FIELD_SLACK * self._imbalance(base))
            inexact = self._short or (self._direct and self._direct.shared)
            if self._iterative and rtol < self.rtol and self.ksp.getResidualNorm() > rtol:
                iterations += self._iterate(rtol, True)
            elif inexact and rtol < self.rtol and (left := self._measure()[0]) > rtol:
                iterations += self._correct(min(rtol / left, 0.5))
            return iterations + meet_tolerance(self.ksp, self.rtol, self._measure, self._correct)

    def _aim_at(self, rtol: float) -> None:
        self.ksp.setTolerances(rtol=rtol)
        if inverse := self._direct or self._short:
            inverse.reduction = 0.9 * rtol

    def _iterate(self, rtol: float, guessed: bool) -> int:
        self._aim_at(rtol)
        self.ksp.setInitialGuessNonzero(guessed)
        self.ksp.solve(self._b, self._x)
        raise_if_diverged(self.ksp)
        return self._iterations()

    def _iterations(self) -> int:
        return self._short.iterations if self._short else self.ksp.getIterationNumber()

    def _measure(self) -> tuple[float, float]:
        self.fine.matrix.mult(self._x, self._residual)
        self._residual.aypx(-1.0, self._b)
        return self._residual.norm(), self._x.norm()

    def _correct(self, rtol: float) -> int:
        size, correction = self._residual.normalize(), self._x.duplicate()
        self._aim_at(rtol)
        self.ksp.setInitialGuessNonzero(False)
        self.ksp.solve(self._residual, correction)
        raise_if_diverged(self.ksp)
        self._x.axpy(size, correction)
        correction.destroy()
        return self._iterations()

    def _set_guess(self, guesses: Sequence[np.ndarray]) -> None:
        """Start from the combination of the guesses with the least residual, so that poor ones do no harm."""
        comm, x = self._spaces.comm, self._x.array_w
        # Kept from step to step, since the first touch of fresh memory costs more than the product.
        if len(self._images) != len(guesses):
            self._images = np.empty((len(guesses), len(x)))
        images = self._images
        for guess, image in zip(guesses, images, strict=True):
            self.fine.product(np.multiply(guess.ravel(), self._unscale, out=x), image)
        gram, overlaps = comm.allreduce(images @ images.T), comm.allreduce(images @ self._b.array_r)
        lengths = np.sqrt(np.diag(gram)) + np.finfo(float).tiny ** 0.25
        # The small shift keeps the weights bounded, and continuous in the data, when guesses are dependent.
        normalised = gram / np.outer(lengths, lengths) + 1e-10 * np.eye(len(gram))
        x[:] = 0
        for weight, guess in zip(
            np.linalg.solve(normalised, overlaps / lengths) / lengths, guesses, strict=True
        ):
            x += np.multiply(guess.ravel(), weight, out=images[0])
        x *= self._unscale

    def _imbalance(self, base: np.ndarray) -> float:
        """The size of the smallest field, with its base, relative to the whole scaled solution."""
        new, old = self._x.array_r.reshape(-1, self._width), base * self._unscale[:: self._width]
        squares = [[np.vdot(each[part], each[part]) for part in self._spaces.slices] for each in (new, old)]
        of_new, of_old = self._spaces.comm.allreduce(np.array(squares))
        # A field that is zero or mere round-off has no digits to get right.
        sizes = [size for size in of_new + of_old if size > _LEAST_RTOL**2 * of_new.sum()]
        return float(np.sqrt(min(sizes) / of_new.sum())) if sizes and of_new.any() else 1.0

    def close(self) -> None:
        """Free the factors and inverses now; PETSc would keep them until its next garbage collection."""
        for thing in (self.ksp, self._x, self._b, self._residual, self.fine.matrix, *self._matrices):
            thing.destroy()


def _set_python(pc: PETSc.PC, context: object) -> None:
    pc.setType("python")
    pc.setPythonContext(context)


def _stop_when_exact(smoother: PETSc.KSP) -> None:
    """On a tiny level GMRES runs out of directions before its count, and would then break down."""
    if smoother.getType() != "gmres" or smoother.getNormType() != PETSc.KSP.NormType.NONE:
        return
    first, reasons = [0.0], PETSc.KSP.ConvergedReason

    def test(ksp: PETSc.KSP, iteration: int, residual: float) -> int:
        first[0] = first[0] if iteration else residual
        done = iteration >= ksp.max_it or residual < 1e-14 * first[0]
        return reasons.CONVERGED_ITS if done else reasons.ITERATING

    smoother.setConvergenceTest(test)
