"""What the rest of the package knows of a problem: its equations, phase by phase."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import ufl
from ufl.core.expr import Expr

from biotcg.discretisation.equations import VECTOR, Bar, Contact, Equations, Load, Prescribed, Steep, Support
from biotcg.discretisation.general import plain_arguments
from biotcg.errors import InputError, blaming
from biotcg.mesh.names import Cells, Site, common_cells, names_of
from biotcg.mesh.nodes import NodesOnAxis
from biotcg.physics.advection import advection_terms
from biotcg.physics.body import Body
from biotcg.physics.clocks import Clock, Oscillating, Running
from biotcg.physics.coefficients import cells_of_regions
from biotcg.physics.collection import Collection
from biotcg.physics.conditions.anchor import Anchor
from biotcg.physics.conditions.base import Condition, describe
from biotcg.physics.conditions.interface import Interface
from biotcg.physics.conditions.well import Well
from biotcg.physics.diffusion import changing_flow, diffusion_terms
from biotcg.physics.laws.regions import law_terms
from biotcg.physics.matched_layers import MatchedLayer, with_layers
from biotcg.physics.parts.relaxation import flows_for_ever
from biotcg.physics.periods import Temporary, active_after, active_at_start, change_times, meet
from biotcg.physics.solid import solid_terms
from biotcg.physics.sorting import AnyTerm, Terms
from biotcg.physics.unsaturated import unsaturated_terms


@dataclass(frozen=True, eq=False)
class Phase:
    """An interval in which the same regions and conditions are active."""

    body: Body
    equations: Equations
    holding: tuple[Condition, ...]
    """The conditions that hold the solid."""
    parts: dict[object, str]
    """The active regions and conditions, each with its description."""
    layers: tuple[MatchedLayer, ...]


class Model:
    """Every method is collective."""

    def __init__(
        self,
        body: Body,
        regions: Mapping[Any, Temporary],
        conditions: Sequence[Condition],
        loads: Callable[[Body], Iterable[Load]],
        own_terms: Sequence[AnyTerm],
        exact: bool,
        equilibrium: bool,
    ) -> None:
        """`body` has all regions at once. `loads` gives those that no condition brings."""
        self.body, self.regions, self.conditions, self.gravity = body, regions, conditions, body.gravity
        self._loads, self._exact, self._equilibrium = loads, exact, equilibrium
        self._own_terms, self._weakening = own_terms, 1.0
        times = {time for material in regions.values() for time in change_times(material)}
        for index, condition in enumerate(conditions):
            if not isinstance(condition, Condition):
                raise InputError(
                    f"conditions holds {condition!r}, which is no boundary condition or point load."
                )
            with blaming("conditions", index, label=describe(condition)):
                times.update(change_times(condition))
        self.wells = list(dict.fromkeys(each.name for each in conditions if isinstance(each, Well)))
        """Their names. One name may have several entries, at different times."""
        self.anchors = list(dict.fromkeys(each.name for each in conditions if isinstance(each, Anchor)))
        self.interfaces = [each for each in conditions if isinstance(each, Interface)]
        _check_names(conditions, exact)
        for index, each in enumerate(conditions):
            if isinstance(each, Interface):
                with blaming("conditions", index, label=describe(each)):
                    each.faces(body)
        for index, term in enumerate(own_terms):
            with _blaming_term(index):
                if not isinstance(term, AnyTerm):
                    raise InputError(f"it is no biotcg.Term or biotcg.NonlinearTerm, but {term!r}.")
                times.update(change_times(term))
        self.changes = sorted(times)
        """When regions, conditions or terms come or go."""
        self._started: dict[float, Model] = {}
        self._set_clock(Running(0.0))
        for index, condition in enumerate(() if exact else conditions):
            bodies = [phase.body for phase in self.phases if index in phase.parts]
            with blaming("conditions", index, label=describe(condition)):
                for doubt in condition.doubts(bodies):
                    if body.mesh.comm.rank == 0:
                        warnings.warn(f"{describe(condition)}: {doubt}", stacklevel=4)

    def _set_clock(self, clock: Clock) -> None:
        self._clock = clock
        self.fixed: list[Expr] = []
        """What is integrated in time. Its Constants and Functions must keep their values."""
        self.linear: list[Expr] = []
        """The linear terms of users and conditions, which are sorted and stored as they are now."""
        self.checked: set[object] = set()
        """What has been found sound, so that no phase is checked twice."""
        self._phases: dict[tuple[object, ...], Phase] = {}
        self.phases = [self.after(time) for time in (-math.inf, *self.changes)]

    @property
    def is_rough(self) -> bool:
        """Whether the ground drains, or has a face that water may or may not seep from, in any phase."""
        return any(term.rough for phase in self.phases for term in phase.equations.general)

    @property
    def has_laws(self) -> bool:
        """Whether soil, an interface or an anchor follows a law, in any phase."""
        return bool(self.body.material.laws) or self.has_yielding_joints

    @property
    def has_yielding_joints(self) -> bool:
        return any(each.make for phase in self.phases for each in phase.equations.joints)

    @property
    def has_joints(self) -> bool:
        return bool(self.anchors or names_of(self.body.mesh).faces)

    def starting(self, start: float) -> "Model":
        """The model of a run from this time, from which velocities and accelerations are integrated."""
        if self._clock == Running(start) or not self.fixed:
            return self
        if start not in self._started:
            self._started[start] = other = copy.copy(self)
            other._set_clock(Running(start))  # noqa: SLF001
        return self._started[start]

    def assignable(self) -> list[Expr]:
        """The loads, prescribed values and general terms, which each step reads anew."""
        arguments, tests = plain_arguments(self.body.mesh, len(self.body.fields) - 1, self.body.time)
        phases = [phase.equations for phase in self.phases]
        values = [each.value for phase in phases for each in (*phase.loads, *phase.prescribed, *phase.slips)]  # type: ignore[attr-defined]
        return values + [
            term.integrand(arguments, tests[term.rows]) for phase in phases for term in phase.general
        ]

    def reread(self) -> "Model":
        """With the values that its linear terms have now."""
        other = copy.copy(self)
        other._set_clock(self._clock)  # noqa: SLF001
        return other

    def weakened(self, factor: float) -> "Model":
        """With the strength of all soils divided by a factor."""
        other = copy.copy(self)
        other._weakening, other._started = factor, {}  # noqa: SLF001
        return other.reread()

    def oscillating(self, omega: Expr) -> "Model":
        """The model of a harmonic response, in which fields have no offsets."""
        refused = {
            "from or until": bool(self.changes),
            "mobility, permeability, viscosity or conductivity that changes": bool(
                self.body.material.changing
            ),
            "fluid_specific_heat": bool(self.body.material.carriers),
            "retention, seepage, rain or water_level": self.is_rough,
            "heat_of_compression = false": self.body.material.heating is not True,
            "term that is nonlinear, unsymmetric or across facets": bool(self.phases[0].equations.general),
            "soil that yields": bool(self.body.material.laws),
            "friction, cohesion or capacity": self.has_laws,
            "prestress": any(isinstance(each, Anchor) and each.prestress for each in self.conditions),
            "well": bool(self.wells),
            "gravity": self.gravity is not None,
            "exact solution": self._exact,
            "initial values": self._equilibrium
            or self.body.initial_stress is not None
            or any(
                field.given or not all(isinstance(each, ufl.classes.Zero) for each in field.initial)
                for field in self.body.fields
            ),
        }
        for name in (name for name, present in refused.items() if present):
            raise InputError(f"a harmonic response is a motion about a state of rest, and takes no {name}.")
        other = copy.copy(self)
        other.body = replace(
            self.body, fields=tuple(replace(field, offset=0.0) for field in self.body.fields)
        )
        other._set_clock(Oscillating(omega))  # noqa: SLF001
        return other

    def after(self, time: float) -> Phase:
        """The phase that holds just after a time."""
        return self._phase(lambda thing: active_after(thing, time))

    def at_start(self, start: float) -> Phase:
        return self._phase(lambda thing: active_at_start(thing, start))

    def phase_of(self, equations: Equations) -> Phase:
        return next(phase for phase in self._phases.values() if phase.equations is equations)

    def _phase(self, active: Callable[[Temporary], bool]) -> Phase:
        regions = tuple(region for region, material in self.regions.items() if active(material))
        conditions = {
            index: condition for index, condition in enumerate(self.conditions) if active(condition)
        }
        terms = {index: term for index, term in enumerate(self._own_terms) if active(term)}
        key = (regions, tuple(conditions), tuple(terms))
        if key not in self._phases:
            self._phases[key] = self._build(regions, conditions, terms)
        return self._phases[key]

    def _build(
        self, regions: Sequence[Any], conditions: Mapping[int, Condition], own: Mapping[int, AnyTerm]
    ) -> Phase:
        mesh, cells, body = self.body.mesh, self._cells(regions), self._body_of(regions)
        fields = body.fields
        terms, axisymmetric = Terms(body), body.material.radius is not None
        for term in _material_terms(body):
            terms.add(term)
        for index, users in own.items():
            with _blaming_term(index):
                terms.add(users, own=True)
        collected = Collection(body, conditions, self._clock, terms)
        collected.close_faces(self.interfaces)
        later = any(isinstance(each, Support) and not each.from_start for each in collected.constraints)
        if later and any(map(flows_for_ever, self.regions.values())):
            with blaming("material"):
                raise InputError(
                    "an absorbing side that comes later takes over the forces of the body at rest, but the "
                    "fractions of relaxation add up to 1, and it flows for ever. Keep them below 1."
                )
        self.linear += terms.linear
        self.fixed += collected.integrands
        on_axis = (
            [Prescribed(VECTOR, 0, Site(), ufl.zero(), nodes=NodesOnAxis(cells))] if axisymmetric else []
        )
        arrivals = {self.regions[region].from_: None for region in regions}
        laws = [each for each in body.material.laws if each.region.name in regions]
        curve = body.material.retention
        equations = Equations(
            mesh,
            body.time,
            fields,
            (),
            (*collected.loads, *(self._clock.timed(load, body) for load in self._loads(body))),
            (*collected.prescribed, *on_axis),
            tuple(collected.constraints),
            exact=self._exact,
            axisymmetric=axisymmetric,
            equilibrium=self._equilibrium,
            prestressed=body.initial_stress is not None,
            placed=tuple(
                (
                    time if time is None else float(time),
                    self._cells([each for each in regions if self.regions[each].from_ == time]),
                )
                for time in arrivals
            ),
            laws=tuple(law_terms(laws, fields, body.initial_stress, self._weakening, curve)),
            steep=Steep(1, curve.steepness, curve.sharpness) if curve and curve.regions else None,
            joints=tuple(_weakened(each, self._weakening) for each in collected.joints),
            leaks=tuple(collected.leaks),
            slips=tuple(collected.slips),
        )
        parts: dict[object, str] = {("region", each): f'region "{each}"' for each in regions}
        parts.update({index: describe(condition) for index, condition in conditions.items()})
        parts.update({("term", index): f"term {index + 1}" for index in own})
        equations = terms.into(equations)
        equations = replace(equations, general=(*equations.general, *advection_terms(body, equations)))
        layers = tuple(collected.layers)
        return Phase(body, with_layers(equations, layers, body), tuple(collected.holding), parts, layers)

    def _body_of(self, regions: Sequence[Any]) -> Body:
        """While these are present."""
        body, cells = self.body, self._cells(regions)
        if body.material.among:
            first = self._cells([each for each in regions if self.regions[each].from_ is None])
            body = replace(body, material=body.material.among(tuple(regions)), first_cells=first)
        living = {name: each.cells for name, each in body.material.diffusions.items()}
        fields = (
            replace(each, cells=common_cells(living.get(each.name, each.cells), cells))
            for each in body.fields
        )
        return replace(body, fields=tuple(fields))

    def _cells(self, regions: Sequence[Any]) -> Cells:
        return cells_of_regions(self.body.mesh, regions, len(self.regions))


def _check_names(conditions: Sequence[Condition], exact: bool) -> None:
    named = {index: each for index, each in enumerate(conditions) if isinstance(each, Well | Anchor)}
    for index, own in named.items():
        kind = type(own).__name__.lower()
        with blaming("conditions", index, label=describe(own)):
            if exact:
                raise InputError(f"an exact solution gives all loads, and takes no {kind}.")
            for other in (each for i, each in named.items() if i < index and each.name == own.name):
                if type(other) is not type(own):
                    raise InputError("a well and an anchor cannot share a name. Rename one.")
                if meet(other, own):
                    raise InputError(
                        f"another {kind} has this name at the same time. Rename one, or keep their times "
                        "apart with from and until."
                    )
    if exact and any(isinstance(each, Interface) for each in conditions):
        raise InputError("an exact solution gives all loads, and takes no interface.")


def _weakened(joint: Contact | Bar, factor: float) -> Contact | Bar:
    if (make := joint.make) is None or factor == 1:
        return joint
    return replace(joint, make=lambda at_points: make(at_points).weakened(factor))


def _material_terms(body: Body) -> list[AnyTerm]:
    material = body.material
    changing = [changing_flow(each, material, body.initial_stress) for each in material.changing]
    return [*solid_terms(material), *diffusion_terms(material), *changing, *unsaturated_terms(body)]


def _blaming_term(index: int) -> AbstractContextManager[None]:
    return blaming("terms", index, label=f"term {index + 1} of terms")
