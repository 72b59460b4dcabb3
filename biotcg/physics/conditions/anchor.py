"""Anchors, struts and props."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import ufl
from ufl.core.expr import Expr

from biotcg.discretisation.equations import VECTOR, Bar
from biotcg.errors import InputError, require_finite
from biotcg.formulas.evaluation import Formulas
from biotcg.formulas.values import Value
from biotcg.mesh.points import Point, is_inside, lies_in, position
from biotcg.physics.body import Body
from biotcg.physics.conditions.base import Condition, Part
from biotcg.physics.labels import require_plain_name
from biotcg.physics.laws.friction import Capacity
from biotcg.physics.periods import Temporary
from biotcg.units.measures import FORCE, METRES, Measure
from biotcg.units.quantities import UnitsMet

MEASURES = {
    "start": METRES,
    "end": METRES,
    "stiffness": Measure("N/m", "N/m^2"),
    "prestress": FORCE,
    "capacity": FORCE,
}


@dataclass(frozen=True, eq=False)
class Anchor(Condition):
    """A strut or a tie between two points. `State.anchor(name)` reads its force, positive in tension.

    An end that lies outside the mesh, or in a region that is absent, is fixed. One on an interface holds
    the stiffer side. In plane strain all values are per metre of thickness, and on a ring they are totals.

    stiffness: the force for each metre of elongation, in N/m.
    prestress: its force as it is placed, in N. The ground then gives, and some of that is lost.
    capacity: the force at which it yields, in tension and in compression.
    """

    name: str
    start: Point
    end: Point
    stiffness: Value
    _: KW_ONLY
    prestress: Value = 0.0
    capacity: Value | None = None

    def __post_init__(self) -> None:
        Temporary.__post_init__(self)
        object.__setattr__(self, "_units", UnitsMet())
        self._units.convert_fields(self, MEASURES)
        require_plain_name(self.name)

    def parts(self, body: Body) -> Iterator[Part]:
        mesh, ends = body.mesh, [_place(body, each) for each in (self.start, self.end)]
        if ends[0] == ends[1]:
            raise InputError("its start and its end must differ.")
        inside = [is_inside(mesh, each) for each in ends]
        if not any(inside):
            raise InputError("both of its ends lie outside the mesh, so it holds nothing.")
        start, end = (
            there and lies_in(mesh, each, body.fields[VECTOR].cells)
            for each, there in zip(ends, inside, strict=True)
        )
        (spring, stiffness), (prestress, first) = (
            self._number(body, name) for name in ("stiffness", "prestress")
        )
        if stiffness <= 0:
            raise InputError(f"stiffness must be positive, not {stiffness:g}.")
        capacity, most = (None, np.inf) if self.capacity is None else self._number(body, "capacity")
        if not 0 < most >= abs(first):
            raise InputError(f"capacity must be positive and no less than the prestress, but is {most:g}.")
        if start or end:
            law = None if capacity is None else lambda at_points: Capacity(at_points(capacity))
            name = f"anchor: {self.name}" + ("" if self.from_ is None else f", from {float(self.from_)!r}")
            yield Bar(
                name,
                self.name,
                "",
                (ends[0], ends[1]),
                (start, end),
                spring,
                prestress,
                law,
                body.material.shear,
            )

    def _number(self, body: Body, name: str) -> tuple[Expr, float]:
        if ufl.domain.extract_domains(value := body.coefficient(getattr(self, name))):
            raise InputError(f"{name} must be a number.")
        return value, float(Formulas([value], None)()[0])

    def doubts(self, bodies: Sequence[Body]) -> Iterator[str]:
        if not any(list(self.parts(body)) for body in bodies):
            yield "it has no effect, since the regions at its ends are absent while it is there."


def _place(body: Body, point: Point) -> tuple[float, ...]:
    if isinstance(point, str):
        return tuple(position(body.mesh, point).tolist())
    if np.shape(point) != (body.dimension,):
        raise InputError(f"a point needs {body.dimension} coordinates in this mesh, not {point!r}.")
    return tuple(require_finite("a point's coordinate", each) for each in point)
