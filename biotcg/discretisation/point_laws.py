"""What the solvers ask of a material's law. A law works on arrays of points, and knows no mesh.

Stresses are effective ones and positive in tension. They and the strains are rows, as in `tensors.py`.
"""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from ufl.core.expr import Expr

from biotcg.discretisation.tensors import Hooke


@dataclass(frozen=True)
class Straining:
    """What happens to each point, from a state that is known."""

    strain: np.ndarray
    """The change of strain, without what heat accounts for."""
    stress: np.ndarray
    state: np.ndarray
    """These two as they were before, with the law's own variables as (point, variable)."""
    time: float = 0.0
    """At which it ends."""
    duration: float = 0.0
    """0 for a sudden change."""
    warmth: tuple[np.ndarray, np.ndarray] | None = None
    """Where there is heat: the points' absolute temperatures before and after."""


@dataclass(frozen=True)
class Answer:
    """A law's answer. A stress that is not finite says that the change was too large for it."""

    stress: np.ndarray
    state: np.ndarray
    departing: np.ndarray
    """The numbers of the points that did not follow the region's own elasticity, in rising order."""
    tangents: np.ndarray
    """For those alone: the stress's derivatives by the strain, (point, stress, strain)."""
    plastic: np.ndarray | None = None
    """Their changes of plastic strain, if these are not simply what that elasticity leaves over."""


@dataclass(frozen=True)
class PointState:
    """What the points of one region remember, each array as (point, entry)."""

    strain: np.ndarray
    """That at which the rest holds, without the part of heat."""
    stress: np.ndarray
    relief: np.ndarray
    variables: np.ndarray
    """The law's own."""
    warmth: np.ndarray
    """The absolute temperature, where there is heat."""
    plastic_strain: np.ndarray
    """The sum of sqrt(2/3) times the size of each deviatoric plastic change."""
    plastic_work: np.ndarray
    energy: np.ndarray
    """By how much the stored energy per volume differs from the blocks'."""

    def arrays(self) -> dict[str, np.ndarray]:
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}


PointStates: TypeAlias = Mapping[str, PointState]
"""By the regions' names."""


class PointLaw:
    """This one is the region's elasticity itself, for a region that has only a stress of its own."""

    yields = False
    bears_from_rest = True
    """Whether it can be loaded from a state without stress. If not, it starts from the stress in place."""

    def __init__(self, hooke: Hooke) -> None:
        self.hooke = hooke

    def start(self, stress: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variables under the first stress, and a mark for each point where they had to be corrected."""
        return np.empty((len(stress), 0)), np.zeros(len(stress), dtype=bool)

    def update(self, step: Straining) -> Answer:
        width = step.stress.shape[1]
        stress = step.stress + self.hooke.stress(step.strain)
        return Answer(stress, step.state, np.empty(0, dtype=int), np.empty((0, width, width)))

    def utilisation(self, stress: np.ndarray, state: np.ndarray) -> np.ndarray:
        """The share of its strength that each point uses; NaN if the law does not say."""
        return np.full(len(stress), np.nan)

    def weakened(self, factor: float) -> "PointLaw":
        """The same law with its strength divided by a factor."""
        return self

    def at_failure(self) -> "PointLaw":
        """One that has its final strength, for a factor of safety. It is given the same variables."""
        return self


Sampler: TypeAlias = Callable[[Expr], np.ndarray]
"""Gives an expression's values at the points."""
LawMaker: TypeAlias = Callable[[Hooke, Sampler], PointLaw]


class JointLaw(Protocol):
    """The same for an interface or a bar. Arrays are (point, direction), with the normal first."""

    def update(
        self, trial: np.ndarray, springs: np.ndarray, ground: np.ndarray, foreseen: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The tractions, their derivatives by the jumps, and the gaps, from what the springs alone give.

        `ground` is the spring that a cell beside each point would make. `foreseen` are the tractions that
        the last derivatives led to; the new ones may be stiffer as long as those are wrong.
        """

    def weakened(self, factor: float) -> "JointLaw": ...


JointLawMaker: TypeAlias = Callable[[Sampler], JointLaw]
