"""A well with a radius, along any line through the mesh."""

import numbers
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from biotcg.discretisation.equations import Carried, Load, Screen
from biotcg.errors import InputError, require_finite
from biotcg.formulas.evaluation import components, is_formula
from biotcg.formulas.values import Value
from biotcg.mesh.geometry import bounding_box
from biotcg.mesh.names import Cells, find_cells
from biotcg.mesh.nodes import AXIS_SLACK
from biotcg.mesh.points import Point, position
from biotcg.physics.body import Body
from biotcg.physics.changing import Changing, Moment
from biotcg.physics.coefficients import PRESSURE, TEMPERATURE, compression_modulus
from biotcg.physics.conditions.base import Condition, Part, describe
from biotcg.physics.diffusion import whole_mobility
from biotcg.physics.labels import require_plain_name
from biotcg.physics.periods import Temporary
from biotcg.units.measures import METRES, NUMBER, Measure
from biotcg.units.quantities import UnitsMet

MEASURES = {
    "radius": METRES,
    "start": METRES,
    "end": METRES,
    "at": METRES,
    "rate": Measure("m^3/s", "m^2/s"),
    "pressure": Measure("Pa"),
    "temperature": Measure("K"),
    "skin": NUMBER,
}
_MOST_SKIN = 20


@dataclass(frozen=True, eq=False)
class Well(Condition):
    """A well whose pressure does not depend on the mesh. `State.well(name)` reads it.

    radius: in metres. skin: the added resistance of its wall, as in ln(r / radius) + skin.
    start, end: the ends of its screen, in 3D or on the axis of a body of revolution.
    at: in plane strain, where it crosses the plane.
    rate: in m^3/s, positive when it injects; in plane strain per metre of thickness.
    pressure: in Pa, in place of the rate. It holds at `start` or `at`, and is hydrostatic along the screen.
    temperature: in kelvin, that of the water which it injects. Without it that is the ground's.
    """

    name: str
    radius: float
    _: KW_ONLY
    start: Point | None = None
    end: Point | None = None
    at: Point | None = None
    rate: Value | None = None
    pressure: Value | None = None
    temperature: Value | None = None
    skin: float = 0.0

    def __post_init__(self) -> None:
        Temporary.__post_init__(self)
        object.__setattr__(self, "_units", UnitsMet())
        self._units.convert_fields(self, MEASURES)
        require_plain_name(self.name)
        if require_finite("radius", self.radius) <= 0:
            raise InputError(f"radius must be positive, not {self.radius:g}.")
        if require_finite("skin", self.skin) < -_MOST_SKIN:
            raise InputError(f"skin must be at least {-_MOST_SKIN}, not {self.skin:g}.")
        if (self.rate is None) == (self.pressure is None):
            raise InputError("give a well either a rate or a pressure.")
        if not (self.start is None) == (self.end is None) == (self.at is not None):
            raise InputError("give a well either start and end or, in plane strain, at.")

    @property
    def top(self) -> Point:
        """The point at which its pressure holds."""
        return next(each for each in (self.start, self.at) if each is not None)

    def parts(self, body: Body) -> Iterator[Part]:
        field, material = body.field(PRESSURE), body.material
        name, given = ("rate", self.rate) if self.pressure is None else ("pressure", self.pressure)
        value, flow = _formula(body, name, given), material.diffusions[PRESSURE]
        carried = (
            self._heat(body) if TEMPERATURE in material.diffusions or self.temperature is not None else None
        )
        known = replace(material, changing=tuple(filter(_follows_heat_alone, material.changing)))
        moment = Moment({TEMPERATURE: carried.variable} if carried else {}, {})
        coupling = flow.coupling[0, 0] if flow.coupling.ufl_shape else flow.coupling
        stiffness = compression_modulus(material.lame_lambda, material.shear_modulus, material.stiffness)
        start, end = self._ends(body)
        screen = Screen(
            self.name,
            describe(self),
            body.fields.index(field),
            field.cells,
            start,
            end,
            float(self.radius),
            float(self.skin),
            self.pressure is not None,
            value,
            whole_mobility(PRESSURE, known, moment),
            flow.storage + coupling**2 / stiffness,
            flow.weight,
            tuple(_barred(body)),
            self.from_,
            carried,
            material.retention.alpha if material.retention else None,
        )
        yield Load(screen.field, value, point=start, screen=screen)
        if flow.weight is not None:
            yield Load(screen.field, ufl.as_ufl(1.0), point=start, screen=screen, of_heads=True)

    def _heat(self, body: Body) -> Carried:
        field, capacity = body.field(TEMPERATURE), body.material.fluid_heat_capacity
        return Carried(
            body.fields.index(field),
            ufl.zero() if capacity is None else capacity / field.unit,
            None
            if self.temperature is None
            else _formula(body, "temperature", self.temperature) - field.offset,
            body.material.diffusions[PRESSURE].buoyancy,
            fd.Function(fd.FunctionSpace(body.mesh, "CG", 1)),
        )

    def doubts(self, bodies: Sequence[Body]) -> Iterator[str]:
        if self.temperature is not None and isinstance(self.rate, numbers.Real) and float(self.rate) <= 0:
            yield "its temperature has no effect, since it injects nothing."

    def _ends(self, body: Body) -> tuple[tuple[float, ...], tuple[float, ...] | None]:
        if (body.strain_axes == 2) != (self.at is not None):
            raise InputError(
                "in plane strain a well crosses the plane. Give at, in place of start and end."
                if self.at is None
                else "only in plane strain is a well a point. Give start and end, in place of at."
            )
        start = position(body.mesh, self.top)
        if self.end is None:
            return tuple(start.tolist()), None
        end = position(body.mesh, self.end)
        if np.linalg.norm(end - start) <= 2 * self.radius:
            raise InputError("its screen must be longer than it is wide. Check start, end and radius.")
        if body.dimension == 2 and max(start[0], end[0]) > AXIS_SLACK * bounding_box(body.mesh)[1][0]:
            raise InputError("in a body of revolution a well must lie on the axis, at x = 0.")
        return tuple(start.tolist()), tuple(end.tolist())


def _formula(body: Body, name: str, given: Value) -> Expr:
    if not all(map(is_formula, components(value := body.value(given, name=name)))):
        raise InputError(f"its {name} must be a formula in t, without Functions.")
    return value


def _follows_heat_alone(changing: Changing) -> bool:
    return changing.used == [TEMPERATURE] and not changing.follows_time


def _barred(body: Body) -> Iterator[tuple[Cells, str]]:
    """The regions in which the flow near a well is no logarithm of a known size, each with its refusal."""
    way_out = "Give the ground around it a region of its own without that, or use a point source."
    for each in body.material.changing:
        if each.field == PRESSURE and not _follows_heat_alone(each):
            reason = "it takes no mobility, permeability or viscosity that changes, but for the temperature."
            yield find_cells(body.mesh, each.region.name), f"{reason} {way_out}"
    for flow in body.material.flows:
        yield find_cells(body.mesh, flow.region.name), f"it takes no fluid with inertia. {way_out}"
