"""The multigrid levels: what stays the same for every step size."""

import functools
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from biotcg import _internals
from biotcg.discretisation.holds import Holds, Normals
from biotcg.discretisation.spaces import Spaces
from biotcg.solvers.direct.condensation import Skeleton
from biotcg.solvers.direct.shared import SharedFactors
from biotcg.solvers.multigrid.lines import flat_cell_count
from biotcg.solvers.multigrid.patch_inverses import PatchInverses
from biotcg.solvers.multigrid.patches import FLAT, Patches
from biotcg.solvers.multigrid.transfer import Transfer
from biotcg.solvers.operator.blocks import Operator
from biotcg.solvers.operator.products import Items

_COARSE_UNKNOWNS = 3000
_COARSE_SHARE, _COARSE_OPERATIONS = 1.5, 3000
"""The most entries and operations of the coarsest factors, for each one in the finest cell matrices."""
_IF_FACTORED = 1 / 3
"""What is left of the work on those, where only their factors are kept."""


class Level:
    """An operator with its free unknowns. Patches and coarser levels are built on first use and kept."""

    def __init__(self, operator: Operator, holds: Holds, finest: Operator | None = None) -> None:
        """`finest` is given on the levels below it."""
        self.operator, self.holds, self.basis, self._finest = operator, holds, holds.basis, finest
        self._patches: dict[tuple[str, float], Patches] = {}
        self._skeleton: Skeleton | None = None
        self.was_factorised = False
        self._shared: PETSc.PC | None = None
        self.smoothing: dict[Patches, PatchInverses] = {}
        """The real inverses that outlive a step size."""

    def skeleton(self, free: np.ndarray) -> Skeleton:
        comm = self.operator.spaces.comm
        if not self._skeleton or not all(comm.allgather(np.array_equal(free, self._skeleton.free))):
            if self._shared:
                self.close()
            self._skeleton = Skeleton(self.constrained.spaces, free, self.constrained.cells.bridges)
        return self._skeleton

    def shared(self, make: Callable[[], SharedFactors]) -> SharedFactors:
        """The factors that outlive a step size."""
        if self._shared is None:
            # Freeing them is collective. PETSc sees to that for its own objects, whenever Python drops them.
            self._shared = PETSc.PC().createPython(make(), self.operator.spaces.comm)
        return self._shared.getPythonContext()

    def close(self) -> None:
        """Free what outlives a step size, here and below. Collective."""
        self.smoothing.clear()
        if "below" in vars(self) and self.below:
            self.below[0].close()
        if self._shared is not None:
            self._shared.destroy()
            self._shared = None

    @functools.cached_property
    def constrained(self) -> Operator:
        """The operator in the constraints' basis, which is the one that is solved with."""
        return Operator(self.basis.transform(self.operator.cells)) if self.basis.changes else self.operator

    @functools.cached_property
    def held_cells(self) -> Items:
        """The cells on which constraints act."""
        return self.operator.touching(self.holds.bound)

    def patches(self, kind: str, aspect: float = FLAT) -> Patches:
        if (kind, aspect) not in self._patches:
            # No patch has all cells of a plate, whose motion is left to the coarse level.
            smoothed = self.holds.free.copy()
            smoothed[self.basis.links.shared] = False
            self._patches[kind, aspect] = Patches(self.constrained, smoothed, kind, aspect)
        return self._patches[kind, aspect]

    @functools.cached_property
    def below(self) -> tuple["Level", Transfer] | None:
        """The next coarser level and the transfer from it: in mesh size first, and then in degree."""
        spaces = self.operator.spaces
        if coarser := _internals.coarser_mesh(spaces.mesh):
            mesh, parents = coarser
            coarse = Spaces(mesh, spaces.degree, spaces.scalars)
        elif spaces.vector_degree > 1 and not self._is_cheap_to_solve():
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
        return Level(
            Operator(transfer.coarsen(self.operator.cells)), holds, self._finest or self.operator
        ), transfer

    def _is_cheap_to_solve(self) -> bool:
        """Beside the work on the finest level. Lowering the degree further costs iterations."""
        if self._finest is None:
            return False
        if self.operator.spaces.ranges[-1] <= _COARSE_UNKNOWNS:
            return True
        # Flat cells share no work on their lines, and equal degrees serve them badly.
        flat = flat_cell_count(self._finest.spaces, FLAT) * self._finest.cell_size**2
        work = max(
            self._finest.stored_entries() * (_IF_FACTORED if self._finest.spaces.layout.is_plain else 1), flat
        )
        size = self.skeleton(self.holds.free).pattern.dissection
        return size.entries < _COARSE_SHARE * work and size.operations < _COARSE_OPERATIONS * work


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
