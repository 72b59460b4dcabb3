"""Estimates and adaptivity from Python."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from biotcg.accuracy.estimates import Accuracy, Task, findings, history, warn_of_doubts
from biotcg.accuracy.rounds import MOST_UNKNOWNS, Round, check_wishes, take_round
from biotcg.errors import InputError, SolverError
from biotcg.inverse.objectives import Functional
from biotcg.mesh.build import build_mesh
from biotcg.mesh.names import Mesh
from biotcg.physics.problem import Problem
from biotcg.results.probes import AnyProbe
from biotcg.simulation import check_settings
from biotcg.timestepping.control import Schedule


def estimate(
    problem: Problem,
    of: Sequence[str] | Functional,
    end: float,
    size: float,
    *,
    probes: Sequence[AnyProbe] = (),
    steps: Mapping[str, Any] | None = None,
    **options: Any,
) -> dict[str, Accuracy]:
    """Run a problem, and give each quantity's `Accuracy` by its name. Collective.

    of: columns of the `probes`, such as "top.u_y", and "safety" for the factor of safety at the end. Or a
        `Functional`, whose name is "functional".
    end, size, steps: as for `Simulation.steps`, whose keywords `steps` holds.
    options: the arguments of the `Simulation`.
    """
    task = _task(problem, of, end, size, probes, steps, options)
    found = {name: each.accuracy for name, each in findings(task, history(task)).items()}
    warn_of_doubts(found)
    return found


def _task(
    problem: Problem,
    of: Sequence[str] | Functional,
    end: float,
    size: float,
    probes: Sequence[AnyProbe],
    steps: Mapping[str, Any] | None,
    options: Mapping[str, Any],
) -> Task:
    check_settings(problem, options.get("solver", "auto"), options.get("rtol", 1e-8))
    task = Task(problem, of, probes, Schedule(end, size, **(steps or {})), options)
    task.goals()
    return task


@dataclass(frozen=True, eq=False)
class Adapted:
    """The best round of `adapt`. ``Simulation(problem, **options).steps(**steps)`` runs it again.

    accuracy: as `estimate` gives it. rounds: each `Round`, in turn.
    """

    mesh: Mesh
    problem: Problem
    options: dict[str, Any]
    steps: dict[str, Any]
    accuracy: dict[str, Accuracy]
    rounds: list[Round]


class ToleranceMissed(SolverError):
    """Adaptivity could not meet its tolerance. From `adapt`, `best` is the `Adapted` that came nearest."""

    def __init__(
        self, tolerance: float, errors: Mapping[str, float], reason: str, best: Adapted | None = None
    ) -> None:
        reached = ", ".join(f'{error:.2g} for "{name}"' for name, error in errors.items())
        super().__init__(f"the tolerance of {tolerance:g} is not met: the error is {reached}. {reason}")
        self.best = best


def adapt(
    problem: Callable[[Mesh], Problem],
    mesh: Mesh,
    of: Sequence[str] | Functional,
    tolerance: float,
    end: float,
    size: float,
    *,
    probes: Sequence[AnyProbe] = (),
    steps: Mapping[str, Any] | None = None,
    max_unknowns: int = MOST_UNKNOWNS,
    progress: Callable[[Round], None] | None = None,
    **options: Any,
) -> Adapted:
    """Refine the mesh, the degrees and the steps until each error is within a tolerance. Collective.

    problem: a function that makes the `Problem` on any mesh with the names of `mesh`.
    tolerance: relative to each quantity's largest change. If it cannot be met, that is a `ToleranceMissed`.
    max_unknowns: the most in a step. progress: is given each `Round`; `print` will do.
    All else is as for `estimate`.
    """
    if not callable(problem):
        raise InputError("problem must be a function that makes a biotcg.Problem from a mesh.")
    task, rounds = _task(problem(mesh), of, end, size, probes, steps, options), list[Round]()
    check_wishes(task, tolerance, max_unknowns)
    while True:
        try:
            verdict = take_round(task, tolerance, max_unknowns, rounds)
        except (SolverError, InputError) as error:
            if not rounds:
                raise
            missed = f"Round {len(rounds) + 1} failed: {error}"
            break
        rounds.append(verdict.round)
        if progress:
            progress(verdict.round)
        if verdict.is_best or len(rounds) == 1:
            own = task.problem, dict(task.options), vars(task.schedule)
            best = Adapted(task.problem.mesh, *own, verdict.accuracy, rounds)
        if (design := verdict.next) is None:
            missed = verdict.missed
            break
        made = problem(build_mesh(design.mesh, 0, mesh.comm)) if design.mesh else task.problem
        settings = options | {"scheme": design.scheme, "space_degree": design.degree}
        task = replace(task, problem=made, schedule=design.schedule, options=settings)
    if missed:
        raise ToleranceMissed(
            tolerance, {name: each.relative for name, each in best.accuracy.items()}, missed, best
        )
    warn_of_doubts(best.accuracy)
    return best
