"""Where a run stands between two steps, and what a step leads to."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from biotcg.discretisation.point_laws import PointStates
from biotcg.errors import SolverError
from biotcg.timestepping.memory import Copies
from biotcg.timestepping.slab import Slab

if TYPE_CHECKING:
    from biotcg.timestepping.stepper import Stepper


@dataclass(frozen=True)
class Position:
    """All that the next step depends on."""

    time: float
    number: int
    state: np.ndarray
    damped: int | None
    """How many damped steps are still due; None until the first step has looked at the start."""
    history: tuple[np.ndarray, ...] = ()
    """For multigrid's first guess: the unknowns' last increments, and their differences in turn."""
    references: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Arrays of unknowns from which cells count their fields, and loads that stay; see `phases.py`."""
    copies: Copies = field(default_factory=dict)
    rates: np.ndarray | None = None
    """Those of the unknowns as the last step ended, against which the next one shows its kink."""
    points: PointStates = field(default_factory=dict)
    """What the points of regions with a law remember."""


@dataclass(frozen=True)
class Move:
    """A step as it was solved."""

    before: Position
    after: Position
    slab: Slab
    increments: np.ndarray
    loads: np.ndarray
    iterations: int
    abrupt: bool
    """Whether it follows or holds a sudden change."""
    stepper: "Stepper"
    entered: Position | None = None
    """Where it started from, if a change of phase came between that and `before`."""
    general: np.ndarray | None = None
    """The general terms as (2, unknown, node): the plain ones, and the stored amounts' rates."""
    reliefs: np.ndarray | None = None
    """The laws' share of the plain ones, (unknown, node)."""

    @property
    def net_loads(self) -> np.ndarray:
        """What the blocks had to bear."""
        return self.loads if self.general is None else self.loads - self.general.sum(axis=0)


class StepFailed(SolverError):
    """Newton's method found no solution for a step, and a shorter one may have one."""

    def __init__(self, message: str, mechanism: np.ndarray | None = None) -> None:
        """`mechanism` is set if it failed because the ground gave way."""
        super().__init__(message)
        self.mechanism = mechanism
