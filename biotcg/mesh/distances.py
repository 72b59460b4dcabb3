"""How far the vertices lie from a boundary."""

import itertools

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from biotcg.mesh.geometry import facet_points, node_coordinates
from biotcg.mesh.names import Mesh, Site


def distance_from(mesh: Mesh, site: Site) -> fd.Function:
    """Of degree 1. It goes by a lattice of points on each facet. Collective."""
    facets = np.concatenate(mesh.comm.allgather(facet_points(mesh, site)[1]))  # (facet, node, axis)
    nodes = np.eye(facets.shape[1])
    lattice = np.mean(list(itertools.combinations_with_replacement(nodes, max(12 // len(nodes), 2))), axis=1)
    distance = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    tree = KDTree((lattice @ facets).reshape(-1, facets.shape[2]))
    distance.dat.data_wo[:] = tree.query(node_coordinates(distance.function_space()))[0]
    return distance
