"""What interfaces and bars carry at the start, and when a phase begins. All here is collective."""

import warnings
from dataclasses import replace

import numpy as np

from biotcg.discretisation.joint_trials import JointTrial
from biotcg.discretisation.joints import ContactJoint, Joint
from biotcg.discretisation.point_laws import PointState, PointStates
from biotcg.timestepping.moves import Position
from biotcg.timestepping.stepper import Stepper


def forces_in_place(stepper: Stepper, state: np.ndarray) -> np.ndarray:
    """Those that the joints bring into an equilibrium: of a given stress, and of the bars' prestress."""
    fields = stepper.spaces.undifferentiated(state)

    def total(joint: Joint) -> np.ndarray:
        return np.where(
            joint.springs > 0, joint.in_place(), -joint.wet(fields) * stepper.equations.prestressed
        )

    return stepper.joints.forces(total)


def first_joints(
    stepper: Stepper, state: np.ndarray, settled: np.ndarray | None = None
) -> dict[str, PointState]:
    """At the first state. `settled` has the fields of an equilibrium, from which that counts."""
    fields, found = stepper.spaces.undifferentiated(state), {}
    for joint in stepper.joints.all:
        traction = joint.in_place()
        if stepper.equations.prestressed:
            traction = traction + joint.wet(fields)
        elif settled is not None:
            traction = traction - joint.idle(fields)
        if settled is not None:
            traction = traction + joint.springs * joint.jump(settled)
        elif isinstance(joint, ContactJoint) and not stepper.equations.prestressed:
            traction = traction + joint.springs * joint.jump(fields)
        found[joint.name] = joint.carrying(traction, fields)
    return found


def settled_joints(
    stepper: Stepper, states: PointStates, moved: np.ndarray, state: np.ndarray
) -> dict[str, PointState]:
    """Their states, once the displacement counts anew: that of `moved` has become that of `state`."""
    old, new = (stepper.spaces.undifferentiated(each) for each in (moved, state))
    return {
        each.name: each.carrying(each.traction(states[each.name], old), new) for each in stepper.joints.all
    }


def with_first_tractions(stepper: Stepper, position: Position) -> Position:
    """After an equilibrium, an interface that a seam holds counts its Coulomb stress from that."""
    points, fields = dict(position.points), stepper.spaces.undifferentiated(position.state)
    for joint in (
        each for each in stepper.joints.all if isinstance(each, ContactJoint) and not each.is_sprung
    ):
        total = stepper.seams(joint, position.state, stepper.instant(position, {}))
        points[joint.name] = joint.carrying(np.nan_to_num(total + joint.wet(fields)), fields)
    return replace(position, points=points)


def entered_joints(
    earlier: Stepper, later: Stepper, position: Position, state: np.ndarray
) -> dict[str, PointState]:
    """Each goes on with what it or its facets carried. `state` is the new phase's."""
    old, new = (later.spaces.undifferentiated(each) for each in (position.state, state))
    known, found = {each.name: each for each in earlier.joints.all}, {}
    for joint in later.joints.all:
        if isinstance(joint, ContactJoint):
            traction, first, gaps = _on_facets(earlier, joint, position)
            found[joint.name] = joint.carrying(
                traction, new, np.column_stack([gaps * bool(joint.law), first])
            )
        elif joint.name in known:
            found[joint.name] = joint.carrying(
                known[joint.name].traction(position.points[joint.name], old), new
            )
        else:
            found[joint.name] = joint.carrying(joint.in_place(), new)
    warn_of_release(later, found, state, position.time)
    return found


def _on_facets(earlier: Stepper, joint: ContactJoint, position: Position) -> list[np.ndarray]:
    """At a joint's points: the effective traction, the first one, and the gap. On new ground they are 0."""
    fields, width = earlier.spaces.undifferentiated(position.state), earlier.spaces.dimension
    found = np.full((joint.points.count, 2 * width + 1), np.nan)
    for other in (each for each in earlier.joints.all if isinstance(each, ContactJoint)):
        if not set(other.term.faces) & set(joint.term.faces):
            continue
        state = position.points[other.name]
        traction = other.traction(state, fields)
        if joint.is_sprung and not other.is_sprung:
            instant = earlier.instant(position, {} if position.rates is None else {None: position.rates})
            traction = earlier.seams(other, position.state, instant) + other.wet(fields)
        along_axes = [
            np.einsum("pda,pd->pa", other.points.frames, each) for each in (traction, state.variables[:, 1:])
        ]
        taken = joint.points.taken_from(other.points, np.hstack([*along_axes, state.variables[:, :1]]))
        found = np.where(np.isnan(found), taken, found)
    *tractions, gaps = np.split(np.nan_to_num(found), [width, 2 * width], axis=1)
    return [*(np.einsum("pda,pa->pd", joint.points.frames, each) for each in tractions), gaps]


def warn_of_release(stepper: Stepper, states: PointStates, state: np.ndarray, time: float) -> None:
    """Of the joints that carry more than their strength as a phase begins."""
    for joint in stepper.laws.joints:
        trial = JointTrial(joint, states[joint.name], stepper.spaces.undifferentiated(state))
        # Near a free surface all tractions are as small as their errors.
        beyond = np.linalg.norm(trial.traction - trial.trial, axis=1) > 1e-3 * np.abs(trial.trial).max()
        if beyond.any() and stepper.spaces.comm.rank == 0:
            share = f" on {100 * (joint.weights @ beyond) / joint.weights.sum():.3g} % of it"
            what = (
                f"the stress in place exceeds its strength{share}"
                if isinstance(joint, ContactJoint)
                else "its force exceeds its capacity"
            )
            warnings.warn(
                f"{joint.label}: at t = {time:g} {what}. The first step releases that.", stacklevel=1
            )
