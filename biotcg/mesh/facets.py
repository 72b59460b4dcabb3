"""The facets of the reference cell, with coordinates and a quadrature rule of their own."""

import numpy as np
from scipy.spatial import Delaunay

from biotcg import _internals
from biotcg.mesh.elements import Space, basis, reference_nodes, vertex_space
from biotcg.mesh.geometry import jacobians


class ReferenceFacet:
    """One of them, in a space. Its own coordinates run from 0 to 1."""

    def __init__(self, space: Space, number: int) -> None:
        self._space, self._linear = space, vertex_space(space)
        self.slots = _internals.facet_nodes(space)[number]
        self._vertices = _internals.facet_nodes(self._linear)[number]
        corners = reference_nodes(self._linear)
        own = corners[self._vertices]
        self._origin, self._axes = own[0], own[1 : corners.shape[1]] - own[0]
        self._outwards, self._is_triangle = own.mean(axis=0) - corners.mean(axis=0), len(own) == 3
        self.nodes = (reference_nodes(space)[self.slots] - self._origin) @ np.linalg.pinv(self._axes)
        """(node, coordinate)."""

    def in_cell(self, points: np.ndarray) -> np.ndarray:
        return self._origin + points @ self._axes

    def basis(self, points: np.ndarray) -> np.ndarray:
        """(point, node)."""
        return basis(self._space, self.in_cell(points))[:, self.slots]

    def hats(self, points: np.ndarray) -> np.ndarray:
        """(point, vertex)."""
        return basis(self._linear, self.in_cell(points))[:, self._vertices]

    def rule(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Gauss's points and weights, with so many along each coordinate."""
        points, weights = np.polynomial.legendre.leggauss(count)
        grid = np.indices([count] * len(self._axes)).reshape(len(self._axes), -1).T
        points, weights = (points[grid] + 1) / 2, (weights[grid] / 2).prod(axis=1)
        if self._is_triangle:
            weights, points[:, 1] = weights * (1 - points[:, 0]), points[:, 1] * (1 - points[:, 0])
        return points, weights

    def lattice(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points that part each side into so many, and the segments or triangles between them."""
        if len(self._axes) == 1:
            return np.linspace(0, 1, count + 1)[:, None], np.arange(count)[:, None] + [0, 1]
        points = np.indices((count + 1, count + 1)).reshape(2, -1).T
        points = points[points.sum(axis=1) <= count] if self._is_triangle else points
        return points / count, Delaunay(points).simplices

    def area_vectors(self, corners: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The outer normal times the stretch of area, (cell, point, axis), in cells with these nodes."""
        slopes = jacobians(self._space.mesh(), corners, self.in_cell(points))
        first, *second = np.moveaxis(slopes @ self._axes.T, 3, 0)
        vectors = np.cross(first, second[0]) if second else first[..., ::-1] * [1, -1]
        return vectors * np.sign((vectors * (slopes @ self._outwards)).sum(axis=2, keepdims=True))

    def nearest(self, nodes: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The coordinates of the point nearest to a target, on a facet whose nodes lie at these places."""
        point = self.nodes.mean(axis=0)
        for _ in range(8):
            x = self.basis(point + 1e-6 * np.eye(len(point) + 1, len(point), -1)) @ (nodes - target)
            point = np.clip(point - x[0] @ np.linalg.pinv((x[1:] - x[0]) / 1e-6), 0, 1)
            point /= max(point.sum(), 1) if self._is_triangle else 1
        return point
