"""Probes, and the columns that each adds to `probes.csv`."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from biotcg.diagnostics.state import State, solution_of
from biotcg.errors import InputError
from biotcg.mesh.names import Place
from biotcg.mesh.points import Point, Points, as_key
from biotcg.physics.calculus import TENSOR_KEYS
from biotcg.physics.coefficients import PRESSURE, TEMPERATURE


def require_plain_name(name: str) -> str:
    # A leading =, +, - or @ would make a spreadsheet run the column's title as a formula.
    if not isinstance(name, str) or not name.isprintable() or not re.fullmatch(r"[^=+\-@\s].{0,79}", name):
        raise InputError(
            "a name must be 1 to 80 printable characters, and not start with a space, =, +, - or @"
        )
    return name


@dataclass(frozen=True)
class PointProbe:
    """For a `Recorder`: the fields at a point, given by its coordinates or by its name in the mesh."""

    name: str
    at: Point
    stress: bool = False
    acceleration: bool = False


@dataclass(frozen=True)
class BoundaryProbe:
    """For a `Recorder`: the force on a boundary, and what flows out through it."""

    name: str
    on: Place


AnyProbe = PointProbe | BoundaryProbe


class Probes:
    """Reads all point probes in one product."""

    def __init__(self, probes: Sequence[AnyProbe]) -> None:
        self._probes = list(probes)
        points = [probe for probe in probes if isinstance(probe, PointProbe)]
        self._points = [as_key(each.at for each in points if _wants(each)[index]) for index in range(3)]
        self._names: list[str] = []

    def row(self, state: State) -> dict[str, float]:
        """Collective."""
        readers = (field_table, acceleration_table, stress_table)
        found = (read(state, points) for read, points in zip(readers, self._points, strict=True))
        tables = [(names, iter(table.tolist())) for names, table in found]
        names, values = [], []
        for probe in self._probes:
            if isinstance(probe, PointProbe):
                parts = [(keys, next(rows)) for keys, rows in itertools.compress(tables, _wants(probe))]
            else:
                entering = _on_boundary(state, probe)
                parts = [(list(entering), list(entering.values()))]
            for keys, numbers in parts:
                values += numbers
                names += [] if self._names else [f"{probe.name}.{key}" for key in keys]
        self._names += names
        return dict(zip(self._names, values, strict=True))


def _wants(probe: PointProbe) -> tuple[bool, bool, bool]:
    return True, bool(probe.acceleration), bool(probe.stress)


def acceleration_table(state: State, points: Points) -> tuple[list[str], np.ndarray]:
    if not points:
        return [], np.empty(0)
    values = solution_of(state).accelerations_at(points)
    return [f"a_{axis}" for axis in "xyz"[: values.shape[1]]], values


def field_table(state: State, points: Points) -> tuple[list[str], np.ndarray]:
    """The columns' names, and the values as (point, column)."""
    if not points:
        return [], np.empty(0)
    solution = solution_of(state)
    body, values = solution.context.body, solution.at_points(points).T
    vectors = dict(
        zip([f"{name}_{axis}" for name in "uv" for axis in "xyz"[: body.dimension]], values, strict=False)
    )
    scalars = values[len(vectors) :]
    own = {field.name: each + field.offset for field, each in zip(body.fields[1:], scalars, strict=True)}
    known = {name: own.pop(name) for name in body.material.diffusions}
    columns = {"p": scalars[0] if known else np.full(len(points), np.nan)}
    columns |= ({"T": known[TEMPERATURE]} if TEMPERATURE in known else {}) | vectors | own
    return list(columns), np.column_stack(list(columns.values()))


def stress_table(state: State, points: Points) -> tuple[list[str], np.ndarray]:
    if not points:
        return [], np.empty(0)
    solution = solution_of(state)
    stresses, keys = solution.stresses_at(points), list(TENSOR_KEYS)[: 2 * solution.context.body.dimension]
    return [f"stress_{key}" for key in keys], np.column_stack(
        [stresses[:, *TENSOR_KEYS[key]] for key in keys]
    )


def _on_boundary(state: State, probe: BoundaryProbe) -> dict[str, float]:
    values = _by_axis("force", state.force(probe.on))
    for field in solution_of(state).context.equations.fields[1:]:
        first = field.name in (PRESSURE, TEMPERATURE) and "outflow" not in values
        column = (
            "outflow" if first else "heat_outflow" if field.name == TEMPERATURE else f"{field.name}_outflow"
        )
        values[column] = state.outflow(probe.on, field.name)
    return values


def _by_axis(name: str, vector: np.ndarray) -> dict[str, float]:
    return {f"{name}_{axis}": value for axis, value in zip("xyz", vector.tolist(), strict=False)}
