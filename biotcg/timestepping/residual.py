"""What is left of the equations for a given state: forces out of balance, and flows that go nowhere."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from biotcg.discretisation.equations import INTEGRAL, RATE, VALUE
from biotcg.solvers.operator.blocks import Operator
from biotcg.solvers.operator.products import Items, Product
from biotcg.timestepping.memory import Filter

Remembered = Mapping[str, tuple[np.ndarray, np.ndarray | None]]
"""For each memory's name, its copies' weighted sum and perhaps that sum's rate, each (unknown, 1)."""

_POWERS = (INTEGRAL, VALUE, RATE)


class LeftSide:
    """The left side of each equation, which its loads must equal unless a constraint acts. Collective."""

    def __init__(self, operator: Operator, filters: Sequence[Filter], items: Items | None = None) -> None:
        """With `items` it is right only at the unknowns that lie in those cells alone."""
        self._operator, self._filters, self._items = operator, filters, items

    @functools.cached_property
    def _product(self) -> Product:
        mixes = {key: np.equal([_POWERS], key.power) * 1.0 for key in self._operator.plain}
        return self._operator.product(mixes, self._items)

    def __call__(self, state: np.ndarray, rates: np.ndarray, memory: Remembered) -> np.ndarray:
        """For a state and the rates of its unknowns."""
        spaces = self._operator.spaces
        left = self._product(np.column_stack([spaces.undifferentiated(state), spaces.unknowns(state), rates]))
        for each in self._filters:
            if each.memory.name in memory:
                left += each.forces(*memory[each.memory.name], self._items)
        return spaces.signs * left[:, 0]
