"""The Taylor-Hood spaces, and the flat arrays in which the tuned path holds their values.

A rank's array of unknowns holds those of the vector field, node by node, and then each scalar field's. A
state holds the vector field's integral before these. Global numbers run through the ranks' unknowns in turn.
Every field has a place at every node; where it does not live, that place stays 0 and is not solved for.
"""

import copy
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy import sparse
from ufl.core.expr import Expr

from biotcg.discretisation.equations import VECTOR, Equations, sign
from biotcg.errors import require_integer
from biotcg.mesh.elements import (
    Space,
    basis,
    basis_in_modes,
    cell_nodes,
    cellwise,
    reference_nodes,
    set_values,
    vertex_space,
)
from biotcg.mesh.geometry import map_points
from biotcg.mesh.halo import Halo, ownership
from biotcg.mesh.names import Cells, Mesh, Site, both_faces, cell_mask, lower_faces, names_of
from biotcg.mesh.points import Point, all_holding, locate
from biotcg.mesh.similarity import close_classes, coordinate_noise, geometric_order

_FEW_SHAPES = 100


@dataclass(frozen=True)
class CellLayout:
    """The unknowns of each owned cell: the vector field, component by component, and then each scalar.

    Nodes are ordered by position, so that cells which are translates have equal matrices; but see `is_plain`.
    """

    unknowns: np.ndarray
    """Global numbers, (cell, unknown)."""
    corners: np.ndarray
    """For each of them, a bit for each vertex of the edge, face or cell that it lies inside."""
    orders: tuple[np.ndarray, ...]
    """For each field, Firedrake's local number of each of its nodes, (cell, node)."""
    shapes: np.ndarray
    """A number that translates share."""
    interior: np.ndarray
    """Whether a local unknown lies inside its cell."""
    names: np.ndarray
    """A global number that names each node of the vector field, (cell, node)."""
    is_plain: bool
    """Whether all cells have one order of their nodes, as many simplices do of which few are translates."""


class Spaces:
    """Continuous elements of degree r + 1 for the vector field, and of degree r for each scalar."""

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        scalars: int,
        vector_degree: int | None = None,
        axisymmetric: bool = False,
    ) -> None:
        self._axisymmetric = axisymmetric
        self.mesh, self.comm, self.dimension = mesh, mesh.comm, mesh.geometric_dimension
        self.degree, self.scalars = require_integer("the space degree", degree, 1), scalars
        self.vector_degree = vector_degree or self.degree + 1
        self.vector = fd.VectorFunctionSpace(mesh, "CG", self.vector_degree)
        self.scalar = fd.FunctionSpace(mesh, "CG", self.degree)
        self.of_fields = [self.vector] + [self.scalar] * scalars
        self.slices = _slices([space.node_set.size * space.block_size for space in self.of_fields])
        """Each field's part of an array of unknowns."""
        self.cell_slices = _slices(
            [space.cell_node_map().arity * space.block_size for space in self.of_fields]
        )
        """Each field's part of a cell's unknowns."""
        self.vector_size, self.size = self.slices[VECTOR].stop, self.slices[-1].stop
        self.ranges = ownership(self.comm, self.size)
        # r + 2 Gauss points per axis, which are exact for constant coefficients on affine cells.
        self._measure = {"domain": mesh, "degree": 2 * self.degree + 3}
        self.dx, self.ds = ufl.dx(**self._measure), ufl.ds(**self._measure)
        self._indicators: dict[Cells, fd.Function] = {}

    def weighted(self, integrand: Expr) -> Expr:
        """In a body of revolution, times the circumference."""
        return (
            2 * np.pi * ufl.SpatialCoordinate(self.mesh)[0] * integrand if self._axisymmetric else integrand
        )

    def facet_rule(self, at_nodes: bool) -> dict[str, Any]:
        """The options of a measure on facets. `at_nodes` asks for Lobatto's points, which are the nodes.

        These give the axis of a body of revolution no weight, and tetrahedra have them up to degree 6.
        """
        has_none = self.dimension == 3 and self.mesh.ufl_cell().is_simplex and self.degree > 6
        if not at_nodes or self._axisymmetric or has_none:
            return self._measure
        return {"domain": self.mesh, "degree": self.degree, "scheme": "KMV"}

    def integral(
        self, integrand: Expr, site: Site | None = None, cells: Cells = None, at_nodes: bool = False
    ) -> ufl.Form:
        """Over some cells, or over a site's facets as far as they touch those cells."""
        integrand, sides = self.weighted(integrand), 1
        if cells is not None:
            integrand = self.indicator(cells) * integrand
            sides = ufl.max_value(ufl.avg(self.indicator(cells)), 0.5)
        if site is None:
            return integrand * self.dx
        rule = self.facet_rule(at_nodes)
        outer, inner, split = site.parted(self.mesh)
        halved = both_faces(self.mesh, lower_faces(self.mesh, site, cells)).markers
        outer += tuple(marker for marker in split if marker not in halved)
        forms = [integrand * ufl.ds(outer, **rule)] if outer else []
        forms += [integrand / 2 * ufl.ds(halved, **rule)] if halved else []
        forms += [ufl.avg(integrand) / sides * ufl.dS(inner, **rule)] if inner else []
        return sum(forms, ufl.Form([]))

    def integral_across(self, integrand: Expr, site: Site | None, cells: Cells) -> ufl.Form:
        """Of jumps and averages: over a site's inner facets or all, as far as they lie within some cells."""
        if cells is not None:
            integrand = self.indicator(cells)("+") * self.indicator(cells)("-") * integrand
        return self.weighted(integrand) * ufl.dS(site.inner if site else "everywhere", **self._measure)

    def indicator(self, cells: Cells) -> fd.Function:
        """1 in these cells, and 0 in the others."""
        if cells not in self._indicators:
            self._indicators[cells] = cellwise(
                self.mesh, cell_mask(self.mesh, cells)[: self.mesh.cell_set.size]
            )
        return self._indicators[cells]

    def unknowns_at(self, field: int, nodes: np.ndarray, component: int | np.ndarray = 0) -> np.ndarray:
        """The places of a field's component at owned nodes, in an array of unknowns."""
        return self.slices[field].start + nodes * self.of_fields[field].block_size + component

    @functools.cached_property
    def signs(self) -> np.ndarray:
        """For each unknown, the factor on its equation that makes the system symmetric."""
        return np.concatenate(
            [np.full(part.stop - part.start, float(sign(i))) for i, part in enumerate(self.slices)]
        )

    def unknowns(self, state: np.ndarray) -> np.ndarray:
        """A view of the unknowns in a state."""
        return state[self.vector_size :]

    def split(self, state: np.ndarray) -> list[np.ndarray]:
        """Views of the vector field, of its rate, and of each scalar in a state."""
        return [state[: self.vector_size], *(self.unknowns(state)[part] for part in self.slices)]

    def undifferentiated(self, state: np.ndarray) -> np.ndarray:
        """The fields themselves as an array of unknowns: with the vector field in place of its rate."""
        return np.concatenate([state[: self.vector_size], state[2 * self.vector_size :]])

    def function(self, space: Space, values: np.ndarray, name: str | None = None) -> fd.Function:
        """A new Function with these owned values."""
        function = fd.Function(space, name=name)
        set_values(function, values)
        return function

    @functools.cached_property
    def layout(self) -> CellLayout:
        numbers = self.ranges[self.comm.rank] + np.arange(self.size)
        plain = self.vector_degree > 1 and _has_unlike_simplices(self.mesh)
        parts = [
            self._cell_numbers(space, numbers[part], plain)
            for space, part in zip(self.of_fields, self.slices, strict=True)
        ]
        unknowns, corners, orders, offsets, interior = zip(*parts, strict=True)
        shapes = close_classes(np.hstack(offsets), coordinate_noise(self.mesh))
        joined = np.hstack(unknowns)
        names = joined[:, : orders[VECTOR].shape[1]]
        return CellLayout(joined, np.hstack(corners), orders, shapes, np.hstack(interior), names, plain)

    @functools.cached_property
    def modes(self) -> list[list[np.ndarray]]:
        """Each field's `basis_in_modes`, in the order of a plain layout."""
        return [[each[:, _plain_order(space)] for each in basis_in_modes(space)] for space in self.of_fields]

    @functools.cached_property
    def halo(self) -> Halo:
        """Reaches all unknowns of the owned cells."""
        return Halo(self.comm, self.ranges, [self.layout.unknowns])

    def renumbered(self, unknowns: np.ndarray, names: np.ndarray) -> "Spaces":
        """A copy in which the cells have other unknowns. Collective."""
        other = copy.copy(self)
        other.layout = replace(self.layout, unknowns=unknowns, names=names)
        other.halo = Halo(self.comm, self.ranges, [unknowns])
        return other

    def local_unknowns(self) -> np.ndarray:
        """The owned cells' unknowns in the halo's numbering, (cell, unknown)."""
        return self.halo.local(self.layout.unknowns)

    def kernel_order(self, field: int, cells: np.ndarray, componentwise: bool = False) -> np.ndarray:
        """For each of a field's rows in the layout, that of a kernel, which interleaves components."""
        nodes, width = self.layout.orders[field][cells].astype(int), self.of_fields[field].block_size
        return (
            nodes if componentwise else np.hstack([nodes * width + component for component in range(width)])
        )

    def _cell_numbers(self, space: Space, numbers: np.ndarray, plain: bool) -> tuple[np.ndarray, ...]:
        nodes = reference_nodes(space)
        hats = basis(vertex_space(space), nodes) > 1e-10
        inside = np.asarray(hats.all(axis=1))
        offsets = map_points(self.mesh, nodes)
        offsets -= offsets.mean(axis=1, keepdims=True)
        order = np.tile(_plain_order(space), (len(offsets), 1)) if plain else geometric_order(offsets, inside)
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

    def point_weights(self, points: Sequence[Point], living: Sequence[Cells]) -> sparse.csr_array:
        """Point by point, the rows that give each component of each field from the ranks' owned unknowns.

        On an interface they give the mean of the sides on which the field lives.
        """
        if names_of(self.mesh).faces:
            means = [
                self.mean_of_sides(field, *all_holding(self.mesh, point, cells))
                for point in points
                for field, cells in enumerate(living)
            ]
            return sparse.vstack(means, format="csr")[:, slice(*self.ranges[self.comm.rank :][:2])]
        found = {index: place for index, point in enumerate(points) if (place := locate(self.mesh, point))}
        indices, cells = np.array(list(found), dtype=int), [cell for cell, _ in found.values()]
        references = np.reshape([reference for _, reference in found.values()], (-1, self.dimension))
        count = self.slot_components[-1] + 1
        entries = []
        if cells:
            parts = [
                [np.take_along_axis(basis(space, references), order[cells], axis=1)] * space.block_size
                for space, order in zip(self.of_fields, self.layout.orders, strict=True)
            ]
            rows = count * indices[:, None] + self.slot_components
            entries.append((np.hstack(list(itertools.chain(*parts))), rows, self.layout.unknowns[cells]))
        weights, rows, numbers = map(
            np.vstack, zip(*self.comm.allreduce(entries), strict=True)
        )  # (point, unknown)
        places = numbers - self.ranges[self.comm.rank]
        own = (weights != 0) & (places >= 0) & (places < self.size)
        return sparse.csr_array(
            (weights[own], (rows[own], places[own])), shape=(count * len(points), self.size)
        )

    def mean_of_sides(self, field: int, cells: np.ndarray, references: np.ndarray) -> sparse.csr_array:
        """(component, global unknown): a field at a point that lies in these owned cells. Collective."""
        space, sides = self.of_fields[field], {}
        for cell, reference in zip(cells, references, strict=True):
            weights = basis(space, reference[None])[0, self.layout.orders[field][cell]]
            numbers = self.layout.unknowns[cell, self.cell_slices[field]].reshape(space.block_size, -1)
            own = np.abs(weights) > 1e-12
            # The cells of one side have the same nodes at the point.
            sides[int(numbers[0, np.abs(weights) > 1e-6].min())] = weights[own], numbers[:, own]
        sides = {key: side for of_rank in self.comm.allgather(sides) for key, side in of_rank.items()}
        mean = sparse.csr_array((space.block_size, self.ranges[-1]))
        for weights, numbers in sides.values():
            places = np.repeat(np.arange(len(numbers)), len(weights)), numbers.ravel()
            mean += sparse.csr_array((np.tile(weights, len(numbers)) / len(sides), places), shape=mean.shape)
        return mean

    @functools.cached_property
    def slot_components(self) -> np.ndarray:
        """For each of a cell's unknowns, its place among the components of all fields."""
        sizes = [space.cell_node_map().arity for space in self.of_fields for _ in range(space.block_size)]
        return np.repeat(np.arange(len(sizes)), sizes)

    @functools.cached_property
    def unknown_components(self) -> np.ndarray:
        """The same for each owned unknown."""
        places = [np.arange(len(self.slot_components))[self.components(i)] for i in range(len(self.slices))]
        counts = [space.node_set.size for space in self.of_fields]
        return np.concatenate(list(map(np.tile, places, counts))).astype(np.int8)

    def summed_by_component(self, loads: np.ndarray) -> np.ndarray:
        """The totals of (unknown, column), as (component of a field, column). Collective."""
        parts = [
            loads[part].reshape(space.node_set.size, space.block_size, loads.shape[1]).sum(axis=0)
            for space, part in zip(self.of_fields, self.slices, strict=True)
        ]
        return self.comm.allreduce(np.vstack(parts))

    def components(self, field: int) -> slice:
        """A field's place among the components of all fields."""
        return _slices([space.block_size for space in self.of_fields])[field]


def spaces_for(equations: Equations, degree: int) -> Spaces:
    return Spaces(equations.mesh, degree, len(equations.fields) - 1, axisymmetric=equations.axisymmetric)


def _plain_order(space: Space) -> np.ndarray:
    """The reference cell's, but with the nodes inside it last."""
    inside = (basis(vertex_space(space), reference_nodes(space)) > 1e-10).all(axis=1)
    return np.argsort(inside, kind="stable").astype(np.int16)


def _has_unlike_simplices(mesh: Mesh) -> bool:
    """Collective."""
    if not mesh.ufl_cell().is_simplex:
        return False
    corners = map_points(mesh, reference_nodes(fd.FunctionSpace(mesh, "CG", 1)))
    corners -= corners.mean(axis=1, keepdims=True)
    order = geometric_order(corners, np.zeros(corners.shape[1], dtype=bool))
    rows = np.take_along_axis(corners, order[..., None], axis=1).reshape(-1, math.prod(corners.shape[1:]))
    shapes = len(np.unique(close_classes(rows, coordinate_noise(mesh))))
    return bool(mesh.comm.allreduce(shapes) > max(mesh.comm.allreduce(len(rows)) / 2, _FEW_SHAPES))


def _slices(lengths: list[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(lengths, initial=0))]
