"""The energy that terms with memory hold.

With the Gram matrix Q of their blocks, a copy y holds weight * time * y Q y / 2. Where the copies follow the
vector unknown x's rate, their flow also shares -weight * x Q y with it. What the terms take in and do not
hold is dissipated, which needs one product for all poles.
"""

from typing import NamedTuple

import firedrake as fd
import numpy as np

from biotcg.discretisation.equations import VECTOR, Equations, Load
from biotcg.discretisation.spaces import Spaces
from biotcg.discretisation.weak_form import load_form
from biotcg.timestepping.memory import Copies, Filter


class Drift(NamedTuple):
    """For a flux that a load shifts, as gravity does, y Q y becomes y Q y - 2 vector . y + constant."""

    vector: np.ndarray
    constant: float


def drift_of(loads: list[Load], equations: Equations, spaces: Spaces) -> Drift | None:
    """Collective."""
    drifts = [load for load in loads if load.drift is not None]
    vector, tests = np.zeros(spaces.size), [fd.TestFunction(space) for space in spaces.of_fields]
    beside = [Load(VECTOR, load.beside, cells=load.cells) for load in drifts if load.beside is not None]
    for load in drifts + beside:
        form = load_form(equations, [load], spaces, tests)
        vector[spaces.slices[load.field]] += fd.assemble(form).dat.data_ro.ravel()
    constant = sum(
        fd.assemble(spaces.integral(load.drift, load.site, equations.cells_of(load))) for load in drifts
    )
    return Drift(vector, constant) if drifts else None


class MemoryMeter:
    """Every method is collective."""

    def __init__(self, filters: list[Filter], equations: Equations, spaces: Spaces) -> None:
        self._filters, self._spaces = [each for each in filters if each.inside], spaces
        self.drifts = {
            each.memory.name: drift_of(
                [load for load in equations.loads if load.memory == each.memory], equations, spaces
            )
            for each in filters
        }

    def held(self, unknowns: np.ndarray, copies: Copies, shifted: bool = True) -> np.ndarray:
        """The kinetic and the elastic energy."""
        energies, constants, cut = np.zeros(2), np.zeros(2), self._spaces.vector_size
        for each in self._filters:
            memory, y = each.memory, copies[each.memory.name]
            weights, kind = np.array(memory.weights), int(each.elastic)
            shares, images = weights * memory.times / 2, each.forces(y)
            # The blocks of a flow are those of a scalar's equation, and have its sign.
            energies[kind] += (1 if each.elastic else -1) * np.einsum("ii,i", y.T @ images, shares)
            if memory.of_rate:
                energies[kind] += unknowns[:cut] @ images[:cut] @ weights
            if shifted and (drift := self.drifts[memory.name]):
                energies[kind] += unknowns[:cut] @ drift.vector[:cut] - 2 * drift.vector @ y @ shares
                constants[kind] += drift.constant * shares.sum()
        return self._spaces.comm.allreduce(energies) + constants if self._filters else energies
