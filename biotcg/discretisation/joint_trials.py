"""What an interface or a bar that has a law answers to the fields of one time."""

from dataclasses import replace

import numpy as np

from biotcg.discretisation.bridges import Span
from biotcg.discretisation.joints import Joint
from biotcg.discretisation.point_laws import PointState

_DAMPING, _LEAST_DAMPING = 10.0, 1e-5
"""Where it slips or is open, the solver's damping is a share of so many of the body's own springs."""


class JointTrial:
    """From what its points remember. Every method is collective."""

    traction: np.ndarray
    tangents: np.ndarray
    _gaps: np.ndarray

    def __init__(
        self, joint: Joint, old: PointState, fields: np.ndarray, base: "JointTrial | None" = None
    ) -> None:
        """`base` is the trial from which Newton's method has set out to these fields."""
        self.joint, self._old, self._fields, self.jump = joint, old, fields, joint.jump(fields)
        springs = joint.springs
        self.trial = old.stress + springs * (self.jump - old.strain)
        self.trial[:, 0] += springs[:, 0] * old.variables[:, 0]
        self._elastic = springs[:, :, None] * np.eye(springs.shape[1])
        foreseen = base.foreseen(self.jump) if base else self.trial
        self.traction, self.tangents, self._gaps = (
            joint.law.update(self.trial, springs, joint.ground, foreseen)
            if joint.law
            else (self.trial, self._elastic, 0 * joint.weights)
        )
        self.departing = (self.traction != self.trial).any(axis=1) & (joint.weights > 0)
        self.relief = self.traction + joint.idle(fields) - springs * self.jump

    def foreseen(self, jump: np.ndarray) -> np.ndarray:
        """The traction at another jump, by its tangents."""
        return self.traction + np.einsum("pij,pj->pi", self.tangents, jump - self.jump)

    def _excess(self, damping: float, definite: bool = False) -> np.ndarray:
        tangents, unit = self.tangents, np.eye(self.jump.shape[1])
        if definite:
            tangents = tangents.copy()
            tangents[:, 1:, 0] = 0
        viscous = _DAMPING * max(damping, _LEAST_DAMPING) * self.joint.body * self.departing
        return tangents + viscous[:, None, None] * unit - self._elastic

    def slopes(self, change: np.ndarray, damping: float) -> np.ndarray:
        """Those of the relief."""
        of_law = np.einsum("pij,pj->pi", self._excess(damping), self.joint.jump(change))
        return of_law + self.joint.idle(self._fields, change)

    def span(self, damping: float, definite: bool) -> Span:
        """What the slopes add to the blocks; perhaps made symmetric."""
        return self.joint.span(self._excess(damping, definite))

    def travel(self, first: PointState) -> np.ndarray:
        """As `Loading.travel` sums it, as if the points that depart were layers as thick as the body."""
        joint, own = self.joint, self.departing & (self.joint.body > 0)
        springs, size = joint.body[own], joint.size
        strained = springs * ((self.jump - first.strain)[own] ** 2).sum(axis=1) / size
        stressed = np.maximum(*((each[own] ** 2).sum(axis=1) for each in (self.traction, first.stress))) / (
            springs * size
        )
        return np.array([strained, stressed, strained * stressed, springs * size]) @ (
            size * joint.weights[own]
        )

    def state(self) -> PointState:
        old, springs, change = self._old, self.joint.springs, self.jump - self._old.strain
        plastic = change - np.divide(self.traction - old.stress, springs, change.copy(), where=springs > 0)
        stored = (old.relief + self.relief) * change - (old.stress + self.traction) * plastic
        # An opening is no slip, and closes again without loss.
        plastic[:, 0] -= self._gaps - old.variables[:, 0]
        return replace(
            old,
            strain=self.jump,
            stress=self.traction,
            relief=self.relief,
            variables=np.column_stack([self._gaps, old.variables[:, 1:]]),
            plastic_strain=old.plastic_strain + np.linalg.norm(plastic, axis=1, keepdims=True),
            plastic_work=old.plastic_work + (self.traction * plastic).sum(axis=1, keepdims=True),
            energy=old.energy + stored.sum(axis=1, keepdims=True) / 2,
        )
