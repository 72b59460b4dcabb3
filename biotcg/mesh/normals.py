"""The normals of walls at their nodes.

A wall counts as smooth where its facets meet at less than the crease angle. Its normal is averaged at the
vertices and interpolated between them, so a polygon acts as the curve that it stands for. With the facets'
own normals a round wall would lock, the more so the finer its straight facets are divided.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from biotcg import _internals
from biotcg.mesh.elements import Space, basis, cell_nodes, cell_values, reference_nodes, vertex_space
from biotcg.mesh.geometry import jacobians, map_points
from biotcg.mesh.halo import owners
from biotcg.mesh.names import Cells, Mesh, Site, cell_mask
from biotcg.mesh.nesting import child_vertices
from biotcg.mesh.nodes import node_numbers
from biotcg.mesh.pieces import components, vertex_numbers

CREASE_DEGREES = 40.0


@dataclass(frozen=True)
class _Facets:
    """Sides of owned cells."""

    cells: np.ndarray
    numbers: np.ndarray


def wall_normals(space: Space, site: Site, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The owned nodes of a site's facets on some cells, and a unit normal for each. Collective.

    A node on a crease comes once for each wall that meets there.
    """
    mesh, comm = space.mesh(), space.mesh().comm
    facets = _facets_of(mesh, site, cells)
    slots = _internals.facet_nodes(space)[facets.numbers]  # (facet, node)
    normals = side_normals(space, site, cells)

    numbers, ranges = node_numbers(space)
    nodes = numbers[cell_nodes(space)[facets.cells[:, None], slots]].ravel()
    normals, homes = normals.reshape(-1, mesh.geometric_dimension), owners(ranges, nodes)
    parcels = comm.alltoall([(nodes[homes == rank], normals[homes == rank]) for rank in range(comm.size)])
    nodes, normals = (np.concatenate(part) for part in zip(*parcels, strict=True))
    walls, means = by_wall(nodes, normals, np.ones(len(nodes)))
    return nodes[np.unique(walls, return_index=True)[1]] - ranges[comm.rank], means


def side_normals(space: Space, site: Site, cells: Cells) -> np.ndarray:
    """The outer normals of this rank's sides at their nodes, (side, node, axis). Collective."""
    mesh = space.mesh()
    facets = _facets_of(mesh, site, cells)
    points = reference_nodes(space)[_internals.facet_nodes(space)[facets.numbers]]
    curved = mesh.coordinates.ufl_element().degree() > 1
    return _own_normals(mesh, facets, points) if curved else _smooth_normals(mesh, facets, points)


def facet_normals(mesh: Mesh, site: Site, cells: Cells) -> np.ndarray:
    """The outer normals of this rank's facets at their vertices, (facet and vertex, axis). Collective."""
    facets, linear = _facets_of(mesh, site, cells), vertex_space(mesh.coordinates.function_space())
    points = reference_nodes(linear)[_internals.facet_nodes(linear)[facets.numbers]]
    return _own_normals(mesh, facets, points).reshape(-1, mesh.geometric_dimension)


def _facets_of(mesh: Mesh, site: Site, cells: Cells) -> _Facets:
    sides = site.sides(mesh)
    within = cell_mask(mesh, cells)[sides.cells]
    return _Facets(sides.cells[within], sides.facets[within])


def _own_normals(mesh: Mesh, facets: _Facets, points: np.ndarray) -> np.ndarray:
    """The outer normals at reference points, which are (facet, point, axis), as the result is."""
    linear = vertex_space(mesh.coordinates.function_space())
    corners, coordinates = reference_nodes(linear), cell_values(mesh.coordinates)
    normals = np.empty(points.shape)
    for number, vertices in enumerate(_internals.facet_nodes(linear)):
        if (chosen := facets.numbers == number).any():
            across = np.linalg.svd(corners[vertices] - corners[vertices[0]])[2][-1]
            across *= np.sign(across @ (corners[vertices[0]] - corners.mean(axis=0)))
            slopes = jacobians(mesh, coordinates[facets.cells[chosen]], points[chosen][0])
            normals[chosen] = across @ np.linalg.pinv(slopes)
    return _unit(normals)


def _smooth_normals(mesh: Mesh, facets: _Facets, points: np.ndarray) -> np.ndarray:
    """At reference points, interpolated between the vertices of the facets as they were before refinement."""
    linear = vertex_space(mesh.coordinates.function_space())
    corners, of_facets = reference_nodes(linear), _internals.facet_nodes(linear)
    own = of_facets[facets.numbers]  # (facet, vertex)
    coarse, ancestors, within = _flat_ancestors(
        mesh, facets, _own_normals(mesh, facets, corners[own]).mean(axis=1)
    )
    hats = _hats(
        linear, np.take_along_axis(within, own[..., None], axis=1)
    )  # (facet, vertex, ancestor's vertex)
    spanned = np.argsort(hats.sum(axis=1) < 1e-9, axis=1, kind="stable")[:, : own.shape[1]]  # (facet, vertex)

    # Each ancestor's facet is met at each of its vertices by exactly one of its descendants.
    meets = np.nonzero(hats > 1 - 1e-9)
    keys = vertex_numbers(coarse)[ancestors[meets[0]], meets[2]]
    normals = _own_normals(mesh, facets, corners[own])[meets[:2]]
    weights = _corner_weights(map_points(mesh, corners)[facets.cells[:, None], own])[meets[:2]]
    everywhere = mesh.comm.allgather((keys, normals, weights))
    walls, means = by_wall(*(np.concatenate(part) for part in zip(*everywhere, strict=True)))
    first = sum(len(part[0]) for part in everywhere[: mesh.comm.rank])

    families = np.unique(np.column_stack([ancestors, spanned]), axis=0, return_inverse=True)[1].ravel()
    at_vertices = np.zeros((families.max(initial=-1) + 1, len(corners), mesh.geometric_dimension))
    at_vertices[families[meets[0]], meets[2]] = means[walls[first : first + len(keys)]]
    return _unit(_hats(linear, _hats(linear, points) @ within) @ at_vertices[families])


def _flat_ancestors(mesh: Mesh, facets: _Facets, normals: np.ndarray) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """The coarsest level whose facets the wall's facets still tile without a bend.

    Also each facet's cell there, and the reference coordinates in it of the fine cell's vertices.
    """
    linear = vertex_space(mesh.coordinates.function_space())
    level, cells = mesh, facets.cells
    within = np.broadcast_to(reference_nodes(linear), (len(cells), *reference_nodes(linear).shape))
    own = _internals.facet_nodes(linear)[facets.numbers]
    while coarser := _internals.coarser_mesh(level):
        placed = _hats(linear, within) @ child_vertices(level, *coarser)[cells]
        on_facet = _hats(linear, np.take_along_axis(placed, own[..., None], axis=1)).sum(axis=1) > 1e-9
        rows = np.column_stack([coarser[1][cells], on_facet])
        _, first, siblings = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        if any(mesh.comm.allgather(np.abs(normals - normals[first][siblings.ravel()]).max(initial=0) > 1e-6)):
            break
        level, cells, within = coarser[0], coarser[1][cells], placed
    return level, cells, within


def _hats(linear: Space, points: np.ndarray) -> np.ndarray:
    """The vertices' basis functions at reference points (facet, point, axis), as (facet, point, vertex)."""
    if not len(points):
        return np.empty((*points.shape[:2], len(reference_nodes(linear))))
    return basis(linear, points.reshape(-1, points.shape[2])).reshape(*points.shape[:2], -1)


def _corner_weights(corners: np.ndarray) -> np.ndarray:
    """For (facet, vertex, axis): N. Max's weights of 1999, which are exact on a circle or a sphere."""
    if corners.shape[1] == 2:
        return 1 / np.linalg.norm(corners - corners[:, ::-1], axis=2)
    neighbours = ([1, 2, 0], [2, 0, 1]) if corners.shape[1] == 3 else ([1, 0, 3, 2], [2, 3, 0, 1])
    a, b = (corners[:, each] - corners for each in neighbours)
    return np.linalg.norm(np.cross(a, b), axis=2) / ((a**2).sum(axis=2) * (b**2).sum(axis=2))


def by_wall(keys: np.ndarray, normals: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Joins normals with one key and no crease between them: a number for each, and each number's mean."""
    places = np.unique(keys, return_inverse=True)[1]
    at = sparse.csr_array((np.ones(len(keys)), (np.arange(len(keys)), places)), shape=(len(keys), len(keys)))
    pairs = np.column_stack((at @ at.T).nonzero())
    smooth = np.einsum("pi,pi->p", *normals[pairs.T]) > np.cos(np.radians(CREASE_DEGREES))
    count, walls = components(len(keys), pairs[smooth])
    sums = np.zeros((count, normals.shape[1]))
    np.add.at(sums, walls, normals * weights[:, None])
    # Around the tip of a cone they may cancel, and then any of them will do.
    sums += 1e-14 * (normals * weights[:, None])[np.unique(walls, return_index=True)[1]]
    return walls, _unit(sums)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
