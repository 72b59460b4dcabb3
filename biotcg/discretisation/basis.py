"""The change of variables that turns every constraint into a prescribed value.

At a node on an inclined wall, the vector field's components are turned so that one lies along the normal. An
unknown that must equal another, its leader, is replaced by the difference of the two. With x = T y, rollers,
plates and ties then all prescribe entries of y, and the solvers see cells with turned matrices, in which a
follower has its leader's number.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from biotcg.discretisation.cell_matrices import CellMatrices
from biotcg.discretisation.equations import VECTOR, Block
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.halo import Halo
from biotcg.mesh.names import names_of


@dataclass(frozen=True)
class Frames:
    nodes: np.ndarray
    """The owned nodes that are turned."""
    rows: np.ndarray
    """The direction of each of their new components, (node, component, axis)."""


@dataclass(frozen=True)
class Links:
    followers: np.ndarray
    """Their places among the owned unknowns."""
    leaders: np.ndarray
    """The global number of each one's leader."""
    names: np.ndarray
    """For each owned node of the vector field, a global number that it shares with its ties and twins."""
    shared: np.ndarray
    """The owned unknowns that lead a whole plate."""


class Basis:
    """Arrays are (owned unknown, ...), and every method is collective."""

    def __init__(self, spaces: Spaces, frames: Frames, links: Links) -> None:
        self._spaces, self.frames, self.links = spaces, frames, links
        self.turns = any(spaces.comm.allgather(len(frames.nodes) > 0))
        self.joins = any(spaces.comm.allgather(len(links.followers) > 0)) or bool(names_of(spaces.mesh).faces)
        self.changes = self.turns or self.joins
        self._turned = spaces.unknowns_at(VECTOR, frames.nodes[:, None], np.arange(spaces.dimension))
        self._inverses = np.linalg.inv(frames.rows)  # (node, axis, component)
        if self.joins:
            self._halo = Halo(spaces.comm, spaces.ranges, [links.leaders])
            self._leaders = self._halo.local(links.leaders)

    def local(self, x: np.ndarray) -> np.ndarray:
        """T^-1 x."""
        if not self.changes:
            return x
        y = self._times(self.frames.rows, x)
        y[self.links.followers] -= self.of_leaders(y)
        return y

    def expand(self, y: np.ndarray) -> np.ndarray:
        """T y."""
        if not self.changes:
            return y
        joined = y.copy()
        joined[self.links.followers] += self.of_leaders(y)
        return self._times(self._inverses, joined)

    def contract(self, loads: np.ndarray) -> np.ndarray:
        """T^T loads."""
        if not self.changes:
            return loads
        result = self._times(self._inverses.swapaxes(1, 2), loads)
        if self.joins:
            columns = result.reshape(len(result), int(np.prod(result.shape[1:]))).T
            for column in columns:
                column += self._halo.accumulate(self._leaders, column[self.links.followers])
        return result

    def spread(self, loads: np.ndarray) -> np.ndarray:
        """T^-T loads, for loads that are 0 at the followers."""
        return self._times(self.frames.rows.swapaxes(1, 2), loads) if self.turns else loads

    def of_leaders(self, values: np.ndarray) -> np.ndarray:
        """The row of each follower's leader."""
        return self._halo.extended(values)[self._leaders] if self.joins else values[:0]

    def over_links(self, values: np.ndarray) -> np.ndarray:
        """For each unknown, the sum of the values at all unknowns that must equal it."""
        if not self.joins:
            return values
        sums = values + self._halo.accumulate(self._leaders, values[self.links.followers])
        sums[self.links.followers] = self.of_leaders(sums)
        return sums

    def involved(self) -> np.ndarray:
        """Whether T differs from the identity in an unknown's row or column."""
        found = np.zeros(self._spaces.size, dtype=bool)
        found[self._turned] = found[self.links.followers] = True
        return found | (self._halo.accumulate(self._leaders) > 0) if self.joins else found

    def directions(self) -> np.ndarray:
        """The direction of each of the vector field's new components, (unknown, axis); 0 for scalars."""
        spaces = self._spaces
        rows = np.zeros((spaces.size, spaces.dimension))
        rows[: spaces.vector_size] = np.tile(np.eye(spaces.dimension), (spaces.vector.node_set.size, 1))
        rows[self._turned] = self.frames.rows
        return rows

    def matrix(self) -> sparse.csr_array:
        """The owned rows of T without the followers' columns, by global numbers."""
        spaces, numbers = self._spaces, self._numbers()
        plain = np.setdiff1d(np.arange(spaces.size), self._turned)
        rows, columns = np.broadcast_arrays(self._turned[:, :, None], numbers[self._turned][:, None, :])
        entries = np.append(np.ones(len(plain)), self._inverses)
        places = np.append(plain, rows), np.append(numbers[plain], columns)
        return sparse.csr_array((entries, places), shape=(spaces.size, spaces.ranges[-1]))

    def _times(self, matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
        result = values.copy()
        result[self._turned] = np.einsum("nij,nj...->ni...", matrices, values[self._turned])
        return result

    def _numbers(self) -> np.ndarray:
        """Each owned unknown's global number, or its leader's."""
        numbers = self._spaces.ranges[self._spaces.comm.rank] + np.arange(self._spaces.size)
        numbers[self.links.followers] = self.links.leaders
        return numbers

    def transform(self, cells: CellMatrices) -> CellMatrices:
        """T^T K T, cell by cell."""
        spaces, local = self._spaces, self._spaces.local_unknowns()
        nodes = local[:, : spaces.layout.orders[VECTOR].shape[1]]  # (cell, node): its first component
        bridges, first = cells.bridges, spaces.ranges[spaces.comm.rank]
        if self.turns:
            cells = self._turn(cells, nodes)
        if self.joins:
            names = np.pad(
                np.repeat(self.links.names, spaces.dimension), (0, spaces.size - spaces.vector_size)
            )
            unknowns, names = (
                spaces.halo.extended(each).astype(np.int32) for each in (self._numbers(), names)
            )
            cells = replace(cells, spaces=spaces.renumbered(unknowns[local], names[nodes]))
        if bridges:
            bridges = bridges.mapped(spaces, lambda rows: rows[:, first : first + spaces.size] @ self._matrix)
        return replace(cells, bridges=bridges)

    @functools.cached_property
    def _matrix(self) -> sparse.csr_array:
        return self.matrix()

    def _turn(self, cells: CellMatrices, nodes: np.ndarray) -> CellMatrices:
        """Each cell with a turned node becomes a kind of its own."""
        spaces, dimension = self._spaces, self._spaces.dimension
        changes = np.zeros((spaces.size, dimension, dimension))
        changes[self._turned[:, 0]] = self._inverses - np.eye(dimension)
        changes = spaces.halo.extended(changes)
        turned = np.asarray(changes.any(axis=(1, 2)))[nodes].any(axis=1)
        frames = changes[nodes[turned]] + np.eye(dimension)  # (cell, node, axis, component)
        kept, plain_kinds = np.unique(cells.kinds[~turned], return_inverse=True)
        kinds = np.empty(len(turned), dtype=int)
        kinds[~turned], kinds[turned] = plain_kinds, len(kept) + np.arange(turned.sum())

        blocks: dict[Block, Any] = {}
        for key, block in cells.blocks.items():
            own = block[cells.kinds[turned]]
            if key.componentwise:
                # In turned cells the components no longer part, so these get a whole block.
                blocks[key] = np.concatenate([block[kept], np.zeros_like(own)])
                key, own = replace(key, componentwise=False), np.kron(np.eye(dimension), own)
                plain = np.zeros((len(kept), *own.shape[1:]))
            else:
                plain = block[kept]
            own = _turn_columns(own, frames) if key.columns == VECTOR else own
            own = _turn_columns(own.swapaxes(1, 2), frames).swapaxes(1, 2) if key.rows == VECTOR else own
            blocks[key] = np.concatenate([plain, own]) + blocks.get(key, 0)
        return CellMatrices(spaces, kinds, blocks)


def _turn_columns(matrices: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """(cell, row, axis and node) to (cell, row, component and node)."""
    by_axis = matrices.reshape(*matrices.shape[:2], frames.shape[2], frames.shape[1])
    return np.einsum("cran,cnak->crkn", by_axis, frames).reshape(matrices.shape)
