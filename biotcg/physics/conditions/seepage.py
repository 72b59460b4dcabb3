"""Ground that meets the air or open water: seepage faces, rain, and a water level that may move."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import dot
from ufl.core.expr import Expr

from biotcg.errors import InputError
from biotcg.formulas.evaluation import Formulas, is_formula, nodes_in
from biotcg.formulas.signals import TimeSeries, series_behind
from biotcg.formulas.values import Value
from biotcg.mesh.extents import cell_extents, width_along
from biotcg.mesh.geometry import facet_points
from biotcg.mesh.names import find_surface
from biotcg.physics.body import Body
from biotcg.physics.coefficients import DISPLACEMENT, PRESSURE
from biotcg.physics.conditions.base import BoundaryCondition, Condition, Key, Part, Takes
from biotcg.physics.diffusion import head_below, whole_mobility
from biotcg.physics.parts.by_weight import WATER
from biotcg.physics.terms import BuiltInNonlinearTerm, TermState
from biotcg.units.measures import METRES, Measure

_OPENNESS = 1e4
"""A wet face lets water pass this many times as easily as the cell behind it."""


@dataclass(frozen=True, eq=False)
class Seepage(BoundaryCondition):
    """A face in the open air. Water leaves it where the pressure would be positive, and none enters."""

    case_keys = {
        "water_level": Key(
            Takes.VALUE,
            "m",
            "Open water stands [at this height](water-tables.md#boundaries). Below it the boundary has the "
            "water's pressure and bears its weight. Above it water seeps out.",
        ),
        "seepage": Key(Takes.FLAG, "", "Water leaves where the pressure would be positive, and none enters."),
        "rain": Key(
            Takes.VALUE,
            "m/s",
            "The rain on each unit of level area. It enters until it would pond, and the rest runs off.",
        ),
    }
    keys_go_together = False
    exclusive = True
    way_out = "Keep one entry: water_level and rain go together, and each includes seepage."
    measures = {"level": METRES, "rain": Measure("m/s"), "rate": Measure("m/s")}

    @classmethod
    def from_case(cls, place: Any, values: Mapping[str, Any]) -> Condition:
        if "water_level" in values:
            return WaterLevel(place, values["water_level"], rain=values.get("rain"))
        return Rain(place, values["rain"]) if "rain" in values else Seepage(place)

    def _level_and_rain(self) -> tuple[Value | None, Value | None]:
        return None, None

    def parts(self, body: Body) -> Iterator[Part]:
        level, rate = self._level_and_rain()
        if body.gravity is None and (level is not None or rate is not None):
            raise InputError(f"{'rain' if level is None else 'a water level'} needs gravity.")
        head, rain = None, None
        if level is not None:
            body.outer_surface(self.on)
            head = head_below(_as_data(body.value(level, name="the level")), body.gravity, body.mesh)
            load = -_density(body) * ufl.max_value(head, 0) * ufl.FacetNormal(body.mesh)
            yield replace(body.surface_load(DISPLACEMENT, self.on, load), gives_way=True)
            if rate is None and not self._meets_pores(body):
                return
        if rate is not None:
            body.outer_surface(self.on)
            rain = self._rain(body, rate)
            yield body.surface_load(PRESSURE, self.on, rain)
        body.surface_load(PRESSURE, self.on, 0.0)  # Refuses a place without pore fluid, or without area.
        if body.material.flows:
            raise InputError("it takes no fluid with inertia. Leave out tortuosity, or prescribe a pressure.")
        extents = cell_extents(body.mesh)
        yield BuiltInNonlinearTerm(
            PRESSURE,
            lambda state, q: runoff(body, state, extents, head, rain) * q,
            on=self.on,
            rough=True,
            at_nodes=True,
        )

    def _meets_pores(self, body: Body) -> bool:
        """If not, as on concrete, open water is a weight alone."""
        if PRESSURE not in body.material.diffusions:
            return False
        cells = body.field(PRESSURE).cells
        shares = find_surface(body.mesh, self.on).sides(body.mesh).shares(body.mesh, cells)
        return any(body.mesh.comm.allgather(bool(shares.any())))

    def _rain(self, body: Body, rate: Value) -> Expr:
        """On each unit of the boundary's own area."""
        value = body.value(rate, name="the rain")
        if is_formula(value):
            behind = [each[0] for each in map(series_behind, nodes_in(value)) if each]
            times = np.concatenate([[0.0], *(each.times for each in behind if isinstance(each, TimeSeries))])
            centres = facet_points(body.mesh, find_surface(body.mesh, self.on))[1].mean(axis=1)
            some = centres[:: 1 + len(centres) * len(times) // 10**6]
            values = Formulas([value], body.time)(some.T[..., None], times)
            if any(body.mesh.comm.allgather(bool((values < 0).any()))):
                raise InputError("rain must not be negative. Give evaporation as a flux.")
        facing = -dot(body.gravity, ufl.FacetNormal(body.mesh)) / ufl.sqrt(dot(body.gravity, body.gravity))
        return _as_data(value) * ufl.max_value(facing, 0)


@dataclass(frozen=True, eq=False)
class Rain(Seepage):
    """Rain in m/s on each unit of level area. It enters until it would pond; water may also seep out."""

    rate: Value

    case_keys = {}

    def _level_and_rain(self) -> tuple[Value | None, Value | None]:
        return None, self.rate


@dataclass(frozen=True, eq=False)
class WaterLevel(Seepage):
    """Open water up to a height in metres, which may change in time.

    Below it the boundary has the hydrostatic pressure, and bears the water's weight wherever it can move.
    Above it is a `Seepage` face, on which `rain` may fall.
    """

    level: Value
    _: KW_ONLY
    rain: Value | None = None

    case_keys = {}

    def _level_and_rain(self) -> tuple[Value | None, Value | None]:
        return self.level, self.rain


def runoff(body: Body, state: TermState, extents: Expr, head: Expr | None, rain: Expr | None) -> Expr:
    """What leaves each unit of area, with the rain that does not enter.

    A wet face has the pressure of the air or of the open water, and a dry one lets nothing out. A large
    conductance to the outside states both: it acts where it drains the ground, and under water.
    """
    normal = ufl.FacetNormal(body.mesh)
    width = width_along(normal, extents)
    mobility = dot(normal, whole_mobility(PRESSURE, body.material, body.moment(state)) * normal)
    excess, under_water = state.pressure, None
    if body.gravity is not None:
        density, pull = _density(body), ufl.sqrt(dot(body.gravity, body.gravity))
        mobility += 0 if rain is None else abs(rain) / (density * pull)
        if head is not None:
            excess, under_water = (
                excess - density * ufl.max_value(head, 0),
                ufl.ge(head, -1e-9 * pull * width),
            )
    leaving = _OPENNESS * mobility / width * excess + (0 if rain is None else rain)
    wet = ufl.ge(leaving, 0)
    return ufl.conditional(wet if under_water is None else ufl.Or(wet, under_water), leaving, 0)


def _density(body: Body) -> Expr:
    """That of open water: the pore fluid's, and where there is none that of the others, or of fresh water."""
    if (own := body.material.fluid_density) is None:
        return fd.Constant(WATER)
    return ufl.conditional(ufl.gt(own, 0), own, body.material.heaviest_fluid)


def _as_data(value: Expr) -> Expr:
    """A plain number as a Constant, so that another needs no new kernel."""
    return (
        fd.Constant(float(value)) if isinstance(value, ufl.classes.ScalarValue | ufl.classes.Zero) else value
    )
