"""From the errors of one round to the mesh, the degrees and the steps of the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy import sparse
from scipy.spatial import KDTree

from biotcg.accuracy.estimates import Finding, Task
from biotcg.accuracy.origins import ROUGH
from biotcg.mesh.bisection import as_simplices, bisected
from biotcg.mesh.build import description_of
from biotcg.mesh.description import MeshDescription
from biotcg.mesh.elements import cell_values
from biotcg.mesh.finer import tied_vertices
from biotcg.physics.conditions.tied import Tied
from biotcg.physics.problem import model_of
from biotcg.timestepping.control import Schedule
from biotcg.timestepping.schemes import Scheme

_MOST_DEGREE = {2: 5, 3: 3}
_MOST_TIME_DEGREE = 3
_MOST_HALVINGS = {2: 2.0, 3: 4 / 3}
_MOST_AT_PEAKS = {2: 10, 3: 5}
"""Of a cell in one round: anywhere, and at a vertex where the solution is singular."""
_SMALLEST = 1e-7
"""Of the body's size. Rounding errors spoil smaller cells."""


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
        boxes = len(before.cells) * 2 ** (dimension * refine) / _per_box(before)
        cells = len(self.mesh.cells) / _per_box(self.mesh) / boxes if self.mesh else 1
        stages = [each.degree + (type(each).__name__ == "DG") for each in (self.scheme, task.scheme)]
        return cells * ((self.degree + 1) / (task.degree + 1)) ** dimension * stages[0] / stages[1]


def _per_box(mesh: MeshDescription) -> int:
    return math.factorial(mesh.kind.dimension) if mesh.kind.vertices == mesh.kind.dimension + 1 else 1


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
    (given, refine), dimension = description_of(mesh), mesh.geometric_dimension
    tied = [(each.on, each.to) for each in model.conditions if isinstance(each, Tied)]
    base = as_simplices(given)
    base = bisected(base, np.full(len(base.cells), dimension * refine), ties=tied_vertices(base, tied))[0]
    centres = np.concatenate(mesh.comm.allgather(cell_values(mesh.coordinates).mean(axis=1)))
    owners = KDTree(centres).query(base.points[base.cells].mean(axis=1))[1]
    halvings, at_vertices, spread = np.zeros(len(base.cells)), np.zeros(len(base.points)), []
    for finding, reduction in wanted:
        shares, roughness = (
            np.concatenate(mesh.comm.allgather(each))[owners]
            for each in (finding.origins.shares, finding.origins.roughness)
        )
        shares = shares / np.bincount(owners)[owners]
        shares /= shares.sum() or 1
        peaks, at_peaks = _peaks(base, shares, roughness, 1 / reduction)
        np.maximum.at(
            at_vertices, peaks, np.minimum(np.log2(10 * at_peaks * reduction), _MOST_AT_PEAKS[dimension])
        )
        beside = np.isin(base.cells, peaks).any(axis=1)
        orders = np.where(roughness > ROUGH, 2.0, min(2 * task.degree, 5))
        own = _halvings(np.where(beside, 0.05, 1) * shares, orders, dimension, 0.8 / reduction)
        halvings = np.maximum(halvings, own)
        spread.append((own > 0.2).mean() > 0.3 and shares[beside].sum() < 0.3)
    is_smooth = not (model.has_laws or model.is_rough)
    if is_smooth and task.degree < _MOST_DEGREE[dimension] and (all(spread) or stalls or task.degree == 1):
        if (all(spread) or stalls) and max(reduction for _, reduction in wanted) < 30:
            return None, task.degree + 1
        halvings, degree = np.maximum(halvings - 1, 0), task.degree + 1
    else:
        degree = task.degree
    sizes = np.ptp(base.points[base.cells], axis=1).max(axis=1) / np.ptp(base.points, axis=0).max()
    room = np.full(len(base.points), np.inf)
    np.minimum.at(room, base.cells, np.log2(sizes / _SMALLEST)[:, None])
    cuts = np.ceil(dimension * np.minimum(halvings, room[base.cells].min(axis=1)) - 0.25)
    deep = np.ceil(dimension * np.minimum(at_vertices, room))
    if not (cuts > 0).any() and not (deep > 0).any():
        return None, degree
    return bisected(base, cuts, deep, tied_vertices(base, tied))[0], degree


def _halvings(shares: np.ndarray, orders: np.ndarray, dimension: int, goal: float) -> np.ndarray:
    """How often to halve each cell, so that the shares add up to the goal, and the pieces have equal ones."""

    def at(level: float) -> np.ndarray:
        return np.clip(
            (np.log2(shares + 1e-300) - level) / (orders + dimension), 0, _MOST_HALVINGS[dimension]
        )

    goal = max(min(goal, 0.7 * shares.sum()), 1.5 * shares @ 2 ** -(orders * _MOST_HALVINGS[dimension]))
    if shares.sum() <= goal:
        return 0 * shares
    return at(scipy.optimize.brentq(lambda level: shares @ 2 ** -(orders * at(level)) - goal, -200, 1))


def _peaks(
    mesh: MeshDescription, shares: np.ndarray, roughness: np.ndarray, goal: float
) -> tuple[np.ndarray, np.ndarray]:
    """The vertices at which the solution seems singular, and the share of the cells around each.

    Those cells have far more of the error than the next ring has, and the degrees converge slowly in them.
    """
    count, width = mesh.cells.shape
    touching = sparse.csr_array(
        (np.ones(count * width), mesh.cells.ravel(), width * np.arange(count + 1)),
        shape=(count, len(mesh.points)),
    ).T.tocsr()
    own, numbers = touching @ shares, np.maximum(touching.sum(axis=1), 1)
    typical, rough = np.exp(touching @ np.log(shares + 1e-300) / numbers), touching @ (shares * roughness)
    asked = np.flatnonzero((own > 0.1 * goal) & (rough > ROUGH * own))
    neighbours = touching[asked] @ touching.T
    around = ((neighbours @ touching) > 0) @ shares
    best = ((neighbours > 0) * typical).max(axis=1).toarray().ravel() if len(asked) else np.empty(0)
    found = asked[(own[asked] > 0.55 * around) & (typical[asked] > 0.5 * best)]
    return found, own[found]
