"""What all conditions have in common."""

import enum
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

from biotcg.discretisation.equations import Constraint, Load, Prescribed
from biotcg.mesh.names import Place
from biotcg.mesh.points import Point
from biotcg.physics.body import Body
from biotcg.physics.periods import Temporary
from biotcg.physics.terms import Term

Part: TypeAlias = Term | Load | Prescribed | Constraint


class Takes(enum.Enum):
    """What a key in a case file takes."""

    VALUE = "a number, an expression in x and t, or a time series"
    VECTOR = "a list of values"
    COEFFICIENT = "a number or an expression in x"
    TENSOR = "a table of values by components, such as xx and xy"
    LENGTH = "a positive number"
    PLACE = "a boundary's name or a list of names"
    FLAG = "true or false"


class Key(NamedTuple):
    """A condition's key in a case file."""

    takes: Takes | tuple[bool | str, ...]
    """A tuple lists its choices, and the first of them means that it is off."""
    meaning: str
    """For the manual."""


@dataclass(frozen=True, eq=False)
class Condition(Temporary):
    case_keys: ClassVar[Mapping[str, Key]] = {}
    keys_go_together: ClassVar[bool] = True
    exclusive: ClassVar[bool] = False
    """Whether a facet can have only one of this kind."""

    @classmethod
    def from_case(cls, place: Any, values: Mapping[str, Any]) -> "Condition":
        """From the values of its keys, which by default are its arguments in turn. A flag is no argument."""
        return cls(place, *(values[key] for key, (takes, _) in cls.case_keys.items() if takes != Takes.FLAG))  # type: ignore[call-arg]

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


def describe(condition: Condition) -> str:
    place = (
        f"at {condition.at}"
        if isinstance(condition, PointCondition)
        else f"on {getattr(condition, 'on', '')!r}"
    )
    return f"{type(condition).__name__} {place}"
