"""The connected pieces of a distributed mesh."""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from biotcg import _internals
from biotcg.mesh.elements import cell_nodes
from biotcg.mesh.halo import ownership
from biotcg.mesh.names import Mesh
from biotcg.mesh.nodes import node_numbers


def vertex_numbers(mesh: Mesh) -> np.ndarray:
    """The global numbers of the owned cells' vertices, (cell, vertex). Collective."""
    linear = fd.FunctionSpace(mesh, "CG", 1)
    return node_numbers(linear)[0][cell_nodes(linear)]


def facet_keys(mesh: Mesh, vertices: np.ndarray) -> np.ndarray:
    """A number for each facet of each cell that the cell across it shares, (cell, facet)."""
    # SplitMix64's mixer scatters the vertices' numbers, so that different facets get different sums.
    mixed = vertices.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed = (mixed ^ mixed >> np.uint64(shift)) * np.uint64(factor)
    sums = mixed[:, _internals.facet_nodes(fd.FunctionSpace(mesh, "CG", 1))].sum(axis=2)
    return (sums >> np.uint64(1)).astype(np.int64)


def find_pieces(comm: MPI.Comm, keys: np.ndarray) -> tuple[np.ndarray, int]:
    """For (cell, key): each cell's piece, and their number. Cells with a key in common hang together."""
    distinct, columns = np.unique(keys, return_inverse=True)
    cells = np.repeat(np.arange(len(keys)), keys.shape[1])
    count, labels = components(
        len(keys) + len(distinct), np.column_stack([cells, len(keys) + columns.ravel()])
    )
    ranges = ownership(comm, count)
    of_cells, of_keys = np.split(labels + ranges[comm.rank], [len(keys)])
    if comm.size == 1:
        return of_cells, count
    links = np.unique(meetings(comm, distinct, of_keys[:, None])[..., 0], axis=0)
    count, joined = components(ranges[-1], np.vstack(comm.allgather(links)))
    return joined[of_cells], count


def meetings(comm: MPI.Comm, keys: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Pairs of rows, from any ranks, that chain up all rows with one key: (pair, 2, column).

    Each pair is returned on one rank.
    """
    homes = keys % comm.size
    parcels = comm.alltoall([(keys[homes == rank], rows[homes == rank]) for rank in range(comm.size)])
    keys, rows = (np.concatenate(part) for part in zip(*parcels, strict=True))
    order = np.argsort(keys, kind="stable")
    repeated = np.flatnonzero(np.diff(keys[order]) == 0)
    return np.stack([rows[order[repeated]], rows[order[repeated + 1]]], axis=1)


def components(count: int, links: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of connected components of a graph with links as (link, 2), and each vertex's."""
    graph = sparse.coo_array((np.ones(len(links), dtype=bool), tuple(links.T)), shape=(count, count))
    return connected_components(graph, directed=False) if count else (0, np.empty(0, dtype=int))
