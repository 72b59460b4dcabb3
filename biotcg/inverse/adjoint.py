"""Gradients by materials that are Functions."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint

from biotcg.diagnostics.solution import Context
from biotcg.errors import InputError, SolverError, require_integer
from biotcg.inverse.backward import Backward
from biotcg.inverse.course import Course, course_of
from biotcg.inverse.gradient import Gradient
from biotcg.inverse.objectives import Functional, Misfit, Objective, Piece, objective_for
from biotcg.inverse.reversal import in_reverse
from biotcg.mesh.elements import set_values
from biotcg.physics.problem import Problem, model_of
from biotcg.simulation import Simulation
from biotcg.solvers.kinds import solver_named
from biotcg.timestepping.control import Schedule
from biotcg.timestepping.static_system import keeping_solvers


class Adjoint:
    """An objective of a run, and its exact gradient by Functions in the problem's materials, terms or loads.

    Each call runs with the values that the controls have then, and is collective.

    controls: a Function, or a list of them. objective: a `Misfit` or a `Functional`.
    end, size, steps: as for `Simulation.steps`, whose keywords `steps` holds. Steps that a `tolerance`
        chooses, or that are cut, count as given.
    snapshots: how many states to keep, from which the others are computed again. By default all steps are
        kept, as far as a quarter of the memory holds them.
    options: the arguments of the `Simulation`.
    """

    def __init__(
        self,
        problem: Problem,
        controls: fd.Function | Sequence[fd.Function],
        objective: Misfit | Functional,
        end: float,
        size: float,
        *,
        steps: Mapping[str, Any] | None = None,
        snapshots: int | None = None,
        **options: Any,
    ) -> None:
        self._alone = not isinstance(controls, list | tuple)
        self._controls: list[fd.Function] = [controls] if self._alone else list(controls)
        if not self._controls or not all(isinstance(each, fd.Function) for each in self._controls):
            raise InputError("each control must be a Firedrake Function.")
        self._problem, self._objective, self._options = problem, objective, options
        self._schedule = Schedule(end, size, **(steps or {}))
        self._snapshots = snapshots if snapshots is None else require_integer("snapshots", snapshots, 1)
        refused = {
            "reference solver": not solver_named(str(options.get("solver"))).tuned,
            "elliptic projection of the initial values": options.get("initial_values") == "elliptic",
            "soil that yields, and no k0. Use biotcg.fit for their numbers": model_of(
                problem
            ).body.material.laws,
            "interface or anchor. Use biotcg.fit": model_of(problem).has_joints,
            "well. Use biotcg.fit, or a point source": model_of(problem).wells,
            "retention, seepage, rain or water_level. Use biotcg.fit": model_of(problem).is_rough,
        }
        for name in (name for name, present in refused.items() if present):
            raise InputError(f"the adjoint takes no {name}.")

    def _begin(self) -> tuple[Simulation, Course, Objective, Piece]:
        simulation = Simulation(self._problem, **self._options)
        course = course_of(simulation, self._schedule)
        start, context = course.position, Context(course.model, course.phases.current)
        objective = objective_for(self._objective, context, start.time, self._schedule.end)
        return simulation, course, objective, Piece.first(course.phases.current, start)

    @pyadjoint.no_annotations
    def value(self) -> float:
        """The objective, from one run."""
        simulation, course, objective, first = self._begin()
        total = objective.value(first) + sum(objective.value(Piece.of(move)) for move in course.moves)
        simulation.close()
        return total

    @pyadjoint.no_annotations
    def value_and_gradient(self) -> tuple[float, Any]:
        """The objective, and its derivative as a Cofunction; or a list of these for a list of controls."""
        with keeping_solvers():
            simulation, course, objective, first = self._begin()
            gradient, total = Gradient(course.phases.spaces, self._controls), 0.0
            gradient.of_phase(first.stepper.equations)  # It checks where the controls stand.
            backward = Backward(first.stepper, course.position, course.phases.method, gradient)
            for move in in_reverse(course, self._schedule, self._snapshots):
                value, seeds = objective.seeds(Piece.of(move), backward.reach(move))
                backward.step(move, seeds)
                total += value
            value, seeds = objective.seeds(first, backward.reach(None))
            backward.start(seeds)
            total += value
        simulation.close()
        if not all(
            self._problem.mesh.comm.allgather(
                all(np.isfinite(each.dat.data_ro).all() for each in gradient.sums)
            )
        ):
            raise SolverError("the gradient is not finite. Check for the root of a material value of 0.")
        if unused := gradient.unused():
            raise InputError(
                f'the control "{unused[0].name()}" stands nowhere in the problem or the objective.'
            )
        return total, gradient.sums[0] if self._alone else gradient.sums

    def for_scipy(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Assign a flat array to the controls, and give the objective and its gradient.

        It suits ``scipy.optimize.minimize(adjoint.for_scipy, adjoint.flat(), jac=True)``, on all ranks alike.
        """
        comm, values = self._problem.mesh.comm, np.asarray(values, dtype=float)
        ends = np.cumsum(
            [0, *(size for each in self._controls for size in comm.allgather(each.dat.data_ro.size))]
        )
        if values.shape != (ends[-1],):
            raise InputError(
                f"the controls have {ends[-1]} values, and this array has the shape {values.shape}."
            )
        for control, first in zip(self._controls, ends[comm.rank :: comm.size], strict=False):
            set_values(control, values[first : first + control.dat.data_ro.size])
        value, gradient = self.value_and_gradient()
        return value, self._flat([gradient] if self._alone else gradient)

    def flat(self) -> np.ndarray:
        """The controls' present values as one array, which all ranks get whole."""
        return self._flat(self._controls)

    def _flat(self, functions: Sequence[Any]) -> np.ndarray:
        comm = self._problem.mesh.comm
        return np.concatenate(
            [part for each in functions for part in comm.allgather(each.dat.data_ro.ravel())]
        )

    def annotated(self) -> Any:
        """The objective on pyadjoint's tape, for regularisation, `ReducedFunctional` and Taylor tests."""
        value = pyadjoint.AdjFloat(self.value())
        if pyadjoint.annotate_tape():
            block = _Block(self._controls, self.value, functools.partial(_as_list, self))
            pyadjoint.get_working_tape().add_block(block)
            block.add_output(value.create_block_variable())
        return value


def _as_list(adjoint: Adjoint) -> list[fd.Cofunction]:
    gradient = adjoint.value_and_gradient()[1]
    return gradient if isinstance(gradient, list) else [gradient]


class _Block(pyadjoint.Block):
    """A whole run as one block of the tape."""

    def __init__(self, controls: Sequence[fd.Function], value: Any, gradients: Any) -> None:
        super().__init__()
        self._controls, self._value, self._gradients = controls, value, gradients
        for control in controls:
            self.add_dependency(control)

    def _with(self, inputs: Sequence[fd.Function], compute: Any) -> Any:
        before, wanted = ([each.dat.data_ro.copy() for each in group] for group in (self._controls, inputs))
        try:
            for control, values in zip(self._controls, wanted, strict=True):
                control.dat.data_wo[:] = values
            return compute()
        finally:
            for control, values in zip(self._controls, before, strict=True):
                control.dat.data_wo[:] = values

    def recompute_component(self, inputs: Any, block_variable: Any, idx: int, prepared: Any) -> Any:
        return pyadjoint.AdjFloat(self._with(inputs, self._value))

    def prepare_evaluate_adj(self, inputs: Any, adj_inputs: Any, relevant_dependencies: Any) -> Any:
        return self._with(inputs, self._gradients)

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        prepared[idx].dat.data[:] *= float(adj_inputs[0])
        return prepared[idx]
