"""The reference stage system: the paper's quadrature form in UFL, solved by Firedrake under PETSc options.

It is made from the semi-discrete form by substitution, and shares no algebra with the tuned path
but the elimination of memory.
"""

import dataclasses
import functools
import gc
import itertools
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl import Form
from ufl.core.expr import Expr

from biotcg import _internals
from biotcg.discretisation.equations import VECTOR, Block, Equations, Memory
from biotcg.discretisation.general import GeneralTerms, derivative_of, general_form
from biotcg.discretisation.held import held_conditions
from biotcg.discretisation.holds import Holds
from biotcg.discretisation.loads import Loads
from biotcg.discretisation.spaces import Spaces
from biotcg.discretisation.weak_form import form_of, load_form, semi_discrete_form
from biotcg.errors import InputError, SolverError
from biotcg.formulas.evaluation import set_time, signals_in
from biotcg.mesh.elements import set_values
from biotcg.solvers.convergence import meet_tolerance, raise_if_diverged
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.memory import stage_matrix
from biotcg.timestepping.reduced import ReducedSolver
from biotcg.timestepping.schemes import Tableau
from biotcg.timestepping.stages import StepData


class ReferenceStages:
    """The unknowns are the increments of the state at each stage, in units that make the diagonal near 1."""

    def __init__(
        self,
        equations: Equations,
        spaces: Spaces,
        holds: Holds,
        loads: Loads,
        scale: np.ndarray,
        table: Tableau,
        size: float,
        options: StageOptions,
        general: GeneralTerms,
    ) -> None:
        """`scale` holds a typical size of each unknown, and 0 where one is not free."""
        _check_overlap(spaces, options)
        self._equations, self._spaces, self._table, self._size = equations, spaces, table, size
        self._options, self._holds, self._general, self.scale = options, holds, general, scale
        self._loaded = fd.Constant(1.0)
        self._states: list[list[fd.Function]] = []
        """For each stage, where the general terms' derivatives are taken."""
        fields = [spaces.vector, *spaces.of_fields]
        self._space = fd.MixedFunctionSpace(fields * len(table.stages))
        self._old = [fd.Function(space) for space in fields]
        self._increments = fd.Function(self._space)
        self._boundary: list[list[list[fd.Function]]] = []
        self._set_units(scale)
        self._loads, self._nodal_loads = loads, fd.Cofunction(self._space.dual())

        self._remembered: dict[tuple[Memory, bool, int, int], fd.Function] = {}
        """What the past gives, by the memory, whether it is a rate, the stage and the field."""

        left, right = self._forms()
        if holds.basis.changes or options.only_factorises:
            self._solver: Any = ReducedSolver(left, right, spaces, holds, len(table.stages), options)
            return
        self._variational = variational = fd.LinearVariationalProblem(
            left, right + self._nodal_loads, self._increments, bcs=self._conditions(), constant_jacobian=True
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

        units = [typical(scale[part]) for part in spaces.slices]
        rate = np.mean(np.abs(self._table.diagonalised[0])) / self._size
        node_volume = fd.assemble(1 * spaces.dx) * spaces.dimension / spaces.vector.dim()
        self._units = (units[0] / rate, *units)
        self._test_units = (1 / (units[0] * node_volume), *units)

    def _forms(self) -> tuple[Form, Form]:
        """The sums over the Lobatto (or Radau) points, one equation for each test polynomial in time."""
        equations, spaces, table = self._equations, self._spaces, self._table
        trials = self._by_stage(fd.TrialFunctions(self._space), self._units)
        tests = self._by_stage(fd.TestFunctions(self._space), self._test_units)
        Dt = _internals.import_irksome().Dt

        def weak_form(values: list, rates: list, tested: list) -> Form:
            form = semi_discrete_form(equations, spaces, self._old, tested)
            form = ufl.replace(form, {Dt(old): rate for old, rate in zip(self._old, rates, strict=True)})
            return ufl.replace(form, dict(zip(self._old, values, strict=True)))

        self._signals = [signal for load in equations.loads for signal in signals_in(load.value)]
        self._signals += self._general.signals
        self._clocks = [
            {each: fd.Constant(0.0) for each in (equations.time, *self._signals)} for _ in table.nodes
        ]
        loads_at = [
            [dataclasses.replace(load, value=ufl.replace(load.value, clock)) for load in equations.loads]
            for clock in self._clocks
        ]
        left, right = Form([]), Form([])
        remembering = [integral for integral in equations.integrals if integral.block.memory]
        at_rest = [ufl.zero(*old.ufl_shape) for old in self._old]
        for i, tested in enumerate(tests):
            slopes = [fd.Constant(rate / self._size) for rate in table.rates[i]]
            rates = [
                sum(slope * trial[field] for slope, trial in zip(slopes, trials, strict=True))
                for field in range(len(self._old))
            ]
            left += weak_form(trials[i], rates, tested)
            right -= fd.Constant(1 + table.carry[i]) * weak_form(self._old, at_rest, tested)
            left += form_of(remembering, spaces, functools.partial(self._recalled, i, trials), tested[1:])
            right -= form_of(remembering, spaces, functools.partial(self._from_past, i), tested[1:])
            for j in np.flatnonzero(table.load_mix[i]):
                right += (self._loaded * fd.Constant(table.load_mix[i, j])) * load_form(
                    equations, loads_at[j], spaces, tested[1:]
                )
        return left + self._tangent(trials, tests), right

    def _tangent(self, trials: list[list], tests: list[list]) -> Form:
        """The derivative of the general terms: at each stage its own, and all stages' stored amounts."""
        general, table, tangent = self._general, self._table, Form([])
        clocks = self._clocks[int(table.continuous) :] if general.terms else []
        for j, clock in enumerate(clocks):
            functions, arguments = general.new_arguments(self._equations.time)
            self._states.append(functions)
            # UFL takes a gradient's derivative only in the direction of a plain function.
            directions = {
                fd.Function(each.function_space()): trial
                for each, trial in zip(functions, trials[j], strict=False)
            }
            for term, (i, tested) in itertools.product(general.terms, enumerate(tests)):
                if term.stored or i == j:
                    factor = fd.Constant(table.rates[i, j] / self._size if term.stored else 1.0)
                    form = factor * general_form(term, self._spaces, arguments, tested[1 + term.rows])
                    change = derivative_of(
                        ufl.replace(form, clock), functions[: len(directions)], list(directions)
                    )
                    tangent += ufl.replace(ufl.algorithms.expand_derivatives(change), directions)
        return tangent

    def linearise(self, states: np.ndarray, times: np.ndarray) -> None:
        """Take the general terms' derivatives at these states of the stages, (entry, stage)."""
        self._set_clocks(np.append(times[: self._table.continuous], times))
        for functions, state in zip(self._states, states.T, strict=True):
            for function, values in zip(
                functions, self._general.parts(state, self._general.references), strict=True
            ):
                set_values(function, values)
        self._solver.invalidate_jacobian()

    def _recalled(self, stage: int, trials: list[list], block: Block) -> Expr:
        """What a block with memory takes of this step's increments."""
        assert block.memory is not None
        factors = stage_matrix(block.memory, self._table, self._size, block.power)[stage]
        return sum(
            fd.Constant(each) * trial[1 + block.columns] for each, trial in zip(factors, trials, strict=True)
        )

    def _from_past(self, stage: int, block: Block) -> Expr:
        assert block.memory is not None
        key = (block.memory, block.memory.of_rate and block.rows == VECTOR, stage, block.columns)
        return self._remembered.setdefault(key, fd.Function(self._spaces.of_fields[block.columns]))

    @staticmethod
    def _by_stage(arguments: tuple, units: tuple[float, ...]) -> list[list]:
        factors = [fd.Constant(unit) for unit in units]
        return [
            [
                factor * argument
                for factor, argument in zip(factors, arguments[first : first + len(units)], strict=True)
            ]
            for first in range(0, len(arguments), len(units))
        ]

    def _conditions(self) -> list[fd.DirichletBC]:
        """On the unknowns. The vector field is its rate's integral on the boundary too, and needs none."""
        conditions = []
        for stage in range(len(self._table.stages)):
            self._boundary.append([])
            for field in range(len(self._spaces.of_fields)):
                space = self._space.sub(len(self._old) * stage + 1 + field)
                parts = [space.sub(i) for i in range(space.block_size)] if space.value_shape else [space]
                # Functions of their own: Firedrake cannot exchange the halo of a view of one component.
                self._boundary[-1].append([fd.Function(part) for part in parts])
                conditions += held_conditions(self._equations, field, space, self._boundary[-1][-1])
        return conditions

    def _set_clocks(self, times: np.ndarray) -> None:
        for t, clock in zip(times, self._clocks, strict=True):
            set_time(self._equations.time, self._signals, t)
            for shared, own in clock.items():
                own.assign(float(shared))

    def solve(self, data: StepData) -> tuple[np.ndarray, int]:
        spaces, table = self._spaces, self._table
        for function, values in zip(self._old, spaces.split(data.state), strict=True):
            set_values(function, values)
        self._set_clocks(data.times)
        past: dict[Memory, Any] = {
            each.filter.memory: each.operands(np.eye(len(table.stages))) for each in data.memory
        }
        for (memory, is_rate, stage, field), function in self._remembered.items():
            set_values(function, past[memory][is_rate][spaces.slices[field], stage])
        # What the forms do not state: point loads, and what lies between the times at which they sample.
        loads = (data.loads - self._loads.of_forms(data.times, np.eye(len(data.times)))) @ table.load_mix.T
        return self._solve(
            loads + (0 if data.further is None else spaces.signs[:, None] * data.further), data.boundary
        )

    def approximate(self, right: np.ndarray) -> np.ndarray:
        """It serves Newton's method alone, so the old state and the past have never been set."""
        self._loaded.assign(0.0)
        return self._spaces.unknowns(self._solve(self._spaces.signs[:, None] * right, 0.0)[0])

    def approximate_transposed(self, right: np.ndarray) -> np.ndarray:
        """Only where it factorises, as it does in place of a tuned solver."""
        self._fill(self._nodal_loads, right, np.array(self._units))
        self._solver.apply_transposed_factors(self._nodal_loads, self._increments)
        return self._spaces.signs[:, None] * self._spaces.unknowns(self._found(self._test_units))

    def _solve(self, loads: np.ndarray, boundary: np.ndarray | float) -> tuple[np.ndarray, int]:
        spaces, table = self._spaces, self._table
        self._fill(self._nodal_loads, loads, np.array(self._test_units))
        prescribed = np.zeros((spaces.size, len(table.stages)))
        prescribed[self._holds.held] = boundary
        self._increments.zero()
        if isinstance(self._solver, ReducedSolver):
            self._fill(self._increments, self._holds.basis.expand(prescribed), 1 / np.array(self._units))
            iterations = self._solver.solve(self._increments, self._nodal_loads)
        else:
            self._set_boundary(prescribed)
            iterations = self._solve_checked()
        return self._found(self._units), iterations

    def _found(self, units: tuple[float, ...]) -> np.ndarray:
        """The last solution, (entry of a state, stage)."""
        stages, size = len(self._table.stages), self._spaces.vector_size + self._spaces.size
        pairs = zip(units * stages, self._increments.subfunctions, strict=True)
        parts = [unit * part.dat.data_ro.ravel() for unit, part in pairs]
        return np.concatenate(parts).reshape(stages, size).T.copy()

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

    def _set_boundary(self, prescribed: np.ndarray) -> None:
        for functions, values in zip(self._boundary, prescribed.T, strict=True):
            for own, part, unit in zip(functions, self._spaces.slices, self._units[1:], strict=True):
                for function, component in zip(own, values[part].reshape(-1, len(own)).T, strict=True):
                    function.dat.data_wo[:] = component / unit
        for condition in self._variational.bcs:
            condition.apply(self._increments)

    def _fill(self, target: fd.Function, values: np.ndarray, factors: np.ndarray) -> None:
        """From (unknown, stage), with a factor for each part of a state."""
        for stage, column in enumerate(values.T):
            for index, part in enumerate(self._spaces.slices, start=1):
                function = target.subfunctions[len(self._old) * stage + index]
                set_values(function, factors[index] * column[part])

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
