"""Discrete initial values."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl
from ufl import Form, inner
from ufl.core.expr import Expr

from biotcg.discretisation.constraints import Constraints, NodalValues
from biotcg.discretisation.equations import INTEGRAL, VALUE, VECTOR, Block, Equations
from biotcg.discretisation.held import held_conditions
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError, SolverError
from biotcg.formulas.evaluation import set_time, signals_in

METHODS = ("l2", "elliptic", "interpolation")

_MASS_SOLVER = {
    "mat_type": "matfree",
    "ksp_type": "cg",
    "pc_type": "jacobi",
    "ksp_rtol": 1e-13,
    "ksp_atol": 0,
}
_ELLIPTIC_SOLVER = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def initial_state(
    equations: Equations, spaces: Spaces, constraints: Constraints, start: float, method: str
) -> np.ndarray:
    """The state at the start. At prescribed nodes every method takes the initial data's own values."""
    parts = []
    for index, (field, space) in enumerate(zip(equations.fields, spaces.of_fields, strict=True)):
        points, alive = constraints.points[index], constraints.alive[spaces.slices[index]]
        for what, expression in zip(("", "rate of "), field.initial, strict=False):
            nodal = NodalValues(expression, equations.time, space, np.arange(len(points)), points)
            values = np.where(alive, nodal.at(np.array([start]))[..., 0].T.ravel(), 0.0)
            if not all(spaces.comm.allgather(np.isfinite(values).all())):
                raise InputError(f"the initial {what}{field.name} is not finite everywhere.")
            if method != "interpolation" and ufl.domain.extract_domains(expression):
                set_time(equations.time, signals_in(expression), start)
                values += _correction(
                    equations, spaces, index, expression - spaces.function(space, values), method
                )
            parts.append(values)
    return np.concatenate(parts)


def _correction(equations: Equations, spaces: Spaces, field: int, error: Expr, method: str) -> np.ndarray:
    """The projection of the interpolation error, which is zero at prescribed nodes."""
    space, cells = spaces.of_fields[field], equations.fields[field].cells
    test, block = fd.TestFunction(space), Block(field, field, INTEGRAL if field == VECTOR else VALUE)
    elliptic = [
        each
        for each in equations.integrals
        if replace(each.block, memory=None) == block and each.site is None
    ]
    if cells is not None:
        # The data need have no value where the field does not live.
        error = ufl.conditional(spaces.indicator(cells) > 0, error, ufl.zero(*error.ufl_shape))

    def product(trial: Expr) -> Form:
        if method == "l2" or not elliptic:
            return spaces.integral(inner(trial, test), None, cells)
        return sum(spaces.integral(each.integrand(trial, test), None, each.cells) for each in elliptic)

    conditions = held_conditions(equations, field, space, [0] * space.block_size)
    # Where nothing holds the body, null pivots leave its rigid motion at that of the interpolant.
    options = _MASS_SOLVER if method == "l2" else _ELLIPTIC_SOLVER | {"mat_mumps_icntl_24": 1}
    correction = fd.Function(space)
    try:
        equation = product(fd.TrialFunction(space)) == product(error)
        fd.solve(equation, correction, bcs=conditions, solver_parameters=options)
    except fd.ConvergenceError as error:
        raise SolverError(
            f"the projection of the initial values failed; try interpolation. {error}"
        ) from error
    return correction.dat.data_ro.reshape(-1)
