"""Arrays of unknowns as rows by node, in an order that does not depend on the number of ranks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.elements import Space, cell_nodes, cell_values
from biotcg.mesh.geometry import node_coordinates
from biotcg.mesh.nodes import summed_at_nodes

_KINDS = ("vector", "scalar")


class NodeTable:
    """Every method is collective."""

    def __init__(self, spaces: Spaces) -> None:
        self._spaces = spaces
        self._keys = [_keys(space) for space in (spaces.vector, spaces.scalar)]

    def gather(self, columns: np.ndarray) -> dict[str, Any]:
        """An archive's arrays from (unknown, column), on the first rank."""
        spaces = self._spaces
        arrays = {f"keys_{kind}": self._gathered(keys) for kind, keys in zip(_KINDS, self._keys, strict=True)}
        for index, (space, part) in enumerate(zip(spaces.of_fields, spaces.slices, strict=True)):
            arrays[f"values_{index}"] = self._gathered(
                columns[part].reshape(-1, space.block_size, columns.shape[1])
            )
        return arrays

    def scatter(self, arrays: Mapping[str, np.ndarray]) -> np.ndarray | None:
        """The owned (unknown, column) from an archive's arrays; None if its nodes are not this mesh's."""
        vector, scalar = (
            self._rows(keys, arrays[f"keys_{kind}"]) for kind, keys in zip(_KINDS, self._keys, strict=True)
        )
        if vector is None or scalar is None:
            return None
        parts = [
            arrays[f"values_{index}"][rows]
            for index, rows in enumerate([vector] + [scalar] * self._spaces.scalars)
        ]
        return np.vstack([part.reshape(-1, part.shape[2]) for part in parts])

    def _gathered(self, rows: np.ndarray) -> Any:
        comm = self._spaces.comm
        if comm.size == 1:
            return rows
        sizes = comm.allgather(rows.size)
        whole = np.empty(sum(sizes) if comm.rank == 0 else 0)
        comm.Gatherv(np.ascontiguousarray(rows), (whole, sizes) if comm.rank == 0 else None)
        return whole.reshape(-1, *rows.shape[1:])

    def _rows(self, keys: np.ndarray, stored: np.ndarray) -> np.ndarray | None:
        """The stored row of each own node. Every node must have one, and every row a node on some rank."""
        comm, uses = self._spaces.comm, np.zeros(len(stored), dtype=np.intc)
        matched = keys.shape[1] == stored.shape[1]
        if matched:
            distances, nearest = KDTree(stored, balanced_tree=False).query(keys)
            matched = distances.max(initial=0) <= 1e-10 * np.abs(stored).max()
            uses[nearest] = 1
        comm.Allreduce(MPI.IN_PLACE, uses)
        return nearest if all(comm.allgather(matched)) and uses.all() else None


def _keys(space: Space) -> np.ndarray:
    nodes, centres = cell_nodes(space), cell_values(space.mesh().coordinates).mean(axis=1)
    values = np.repeat(np.column_stack([centres, np.ones(len(centres))]), nodes.shape[1], axis=0)
    sums = summed_at_nodes(space, nodes, values)[: space.node_set.size]
    return np.hstack([node_coordinates(space), sums[:, :-1] / sums[:, -1:]])
