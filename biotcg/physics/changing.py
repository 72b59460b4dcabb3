"""Mobilities and conductivities that change with the time or the state."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from biotcg.errors import InputError
from biotcg.formulas.evaluation import nodes_in, signals_in
from biotcg.formulas.signals import series_behind
from biotcg.formulas.values import STATE_VARIABLES
from biotcg.mesh.names import Mesh
from biotcg.mesh.parallel import on_all_ranks
from biotcg.physics.calculus import padded, vector_gradient
from biotcg.physics.materials import check_samples
from biotcg.physics.memories import Region
from biotcg.physics.parts.base import Quantities, has
from biotcg.physics.parts.heat import swelling_stress
from biotcg.physics.parts.relaxation import relaxes_in_bulk
from biotcg.physics.parts.strength import can_yield

_KEYS = {"pressure": ("mobility", "permeability", "viscosity"), "temperature": ("conductivity",)}
_ROUNDING = 1e-10


def placeholders(mesh: Mesh, time: Expr) -> dict[str, Expr]:
    """What stands for each variable in a material, until a state takes its place."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    return {"t": time} | {name: fd.Function(space, name=name) for name in STATE_VARIABLES}


def _variables_in(expression: Expr, variables: Quantities) -> list[str]:
    nodes = {id(node) for node in nodes_in(expression)}
    return [name for name, each in variables.items() if id(each) in nodes]


def is_changing(expression: Expr, variables: Quantities) -> bool:
    return bool(_variables_in(expression, variables) or signals_in(expression))


@dataclass(frozen=True, eq=False)
class Moment:
    """The body at one time, in UFL. Fields go by name, and the temperature is T - T0."""

    fields: Mapping[str, Expr]
    counted: Mapping[str, Expr]
    """The fields as they make stress."""
    initial_stress: Expr | None = None
    clocks: Mapping[Expr, Expr] = field(default_factory=dict)
    """What stands for the time and for time series, if not they themselves."""


@dataclass(frozen=True, eq=False)
class Changing:
    """The mobility of one field in one region. Every method is collective."""

    field: str
    region: Region
    given: Quantities
    """The material's quantities that it is made of, in terms of the `variables`."""
    known: Quantities
    """The region's coefficients, likewise."""
    variables: Quantities
    radius: Expr | None

    @property
    def _formula(self) -> Expr:
        return self.known[f"{self.field} mobility"]

    @property
    def clocks(self) -> list[Expr]:
        """The time, and the time series that it follows."""
        return [self.variables["t"], *signals_in(self._formula)]

    @property
    def follows_time(self) -> bool:
        return len(self.clocks) > 1 or "t" in _variables_in(self._formula, self.variables)

    @functools.cached_property
    def used(self) -> list[str]:
        """The variables of the state that it follows."""
        found = {name for each in self.given.values() for name in _variables_in(each, self.variables)}
        return [name for name in STATE_VARIABLES if name in found]

    @functools.cached_property
    def _elsewhere(self) -> dict[str, Expr]:
        """The variables outside the region, where true ones may give a NaN that no factor removes."""
        at_rest = {"temperature": getattr(self.region.material, "reference_temperature", None)}
        return {name: fd.Constant(at_rest.get(name) or 0.0) for name in self.used}

    def mobility(self, moment: Moment) -> Expr:
        return self._at(self._formula, moment)

    def alarm(self, moment: Moment) -> Expr:
        """0, but NaN where a value is impossible. So no step can end with such a value."""
        sound = functools.reduce(ufl.And, (_is_possible(*each) for each in self.given.items()))
        if self.region.name is not None:
            sound = ufl.Or(sound, ufl.eq(self.region.indicator, 0))
        return ufl.conditional(self._at(sound, moment), 0, self._not_a_number)

    @functools.cached_property
    def _not_a_number(self) -> Expr:
        return fd.Constant(math.nan)

    def _at(self, expression: Expr, moment: Moment) -> Expr:
        values = {name: self._value(name, moment) for name in self.used}
        if self.region.name is not None:
            inside = ufl.gt(self.region.indicator, 0)
            values = {
                name: ufl.conditional(inside, each, self._elsewhere[name]) for name, each in values.items()
            }
        return ufl.replace(
            expression, {self.variables[name]: each for name, each in values.items()} | {**moment.clocks}
        )

    def _value(self, name: str, moment: Moment) -> Expr:
        if name == "pressure":
            return moment.fields[name]
        if name == "temperature":
            return moment.fields[name] + self.region.given["reference_temperature"]
        if name == "mean_stress":
            return self._mean_stress(moment)
        # The displacement itself counts from the start, and the one that makes stress from a later placing.
        fields = moment.fields if self.region.material.from_ is None else moment.counted
        return ufl.tr(self._gradient(fields["displacement"]))

    def _gradient(self, u: Expr) -> Expr:
        return padded(vector_gradient(u, self.radius)) if ufl.domain.extract_domains(u) else ufl.zero(3, 3)

    def _mean_stress(self, moment: Moment) -> Expr:
        """A third of the trace of the total stress plus alpha p."""
        known, counted = self.known, moment.counted
        trace = ufl.inner(swelling_stress(known) * ufl.Identity(3), self._gradient(counted["displacement"]))
        if "temperature coupling" in known:
            trace -= _trace(known["temperature coupling"]) * counted["temperature"]
        if "pressure coupling" in known:
            trace += _trace(known["pressure coupling"]) * (moment.fields["pressure"] - counted["pressure"])
        if moment.initial_stress is not None and self.region.material.from_ is None:
            trace += ufl.tr(moment.initial_stress)
        return trace / 3

    def check_start(self, initial: Mapping[str, Expr], initial_stress: Expr | None) -> None:
        """Refuse values that are impossible for the initial fields, from which the first solve sets out."""
        region, time = self.region, self.region.material.from_ or 0.0
        unstrained = {name: ufl.zero(*each.ufl_shape) for name, each in initial.items()}
        from_start = initial_stress is not None or region.material.from_ is not None
        moment = Moment(initial, unstrained if from_start else initial, initial_stress)
        clock = {self.variables["t"]: fd.Constant(time)}
        for name, constant in self._elsewhere.items():
            values = region.samples(ufl.replace(ufl.as_ufl(self._value(name, moment)), clock))
            constant.assign(region.mesh.comm.allreduce(values[:1].tolist())[0])
        for name, value in self.given.items():
            if "t" in _variables_in(value, self.variables) or signals_in(value):
                continue
            try:
                samples = region.samples(ufl.replace(self._at(value, moment), clock))
            except (ArithmeticError, ValueError):
                # UFL works out what is a plain number, and may divide by zero.
                samples = np.full(1, np.nan)
            try:
                on_all_ranks(region.mesh.comm, functools.partial(check_samples, name, samples))
            except InputError as error:
                raise InputError(f"at the initial values, {error}") from None


def _trace(coupling: Expr) -> Expr:
    return ufl.tr(coupling) if coupling.ufl_shape else 3 * coupling


def _is_possible(name: str, value: Expr) -> Expr:
    """A matrix must be symmetric, and none of its principal minors negative."""
    if not value.ufl_shape:
        return ufl.And(ufl.gt(value, 0), ufl.lt(value, 1e300)) if name == "viscosity" else ufl.ge(value, 0)
    axes, size = range(value.ufl_shape[0]), ufl.tr(value)
    tests = [ufl.ge(value[i, i], 0) for i in axes]
    for i, j in itertools.combinations(axes, 2):
        tests.append(ufl.le(abs(value[i, j] - value[j, i]), _ROUNDING * size))
        tests.append(ufl.le(value[i, j] ** 2, (1 + _ROUNDING) * value[i, i] * value[j, j]))
    tests += [ufl.ge(ufl.det(value), -_ROUNDING * size**3)] if len(axes) == 3 else []
    return functools.reduce(ufl.And, tests)


def changing_mobilities(
    region: Region, known: Quantities, variables: Quantities, axisymmetric: bool
) -> Iterator[Changing]:
    """Those of a region whose coefficients are `known`."""
    radius = ufl.SpatialCoordinate(region.mesh)[0] if axisymmetric else None
    for name, keys in _KEYS.items():
        given = {key: region.given[key] for key in keys if key in region.given}
        if moving := [key for key, value in given.items() if is_changing(value, variables)]:
            changing = Changing(name, region, given, dict(known), variables, radius)
            if reason := _refusal(changing):
                raise InputError(f"{' and '.join(moving)} cannot {reason}.")
            yield changing


def _refusal(changing: Changing) -> str | None:
    material, known = changing.region.material, changing.known
    if changing.field == "pressure" and has(material, "tortuosity", "permeability_poles"):
        return "change with the time or the state if the fluid has inertia"
    for name in (name for name in _KEYS if name in changing.used and f"{name} storage" not in known):
        return (
            f'depend on "{name}", since this material has no {"pore fluid" if name == "pressure" else "heat"}'
        )
    for _, argument in filter(None, map(series_behind, changing.clocks)):
        if ufl.domain.extract_domains(argument):
            return "take a time series of anything but t"
    if "mean_stress" in changing.used:
        if can_yield(material) or has(material, "k0"):
            return 'depend on "mean_stress" in a soil that yields or has k0. Use "volume_strain"'
        if has(material, "retention"):
            return 'depend on "mean_stress" in a material with retention. Use "volume_strain"'
        if relaxes_in_bulk(material):
            return 'depend on "mean_stress" in a material whose bulk modulus relaxes'
        if not changing.region.known_across:
            return 'depend on "mean_stress", since a matrix for the plane does not give the stress along z'
    return None
