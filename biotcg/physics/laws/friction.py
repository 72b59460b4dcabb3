"""The strength of an interface, and that of an anchor."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Coulomb:
    """|shear| <= cohesion - friction * normal, and normal <= 0, in effective stress. Slip opens no gap.

    The cohesion fades as the faces part, within the distance by which it would strain the ground beside them.

    A stiff contact sticks only within a tiny range of slips, over which Newton's method would leap to and
    fro. So a point whose shear has turned from the foreseen one gets a secant in place of its tangent. That
    is the primal-dual method of Chan, Golub and Mulet (1999).
    """

    friction: np.ndarray
    """The tangent of the angle."""
    cohesion: np.ndarray

    def update(
        self, trial: np.ndarray, springs: np.ndarray, ground: np.ndarray, foreseen: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        is_open, width = trial[:, 0] > 0, trial.shape[1]
        normal = np.minimum(trial[:, 0], 0)
        gaps = np.divide(trial[:, 0], springs[:, 0], 0 * normal, where=is_open & (springs[:, 0] > 0))
        limit = np.maximum(self.cohesion - self.friction * normal - ground * gaps, 0)
        sizes = np.linalg.norm(trial[:, 1:], axis=1)
        slips = (sizes > limit) | (is_open & (limit == 0))
        safe = np.where(sizes > 0, sizes, 1)
        kept, directions = np.where(slips, limit / safe, 1), slips[:, None] * trial[:, 1:] / safe[:, None]

        tangents = np.zeros((len(trial), width, width))
        tangents[:, 0, 0] = springs[:, 0] * ~is_open
        weakening = np.where(is_open, ground * (limit > 0), self.friction * springs[:, 0])
        tangents[:, 1:, 0] = -weakening[:, None] * directions
        bound = np.maximum(
            np.minimum(limit, self.cohesion - self.friction * foreseen[:, 0]),
            np.linalg.norm(foreseen[:, 1:], axis=1),
        )
        aligned = directions[:, :, None] * (foreseen[:, 1:] / np.where(bound > 0, bound, 1)[:, None])[:, None]
        turning = np.eye(width - 1) - (aligned + aligned.swapaxes(1, 2)) / 2
        tangents[:, 1:, 1:] = (kept * springs[:, 1])[:, None, None] * turning
        return np.column_stack([normal, kept[:, None] * trial[:, 1:]]), tangents, gaps

    def weakened(self, factor: float) -> "Coulomb":
        return Coulomb(self.friction / factor, self.cohesion / factor)


@dataclass(frozen=True)
class Capacity:
    """A bar yields at this force, in tension and in compression."""

    force: np.ndarray

    def update(
        self, trial: np.ndarray, springs: np.ndarray, ground: np.ndarray, foreseen: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        found = np.clip(trial, -self.force[:, None], self.force[:, None])
        return found, (springs * (found == trial))[:, :, None], np.zeros(len(trial))

    def weakened(self, factor: float) -> "Capacity":
        """A factor of safety is one on the ground's strength alone."""
        return self
