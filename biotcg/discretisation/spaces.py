"""The Taylor-Hood spaces, and the flat arrays in which the tuned path holds their values.

A rank's array of unknowns holds its velocities, node by node, and then its pressures. A state holds the
displacements before these. Global numbers run through the ranks' unknowns in turn.
"""

import functools
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from scipy import sparse
from ufl.core.expr import Expr

from biotcg.errors import require_integer
from biotcg.mesh.elements import Space, basis, cell_nodes, reference_nodes, vertex_space
from biotcg.mesh.geometry import Point, locate, map_points
from biotcg.mesh.halo import Halo, ownership
from biotcg.mesh.names import Mesh, Site
from biotcg.mesh.similarity import close_classes, coordinate_noise, geometric_order


@dataclass(frozen=True)
class CellLayout:
    """The unknowns of each owned cell: the velocity, component by component, and then the pressure.

    Nodes are ordered by position, so that cells which are translates have equal matrices.
    """

    unknowns: np.ndarray
    """Global numbers, (cell, unknown)."""
    corners: np.ndarray
    """For each of them, a bit for each vertex of the edge, face or cell that it lies inside."""
    orders: tuple[np.ndarray, np.ndarray]
    """Firedrake's local number of each velocity node and of each pressure node."""
    shapes: np.ndarray
    """A number that translates share."""
    interior: np.ndarray
    """Whether a local unknown lies inside its cell."""


class Spaces:
    """Continuous elements of degree r + 1 for u and v, and of degree r for p."""

    def __init__(self, mesh: Mesh, degree: int, vector_degree: int | None = None) -> None:
        self.mesh, self.comm, self.dimension = mesh, mesh.comm, mesh.geometric_dimension
        self.degree = require_integer("the space degree", degree, 1)
        self.vector_degree = vector_degree or self.degree + 1
        self.vector = fd.VectorFunctionSpace(mesh, "CG", self.vector_degree)
        self.scalar = fd.FunctionSpace(mesh, "CG", self.degree)
        self.vector_size = self.vector.node_set.size * self.dimension
        self.size = self.vector_size + self.scalar.node_set.size
        self.ranges = ownership(self.comm, self.size)
        # r + 2 Gauss points per axis, which are exact for constant coefficients on affine cells.
        self._measure = {"domain": mesh, "degree": 2 * self.degree + 3}
        self.dx, self.ds = ufl.dx(**self._measure), ufl.ds(**self._measure)

    def integral(self, integrand: Expr, site: Site | None) -> ufl.Form:
        """Over a site's facets, or with None over the body."""
        if site is None:
            return integrand * self.dx
        outer = [integrand * ufl.ds(site.outer, **self._measure)] if site.outer else []
        inner = [ufl.avg(integrand) * ufl.dS(site.inner, **self._measure)] if site.inner else []
        return sum(outer + inner, ufl.Form([]))

    def split(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Views of u, v and p in a state."""
        return (
            state[: self.vector_size],
            state[self.vector_size : 2 * self.vector_size],
            state[2 * self.vector_size :],
        )

    def function(self, space: Space, values: np.ndarray, name: str | None = None) -> fd.Function:
        """A new Function with these owned values."""
        function = fd.Function(space, name=name)
        function.dat.data_wo.reshape(-1)[:] = values
        return function

    @functools.cached_property
    def layout(self) -> CellLayout:
        numbers = self.ranges[self.comm.rank] + np.arange(self.size)
        parts = [
            self._cell_numbers(self.vector, numbers[: self.vector_size]),
            self._cell_numbers(self.scalar, numbers[self.vector_size :]),
        ]
        unknowns, corners, orders, offsets, interior = zip(*parts, strict=True)
        shapes = close_classes(np.hstack(offsets), coordinate_noise(self.mesh))
        return CellLayout(np.hstack(unknowns), np.hstack(corners), orders, shapes, np.hstack(interior))

    @functools.cached_property
    def halo(self) -> Halo:
        """Reaches all unknowns of the owned cells."""
        return Halo(self.comm, self.ranges, [self.layout.unknowns])

    def _cell_numbers(self, space: Space, numbers: np.ndarray) -> tuple[np.ndarray, ...]:
        nodes = reference_nodes(space)
        hats = basis(vertex_space(space), nodes) > 1e-10
        inside = np.asarray(hats.all(axis=1))
        offsets = map_points(self.mesh, nodes)
        offsets -= offsets.mean(axis=1, keepdims=True)
        order = geometric_order(offsets, inside)
        offsets = np.take_along_axis(offsets, order[..., None], axis=1)
        table = (
            self.function(space, numbers)
            .dat.data_ro_with_halos.reshape(-1, space.block_size)
            .astype(np.int32)
        )
        unknowns = table[np.take_along_axis(cell_nodes(space), order, axis=1)].swapaxes(1, 2)
        corners = (hats @ 2 ** np.arange(hats.shape[1])).astype(np.uint8)[order]
        return (
            unknowns.reshape(len(order), len(nodes) * space.block_size),
            np.tile(corners, space.block_size),
            order,
            offsets.reshape(len(order), nodes.size),
            np.tile(np.sort(inside), space.block_size),
        )

    def point_weights(self, point: Point) -> sparse.csr_array:
        """The rows that give the components of v, and then p, at a point from the ranks' owned unknowns."""
        found = locate(self.mesh, point)
        layout, entries = self.layout, None
        if found is not None:
            cell, reference = found
            vector, scalar = (
                basis(space, reference[None])[0, order[cell]]
                for space, order in zip((self.vector, self.scalar), layout.orders, strict=True)
            )
            rows = np.repeat(np.arange(self.dimension + 1), [len(vector)] * self.dimension + [len(scalar)])
            entries = (rows, layout.unknowns[cell], np.hstack([np.tile(vector, self.dimension), scalar]))
        rows, columns, weights = next(filter(None, self.comm.allgather(entries)))
        columns = columns - self.ranges[self.comm.rank]
        mine = (columns >= 0) & (columns < self.size)
        return sparse.csr_array(
            (weights[mine], (rows[mine], columns[mine])), shape=(self.dimension + 1, self.size)
        )
