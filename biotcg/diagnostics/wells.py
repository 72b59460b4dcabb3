"""A well's pressure, rate and temperature at one time."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from biotcg.diagnostics.solution import Solution
from biotcg.discretisation.bores import Bore, Flow
from biotcg.discretisation.equations import Screen
from biotcg.discretisation.screens import pieces_of
from biotcg.errors import InputError, suggestion
from biotcg.formulas.evaluation import jump_times
from biotcg.mesh.names import cell_mask
from biotcg.physics.coefficients import TEMPERATURE


@dataclass(frozen=True)
class WellReading:
    """The pressure in a well in Pa, at the start of its screen, and its rate in m^3/s, positive inwards.

    In plane strain the rate is per metre of thickness. While a well is absent they are NaN and 0.
    """

    pressure: float
    rate: float
    temperature: float | None = None
    """In a problem with heat: that of the water which it injects or gives, in kelvin."""


def read_well(solution: Solution, name: str) -> WellReading:
    """Collective."""
    context, spaces = solution.context, solution.context.spaces
    if name not in context.model.wells:
        known = suggestion(name, context.model.wells) if context.model.wells else "The problem has none."
        raise InputError(f'there is no well "{name}". {known}')
    heated = TEMPERATURE in context.body.material.diffusions
    for bore in (each for each in context.stepper.general.wells.bores if each.screen.name == name):
        screen, instant, unknowns = bore.screen, solution.instant(), spaces.unknowns(solution.values)
        # At the very start a rate has had no time to change the pressure.
        fresh = solution.time == context.stepper.start and not (context.equations.equilibrium or screen.held)
        with context.stepper.inputs.as_of(instant.inputs):
            flow = bore.flow(unknowns, instant.time)
            level = bore.flow(unknowns, instant.time, resting=True).level if fresh else flow.level
        rate = float(flow.inflows.sum()) if screen.held or falls_dry(flow) else flow.given
        _warn_if_early(solution, screen, rate != 0 and not fresh)
        return WellReading(float(level.real), rate, _temperature(solution, bore, flow) if heated else None)
    return WellReading(math.nan, 0.0, math.nan if heated else None)


def falls_dry(flow: Flow) -> bool:
    """Whether a well of a given rate cannot draw that much."""
    return bool(
        flow.inflows.sum() - flow.given > 1e-6 * np.abs(flow.inflows).sum() + 1e-6 * abs(flow.given)
        and flow.given < 0
    )


def _temperature(solution: Solution, bore: Bore, flow: Flow) -> float:
    """That of the water that passes the well's head; at rest, the mean of the ground's."""
    field, centres = solution.context.body.field(TEMPERATURE), bore.pieces.centres
    heated = centres.gathered(cell_mask(centres.mesh, field.cells)[centres.cells]) > 0
    if flow.inflows.sum() > 0 and (bore.screen.held or flow.given > 0) and flow.brought is not None:
        return flow.brought + field.offset
    flows = np.maximum(np.sign(flow.inflows.sum()) * flow.inflows, 0) * (bore.screen.held or flow.given != 0)
    weights = heated * (flows if flows.any() else bore.pieces.conductances)
    return float(weights @ flow.around / weights.sum() + field.offset) if weights.any() else math.nan


def _warn_if_early(solution: Solution, screen: Screen, flows: bool) -> None:
    """Until the flow has spread beyond the discs, the logarithm inside them is too large."""
    context, pieces = solution.context, pieces_of(screen, solution.context.spaces)
    starts = [] if context.equations.equilibrium or not flows else [context.stepper.start]
    starts += [] if screen.since is None or not flows else [screen.since]
    for load in (load for load in context.equations.loads if load.screen is screen):
        starts += jump_times(load.value, context.equations.time)
    early = any(0 < solution.time - each < pieces.settling for each in starts)
    if early and (key := ("early", screen.name)) not in context.model.checked:
        context.model.checked.add(key)
        if context.spaces.comm.rank == 0:
            warnings.warn(
                f"{screen.label}: for {pieces.settling:.2g} s after it starts or changes, its "
                f"{'rate is too small' if screen.held else 'pressure changes too much'}, since the flow has "
                f"not yet spread well beyond {pieces.reach:.3g} m. If those times matter, refine the mesh "
                "around it.",
                stacklevel=1,
            )
