"""A force per area."""

from collections.abc import Iterator
from dataclasses import dataclass

from biotcg.formulas.values import Value
from biotcg.physics.body import Body
from biotcg.physics.coefficients import DISPLACEMENT
from biotcg.physics.conditions.base import BoundaryCondition, Key, Part, Takes


@dataclass(frozen=True, eq=False)
class Traction(BoundaryCondition):
    """The total traction (C eps(u) - alpha p I) n in Pa, a vector along the axes; tension is positive."""

    value: Value

    case_keys = {
        "traction": Key(
            Takes.VECTOR, "The total stress times the outward normal, in Pa; tension is positive."
        )
    }

    def parts(self, body: Body) -> Iterator[Part]:
        yield body.surface_load(DISPLACEMENT, self.on, self.value)
