"""A prescribed flow through the boundary."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

from ufl.classes import Zero

from biotcg.errors import InputError
from biotcg.formulas.values import Value
from biotcg.mesh.names import Place
from biotcg.physics.body import Body
from biotcg.physics.coefficients import TEMPERATURE
from biotcg.physics.conditions.base import BoundaryCondition, Key, Part, Takes
from biotcg.units.measures import Measure


def refuse_barrier(on: Place, field: str | None, value: Value, bodies: Sequence[Body]) -> None:
    """A flow of 0 inside the body can only be meant to seal it, which it does not."""
    if isinstance(bodies[0].value(value), Zero) and all(body.surrounds(on, field) for body in bodies):
        raise InputError(
            f"0 has no effect on facets inside the body: the {bodies[0].field(field).name} is continuous "
            "across them, so they are no barrier. Make them an interface with leakance = 0."
        )


@dataclass(frozen=True, eq=False)
class Flux(BoundaryCondition):
    """The outflow per area, positive outwards: -K grad p . n in m/s; without pore fluid, heat in W/m^2.

    Inside the body it is a sink, not a barrier. `field` names another scalar field for it to act on.
    """

    value: Value
    _: KW_ONLY
    field: str | None = None

    case_keys = {
        "flux": Key(
            Takes.VALUE,
            Measure("m/s", without_fluid=Measure("W/m^2")),
            "The fluid that leaves through each unit of area.",
        )
    }

    def parts(self, body: Body) -> Iterator[Part]:
        yield body.surface_load(body.scalar(self.field).name, self.on, -body.value(self.value))

    def doubts(self, bodies: Sequence[Body]) -> Iterator[str]:
        refuse_barrier(self.on, self.field, self.value, bodies)
        return iter(())


@dataclass(frozen=True, eq=False)
class HeatFlux(Flux):
    """The heat that leaves through each unit of area, in W/m^2."""

    _: KW_ONLY
    field: str | None = TEMPERATURE

    case_keys = {"heat_flux": Key(Takes.VALUE, "W/m^2", "The heat that leaves through each unit of area.")}
