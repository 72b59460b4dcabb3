"""What all conditions have in common."""

import enum
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, TypeAlias

from biotcg.discretisation.equations import Bar, Constraint, Contact, Leak, Load, Prescribed
from biotcg.mesh.names import Place
from biotcg.mesh.points import Point
from biotcg.physics.body import Body
from biotcg.physics.coefficients import PRESSURE, TEMPERATURE
from biotcg.physics.matched_layers import MatchedLayer
from biotcg.physics.periods import Temporary
from biotcg.physics.terms import NonlinearTerm, Term
from biotcg.units.measures import METRES, Measure, measure
from biotcg.units.quantities import UnitsMet

Part: TypeAlias = Term | NonlinearTerm | Load | Prescribed | Constraint | Contact | Bar | Leak | MatchedLayer
_WHERE_AND_WHEN = ("on", "at", "field", "from_", "until")


class Takes(enum.Enum):
    """What a key in a case file takes."""

    VALUE = "a number, an expression in x and t, or a time series"
    VECTOR = "a list of values"
    VALUE_OR_VECTOR = "one value, or a list of them"
    COEFFICIENT = "a number or an expression in x"
    TENSOR = "a table of values by components, such as xx and xy"
    LENGTH = "a positive number"
    PLACE = "a boundary's name or a list of names"
    FLAG = "true or false"


class Key(NamedTuple):
    """A condition's key in a case file."""

    takes: Takes | tuple[bool | str, ...]
    """A tuple lists its choices, and the first of them means that it is off."""
    unit: str | Measure
    """In SI. Flags, choices and names have none."""
    meaning: str
    """For the manual."""


@dataclass(frozen=True, eq=False)
class Condition(Temporary):
    case_keys: ClassVar[Mapping[str, Key]] = {}
    keys_go_together: ClassVar[bool] = True
    _units: ClassVar[UnitsMet]
    exclusive: ClassVar[bool] = False
    """Whether a facet can have only one of this kind."""
    way_out: ClassVar[str] = "Remove one of the two."
    """What to do if it has two."""
    measures: ClassVar[Mapping[str, Measure]] = {}
    """The units of its arguments, if these are not its keys in turn."""

    def __post_init__(self) -> None:
        """Its arguments take the units of its keys, in turn."""
        super().__post_init__()
        arguments = [each.name for each in fields(self) if each.name not in _WHERE_AND_WHEN]
        units = [key.unit for key in self.case_keys.values() if key.takes != Takes.FLAG]
        measures: dict[str, Measure | None] = dict.fromkeys(arguments)
        if getattr(self, "field", None) in (None, PRESSURE, TEMPERATURE):
            measures |= {name: measure(unit) for name, unit in zip(arguments, units, strict=False) if unit}
        object.__setattr__(self, "_units", UnitsMet())
        self._units.convert_fields(self, {**measures, **self.measures, "at": METRES})

    @classmethod
    def from_case(cls, place: Any, values: Mapping[str, Any]) -> "Condition":
        """From the values of its keys, which by default are its arguments in turn. A flag is no argument."""
        return cls(place, *(values[name] for name, key in cls.case_keys.items() if key.takes != Takes.FLAG))  # type: ignore[call-arg]

    def parts(self, body: Body) -> Iterator[Part]:
        """The terms, loads, prescribed values and constraints that it adds to the equations."""
        raise NotImplementedError

    def doubts(self, bodies: Sequence[Body]) -> Iterator[str]:
        """Warnings that it has no effect, or one that depends on the mesh. It is active in these bodies."""
        return iter(())


@dataclass(frozen=True, eq=False)
class BoundaryCondition(Condition):
    on: Place


@dataclass(frozen=True, eq=False)
class PointCondition(Condition):
    at: Point


def check_units(condition: Condition, body: Body) -> None:
    """Refuse the quantities that would suit only another kind of body."""
    fluid = PRESSURE in body.material.diffusions and getattr(condition, "field", None) != TEMPERATURE
    condition._units.check(body.strain_axes == 2, fluid)  # noqa: SLF001


def describe(condition: Condition) -> str:
    if hasattr(condition, "name") and not isinstance(condition, BoundaryCondition | PointCondition):
        return f'{type(condition).__name__} "{condition.name}"'
    place = (
        f"at {condition.at}"
        if isinstance(condition, PointCondition)
        else f"on {getattr(condition, 'on', '')!r}"
    )
    return f"{type(condition).__name__} {place}"
