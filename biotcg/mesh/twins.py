"""Where the mesh is split: the nodes that face each other. They are few, and all ranks hold all of them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from biotcg import _internals
from biotcg.mesh.elements import Space, basis, cell_nodes, cell_values, reference_nodes
from biotcg.mesh.names import Markers, Mesh, Site, lower_faces, names_of
from biotcg.mesh.nodes import node_numbers


@dataclass(frozen=True)
class Twins:
    """The split facets, rank by rank as their lower sides are owned. Nodes come in that side's order."""

    markers: np.ndarray
    """Those of the lower sides."""
    nodes: np.ndarray
    """Global numbers, (facet, lower or upper, node). At the rim of a crack the two are the same."""
    x: np.ndarray
    """(facet, node, axis)."""
    numbers: np.ndarray
    """Each facet's number within its lower cell."""
    corners: np.ndarray
    """That cell's coordinate nodes, (facet, node, axis)."""
    ranks: np.ndarray
    cells: np.ndarray
    """That cell's owner, and its number there."""

    def pairs(self, lower: Markers) -> np.ndarray:
        """The different nodes that face each other on some facets, (pair, lower or upper)."""
        found = self.nodes[np.isin(self.markers, lower)].swapaxes(1, 2).reshape(-1, 2)
        return np.unique(found[found[:, 0] != found[:, 1]], axis=0)


def twins_of(space: Space) -> Twins:
    """Collective."""
    mesh, degree = space.mesh(), space.ufl_element().degree()
    known = vars(mesh).setdefault("biotcg_twins", {})
    corners = cell_values(mesh.coordinates)
    if degree not in known or not all(mesh.comm.allgather(np.array_equal(known[degree][0], corners))):
        known[degree] = corners, _found(mesh, space)
    return known[degree][1]


def _found(mesh: Mesh, space: Space) -> Twins:
    lower, faces = lower_faces(mesh), names_of(mesh).faces
    markers, nodes, x, *others = _gathered(mesh, space, lower)
    upper_nodes, upper_x = _gathered(mesh, space, tuple(faces[each].twin for each in lower))[1:3]
    facing = KDTree(upper_x.mean(axis=1)).query(x.mean(axis=1))[1]
    order = np.linalg.norm(x[:, :, None] - upper_x[facing, None], axis=3).argmin(axis=2)
    across = np.take_along_axis(upper_nodes[facing], order, axis=1)
    return Twins(markers, np.stack([nodes, across], axis=1), x, *others)


def _gathered(mesh: Mesh, space: Space, markers: Markers) -> list[np.ndarray]:
    """The arrays of `Twins`, for one side."""
    sides = [Site((), (marker,)).sides(mesh) for marker in sorted(markers)]
    cells, numbers = (np.concatenate([each[column] for each in sides]) for column in range(2))
    slots, corners = _internals.facet_nodes(space)[numbers], cell_values(mesh.coordinates)[cells]
    own = (
        np.repeat(sorted(markers), [len(each.cells) for each in sides]),
        node_numbers(space)[0][cell_nodes(space)[cells[:, None], slots]],
        basis(mesh.coordinates.function_space(), reference_nodes(space))[slots] @ corners,
        numbers,
        corners,
        np.full(len(cells), mesh.comm.rank),
        cells,
    )
    return [np.concatenate(each) for each in zip(*mesh.comm.allgather(own), strict=True)]
