"""A preconditioner for a steady scalar that is carried along, as heat is by fast flow.

Without storage no symmetric operator is near its equation. So that field's own derivative is factorised.
"""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from biotcg.discretisation.equations import VECTOR
from biotcg.discretisation.holds import Holds
from biotcg.timestepping.stepper import Stepper


class Drift:
    """Of one scalar field. Every method is collective."""

    def __init__(self, stepper: Stepper, field: int, holds: Holds) -> None:
        spaces, general = stepper.spaces, stepper.general
        self.part, self._sign = spaces.slices[field], spaces.signs[spaces.slices[field]]
        self._open = (holds.alive & ~holds.along_axes)[self.part] * 1.0
        trial, test = fd.TrialFunction(spaces.scalar), fd.TestFunction(spaces.scalar)
        plain = [term for term in general.terms if term.rows == field and not term.stored]
        self._form = ufl.derivative(
            general.forms([test] * len(spaces.of_fields), plain)[field, 0],
            general.functions[1 + field],
            trial,
        )
        for each in stepper.equations.integrals:
            if each.block.rows == each.block.columns == field and each.block.steady and not each.block.memory:
                self._form += spaces.integral(each.integrand(trial, test), each.site, each.cells)
        self._solver: PETSc.KSP | None = None

    def factorise(self) -> None:
        """Where the general terms' arguments are now."""
        self.close()
        matrix = fd.assemble(self._form, mat_type="aij").petscmat
        first = matrix.getOwnershipRange()[0]
        shut = (first + np.flatnonzero(self._open == 0)).astype(PETSc.IntType)
        matrix.zeroRowsColumns(shut, matrix.norm(PETSc.NormType.INFINITY))
        self._solver = solver = PETSc.KSP().create(matrix.comm)
        solver.setOperators(matrix)
        solver.setType("preonly")
        solver.getPC().setType("lu")
        solver.getPC().setFactorSolverType("mumps")
        solver.setUp()

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The field's unknowns, from its part of a right side with the blocks' signs."""
        assert self._solver is not None
        found, given = self._solver.getOperators()[0].createVecs()
        given.array_w[:] = self._sign * self._open * right
        self._solver.solve(given, found)
        return found.array_r.copy()

    def close(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
            self._solver = None


def drifts_of(stepper: Stepper, holds: Holds) -> list[Drift]:
    """For the scalars that have free unknowns, and a term that is rough or has no stand-in."""
    spaces, fields = (
        stepper.spaces,
        {term.rows for term in stepper.general.terms if term.rough or not term.stands_in} - {VECTOR},
    )
    return [
        Drift(stepper, field, holds)
        for field in sorted(fields)
        if any(spaces.comm.allgather(holds.free[spaces.slices[field]].any()))
    ]
