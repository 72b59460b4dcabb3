"""The direct solver: cell interiors are condensed, and MUMPS factorises the rest, mode by mode."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from biotcg.errors import SolverError
from biotcg.solvers.condensation import Skeleton, condense
from biotcg.solvers.operator import Mode, Operator, chunks, reciprocal, total_width
from biotcg.solvers.products import Items, Matrices, Part, Product, complex_terms


class CondensedLU:
    """A PETSc preconditioner that inverts the scaled operator S K S.

    Options under the preconditioner's prefix: `mat_mumps_*` reach MUMPS, and `condensed_*` the PETSc
    solver of each condensed system.
    """

    def __init__(self, operator: Operator, modes: Sequence[Mode], scale: np.ndarray) -> None:
        self._operator, self._modes, self._scale = operator, modes, scale
        self._systems: list[_SkeletonSystem] = []

    def setUp(self, pc: PETSc.PC) -> None:
        if not self._systems:
            with PETSc.Log.Event("BiotFactorise"):
                self._factorise(pc.getOptionsPrefix() or "")

    def _factorise(self, prefix: str) -> None:
        operator, spaces, width = self._operator, self._operator.spaces, total_width(self._modes)
        skeleton = Skeleton(operator, self._scale != 0)
        to_rim = Items(operator.cells.kinds, skeleton.interior, skeleton.rim)
        to_interior = Items(operator.cells.kinds, skeleton.cell_unknowns, skeleton.interior)
        eliminate, recover = [], []
        for mode in self._modes:
            condensed = condense(operator, mode)
            matrix = _assemble(operator, skeleton, condensed.schur, self._scale, mode.width)
            self._systems.append(_SkeletonSystem(_mumps(matrix, prefix), skeleton, mode, width, self._scale))
            if spaces.layout.interior.any():
                eliminate.append(Part(to_rim, complex_terms(*_real_pair(condensed.elimination)), mode.first))
                recover.append(Part(to_interior, complex_terms(*_real_pair(condensed.recovery)), mode.first))
        halos = (spaces.halo, spaces.halo)
        self._eliminate = Product(spaces.comm, halos, (width, width), eliminate)
        self._recover = Product(spaces.comm, halos, (width, width), recover)
        self._unscale = np.repeat(reciprocal(self._scale), width)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """All arrays here are (unknown, column), flat."""
        with PETSc.Log.Event("BiotDirectSolve"):
            loads = x.array_r * self._unscale
            on_rims = self._eliminate(loads).ravel()
            on_rims += loads
            solutions = [system.solve(on_rims) for system in self._systems]
            # The recovery reads the interiors' loads and the skeleton's solution from one array.
            for system, scaled in zip(self._systems, solutions, strict=True):
                loads[system.places] = scaled * system.scale
            result = self._recover(loads, y.array_w).ravel()
            result *= self._unscale
            for system, scaled in zip(self._systems, solutions, strict=True):
                result[system.places] = scaled

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        for system in self._systems:
            system.solver.view(viewer)

    def destroy(self, pc: PETSc.PC) -> None:
        while self._systems:
            solver = self._systems.pop().solver
            solver.getOperators()[0].destroy()
            solver.destroy()


class _SkeletonSystem:
    """One mode's factorised system, and where its unknowns lie in a flat array of all modes."""

    def __init__(
        self, solver: PETSc.KSP, skeleton: Skeleton, mode: Mode, width: int, scale: np.ndarray
    ) -> None:
        self.solver = solver
        self._unknown, self._right = solver.getOperators()[0].createVecs()
        self.places = (skeleton.unknowns[:, None] * width + mode.first + np.arange(mode.width)).ravel()
        self.scale = np.repeat(scale[skeleton.unknowns], mode.width)
        # The real form of a complex system negates the imaginary rows.
        self._signed = np.outer(scale[skeleton.unknowns], [1, -1][: mode.width]).ravel()

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """The scaled solution at `places`."""
        np.multiply(loads[self.places], self._signed, out=self._right.array_w)
        self.solver.solve(self._right, self._unknown)
        return self._unknown.array_r


def _row_lengths(operator: Operator, skeleton: Skeleton) -> tuple[np.ndarray, ...]:
    """Upper bounds on each row's entries from the diagonal on, in own and in foreign columns."""
    ranks = np.argsort(np.argsort(skeleton.rows, axis=1), axis=1)  # (cell, rim): how many come before it
    lengths = operator.spaces.halo.accumulate(skeleton.rim, ranks.shape[1] - ranks)[skeleton.unknowns]
    owned = len(skeleton.unknowns)
    return tuple(
        np.minimum(lengths, most).astype(PETSc.IntType) for most in (owned, skeleton.ranges[-1] - owned)
    )


def _assemble(
    operator: Operator, skeleton: Skeleton, schur: np.ndarray, scale: np.ndarray, width: int
) -> PETSc.Mat:
    """The scaled skeleton matrix. A complex one becomes the real symmetric [[Re, -Im], [-Im, -Re]]."""
    size, rows = (len(skeleton.unknowns) * width, None), skeleton.rows.astype(PETSc.IntType, copy=False)
    matrix = PETSc.Mat().create(operator.spaces.comm)
    matrix.setSizes((size, size), bsize=width)
    matrix.setType("sbaij")
    matrix.setPreallocationNNZ(_row_lengths(operator, skeleton))
    # Preallocating sets this on ranks with rows only, and assembly hangs if the ranks disagree on it.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
    for chunk in chunks(len(rows), (rows.shape[1] * width) ** 2):
        values = schur[operator.cells.kinds[chunk]]  # (cell, rim, rim)
        if width == 2:
            # (cell, rim, real or imaginary row, rim with its two columns)
            values = np.stack([values.conj().view(float), (1j * values).conj().view(float)], axis=2)
        values = np.ascontiguousarray(values).reshape(len(values), -1)
        matrix.setValuesBlockedRCV(rows[chunk], rows[chunk], values, PETSc.InsertMode.ADD)
    matrix.assemble()
    factors = matrix.createVecLeft()
    factors.array_w[:] = np.repeat(scale[skeleton.unknowns], width)
    matrix.diagonalScale(factors, factors)
    return matrix


def _real_pair(matrices: np.ndarray) -> tuple[Matrices, Matrices | None]:
    return Matrices(matrices.real), Matrices(matrices.imag) if np.iscomplexobj(matrices) else None


def _mumps(matrix: PETSc.Mat, prefix: str) -> PETSc.KSP:
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOptionsPrefix(prefix + "condensed_")
    solver.setOperators(matrix)
    solver.setType("preonly")
    pc = solver.getPC()
    # MUMPS rejects an empty matrix, which a coarse mesh with few cells, all held, can give.
    pc.setType("cholesky" if matrix.size[0] else "none")
    pc.setFactorSolverType("mumps")
    solver.setFromOptions()
    if pc.getType() == "cholesky" and pc.getFactorSolverType() == "mumps":
        pc.setFactorSetUpSolverType()
        factor = pc.getFactorMatrix()
        factor.setOptionsPrefix(prefix)
        # Room for delayed pivots, which a vanishing block on the diagonal brings.
        factor.setMumpsIcntl(14, 100)
    solver.setUp()
    if pc.getFailedReason() != PETSc.PC.FailedReason.NOERROR:
        raise SolverError(
            "MUMPS could not factorise the stage system: it is singular, or memory ran out. Check that the "
            "conditions hold every part of the body, or try the multigrid solver or -mat_mumps_icntl_14 300."
        )
    return solver
