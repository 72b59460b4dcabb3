"""What flows through one well, where that is not linear: with heat, and across a water table.

Heat changes each piece's conductance through the viscosity, and its head through the water's weight. Injected
water brings its temperature, and so does water that passes through the well between layers.

Above a water table the ground gives nothing, and above the water in the well the screen is a seepage face:

    q = c (max(the well's pressure there, 0) - max(the disc's mean, 0))

Summed over the screen that is Dupuit's formula. All here also takes complex values, whose small imaginary
parts carry a derivative. Branches go by the real parts.
"""

import functools
from typing import NamedTuple

import numpy as np
from ufl.algorithms import extract_coefficients

from biotcg.discretisation.equations import Equations, Screen
from biotcg.discretisation.screens import geometric_mean, pieces_of
from biotcg.discretisation.spaces import Spaces
from biotcg.formulas.evaluation import Formulas, components

_NUDGE = 1e-3
"""In the carried field, for the slope of the conductivity."""


class Flow(NamedTuple):
    level: complex
    """At the start of the screen."""
    inflows: np.ndarray
    """Into the ground, by piece."""
    as_if_linear: np.ndarray
    """The same, as the well's loads and linear term have it."""
    around: np.ndarray
    """The mean of the carried field on each disc."""
    given: float
    """The rate or the level."""
    brought: float | None
    """The carried field's value in what is injected, if it is given."""


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values.real > 0, values, 0)


class Bore:
    """Every method is collective."""

    def __init__(self, screen: Screen, equations: Equations, spaces: Spaces) -> None:
        self.screen, self.pieces, self._spaces = screen, pieces_of(screen, spaces), spaces
        centres, carried = self.pieces.centres, screen.carried
        nothing = np.zeros(len(centres.points))
        given = [screen.given, *([carried.given] if carried and carried.given is not None else [])]
        self._given = Formulas([components(each)[0] for each in given], equations.time)
        self._drains = (nothing if screen.drains is None else centres.values(screen.drains)) > 0
        self.capacities = centres.values(carried.capacity) if carried else nothing
        self._lightening, self._thins = nothing, False
        if carried:
            self._own, self._other = spaces.slices[screen.field], spaces.slices[carried.field]
            self._thins = carried.variable in extract_coefficients(screen.conductivity)
        if carried and carried.lightening is not None and screen.end is not None:
            line = np.subtract(screen.end, screen.start)
            self._lightening = centres.values(carried.lightening) @ line / np.linalg.norm(line)
        self.is_linear = not (self._drains.any() or self.capacities.any() or self._thins)

    def flow(self, unknowns: np.ndarray, time: float, resting: bool = False) -> Flow:
        """With `resting` a given rate counts as 0."""
        given, *brought = self._given(np.array(self.screen.start), time).tolist()
        given, pieces = 0.0 if resting else given, self.pieces
        means = self._spaces.comm.allreduce(pieces.means @ unknowns)
        around = self._spaces.comm.allreduce(pieces.means @ self._carried(unknowns))
        linear = self._balanced(
            given, pieces.conductances, pieces.heads, means, np.zeros(len(means), dtype=bool)
        )
        level, inflows = self._balanced(given, pieces.conductances, pieces.heads, means, self._drains)
        if self._thins or self._lightening.any():
            inside = np.full(len(means), brought[0]) if brought and inflows.sum().real > 0 else around
            heads = pieces.heads - self._along(self._lightening * inside)
            level, inflows = self._balanced(
                given, pieces.conductances * self._fluidity(inside), heads, means, self._drains
            )
        return Flow(level, inflows, linear[1], around, given, brought[0] if brought else None)

    def brought(self, time: float) -> float | None:
        """The carried field's value in what is injected, if it is given."""
        return next(iter(self._given(np.array(self.screen.start), time).tolist()[1:]), None)

    def _carried(self, unknowns: np.ndarray) -> np.ndarray:
        """With the carried field in the place of the screen's own, which the pieces' matrices read."""
        moved = np.zeros_like(unknowns)
        if self.screen.carried:
            moved[self._own] = unknowns[self._other]
        return moved

    def _along(self, values: np.ndarray) -> np.ndarray:
        """Their integral from the screen's start to each piece."""
        places = np.linalg.norm(self.pieces.centres.points - self.screen.start, axis=1)
        return np.cumsum(np.diff(places, prepend=0) * (values + np.append(values[0], values[:-1])) / 2)

    def _balanced(
        self, given: float, conductances: np.ndarray, heads: np.ndarray, means: np.ndarray, drains: np.ndarray
    ) -> tuple[complex, np.ndarray]:
        """The level and the inflows. A well that is pumped dry gives what seeps into it."""
        ground = np.where(drains, _positive(means), means)

        def inflows(level: complex) -> np.ndarray:
            return conductances * (np.where(drains, _positive(level + heads), level + heads) - ground)

        if self.screen.held:
            return given, inflows(given)
        # The sum is linear between the levels at which the water in the well reaches another piece.
        marks = np.sort(-heads.real[drains])
        passed = marks[np.array([inflows(each).sum().real <= given for each in marks], dtype=bool)]
        wet = ~drains | (-heads.real <= passed.max(initial=-np.inf))
        if not (conductances.real * wet).any():
            return marks[0], inflows(marks[0])
        level = (given + conductances @ (ground - wet * heads)) / (conductances @ wet)
        return level, inflows(level)

    def _fluidity(self, values: np.ndarray) -> np.ndarray | float:
        """The factor on each conductance, where the carried field has these values."""
        if not self._thins:
            return 1.0
        rest, lower, middle, upper = (
            self._conductivities(each) for each in (0 * values.real, *(values.real + _NUDGE * np.c_[-1:2]))
        )
        change = (upper - lower) / (2 * _NUDGE) * (values - values.real)
        return (middle + change) / np.where(rest > 0, rest, 1)

    @functools.cached_property
    def _formulas(self) -> tuple[Formulas, dict]:
        conductivity, centres = self.screen.conductivity, self.pieces.centres
        known = {
            each: np.moveaxis(centres.values(each), 0, -1) for each in extract_coefficients(conductivity)
        }
        return Formulas(components(conductivity), None, known), known

    def _conductivities(self, values: np.ndarray) -> np.ndarray:
        assert self.screen.carried
        (formulas, known), across = self._formulas, self.pieces.across
        known[self.screen.carried.variable] = values
        found = formulas(self.pieces.centres.points.T).T
        if not self.screen.conductivity.ufl_shape:
            return found[:, 0]
        return geometric_mean(across.T @ found.reshape(-1, len(across), len(across)) @ across)

    @functools.cached_property
    def _disc_points(self) -> tuple:
        return self.pieces.disc_points()

    def mixed(self, flow: Flow) -> tuple[complex, complex]:
        """The share of the water in the well that was injected, and the carried field's mean in the rest."""
        drawn = _positive(-flow.inflows) * (self.capacities > 0 if self.capacities.any() else 1)
        injected = _positive(flow.inflows.sum())
        if not drawn.real.any():
            return 1.0, 0.0
        return injected / (injected + drawn.sum()), drawn @ flow.around / drawn.sum()

    def gains(self, flow: Flow, unknowns: np.ndarray) -> np.ndarray:
        """What the carried field's equation gains from the water that enters the ground, by unknown."""
        found, (share, drawn) = np.zeros_like(unknowns), self.mixed(flow)
        if not (entering := self.capacities * _positive(flow.inflows)).real.any():
            return found
        points, weights = self._disc_points
        ground = self._spaces.comm.allreduce(points @ self._carried(unknowns))
        water = share * (ground if flow.brought is None else flow.brought) + (1 - share) * drawn
        found[self._other] = (((entering[:, None] * weights).ravel() * (water - ground)) @ points)[self._own]
        return found
