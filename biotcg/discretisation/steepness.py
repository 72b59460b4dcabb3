"""Keeps Newton's method from leaping along a steep curve, whose slope says nothing of what lies far ahead."""

import firedrake as fd
import numpy as np

from biotcg.discretisation.equations import Steep
from biotcg.discretisation.spaces import Spaces

_STRIDE = 2.0
"""The most that ln(1 + rate * suction) may change in one iteration."""
_NEAR = 0.6
"""Only from so near to 0, in that measure, may the field turn positive at once."""


class Restraint:
    """Making it is collective."""

    def __init__(self, steep: Steep, spaces: Spaces) -> None:
        self._sharpness, part = steep.sharpness, spaces.slices[steep.field]
        rates = fd.Function(spaces.scalar).interpolate(steep.rate, access=fd.op2.MAX).dat.data_ro
        self._unknowns = part.start + np.flatnonzero(rates > 0)
        self._rates = rates[rates > 0, None] / float(steep.sharpness)

    def __call__(self, values: np.ndarray, direction: np.ndarray, share: float) -> np.ndarray:
        """The change that these values may take for a share of a direction. Arrays have columns."""
        rates, now = float(self._sharpness) * self._rates, values[self._unknowns]
        dryness = np.log1p(rates * np.maximum(-now, 0))
        lowest = -np.expm1(dryness + share * _STRIDE) / rates
        highest = np.where(
            dryness > share * _NEAR, -np.expm1(np.maximum(dryness - share * _STRIDE, 0)) / rates, np.inf
        )
        found = share * direction
        found[self._unknowns] = np.clip(found[self._unknowns], lowest - now, highest - now)
        return found
