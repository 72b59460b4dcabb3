"""The direct solver: cell interiors are condensed, and MUMPS factorises the rest, mode by mode."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from biotcg.errors import SolverError
from biotcg.mesh.halo import ownership
from biotcg.solvers.operator import Mode, Operator, chunks, total_width
from biotcg.solvers.products import Items, Matrices, Part, Product, complex_terms


class CondensedLU:
    """A PETSc preconditioner that inverts the scaled operator S K S.

    Options under the preconditioner's prefix: `mat_mumps_*` reach MUMPS, and `condensed_*` the PETSc
    solver of each condensed system.
    """

    def __init__(self, operator: Operator, modes: Sequence[Mode], scale: np.ndarray) -> None:
        self._operator, self._modes, self._scale = operator, modes, scale
        self._solvers: list[PETSc.KSP] = []

    def setUp(self, pc: PETSc.PC) -> None:
        if self._solvers:
            return
        with PETSc.Log.Event("BiotFactorise"):
            self._factorise(pc.getOptionsPrefix() or "")

    def _factorise(self, prefix: str) -> None:
        operator, spaces, width = self._operator, self._operator.spaces, total_width(self._modes)
        inside = spaces.layout.interior
        local = spaces.halo.local(spaces.layout.unknowns)
        on_skeleton = self._scale != 0
        on_skeleton[local[:, inside]] = False
        self._skeleton = np.flatnonzero(on_skeleton)
        numbers = np.full(spaces.size, -1.0)
        numbers[self._skeleton] = ownership(spaces.comm, len(self._skeleton))[spaces.comm.rank] + np.arange(
            len(self._skeleton)
        )
        rows = spaces.halo.extended(numbers)[local[:, ~inside]].astype(PETSc.IntType, order="C")

        self._row_lengths = self._bound_row_lengths(rows, local[:, ~inside])
        down = Items(operator.cells.kinds, local[:, inside], local[:, ~inside])
        up = Items(operator.cells.kinds, local, local[:, inside])
        eliminate, recover = [], []
        for mode in self._modes:
            schur, forward, backward = _condense(operator, mode)
            self._solvers.append(_mumps(self._assemble(schur, rows, mode.width), prefix))
            if inside.any():
                eliminate.append(Part(down, complex_terms(*_real_pair(forward)), mode.first))
                recover.append(Part(up, complex_terms(*_real_pair(backward)), mode.first))
        halos = (spaces.halo, spaces.halo)
        self._eliminate = Product(spaces.comm, halos, (width, width), eliminate)
        self._recover = Product(spaces.comm, halos, (width, width), recover)
        self._vectors = [solver.getOperators()[0].createVecs() for solver in self._solvers]
        self._unscale = np.repeat(
            np.divide(1, self._scale, out=np.zeros(spaces.size), where=self._scale != 0), width
        )
        # Where each mode's skeleton lies in the flat array, with its scale and the real form's signs.
        self._places = [
            (self._skeleton[:, None] * width + mode.first + np.arange(mode.width)).ravel()
            for mode in self._modes
        ]
        self._factors = [np.repeat(self._scale[self._skeleton], mode.width) for mode in self._modes]
        self._signed = [
            np.outer(self._scale[self._skeleton], [1, -1][: mode.width]).ravel() for mode in self._modes
        ]

    def _bound_row_lengths(self, rows: np.ndarray, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Upper bounds on each row's entries from the diagonal on, in own and in foreign columns."""
        spaces, owned = self._operator.spaces, len(self._skeleton)
        later = rows.shape[1] - np.argsort(np.argsort(rows, axis=1), axis=1)
        lengths = spaces.halo.accumulate(local, later)[self._skeleton]
        foreign = spaces.comm.allreduce(owned) - owned
        return np.minimum(lengths, owned).astype(PETSc.IntType), np.minimum(lengths, foreign).astype(
            PETSc.IntType
        )

    def _assemble(self, schur: np.ndarray, rows: np.ndarray, width: int) -> PETSc.Mat:
        """The scaled skeleton matrix. A complex one becomes the real symmetric [[Re, -Im], [-Im, -Re]]."""
        size = (len(self._skeleton) * width, None)
        matrix = PETSc.Mat().create(self._operator.spaces.comm)
        matrix.setSizes((size, size), bsize=width)
        matrix.setType("sbaij")
        matrix.setPreallocationNNZ(self._row_lengths)
        # Preallocating sets this on ranks with rows only, and assembly hangs if the ranks disagree on it.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        for chunk in chunks(len(rows), (rows.shape[1] * width) ** 2):
            values = schur[self._operator.cells.kinds[chunk]]
            if width == 2:
                values = np.stack([values.conj().view(float), (1j * values).conj().view(float)], axis=2)
            values = np.ascontiguousarray(values).reshape(len(values), -1)
            matrix.setValuesBlockedRCV(rows[chunk], rows[chunk], values, PETSc.InsertMode.ADD)
        matrix.assemble()
        scale = matrix.createVecLeft()
        scale.array_w[:] = np.repeat(self._scale[self._skeleton], width)
        matrix.diagonalScale(scale, scale)
        return matrix

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with PETSc.Log.Event("BiotDirectSolve"):
            loads = x.array_r * self._unscale
            reduced = self._eliminate(loads).ravel()
            reduced += loads
            solution = []
            for index, (solver, (unknown, right)) in enumerate(
                zip(self._solvers, self._vectors, strict=True)
            ):
                np.multiply(reduced[self._places[index]], self._signed[index], out=right.array_w)
                solver.solve(right, unknown)
                solution.append(unknown.array_r)
                # The recovery reads the interiors' loads and the skeleton's solution from one array.
                loads[self._places[index]] = solution[index] * self._factors[index]
            result = self._recover(loads, y.array_w).ravel()
            result *= self._unscale
            for places, values in zip(self._places, solution, strict=True):
                result[places] = values

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        for solver in self._solvers:
            solver.view(viewer)

    def destroy(self, pc: PETSc.PC) -> None:
        while self._solvers:
            solver = self._solvers.pop()
            solver.getOperators()[0].destroy()
            solver.destroy()


def _condense(operator: Operator, mode: Mode) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each kind: the Schur complement on the skeleton S, and as (column, row) the maps

    b_I -> -K_SI K_II^-1 b_I    and    (x_S, b_I) -> x_I = K_II^-1 (b_I - K_IS x_S).
    """
    inside = operator.spaces.layout.interior
    inner, outer = np.flatnonzero(inside), np.flatnonzero(~inside)
    dtype = complex if mode.width == 2 else float
    schur = np.empty((operator.kind_count, len(outer), len(outer)), dtype=dtype)
    backward = np.empty((operator.kind_count, len(inside), len(inner)), dtype=dtype)
    # Scaling keeps the pivoting free of units.
    scale = operator.cell_magnitudes([mode])[:, inner] ** -0.5
    for chunk in chunks(operator.kind_count, len(inside) ** 2):
        matrix = operator.combined(mode, chunk)
        both = scale[chunk, :, None] * scale[chunk, None, :]
        backward[chunk, inner] = inverse = invert(matrix[:, inner[:, None], inner] * both) * both
        backward[chunk, outer] = response = -matrix[:, outer[:, None], inner] @ inverse
        schur[chunk] = matrix[:, outer[:, None], outer] + response @ matrix[:, inner[:, None], outer]
    return schur, backward[:, outer].swapaxes(1, 2), backward


def invert(matrices: np.ndarray) -> np.ndarray:
    """The inverses of a stack of matrices; NaN if one is singular, which ends the solve on all ranks."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)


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
        # Room for delayed pivots, which a vanishing pressure block brings.
        factor.setMumpsIcntl(14, 100)
    solver.setUp()
    if pc.getFailedReason() != PETSc.PC.FailedReason.NOERROR:
        raise SolverError(
            "MUMPS could not factorise the stage system: it is singular, or memory ran out. Check that the "
            "conditions hold every part of the body, or try the multigrid solver or -mat_mumps_icntl_14 300."
        )
    return solver
