"""Gathers what the conditions add to the equations, and checks them against each other."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ufl.core.expr import Expr

from biotcg.discretisation.equations import (
    VECTOR,
    Bar,
    Constraint,
    Contact,
    Leak,
    Load,
    Plate,
    Prescribed,
    Seam,
    Slip,
    Tie,
    Wall,
)
from biotcg.errors import InputError, blaming
from biotcg.mesh.names import Site, lower_faces, names_of
from biotcg.physics.body import Body
from biotcg.physics.clocks import Clock
from biotcg.physics.conditions.base import Condition, check_units, describe
from biotcg.physics.conditions.interface import Interface
from biotcg.physics.matched_layers import MatchedLayer
from biotcg.physics.sorting import Terms
from biotcg.physics.terms import (
    BuiltInNonlinearTerm,
    BuiltInTerm,
    NonlinearTerm,
    Term,
    as_general,
    as_integral,
)


class Collection:
    """Collective."""

    def __init__(self, body: Body, conditions: Mapping[int, Condition], clock: Clock, terms: Terms) -> None:
        """`conditions` has the active ones, by their places in the problem's list."""
        self._terms = terms
        self.loads: list[Load] = []
        self.prescribed: list[Prescribed] = []
        self.slips: list[Slip] = []
        self.joints: list[Contact | Bar] = []
        self.leaks: list[Leak] = []
        self.layers: list[MatchedLayer] = []
        self._parters: dict[int, Condition] = {}  # By a lower face's marker.
        self.integrands: list[Expr] = []
        """The values that are integrated in time."""
        self._body, self._clock = body, clock
        self._holders: dict[tuple[int, int, int], Condition] = {}  # By marker, field and component.
        self._loaders: dict[tuple[int, int], list[Condition]] = {}  # By marker and field.
        self.constraints: list[Constraint] = []
        self.holding: list[Condition] = []
        """The conditions that hold the solid."""
        for index, condition in conditions.items():
            with blaming("conditions", index, label=describe(condition)):
                self._add(condition)

    def close_faces(self, interfaces: Sequence[Interface]) -> None:
        """Where the mesh is split and nothing parts a field, a seam holds it. All faces are watched."""
        body = self._body
        left = set(lower_faces(body.mesh)) - self._parters.keys()
        for interface in (*interfaces, Interface("the mesh's split facets")) if left else ():
            if faces := left.intersection(interface.faces(body) if interface in interfaces else left):
                self.joints.append(interface.watching(body, tuple(sorted(faces))))
                left -= faces
        for field in range(len(body.fields)) if names_of(body.mesh).faces else ():
            parted = [each.faces for each in self.leaks if each.field == field]
            if field == VECTOR:
                parted = [each.faces for each in self.joints if isinstance(each, Contact) and each.springs]
            self.constraints.append(
                Seam(field, tuple(sorted(set(lower_faces(body.mesh)).difference(*parted))))
            )

    def _add(self, condition: Condition) -> None:
        check_units(condition, self._body)
        for part in condition.parts(self._body):
            if isinstance(part, Load | Prescribed):
                self.integrands += [part.value] if part.integrations else []
                part = self._clock.timed(part, self._body, condition.from_)  # type: ignore[type-var]
                part = replace(part, label=describe(condition))
            if isinstance(part, Slip | Contact | Bar | Leak):
                self._add_between(condition, replace(part, label=describe(condition)))
                continue
            holds = isinstance(part, Wall | Plate | Tie) or (
                isinstance(part, Prescribed) and part.field == VECTOR
            )
            if holds and condition not in self.holding:
                self.holding.append(condition)
            if isinstance(part, Prescribed):
                self._hold(condition, part)
                self.prescribed.append(replace(part, from_start=condition.from_ is None))
            elif isinstance(part, Constraint):
                self.constraints.append(part)
            elif isinstance(part, MatchedLayer):
                self.layers.append(part)
            elif isinstance(part, Term):
                integral = as_integral(part, self._body.mesh, self._body.fields)
                self._terms.add(part, describe(condition))
                if not (isinstance(part, BuiltInTerm) and part.gives_way):
                    self._load(condition, integral.block.rows, integral.site)
            elif isinstance(part, NonlinearTerm):
                general = as_general(part, self._body.mesh, self._body.fields)
                self._terms.add(part, describe(condition))
                if not (isinstance(part, BuiltInNonlinearTerm) and part.gives_way):
                    self._load(condition, general.rows, general.site)
            else:
                self._load(condition, part.field, None if part.gives_way else part.site)
                self.loads.append(part)

    def _add_between(self, condition: Condition, part: Slip | Contact | Bar | Leak) -> None:
        if isinstance(part, Slip):
            self.slips.append(replace(part, from_start=condition.from_ is None))
        elif isinstance(part, Leak):
            self.leaks.append(part)
        else:
            self.joints.append(part)
        for marker in part.faces if isinstance(part, Contact) else ():
            if other := self._parters.get(marker):
                raise _conflict(other, "Give all keys in one of them, or keep their times apart.")
            self._parters[marker] = condition

    def _hold(self, condition: Condition, data: Prescribed) -> None:
        for marker in data.site.markers:
            if other := self._holders.get((marker, data.field, data.component)):
                raise _conflict(other)
            self._holders[marker, data.field, data.component] = condition
            if self._holder(marker, data.field) and (marker, data.field) in self._loaders:
                raise _conflict(self._loaders[marker, data.field][-1])

    def _load(self, condition: Condition, field: int, site: Site | None) -> None:
        kinds = tuple(kind for kind in type(condition).__mro__ if vars(kind).get("exclusive"))
        for marker in site.markers if site else ():
            if other := self._holder(marker, field):
                raise _conflict(other)
            loaders = self._loaders.setdefault((marker, field), [])
            for other in loaders:
                if other is not condition and isinstance(other, kinds):
                    raise _conflict(other, condition.way_out)
            loaders.append(condition)

    def _holder(self, marker: int, field: int) -> Condition | None:
        """The condition that leaves nothing here for a load to act on."""
        count = self._body.dimension if field == VECTOR else 1
        holders = [self._holders.get((marker, field, component)) for component in range(count)]
        return holders[-1] if all(holders) else None


def _conflict(other: Condition, way_out: str = Condition.way_out) -> InputError:
    return InputError(f"it conflicts with the {describe(other)}. {way_out}")
