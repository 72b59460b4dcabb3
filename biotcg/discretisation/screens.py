"""A well's screen, cut into pieces that each exchange fluid with a disc around them.

The inflow q of a piece is spread evenly on its disc, of about a cell's radius R. Outside the disc that gives
the field of a line source. Inside, the mesh has no peak to resolve, and the peak is added as a logarithm:

    q = c (the well's level + head - the disc's mean),    c = 2 pi K length / (ln(R / radius) - 1/4 + skin)

Where K varies, 2 pi K is its integral around each circle about the screen, and the circles act in series.
That is exact for wedges, such as the half of the ground beside a plane of symmetry. For a matrix K, all is
done in the coordinates in which the flow across the screen is isotropic. `screen_ends.py` adds its ends.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from biotcg.discretisation.clouds import CellSearch, Cloud
from biotcg.discretisation.equations import Screen
from biotcg.discretisation.screen_ends import mirrors, missing_logarithm
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError
from biotcg.mesh.elements import basis, cell_values, reference_nodes, vertex_space
from biotcg.mesh.geometry import jacobians, map_points
from biotcg.mesh.names import cell_mask

_SPACINGS = 2.5
"""The disc's radius, in spacings of the nodes."""
_CIRCLES, _LEAST_LOGARITHM = 6, 0.02
_FEW_ANGLES, _MANY_ANGLES = 48, 360
"""Multiples of 24, so that the usual wedges get their exact share. Many serve where the circles are cut."""
_SETTLING = 2.5
"""Times R^2 / diffusivity: from then on, what the ground stores inside the disc matters less than 1 %."""


@dataclass(frozen=True)
class Pieces:
    """Those of one screen. All but the matrices are the same on all ranks."""

    means: sparse.csr_array
    """(piece, owned unknown): the mean on its disc."""
    on_axis: sparse.csr_array
    """The same for the value at its centre."""
    at_mirrors: sparse.csr_array
    """The same for the sum of the values where the ground ends along the screen's line, if that is near."""
    conductances: np.ndarray
    heads: np.ndarray
    """By how much the fluid's weight raises the level at each disc above that at the screen's start."""
    spread: sparse.csr_array
    """(owned cell, piece): roughly the share of its disc that lies in the cell, per volume."""
    centres: Cloud
    across: np.ndarray
    """(axis, direction across the screen)."""
    disc_points: Callable[[], tuple[sparse.csr_array, np.ndarray]]
    """The values at the points of all discs, (point, owned unknown), and their weights, (piece, point)."""
    reach: float
    """The radius of the discs."""
    settling: float
    """The time after a change of the rate from which the logarithm holds."""
    is_cut: bool
    """Whether most of it lies on a boundary."""
    doubt: float
    """The share by which ground that differs from that at the screen changes the conductance."""


def pieces_of(screen: Screen, spaces: Spaces) -> Pieces:
    """Collective."""
    if (key := (spaces.degree, spaces.vector_degree)) not in screen.known:
        try:
            screen.known[key] = _Cutter(screen, spaces).pieces()
        except InputError as error:
            raise InputError(f"{screen.label}: {error}") from None
    return screen.known[key]


def geometric_mean(planes: np.ndarray) -> np.ndarray:
    """Of the conductivities across the screen, from their matrices."""
    return np.maximum(np.linalg.det(planes), 0) ** (1 / planes.shape[-1])


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


class _Cutter:
    """Arrays begin with the piece. `across` counts the directions across the screen: 2, or 1 on an axis."""

    def __init__(self, screen: Screen, spaces: Spaces) -> None:
        self._screen, self._spaces, self._search = screen, spaces, CellSearch(spaces.mesh, screen.cells)
        self._start = np.array(screen.start)
        centres, lengths, self._across = self._along()
        self._refuse_barred(found := self._search.find(centres))
        tensors = self._tensors(found)
        permeable = np.linalg.det(self._across.T @ tensors @ self._across) > 0
        if not permeable.any():
            raise InputError("its screen meets no permeable ground. Check its place, and its from and until.")
        self._centres, self._lengths = self._search.find(centres[permeable]), lengths[permeable]
        tensors = tensors[permeable]
        values, axes = np.linalg.eigh(plane := self._across.T @ tensors @ self._across)
        stretches = np.sqrt(values / geometric_mean(plane)[:, None])
        self._stretch = axes * stretches[:, None] @ axes.swapaxes(1, 2)
        """From the isotropic coordinates to those across the screen. It keeps areas."""
        self._offsets = tensors @ self._across @ np.linalg.solve(plane, self._stretch)
        """From those to space, in the plane in which the fluid then flows: (piece, axis, across)."""
        self._shares = self._lengths * geometric_mean(plane) / (self._lengths @ geometric_mean(plane))
        # A negative skin widens the well.
        self._radii = screen.radius * stretches.mean(axis=1) * math.exp(max(-screen.skin, 0))

    def _along(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Gauss's points in each cell that it passes, their lengths, and (axis, across)."""
        if self._screen.end is None:
            return self._start[None], np.ones(1), np.eye(2)
        line = np.array(self._screen.end) - self._start
        passages = self._search.passages(self._start, self._start + line)
        if not len(passages):
            raise InputError("its screen meets no permeable ground. Check its place, and its from and until.")
        # The inflow crowds towards the ends, which get shorter pieces.
        passages = np.vstack([np.interp([[0, 0.15], [0.15, 1]], [0, 1], passages[0]), passages[1:]])
        passages = np.vstack([passages[:-1], np.interp([[0, 0.85], [0.85, 1]], [0, 1], passages[-1])])
        points, weights = _gauss(self._spaces.degree + 1)
        fractions = passages[:, :1] + np.diff(passages) * points
        lengths = np.linalg.norm(line) * np.diff(passages) * weights
        across = np.linalg.svd(line[None])[2][1:].T if len(line) == 3 else np.eye(2, 1)
        return self._start + np.outer(fractions, line), lengths.ravel(), across

    def _tensors(self, cloud: Cloud) -> np.ndarray:
        values = cloud.values(self._screen.conductivity)
        return values if values.ndim == 3 else values[:, None, None] * np.eye(self._spaces.dimension)

    def _refuse_barred(self, cloud: Cloud) -> None:
        for cells, reason in self._screen.barred:
            if cloud.gathered(cell_mask(cloud.mesh, cells)[cloud.cells]).any():
                raise InputError(reason)

    def _width(self) -> float:
        """That of the cells along the screen, across it and in the isotropic coordinates."""
        mesh, centres = self._spaces.mesh, self._centres
        vertices = reference_nodes(vertex_space(self._spaces.scalar))
        first, second = np.triu_indices(len(vertices), 1)
        edges = mesh.ufl_cell().is_simplex | (np.abs(vertices[first] - vertices[second]).sum(axis=1) < 1.5)
        corners = map_points(mesh, vertices)[centres.cells]
        sides = (corners[:, first[edges]] - corners[:, second[edges]]) @ self._across
        lengths = np.linalg.norm(sides @ np.linalg.inv(self._stretch[centres.own]), axis=2)
        return float(self._shares @ centres.gathered(lengths.max(axis=1)))

    def _circles(self, radii: np.ndarray, count: int) -> tuple[Cloud, np.ndarray]:
        """Points on circles around each piece, and their conductivity times their angle: (piece, point)."""
        angles = 2 * np.pi * (np.arange(count) + 0.5) / count
        directions = np.array([np.cos(angles), np.sin(angles)]) if count > 1 else np.ones((1, 1))
        rays = (self._offsets @ directions).swapaxes(1, 2)  # (piece, angle, axis)
        points = self._centres.points[:, None, None] + radii.reshape(len(rays), -1, 1, 1) * rays[:, None]
        cloud = self._search.find(points.reshape(-1, self._spaces.dimension))
        self._refuse_barred(cloud)
        conductivities = geometric_mean(self._across.T @ self._tensors(cloud) @ self._across)
        return cloud, conductivities.reshape(len(rays), -1) * 2 * np.pi / count

    def _missing(self, reach: float) -> tuple[np.ndarray, sparse.csr_array]:
        """What the screen's ends take off each piece's logarithm, and `Pieces.at_mirrors`."""
        if self._screen.end is None:
            return np.zeros(1), sparse.csr_array((1, self._spaces.size))
        length = math.dist(self._screen.start, self._screen.end)
        along, tensors = (self._screen.end - self._start) / length, self._tensors(self._centres)
        own = geometric_mean(self._across.T @ tensors @ self._across)
        scales = np.sqrt(own * (np.linalg.pinv(tensors) @ along @ along))  # To the isotropic coordinates.
        beyond = 8 * reach / max(scales.min(), 1e-2)
        ends = self._start + np.outer([-beyond, length + beyond], along)
        passages = self._search.passages(*ends) * (length + 2 * beyond) - beyond
        middles = self._search.find(self._start + np.outer(passages.mean(axis=1), along))
        around, found = geometric_mean(self._across.T @ self._tensors(middles) @ self._across), []
        places = (self._centres.points - self._start) @ along
        walls = np.array([mirrors(*each, passages, around) for each in zip(places, own, strict=True)])
        for place, (low, high), scale, radius in zip(places, walls, scales, self._radii, strict=True):
            found.append(
                missing_logarithm(scale * place, scale * length, (scale * low, scale * high), radius, reach)
            )
        inside = self._start + np.outer(walls + 1e-6 * np.ptp(passages) * np.array([1, -1]), along)
        near = scales[:, None] * np.abs(walls - places[:, None]) < reach
        return np.array(found), self._rows(self._search.find(inside), 1.0 * near)

    def pieces(self) -> Pieces:
        screen, spaces, shares, radii = self._screen, self._spaces, self._shares, self._radii
        reach = max(_SPACINGS * self._width() / spaces.degree, 2 * float(radii.max()))
        count = _FEW_ANGLES if self._across.shape[1] > 1 else 1
        inner = self._circles(radii, count)[1]
        is_cut = bool(shares @ (inner == 0).any(axis=1) > 0.5)
        if count > 1 and (is_cut or screen.end is None):
            count = _MANY_ANGLES
            inner = self._circles(radii, count)[1]
        rings, widths = _gauss(_CIRCLES)
        disc, outer = self._circles(np.outer(np.full(len(radii), reach), rings), count)
        differs = (inner == 0) != (outer[:, -count:] == 0)
        outer *= np.repeat(rings * widths, count)
        if shares @ (differs.mean(axis=1) > 0.02) > 0.5:
            raise InputError(
                f"it needs permeable ground for {reach:.3g} m around it, which ends nearer than that. Refine "
                "the mesh there or raise the degree; on a plane of symmetry, put it exactly on the boundary."
            )
        # The circles between lie closer together outside, where the ground is more likely to differ.
        logarithms, bounds = np.log(reach / radii) - 0.25, 1 - np.linspace(1, 0, _CIRCLES + 1) ** 2
        between = [
            self._circles(radii * np.exp(logarithms * share), count)[1].sum(axis=1)
            for share in (bounds[1:] + bounds[:-1]) / 2
        ]
        missing, at_mirrors = self._missing(reach)
        logarithms = np.maximum(logarithms - missing, _LEAST_LOGARITHM)
        with np.errstate(divide="ignore", invalid="ignore"):
            skin = max(screen.skin, 0) / inner.sum(axis=1)
            resistances = logarithms * (np.diff(bounds) @ (1 / np.array(between))) + skin
            conductances = np.nan_to_num(self._lengths / resistances) * outer.any(axis=1)
            alike = np.nan_to_num(self._lengths / (logarithms / inner.sum(axis=1) + skin))
            weights = np.nan_to_num(outer / outer.sum(axis=1, keepdims=True))
        if not conductances.any():
            raise InputError("its screen meets no permeable ground. Check its place and its radius.")
        pull = shares @ self._centres.values(screen.weight) if screen.weight is not None else 0 * self._start
        heads = (((disc.points - self._start) @ pull).reshape(weights.shape) * weights).sum(axis=1)
        slowness = (
            self._centres.values(screen.capacity)
            @ self._lengths
            / (self._lengths @ geometric_mean(self._across.T @ self._tensors(self._centres) @ self._across))
        )
        return Pieces(
            self._rows(disc, weights),
            self._rows(self._centres, np.ones((len(radii), 1))),
            at_mirrors,
            conductances,
            heads,
            self._spread(disc, weights),
            self._centres,
            self._across,
            lambda: (self._rows(disc, np.ones((weights.size, 1))), weights),
            reach,
            float(_SETTLING * reach**2 * slowness),
            is_cut,
            float(abs(conductances.sum() / alike.sum() - 1)),
        )

    def _rows(self, cloud: Cloud, weights: np.ndarray) -> sparse.csr_array:
        """(piece, owned unknown), for the sums over each piece's points with these weights."""
        spaces, field, shares = self._spaces, self._screen.field, []
        layout, shape = spaces.layout, (len(weights), int(spaces.ranges[-1]))
        if len(cloud.own):
            values = basis(spaces.scalar, cloud.references) * weights.ravel()[cloud.own, None]
            values = np.take_along_axis(values, layout.orders[field][cloud.cells], axis=1)
            rows = np.repeat(cloud.own // weights.shape[1], values.shape[1])
            columns = layout.unknowns[cloud.cells, spaces.cell_slices[field]]
            shares.append(sparse.csr_array((values.ravel(), (rows, columns.ravel())), shape=shape))
        whole = sum(spaces.comm.allreduce(shares), sparse.csr_array(shape))
        return whole[:, spaces.ranges[spaces.comm.rank] : spaces.ranges[spaces.comm.rank + 1]]

    def _spread(self, cloud: Cloud, weights: np.ndarray) -> sparse.csr_array:
        mesh, shares = cloud.mesh, weights.ravel()[cloud.own]
        middle = reference_nodes(vertex_space(self._spaces.scalar)).mean(axis=0, keepdims=True)
        nodes = cell_values(mesh.coordinates)[cloud.cells]
        if len(nodes):
            volumes = np.abs(np.linalg.det(jacobians(mesh, nodes, middle)[:, 0]))
            volumes /= math.factorial(middle.size) if mesh.ufl_cell().is_simplex else 1
            volumes *= 2 * np.pi * nodes[..., 0].mean(axis=1) if self._across.shape[1] == 1 else 1
            shares = shares / volumes
        places = cloud.cells, cloud.own // weights.shape[1]
        return sparse.csr_array((shares, places), shape=(mesh.cell_set.size, len(weights)))
