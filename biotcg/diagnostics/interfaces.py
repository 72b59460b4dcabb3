"""What interfaces and anchors have at one time: jumps, tractions, flows across them, and forces."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from ufl.core.expr import Expr

from biotcg.discretisation.bridges import Reading
from biotcg.discretisation.joints import ContactJoint, checked_values
from biotcg.errors import InputError, suggestion
from biotcg.mesh.names import Markers, Mesh, Place, find_site, lower_faces, named_sites
from biotcg.mesh.points import Point, position
from biotcg.timestepping.seams import held_by_conditions
from biotcg.timestepping.slab import Instant
from biotcg.timestepping.stepper import Stepper

if TYPE_CHECKING:
    from biotcg.diagnostics.solution import Solution

KEYS = ("opening", "slip", "normal_stress", "shear_stress", "coulomb", "effective_normal_stress")


@dataclass(frozen=True)
class InterfaceReading:
    """An interface at one point, in m and Pa with tension positive. All is NaN while a side is absent.

    opening, slip: the jump across it, and the size of the jump along it. `slip_vector` is the latter's
        direction too, as the upper side moves.
    normal_stress, shear_stress: the total traction across it, and the size of that along it.
    coulomb: the change since the start of shear_stress + friction * effective_normal_stress.
    """

    opening: float
    slip: float
    normal_stress: float
    shear_stress: float
    coulomb: float
    effective_normal_stress: float
    slip_vector: np.ndarray


class Faces:
    """Reads one interface in one phase. Every method is collective."""

    def __init__(self, stepper: Stepper, joint: ContactJoint) -> None:
        self._stepper, self.joint, self.points = stepper, joint, joint.points
        self._jumps = Reading(stepper.spaces, self.points.jumps(at_nodes=True))
        self._friction = checked_values(self.points, joint.label, joint.term.friction)
        self.weights_at = functools.lru_cache(maxsize=1024)(lambda at: self.points.weights_at(np.array(at)))

    @functools.cached_property
    def _known(self) -> np.ndarray:
        """(point, axis). Springs say nothing at the rim of a crack, or where conditions hold both sides."""
        held = self.points.read(held_by_conditions(self._stepper) * 1.0, self._stepper.spaces.dimension)
        return ~held.all(axis=1) & (self.points.ends[:, :1] != self.points.ends[:, 1:])

    @functools.cached_property
    def _fits(self) -> list:
        return [self.points.fit(sparse.csr_array(sparse.diags_array(each * 1.0))) for each in self._known.T]

    def read(self, state: np.ndarray, instant: Instant) -> np.ndarray:
        """(point, entry): the jump, the traction and the first effective one, each along the point's
        directions; and then the effective normal stress, and the friction coefficient.
        """
        stepper, joint, frames = self._stepper, self.joint, self.points.frames
        fields = stepper.spaces.undifferentiated(state)
        own, wet = (
            (stepper.joints.states if joint.is_linear else instant.points())[joint.name],
            joint.wet(fields),
        )
        if joint.term.pushed is not None:
            with stepper.inputs.as_of(instant.inputs):
                wet = self.points.values(joint.term.pushed, instant.time)[:, None] * joint.facing
        if joint.is_sprung:
            effective = np.einsum("pda,pd->ap", frames, joint.traction(own, fields))
            filled = np.column_stack([fit(each) for fit, each in zip(self._fits, effective, strict=True)])
            total = np.einsum("pda,pa->pd", frames, np.where(self._known, effective.T, filled)) - wet
        else:
            total = stepper.seams(joint, state, instant)
        jump = self._jumps(fields).reshape(total.shape)
        found = np.column_stack([jump, total, own.variables[:, 1:], (total + wet)[:, 0], self._friction])
        return np.where(joint.weights[:, None] > 0, found, np.nan)


def columns_of(entries: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """From what `Faces.read` gives to (point, column): `KEYS`, and then the slip along each axis."""
    jump, total, first = np.split(entries[:, :-2], 3, axis=1)
    effective, friction = entries[:, -2:].T
    slip, shear, first_shear = (np.linalg.norm(each[:, 1:], axis=1) for each in (jump, total, first))
    coulomb = shear - first_shear + friction * (effective - first[:, 0])
    along_axes = np.einsum("pda,pd->pa", frames[:, 1:], jump[:, 1:])
    return np.column_stack([jump[:, 0], slip, total[:, 0], shear, coulomb, effective, along_axes])


def split_faces(mesh: Mesh, on: Place) -> Markers:
    """The lower ones of some names, which must all be interfaces."""
    for name in (name for name, site in named_sites(mesh, on).items() if not site.parted(mesh)[2]):
        raise InputError(
            f'"{name}" is no interface, so it has no slip or traction to read at a point. '
            "For a boundary, give either at or on."
        )
    return lower_faces(mesh, find_site(mesh, on))


def read_interface(solution: "Solution", on: Place, at: Point) -> InterfaceReading:
    """Collective, as is all below."""
    mesh = solution.context.spaces.mesh
    markers, target, rows = split_faces(mesh, on), position(mesh, at), []
    for faces in (each for each in solution.context.faces if set(each.joint.term.faces) & set(markers)):
        for facet, weights, miss in faces.weights_at(tuple(target.tolist())):
            if faces.points.markers[facet] in markers:
                points = faces.points.of_nodes[facet]
                entries, frames = solution.on_faces(faces)[points], faces.points.frames[points]
                nodal = columns_of(entries, frames)
                found = columns_of((weights @ entries)[None], np.tensordot(weights, frames, 1)[None])[0]
                if faces.joint.law:
                    # A polynomial would overshoot where the faces begin to part or to slip.
                    found[2:6] = np.clip(found[2:6], nodal[:, 2:6].min(axis=0), nodal[:, 2:6].max(axis=0))
                rows.append((miss, found if faces.points.present[facet] else found * np.nan))
    if not rows:
        raise InputError(f"the point ({', '.join(f'{x:g}' for x in target)}) does not lie on {on!r}.")
    least = min(miss for miss, _ in rows)
    nearest = [row for miss, row in rows if miss <= least + 1e-7]
    mean = np.mean([row for row in nearest if not np.isnan(row[0])] or nearest, axis=0)
    return InterfaceReading(**dict(zip(KEYS, mean.tolist(), strict=False)), slip_vector=mean[len(KEYS) :])


def force_across(solution: "Solution", markers: Markers) -> np.ndarray:
    """That of the upper side on the lower one."""
    width = solution.context.spaces.dimension
    force = np.zeros(width)
    for faces in solution.context.faces if markers else ():
        if (areas := faces.points.areas_on(markers)).any():
            tractions = np.nan_to_num(solution.on_faces(faces)[:, width : 2 * width])
            force += np.einsum("p,pda,pd->a", areas, faces.points.frames, tractions)
    return force


def leaked(
    stepper: Stepper,
    markers: Markers,
    field: int,
    unknowns: np.ndarray,
    carried: tuple[int, Expr] | None = None,
) -> float:
    """What leaks into the lower side; or what that carries of another field, which has such a capacity."""
    total = 0.0
    for leak in (each for each in stepper.joints.leaks if each.term.field == field):
        flows = leak.points.areas_on(markers) * leak.conductances * leak.jumps(unknowns)
        if carried:
            flows *= leak.points.values(carried[1]) * Reading(stepper.spaces, leak.points.means(carried[0]))(
                unknowns
            )
        total += flows.sum()
    return total


def read_anchor(solution: "Solution", name: str) -> float:
    """Its force. That is 0 while it is absent."""
    stepper, known = solution.context.stepper, solution.context.model.anchors
    if name not in known:
        raise InputError(
            f'there is no anchor "{name}". {suggestion(name, known) if known else "The problem has none."}'
        )
    for term, joint in zip(stepper.equations.joints, stepper.joints.all, strict=True):
        if getattr(term, "known_as", None) == name:
            states = stepper.joints.states if joint.is_linear else solution.instant().points()
            return float(
                joint.traction(states[joint.name], stepper.spaces.undifferentiated(solution.values))[0, 0]
            )
    return 0.0
