"""Initial values in the finite element spaces: at the start, and in regions that come later."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from ufl import Form, inner
from ufl.core.expr import Expr

from biotcg.discretisation.constraints import Constraints, NodalValues
from biotcg.discretisation.equations import INTEGRAL, RATE, VALUE, VECTOR, Equations, Integral
from biotcg.discretisation.held import held_conditions
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError, SolverError
from biotcg.formulas.evaluation import set_time, signals_in
from biotcg.mesh.names import Cells, common_cells

METHODS = ("l2", "elliptic", "interpolation")

_MASS_SOLVER = {
    "mat_type": "matfree",
    "ksp_type": "cg",
    "pc_type": "jacobi",
    "ksp_rtol": 1e-13,
    "ksp_atol": 0,
}
# Where nothing holds the body, null pivots leave its rigid motion at that of the interpolant.
_ELLIPTIC_SOLVER = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_24": 1,
}
_LEAST_WEIGHT = 1e-22
"""In place of a storage or a density of 0."""


@dataclass(frozen=True, eq=False)
class Projection:
    """Of given values onto one part of a state. It leaves prescribed nodes alone. Every method is collective.

    The L2 projection is weighted by what the field stores. So a value that jumps between two materials keeps
    its fluid, heat or momentum, though the continuous elements smear the jump.
    """

    equations: Equations
    spaces: Spaces
    part: int
    """Its place in `Spaces.split`."""
    target: Expr
    elliptic: bool = False

    @property
    def field(self) -> int:
        return max(self.part - 1, VECTOR)

    @property
    def space(self) -> fd.FunctionSpace:
        return self.spaces.of_fields[self.field]

    @property
    def terms(self) -> list[Integral]:
        """Those that make its inner product."""
        power = (INTEGRAL if self.field == VECTOR else VALUE) if self.elliptic else RATE
        return [
            each
            for each in self.equations.integrals
            if (each.block.rows, each.block.columns, each.block.power) == (self.field, self.field, power)
            if each.site is None and (self.elliptic or (self.part and not each.block.memory))
        ]

    def miss(self, state: np.ndarray) -> Expr:
        """The target less what the state has."""
        spaces, cells = self.spaces, self.equations.fields[self.field].cells
        error = self.target - spaces.function(self.space, spaces.split(state)[self.part])
        # The data need have no value where the field does not live.
        return (
            error
            if cells is None
            else ufl.conditional(spaces.indicator(cells) > 0, error, ufl.zero(*error.ufl_shape))
        )

    def product(self, terms: Sequence[Integral], left: Expr, right: Expr) -> Form:
        """The terms are given a stand-in, so that derived ones differentiate their coefficients alone."""
        trial = fd.Function(self.space)
        forms = (self.spaces.integral(each.integrand(trial, right), None, each.cells) for each in terms)
        return ufl.replace(sum(forms, Form([])), {trial: left})

    def _whole_product(self, left: Expr) -> Form:
        test, terms = fd.TestFunction(self.space), self.terms
        if self.elliptic and terms:
            return self.product(terms, left, test)
        plain = fd.Constant(_LEAST_WEIGHT if terms else 1.0) * inner(left, test)
        cells = self.equations.fields[self.field].cells
        return self.product(terms, left, test) + self.spaces.integral(plain, None, cells)

    def solve(self, right: Form | fd.Cofunction) -> np.ndarray:
        conditions = held_conditions(self.equations, self.field, self.space, [0] * self.space.block_size)
        found, left = fd.Function(self.space), self._whole_product(fd.TrialFunction(self.space))
        try:
            options = _ELLIPTIC_SOLVER if self.elliptic else _MASS_SOLVER
            fd.solve(left == right, found, bcs=conditions, solver_parameters=options)
        except fd.ConvergenceError as error:
            raise SolverError(
                f"the projection of the initial values failed; try interpolation. {error}"
            ) from error
        return found.dat.data_ro.reshape(-1)

    def weighted(self, values: Expr) -> np.ndarray:
        """Their inner products with the basis functions."""
        return fd.assemble(self._whole_product(values)).dat.data_ro.reshape(-1)

    def correct(self, state: np.ndarray) -> None:
        """Turn the state's values into the projection."""
        self.spaces.split(state)[self.part][:] += self.solve(self._whole_product(self.miss(state)))


def initial_state(
    equations: Equations, spaces: Spaces, constraints: Constraints, start: float, method: str
) -> np.ndarray:
    """The state at the start. At prescribed nodes every method takes the initial data's own values."""
    parts = []
    for index, (field, space) in enumerate(zip(equations.fields, spaces.of_fields, strict=True)):
        points, alive = constraints.points[index], constraints.alive[spaces.slices[index]]
        for what, expression in zip(("", "rate of "), field.initial, strict=False):
            nodal = NodalValues(expression, equations.time, space, np.arange(len(points)), points)
            parts.append(np.where(alive, nodal.at(np.array([start]))[..., 0].T.ravel(), 0.0))
            if not all(spaces.comm.allgather(np.isfinite(parts[-1]).all())):
                raise InputError(f"the initial {what}{field.name} is not finite everywhere.")
    state = np.concatenate(parts)
    for projection in first_projections(equations, spaces, start, method):
        projection.correct(state)
    return state


def first_projections(
    equations: Equations, spaces: Spaces, start: float, method: str
) -> Iterator[Projection]:
    """For the initial values that vary in space."""
    for part, expression in enumerate(each for field in equations.fields for each in field.initial):
        if method != "interpolation" and ufl.domain.extract_domains(expression):
            set_time(equations.time, signals_in(expression), start)
            yield Projection(equations, spaces, part, expression, method == "elliptic")


def inherited_cells(earlier: Equations, later: Equations, field: int) -> Cells:
    """Where a field lived before a change of phase, but for the cells in which a new region replaces one."""
    cells, before = earlier.fields[field].cells, dict(earlier.placed)
    if cells is None:
        return None
    new = [common_cells(cells, group) or frozenset() for time, group in later.placed if time not in before]
    return cells.difference(*new)


def later_projections(
    earlier: Equations, later: Equations, spaces: Spaces, state: np.ndarray, start: float
) -> Iterator[Projection]:
    """For the scalars that gain cells: the old cells hold what `state` has, and the new ones their own."""
    for part, new in enumerate(later.fields[1:], start=2):
        old = inherited_cells(earlier, later, part - 1)
        if old is not None and (new.cells is None or new.cells - old):
            set_time(later.time, signals_in(new.initial[0]), start)
            present = spaces.function(spaces.scalar, spaces.split(state)[part])
            target = ufl.conditional(spaces.indicator(old) > 0, present, new.initial[0])
            yield Projection(later, spaces, part, target)
