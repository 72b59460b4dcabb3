"""What the tuned and the reference stage system have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from biotcg.timestepping.memory import Recall


@dataclass(frozen=True)
class StepData:
    """All that a stage system needs for one step."""

    state: np.ndarray
    """At the step's start."""
    times: np.ndarray
    """Of the scheme's nodes."""
    loads: np.ndarray
    """(unknown, node)."""
    boundary: np.ndarray
    """The increments of the prescribed unknowns, (fixed unknown, stage)."""
    guesses: Sequence[np.ndarray]
    """Arrays of (unknown, stage). A combination of those with as many stages lies near the increments."""
    memory: Sequence[Recall] = ()
    further: np.ndarray | None = None
    """A further right side for each stage's equation, (unknown, stage), with the blocks' signs."""


class StageSystem(Protocol):
    """The algebraic system of one scheme and step size."""

    def solve(self, data: StepData) -> tuple[np.ndarray, int]:
        """The increments of the state, (entry of a state, stage), and the number of iterations."""

    def close(self) -> None:
        """Free its memory."""
