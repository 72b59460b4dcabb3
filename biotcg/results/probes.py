"""The columns that a probe adds to `probes.csv`."""

import numpy as np

from biotcg.diagnostics.state import State
from biotcg.mesh.geometry import Point
from biotcg.mesh.names import Place


def point_columns(state: State, at: Point) -> dict[str, float]:
    found = state.probe(at)
    values = {"p": found.pressure} | ({} if found.temperature is None else {"T": found.temperature})
    return values | _by_axis("u", found.displacement) | _by_axis("v", found.velocity)


def boundary_columns(state: State, on: Place) -> dict[str, float]:
    return _by_axis("force", state.force(on)) | {"outflow": state.outflow(on)}


def _by_axis(name: str, vector: np.ndarray) -> dict[str, float]:
    return {f"{name}_{axis}": value for axis, value in zip("xyz", vector.tolist(), strict=False)}
