"""The sizes of a mesh's named parts and the totals of the loads, by which a user can check a model."""

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import ufl

from biotcg import _internals
from biotcg.checks.soundness import later_phases
from biotcg.discretisation.equations import VECTOR, Equations, Field, Load
from biotcg.discretisation.loads import Loads
from biotcg.discretisation.spaces import Spaces
from biotcg.formulas.evaluation import set_time, signals_in
from biotcg.mesh.names import named_sites, names_of, region_cells
from biotcg.physics.model import Model
from biotcg.timestepping.data import DataInTime
from biotcg.timestepping.schemes import gauss_rule

_MOST_ASSEMBLIES = 60


@dataclass(frozen=True)
class LoadTotal:
    """Each array has the field's components, in the user's unit."""

    field: Field
    largest: np.ndarray
    integral: np.ndarray
    """Over the run."""


def sizes_of_names(spaces: Spaces) -> tuple[dict[str, float], dict[str, float]]:
    """The area of each name's facets and each region's volume; in a plane, length and area. Collective."""
    mesh, names, one = spaces.mesh, names_of(spaces.mesh), fd.TestFunction(spaces.scalar)

    def total(measure: fd.Measure, cells: np.ndarray, facets: np.ndarray | None, shares: np.ndarray) -> float:
        found = _internals.LocalTensors(spaces.weighted(one) * measure, cells, facets)
        return mesh.comm.allreduce(sum(shares[chunk] @ each.sum(axis=1) for chunk, each in found))

    areas, volumes = {}, {}
    for name in names.boundaries | names.interior:
        sides = named_sites(mesh, name)[name].sides(mesh)
        areas[name] = total(spaces.ds, sides.cells, sides.facets, np.where(sides.others < 0, 1, 0.5))
    for name in names.regions:
        cells = np.flatnonzero(region_cells(mesh, name))
        volumes[name] = total(spaces.dx, cells, None, np.ones(len(cells)))
    return areas, volumes


def load_totals(model: Model, spaces: Spaces, start: float, end: float) -> dict[str, LoadTotal]:
    """By the loads' labels. An exchange or an absorbing side has none, as it depends on the solution."""
    found: dict[str, LoadTotal] = {}
    phases = later_phases(model, start, end)
    for (begin, phase), finish in zip(phases.items(), [*phases, end][1:], strict=True):
        equations = phase.equations
        skipped = _without_total(equations)
        for label in dict.fromkeys(load.label for load in equations.loads if load.label not in skipped):
            loads = tuple(load for load in equations.loads if load.label == label)
            total = _total(replace(equations, loads=loads, prescribed=()), spaces, begin, finish)
            if earlier := found.get(label):
                largest = max(earlier.largest, total.largest, key=lambda each: float(np.linalg.norm(each)))
                total = LoadTotal(total.field, largest, earlier.integral + total.integral)
            found[label] = total
    return found


def _without_total(equations: Equations) -> set[str]:
    """The labels of the loads whose effect depends on the solution."""
    held = (each.label for each in equations.screens if each.held)
    return {"", *held, *(each.label for each in equations.integrals)}


def _total(equations: Equations, spaces: Spaces, start: float, end: float) -> LoadTotal:
    loads, grid, (points, weights) = (
        Loads(equations, spaces),
        DataInTime(equations, start).grid(start, end),
        gauss_rule(3),
    )
    if not loads.separate:
        grid = np.linspace(start, end, _MOST_ASSEMBLIES // 5)
    # Beside Gauss's points, each span is read just inside its ends, where a series has its peaks.
    fractions, weights = np.append(points, [1e-9, 1 - 1e-9]), np.append(weights, [0, 0])
    times = (grid[:-1, None] + np.outer(np.diff(grid), fractions)).ravel()
    if loads.separate:
        values = np.matmul(*loads.totals(times))
    else:
        values = np.hstack([spaces.summed_by_component(loads.at(time)) for time in times[:, None]])
    index = equations.loads[0].field
    values = equations.fields[index].unit * values[spaces.components(index)]
    values[np.abs(values) < 1e-12 * np.abs(values).max()] = 0
    largest = values[:, np.linalg.norm(values, axis=0).argmax()]
    return LoadTotal(equations.fields[index], largest, values @ np.outer(np.diff(grid), weights).ravel())


def loads_at(equations: Equations, spaces: Spaces, time: float) -> dict[str, tuple[Field, np.ndarray]]:
    """By label: the components of each load's total, and then its mean size per area of its facets, or 0."""
    found, skipped = {}, _without_total(equations)
    for label in dict.fromkeys(load.label for load in equations.loads if load.label not in skipped):
        own = tuple(load for load in equations.loads if load.label == label)
        vectors = Loads(replace(equations, loads=own, prescribed=()), spaces).at(np.array([time]))
        totals = spaces.summed_by_component(vectors)[spaces.components(own[0].field), 0]
        totals[np.abs(totals) < 1e-10 * spaces.comm.allreduce(np.abs(vectors).sum())] = 0
        if equations.axisymmetric and own[0].field == VECTOR:
            totals[0] = 0
        field = equations.fields[own[0].field]
        found[label] = field, field.unit * np.append(totals, _mean_size(own[0], equations, spaces, time))
    return found


def _mean_size(load: Load, equations: Equations, spaces: Spaces, time: float) -> float:
    if load.site is None:
        return 0.0
    set_time(equations.time, signals_in(load.value), time)
    sizes = ufl.sqrt(ufl.inner(load.value, load.value)), fd.Constant(1.0)
    total, area = (fd.assemble(spaces.integral(each, load.site, equations.cells_of(load))) for each in sizes)
    return total / area if area else 0.0
