"""The symmetric operator that stands in for a phase's equations in the solvers, and when to make it anew.

Without general terms it is the blocks themselves. With them it also has the symmetric part of their
derivatives at some earlier state. Newton's method needs it only roughly, and it costs dozens of iterations.
"""

from dataclasses import replace

import numpy as np

from biotcg.discretisation.cell_matrices import compute_cell_matrices
from biotcg.discretisation.equations import Equations
from biotcg.discretisation.general import GeneralTerms
from biotcg.solvers.operator.blocks import Operator

_WORTH = 25.0
"""The iterations that a new operator and its solver cost."""
_DUE_PER_DIGIT = 1.5
"""The iterations that even a new one would need for each digit."""


def stand_in(
    equations: Equations, blocks: Operator, general: GeneralTerms, state: np.ndarray, time: float
) -> Operator:
    """Collective."""
    if not general.stand_ins:
        return blocks
    general.move_to(state, time)
    whole = replace(equations, integrals=equations.integrals + general.stand_ins)
    return Operator(replace(compute_cell_matrices(whole, blocks.spaces), bridges=blocks.cells.bridges))


class Wear:
    """Counts the iterations that a stand-in has wasted."""

    def __init__(self, worth: float = _WORTH) -> None:
        self._worth = worth
        self._wasted, self._solves, self._per_digit = 0.0, 0, _DUE_PER_DIGIT

    def calls_for_renewal(self, iterations: int, digits: float, failed: bool) -> bool:
        """After a linear solve. If so, the count begins anew."""
        if not iterations:
            return False
        self._solves += 1
        if self._solves == 1:
            # What a new one needs is no wear, but comes of the terms that it leaves out.
            self._per_digit = max(_DUE_PER_DIGIT, iterations / max(digits, 1))
            return False
        self._wasted += max(iterations - 1 - self._per_digit * digits, 0)
        if not failed and self._wasted < self._worth:
            return False
        self._wasted, self._solves = 0.0, 0
        return True
