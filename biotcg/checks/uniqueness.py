"""Recognises problems whose solution is not unique, before a solver fails on them."""

import numpy as np

from biotcg.errors import InputError
from biotcg.mesh.elements import cell_values
from biotcg.physics.coefficients import PRESSURE, TEMPERATURE
from biotcg.solvers.operator.blocks import Mode
from biotcg.solvers.operator.floating import floating_levels, unstored_fields
from biotcg.solvers.operator.rigid import loose_piece
from biotcg.timestepping.stepper import Stepper

_ADVICE = {
    PRESSURE: "storage, mobility and biot_coefficient are all 0, nothing determines the pressure. "
    "For a dry solid, leave out all three",
    TEMPERATURE: "density, conductivity and expansion are all 0, nothing determines the temperature",
}


def require_unique_solution(stepper: Stepper, when: str = "") -> None:
    """`when` names the phase in a message. Collective."""
    if stepper.equations.fields[0].cells == frozenset():
        raise InputError(f"no region is left of the body{when}. Check from and until.")
    for check in (_idle_field, _loose_piece, _floating_level):
        if reason := check(stepper):
            raise InputError(f"the problem has no unique solution{when}: {reason}")


def _idle_field(stepper: Stepper) -> str | None:
    operator, spaces = stepper.stand_in, stepper.spaces
    magnitudes = operator.cell_magnitudes([Mode(dict.fromkeys(operator.keys, 1), 0, 1)])  # (kind, unknown)
    for field, part, living in zip(
        stepper.equations.fields, spaces.cell_slices, stepper.constraints.living, strict=True
    ):
        idle = ~np.asarray(magnitudes[:, part].any(axis=1))
        if any(spaces.comm.allgather(idle[operator.cells.kinds[living]].any())):
            own = f'no term acts on "{field.name}", nothing determines it. Give it terms or regions'
            return f"where {_ADVICE.get(field.name, own)}."
    return None


def _loose_piece(stepper: Stepper) -> str | None:
    if not (loose := loose_piece(stepper.stand_in, stepper.constraints, stepper.stand_in.keys)):
        return None
    motion, centre = loose
    return (
        f"{_subject(centre)} has no inertia and floats, free to {motion}. "
        "Hold it with a displacement or rollers, or give it a density."
        + ("" if centre is None else " If it should be joined to the rest, merge their duplicate nodes.")
    )


def _floating_level(stepper: Stepper) -> str | None:
    operator, constraints, spaces = stepper.stand_in, stepper.constraints, stepper.spaces
    suspects = unstored_fields(operator, constraints.living)
    for floating in floating_levels(operator, constraints.living, constraints.holds, operator.keys, suspects):
        centres = cell_values(spaces.mesh.coordinates)[floating.cells[:1]].mean(axis=1)
        centre = None if floating.everywhere else np.vstack(spaces.comm.allgather(centres))[0]
        names = " and the ".join(stepper.equations.fields[field].name for field in floating.fields)
        return (
            f"{_subject(centre)} is sealed, confined and incompressible (storage 0), so any constant may be "
            f"added to the {names}. Drain or free a boundary, or give a storage."
        )
    return None


def _subject(centre: np.ndarray | None) -> str:
    if centre is None:
        return "the body"
    return f"the piece of the body around ({', '.join(f'{value:g}' for value in centre)})"
