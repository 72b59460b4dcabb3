"""Regions whose stress follows a law, such as soil that yields.

The blocks give every region its linear elastic stress. A law adds only its relief: by how much the true
stress differs from that. So the relief is a force like a general term's, and is 0 until the soil yields.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from biotcg.discretisation.bridges import Span
from biotcg.discretisation.equations import Equations, LawTerm
from biotcg.discretisation.joint_trials import JointTrial
from biotcg.discretisation.joints import Joint
from biotcg.discretisation.point_laws import Answer, JointLaw, PointLaw, PointState, PointStates, Straining
from biotcg.discretisation.points import QuadraturePoints
from biotcg.discretisation.spaces import Spaces
from biotcg.discretisation.tensors import Hooke, as_rows, deviators, dots


class LawRegion:
    """One region with its law. `fields` are unknowns with their ghosts, and with the displacement itself."""

    def __init__(self, term: LawTerm, equations: Equations, spaces: Spaces) -> None:
        self.term, self.name, self._spaces = term, term.name, spaces
        self.points = points = QuadraturePoints(spaces, term.cells, equations.axisymmetric)
        self.hooke = Hooke(points.values(term.lame), points.values(term.shear))
        self.law: PointLaw = term.make(self.hooke, points.values)
        self._swelling = term.swelling and as_rows(points.values(term.swelling[1]), points.width)
        self._offset = equations.fields[term.swelling[0]].offset if term.swelling else 0.0

    def strain(self, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Without the part of heat; and the absolute temperature, in a column if there is one."""
        strain = self.points.strains(fields)
        if self.term.swelling is None:
            return strain, strain[:, :0]
        rise = self.points.scalar(self.term.swelling[0], fields)[:, None]
        return strain - rise * self._swelling, rise + self._offset

    def change_of_strain(self, fields: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """In some of its cells."""
        if self.term.swelling is None:
            return self.points.strains(fields, cells)
        return self.strain(fields)[0][self.rows_of(cells)]

    def rows_of(self, cells: np.ndarray) -> np.ndarray:
        return (cells[:, None] * self.points.count + np.arange(self.points.count)).ravel()

    def elastic_state(self, fields: np.ndarray, references: np.ndarray) -> PointState:
        """With the stress that the blocks give, counted from the references. It has no variables yet."""
        term, points, (strain, warmth) = self.term, self.points, self.strain(fields)
        stress = self.hooke.stress(strain - self.strain(references)[0])
        if term.stress is not None:
            stress += as_rows(points.values(term.stress), points.width)
        if term.pushing is not None:
            share = as_rows(points.values(term.pushing[1]), points.width)
            if term.filled is not None:
                own = self._spaces.function(
                    self._spaces.scalar, references[self._spaces.slices[term.pushing[0]]]
                )
                share = share * points.values(term.filled(own))[:, None]
            stress += share * points.scalar(term.pushing[0], references)[:, None]
        nothing = np.zeros((len(stress), 1))
        return PointState(strain, stress, 0 * stress, stress[:, :0], warmth, nothing, nothing, nothing)


class Trial:
    """A region's answer to the fields of one time, from what its points remember."""

    def __init__(
        self, region: LawRegion, old: PointState, fields: np.ndarray | None, time: float, duration: float
    ) -> None:
        """With `fields` None its strain stays as it is."""
        self.region, self._old = region, old
        self.strain, self._warmth = (old.strain, old.warmth) if fields is None else region.strain(fields)
        self.change = self.strain - old.strain
        warmth = (old.warmth[:, 0], self._warmth[:, 0]) if old.warmth.shape[1] else None
        step = Straining(self.change, old.stress, old.variables, time, duration, warmth)
        self.answer: Answer = region.law.update(step)
        self._hooke = region.hooke[own := self.answer.departing]
        self._gain = self.answer.stress[own] - old.stress[own] - self._hooke.stress(self.change[own])
        self.relief = old.relief.copy()
        self.relief[own] += self._gain

    @functools.cached_property
    def excess(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells in which the tangent is not the elastic one, and at their points the difference."""
        count, width = self.region.points.count, self.region.points.width
        owners, within = np.divmod(self.answer.departing, count)
        cells, places = np.unique(owners, return_inverse=True)
        excess = np.zeros((len(cells) * count, width, width))
        excess[places * count + within] = self.answer.tangents - self._hooke.matrices(width)
        return cells.astype(np.int32), excess

    def state(self) -> PointState:
        old, answer, own = self._old, self.answer, self.answer.departing
        plastic = np.zeros_like(self.change)
        plastic[own] = -self._hooke.strain(self._gain) if answer.plastic is None else answer.plastic
        shearing = deviators(plastic)
        stored = dots(old.relief + self.relief, self.change) - dots(old.stress + answer.stress, plastic)
        return PointState(
            self.strain,
            answer.stress,
            self.relief,
            answer.state,
            self._warmth,
            old.plastic_strain + np.sqrt(2 / 3 * dots(shearing, shearing))[:, None],
            old.plastic_work + dots(answer.stress, plastic)[:, None],
            old.energy + stored[:, None] / 2,
        )


class Laws:
    """A phase's regions and joints that have a law. It is false without any. Every method is collective."""

    def __init__(self, equations: Equations, spaces: Spaces, joints: Sequence[Joint] = ()) -> None:
        self._equations, self.spaces = equations, spaces
        self.joints = [each for each in joints if not each.is_linear]

    def __bool__(self) -> bool:
        return bool(self._equations.laws or self.joints)

    @functools.cached_property
    def regions(self) -> list[LawRegion]:
        return [LawRegion(term, self._equations, self.spaces) for term in self._equations.laws]

    @property
    def can_yield(self) -> bool:
        return any(region.law.yields for region in self.regions) or any(each.law for each in self.joints)

    def changed(self, change: Callable[[PointLaw], PointLaw]) -> "Laws":
        """The same regions under other laws."""
        other = copy.copy(self)
        other.regions = [copy.copy(region) for region in self.regions]
        for region in other.regions:
            region.law = change(region.law)
        return other

    def with_joint_laws(self, change: Callable[[JointLaw], JointLaw | None]) -> "Laws":
        other = copy.copy(self)
        other.joints = [copy.copy(joint) for joint in self.joints]
        for joint in other.joints:
            joint.law = joint.law and change(joint.law)
        return other

    def weakened(self, factor: float) -> "Laws":
        return self.changed(lambda law: law.weakened(factor)).with_joint_laws(
            lambda law: law.weakened(factor)
        )

    def fields_of(self, state: np.ndarray) -> np.ndarray:
        """As the regions take them."""
        return self.spaces.halo.extended(self.spaces.undifferentiated(state))

    def forces(self, states: PointStates) -> np.ndarray:
        """Those of the relief, as an array of unknowns."""
        reliefs = [(region, states[region.name].relief, None) for region in self.regions]
        return self.summed(reliefs, [states[joint.name].relief for joint in self.joints])

    def gross_forces(self, states: PointStates) -> np.ndarray:
        """As large as those of the whole stress are before they cancel between the cells."""
        stresses = [(region, states[region.name].stress) for region in self.regions if states]
        signs = np.random.default_rng(0).choice
        return self.summed(
            [(region, each * signs([-1, 1], (len(each), 1)), None) for region, each in stresses],
            [states[joint.name].stress for joint in self.joints if states],
        )

    def summed(
        self,
        stresses: Sequence[tuple[LawRegion, np.ndarray, np.ndarray | None]],
        tractions: Sequence[np.ndarray],
    ) -> np.ndarray:
        """The forces of stresses in some cells of each region, or in all; and of each joint's tractions."""
        halo = self.spaces.halo
        forces = np.zeros(halo.owned + len(halo.ghosts))
        for region, stress, cells in stresses:
            region.points.add_forces(stress, forces, cells)
        halo.send_sums(forces[halo.owned :], forces[: halo.owned])
        for joint, traction in zip(self.joints, tractions, strict=False):
            joint.add_forces(traction, forces)
        return forces[: halo.owned]

    def total(self, states: PointStates, name: str) -> float:
        """The integral of the plastic work or of the energy."""
        shares = (each.points.weights @ getattr(states[each.name], name)[:, 0] for each in self.regions)
        of_joints = (each.weights @ getattr(states[each.name], name)[:, 0] for each in self.joints)
        return float(self.spaces.comm.allreduce(sum(shares)) + sum(of_joints))


class Loading:
    """The laws on their way from remembered states to the nodes of one equation. Every method is collective.

    Each node is reached from those states in one stride, so that the nodes do not depend on each other.
    """

    def __init__(
        self, laws: Laws, old: PointStates, start: float, times: Sequence[float] | np.ndarray
    ) -> None:
        self.laws, self.old, self._start, self._times = laws, old, start, times
        self._trials: dict[int, list[Trial]] = {}
        self._joints: dict[int, list[JointTrial]] = {}
        self._bases: dict[int, list[JointTrial]] = {}
        self._slipped: dict[int, PointStates] = {}
        self.damping = 0.0
        """The share by which the tangents are drawn back towards the elastic ones."""
        self.has_inertia = False
        """If so, a body may slide any way on a joint without giving way."""

    def forces(self, state: np.ndarray, node: int) -> np.ndarray:
        """Of the relief. All below is about the last state that this was asked for."""
        laws, time, fields = self.laws, self._times[node], self.laws.fields_of(state)
        old, duration = (
            (self._slipped[node], 0.0) if self._slipped else (self.old, max(time - self._start, 0))
        )
        self._trials[node] = trials = [
            Trial(each, old[each.name], fields, time, duration) for each in laws.regions
        ]
        self._joints[node] = [
            JointTrial(each, self.old[each.name], fields[: laws.spaces.size], base)
            for each, base in zip_longest(laws.joints, self._bases.get(node, ()))
        ]
        reliefs = [each.relief for each in self._joints[node]]
        return laws.summed([(each.region, each.relief, None) for each in trials], reliefs)

    def set_out(self) -> None:
        """Newton's method takes its next direction from here."""
        self._bases = dict(self._joints)

    def unforeseen(self) -> np.ndarray:
        """The joints' forces beyond what their tangents at `set_out` gave, (unknown, stage)."""
        forces = np.zeros((len(self._bases), self.laws.spaces.size))
        for own, node in zip(forces, sorted(self._bases), strict=True):
            for base, trial in zip(self._bases[node], self._joints[node], strict=True):
                trial.joint.add_forces(trial.traction - base.foreseen(trial.jump), own)
        return forces.T

    def keep_slip(self) -> None:
        """Let the regions at each node go on from the plastic strain that they have now."""
        self._slipped = {node: self.states(node) for node in self._trials}

    def go_on_from(self, old: PointStates) -> None:
        self.old, self._slipped, self._bases = old, {}, {}

    def is_symmetric(self) -> bool:
        """Whether those of all regions are, as they are where the flow is associated."""
        tangents = [trial.answer.tangents for trials in self._trials.values() for trial in trials]
        gaps = [np.abs(each - each.swapaxes(1, 2)).sum() - 1e-6 * np.abs(each).sum() for each in tangents]
        return all(self.laws.spaces.comm.allgather(max(gaps, default=0) <= 0))

    def slopes(self, direction: np.ndarray, node: int) -> np.ndarray:
        fields, stresses = self.laws.fields_of(direction), []
        for trial in self._trials[node]:
            cells, excess = trial.excess
            strain = trial.region.change_of_strain(fields, cells)
            stresses.append(
                (trial.region, (1 - self.damping) * np.einsum("pij,pj->pi", excess, strain), cells)
            )
        tractions = [
            each.slopes(fields[: self.laws.spaces.size], self.damping) for each in self._joints[node]
        ]
        return self.laws.summed(stresses, tractions)

    def spans(self, node: int, definite: bool) -> list[Span]:
        """What the slopes add to the bridges."""
        return [each.span(self.damping, definite) for each in self._joints[node]]

    def matrices(self, node: int, definite: bool) -> tuple[np.ndarray, np.ndarray]:
        """Some owned cells, and what the slopes add to their matrices; perhaps made positive definite."""
        found = []
        for trial in self._trials[node]:
            region, (cells, excess) = trial.region, trial.excess
            excess = (1 - max(self.damping, _LEAST_DAMPING)) * excess
            if definite:
                elastic = region.hooke[region.rows_of(cells)].matrices(region.points.width)
                excess = _definite(elastic + excess) - elastic
            found.append((region.points.cells[cells], region.points.matrices(excess, cells)))
        cells, matrices = map(np.concatenate, zip(*found, strict=True))
        return cells, matrices

    def departing_cells(self) -> int:
        """How many do not follow their elasticity, at the node that has most."""
        counts = [sum(len(trial.excess[0]) for trial in trials) for trials in self._trials.values()]
        of_joints = [sum(each.departing.sum() for each in trials) for trials in self._joints.values()]
        points = self.laws.spaces.vector_degree ** (self.laws.spaces.dimension - 1)
        return int(self.laws.spaces.comm.allreduce(max(counts, default=0))) + math.ceil(
            max(of_joints, default=0) / points
        )

    def travel(self) -> tuple[float, float, float]:
        """Where ground yields at the last node: its strain over the elastic one, and the size of its stress.

        The third is the first without the joints. An open one has no stress, and its strain says nothing.
        """
        sums = np.zeros(4)
        for trial in self._trials[max(self._trials)] if self._trials else ():
            region, own = trial.region, trial.answer.departing
            hooke, stress, weights = region.hooke[own], trial.answer.stress[own], region.points.weights[own]
            change = trial.strain[own] - self.old[region.name].strain[own]
            strained, stressed = dots(change, hooke.stress(change)), dots(stress, hooke.strain(stress))
            sums += np.array([strained, stressed, strained * stressed, hooke.shear]) @ weights
        of_soil = sums = self.laws.spaces.comm.allreduce(sums)
        for each in self._joints[max(self._joints)] if self._joints and not self.has_inertia else ():
            sums = sums + each.travel(self.old[each.joint.name])
        return *_travel(*sums), _travel(*of_soil)[0]

    def last_states(self) -> PointStates:
        return self.states(max(self._trials))

    def states(self, node: int) -> PointStates:
        of_regions = {trial.region.name: trial.state() for trial in self._trials[node]}
        return {**self.old, **of_regions, **{each.joint.name: each.state() for each in self._joints[node]}}


_LEAST_DAMPING = 1e-8
"""Of matrices that are factorised, so that soil without any strength leaves no pivot at 0."""
_SOFTEST = 0.1
_LEAST_STRAIN = 1e-6


def _travel(strained: float, stressed: float, both: float, shear: float) -> tuple[float, float]:
    if not strained > 0:
        return 0.0, 0.0
    # Soil that is pulled apart has no stress to compare with.
    return math.sqrt(strained / (stressed + _LEAST_STRAIN**2 * shear)), math.sqrt(both / strained)


def _definite(tangents: np.ndarray) -> np.ndarray:
    """Their symmetric parts, in which no direction is far softer than the others."""
    values, vectors = np.linalg.eigh(tangents + tangents.swapaxes(1, 2))
    least = np.maximum(_SOFTEST * np.abs(values[:, -2]), 1e-4 * np.abs(values).max(initial=0))
    return vectors * np.maximum(values, least[:, None])[:, None] / 2 @ vectors.swapaxes(1, 2)


def restressed(state: PointState, stress: np.ndarray) -> PointState:
    """With another stress at the same strain."""
    return replace(state, stress=stress, relief=state.relief + stress - state.stress)
