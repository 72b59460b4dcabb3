"""The reference stage system: the paper's quadrature form in UFL, solved by Firedrake under PETSc options.

It is made from the semi-discrete form by substitution, and shares no algebra with the tuned path.
"""

import dataclasses
import gc

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl import Form

from biotcg import _internals
from biotcg.discretisation.loads import PointLoads
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError, SolverError
from biotcg.formulas.evaluation import set_time, signals_in
from biotcg.physics.forms import load_form, semi_discrete_form
from biotcg.physics.problem import Problem
from biotcg.solvers.convergence import meet_tolerance, raise_if_diverged
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.schemes import Tableau
from biotcg.timestepping.stages import StepData


class ReferenceStages:
    """The unknowns are the increments of (u, v, p) at each stage, in units that make the diagonal near 1."""

    def __init__(
        self,
        problem: Problem,
        spaces: Spaces,
        free: np.ndarray,
        scale: np.ndarray,
        table: Tableau,
        size: float,
        options: StageOptions,
    ) -> None:
        """`scale` holds a typical size of each of the unknowns v and p, and 0 where one is prescribed."""
        _check_overlap(spaces, options)
        self._problem, self._spaces, self._table, self._size = problem, spaces, table, size
        self._options, self._fixed = options, np.flatnonzero(~free)
        fields = [spaces.vector, spaces.vector, spaces.scalar]
        self._space = fd.MixedFunctionSpace(fields * len(table.stages))
        self._old = [fd.Function(space) for space in fields]
        self._increments = fd.Function(self._space)
        self._boundary: list[list[fd.Function]] = []
        self._set_units(scale)
        self._points = PointLoads(problem, spaces)
        self._point_loads = fd.Cofunction(self._space.dual())

        left, right = self._forms()
        self._variational = variational = fd.LinearVariationalProblem(
            left,
            right + self._point_loads if self._points else right,
            self._increments,
            bcs=self._conditions(),
            constant_jacobian=True,
        )
        with options.active():
            self._solver = fd.LinearVariationalSolver(
                variational, solver_parameters=dict(options.values), options_prefix=options.prefix
            )

    def _set_units(self, scale: np.ndarray) -> None:
        spaces = self._spaces

        def typical(values: np.ndarray) -> float:
            total, count = spaces.comm.allreduce(
                np.array([np.log(values[values > 0]).sum(), (values > 0).sum()])
            )
            return float(np.exp(total / max(count, 1)))

        velocity, pressure = map(typical, np.split(scale, [spaces.vector_size]))
        rate = np.mean(np.abs(self._table.diagonalised[0])) / self._size
        node_volume = fd.assemble(1 * spaces.dx) * spaces.dimension / spaces.vector.dim()
        self._units = (velocity / rate, velocity, pressure)
        self._test_units = (1 / (velocity * node_volume), velocity, pressure)

    def _forms(self) -> tuple[Form, Form]:
        """The sums over the Lobatto (or Radau) points, one equation for each test polynomial in time."""
        problem, spaces, table = self._problem, self._spaces, self._table
        trials = self._by_stage(fd.TrialFunctions(self._space), self._units)
        tests = self._by_stage(fd.TestFunctions(self._space), self._test_units)
        Dt = _internals.import_irksome().Dt

        def weak_form(values: list, rates: list, tested: list) -> Form:
            form = semi_discrete_form(problem, spaces, self._old, tested)
            form = ufl.replace(form, {Dt(old): rate for old, rate in zip(self._old, rates, strict=True)})
            return ufl.replace(form, dict(zip(self._old, values, strict=True)))

        self._signals = [signal for load in problem._terms.loads for signal in signals_in(load.value)]
        self._clocks = [
            {each: fd.Constant(0.0) for each in (problem._time, *self._signals)} for _ in table.nodes
        ]
        loads_at = [
            [dataclasses.replace(load, value=ufl.replace(load.value, clock)) for load in problem._terms.loads]
            for clock in self._clocks
        ]
        left, right = Form([]), Form([])
        at_rest = [ufl.zero(*old.ufl_shape) for old in self._old]
        for i, tested in enumerate(tests):
            slopes = [fd.Constant(rate / self._size) for rate in table.rates[i]]
            rates = [
                sum(slope * trial[field] for slope, trial in zip(slopes, trials, strict=True))
                for field in range(3)
            ]
            left += weak_form(trials[i], rates, tested)
            right -= fd.Constant(1 + table.carry[i]) * weak_form(self._old, at_rest, tested)
            for j in np.flatnonzero(table.load_mix[i]):
                right += fd.Constant(table.load_mix[i, j]) * load_form(loads_at[j], spaces, *tested[1:])
        return left, right

    @staticmethod
    def _by_stage(arguments: tuple, units: tuple[float, ...]) -> list[list]:
        factors = [fd.Constant(unit) for unit in units]
        return [
            [
                factor * argument
                for factor, argument in zip(factors, arguments[first : first + 3], strict=True)
            ]
            for first in range(0, len(arguments), 3)
        ]

    def _conditions(self) -> list[fd.DirichletBC]:
        """On v and p. The displacement is the velocity's integral on the boundary too, and needs none."""
        conditions = []
        for stage in range(len(self._table.stages)):
            velocity, pressure = (self._space.sub(3 * stage + field) for field in (1, 2))
            parts = [*(velocity.sub(axis) for axis in range(self._spaces.dimension)), pressure]
            # Functions of their own: Firedrake cannot exchange the halo of a view of one component.
            self._boundary.append([fd.Function(part) for part in parts])
            for data in self._problem._terms.prescribed:
                conditions.append(
                    fd.DirichletBC(parts[data.component], self._boundary[-1][data.component], data.markers)
                )
        return conditions

    def solve(self, data: StepData) -> tuple[np.ndarray, int]:
        spaces, table = self._spaces, self._table
        for function, values in zip(self._old, spaces.split(data.state), strict=True):
            function.dat.data_wo.reshape(-1)[:] = values
        for t, clock in zip(data.times, self._clocks, strict=True):
            set_time(self._problem._time, self._signals, t)
            for shared, own in clock.items():
                own.assign(float(shared))
        self._set_boundary(data.boundary)
        self._set_point_loads(data.times)

        self._increments.zero()
        for condition in self._variational.bcs:
            condition.apply(self._increments)
        iterations = self._solve_checked()
        parts = [
            unit * part.dat.data_ro.ravel()
            for unit, part in zip(self._units * len(table.stages), self._increments.subfunctions, strict=True)
        ]
        stages = [np.concatenate(parts[first : first + 3]) for first in range(0, len(parts), 3)]
        return np.column_stack(stages), iterations

    def _solve_checked(self) -> int:
        ksp, rtol = self._solver.snes.getKSP(), float(self._options.values["ksp_rtol"])
        sizes: list[tuple[float, float, float]] = []  # Of each solve's right side, residual and solution.

        def solve(tolerance: float) -> int:
            # The residual is that of this right side. Assembled anew it would bring other rounding errors.
            residual = fd.assemble(self._variational.F, bcs=self._variational.bcs)
            change = self._increments.copy(deepcopy=True)
            ksp.setTolerances(rtol=tolerance)
            try:
                self._solver.solve()
            except fd.ConvergenceError as error:
                raise_if_diverged(ksp)
                raise SolverError(f"the solve did not converge: {error}") from None
            with residual.dat.vec as r, change.dat.vec as x, self._increments.dat.vec_ro as solution:
                right = r.norm()
                x.aypx(-1.0, solution)
                ksp.getOperators()[0].multAdd(x, r, r)
                sizes.append((right, r.norm(), solution.norm()))
            return ksp.getIterationNumber()

        def measure() -> tuple[float, float]:
            right = sizes[0][0] or 1.0
            return sizes[-1][1] / right, sizes[-1][2] / right

        with self._options.active():
            return solve(rtol) + meet_tolerance(ksp, rtol, measure, solve)

    def _set_boundary(self, increments: np.ndarray) -> None:
        spaces = self._spaces
        for functions, column in zip(self._boundary, increments.T, strict=True):
            values = np.zeros(spaces.size)
            values[self._fixed] = column
            velocity, pressure = np.split(values, [spaces.vector_size])
            parts = [*velocity.reshape(-1, spaces.dimension).T / self._units[1], pressure / self._units[2]]
            for function, part in zip(functions, parts, strict=True):
                function.dat.data_wo[:] = part

    def _set_point_loads(self, times: np.ndarray) -> None:
        loads = np.zeros((self._spaces.size, len(times)))
        self._points.add_to(loads, times)
        for stage, column in enumerate(self._table.load_mix @ loads.T):
            for field, part in enumerate(np.split(column, [self._spaces.vector_size]), start=1):
                target = self._point_loads.subfunctions[3 * stage + field]
                target.dat.data_wo.reshape(-1)[:] = self._test_units[field] * part

    def close(self) -> None:
        # Resetting the SNES by hand would leave its hooks on DMs that the next solver shares.
        del self._solver
        gc.collect()
        PETSc.garbage_cleanup(self._spaces.comm)


def _check_overlap(spaces: Spaces, options: StageOptions) -> None:
    """Firedrake only warns when its patches are cut off at the ranks' borders."""
    smoother = str(options.values.get("mg_levels_pc_python_type"))
    needed = 2 if "Vanka" in smoother else int("Star" in smoother)
    if spaces.comm.size > 1 and _internals.vertex_overlap(spaces.mesh) < needed:
        raise InputError(
            f"{smoother} needs a mesh made with distribution_parameters={{'overlap_type': "
            f"(DistributedMeshOverlapType.VERTEX, {needed})}}. biotcg's own meshes have that overlap."
        )
