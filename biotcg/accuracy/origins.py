"""Where the error of a goal arises: each cell's residual, weighted by the dual solution.

Both are taken from a run whose degree is one higher, as the part of a field that the lower one lacks.
The dual solution is the body's answer to the goal's push, with time reversed. It is that of the symmetric
stand-in, so soil is elastic in it, joints stick and nothing is carried along. Where that is not the whole
physics, a part of the weight goes to the residuals alone.
"""

from dataclasses import dataclass, replace

import numpy as np

from biotcg.accuracy.goals import Push
from biotcg.accuracy.surpluses import BEFORE, LAST, Surpluses
from biotcg.discretisation.equations import VECTOR
from biotcg.discretisation.spaces import Spaces
from biotcg.solvers.operator.blocks import reciprocal
from biotcg.timestepping.memory import Recall
from biotcg.timestepping.schemes import DG, tableau
from biotcg.timestepping.stages import StepData
from biotcg.timestepping.stepper import Stepper
from biotcg.timestepping.tuned import TunedStages, stage_modes

_SLOW_STEPS, _MOST_WAVE_STEPS = 4, 150
_UNWEIGHTED = 0.3
_DUAL_RTOL = 1e-4
ROUGH = 0.05
"""From this roughness on, a solution may be singular."""


@dataclass(frozen=True)
class Origins:
    """For the owned cells."""

    parts: np.ndarray
    """Of the error in space, as (part, cell, axis) of `Surpluses`. The LAST add up to 1 over all ranks."""
    gross: float = 0.0
    """The sum of the rough cells' errors without their signs, in the goal's unit; 0 if it is not known."""

    @property
    def shares(self) -> np.ndarray:
        return self.parts[LAST].sum(axis=1)

    @property
    def roughness(self) -> np.ndarray:
        return roughness_of(self.parts.sum(axis=2))


def roughness_of(parts: np.ndarray) -> np.ndarray:
    """The last degree's part of the error, over that of the one before. It is small where all is smooth."""
    return np.minimum(parts[LAST] * reciprocal(parts[BEFORE]), 1)


def weighted_origins(
    stepper: Stepper, surpluses: Surpluses, push: Push, times: np.ndarray, is_one_phase: bool
) -> Origins:
    """For a goal at the last of these times, which are the run's from its start. Collective.

    The stepper is of no use afterwards, since its solver keeps the dual's loose tolerance.
    """
    elapsed = times[-1] - times[0] if len(times) > 1 else 1e-3 * (sorted(surpluses.kept)[1] - times[0])
    count = int(np.clip(len(times) - 1, 1, _SLOW_STEPS if stepper.quasi_static else _MOST_WAVE_STEPS))
    size, spaces, scheme = elapsed / count, stepper.spaces, DG(int(not stepper.quasi_static))
    weights, table = _weights(stepper, size)[:, :, None], tableau(scheme)
    # The run's own factors serve for its own steps. For others, new ones are faster.
    if (count, scheme) != (len(times) - 1, stepper.scheme):
        stepper.release()
    system = (
        TunedStages(stepper.level, table, size, stepper.options)
        if stepper.takes_tangent
        else stepper.system(scheme, size)
    )
    assert isinstance(system, TunedStages)
    system.solver.rtol = _DUAL_RTOL
    state, cut = np.zeros(spaces.vector_size + spaces.size), spaces.vector_size
    copies, before = stepper.copies_at(state, {}), np.zeros(spaces.size)
    held = push.held * stepper.constraints.holds.bound
    state[:cut], state[2 * cut :] = held[:cut], held[cut:]
    # Where nothing is prescribed, a boundary's force or flow follows the field there.
    loads = np.outer(push.loads + push.held - held, table.nodes**0) * stepper.constraints.alive[:, None]
    boundary = np.zeros((len(stepper.constraints.fixed), len(table.stages)))
    alone = (weights * surpluses.between(-np.inf, times[-1])).sum(axis=1)
    products = np.zeros_like(alone)
    for lag in range(count):
        old = spaces.unknowns(state)
        memory = [Recall(each, table, size, copies[each.memory.name], old) for each in stepper.filters]
        increments = system.solve(StepData(state, table.nodes, loads, boundary, (), memory))[0]
        copies = {
            each.filter.memory.name: replace(each, increments=spaces.unknowns(increments)).after()
            for each in memory
        }
        state = state + increments[:, -1]
        dual, before = surpluses.of(spaces.undifferentiated(state) - before), spaces.undifferentiated(state)
        primal = surpluses.between(times[-1] - (lag + 1) * size, times[-1] - lag * size)
        products += np.sqrt((weights * primal).sum(axis=1) * (weights * dual).sum(axis=1))
    if stepper.takes_tangent:
        system.close()
    is_exact = is_one_phase and not (stepper.laws or stepper.general.terms)
    share = 1e-9 if is_exact else _UNWEIGHTED
    found = Origins((1 - share) * _scaled(spaces, products) + share * _scaled(spaces, alone))
    if not (push.is_to_scale and stepper.quasi_static):
        return found
    by_cell = products.sum(axis=2)
    gross, moves = by_cell[LAST] @ (roughness_of(by_cell) > ROUGH), (push.loads + push.held)[:cut].any()
    return replace(
        found, gross=spaces.comm.allreduce(float(gross)) * (size if spaces.comm.allreduce(int(moves)) else 1)
    )


def origins_of_mechanism(stepper: Stepper, surpluses: Surpluses, motion: np.ndarray) -> Origins:
    """A slip surface dissipates in proportion to the strain, and not to its square."""
    fields = np.pad(motion, (0, stepper.spaces.size - len(motion)))
    return Origins(
        _scaled(stepper.spaces, np.sqrt(surpluses.of(fields)[:, VECTOR]) * surpluses.areas[:, None])
    )


def _weights(stepper: Stepper, size: float) -> np.ndarray:
    """(field, cell): from the squares of nodal values to energies, in steps of this size."""
    operator = stepper.stand_in
    diagonal = operator.cell_magnitudes(stage_modes(operator.keys, tableau(DG(0)), size))
    weights = np.array(
        [diagonal[:, part].mean(axis=1)[operator.cells.kinds] for part in stepper.spaces.cell_slices]
    )
    weights[VECTOR] /= size**2
    return weights


def _scaled(spaces: Spaces, products: np.ndarray) -> np.ndarray:
    return products / (spaces.comm.allreduce(products[LAST].sum()) or 1)
