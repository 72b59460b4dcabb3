"""Refuses cells that are flat, folded or overlapping."""

import numpy as np

from biotcg.errors import InputError
from biotcg.mesh.description import MeshDescription
from biotcg.mesh.rows import row_keys


def position(points: np.ndarray) -> str:
    """The centre of some points, for a message. Map coordinates need many digits."""
    return "(" + ", ".join(f"{value:.9g}" for value in np.atleast_2d(points).mean(axis=0)) + ")"


def tangled(count: int, fault: str, corners: np.ndarray) -> InputError:
    return InputError(
        f"the mesh is tangled: {count} {fault}, the first near {position(corners)}. Mend or remesh it there."
    )


def check_cells(mesh: MeshDescription) -> None:
    if len(folded := np.flatnonzero(mesh.orientations() == 0)):
        raise tangled(len(folded), "cells are flat, folded or not convex", mesh.points[mesh.cells[folded[0]]])
    # The two cells at a facet must lie on its two sides.
    facets = mesh.cells[:, mesh.kind.facets]
    listed = facets.reshape(-1, facets.shape[2])
    _, first, same, counts = np.unique(
        row_keys(listed), return_index=True, return_inverse=True, return_counts=True
    )
    as_first_listed = listed[first[same]].reshape(facets.shape)
    sides = np.bincount(same, np.sign(heights(mesh.points, mesh.cells, as_first_listed)).ravel())
    if len(overlaps := np.flatnonzero((counts > 2) | (np.abs(sides) > 1))):
        raise tangled(
            len(overlaps), "facets have cells that overlap", mesh.points[listed[first[overlaps[0]]]]
        )


def heights(points: np.ndarray, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """The signed distance of each cell's centre from its facets (cell, facet, vertex), as (cell, facet)."""
    centres, columns = points[cells].mean(axis=1), []
    for vertices in facets.swapaxes(0, 1):
        corners = points[vertices]
        normals = normals_of(corners)
        columns.append(((centres - corners.mean(axis=1)) * normals).sum(axis=1))
    return np.column_stack(columns)


def normals_of(corners: np.ndarray) -> np.ndarray:
    """The unit normals of lines, triangles or quadrilaterals (facet, vertex, axis); zero without an area."""
    if corners.shape[2] == 2:
        normals = (corners[:, 1] - corners[:, 0])[:, ::-1] * (1, -1)
    else:
        normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1])
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    return normals / np.where(lengths > 0, lengths, 1)
