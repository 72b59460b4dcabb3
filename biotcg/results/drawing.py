"""Draws a field on Matplotlib axes: the plane in 2D, the surface in 3D."""

from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from scipy.spatial import KDTree

from biotcg import _internals
from biotcg.mesh.elements import basis, cell_values, reference_nodes, vertex_space

_MOST_TRIANGLES = {2: 100_000, 3: 15_000}
_MOST_STRETCH = 6.0


def draw_field(axes: Any, field: fd.Function, label: str = "") -> None:
    """Colour the body by a Function's values in their own unit, or by a vector's length, with a colour bar.

    For a 3D mesh the axes need ``projection="3d"``. Under MPI all ranks call it, and rank 0 gets the picture.
    """
    mesh = field.function_space().mesh()
    parts = mesh.comm.gather(_sample(field))
    if parts is None:
        return
    triangles = _facet_lattice(mesh.ufl_cell().is_simplex, parts[0][2])[1]
    points, values = (np.concatenate([part[i] for part in parts]) for i in range(2))
    corners = (np.arange(len(points))[:, None, None] * points.shape[1] + triangles).reshape(-1, 3)
    points, values = points.reshape(-1, points.shape[2]), values.ravel()
    corners = corners[np.isfinite(values[corners]).all(axis=1)]  # A field is NaN where it does not live.
    if not len(corners):
        return
    values = np.where(np.isfinite(values), values, values[corners[0, 0]])
    signed = values.min() < -0.05 * values.max() and values.max() > -0.05 * values.min()
    limit, extents = np.abs(values).max(), np.ptp(points, axis=0)
    colours = {"cmap": "RdBu_r", "clim": (-limit, limit)} if signed else {"cmap": "viridis"}
    if mesh.geometric_dimension == 2:
        artist = axes.tripcolor(
            Triangulation(points[:, 0], points[:, 1], corners), values, shading="gouraud", **colours
        )
        axes.set(aspect="equal" if extents.max() <= _MOST_STRETCH * extents.min() else "auto")
        axes.set(**dict(zip(("xlim", "ylim"), np.array([points.min(0), points.max(0)]).T, strict=True)))
    else:
        artist = Poly3DCollection(
            points[corners], array=values[corners].mean(axis=1), antialiased=False, **colours
        )
        axes.add_collection3d(artist)
        axes.set(
            zlabel="z",
            **dict(zip(("xlim", "ylim", "zlim"), np.array([points.min(0), points.max(0)]).T, strict=True)),
        )
        axes.set_box_aspect(np.maximum(extents, extents.max() / _MOST_STRETCH), zoom=0.88)
        axes.locator_params(nbins=4)
    axes.set(xlabel="x", ylabel="y")
    axes.figure.colorbar(artist, ax=axes, label=label, shrink=0.8)


def region_outlines(labels: fd.Function) -> np.ndarray | None:
    """On rank 0: where a cellwise Function changes, as far as `draw_field` shows it; (segment, end, axis)."""
    mesh = labels.function_space().mesh()
    parts = mesh.comm.gather(_sample(labels))
    if parts is None:
        return None
    triangles = _facet_lattice(mesh.ufl_cell().is_simplex, parts[0][2])[1]
    points, values = (np.concatenate([part[i] for part in parts]) for i in range(2))
    edges, uses = np.unique(
        np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)), axis=0, return_counts=True
    )
    segments = points[:, edges[uses == 1]].reshape(-1, 2, points.shape[2])
    middles = segments.mean(axis=1)
    pairs = KDTree(middles).query_pairs(1e-9 * np.ptp(middles, axis=0).max(), output_type="ndarray")
    owners = np.repeat(np.rint(values[:, 0]), len(segments) // len(values))
    return segments[pairs[owners[pairs[:, 0]] != owners[pairs[:, 1]], 0]]


def draw_outlines(axes: Any, segments: np.ndarray) -> None:
    lines = np.pad(segments, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, segments.shape[2])
    axes.plot(*lines.T, color="black", linewidth=0.7, zorder=5)


def _sample(field: fd.Function) -> tuple[np.ndarray, np.ndarray, int]:
    """Points and values on a lattice in each owned cell, or in each boundary facet; and its divisions."""
    space = field.function_space()
    mesh, linear = space.mesh(), vertex_space(space)
    vertices = reference_nodes(linear)
    if mesh.geometric_dimension == 2:
        faces = [(np.arange(mesh.cell_set.size), vertices)]
    else:
        cells, numbers = _internals.exterior_facets(mesh)
        faces = [
            (cells[numbers == i], vertices[nodes]) for i, nodes in enumerate(_internals.facet_nodes(linear))
        ]
    count = mesh.comm.allreduce(sum(len(cells) for cells, _ in faces))
    divisions = int(np.clip(np.sqrt(_MOST_TRIANGLES[mesh.geometric_dimension] / (2 * count)), 1, 8))
    lattice = _facet_lattice(mesh.ufl_cell().is_simplex, divisions)[0]
    coordinates, nodal = cell_values(mesh.coordinates), cell_values(field)
    nodal = nodal.reshape(*nodal.shape[:2], space.block_size)
    points, values = [], []
    for cells, corners in faces:
        reference = corners[0] + lattice @ (corners[1:3] - corners[0])
        points.append(basis(mesh.coordinates.function_space(), reference) @ coordinates[cells])
        sampled = basis(space, reference) @ nodal[cells]
        values.append(np.linalg.norm(sampled, axis=2) if field.ufl_shape else sampled[..., 0])
    return np.concatenate(points), np.concatenate(values), divisions


def _facet_lattice(simplex: bool, divisions: int) -> tuple[np.ndarray, np.ndarray]:
    """Points in the unit triangle or square, and the triangles between them."""
    points = np.indices((divisions + 1, divisions + 1)).reshape(2, -1).T
    if simplex:
        points = points[points.sum(axis=1) <= divisions]
    return points / divisions, Triangulation(*points.T).triangles
