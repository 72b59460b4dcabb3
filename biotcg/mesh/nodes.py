"""Sets of nodes, described so that they can be found in any space and on any level of a hierarchy."""

from dataclasses import dataclass
from typing import Protocol

import firedrake as fd
import numpy as np

from biotcg import _internals
from biotcg.mesh.elements import Space, cell_nodes, reference_nodes, scalar_space
from biotcg.mesh.geometry import map_points
from biotcg.mesh.halo import Halo, ownership
from biotcg.mesh.names import Cells, Markers, Site, cell_mask

AXIS_SLACK = 1e-7
"""Of a cell's outer radius: nearer than that, a node lies on the axis."""


class Nodes(Protocol):
    def of(self, space: Space) -> np.ndarray:
        """Their local numbers, with those of other ranks' nodes in the halo. Collective."""


@dataclass(frozen=True)
class NodesOn:
    """The nodes of a site, as far as it touches some cells."""

    site: Site
    cells: Cells = None

    def of(self, space: Space) -> np.ndarray:
        if self.cells is None:
            return marked_nodes(space, self.site.markers)
        sides = self.site.sides(space.mesh())
        within = cell_mask(space.mesh(), self.cells)[sides.cells]
        slots = _internals.facet_nodes(space)[sides.facets[within]]  # (side, node on it)
        found = _on_any_rank(space, cell_nodes(space)[sides.cells[within, None], slots])
        if self.site.spots:
            found[np.setdiff1d(marked_nodes(space, self.site.spots), NodesOutside(self.cells).of(space))] = (
                True
            )
        return np.flatnonzero(found).astype(np.int32)


@dataclass(frozen=True)
class NodesOutside:
    """The nodes that none of some cells has."""

    cells: Cells

    def of(self, space: Space) -> np.ndarray:
        if self.cells is None:
            return np.empty(0, dtype=np.int32)
        nodes = cell_nodes(space)
        inside = _on_any_rank(space, nodes[cell_mask(space.mesh(), self.cells)[: len(nodes)]])
        return np.flatnonzero(~inside).astype(np.int32)


@dataclass(frozen=True)
class NodesOnAxis:
    """The nodes at x = 0, as far as some cells have them."""

    cells: Cells = None

    def of(self, space: Space) -> np.ndarray:
        mesh, nodes = space.mesh(), cell_nodes(space)
        radii = map_points(mesh, reference_nodes(space))[..., 0]  # (cell, node)
        on_axis = radii <= AXIS_SLACK * radii.max(axis=1, keepdims=True)
        within = cell_mask(mesh, self.cells)[: len(nodes), None]
        return np.flatnonzero(_on_any_rank(space, nodes[on_axis & within])).astype(np.int32)


def owned(nodes: Nodes, space: Space) -> np.ndarray:
    """Those of the nodes that this rank owns. Collective."""
    found = nodes.of(space)
    return found[found < space.node_set.size]


def marked_nodes(space: Space, markers: Markers) -> np.ndarray:
    """The local numbers of the nodes on marked facets, edges and points. Collective."""
    return fd.DirichletBC(scalar_space(space), 0, markers).nodes


def node_numbers(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """The global number of each local node, and each rank's first number. Collective."""
    numbers, comm, count = fd.Function(scalar_space(space)), space.mesh().comm, space.node_set.size
    ranges = ownership(comm, count)
    numbers.dat.data_wo[:] = ranges[comm.rank] + np.arange(count)
    return numbers.dat.data_ro_with_halos.astype(np.int64), ranges


def summed_at_nodes(space: Space, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each local node, the sum over all ranks of the rows of `values` that stand at it. Collective."""
    numbers, ranges = node_numbers(space)
    halo = Halo(space.mesh().comm, ranges, [numbers])
    local = halo.local(numbers)
    return halo.extended(np.column_stack([halo.accumulate(local[nodes], column) for column in values.T]))[
        local
    ]


def _on_any_rank(space: Space, nodes: np.ndarray) -> np.ndarray:
    """For each local node, whether some rank lists it."""
    return summed_at_nodes(space, nodes, np.ones((nodes.size, 1)))[:, 0] > 0
