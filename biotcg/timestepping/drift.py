"""A preconditioner for a scalar that is carried along, as heat is by fast flow.

No symmetric operator is near its equation, so that field's own derivative is factorised. In a step the stages
are solved in turn, as in `tangents.py`.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from scipy import sparse

from biotcg import _internals
from biotcg.discretisation.equations import RATE, VALUE, VECTOR, Block
from biotcg.discretisation.general import derivative_of
from biotcg.discretisation.holds import Holds
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.elements import cellwise, set_values
from biotcg.timestepping.stand_in import Wear
from biotcg.timestepping.tangents import lower_factor

if TYPE_CHECKING:
    from biotcg.timestepping.stepper import Stepper

_WORTH = 8.0
"""The iterations that new factors cost."""
_STRUGGLING = 8.0
"""In iterations for each digit."""


class Drift:
    """Of one scalar field. Every method is collective."""

    def __init__(self, stepper: "Stepper", field: int, holds: Holds) -> None:
        spaces, general = stepper.spaces, stepper.general
        self.part, self._sign = spaces.slices[field], spaces.signs[spaces.slices[field], None]
        self._open = holds.free[self.part, None] * 1.0
        bridges = stepper.operator.cells.bridges
        self._ties = _of_field(spaces, field, holds.basis.matrix()) if holds.basis.joins else None
        self._leaks = None
        if bridges and (key := Block(field, field, VALUE)) in bridges.blocks:
            self._leaks = _of_field(spaces, field, -bridges.owned_rows(key))
        self._general, self._field = general, field
        trial, test = fd.TrialFunction(spaces.scalar), fd.TestFunction(spaces.scalar)
        self._flushing = cellwise(spaces.mesh, np.zeros(spaces.mesh.cell_set.size))
        forms = {VALUE: spaces.integral(self._flushing * trial * test), RATE: ufl.Form([])}
        own = [term for term in general.terms if term.rows == field]
        for (_, stored), form in general.forms([test] * len(spaces.of_fields), own).items():
            forms[RATE if stored else VALUE] += derivative_of(form, [general.functions[1 + field]], [trial])
        for each in (*stepper.equations.integrals, *general.wells.stand_ins()):
            if each.block.rows == each.block.columns == field and not each.block.memory:
                forms[each.block.power] += spaces.integral(each.integrand(trial, test), each.site, each.cells)
        self._forms = forms
        self._assemblies: dict[int, Callable[[], PETSc.Mat]] = {}
        self._solvers: list[PETSc.KSP] = []
        self.integration: np.ndarray | None = None
        """The matrix Z^-1 of the step that it was factorised for; None for a steady state."""

    def _matrix(self, power: int) -> PETSc.Mat:
        if power not in self._assemblies:
            self._assemblies[power] = _internals.repeated_matrix(self._forms[power])
        matrix = self._assemblies[power]()
        if self._leaks is not None and power == VALUE:
            matrix = matrix + self._leaks
        if self._ties is None:
            return matrix
        # A follower's row is empty, and needs a place for its diagonal.
        tied = matrix.ptap(self._ties)
        tied.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        tied.setDiagonal(0 * tied.createVecLeft(), PETSc.InsertMode.ADD)
        return tied

    def factorise(self, integration: np.ndarray | None = None) -> None:
        """Where the general terms' arguments are now."""
        self.close()
        set_values(self._flushing, self._general.flushing(self._field))
        self._plain, self.integration = self._matrix(VALUE), integration
        self._lower = np.eye(1) if integration is None else lower_factor(integration)
        stored = None if integration is None or self._forms[RATE].empty() else self._matrix(RATE)
        shut = (self._plain.getOwnershipRange()[0] + np.flatnonzero(self._open == 0)).astype(PETSc.IntType)
        for duration in np.diag(self._lower):
            matrix = self._plain.copy()
            matrix.scale(duration)
            if stored is not None:
                matrix.axpy(1.0, stored)
            matrix.zeroRowsColumns(shut, matrix.norm(PETSc.NormType.INFINITY))
            self._solvers.append(solver := PETSc.KSP().create(matrix.comm))
            solver.setOperators(matrix)
            solver.setType("preonly")
            solver.getPC().setType("lu")
            solver.getPC().setFactorSolverType("mumps")
            solver.setUp()

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The field's unknowns, from its part of a right side with the blocks' signs: (unknown, stage)."""
        right = self._sign * (right if self.integration is None else right @ self.integration.T)
        found, (solution, given) = np.empty_like(right), self._plain.createVecs()
        right = self._over_ties(right, transposed=True)
        for stage, solver in enumerate(self._solvers):
            given.array_w[:] = self._open[:, 0] * right[:, stage]
            solver.solve(given, solution)
            found[:, stage] = solution.array_r
            self._plain.mult(solution, given)
            right -= np.outer(given.array_r, self._lower[:, stage])
        return self._over_ties(found, transposed=False)

    def _over_ties(self, values: np.ndarray, transposed: bool) -> np.ndarray:
        """Each follower takes its leader's row, or gives its own to it."""
        for column in values.T if self._ties is not None else ():
            assert self._ties is not None
            given, found = self._ties.createVecs()
            given.array_w[:] = column
            (self._ties.multTranspose if transposed else self._ties.mult)(given, found)
            column[:] = found.array_r
        return values

    def close(self) -> None:
        while self._solvers:
            self._solvers.pop().destroy()

    @property
    def is_ready(self) -> bool:
        return bool(self._solvers)


def _of_field(spaces: Spaces, field: int, rows: sparse.csr_array) -> PETSc.Mat:
    """A scalar field's own part of a matrix, from its owned rows on the global unknowns. Collective."""
    part = spaces.slices[field]
    spans = spaces.comm.allgather(spaces.ranges[spaces.comm.rank] + np.array([part.start, part.stop]))
    own = sparse.csr_array(rows[part][:, np.concatenate([np.arange(*each) for each in spans])])
    own.sort_indices()
    csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    return PETSc.Mat().createAIJ([(own.shape[0], None)] * 2, csr=csr, comm=spaces.comm)


def drifts_of(stepper: "Stepper", holds: Holds) -> list[Drift]:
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


class StageDrifts:
    """Those of a phase's steps. Beside multigrid they wait until it struggles, since they take memory."""

    def __init__(self, stepper: "Stepper") -> None:
        self._stepper, self._wear = stepper, Wear(_WORTH)
        self._fields = sorted({term.rows for term in stepper.general.terms if not term.stands_in})
        self.drifts: list[Drift] = []
        self._due = self.are_fresh = False

    def _are_wanted(self, struggles: bool) -> bool:
        stepper, solver = self._stepper, self._stepper.options.solver
        if self._fields and not self.drifts and solver.tuned and not stepper.factorises_rough_terms:
            wanted = self._fields if struggles or not solver.iterative or stepper.laws else []
            self.drifts = [Drift(stepper, field, stepper.constraints.holds) for field in wanted]
        return bool(self.drifts)

    def outdate(self) -> None:
        self._due = True

    def review(
        self, move: Callable[[], None], integration: np.ndarray, iterations: int, digits: float, failed: bool
    ) -> bool:
        """After a linear solve, or before the first: factorise them anew if that pays, and say so.

        `move` takes the general terms to where they are now. Collective.
        """
        if not self._are_wanted(failed or iterations > _STRUGGLING * max(digits, 1)):
            return False
        known, worn = self.drifts[0].integration, self._wear.calls_for_renewal(iterations, digits, failed)
        fits = known is not None and known.shape == integration.shape and self.drifts[0].is_ready
        if fits and not self._due and (not worn or (failed and self.are_fresh)):
            assert known is not None
            if np.linalg.norm(known - integration) < 0.3 * np.linalg.norm(known):
                self.are_fresh &= not iterations
                return False
        move()
        for each in self.drifts:
            each.factorise(integration)
        self._due, self.are_fresh, self._wear = False, True, Wear(_WORTH)
        return True

    def close(self) -> None:
        for each in self.drifts:
            each.close()
