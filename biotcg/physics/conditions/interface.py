"""Faults, joints and the faces of walls: inner facets across which the solid, the fluid or heat may jump."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import ufl
from ufl.core.expr import Expr

from biotcg.discretisation.equations import VECTOR, Contact, Leak, Load, Slip
from biotcg.discretisation.point_laws import Sampler
from biotcg.errors import InputError
from biotcg.formulas.values import Value
from biotcg.mesh.names import Markers, Place, both_faces, find_site, lower_faces, named_sites
from biotcg.physics.body import Body
from biotcg.physics.coefficients import DISPLACEMENT, PRESSURE, TEMPERATURE
from biotcg.physics.conditions.base import Condition, Key, Part, Takes, describe
from biotcg.physics.fractures import conduction_along, flow_along, ground_viscosity
from biotcg.physics.laws.friction import Coulomb
from biotcg.units.conversion import ANGLE, PURE
from biotcg.units.measures import Measure

_BYERLEE = 0.6
"""The friction coefficient of most rocks (Byerlee, 1978)."""


def _coefficient(unit: str | Measure, meaning: str) -> Key:
    return Key(Takes.COEFFICIENT, unit, meaning)


@dataclass(frozen=True, eq=False)
class Interface(Condition):
    """Inner facets along which the mesh was split by `interfaces`. What it does not name stays continuous.

    normal_stiffness, shear_stiffness: in Pa/m. Without one, the contact is rigid in that direction.
    friction_angle (degrees), cohesion (Pa): it slips by Coulomb's law in effective stress, and opens.
    slip: the upper side's displacement less the lower one's, in m. In 2D a scalar is right-lateral.
    pressure: that of a fluid between its faces, in Pa, in place of the pore pressure. Alone, it makes a
        crack without friction.
    leakance: the flow across it for each pascal of difference, in m/(Pa s). 0 is tight.
    transmissivity: the flow along it for each Pa/m, in m^3/(Pa s).
    aperture: in m, in place of that. It grows with the opening, and conducts by the cubic law with the
        ground's viscosity, or with `viscosity`.
    heat_leakance (W/(m^2 K)), heat_transmissivity (W/K): the same two for heat.
    biot_coefficient: the share of the pore pressure that pushes its faces apart, 1 by default.
    coulomb_friction: the friction coefficient in its Coulomb stress; by default its own, or 0.6.
    """

    on: Place
    _: KW_ONLY
    normal_stiffness: Value | None = None
    shear_stiffness: Value | None = None
    friction_angle: Value | None = None
    cohesion: Value | None = None
    slip: Value | None = None
    pressure: Value | None = None
    leakance: Value | None = None
    transmissivity: Value | None = None
    aperture: Value | None = None
    viscosity: Value | None = None
    heat_leakance: Value | None = None
    heat_transmissivity: Value | None = None
    biot_coefficient: Value | None = None
    coulomb_friction: Value | None = None

    case_keys = {
        "normal_stiffness": _coefficient(
            "Pa/m", "The normal stress for each metre of opening. Without it that is rigid."
        ),
        "shear_stiffness": _coefficient(
            "Pa/m", "The shear stress for each metre of slip. Without it that is rigid."
        ),
        "friction_angle": _coefficient(
            ANGLE, "It slips by Coulomb's law in effective stress, and opens under tension."
        ),
        "cohesion": _coefficient("Pa", "Its shear strength without normal stress, while it is closed."),
        "slip": Key(
            Takes.VALUE_OR_VECTOR,
            "m",
            "The upper side's displacement less the lower one's. In 2D, one value is a right-lateral slip.",
        ),
        "pressure": Key(
            Takes.VALUE, "Pa", "A fluid pushes its faces apart with this, in place of the pore pressure."
        ),
        "leakance": _coefficient(
            Measure("m/(Pa s)", without_fluid=Measure("W/(m^2 K)")),
            "The flow across it is this times the difference in pressure. 0 is tight.",
        ),
        "transmissivity": _coefficient(
            Measure("m^3/(Pa s)", without_fluid=Measure("W/K")),
            "The flow along each metre of its width is this times the pressure's gradient.",
        ),
        "aperture": _coefficient(
            "m", "Its hydraulic width, which grows with the opening and conducts by the cubic law."
        ),
        "viscosity": _coefficient("Pa s", "The fluid's viscosity in that law, if it is not the ground's."),
        "heat_leakance": _coefficient(
            "W/(m^2 K)", "The heat that crosses it is this times the difference in temperature."
        ),
        "heat_transmissivity": _coefficient(
            "W/K", "Its conductivity for heat along itself, times its thickness."
        ),
        "biot_coefficient": _coefficient(
            PURE, "The share of the pore pressure that pushes its faces apart, if not 1."
        ),
        "coulomb_friction": _coefficient(
            PURE, "The friction coefficient in `NAME.coulomb`, in place of its own or of 0.6."
        ),
    }

    def _given(self, *names: str) -> list[str]:
        return [name for name in names if getattr(self, name) is not None]

    @property
    def has_strength(self) -> bool:
        """Whether its faces may slip or part."""
        return bool(self._given("friction_angle", "cohesion")) or self._given(*_OF_THE_SOLID) == ["pressure"]

    def faces(self, body: Body) -> Markers:
        """The markers of its lower faces."""
        for name, site in named_sites(body.mesh, self.on).items():
            _, whole, split = site.parted(body.mesh)
            if whole:
                raise InputError(f'the mesh is not split along "{name}". Make it with interfaces=["{name}"].')
            if not split:
                raise InputError(
                    f'"{name}" has no facet with cells on both sides, so it can be no interface.'
                )
        return lower_faces(body.mesh, find_site(body.mesh, self.on))

    def _check(self, body: Body) -> None:
        if len(others := self._given(*_OF_THE_SOLID)) > 1 and self.slip is not None:
            raise InputError(f"slip prescribes its whole jump, so it takes no {others[others[0] == 'slip']}.")
        if len(self._given("transmissivity", "aperture")) == 2:
            raise InputError("give either a transmissivity or an aperture.")
        if self.viscosity is not None and self.aperture is None:
            raise InputError("viscosity has no effect without an aperture.")
        for name in self._given("aperture", "biot_coefficient"):
            if PRESSURE not in body.material.diffusions:
                raise InputError(f"{name} needs ground with pore fluid.")
        if len(self._given("biot_coefficient", "pressure")) == 2:
            raise InputError(
                "biot_coefficient has no effect, since pressure takes the pore pressure's place."
            )
        for name in ("leakance", "transmissivity") if PRESSURE not in body.material.diffusions else ():
            if len(self._given(name, f"heat_{name}")) == 2:
                raise InputError(
                    f"without pore fluid {name} is that of heat too, so give only one of the two."
                )
        for name in self._given(
            *(key for key, each in self.case_keys.items() if each.takes == Takes.COEFFICIENT)
        ):
            value = body.coefficient(getattr(self, name))
            most = {"friction_angle": 89, "biot_coefficient": 1}.get(name, math.inf)
            if isinstance(value, ufl.classes.ScalarValue) and not 0 <= float(value) <= most:
                bounds = "not be negative" if most == math.inf else f"lie between 0 and {most}"
                raise InputError(f"{name} must {bounds}, but is {float(value):g}.")
        if self.has_strength and isinstance(self._optional(body, "normal_stiffness"), ufl.classes.Zero):
            raise InputError(
                "with a normal_stiffness of 0 nothing presses its faces together, so it has no friction."
            )

    def _value(self, body: Body, name: str, default: float = 0.0) -> Expr:
        return body.coefficient(default if getattr(self, name) is None else getattr(self, name))

    def _optional(self, body: Body, name: str) -> Expr | None:
        return self._value(body, name) if self._given(name) else None

    def parts(self, body: Body) -> Iterator[Part]:
        faces = self.faces(body)
        self._check(body)
        yield from self._of_solid(body, faces)
        for name, field in (("leakance", None), ("heat_leakance", TEMPERATURE)):
            if self._given(name):
                own = body.scalar(field)
                yield Leak(body.fields.index(own), faces, self._value(body, name) / own.unit, "")
        if (
            self._given("heat_leakance")
            and body.material.carriers
            and not _is_zero(self._optional(body, "leakance"))
        ):
            raise InputError(
                "water that crosses it would carry heat past its heat_leakance. Give it leakance = 0."
            )

        if self._given("heat_transmissivity"):
            yield conduction_along(body, self.on, TEMPERATURE, self._optional(body, "heat_transmissivity"))
        if self._given("transmissivity") and PRESSURE not in body.material.diffusions:
            yield conduction_along(body, self.on, None, self._optional(body, "transmissivity"))
        elif self._given("transmissivity"):
            yield from flow_along(
                body, self.on, lambda opening: self._optional(body, "transmissivity"), False
            )
        elif self._given("aperture"):
            aperture, viscosity = self._optional(body, "aperture"), self._optional(body, "viscosity")
            viscosity = ground_viscosity(body, self.on) if viscosity is None else viscosity
            cubic = functools.partial(_cubic_law, aperture, viscosity)
            yield from flow_along(body, self.on, cubic, self._widens)

    @property
    def _widens(self) -> bool:
        """Whether its aperture follows its opening."""
        return self.aperture is not None and bool(self._given(*_OF_THE_SOLID))

    def _of_solid(self, body: Body, faces: Markers) -> Iterator[Part]:
        mesh, pushed = (
            body.mesh,
            None if self.pressure is None else body.value(self.pressure, name="pressure"),
        )
        if self.slip is not None:
            yield Slip(VECTOR, 0, both_faces(mesh, faces), body.slip(self.slip))
        present = lower_faces(mesh, both_faces(mesh, faces), body.fields[VECTOR].cells)
        if pushed is not None and present:
            # A load on inner facets is shared between their sides, and here each takes all.
            yield Load(VECTOR, -2 * pushed * ufl.FacetNormal(mesh), both_faces(mesh, present), gives_way=True)

        contact = self.watching(body, faces)
        if self.slip is not None or not self._given(*_OF_THE_SOLID):
            yield replace(contact, widens=self._widens)
            return
        friction, cohesion = self._friction(body), self._value(body, "cohesion")

        def law(at_points: Sampler) -> Coulomb:
            return Coulomb(at_points(friction), at_points(cohesion))

        springs = self._optional(body, "normal_stiffness"), self._optional(body, "shear_stiffness")
        make = law if self.has_strength else None
        yield replace(contact, springs=springs, make=make, pushed=pushed, widens=self._widens)

    def _friction(self, body: Body) -> Expr:
        return ufl.as_ufl(ufl.tan(math.pi / 180 * self._value(body, "friction_angle")))

    def watching(self, body: Body, faces: Markers) -> Contact:
        """What it is on these faces while it does not act: it only reads their tractions."""
        weight = self._friction(body) if self._given("friction_angle", "cohesion") else ufl.as_ufl(_BYERLEE)
        pushing = None
        if PRESSURE in body.material.diffusions:
            pushing = body.fields.index(body.field(PRESSURE)), self._value(body, "biot_coefficient", 1)
        return Contact(
            f"interface {faces}",
            describe(self),
            faces,
            pushing,
            body.material.retention is not None,
            body.initial_stress,
            weight if self.coulomb_friction is None else self._optional(body, "coulomb_friction"),
        )

    def doubts(self, bodies: Sequence[Body]) -> Iterator[str]:
        mesh, site = bodies[0].mesh, find_site(bodies[0].mesh, self.on)
        needs = {None: ("leakance",), TEMPERATURE: ("heat_leakance",), DISPLACEMENT: _OF_THE_SOLID}
        for field, names in needs.items():
            for name in self._given(*names)[:1]:
                if not any(lower_faces(mesh, site, body.field(field).cells) for body in bodies):
                    what = "solid" if field == DISPLACEMENT else bodies[0].field(field).name
                    yield f"its {name} has no effect, since it never has a {what} on both sides."


_OF_THE_SOLID = ("normal_stiffness", "shear_stiffness", "friction_angle", "cohesion", "slip", "pressure")


def _cubic_law(aperture: Expr, viscosity: Expr, opening: Expr) -> Expr:
    return ufl.max_value(aperture + opening, 0) ** 3 / (12 * viscosity)


def _is_zero(value: Expr | None) -> bool:
    return isinstance(value, ufl.classes.Zero)
