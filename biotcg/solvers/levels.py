"""The multigrid levels: what stays the same for every step size."""

import functools

import numpy as np

from biotcg import _internals
from biotcg.discretisation.spaces import Spaces
from biotcg.solvers.operator import Operator
from biotcg.solvers.patches import Patches
from biotcg.solvers.products import Items
from biotcg.solvers.transfer import Transfer

_COARSE_UNKNOWNS = 3000
"""A coarsest mesh with more unknowns than this is coarsened further, in degree."""


class Level:
    """An operator with its free unknowns. Patches and coarser levels are built on first use and kept."""

    def __init__(self, operator: Operator, free: np.ndarray, held: np.ndarray, finest: bool = True) -> None:
        """An unknown that is neither free nor held does not exist."""
        self.operator, self.free, self.held, self._finest = operator, free, held, finest
        self._patches: dict[str, Patches] = {}

    @functools.cached_property
    def held_cells(self) -> Items:
        """The cells with prescribed unknowns."""
        return self.operator.touching(self.held)

    def patches(self, kind: str) -> Patches:
        if kind not in self._patches:
            self._patches[kind] = Patches(self.operator, self.free, kind)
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
        held = transfer.reached(self.held)
        operator = Operator(transfer.coarsen(self.operator.cells))
        return Level(operator, transfer.reached(self.free) & ~held, held, False), transfer
