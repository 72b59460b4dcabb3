"""One round of adaptivity: a run, its estimate, and the decision whether and how to go on."""

import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from biotcg.accuracy.designs import Design, better_space, better_steps
from biotcg.accuracy.estimates import CRUDE, Accuracy, Finding, Task, findings, history
from biotcg.accuracy.goals import SAFETY
from biotcg.errors import InputError, require_finite, require_integer
from biotcg.mesh.build import description_of
from biotcg.timestepping.strength_reduction import WIDTH

MOST_UNKNOWNS = 2_000_000
_MOST_ROUNDS, _MOST_STEPS, _PATIENCE = 25, 200_000, 4
_ASSURED = 0.7
"""An estimate is seldom below this share of the true error, so the rounds aim at this of the tolerance."""


@dataclass(frozen=True)
class Round:
    """What one round of `adapt` has found. Printed, it is a line.

    errors: for each quantity, its estimated error over its change. `sizes` has its largest size.
    """

    number: int
    cells: int
    space_degree: int
    scheme: str
    steps: int
    unknowns: int
    seconds: float
    errors: dict[str, float]
    sizes: dict[str, float]
    changes: dict[str, float]

    def __str__(self) -> str:
        errors = ", ".join(f"{name} {100 * error:.2g} %" for name, error in self.errors.items())
        return (
            f"round {self.number}: {self.cells:,} cells of degree {self.space_degree}, {self.steps:,} steps "
            f"of {self.scheme}, {self.unknowns:,} unknowns, {self.seconds:.1f} s; error of {errors}"
        )


@dataclass(frozen=True, eq=False)
class Verdict:
    round: Round
    accuracy: dict[str, Accuracy]
    is_best: bool
    """Whether no round so far has been better."""
    next: Design | None
    missed: str
    """If there is no next round, why the tolerance is not met; or ""."""


def check_wishes(task: Task, tolerance: float, most: int) -> None:
    names = [name for goal in task.goals() for name in goal.names]
    description_of(task.problem.mesh)
    require_integer("max_unknowns", most, 1)
    if not 1e-7 <= require_finite("tolerance", tolerance) < 1:
        raise InputError(f"tolerance is relative and must lie between 1e-7 and 1, not at {tolerance:g}.")
    if SAFETY in names and tolerance < 2 * WIDTH:
        raise InputError(
            f"a factor of safety is found within {WIDTH:g}, so its tolerance must be {2 * WIDTH:g} or more."
        )


def take_round(task: Task, tolerance: float, most: int, past: Sequence[Round]) -> Verdict:
    """`most` limits the unknowns of a step. Collective."""
    began, mesh = time.perf_counter(), task.problem.mesh
    with warnings.catch_warnings(action="ignore"):
        base = history(task)
    found = findings(task, base, min(1e-6, 1e-3 * tolerance))
    accuracy = {name: each.accuracy for name, each in found.items()}
    now = Round(
        len(past) + 1,
        int(mesh.comm.allreduce(mesh.cell_set.size)),
        task.degree,
        f"{type(task.scheme).__name__[0].lower()}G({task.scheme.degree})",
        len(base.times) - 1,
        int(base.unknowns),
        mesh.comm.bcast(time.perf_counter() - began),
        {name: each.relative for name, each in accuracy.items()},
        {name: float(abs(each.values[each.values == each.values]).max()) for name, each in accuracy.items()},
        {name: each.change for name, each in accuracy.items()},
    )
    rounds = [*past, now]
    reasons = {
        name: _hopeless(name, each, rounds)
        for name, each in found.items()
        if now.errors[name] > _ASSURED * tolerance or each.has_no_limit
    }
    due = {name: found[name] for name, reason in reasons.items() if not reason}
    design, obstacle = _next_design(task, rounds, due, _ASSURED * tolerance, most) if due else (None, "")
    missed = [
        reason
        for name, reason in reasons.items()
        if reason and (now.errors[name] > tolerance or found[name].has_no_limit)
    ]
    missed += [obstacle] * any(now.errors[name] > tolerance for name in due)
    judged = [name for name in found if not reasons.get(name)] or list(found)
    worst = [max(each.errors.get(name, 1e300) for name in judged) for each in rounds]
    return Verdict(now, accuracy, worst[-1] <= min(worst), design, "" if design else " ".join(missed))


def _hopeless(name: str, finding: Finding, rounds: Sequence[Round]) -> str:
    """Why more rounds will not help this quantity, or ""."""
    if finding.has_no_limit:
        return f'"{name}": {finding.accuracy.doubt}.'
    own = [each for each in rounds if name in each.errors]
    errors, sizes = (
        [each.errors[name] * each.changes[name] for each in own],
        [each.sizes[name] for each in own],
    )
    grows = [
        sizes[i] - sizes[i - 1] > 0.5 * errors[i - 1] and errors[i] > 0.8 * errors[i - 1]
        for i in range(1, len(own))
    ]
    if (
        len(grows) > 1
        and all(grows[-2:])
        and (len(grows) > 2 and grows[-3] or sizes[-1] > 3 * sizes[-3] > 0 and errors[-1] > 2 * errors[-3])
    ):
        return (
            f'"{name}" has no limit: it grew from {sizes[-3]:.3g} to {sizes[-2]:.3g} and {sizes[-1]:.3g} '
            "as cells and steps became smaller. Stress does so at a sharp corner, and a flow just after a "
            "sudden change. Move the probe, round the corner, or raise the load over some time."
        )
    relative = [each.errors[name] for each in own]
    if len(own) > _PATIENCE and min(relative[-_PATIENCE:]) > 0.7 * min(relative[:-_PATIENCE]):
        zero = " It is no larger than its error, so its true value may be 0." * (min(relative) > 0.3)
        return f'The error of "{name}" has not fallen in {_PATIENCE} rounds.{zero}'
    return ""


def _next_design(
    task: Task, rounds: Sequence[Round], due: Mapping[str, Finding], allowed: float, most: int
) -> tuple[Design | None, str]:
    """Or else what stands in its way."""
    now, before = rounds[-1], rounds[-2:][0]
    stalls = now.cells > before.cells and all(
        0.5 * before.errors[name] < now.errors[name] < CRUDE for name in due
    )
    if now.number >= _MOST_ROUNDS:
        return None, f"That is so after {_MOST_ROUNDS} rounds."
    limits = [(each, allowed * each.accuracy.change) for each in due.values()]
    in_time = [
        (each, each.in_time.max() / (0.15 * limit))
        for each, limit in limits
        if each.in_time.max() > 0.3 * limit
    ]
    in_space = [
        (each, each.in_space.max() / (0.4 * limit))
        for each, limit in limits
        if each.in_space.max() > 0.6 * limit
    ]
    scheme, schedule = task.scheme, task.schedule
    if in_time:
        if now.steps > _MOST_STEPS / 8:
            return None, f"It would take more than {_MOST_STEPS:,} steps."
        scheme, schedule = better_steps(task, *max(in_time, key=lambda each: each[1]))
    for ambition in (1, 0.5, 0.2):
        wanted = [(each, min(reduction, 1e3) ** ambition) for each, reduction in in_space]
        design = Design(
            *(better_space(task, wanted, stalls) if wanted else (None, task.degree)), scheme, schedule
        )
        if not (design.mesh or design.degree > task.degree or in_time):
            return None, "The cells where the error arises cannot become smaller."
        if design.growth(task) * now.unknowns <= max(most, now.unknowns):
            return design, ""
    return None, f"It would take more than {most:,} unknowns a step. Raise max_unknowns."
