"""The reference stage system as one assembled matrix A. PETSc solves T^T A T on the free unknowns.

That takes inclined walls, plates and ties, for which Firedrake has no conditions. It also spares the kernels
of a residual, which Firedrake's own solver would compile for each stage.
"""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse
from ufl import Form

from biotcg import _internals
from biotcg.discretisation.holds import Holds
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.halo import owners
from biotcg.solvers.convergence import meet_tolerance, raise_if_diverged
from biotcg.solvers.options import StageOptions


class ReducedSolver:
    def __init__(
        self, left: Form, right: Form, spaces: Spaces, holds: Holds, stages: int, options: StageOptions
    ) -> None:
        self._left, self._right = map(_internals.block_assembly, (left, right))
        self._options, self._basis = options, _stage_basis(spaces, holds, stages)
        self._idle = np.tile(np.append(np.zeros(spaces.vector_size), ~holds.free), stages)
        self._ksp = PETSc.KSP().create(spaces.comm)
        self._ksp.setOptionsPrefix(options.prefix)
        self._matrix: PETSc.Mat | None = None

    def invalidate_jacobian(self) -> None:
        """As on Firedrake's solvers: the next solve assembles the matrix anew."""
        self._matrix = None

    def _assembled(self) -> PETSc.Mat:
        if self._matrix is None:
            self._matrix = self._left().petscmat
            reduced = self._matrix.ptap(self._basis)
            idle = reduced.createVecLeft()
            idle.array_w[:] = self._idle
            reduced.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            reduced.setDiagonal(idle, PETSc.InsertMode.ADD)
            self._ksp.reset()
            self._ksp.setOperators(reduced)
            with self._options.active():
                self._ksp.setFromOptions()
        return self._matrix

    def solve(self, increments: fd.Function, further: fd.Cofunction) -> int:
        """Add to increments that meet the constraints, under further loads, and return the iterations."""
        matrix, ksp, reduced = self._assembled(), self._ksp, self._ksp.getOperators()[0]
        rtol, (solution, loads) = float(self._options.values["ksp_rtol"]), reduced.createVecs()
        assembled = self._right()
        assembled += further
        with assembled.dat.vec_ro as right, increments.dat.vec_ro as start:
            self._basis.multTranspose(right - matrix * start, loads)
        size = loads.norm() or 1.0

        def correct(tolerance: float) -> int:
            change = solution.duplicate()
            ksp.setTolerances(rtol=tolerance)
            ksp.solve(loads - reduced * solution, change)
            raise_if_diverged(ksp)
            solution.axpy(1.0, change)
            return ksp.getIterationNumber()

        def measure() -> tuple[float, float]:
            return (loads - reduced * solution).norm() / size, solution.norm() / size

        with self._options.active():
            iterations = correct(rtol) + meet_tolerance(ksp, rtol, measure, correct)
        with increments.dat.vec as total:
            self._basis.multAdd(solution, total, total)
        return iterations

    def apply_transposed_factors(self, right: fd.Cofunction, result: fd.Function) -> None:
        self._assembled()
        solution, loads = self._ksp.getOperators()[0].createVecs()
        with right.dat.vec_ro as given, result.dat.vec_wo as found, self._options.active():
            self._basis.multTranspose(given, loads)
            self._ksp.setUp()
            self._ksp.getPC().applyTranspose(loads, solution)
            self._basis.mult(solution, found)


def _stage_basis(spaces: Spaces, holds: Holds, stages: int) -> PETSc.Mat:
    """T's free columns for each stage. Each rank holds one whole state after the other."""
    comm, cut = spaces.comm, spaces.vector_size
    cuts, sizes = np.array(comm.allgather(cut)), np.diff(spaces.ranges)
    firsts = stages * np.concatenate([[0], np.cumsum(cuts + sizes)])
    entries = holds.basis.matrix().tocoo()
    kept = np.concatenate(comm.allgather(holds.free))[entries.col]
    ranks = owners(spaces.ranges, entries.col[kept])
    # The integral stands before the unknowns, and is not constrained.
    rows = np.append(np.arange(cut), cut + entries.row[kept])
    values = np.append(np.ones(cut), entries.data[kept])
    places = np.append(np.arange(cut), cuts[ranks] + entries.col[kept] - spaces.ranges[ranks])
    ranks = np.append(np.full(cut, comm.rank), ranks)
    shape = (cut + spaces.size, firsts[-1])
    columns = [firsts[ranks] + stage * (cuts + sizes)[ranks] + places for stage in range(stages)]
    whole = sparse.vstack(
        [sparse.csr_array((values, (rows, each)), shape=shape) for each in columns], format="csr"
    )
    csr = whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType), whole.data
    return PETSc.Mat().createAIJ([(whole.shape[0], None)] * 2, csr=csr, comm=comm)
