"""Probes, and the columns that each adds to `probes.csv`."""

import dataclasses
import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from biotcg.diagnostics import interfaces
from biotcg.diagnostics.state import State, solution_of
from biotcg.diagnostics.yielding import has_strength, measures_of
from biotcg.errors import InputError
from biotcg.mesh.names import Place
from biotcg.mesh.points import Point, Points, as_key, position
from biotcg.physics.body import Body
from biotcg.physics.calculus import TENSOR_KEYS
from biotcg.physics.coefficients import TEMPERATURE
from biotcg.physics.model import Model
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


@dataclass(frozen=True)
class InterfaceProbe:
    """For a `Recorder`: the opening, the slip and the tractions of an interface, at a point on it."""

    name: str
    on: Place
    at: Point

    def __post_init__(self) -> None:
        UnitsMet().convert_fields(self, {"at": METRES})


@dataclass(frozen=True)
class _WellProbe:
    name: str


@dataclass(frozen=True)
class _AnchorProbe:
    name: str


AnyProbe = PointProbe | BoundaryProbe | InterfaceProbe | _WellProbe | _AnchorProbe


def with_own_probes(probes: Sequence[AnyProbe], model: Model) -> list[AnyProbe]:
    """Wells and anchors need none from the user, and their columns come last."""
    for kind, names in (("a well", model.wells), ("an anchor", model.anchors)):
        for name in (each.name for each in probes if getattr(each, "name", None) in names):
            raise InputError(f'a probe and {kind} are both named "{name}". Rename one.')
    return [*probes, *map(_WellProbe, model.wells), *map(_AnchorProbe, model.anchors)]


def warn_of_damped_probes(probes: Sequence[AnyProbe], model: Model) -> None:
    """Collective."""
    layers, mesh = [layer for phase in model.phases for layer in phase.layers], model.body.mesh
    for probe in (each for each in probes if layers and isinstance(each, PointProbe)):
        point = position(mesh, probe.at)
        if any(layer.holds(point) for layer in layers) and mesh.comm.rank == 0:
            warnings.warn(
                f'the probe "{probe.name}" lies in a matched layer, which damps the waves that it reads. '
                "Make the body larger there.",
                stacklevel=2,
            )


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
                values += _values_of(probe, state, body)
        self._names = self._names or [
            f"{probe.name}.{key}" for probe in self._probes for key in keys_of(probe, body)
        ]
        return dict(zip(self._names, values, strict=True))


def _values_of(probe: AnyProbe, state: State, body: Body) -> list[float]:
    if isinstance(probe, BoundaryProbe):
        return [
            *state.force(probe.on).tolist(),
            *(state.outflow(probe.on, each.name) for each in body.fields[1:]),
        ]
    if isinstance(probe, InterfaceProbe):
        return np.hstack(dataclasses.astuple(state.interface(probe.on, probe.at))).tolist()
    if isinstance(probe, _WellProbe):
        return list(dataclasses.astuple(state.well(probe.name)))[: len(keys_of(probe, body))]
    return [state.anchor(probe.name)]


def _wants(probe: PointProbe) -> tuple[bool, bool, bool]:
    return True, bool(probe.acceleration), bool(probe.stress)


def keys_of(probe: AnyProbe, body: Body) -> list[str]:
    """What follows the probe's name in the names of its columns. `body` has all regions at once."""
    axes = "xyz"[: body.dimension]
    if isinstance(probe, PointProbe):
        stresses = [f"stress_{key}" for key in TENSOR_KEYS][: 2 * body.dimension]
        groups = field_keys(body), [f"a_{axis}" for axis in axes], [*stresses, *measures_of(body)]
        return [key for group in itertools.compress(groups, _wants(probe)) for key in group]
    if isinstance(probe, InterfaceProbe):
        return [*interfaces.KEYS, *(f"slip_{axis}" for axis in axes)]
    if isinstance(probe, _WellProbe):
        return ["p", "rate", "T"][: 2 + (TEMPERATURE in body.material.diffusions)]
    if isinstance(probe, _AnchorProbe):
        return ["force"]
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
