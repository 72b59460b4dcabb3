"""Shares the reaction at each node among the facets that hold it there.

A facet can push only in the directions that its condition holds: a roller along its normal, a clamp in all.
Where facets compete for one direction, each gets what the field's gradient gives on it, and they share the
small remainder by area. Nothing here prefers an axis, so a turned model has turned reactions.
"""

from collections.abc import Callable

import numpy as np

from biotcg.discretisation.spaces import Spaces

Grouping = Callable[[np.ndarray], np.ndarray]
"""Gives each owned unknown the sum of the rows at all those that are tied to it."""


class Shares:
    """For one field. Arrays are (side, slot), as in `Reactions`. Every method is collective."""

    def __init__(
        self,
        spaces: Spaces,
        unknowns: np.ndarray,
        sides: np.ndarray,
        slots: np.ndarray,
        weights: np.ndarray,
        grouped: Grouping,
    ) -> None:
        """A claim is one node of one side, with its `slots` by component.

        Its `weights`, (claim, component, component), are the side's area times the projector onto the
        directions that it holds.
        """
        self._halo, self._grouped, self._places = spaces.halo, grouped, (sides[:, None], slots)
        self._unknowns = unknowns[self._places]  # (claim, component)
        totals = np.stack([self._summed(column) for column in np.moveaxis(weights, 2, 0)], axis=2)
        self._gains, self._projectors = weights @ _inverse(totals), weights @ _inverse(weights)

    def contested(self, markers: np.ndarray) -> np.ndarray:
        """The sides that hold a node which a side with another marker holds too."""
        sides = self._places[0]
        own = np.broadcast_to(markers[sides] * 1.0, self._unknowns.shape)
        means = self._summed(own) / self._summed(np.ones_like(own))
        return sides[(self._summed(np.abs(means - own)) > 1e-9).any(axis=1), 0]

    def share(self, reactions: np.ndarray, estimates: np.ndarray, entering: np.ndarray) -> np.ndarray:
        """Add each side's part of the owned unknowns' reactions to `entering`, and return what is left."""
        expected = _times(self._projectors, estimates[self._places])
        remainder = self._halo.extended(self._grouped(reactions))[self._unknowns] - self._summed(expected)
        parts = expected + _times(self._gains, remainder)
        entering[self._places] += parts
        return reactions - self._halo.accumulate(self._unknowns, parts)

    def transposed(
        self, of_left: np.ndarray, of_entering: np.ndarray, of_estimates: np.ndarray
    ) -> np.ndarray:
        """From derivatives by the results of `share` to that by its reactions. It adds to `of_estimates`."""
        of_parts = of_entering[self._places] - self._halo.extended(of_left)[self._unknowns]
        of_remainder = _times(self._gains.swapaxes(1, 2), of_parts)
        of_expected = of_parts - self._summed(of_remainder)
        of_estimates[self._places] += _times(self._projectors.swapaxes(1, 2), of_expected)
        return of_left + self._grouped(self._halo.accumulate(self._unknowns, of_remainder))

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """For each claim, the sum over all claims on its node."""
        return self._halo.extended(self._grouped(self._halo.accumulate(self._unknowns, values)))[
            self._unknowns
        ]


def _inverse(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(matrices, 1e-12, hermitian=True) if len(matrices) else matrices


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)
