"""The points at which the two faces of an interface act on each other. All ranks hold all of them.

They are the nodes. So each point has one gap and one traction, and a rigid contact is neither locked nor
loose. On segments and quadrilaterals that is Lobatto's rule. A vertex that would stand for no area, as on
quadratic triangles or on the axis, takes some from its neighbours by a change of basis, as Popp and
others proposed in 2012.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from biotcg import _internals
from biotcg.discretisation.clouds import Cloud
from biotcg.discretisation.equations import Equations
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError
from biotcg.formulas.evaluation import Formulas, components
from biotcg.mesh.elements import basis, reference_nodes
from biotcg.mesh.facets import ReferenceFacet
from biotcg.mesh.halo import owners, ownership
from biotcg.mesh.names import Markers, Site, has_marker, lower_faces, names_of
from biotcg.mesh.normals import by_wall, side_normals
from biotcg.mesh.twins import twins_of

_LEAST_AREA, _BORROWED = 0.02, 0.25
"""A vertex with less than this of its facets' mean area takes this share of its linear basis function."""
_NEAR = 0.15
"""Of a facet's size: a point so near to it lies on the interface, which may bend where the facet does not."""
_ASKEW = np.array([1.0, 2**0.5, np.pi])
"""A direction along which no normal is likely to lie."""
_STRAIGHT, _LEVEL = 1e-4, 1e-6
"""How much a fit minds that its values bend within a facet, and that they vary at all."""


class FacePoints:
    """Of one field, on the facets with some lower markers. Making it is collective.

    The points are the same in every phase. Those at which the field is not on both sides have no area.
    """

    def __init__(self, equations: Equations, spaces: Spaces, field: int, lower: Markers) -> None:
        self._equations, self._spaces, self._field = equations, spaces, field
        space, mesh = spaces.of_fields[field], spaces.mesh
        self._twins = twins = twins_of(space)
        self.facets = np.flatnonzero(np.isin(twins.markers, lower))
        """Their places among all split facets. Arrays of facets have a row for each of these."""
        present = lower_faces(mesh, None, equations.fields[field].cells)
        self.markers = twins.markers[self.facets]
        self.present = np.isin(self.markers, present)
        self.positions = twins.x[self.facets]
        self.shapes = [ReferenceFacet(space, each) for each in range(len(_internals.facet_nodes(space)))]
        self.numbers = twins.numbers[self.facets]

        unknowns = _unknowns_of(spaces, field, twins.nodes[self.facets])  # (facet, side, node)
        pairs = np.unique(unknowns.swapaxes(1, 2).reshape(-1, 2), axis=0, return_inverse=True)[1].ravel()
        normals = np.concatenate(spaces.comm.allgather(side_normals(space, Site((), lower), None)))
        points, self.normals = by_wall(pairs, normals.reshape(len(pairs), -1), np.ones(len(pairs)))
        self.of_nodes, self.count = points.reshape(len(self.facets), -1), len(self.normals)
        """The point at each facet's nodes. At a crease each side has its own."""
        self.ends = np.empty((self.count, 2), dtype=int)
        """The global number of the first unknown at each point's lower node, and at its upper one."""
        self.ends[self.of_nodes] = unknowns.swapaxes(1, 2)
        self.x = self.mean(self.positions)
        self._set_areas()

    def _by_number(self, table: Callable[[ReferenceFacet], np.ndarray]) -> np.ndarray:
        return np.array([table(each) for each in self.shapes])[self.numbers]

    def summed(self, values: np.ndarray) -> np.ndarray:
        """From (facet, node, ...) to (point, ...)."""
        sums = np.zeros((self.count, *values.shape[2:]))
        np.add.at(sums, self.of_nodes, values)
        return sums

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The same for the mean."""
        return (self.summed(values).T / np.bincount(self.of_nodes.ravel())).T

    def _set_areas(self) -> None:
        width = self._spaces.dimension
        integrals = np.empty(
            (*self.of_nodes.shape, 1 + width)
        )  # Of each basis function, and times the normal.
        for number in np.unique(self.numbers):
            shape, own = self.shapes[number], self.numbers == number
            points, weights = shape.rule(self._spaces.degree + 3)
            vectors = shape.area_vectors(self._twins.corners[self.facets[own]], points)
            if self._equations.axisymmetric:
                vectors *= 2 * np.pi * (shape.basis(points) @ self.positions[own])[..., :1]
            sizes = np.linalg.norm(vectors, axis=2, keepdims=True)
            integrals[own] = shape.basis(points).T * weights @ np.concatenate([sizes, vectors], axis=2)
        integrals *= self.present[:, None, None]
        self.node_areas = integrals[..., 0]
        self.hats = self._by_number(lambda shape: shape.hats(shape.nodes))  # (facet, node, vertex)
        self.vertices = np.take_along_axis(self.of_nodes, self.hats.argmax(axis=1), axis=1)
        nodal = self.summed(integrals)
        usual = self.summed(self.node_areas.mean(axis=1, keepdims=True) + 0 * self.node_areas)
        borrowing = _BORROWED * (nodal[:, 0] < _LEAST_AREA * usual)
        lent = self._matrix(self.hats * borrowing[self.vertices][:, None], self.vertices, self.count)
        kept = sparse.diags_array(1 - lent.sum(axis=1))
        self._from_nodes = sparse.csr_array(kept.power(-1) @ (sparse.eye_array(self.count) - lent))
        areas = (kept + lent).T @ nodal
        self.areas, self.area_vectors = areas[:, 0], areas[:, 1:]
        if (self.areas[usual > 0] <= 0).any():
            raise InputError("an interface cannot take this space degree on these cells. Use a lower one.")

    def _matrix(self, entries: np.ndarray, columns: np.ndarray, count: int) -> sparse.csr_array:
        """Each point's row, as the mean of its facets'. These are (facet, node, entry) and (facet, entry)."""
        entries = entries / np.bincount(self.of_nodes.ravel())[self.of_nodes, None]
        rows, columns = np.broadcast_arrays(self.of_nodes[..., None], columns[:, None])
        own = np.abs(entries) > 1e-13
        return sparse.csr_array((entries[own], (rows[own], columns[own])), shape=(self.count, count))

    def differences(self, component: int = 0, at_nodes: bool = False) -> sparse.csr_array:
        """(point, global unknown): the upper side's value less the lower one's, where both are there."""
        entries = np.outer((self.areas > 0) & (self.ends[:, 0] != self.ends[:, 1]), [-1.0, 1.0])
        places = np.repeat(np.arange(self.count), 2), self.ends.ravel() + component
        nodal = sparse.csr_array((entries.ravel(), places), shape=(self.count, self._spaces.ranges[-1]))
        nodal.eliminate_zeros()
        return nodal if at_nodes else self._from_nodes @ nodal

    def read(self, unknowns: np.ndarray, width: int) -> np.ndarray:
        """(point, lower or upper, component), from an array of unknowns. Collective."""
        places = self.ends[..., None] + np.arange(width) - self._spaces.ranges[self._spaces.comm.rank]
        own, found = (places >= 0) & (places < len(unknowns)), np.zeros(places.shape)
        found[own] = unknowns[places[own]]
        return self._spaces.comm.allreduce(found)

    @functools.cached_property
    def frames(self) -> np.ndarray:
        """(point, direction, axis): the normal, which points to the upper side, and then those along it."""
        normals = self.normals
        if normals.shape[1] == 2:
            return np.stack([normals, normals[:, ::-1] * [1, -1]], axis=1)
        along = np.cross(normals, _ASKEW)
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        return np.stack([normals, along, np.cross(normals, along)], axis=1)

    def jumps(self, at_nodes: bool = False) -> sparse.csr_array:
        """The same as `differences` for the vector field, along each point's directions in turn."""
        width = self._spaces.dimension
        rows = np.repeat(np.arange(self.count), width)
        parts = [
            sparse.diags_array(self.frames[..., axis].ravel()) @ self.differences(axis, at_nodes)[rows]
            for axis in range(width)
        ]
        return sparse.csr_array(sum(parts))

    def means(self, field: int) -> sparse.csr_array:
        """(point, global unknown): a scalar field's mean over the sides on which it lives, or 0."""
        spaces, cells = self._spaces, self._equations.fields[field].cells
        faces = [names_of(spaces.mesh).faces[each] for each in self.markers]
        lives = np.array([[has_marker(each.region, cells), has_marker(each.beyond, cells)] for each in faces])
        lives &= self.present[:, None]
        shares = lives / np.maximum(lives.sum(axis=1, keepdims=True), 1)
        slots = _internals.facet_nodes(spaces.scalar)
        tables = [
            basis(spaces.scalar, each.in_cell(each.nodes))[:, own]
            for each, own in zip(self.shapes, slots, strict=True)
        ]
        entries = shares[:, None, :, None] * np.array(tables)[self.numbers][:, :, None]
        # Where the field ends, a point has the share of its area that the field reaches.
        sizes = self.node_areas.sum(axis=1, keepdims=True) + 0 * self.node_areas
        entries *= (sizes / np.maximum(self.mean(sizes), np.finfo(float).tiny)[self.of_nodes])[
            ..., None, None
        ]
        columns = _unknowns_of(spaces, field, twins_of(spaces.scalar).nodes[self.facets])
        return self._matrix(
            entries.reshape(*self.of_nodes.shape, -1), columns.reshape(len(columns), -1), spaces.ranges[-1]
        )

    def values(self, expression: Expr, time: float = 0.0) -> np.ndarray:
        """Of an expression in x and t, with its Functions as the lower side has them. Collective."""
        x, twins = self.positions.reshape(-1, self._spaces.dimension), self._twins
        own = np.flatnonzero(
            np.repeat(twins.ranks[self.facets] == self._spaces.comm.rank, self.of_nodes.shape[1])
        )
        references = reference_nodes(self._spaces.of_fields[self._field])[
            self._by_number(lambda shape: shape.slots)
        ]
        cells = np.repeat(twins.cells[self.facets], self.of_nodes.shape[1])
        cloud = Cloud(
            self._spaces.mesh, x, np.zeros(len(x)), own, cells[own], references.reshape(x.shape)[own]
        )
        known = {each: np.moveaxis(cloud.values(each), 0, -1) for each in extract_coefficients(expression)}
        found = Formulas(components(expression), self._equations.time, known)(x.T, time)
        return self.mean(found.T.reshape(*self.of_nodes.shape, *expression.ufl_shape))

    def taken_from(self, other: "FacePoints", values: np.ndarray) -> np.ndarray:
        """The values (point, entry) of other points on the facets that both have; elsewhere NaN."""
        _, ours, theirs = np.intersect1d(self.facets, other.facets, return_indices=True)
        found = np.zeros((*self.of_nodes.shape, 1 + values.shape[1]))
        found[ours] = np.column_stack([np.ones(len(values)), values])[other.of_nodes[theirs]]
        found[ours[~other.present[theirs]]] = 0
        counts, sums = np.split(self.summed(found), [1], axis=1)
        return np.divide(sums, counts, np.full(sums.shape, np.nan), where=counts > 0)

    def fit(self, conditions: sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
        """Gives the points' values that meet (condition, point). What these leave open is extrapolated."""
        count = self.of_nodes.shape[1]
        lines = self._by_number(lambda shape: np.column_stack([shape.nodes, np.ones(count)]))
        penalties = _STRAIGHT**2 * (np.eye(count) - lines @ np.linalg.pinv(lines))
        penalties += _LEVEL**2 * (np.eye(count) - 1 / count)
        rows, columns = np.broadcast_arrays(self.of_nodes[..., None], self.of_nodes[:, None])
        entries = (penalties * self.present[:, None, None]).ravel()
        smooth = sparse.csr_array((entries, (rows.ravel(), columns.ravel())), shape=(self.count,) * 2)
        whole = conditions.T @ conditions + smooth + _LEVEL**3 * sparse.eye_array(self.count)
        factors = splu(sparse.csc_array(whole), "MMD_AT_PLUS_A", 0.0)
        return lambda right: factors.solve(conditions.T @ right)

    def weights_at(self, target: np.ndarray) -> list[tuple[int, np.ndarray, float]]:
        """The facets near a point: each with its nodes' weights there, and its relative distance."""
        centres, size = self.positions.mean(axis=1), np.ptp(self._twins.x, axis=(0, 1)).max()
        radii, found = np.linalg.norm(self.positions - centres[:, None], axis=2).max(axis=1), []
        for facet in np.flatnonzero(np.linalg.norm(centres - target, axis=1) <= 1.01 * radii):
            shape, nodes = self.shapes[self.numbers[facet]], self.positions[facet]
            weights = shape.basis(shape.nearest(nodes, target)[None])[0]
            if (miss := np.linalg.norm(weights @ nodes - target)) <= 2 * _NEAR * radii[facet]:
                found.append((int(facet), weights, miss / size))
        return found

    def areas_on(self, markers: Markers) -> np.ndarray:
        """The parts of the points' areas that lie on the facets with these markers."""
        sizes = self.node_areas.sum(axis=1, keepdims=True) + 0 * self.node_areas
        whole, own = (self.summed(sizes * each) for each in (1, np.isin(self.markers, markers)[:, None]))
        return self.areas * np.divide(own, whole, 0 * own, where=whole > 0)


def _unknowns_of(spaces: Spaces, field: int, nodes: np.ndarray) -> np.ndarray:
    """The global numbers of a field's first unknowns, at nodes with these global numbers. Collective."""
    space = spaces.of_fields[field]
    ranges = ownership(spaces.comm, space.node_set.size)
    firsts, ranks = (
        spaces.ranges[:-1] + spaces.comm.allgather(spaces.slices[field].start),
        owners(ranges, nodes),
    )
    return firsts[ranks] + space.block_size * (nodes - ranges[ranks])
