"""A prescribed flow through the boundary."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass

from biotcg.formulas.values import Value
from biotcg.physics.body import Body
from biotcg.physics.coefficients import TEMPERATURE
from biotcg.physics.conditions.base import BoundaryCondition, Key, Part, Takes


@dataclass(frozen=True, eq=False)
class Flux(BoundaryCondition):
    """The outflow per area, positive outwards: -K grad p . n in m/s; without pore fluid, heat in W/m^2.

    `field` names another scalar field for it to act on.
    """

    value: Value
    _: KW_ONLY
    field: str | None = None

    case_keys = {"flux": Key(Takes.VALUE, "The outflow, in m/s.")}

    def parts(self, body: Body) -> Iterator[Part]:
        yield body.surface_load(body.scalar(self.field).name, self.on, -body.value(self.value))


@dataclass(frozen=True, eq=False)
class HeatFlux(Flux):
    """The heat that leaves through each unit of area, in W/m^2."""

    _: KW_ONLY
    field: str | None = TEMPERATURE

    case_keys = {"heat_flux": Key(Takes.VALUE, "The heat that leaves, in W/m^2.")}
