"""The multigrid levels: what stays the same for every step size."""

import functools

import numpy as np

from biotcg import _internals
from biotcg.discretisation.holds import Holds, Normals
from biotcg.discretisation.spaces import Spaces
from biotcg.solvers.operator import Operator
from biotcg.solvers.patches import Patches
from biotcg.solvers.products import Items
from biotcg.solvers.transfer import Transfer

_COARSE_UNKNOWNS = 3000
"""A coarsest mesh with more unknowns than this is coarsened further, in degree."""


class Level:
    """An operator with its free unknowns. Patches and coarser levels are built on first use and kept."""

    def __init__(self, operator: Operator, holds: Holds, finest: bool = True) -> None:
        self.operator, self.holds, self.basis, self._finest = operator, holds, holds.basis, finest
        self._patches: dict[str, Patches] = {}

    @functools.cached_property
    def constrained(self) -> Operator:
        """The operator in the constraints' basis, which is the one that is solved with."""
        return Operator(self.basis.transform(self.operator.cells)) if self.basis.changes else self.operator

    @functools.cached_property
    def held_cells(self) -> Items:
        """The cells on which constraints act."""
        return self.operator.touching(self.holds.bound)

    def patches(self, kind: str) -> Patches:
        if kind not in self._patches:
            # No patch has all cells of a plate, whose motion is left to the coarse level.
            smoothed = self.holds.free.copy()
            smoothed[self.basis.links.shared] = False
            self._patches[kind] = Patches(self.constrained, smoothed, kind)
        return self._patches[kind]

    @functools.cached_property
    def below(self) -> tuple["Level", Transfer] | None:
        """The next coarser level and the transfer from it: in mesh size first, and then in degree."""
        spaces = self.operator.spaces
        if coarser := _internals.coarser_mesh(spaces.mesh):
            mesh, parents = coarser
            coarse = Spaces(mesh, spaces.degree, spaces.scalars)
        elif spaces.vector_degree > 1 and (self._finest or spaces.ranges[-1] > _COARSE_UNKNOWNS):
            parents = None
            degree = max(spaces.degree // 2, 1)
            coarse = Spaces(spaces.mesh, degree, spaces.scalars, None if spaces.degree > 1 else 1)
        else:
            return None
        transfer = Transfer(spaces, coarse, parents)
        holds = Holds(
            coarse,
            transfer.reached(self.holds.alive),
            transfer.reached(self.holds.along_axes),
            _coarse_normals(self.holds.normals, transfer) if self.basis.turns else None,
            self.holds.linked,
        )
        return Level(Operator(transfer.coarsen(self.operator.cells)), holds, False), transfer


def _coarse_normals(normals: Normals, transfer: Transfer) -> Normals:
    """At each coarse node, the main directions among the normals at the fine nodes nearest to it."""
    fine, coarse, dimension = transfer.fine, transfer.coarse, transfer.fine.dimension
    squares = np.zeros((fine.size, dimension, dimension))
    np.add.at(
        squares, normals.nodes * dimension, normals.directions[:, :, None] * normals.directions[:, None]
    )
    squares *= transfer.weights[:, None, None]
    sums = transfer.restriction(dimension**2, power=8)(squares)[: coarse.vector_size : dimension]
    values, vectors = np.linalg.eigh(sums.reshape(-1, dimension, dimension))
    nodes, places = np.nonzero((values > 0.05 * values[:, -1:])[:, ::-1])
    return Normals(nodes, vectors[nodes, :, dimension - 1 - places])
