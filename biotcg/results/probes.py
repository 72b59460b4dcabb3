"""Probes, and the columns that each adds to `probes.csv`."""

import re
from dataclasses import dataclass

import numpy as np

from biotcg.diagnostics.state import State, solution_of
from biotcg.errors import InputError
from biotcg.mesh.names import Place
from biotcg.mesh.points import Point
from biotcg.physics.coefficients import PRESSURE, TEMPERATURE
from biotcg.physics.problem import STRESS_KEYS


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


@dataclass(frozen=True)
class BoundaryProbe:
    """For a `Recorder`: the force on a boundary, and what flows out through it."""

    name: str
    on: Place


AnyProbe = PointProbe | BoundaryProbe


def probe_columns(state: State, probe: AnyProbe) -> dict[str, float]:
    """Collective."""
    values = (
        point_columns(state, probe.at, probe.stress)
        if isinstance(probe, PointProbe)
        else _on_boundary(state, probe)
    )
    return {f"{probe.name}.{quantity}": value for quantity, value in values.items()}


def point_columns(state: State, at: Point, stress: bool) -> dict[str, float]:
    found = state.probe(at, stress)
    values = {"p": found.pressure} | ({} if found.temperature is None else {"T": found.temperature})
    values |= _by_axis("u", found.displacement) | _by_axis("v", found.velocity) | found.fields
    for key, index in (
        list(STRESS_KEYS.items())[: 2 * len(found.velocity)] if found.stress is not None else ()
    ):
        values[f"stress_{key}"] = float(found.stress[index])  # type: ignore[index]
    return values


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
