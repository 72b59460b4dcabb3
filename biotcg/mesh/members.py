"""Cuts across a thin region, such as a wall, a lining, a slab or a pile. All ranks work them out alike."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from biotcg import _internals
from biotcg.errors import InputError
from biotcg.mesh.elements import cell_values
from biotcg.mesh.facets import ReferenceFacet
from biotcg.mesh.names import Mesh, Place, region_cells

_NUDGE = 1e-6
"""Of the thickness: so far a cut keeps away from the region's ends and sides."""
_COMPACT = 3.0
"""In 3D, a cross-section that is less than this many times as wide as it is thick is taken whole."""
_RAYS, _PANELS = 96, 8


@dataclass(frozen=True)
class Cuts:
    """Each array has a row for each cut."""

    centres: np.ndarray
    along: np.ndarray
    across: np.ndarray
    """Unit vectors: along the member, and through its thickness to its left or upper face."""
    sizes: np.ndarray
    """The thickness; or the area, if the cuts are whole."""
    points: np.ndarray
    weights: np.ndarray
    """A quadrature rule on each, (cut, point, axis) and (cut, point)."""
    whole: bool


class Surface:
    """That of a region, as segments or triangles. Making it is collective."""

    def __init__(self, mesh: Mesh, region: Place) -> None:
        space, width = mesh.coordinates.function_space(), mesh.geometric_dimension
        cells = np.concatenate(mesh.comm.allgather(cell_values(mesh.coordinates)[region_cells(mesh, region)]))
        shapes = [ReferenceFacet(space, each) for each in range(len(_internals.facet_nodes(space)))]
        middles = np.array([cells[:, each.slots].mean(axis=1) for each in shapes])  # (facet, cell, axis)
        distances = KDTree(flat := middles.reshape(-1, width)).query(flat, 2)[0][:, 1]
        outer = (distances > 1e-9 * np.ptp(flat, axis=0).max()).reshape(middles.shape[:2])
        count = 1 if space.ufl_element().degree() == 1 else 32 if width == 2 else 8
        pieces, normals = [], []
        for shape, own in zip(shapes, outer, strict=True):
            if own.any():
                lattice, simplices = shape.lattice(count)
                pieces.append(
                    (shape.basis(lattice) @ cells[own][:, shape.slots])[:, simplices].reshape(
                        -1, width, width
                    )
                )
                normals.append(
                    shape.area_vectors(cells[own], lattice[simplices].mean(axis=1)).reshape(-1, width)
                )
        self._corners, self._cells = np.concatenate(pieces), cells.mean(axis=1)
        self._normals = _unit(np.concatenate(normals))
        self._sides = self._corners[:, 1:] - self._corners[:, :1]
        self._areas = np.sqrt(np.linalg.det(self._sides @ self._sides.swapaxes(1, 2))) / (width - 1)
        self._middles = self._corners.mean(axis=1)
        self._radii = np.linalg.norm(self._corners - self._middles[:, None], axis=2).max(axis=1)
        volume = self._areas @ ((self._middles - self._middles[0]) * self._normals).sum(axis=1) / width
        self.thickness = 2 * volume / self._areas.sum()
        """Roughly."""

    def crossings(self, point: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where a line meets it, as distances from the point in rising order; and the normals there."""
        offsets = self._middles - point
        aside = np.linalg.norm(offsets - np.outer(offsets @ direction, direction), axis=1)
        near = np.flatnonzero((aside <= 1.001 * self._radii) & (np.abs(self._normals @ direction) > 1e-6))
        systems = np.concatenate([self._sides[near], np.tile(-direction, (len(near), 1, 1))], axis=1)
        found = np.linalg.solve(systems.swapaxes(1, 2), (point - self._corners[near, 0])[..., None])[..., 0]
        hits = np.flatnonzero((found[:, :-1].min(axis=1) >= -1e-9) & (found[:, :-1].sum(axis=1) <= 1 + 1e-9))
        hits = hits[np.argsort(found[hits, -1])]
        return found[hits, -1], self._normals[near[hits]]

    def stretches(self, point: np.ndarray, direction: np.ndarray) -> list[tuple[float, float, np.ndarray]]:
        """The parts of a line that lie in the region, each with the normals at its two ends."""
        found, entry = [], None
        for distance, normal in zip(*self.crossings(point, direction), strict=True):
            if normal @ direction < 0:
                entry = entry or (distance, normal)
            elif entry:
                found.append((entry[0], distance, np.array([entry[1], normal])))
                entry = None
        return found

    def chord(self, point: np.ndarray, direction: np.ndarray) -> tuple[float, float, np.ndarray] | None:
        """That stretch which holds the point, or nearly does, as on a face that only approximates a curve."""
        found = [
            each
            for each in self.stretches(point, direction)
            if max(each[0], -each[1]) <= 0.1 * (each[1] - each[0])
        ]
        return min(found, key=lambda each: max(each[0], -each[1]), default=None)

    def directions(self, point: np.ndarray) -> np.ndarray:
        """Three in 3D, from that which the faces near a point face most, to that which they face least."""
        reach = 2 * self.thickness
        near = np.linalg.norm(self._middles - point, axis=1) - self._radii < reach
        weights = np.minimum(self._areas[near], reach ** (len(point) - 1))
        return np.linalg.eigh(self._normals[near].T * weights @ self._normals[near])[1].T[::-1]

    def nudged(self, point: np.ndarray) -> np.ndarray:
        inwards = self._cells[np.linalg.norm(self._cells - point, axis=1).argmin()] - point
        return point + _NUDGE * self.thickness * inwards / max(
            np.linalg.norm(inwards), self.thickness * _NUDGE
        )

    def centred(self, point: np.ndarray, across: np.ndarray, plane: np.ndarray) -> "Station | None":
        """The cut through a point that meets both faces alike. It lies in the `plane`, a projector."""
        may_turn = True
        for turn in range(5):
            if (chord := self.chord(point, across)) is None:
                return None
            low, high, normals = chord
            found, facing = (
                (point + (low + high) / 2 * across, across, high - low),
                _unit(plane @ (normals[1] - normals[0])),
            )
            grazed = normals[np.abs(normals @ across).argmin()]
            if abs(grazed @ across) < 0.5:
                # It has run into the member's end, and so it lies along that.
                across, may_turn = _unit(plane @ (across - (across @ grazed) * grazed)), False
            elif may_turn and 0.8 < facing @ across < 1 - 1e-14 and turn < 3:
                across = facing
            else:
                break
        return found


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), np.finfo(float).tiny)


def _left_of(along: np.ndarray) -> np.ndarray:
    return along[..., ::-1] * [-1, 1]


def _rule(panels: int) -> tuple[np.ndarray, np.ndarray]:
    """On [0, 1]. The panels keep the error small where the stress jumps between cells."""
    points, weights = np.polynomial.legendre.leggauss(3)
    return ((np.arange(panels)[:, None] + (points + 1) / 2) / panels).ravel(), np.tile(weights, panels) / (
        2 * panels
    )


def cuts_along(surface: Surface, start: np.ndarray, end: np.ndarray, count: int, whole: bool | None) -> Cuts:
    """Evenly spaced. If the straight line leaves the region, they follow it the shorter way."""
    line = np.array([surface.nudged(each) for each in np.linspace(start, end, count)])
    is_ring = np.linalg.norm(end - start) < _NUDGE * surface.thickness
    if len(start) == 3 and whole is not False and not is_ring:
        found = _whole_cuts(surface, line, _unit(end - start), bool(whole))
        if found is not None:
            return found
    if whole:
        raise InputError("only a straight member in 3D can be cut whole, along a line inside it.")
    for plane, across in _planes(surface, line[0], end - start, is_ring):
        path = None if is_ring else _straight(surface, line, plane)
        if path is None and (way := _followed(surface, line[0], line[-1], across, plane, is_ring)):
            path = _resampled(surface, way, count, plane)
        if path is not None:
            return _thin_cuts(path, plane)
    raise InputError(
        "the region cannot be followed from start to end. Both must lie in it, and it must be thin and have "
        "no corner between them. Give each part a section of its own."
    )


Station = tuple[np.ndarray, np.ndarray, float]
"""The middle of a cut, its direction and its length."""


def _planes(
    surface: Surface, start: np.ndarray, way: np.ndarray, is_ring: bool
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Those in which the member may run, as projectors; each with the direction of its thickness."""
    across, *others = surface.directions(start)
    if len(start) == 2:
        return [(np.eye(2), across)]
    across = (surface.centred(start, across, np.eye(3)) or (start, across))[1]
    normal = np.cross(across, way)
    is_clear = not is_ring and np.linalg.norm(normal) > 0.2 * np.linalg.norm(way)
    return [
        (np.eye(3) - np.outer(each, each), across) for each in ([_unit(normal)] if is_clear else others[::-1])
    ]


def _straight(surface: Surface, line: np.ndarray, plane: np.ndarray) -> list[Station] | None:
    along = _unit(line[-1] - line[0])
    across = np.linalg.eigh(plane - np.outer(along, along))[1][:, -1]
    path = [surface.centred(each, across, plane) for each in line]
    between = (surface.chord(each, across) for each in np.linspace(line[0], line[-1], 17))
    return path if all(path) and all(between) else None  # type: ignore[return-value]


def _followed(
    surface: Surface, start: np.ndarray, end: np.ndarray, across: np.ndarray, plane: np.ndarray, is_ring: bool
) -> list[Station]:
    """Stations from start to end. Of two ways that are equally long it takes the one that turns left."""
    if not (first := surface.centred(start, across, plane)):
        return []
    forwards, ways = np.linalg.eigh(plane - np.outer(first[1], first[1]))[1][:, -1], []
    for along in (forwards, -forwards):
        way = [first]
        for _ in range(5000):
            centre, across, length = way[-1]
            along, ahead = _unit(along - (along @ across) * across), (end - centre) @ along
            if (len(way) > 2 or not is_ring) and -0.1 * length < ahead < 0.8 * length > abs(
                (end - centre) @ across
            ):
                if last := surface.centred(end, across, plane):
                    ways.append([*way[: -1 if ahead < 0.1 * length and way[1:] else None], last])
                break
            if not (
                station := surface.centred(
                    centre + min(length, 2 * surface.thickness) / 2 * along, across, plane
                )
            ):
                break
            way.append(station)

    def cost(way: list[Station]) -> float:
        steps = np.diff([each[0] for each in way], axis=0)
        turning = (_left_of(steps[:-1, :2]) * steps[1:, :2]).sum() if len(start) == 2 else 0
        return float(np.linalg.norm(steps, axis=1).sum() * (1 - 0.005 * np.sign(turning)))

    return min(ways, key=cost, default=[])


def _resampled(surface: Surface, way: list[Station], count: int, plane: np.ndarray) -> list[Station] | None:
    centres, across, _ = map(np.array, zip(*way, strict=True))
    distances = np.append(0, np.cumsum(np.linalg.norm(np.diff(centres, axis=0), axis=1)))
    wanted = np.linspace(0, distances[-1], count)[1:-1]
    points, directions = (
        np.column_stack([np.interp(wanted, distances, row) for row in each.T]) for each in (centres, across)
    )
    path = [
        surface.centred(point, _unit(each), plane) for point, each in zip(points, directions, strict=True)
    ]
    return [way[0], *path, way[-1]] if all(path) else None  # type: ignore[list-item]


def _thin_cuts(path: list[Station], plane: np.ndarray) -> Cuts:
    centres, across, lengths = map(np.array, zip(*path, strict=True))
    steps = np.gradient(centres, axis=0) @ plane
    along = _unit(steps - (steps * across).sum(axis=1, keepdims=True) * across)
    if centres.shape[1] == 2:
        across = _left_of(along)
    else:
        facing = np.roll(np.round(across.mean(axis=0), 3), 1)
        outwards = ((centres - centres.mean(axis=0)) * across).sum()
        is_bent = np.abs(across @ across[0]).min() < 0.99
        across = across * (np.sign(outwards) if is_bent else np.sign(facing[np.flatnonzero(facing)[0]]))
    points, weights = _rule(_PANELS)
    offsets = np.outer(lengths, points - 0.5)[..., None] * across[:, None]
    return Cuts(
        centres, along, across, lengths, centres[:, None] + offsets, np.outer(lengths, weights), False
    )


def _whole_cuts(surface: Surface, line: np.ndarray, along: np.ndarray, wanted: bool) -> Cuts | None:
    """By a fan of rays from each cut's centre. None if they are not compact, unless they are `wanted`."""
    axes, angles = np.linalg.svd(along[None])[2][1:], np.pi * (2 * np.arange(_RAYS) + 1) / _RAYS
    rays, (fractions, shares) = np.column_stack([np.cos(angles), np.sin(angles)]) @ axes, _rule(2)

    def fan(centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spans = []
        for ray in rays[: _RAYS // 2]:
            found = [each[:2] for each in surface.stretches(centre, ray)]
            for ahead in (found, [(-high, -low) for low, high in found[::-1]]):
                spans.append(next(((max(low, 0), high) for low, high in ahead if high > 0), (0, 0)))
        low, high = np.reshape(spans, (-1, 2, 2)).swapaxes(0, 1).reshape(-1, 2).T
        # Beyond a face that the centre lies on, a ray may meet other members.
        high = np.where(low > _COMPACT * np.median(high[high > 0]) if high.any() else False, low, high)
        radii = low[:, None] + np.outer(high - low, fractions)
        weights = radii * np.outer(high - low, shares) * 2 * np.pi / _RAYS
        return centre + (radii[..., None] * rays[:, None]).reshape(-1, 3), weights.ravel()

    def centred(point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        for _ in range(3):
            points, weights = fan(point)
            if not weights.any():
                return None
            shift = weights @ points / weights.sum() - point
            if np.linalg.norm(shift) < 1e-4 * surface.thickness:
                break
            point = point + shift
        return weights @ points / weights.sum(), points, weights

    if not (middle := centred(line[len(line) // 2])):
        return None
    spreads = np.linalg.eigvalsh(np.cov((middle[1] @ axes.T).T, aweights=middle[2]))
    if not wanted and (spreads[1] > _COMPACT**2 * spreads[0] or np.sqrt(spreads[1]) > 20 * surface.thickness):
        return None
    found, shift = [], middle[0] - line[len(line) // 2]
    for point in line:
        if not (cut := centred(point + shift)):
            return None
        found.append(cut)
    centres, points, weights = map(np.array, zip(*found, strict=True))
    if (
        not wanted
        and np.linalg.norm(np.cross(centres - centres[0], along), axis=1).max() > 0.1 * surface.thickness
    ):
        return None
    return Cuts(
        centres,
        np.tile(along, (len(line), 1)),
        np.tile(axes[0], (len(line), 1)),
        weights.sum(axis=1),
        points,
        weights,
        True,
    )
