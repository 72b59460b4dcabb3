"""From the errors of one round to the mesh, the degrees and the steps of the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from biotcg.accuracy.estimates import Finding, Task
from biotcg.accuracy.plans import plans_for
from biotcg.mesh.build import description_of
from biotcg.mesh.description import MeshDescription
from biotcg.physics.conditions.tied import Tied
from biotcg.physics.problem import model_of
from biotcg.timestepping.control import Schedule
from biotcg.timestepping.schemes import Scheme

_MOST_DEGREE = {2: 5, 3: 3}
_MOST_TIME_DEGREE = 3
_FOR_BOXES = 3
"""Quadrilaterals and hexahedra are kept, unless they take so many times the unknowns of simplices."""


@dataclass(frozen=True, eq=False)
class Design:
    mesh: MeshDescription | None
    """None if it stays as it is."""
    degree: int
    scheme: Scheme
    schedule: Schedule

    def growth(self, task: Task) -> float:
        """Its unknowns over those of the task, roughly."""
        before, refine = description_of(task.problem.mesh)
        dimension = before.kind.dimension
        cells = _boxes(self.mesh) / _boxes(before) / 2 ** (dimension * refine) if self.mesh else 1
        stages = [each.degree + (type(each).__name__ == "DG") for each in (self.scheme, task.scheme)]
        return cells * ((self.degree + 1) / (task.degree + 1)) ** dimension * stages[0] / stages[1]


def _boxes(mesh: MeshDescription) -> float:
    """The quadrilaterals or hexahedra that have as many unknowns as its cells."""
    dimension = mesh.kind.dimension
    return len(mesh.cells) / (math.factorial(dimension) if mesh.kind.vertices == dimension + 1 else 1)


def better_steps(task: Task, finding: Finding, reduction: float) -> tuple[Scheme, Schedule]:
    """For an error in time that is smaller by this factor."""
    scheme, schedule, model, times = (
        task.scheme,
        task.schedule,
        model_of(task.problem),
        finding.accuracy.times,
    )
    row = int(finding.in_time.argmax())
    began = max([times[0], *(each for each in model.changes if each < times[row])])
    is_early = row - np.searchsorted(times, began) <= 2 and len(times) > 3
    is_smooth = not (model.has_laws or model.is_rough)
    if scheme.degree < (_MOST_TIME_DEGREE if is_smooth else 1) and not (is_early and scheme.degree > 1):
        scheme = type(scheme)(scheme.degree + 1)
        reduction /= 8
    if is_early and schedule.tolerance is None and reduction > 1:
        # After a sudden change only the first steps need to be short.
        longest = schedule.max_size or (schedule.size if schedule.growth == 1 else None)
        growth, first = (
            2.0 if schedule.growth == 1 else schedule.growth,
            schedule.size / min(2 * reduction**2, 64),
        )
        return scheme, replace(schedule, size=first, growth=growth, max_size=longest)
    order = scheme.degree + 1 if is_smooth else 1 + 0.5 * bool(scheme.degree)
    halvings = int(np.clip(math.ceil(math.log2(reduction) / order), 0, 3))
    return scheme, schedule.halved(halvings, scheme.degree + 1)


def better_space(
    task: Task, wanted: Sequence[tuple[Finding, float]], stalls: bool
) -> tuple[MeshDescription | None, int]:
    """The mesh and the degree for errors in space that are smaller by these factors. Collective.

    If the last refinement `stalls`, the weights have missed the error, as they do that of boundary values.
    """
    mesh, model = task.problem.mesh, model_of(task.problem)
    tied = [(each.on, each.to) for each in model.conditions if isinstance(each, Tied)]
    errors = [(finding.origins, reduction) for finding, reduction in wanted]
    plans = plans_for(mesh, tied, errors, task.degree)
    degree, spared, is_spread = task.degree, 0, plans[0].is_spread or stalls
    is_smooth = not (model.has_laws or model.is_rough)
    if is_smooth and degree < _MOST_DEGREE[mesh.geometric_dimension] and (is_spread or degree == 1):
        if is_spread and max(reduction for _, reduction in wanted) < 30:
            return None, degree + 1
        degree, spared = degree + 1, 1
    found = plans[0].carried_out(spared)
    if found and plans[1:] and _boxes(found) > _FOR_BOXES * _boxes(plans[0].mesh):
        other = plans[1].carried_out(spared)
        found = other if other and _boxes(found) > _FOR_BOXES * _boxes(other) else found
    return found, degree
