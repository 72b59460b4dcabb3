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

    def __init__(self, operator: Operator, free: np.ndarray, finest: bool = True) -> None:
        self.operator, self.free, self._finest = operator, free, finest
        self._patches: dict[str, Patches] = {}

    @functools.cached_property
    def held_cells(self) -> Items:
        """The cells with prescribed unknowns."""
        return self.operator.touching(~self.free)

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
            coarse = Spaces(mesh, spaces.degree)
        elif spaces.vector_degree > 1 and (self._finest or spaces.ranges[-1] > _COARSE_UNKNOWNS):
            parents = None
            coarse = (
                Spaces(spaces.mesh, spaces.degree // 2) if spaces.degree > 1 else Spaces(spaces.mesh, 1, 1)
            )
        else:
            return None
        transfer = Transfer(spaces, coarse, parents)
        return Level(
            Operator(transfer.coarsen(self.operator.cells)), transfer.coarse_free(self.free), False
        ), transfer
