"""Where the cells of a refined mesh lie in their parents."""

import itertools

import numpy as np

from biotcg import _internals
from biotcg.mesh.elements import reference_nodes, vertex_space
from biotcg.mesh.geometry import map_points
from biotcg.mesh.names import Mesh


def child_vertices(fine: Mesh, coarse: Mesh, parents: np.ndarray) -> np.ndarray:
    """The reference coordinates, in the parent, of each fine cell's vertices: (cell, vertex, axis).

    As refined, each vertex lies on the parent's lattice of halves. Later moves of either mesh are ignored.
    """
    fine, coarse = _internals.unmoved_mesh(fine), _internals.unmoved_mesh(coarse)
    corners = reference_nodes(vertex_space(fine.coordinates.function_space()))
    lattice = np.array(list(itertools.product((0.0, 0.5, 1.0), repeat=corners.shape[1])))
    if len(corners) == corners.shape[1] + 1:
        lattice = lattice[lattice.sum(axis=1) <= 1]
    candidates = map_points(coarse, lattice)[parents]
    vertices = map_points(fine, corners).swapaxes(0, 1)
    nearest = [((candidates - vertex[:, None]) ** 2).sum(axis=2).argmin(axis=1) for vertex in vertices]
    return lattice[np.column_stack(nearest)]
