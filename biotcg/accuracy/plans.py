"""Which cells to cut and how often, so that the error in space falls by a given factor."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import scipy
from scipy import sparse
from scipy.spatial import KDTree

from biotcg.accuracy.origins import ROUGH, Origins, roughness_of
from biotcg.accuracy.surpluses import HIGH, LAST, LOW
from biotcg.mesh.bisection import as_simplices, bisected
from biotcg.mesh.build import description_of
from biotcg.mesh.description import MeshDescription
from biotcg.mesh.finer import TiedNames, tied_vertices
from biotcg.mesh.geometry import cell_frames
from biotcg.mesh.names import Mesh
from biotcg.mesh.slicing import layer_sides, parallel_edges, sliced

_MOST_HALVINGS = {1: 2.0, 2: 2.0, 3: 4 / 3}
_MOST_AT_PEAKS = {1: 10, 2: 10, 3: 5}
"""In one round, by how many axes are halved at once: anywhere, and where the solution is singular."""
_SMALLEST = 1e-7
"""Of the body's size. Rounding errors spoil smaller cells."""
_THINNEST, _TOO_THIN_TO_SPLIT = 1e-4, 1 / 16
"""A cell's width over its length."""
_ONE_SIDED = 1.6
"""A layer's solution seems singular at a side that has so many times the other's error."""
Errors = Sequence[tuple[Origins, float]]
"""Where each arises, and the factor by which it is to fall."""


class Plan(Protocol):
    mesh: MeshDescription
    is_spread: bool
    """Whether the errors arise all over the body, so that a higher degree would serve as well."""

    def carried_out(self, spared: int) -> MeshDescription | None:
        """With so many halvings less where all is smooth. None if no cell is cut."""


def plans_for(mesh: Mesh, tied: TiedNames, errors: Errors, degree: int) -> list[Plan]:
    """The first keeps the kind of cell. A second splits quadrilaterals or hexahedra. Collective."""
    (given, refine), order = description_of(mesh), min(2 * degree, 5)
    centres, axes = (np.concatenate(mesh.comm.allgather(each)) for each in cell_frames(mesh))
    parts = [(np.hstack(mesh.comm.allgather(each.parts)), reduction) for each, reduction in errors]
    plans: list[Plan] = []
    if not mesh.ufl_cell().is_simplex:
        plans.append(_Slices(sliced(given, refine) if refine else given, tied, centres, axes, parts, order))
    if not plans or _may_split(
        np.linalg.norm(axes, axis=2), np.sum([each[LAST] for each, _ in parts], axis=0)
    ):
        base = as_simplices(given)
        cuts = np.full(len(base.cells), base.kind.dimension * refine)
        plans.append(
            _Bisections(bisected(base, cuts, ties=tied_vertices(base, tied))[0], tied, centres, parts, order)
        )
    return plans


def _may_split(lengths: np.ndarray, shares: np.ndarray) -> bool:
    """Simplices would fill a thin cell, or an edge in 3D, with small cells. Both are (cell, axis)."""
    is_along_edges = lengths.shape[1] == 3 and shares.min(axis=1).sum() < 0.5 * shares.mean(axis=1).sum()
    return not is_along_edges and (lengths.min(axis=1) > _TOO_THIN_TO_SPLIT * lengths.max(axis=1)).all()


class _Slices:
    """Each layer is halved for its own share, and graded towards a side at which its solution is singular."""

    def __init__(
        self,
        mesh: MeshDescription,
        tied: TiedNames,
        centres: np.ndarray,
        axes: np.ndarray,
        errors: Sequence[tuple[np.ndarray, float]],
        order: int,
    ) -> None:
        self.mesh, self._ties = mesh, tied_vertices(mesh, tied)
        self._sides = sides = layer_sides(mesh, self._ties)
        own = np.diff(mesh.points[parallel_edges(mesh)], axis=3)[:, :, :, 0].mean(axis=2)
        owners = KDTree(centres).query(mesh.points[mesh.cells].mean(axis=1))[1]
        # Each of its cells' axes is one of Firedrake's, perhaps turned round.
        match = own @ np.linalg.inv(axes[owners])
        cells, same = owners[:, None], np.abs(match).argmax(axis=2)
        ends = np.where(match.sum(axis=2, keepdims=True) > 0, [LOW, HIGH], [HIGH, LOW])
        counts, other = np.bincount(sides.ravel()), np.zeros(sides.max() + 1, dtype=int)
        other[sides] = sides[..., ::-1]

        def by_side(values: np.ndarray) -> np.ndarray:
            return np.bincount(sides.ravel(), np.broadcast_to(values, sides.shape).ravel())

        self._halvings, self._depths, self.is_spread = np.zeros(len(counts)), np.zeros(len(counts)), True
        for parts, reduction in errors:
            summed = np.array([by_side(each[cells, same][..., None]) for each in parts[:LOW]])
            at_side = by_side(parts[ends, cells[..., None], same[..., None]])
            shares, is_rough = summed[LAST], roughness_of(summed) > ROUGH
            is_peak = is_rough & (shares * reduction > 0.1) & (at_side > _ONE_SIDED * at_side[other])
            self._depths = np.maximum(self._depths, is_peak * _depths(shares * reduction, 1))
            beside = is_peak | is_peak[other]
            each = (np.where(beside, 0.05, 1) * shares / counts / 2)[sides].ravel()
            halvings = np.zeros(len(counts))
            halvings[sides.ravel()] = _halvings(
                each, np.where(is_rough, 2.0, order)[sides].ravel(), 1, 0.8 / reduction
            )
            self._halvings = np.maximum(self._halvings, halvings)
            self.is_spread &= _is_spread(halvings[sides].max(axis=(1, 2)), shares[beside].sum() / 2)
        lengths, self._room = np.linalg.norm(own, axis=2), np.full(len(counts), np.inf)
        least = np.maximum(_THINNEST * lengths.max(axis=1), _SMALLEST * np.ptp(mesh.points, axis=0).max())
        np.minimum.at(self._room, sides, np.log2(lengths / least[:, None])[..., None])

    def carried_out(self, spared: int) -> MeshDescription | None:
        halvings, depths = (
            np.clip(np.ceil(np.minimum(each, self._room - 1) - 0.25), 0, None)[self._sides]
            for each in (self._halvings - spared, self._depths)
        )
        if not (halvings.any() or depths.any()):
            return None
        return sliced(self.mesh, halvings.max(axis=2), depths, self._ties)


class _Bisections:
    """Each cell is cut for its own share, and more often at a vertex where the solution is singular."""

    def __init__(
        self,
        mesh: MeshDescription,
        tied: TiedNames,
        centres: np.ndarray,
        errors: Sequence[tuple[np.ndarray, float]],
        order: int,
    ) -> None:
        self.mesh, self._tied, self.is_spread, dimension = mesh, tied, True, mesh.kind.dimension
        owners = KDTree(centres).query(mesh.points[mesh.cells].mean(axis=1))[1]
        self._halvings, self._depths = np.zeros(len(mesh.cells)), np.zeros(len(mesh.points))
        for parts, reduction in errors:
            own = parts.sum(axis=2)[:, owners]
            shares, roughness = own[LAST] / np.bincount(owners)[owners], roughness_of(own)
            shares /= shares.sum() or 1
            peaks, at_peaks = _peaks(mesh, shares, roughness, 1 / reduction)
            np.maximum.at(self._depths, peaks, _depths(at_peaks * reduction, dimension))
            beside, orders = np.isin(mesh.cells, peaks).any(axis=1), np.where(roughness > ROUGH, 2.0, order)
            halvings = _halvings(np.where(beside, 0.05, 1) * shares, orders, dimension, 0.8 / reduction)
            self._halvings = np.maximum(self._halvings, halvings)
            self.is_spread &= _is_spread(halvings, shares[beside].sum())

    def carried_out(self, spared: int) -> MeshDescription | None:
        mesh, dimension = self.mesh, self.mesh.kind.dimension
        sizes = np.ptp(mesh.points[mesh.cells], axis=1).max(axis=1) / np.ptp(mesh.points, axis=0).max()
        room = np.full(len(mesh.points), np.inf)
        np.minimum.at(room, mesh.cells, np.log2(sizes / _SMALLEST)[:, None])
        cuts = np.ceil(dimension * np.minimum(self._halvings - spared, room[mesh.cells].min(axis=1)) - 0.25)
        deep = np.ceil(dimension * np.minimum(self._depths, room))
        if not (cuts > 0).any() and not (deep > 0).any():
            return None
        return bisected(mesh, cuts, deep, tied_vertices(mesh, self._tied))[0]


def _is_spread(halvings: np.ndarray, at_peaks: float) -> bool:
    return bool((halvings > 0.2).mean() > 0.3 and at_peaks < 0.3)


def _depths(excess: np.ndarray, axes: int) -> np.ndarray:
    """The halvings that bring an error of first order from so many times the goal to a tenth of that."""
    return np.minimum(np.log2(np.maximum(10 * excess, 1)), _MOST_AT_PEAKS[axes])


def _halvings(shares: np.ndarray, orders: np.ndarray, dimension: int, goal: float) -> np.ndarray:
    """How often to halve each cell, so that the shares add up to the goal, and the pieces have equal ones."""

    def at(level: float) -> np.ndarray:
        return np.clip(
            (np.log2(shares + 1e-300) - level) / (orders + dimension), 0, _MOST_HALVINGS[dimension]
        )

    goal = max(min(goal, 0.7 * shares.sum()), 1.5 * shares @ 2 ** -(orders * _MOST_HALVINGS[dimension]))
    if shares.sum() <= goal:
        return 0 * shares
    return at(scipy.optimize.brentq(lambda level: shares @ 2 ** -(orders * at(level)) - goal, -200, 1))


def _peaks(
    mesh: MeshDescription, shares: np.ndarray, roughness: np.ndarray, goal: float
) -> tuple[np.ndarray, np.ndarray]:
    """The vertices at which the solution seems singular, and the share of the cells around each.

    Those cells have far more of the error than the next ring has, and the degrees converge slowly in them.
    """
    count, width = mesh.cells.shape
    touching = sparse.csr_array(
        (np.ones(count * width), mesh.cells.ravel(), width * np.arange(count + 1)),
        shape=(count, len(mesh.points)),
    ).T.tocsr()
    own, numbers = touching @ shares, np.maximum(touching.sum(axis=1), 1)
    typical, rough = np.exp(touching @ np.log(shares + 1e-300) / numbers), touching @ (shares * roughness)
    asked = np.flatnonzero((own > 0.1 * goal) & (rough > ROUGH * own))
    neighbours = touching[asked] @ touching.T
    around = ((neighbours @ touching) > 0) @ shares
    best = ((neighbours > 0) * typical).max(axis=1).toarray().ravel() if len(asked) else np.empty(0)
    found = asked[(own[asked] > 0.55 * around) & (typical[asked] > 0.5 * best)]
    return found, own[found]
