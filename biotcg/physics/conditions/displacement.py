"""A prescribed displacement."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from biotcg.errors import InputError
from biotcg.formulas.evaluation import components
from biotcg.formulas.values import Value
from biotcg.physics.body import Body
from biotcg.physics.coefficients import DISPLACEMENT
from biotcg.physics.conditions.base import BoundaryCondition, Part, Takes


@dataclass(frozen=True, eq=False)
class Displacement(BoundaryCondition):
    """A prescribed displacement in metres: the whole vector as `value`, or components as `x`, `y`, `z`."""

    value: Value | None = None
    _: KW_ONLY
    x: Value | None = None
    y: Value | None = None
    z: Value | None = None

    case_keys = {"displacement": Takes.VECTOR, **{f"displacement_{axis}": Takes.VALUE for axis in "xyz"}}
    keys_go_together = False

    @classmethod
    def from_case(cls, place: Any, values: Mapping[str, Any]) -> "Displacement":
        axes = {axis: values.get(f"displacement_{axis}") for axis in "xyz"}
        return cls(place, values.get("displacement"), **axes)

    def parts(self, body: Body) -> Iterator[Part]:
        given = {axis: part for axis, part in enumerate((self.x, self.y, self.z)) if part is not None}
        if (self.value is None) != bool(given):
            raise InputError("give either the whole displacement or some of its components x, y and z.")
        if body.dimension in given:
            raise InputError("a 2D mesh has no displacement along z.")
        if self.value is not None:
            given = dict(enumerate(components(body.value(self.value, (body.dimension,)))))
        for axis, value in given.items():
            yield body.prescribed(DISPLACEMENT, self.on, value, axis)
