"""A start in equilibrium where soil may yield. It sets out from the elastic equilibrium."""

from dataclasses import replace

import numpy as np

from biotcg.discretisation.laws import Laws, Loading, Trial
from biotcg.discretisation.point_laws import PointStates
from biotcg.timestepping.first_joints import settled_joints
from biotcg.timestepping.first_points import elastic_states, from_rest, started, with_lateral_stress
from biotcg.timestepping.statics import Settled, settling_system
from biotcg.timestepping.stepper import Stepper

_RTOL = 1e-9


def yielded(
    stepper: Stepper, state: np.ndarray, time: float, joints: PointStates
) -> tuple[np.ndarray, np.ndarray, PointStates]:
    """By how much the body moves on, the residual then, and its points. Collective.

    The ground is weighed down from rest, if that makes it yield. Then k0 sets the horizontal stress, the laws
    take up the stress in place, and the body settles under what these two have put out of balance. Joints
    stay stuck throughout, so that their slip is a part of the run.
    """
    laws, spaces = stepper.laws.with_joint_laws(lambda law: None), stepper.spaces
    references = stepper.general.references
    cut, moved = spaces.vector_size, state.copy()
    points: PointStates = {**joints, **elastic_states(laws, state, references)}
    first = from_rest(laws)
    if not stepper.equations.prestressed and _any_yields(first, points, time):
        moved[:cut] = references[None][:cut]
        unloaded = {**joints, **elastic_states(laws, moved, references)}
        moved, points = _settled(stepper, first, moved, unloaded, time, "its weight and its first loads")
    of_regions, changed = started(laws, with_lateral_stress(laws, points), time)
    points = {**points, **of_regions}
    if changed or any(region.term.lateral is not None for region in laws.regions):
        moved, points = _settled(
            stepper, laws, moved, points, time, "what its first stress left out of balance"
        )
    residual = _equation(stepper, laws, moved, points, time).residual(np.zeros((spaces.size, 1)))[:, 0]
    # From here on the displacement counts from this state, and so do the strains and the work.
    fields = laws.fields_of(state)
    return (
        moved[:cut],
        residual,
        {
            region.name: replace(
                (own := points[region.name]),
                strain=region.strain(fields)[0],
                plastic_work=0 * own.plastic_work,
                energy=0 * own.energy,
            )
            for region in laws.regions
        }
        | settled_joints(stepper, points, moved, state),
    )


def _any_yields(laws: Laws, points: PointStates, time: float) -> bool:
    trials = [Trial(region, points[region.name], None, time, 0.0) for region in laws.regions]
    return any(laws.spaces.comm.allgather(any(len(each.answer.departing) for each in trials)))


def _equation(stepper: Stepper, laws: Laws, state: np.ndarray, points: PointStates, time: float) -> Settled:
    system = settling_system(stepper)
    assert system is not None
    system.options = stepper.options.for_statics(stepper.spaces.degree, _RTOL)
    loads = stepper.loads.at(np.array([time]))
    return Settled(stepper, state, time, loads, system, Loading(laws, points, time, [time]))


def _settled(
    stepper: Stepper, laws: Laws, state: np.ndarray, points: PointStates, time: float, change: str
) -> tuple[np.ndarray, PointStates]:
    """The state at which the forces balance, with the held unknowns back at 0; and the points there."""
    equation, cut, new = (
        _equation(stepper, laws, state, points, time),
        stepper.spaces.vector_size,
        state.copy(),
    )
    holds = equation.holds
    gaps = -holds.basis.local(equation.base * (stepper.spaces.signs > 0)) * holds.held
    new[:cut] += equation.solve(gaps[:, None], change)[:cut]
    return new, equation.loading.old
