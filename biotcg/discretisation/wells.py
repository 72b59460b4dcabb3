"""What wells add to the equations: loads, and a symmetric term of low rank that needs no kernel.

With the means B on the discs and the conductances c, the ground gains B^T c (level + head - B x). A given
rate fixes the well's one level, which leaves c - c c^T / sum(c) between the pieces. What is not
linear comes from `bores.py`.
"""

import functools
import warnings
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from ufl.core.expr import Expr

from biotcg.discretisation.bores import Bore
from biotcg.discretisation.equations import VALUE, Block, Equations, Integral, Screen, Tie
from biotcg.discretisation.screens import Pieces, pieces_of
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError
from biotcg.mesh.elements import cellwise

_MOST_DOUBT, _MOST_DRAINED = 0.02, 0.1
_TINY = 1e-40


def _inflows(screen: Screen, pieces: Pieces, drives: np.ndarray) -> np.ndarray:
    """Those of the pieces, if these differences act and the well's given value is 0."""
    mean = 0 if screen.held else np.average(drives, weights=pieces.conductances)
    return pieces.conductances * (drives - mean)


def load_weights(screen: Screen, spaces: Spaces, of_heads: bool) -> sparse.csr_array:
    """(1, owned unknown): the load of a unit of the well's given value, or of its fluid's weight."""
    pieces = pieces_of(screen, spaces)
    unit = pieces.conductances / (1 if screen.held else pieces.conductances.sum())
    return (
        sparse.csr_array((_inflows(screen, pieces, pieces.heads) if of_heads else unit)[None]) @ pieces.means
    )


class Wells:
    """Those of one phase. It is false if they are loads alone. Every method is collective."""

    def __init__(self, equations: Equations, spaces: Spaces) -> None:
        self._equations, self._spaces = equations, spaces
        self._all = [(screen, pieces_of(screen, spaces)) for screen in equations.screens]
        self._joining = [(screen, each) for screen, each in self._all if screen.held or len(each.heads) > 1]
        self.bores = [Bore(screen, equations, spaces) for screen in equations.screens]
        self._nonlinear = [each for each in self.bores if not each.is_linear]
        self.is_linear = not self._nonlinear

    def __bool__(self) -> bool:
        return bool(self._joining or self._nonlinear)

    def check(self, prescribed: np.ndarray) -> None:
        """Refuse those whose flow is not radial. `prescribed` marks the owned unknowns that are."""
        comm = self._spaces.comm
        for bore in self.bores:
            carried = bore.screen.carried
            if carried and carried.given is not None and not bore.capacities.any():
                raise InputError(
                    f"{bore.screen.label}: its temperature has no effect, since the flow carries no heat "
                    "there. Give the ground at its screen fluid_specific_heat and fluid_density."
                )
        for screen, pieces in self._all:
            on_held = comm.allreduce(pieces.on_axis @ (1.0 * prescribed))
            if np.average(np.abs(on_held - 1) < 1e-6, weights=pieces.conductances) > 0.5:
                raise InputError(f"{screen.label}: it lies where its field is prescribed. Move it off there.")
            if pieces.is_cut and self._equations.all_of(Tie):
                raise InputError(
                    f"{screen.label}: with tied sides it cannot lie on a boundary. Move it inside."
                )
            drained = comm.allreduce(pieces.at_mirrors @ (1.0 * prescribed)) > 0.9
            if np.average(drained, weights=pieces.conductances) > _MOST_DRAINED and comm.rank == 0:
                warnings.warn(
                    f"{screen.label}: its field is prescribed within {pieces.reach:.3g} m of much of its "
                    "screen, so its resistance comes out too large. Refine the mesh around it.",
                    stacklevel=1,
                )
            if pieces.doubt > _MOST_DOUBT and comm.rank == 0:
                warnings.warn(
                    f"{screen.label}: the ground changes or ends within {pieces.reach:.3g} m of its screen, "
                    f"which alters its resistance by {100 * pieces.doubt:.2g} % and is only roughly allowed "
                    "for. Refine the mesh around it.",
                    stacklevel=1,
                )

    def forces(self, unknowns: np.ndarray) -> np.ndarray:
        """What they draw from the ground while their given values are 0, as an array of unknowns."""
        forces = np.zeros(self._spaces.size)
        for screen, pieces in self._joining:
            forces += (
                _inflows(screen, pieces, self._spaces.comm.allreduce(pieces.means @ unknowns)) @ pieces.means
            )
        return forces

    def nonlinear_forces(self, unknowns: np.ndarray, time: float) -> np.ndarray:
        """What heat and a water table add to `forces`. The unknowns may be complex, as in `bores.py`."""
        forces = np.zeros_like(unknowns)
        for bore in self._nonlinear:
            flow = bore.flow(unknowns, time)
            forces += (flow.as_if_linear - flow.inflows) @ bore.pieces.means - bore.gains(flow, unknowns)
        return forces

    def nonlinear_slopes(self, unknowns: np.ndarray, time: float, direction: np.ndarray) -> np.ndarray:
        return self.nonlinear_forces(unknowns + 1j * _TINY * direction, time).imag / _TINY

    def flushing(self, field: int, unknowns: np.ndarray, time: float) -> np.ndarray:
        """For each owned cell, roughly the slope by which injected water draws a field towards its own."""
        rates = np.zeros(self._spaces.mesh.cell_set.size)
        for bore in self._nonlinear:
            if bore.screen.carried and bore.screen.carried.field == field:
                rates += bore.pieces.spread @ (bore.capacities * bore.flow(unknowns, time).inflows.clip(0))
        return rates

    def linked(self) -> np.ndarray:
        """Marks the owned unknowns between which fluid can pass through a well."""
        marked = np.zeros(self._spaces.size, dtype=bool)
        for _, pieces in self._joining:
            marked[pieces.means.indices] = True
        return marked

    def stand_ins(self) -> Iterator[Integral]:
        """A well of a given level drains the cells of its discs, and so sets the level of a sealed body."""
        for field in sorted({screen.field for screen, _ in self._all if screen.held}):
            held = (each for screen, each in self._all if screen.held and screen.field == field)
            own = [each.spread @ each.conductances for each in held]
            leak = functools.partial(_leak, cellwise(self._spaces.mesh, np.sum(own, axis=0)))
            yield Integral(
                Block(field, field, VALUE), leak, None, self._equations.fields[field].cells, False, ""
            )


def _leak(leakage: Expr, trial: Expr, test: Expr) -> Expr:
    return leakage * trial * test
