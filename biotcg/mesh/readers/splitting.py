"""Cuts cells of mixed kinds into triangles or tetrahedra that meet facet to facet.

In 3D, all vertices are put in one order. Each quadrilateral face is cut from its first vertex, so that the
two cells at it agree, and each cell is filled by joining its own first vertex to the triangles around it.
"""

import numpy as np

from biotcg.mesh.readers.checks import tangled
from biotcg.mesh.readers.raw import ElementGroup
from biotcg.mesh.rows import count_vertices, row_keys


def needs_splitting(blocks: list[ElementGroup]) -> bool:
    shapes = {block.element.shape for block in blocks}
    if len(shapes) > 1 or shapes & {"prism", "pyramid"}:
        return True
    return any((count_vertices(block.vertices) < block.element.vertices).any() for block in blocks)


def split_cells(blocks: list[ElementGroup], points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points with any new ones, the simplices, and the cell of each, counted through the blocks."""
    parts, origins, count = [], [], 0
    centred: list[np.ndarray] = []
    for block in blocks:
        cells, element = block.vertices, block.element
        if element.vertices == element.dimension + 1:
            pieces = cells[:, None].copy()
        elif element.dimension == 2:
            pieces = _halves(cells, points)
        else:
            pieces = _cones(block, points)
            # A warped cell may hide a face from its first vertex. It is filled from its centre instead.
            warped = ~_fill_their_cells(pieces, points)
            pieces[warped, :, 0] = len(points) + sum(map(len, centred)) + np.arange(warped.sum())[:, None]
            centred.append(np.pad(cells[warped], ((0, 0), (0, 8 - element.vertices)), constant_values=-1))
        proper = count_vertices(pieces) == element.dimension + 1
        if len(flat := np.flatnonzero(~proper.any(axis=1))):
            raise tangled(len(flat), "cells are flat", points[cells[flat[0]]])
        parts.append(pieces[proper])
        origins.append(count + np.nonzero(proper)[0])
        count += len(cells)
    simplices = np.vstack(parts)
    if sum(map(len, centred)):
        points, simplices = _with_centres(points, simplices, np.vstack(centred))
    return points, simplices, np.concatenate(origins)


def split_faces(faces: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The triangles of faces, (face, triangle, vertex). Those of a collapsed face may repeat a vertex."""
    if faces.shape[1] == 3:
        return faces[:, None]
    return _from_first(faces, _precedence(faces, points))


def _halves(quadrilaterals: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The triangles on either side of the shorter diagonal, (cell, triangle, vertex)."""
    lengths = np.linalg.norm(points[quadrilaterals[:, :2]] - points[quadrilaterals[:, 2:]], axis=2)
    turned = np.where(lengths[:, :1] <= lengths[:, 1:], quadrilaterals, np.roll(quadrilaterals, 1, axis=1))
    return turned[:, [[0, 1, 2], [0, 2, 3]]]


def _precedence(vertices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The place of each vertex in an order that depends on positions, and not on the file's numbers.

    It runs across the plan in a direction that no grid follows, and up each column. So the top and the base
    of a thin, warped layer are cut alike, and do not pass through each other.
    """
    used, local = np.unique(vertices, return_inverse=True)
    x, y, z = points[used].T
    return np.argsort(np.lexsort((z, x + y / np.e)))[local].reshape(vertices.shape)


def _from_first(faces: np.ndarray, precedence: np.ndarray) -> np.ndarray:
    turns = (precedence.argmin(axis=1)[:, None] + np.arange(4)) % 4
    return np.take_along_axis(faces, turns, axis=1)[:, [[0, 1, 2], [0, 2, 3]]]


def _cones(block: ElementGroup, points: np.ndarray) -> np.ndarray:
    """Each cell's first vertex joined to all its triangles, (cell, piece, vertex). Some pieces are void."""
    cells, precedence = block.vertices, _precedence(block.vertices, points)
    triangles = []
    for facet in block.element.facets:
        faces = cells[:, facet]
        if len(facet) == 3:
            triangles.append(faces[:, None])
            continue
        pinched = (faces[:, :2] == faces[:, 2:]).any(axis=1) & (count_vertices(faces) == 3)
        if pinched.any():
            raise tangled(pinched.sum(), "faces have one node at opposite corners", points[faces[pinched][0]])
        triangles.append(_from_first(faces, precedence[:, facet]))
    bases = np.concatenate(triangles, axis=1)
    tips = cells[np.arange(len(cells)), precedence.argmin(axis=1)]
    return np.concatenate([np.broadcast_to(tips[:, None, None], (*bases.shape[:2], 1)), bases], axis=2)


def _fill_their_cells(pieces: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether each cell's tetrahedra have one orientation, and none is much flatter than the rest."""
    proper = count_vertices(pieces) == 4
    tips, *others = pieces[proper].T
    a, b, c = (points[vertices] - points[tips] for vertices in others)
    volumes = np.zeros(proper.shape)
    volumes[proper] = (np.cross(a, b) * c).sum(axis=1)
    total = volumes.sum(axis=1, keepdims=True)
    return (~proper | (volumes * np.sign(total) > 1e-3 * np.abs(total))).all(axis=1)


def _with_centres(
    points: np.ndarray, simplices: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Adds the centres of cells, padded with -1. A cell that is listed twice gets one centre."""
    _, first, same = np.unique(row_keys(cells + 1), return_index=True, return_inverse=True)
    given = cells[first, :, None] >= 0
    centres = np.where(given, points[cells[first]], 0).sum(axis=1) / given.sum(axis=1)
    numbers = np.concatenate([np.arange(len(points)), len(points) + same])
    return np.vstack([points, centres]), numbers[simplices]
