"""Interfaces and bars, as points with springs between the unknowns on their two sides.

As with soil, the blocks have the springs, and all else is a relief: the traction less what the springs give.
Without a law the relief stays the same, and is a standing load. Tractions are effective ones, positive in
tension, and a bar's is its force. Arrays are (point, direction), with the normal first, alike on all ranks.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from ufl.core.expr import Expr

from biotcg.discretisation.bridges import Bridges, Reading, Span, block_diagonal
from biotcg.discretisation.cell_matrices import CellMatrices
from biotcg.discretisation.clouds import Cloud
from biotcg.discretisation.equations import INTEGRAL, VALUE, VECTOR, Bar, Block, Contact, Equations, Leak
from biotcg.discretisation.faces import FacePoints
from biotcg.discretisation.factored import diagonals
from biotcg.discretisation.point_laws import JointLaw, PointState, PointStates
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError
from biotcg.formulas.evaluation import Formulas, components
from biotcg.mesh.geometry import bounding_box
from biotcg.mesh.points import all_holding

SPRINGS = Block(VECTOR, VECTOR, INTEGRAL)
_RIGID_WITH_LAW, _RIGID = 1e3, 1e6
"""A rigid spring, and the largest of any kind, as a multiple of what the nodes beside it have."""


class Joint:
    """What interfaces and bars have in common. Every method is collective."""

    weights: np.ndarray
    """The points' areas; 1 for a bar."""
    keys: np.ndarray
    """For each point, numbers that tell it from the others on any number of ranks."""
    springs: np.ndarray
    ground: np.ndarray
    body: np.ndarray
    """The springs that a cell beside each point would make, and that the whole body would."""
    size = 1.0
    jumps: Reading
    law: JointLaw | None = None
    is_sprung = True
    """False for an interface that is only watched, or whose slip is prescribed."""
    drains = False

    def __init__(self, term: Contact | Bar) -> None:
        self.name, self.label = term.name, term.label

    @property
    def is_linear(self) -> bool:
        return not (self.is_sprung and (self.law or self.drains))

    def jump(self, fields: np.ndarray) -> np.ndarray:
        """`fields` is an array of unknowns with the vector field itself, as in all below."""
        return self.jumps(fields).reshape(self.springs.shape)

    def idle(self, fields: np.ndarray, change: np.ndarray | None = None) -> np.ndarray:
        """What takes back the blocks' pull of a suction; or its slope along a change of the fields."""
        return 0 * self.springs

    def push(self, fields: np.ndarray) -> np.ndarray:
        """What the blocks take off the effective traction for the pore fluid."""
        return 0 * self.springs

    def wet(self, fields: np.ndarray) -> np.ndarray:
        """The effective traction less the total one."""
        return self.push(fields) - self.idle(fields)

    def in_place(self) -> np.ndarray:
        """The total traction that is given for the start."""
        raise NotImplementedError

    def add_forces(self, tractions: np.ndarray, forces: np.ndarray) -> None:
        self.jumps.add_forces((self.weights[:, None] * tractions).ravel(), forces)

    def span(self, tangents: np.ndarray) -> Span:
        return Span(
            SPRINGS, self.jumps.rows, block_diagonal(self.weights[:, None, None] * tangents), self.jumps.rows
        )

    def spans(self) -> Iterator[Span]:
        if self.is_sprung:
            yield self.span(self.springs[:, :, None] * np.eye(self.springs.shape[1]))

    def traction(self, state: PointState, fields: np.ndarray) -> np.ndarray:
        """With a law, `state` must be that of these fields."""
        return state.relief + self.springs * self.jump(fields) if self.is_linear else state.stress

    def carrying(
        self, traction: np.ndarray, fields: np.ndarray, variables: np.ndarray | None = None
    ) -> PointState:
        """The state in which it has this traction at these fields.

        The variables are the gap and the traction from which the Coulomb stress counts; by default this one.
        """
        jump, nothing = self.jump(fields), np.zeros((len(traction), 1))
        variables = np.hstack([nothing, traction]) if variables is None else variables
        acts = (self.springs > 0) & (self.weights[:, None] > 0)
        traction = np.where(acts, traction, 0)
        stored = np.divide(traction**2, self.springs, 0 * jump, where=acts) - self.springs * jump**2
        relief, energy = traction + self.idle(fields) - self.springs * jump, stored.sum(axis=1)[:, None] / 2
        return PointState(jump, traction, relief, variables, jump[:, :0], nothing, nothing, energy)


class ContactJoint(Joint):
    def __init__(self, term: Contact, equations: Equations, cells: CellMatrices) -> None:
        super().__init__(term)
        spaces, self.term, self.is_sprung = cells.spaces, term, term.springs is not None
        self.points = points = FacePoints(equations, spaces, VECTOR, term.faces)
        self.weights, self.jumps = points.areas, Reading(spaces, points.jumps())
        centres = points.positions.mean(axis=1, keepdims=True) + 0 * points.positions
        self.keys = np.hstack([points.x, points.mean(centres)])
        self.ground = _beside(points, cells, SPRINGS)
        self.size = float(np.linalg.norm(np.subtract(*bounding_box(spaces.mesh))))
        reach = points.mean(
            np.linalg.norm(points.positions - centres, axis=2).max(axis=1, keepdims=True)
            + 0 * points.node_areas
        )
        self.body = self.ground * 2 * reach / (spaces.vector_degree**2 * self.size)

        across, along = (self._spring(each) for each in term.springs or (None, None))
        self.springs = np.column_stack([across, *[along] * (spaces.dimension - 1)]) * self.is_sprung
        self.law = term.make(functools.partial(checked_values, points, term.label)) if term.make else None
        areas = np.where(points.areas > 0, points.areas, 1)[:, None]
        self.facing = np.einsum("pda,pa->pd", points.frames, points.area_vectors / areas)
        """The facets' own mean normal, which on a polygon is not the smooth one."""
        self.means = Reading(spaces, points.means(term.pushing[0])) if term.pushing else None
        self._share = checked_values(points, term.label, term.pushing[1]) if term.pushing else 0 * across
        self.drains = term.drains and term.pushed is None

    def _spring(self, given: Expr | None) -> np.ndarray:
        if given is None:
            return (_RIGID_WITH_LAW if self.term.make else _RIGID) * self.ground
        return np.minimum(checked_values(self.points, self.label, given), _RIGID * self.ground)

    def push(self, fields: np.ndarray) -> np.ndarray:
        if not self.means or self.term.pushed is not None:
            return 0 * self.springs
        return (self._share * self.means(fields))[:, None] * self.facing

    def idle(self, fields: np.ndarray, change: np.ndarray | None = None) -> np.ndarray:
        if not (self.drains and self.means):
            return 0 * self.springs
        sucks = self.means(fields) < 0
        return sucks[:, None] * self.push(fields if change is None else change)

    def in_place(self) -> np.ndarray:
        if self.term.stress is None:
            return 0 * self.springs
        frames = self.points.frames
        stress = self.points.values(self.term.stress)[:, : frames.shape[1], : frames.shape[1]]
        return np.einsum("pda,pab,peb,pe->pd", frames, stress, frames, self.facing)

    def spans(self) -> Iterator[Span]:
        yield from super().spans()
        if self.is_sprung and self.means and self.term.pushing and self.term.pushed is None:
            entries = -(self.weights * self._share)[:, None] * self.facing
            middle = (
                entries.ravel(),
                np.arange(entries.size),
                entries.shape[1] * np.arange(len(entries) + 1),
            )
            key = Block(self.term.pushing[0], VECTOR, VALUE)
            yield Span(key, self.means.rows, sparse.csr_array(middle), self.jumps.rows)


class BarJoint(Joint):
    def __init__(self, term: Bar, equations: Equations, cells: CellMatrices) -> None:
        super().__init__(term)
        spaces, (start, end) = cells.spaces, np.array(term.ends)

        def value(expression: Expr) -> np.ndarray:
            return Formulas(components(expression), None)()

        direction = (end - start) / np.linalg.norm(end - start)
        rows = [
            sparse.csr_array(way * direction[None]) @ _held_at(point, term.hardness, equations, spaces)
            for point, way, attached in zip((start, end), (-1, 1), term.attached, strict=True)
            if attached
        ]
        self.jumps, self.keys = Reading(spaces, sparse.csr_array(sum(rows))), np.append(start, end)[None]
        self.weights, self.springs, self._prestress = (
            np.ones(1),
            value(term.spring)[None],
            value(term.prestress)[None],
        )
        self.ground = self.body = self.springs[0]
        self.law = term.make(value) if term.make else None

    def in_place(self) -> np.ndarray:
        return self._prestress


def _held_at(point: np.ndarray, hardness: Expr, equations: Equations, spaces: Spaces) -> sparse.csr_array:
    """(axis, global unknown): the vector field at a point, on the harder side of any interface there."""
    comm = spaces.comm
    cells, references = all_holding(spaces.mesh, tuple(point), equations.fields[VECTOR].cells)
    counts = comm.allgather(len(cells))
    own = sum(counts[: comm.rank]) + np.arange(len(cells))
    cloud = Cloud(
        spaces.mesh, np.tile(point, (sum(counts), 1)), np.zeros(sum(counts)), own, cells, references
    )
    values = cloud.values(hardness)
    hardest = values[own] >= (1 - 1e-9) * values.max()
    return spaces.mean_of_sides(VECTOR, cells[hardest], references[hardest])


def checked_values(points: FacePoints, label: str, expression: Expr) -> np.ndarray:
    values = points.values(expression)
    if not (np.isfinite(values) & (values >= 0)).all():
        where = ", ".join(f"{x:g}" for x in points.x[np.argmin(np.nan_to_num(values, nan=-1, posinf=-1))])
        raise InputError(f"{label}: one of its coefficients is negative or not finite at ({where}).")
    return values


def _beside(points: FacePoints, cells: CellMatrices, key: Block) -> np.ndarray:
    """For each point, a block's diagonal for each unit of area, on the side where that is less."""
    spaces, width = cells.spaces, cells.spaces.of_fields[key.rows].block_size
    local = spaces.local_unknowns()[:, spaces.cell_slices[key.rows]]
    diagonal = spaces.halo.accumulate(local, np.abs(diagonals(cells.blocks[key]))[cells.kinds])
    sides = points.read(diagonal, width).mean(axis=2)[points.of_nodes].sum(axis=1)  # (facet, side)
    areas = points.summed(points.node_areas)[points.of_nodes].sum(axis=1)
    by_facet = np.divide(sides.min(axis=1), areas, 0 * areas, where=points.present)
    ones = np.ones(points.of_nodes.shape)
    return points.summed(by_facet[:, None] * ones) / np.maximum(
        points.summed(points.present[:, None] * ones), 1
    )


class LeakingFaces:
    """Making it is collective."""

    def __init__(self, term: Leak, equations: Equations, cells: CellMatrices) -> None:
        self.term, self._key = term, Block(term.field, term.field, VALUE)
        self.points = points = FacePoints(equations, cells.spaces, term.field, term.faces)
        self.jumps, most = (
            Reading(cells.spaces, points.differences()),
            10 * _RIGID * _beside(points, cells, self._key),
        )
        given = checked_values(points, term.label, term.conductance)
        self.conductances = np.where(most > 0, np.minimum(given, most), given)

    def spans(self) -> Iterator[Span]:
        middle = block_diagonal(-(self.points.areas * self.conductances)[:, None, None])
        yield Span(self._key, self.jumps.rows, middle, self.jumps.rows)


class Joints:
    """Those of one phase. Every method is collective."""

    def __init__(self, equations: Equations, cells: CellMatrices) -> None:
        self._spaces = cells.spaces
        self.all: list[Joint] = [
            BarJoint(each, equations, cells)
            if isinstance(each, Bar)
            else ContactJoint(each, equations, cells)
            for each in equations.joints
        ]
        self.leaks = [LeakingFaces(each, equations, cells) for each in equations.leaks]
        spans = [span for each in self.all for span in each.spans()]
        spans += [span for each in self.leaks for span in each.spans()]
        self.bridges = Bridges(cells.spaces, spans) if spans else None
        self.states: PointStates = {}
        """As they were when the phase was taken up. Without a law they stay so."""

    def forces(self, tractions: Callable[[Joint], np.ndarray]) -> np.ndarray:
        forces = np.zeros(self._spaces.size)
        for each in (each for each in self.all if each.is_sprung):
            each.add_forces(tractions(each), forces)
        return forces

    def standing(self) -> tuple[np.ndarray, float]:
        """The load of the reliefs that stay, and the energy of those springs where all fields are 0."""
        linear = [
            (each, self.states[each.name].relief) for each in self.all if each.is_linear and each.is_sprung
        ]
        forces, energy = np.zeros(self._spaces.size), 0.0
        for each, relief in linear:
            each.add_forces(-relief, forces)
            energy += (
                each.weights @ np.divide(relief**2, each.springs, 0 * relief, where=each.springs > 0)
            ).sum() / 2
        return forces, float(energy)
