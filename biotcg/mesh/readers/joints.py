"""Finds where cells touch without being joined: at unmerged nodes, hanging nodes and crossed diagonals.

The facets at such a place belong to one cell each, so only the outer surface is searched.
"""

import itertools
import warnings

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from biotcg.errors import InputError
from biotcg.mesh.description import MeshDescription
from biotcg.mesh.readers.checks import heights, normals_of, position
from biotcg.mesh.rows import count_vertices, distinct_rows, find_rows, row_keys

_BATCH = 20_000


def check_joints(mesh: MeshDescription) -> None:
    """Refuses a joint that does not conform. What may be a crack, or two bodies, gets a warning."""
    listed = mesh.cells[:, mesh.kind.facets].reshape(-1, len(mesh.kind.facets[0]))
    _, first, counts = np.unique(row_keys(listed), return_index=True, return_counts=True)
    facets = listed[first[counts == 1]]
    vertices, reach = np.unique(facets), _reach(mesh, facets)
    tree = KDTree(mesh.points[vertices])

    if mesh.cell_type == "tetrahedron" and len(crossed := _crossed_diagonals(mesh, facets)):
        raise InputError(
            f"the mesh does not conform: {len(crossed)} quadrilateral face(s) are cut along different "
            f"diagonals on their two sides, the first near {position(mesh.points[crossed[0]])}. Remesh it "
            "there, with pyramids between hexahedra and tetrahedra."
        )
    hanging, hosts = np.hstack(
        [
            _on_facets(mesh.points, facets, vertices, tree, reach),
            _on_curves(mesh, facets, vertices, tree, reach),
        ]
    )
    bodies = _bodies(mesh)
    if len(joined := np.unique(hanging[bodies[hanging] == bodies[hosts]])):
        raise InputError(
            f"the mesh does not conform: {len(joined)} hanging node(s) lie on an edge or a face of a cell "
            f"that they are no corner of, the first at {position(mesh.points[joined[0]])}. Remesh it there "
            "without T-junctions."
        )
    distances = tree.query(tree.data, k=2)[0][:, 1]
    if len(twins := vertices[distances <= reach[vertices]]):
        warnings.warn(
            f"{len(twins)} nodes of the mesh coincide with another but are not merged, the first at "
            f"{position(mesh.points[twins[0]])}. The cells there are not joined, as at a crack. If they "
            "should be, merge the nodes (in Gmsh: Coherence, or BooleanFragments).",
            stacklevel=2,
        )
    if len(hanging):
        warnings.warn(
            f"separate bodies of the mesh touch at {len(np.unique(hanging))} hanging node(s), the first at "
            f"{position(mesh.points[hanging[0]])}. They are not joined. If they should be, mesh them as one.",
            stacklevel=2,
        )


def _reach(mesh: MeshDescription, facets: np.ndarray) -> np.ndarray:
    """For each outer vertex, the distance that counts as none: above rounding, yet small for a thin cell."""
    cells = mesh.cells[np.isin(mesh.cells, facets).any(axis=1)]
    widths = np.ptp(mesh.points[cells], axis=1).max(axis=1)
    depths = np.abs(heights(mesh.points, cells, cells[:, mesh.kind.facets])).min(axis=1)
    reach = np.full(len(mesh.points), np.inf)
    np.minimum.at(reach, cells, np.minimum(1e-4 * widths, 1e-2 * depths)[:, None])
    return reach


def _bodies(mesh: MeshDescription) -> np.ndarray:
    """For each point, the number of the body that it belongs to. A shared vertex joins two cells."""
    ends = np.repeat(mesh.cells[:, 0], mesh.kind.vertices), mesh.cells.ravel()
    links = coo_array((np.ones(mesh.cells.size, dtype=bool), ends), shape=(len(mesh.points),) * 2)
    return connected_components(links, directed=False)[1]


def _on_facets(
    points: np.ndarray, facets: np.ndarray, vertices: np.ndarray, tree: KDTree, reach: np.ndarray
) -> np.ndarray:
    """Two rows: the vertices that lie on a facet but at none of its corners, and a corner of that facet."""
    found = []
    for batch in np.array_split(facets, len(facets) // _BATCH + 1):
        corners, margins = points[batch], reach[batch].min(axis=1)
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        near = tree.query_ball_point(centres, radii + margins, return_sorted=False)
        rows = np.repeat(np.arange(len(batch)), list(map(len, near)))
        others = vertices[np.fromiter(itertools.chain.from_iterable(near), dtype=int)]

        low, high = corners.min(axis=1) - margins[:, None], corners.max(axis=1) + margins[:, None]
        boxed = ((points[others] >= low[rows]) & (points[others] <= high[rows])).all(axis=1)
        keep = boxed & (batch[rows] != others[:, None]).all(axis=1)
        rows, others = rows[keep], others[keep]

        offsets, limits = corners[rows] - points[others, None], np.minimum(margins[rows], reach[others])
        at_corner = np.linalg.norm(offsets, axis=2).min(axis=1) <= margins[rows]
        hangs = (_distances(offsets) <= limits) & ~at_corner
        found.append([others[hangs], batch[rows[hangs], 0]])
    return np.hstack(found)


def _distances(corners: np.ndarray) -> np.ndarray:
    """How far facets (facet, vertex, axis) are from the origin. A face is a fan around its centre."""
    following = np.roll(corners, -1, axis=1)
    sides = following - corners
    along = np.clip(-(corners * sides).sum(axis=2) / (sides**2).sum(axis=2).clip(1e-300), 0, 1)
    distances = np.linalg.norm(corners + along[..., None] * sides, axis=2).min(axis=1)
    if corners.shape[2] == 3:
        centres = corners.mean(axis=1)
        for start, end in zip(corners.swapaxes(0, 1), following.swapaxes(0, 1), strict=True):
            triangles = np.stack([centres, start, end], axis=1)
            normals = normals_of(triangles)
            turns = (np.cross(triangles, np.roll(triangles, -1, axis=1)) * normals[:, None]).sum(axis=2)
            # A point above the seam between two triangles of the fan must not slip through by rounding.
            above = (turns > -1e-9 * turns.sum(axis=1, keepdims=True)).all(axis=1)
            distances[above] = np.minimum(distances, np.abs((centres * normals).sum(axis=1)))[above]
    return distances


def _on_curves(
    mesh: MeshDescription, facets: np.ndarray, vertices: np.ndarray, tree: KDTree, reach: np.ndarray
) -> np.ndarray:
    """As `_on_facets`, for the vertices that lie at the middle node of a curved edge."""
    if mesh.bends is None:
        return np.empty((2, 0), dtype=int)
    straight, bent = mesh.bends
    edges = distinct_rows(np.stack([facets, np.roll(facets, 1, axis=1)], axis=2).reshape(-1, 2))
    margins = reach[edges].min(axis=1)
    gaps, nodes = KDTree(straight).query(mesh.points[edges].mean(axis=1))
    distances, nearest = tree.query(bent[nodes])
    hangs = (gaps <= margins) & (distances <= margins)
    return np.array([vertices[nearest[hangs]], edges[hangs, 0]])


def _crossed_diagonals(mesh: MeshDescription, facets: np.ndarray) -> np.ndarray:
    """The vertices of flat hollows between four triangles, which a warped face leaves if it is cut twice."""
    # Each triangle three times: an edge, then the vertex opposite.
    turned = facets[:, [[0, 1, 2], [1, 2, 0], [2, 0, 1]]].reshape(-1, 3)
    keys = row_keys(turned[:, :2])
    order = np.argsort(keys)
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    quadruples = np.column_stack([turned[order[shared]], turned[order[shared + 1], 2]])
    quadruples = quadruples[count_vertices(quadruples) == 4]
    for others in ([0, 2, 3], [1, 2, 3]):
        quadruples = quadruples[find_rows(quadruples[:, others], facets) >= 0]
    if not len(quadruples):
        return quadruples
    quadruples = quadruples[find_rows(quadruples, mesh.cells) < 0]
    a, b, c, d = mesh.points[quadruples].swapaxes(0, 1)
    across = np.cross(b - a, d - c)
    # The gap between the diagonals against the root of twice the area: 0.71 in a regular tetrahedron.
    flat = np.abs(((c - a) * across).sum(axis=1)) < 0.25 * np.linalg.norm(across, axis=1) ** 1.5
    return distinct_rows(quadruples[flat])
