"""Sudden loads: the steps that need damping."""

import contextlib

import numpy as np

from biotcg.discretisation.constraints import Constraints
from biotcg.discretisation.loads import Loads
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError


def starts_suddenly(
    constraints: Constraints,
    loads: Loads | None,
    state: np.ndarray,
    start: float,
    size: float,
    spaces: Spaces,
) -> bool:
    """Whether loads hit a body at rest, or the boundary data disagree with the initial values."""
    fixed, count = constraints.fixed, constraints.integrated
    fields, (vector, rate, *_) = spaces.undifferentiated(state), spaces.split(state)
    present, present_rates = constraints.present(fields), constraints.present(spaces.unknowns(state))
    data = constraints.at(start + size * np.array([0.0, 1e-3, 2e-3, 1.0]), present, start)  # (fixed, time)
    speeds = (data[:count, :3] - data[:count, :1]) @ [0.0, 2.0, -0.5] / (1e-3 * size)
    travel = (data[:count, 3] - data[:count, 0]) / size

    def largest(*arrays: np.ndarray) -> float:
        return max(spaces.comm.allgather(max(np.abs(each).max(initial=0.0) for each in arrays)))

    for part in spaces.slices:
        own = (fixed >= part.start) & (fixed < part.stop)
        if largest(data[own, 0] - present[own]) > 1e-3 * largest(data[own], fields[part]):
            return True
    if largest(speeds - present_rates[:count]) > 1e-3 * largest(travel, speeds, rate):
        return True
    if loads is None:
        return False
    forces = loads.at(start + size * np.array([0.0, 1.0]))
    hit = [part for part in spaces.slices if largest(forces[part, 0]) > 1e-3 * largest(forces[part])]
    if not hit or largest(vector, rate) > 0:
        return False
    # The foot of a pulse is no blow. A load need not be finite so far ahead, which may be past the end.
    with contextlib.suppress(InputError):
        later = loads.at(start + size * np.array([2.0, 4.0, 8.0, 12.0]))
        return any(largest(forces[part, 0]) > 1e-4 * largest(later[part]) for part in hit)
    return True
