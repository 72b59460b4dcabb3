"""Probes, and the columns that each adds to `probes.csv`."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from biotcg.diagnostics.state import State, solution_of
from biotcg.diagnostics.yielding import has_strength, measures_of
from biotcg.errors import InputError
from biotcg.mesh.names import Place
from biotcg.mesh.points import Point, Points, as_key
from biotcg.physics.body import Body
from biotcg.physics.calculus import TENSOR_KEYS
from biotcg.physics.coefficients import TEMPERATURE
from biotcg.units.measures import METRES
from biotcg.units.quantities import UnitsMet


@dataclass(frozen=True)
class PointProbe:
    """For a `Recorder`: the fields at a point, given by its coordinates or by its name in the mesh."""

    name: str
    at: Point
    stress: bool = False
    acceleration: bool = False

    def __post_init__(self) -> None:
        UnitsMet().convert_fields(self, {"at": METRES})


@dataclass(frozen=True)
class BoundaryProbe:
    """For a `Recorder`: the force on a boundary, and what flows out through it."""

    name: str
    on: Place


AnyProbe = PointProbe | BoundaryProbe


class Probes:
    """Reads all point probes in one product."""

    def __init__(self, probes: Sequence[AnyProbe], wells: Sequence[str] = ()) -> None:
        """The columns of the named wells come last."""
        for name in (probe.name for probe in probes if probe.name in wells):
            raise InputError(f'a probe and a well are both named "{name}". Rename one.')
        self._probes, self._wells = list(probes), wells
        points = [probe for probe in probes if isinstance(probe, PointProbe)]
        self._points = [as_key(each.at for each in points if _wants(each)[index]) for index in range(3)]
        self._names: list[str] = []

    def row(self, state: State) -> dict[str, float]:
        """Collective."""
        readers = (field_table, acceleration_table, stress_table)
        tables = [
            iter(read(state, points).tolist()) for read, points in zip(readers, self._points, strict=True)
        ]
        body, values = solution_of(state).context.model.body, []
        for probe in self._probes:
            if isinstance(probe, PointProbe):
                values += [
                    value for rows in itertools.compress(tables, _wants(probe)) for value in next(rows)
                ]
            else:
                values += [
                    *state.force(probe.on).tolist(),
                    *(state.outflow(probe.on, each.name) for each in body.fields[1:]),
                ]
        self._names = self._names or [
            f"{probe.name}.{key}" for probe in self._probes for key in keys_of(probe, body)
        ]
        row = dict(zip(self._names, values, strict=True))
        for name in self._wells:
            reading = state.well(name)
            row |= zip(well_columns(name, body), dataclasses.astuple(reading), strict=False)
        return row


def well_columns(name: str, body: Body) -> list[str]:
    return [f"{name}.{key}" for key in ("p", "rate", "T")[: 2 + (TEMPERATURE in body.material.diffusions)]]


def _wants(probe: PointProbe) -> tuple[bool, bool, bool]:
    return True, bool(probe.acceleration), bool(probe.stress)


def keys_of(probe: AnyProbe, body: Body) -> list[str]:
    """What follows the probe's name in the names of its columns. `body` has all regions at once."""
    axes = "xyz"[: body.dimension]
    if isinstance(probe, PointProbe):
        stresses = [f"stress_{key}" for key in TENSOR_KEYS][: 2 * body.dimension]
        groups = field_keys(body), [f"a_{axis}" for axis in axes], [*stresses, *measures_of(body)]
        return [key for group in itertools.compress(groups, _wants(probe)) for key in group]
    built_in = dict(zip(body.material.diffusions, ("outflow", "heat_outflow"), strict=False))
    outflows = [built_in.get(field.name, f"{field.name}_outflow") for field in body.fields[1:]]
    return [*(f"force_{axis}" for axis in axes), *outflows]


def field_places(body: Body) -> dict[str, tuple[int, float]]:
    """For each column of the fields, its place in `Solution.at_points` and what is added to it."""
    vectors = [f"{name}_{axis}" for name in "uv" for axis in "xyz"[: body.dimension]]
    own = {
        field.name: (place, field.offset) for place, field in enumerate(body.fields[1:], start=len(vectors))
    }
    known = {name: own.pop(name) for name in body.material.diffusions}
    places = {"p": (len(vectors), 0.0) if known else (0, np.nan)} | (
        {"T": known[TEMPERATURE]} if TEMPERATURE in known else {}
    )
    return places | {name: (place, 0.0) for place, name in enumerate(vectors)} | own


def field_keys(body: Body) -> list[str]:
    """The columns of `field_table`."""
    return [*field_places(body), *["saturation"] * bool(body.material.retention)]


def field_table(state: State, points: Points) -> np.ndarray:
    """(point, column), as are the next two."""
    if not points:
        return np.empty(0)
    solution = solution_of(state)
    places, offsets = zip(*field_places(solution.context.body).values(), strict=True)
    table = solution.at_points(points)[:, places] + offsets
    if not solution.context.body.material.retention:
        return table
    return np.column_stack([table, solution.saturation_at(points)])


def acceleration_table(state: State, points: Points) -> np.ndarray:
    return solution_of(state).accelerations_at(points) if points else np.empty(0)


def stress_table(state: State, points: Points) -> np.ndarray:
    if not points:
        return np.empty(0)
    solution, body = solution_of(state), solution_of(state).context.model.body
    rows, columns = np.transpose(list(TENSOR_KEYS.values())[: 2 * body.dimension])
    stresses = solution.stresses_at(points)[:, rows, columns]
    return np.hstack([stresses, solution.yielding_at(points)]) if has_strength(body) else stresses
