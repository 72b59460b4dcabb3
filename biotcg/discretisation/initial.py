"""Discrete initial values."""

import firedrake as fd
import numpy as np
import ufl
from ufl import Form, inner
from ufl.core.expr import Expr

from biotcg.discretisation.constraints import Constraints, NodalValues
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError, SolverError
from biotcg.formulas.evaluation import set_time, signals_in
from biotcg.physics import forms
from biotcg.physics.problem import Problem
from biotcg.physics.terms import PRESSURE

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
    problem: Problem, spaces: Spaces, constraints: Constraints, start: float, method: str
) -> np.ndarray:
    """u, v and p at the start. At prescribed nodes every method takes the initial data's own values."""
    fields = []
    for name, expression in vars(problem._initial).items():
        scalar = name == "pressure"
        space, points = (spaces.scalar if scalar else spaces.vector), constraints.points[scalar]
        nodal = NodalValues(expression, problem._time, space, np.arange(len(points)), points)
        values = nodal.at(np.array([start]))[..., 0].T.ravel()
        if not all(spaces.comm.allgather(np.isfinite(values).all())):
            raise InputError(f"the initial {name} is not finite everywhere.")
        if method != "interpolation" and ufl.domain.extract_domains(expression):
            set_time(problem._time, signals_in(expression), start)
            values = values + _correction(problem, spaces, expression, spaces.function(space, values), method)
        fields.append(values)
    return np.concatenate(fields)


def _correction(
    problem: Problem, spaces: Spaces, data: Expr, interpolant: fd.Function, method: str
) -> np.ndarray:
    """The projection of the interpolation error, which is zero at prescribed nodes."""
    space = interpolant.function_space()
    vector, material = bool(data.ufl_shape), problem._coefficients
    test = fd.TestFunction(space)

    def product(field: Expr) -> Form:
        if method == "l2":
            return inner(field, test) * spaces.dx
        if vector:
            return forms.elasticity(field, test, material) * spaces.dx
        return forms.darcy_flow(field, test, material) * spaces.dx

    conditions = [
        fd.DirichletBC(space.sub(each.component) if vector else space, 0, each.markers)
        for each in problem._terms.prescribed
        if vector == (each.component != PRESSURE)
    ]
    # Where nothing holds the body, null pivots leave its rigid motion at that of the interpolant.
    options = _MASS_SOLVER if method == "l2" else _ELLIPTIC_SOLVER | {"mat_mumps_icntl_24": 1}
    correction = fd.Function(space)
    try:
        equation = product(fd.TrialFunction(space)) == product(data - interpolant)
        fd.solve(equation, correction, bcs=conditions, solver_parameters=options)
    except fd.ConvergenceError as error:
        raise SolverError(
            f"the projection of the initial values failed; try interpolation. {error}"
        ) from error
    return correction.dat.data_ro.reshape(-1)
