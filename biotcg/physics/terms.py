"""Checks the conditions against the mesh and each other, and turns them into terms of the equations."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import ufl
from ufl.core.expr import Expr

from biotcg.errors import InputError
from biotcg.formulas.evaluation import Formulas, components, is_formula
from biotcg.formulas.values import Value, as_expression
from biotcg.mesh.geometry import OBLIQUE, Point, facet_points, locate, wall_axis
from biotcg.mesh.names import Markers, Mesh, Site, find_site, find_surface
from biotcg.physics import conditions as given

PRESSURE = -1
"""Stands for the pressure where 0, 1 and 2 stand for the components of the displacement."""


@dataclass(frozen=True, eq=False)
class Prescribed:
    """Dirichlet data for one component."""

    component: int
    markers: Markers
    value: Expr


@dataclass(frozen=True, eq=False)
class Load:
    """A vector that loads the momentum equation, or a scalar that feeds the flow equation."""

    value: Expr
    site: Site | None = None
    """The facets that it acts on; None for the whole volume or a point."""
    point: Point | None = None


@dataclass
class Terms:
    prescribed: list[Prescribed] = field(default_factory=list)
    loads: list[Load] = field(default_factory=list)
    exchanges: list[tuple[Site, Expr]] = field(default_factory=list)
    """Where, and the coefficient."""
    dashpots: list[tuple[Site, bool]] = field(default_factory=list)
    """Where, and whether drained."""


class ConditionError(InputError):
    """An invalid condition. It knows its place in the list, so that a case file can name the table."""

    def __init__(self, index: int, condition: given.Condition, reason: str) -> None:
        place = (
            f"on {condition.on!r}" if isinstance(condition, given.BoundaryCondition) else f"at {condition.at}"
        )
        super().__init__(f"{type(condition).__name__} {place}: {reason}")
        self.index, self.reason = index, reason


def collect_terms(
    mesh: Mesh, conditions: Sequence[given.Condition], time: Expr, reference_temperature: float | None
) -> Terms:
    """The terms of all conditions. Collective."""
    collector = _Collector(mesh, time, reference_temperature)
    for index, condition in enumerate(conditions):
        if not isinstance(condition, given.Condition):
            raise InputError(f"conditions holds {condition!r}, which is no boundary condition or point load.")
        try:
            collector.add(condition)
        except InputError as error:
            raise ConditionError(index, condition, str(error)) from None
    return collector.terms


class _Collector:
    def __init__(self, mesh: Mesh, time: Expr, reference_temperature: float | None) -> None:
        self.mesh, self.time, self.dimension = mesh, time, mesh.geometric_dimension
        self.thermal = reference_temperature is not None
        # With heat, the unknown is T - T0 and the flow equation is divided by T0.
        self.offset, self.divisor = reference_temperature or 0.0, reference_temperature or 1.0
        self.terms = Terms()
        self.fixed: dict[tuple[int, int], given.Condition] = {}
        self.loaded: dict[tuple[int, bool], given.Condition] = {}

    def add(self, condition: given.Condition) -> None:
        if isinstance(condition, given.BoundaryCondition):
            prescribes = isinstance(condition, given.Displacement | given.Pressure | given.Temperature)
            self._add_boundary(
                condition, (find_site if prescribes else find_surface)(self.mesh, condition.on)
            )
            return
        locate(self.mesh, condition.at)
        force = isinstance(condition, given.PointForce)
        value = self._vector(condition.value) if force else self._scalar(condition.value) / self.divisor
        if not all(map(is_formula, components(value))):
            raise InputError("a point load must be a formula in x and t, without Functions.")
        self.terms.loads.append(Load(value, point=condition.at))

    def _add_boundary(self, condition: given.BoundaryCondition, site: Site) -> None:
        markers = site.markers
        if site.inner and isinstance(condition, given.NormalLoad | given.Absorbing):
            raise InputError(
                "it has facets inside the body, which have no outer side to act on. Use a traction there."
            )
        match condition:
            case given.Displacement():
                for axis, value in self._displacements(condition).items():
                    self._prescribe(condition, axis, markers, value)
            case given.Roller():
                axes = {marker: wall_axis(self.mesh, marker) for marker in markers}
                if OBLIQUE in axes.values():
                    raise InputError(
                        "a roller needs walls that are normal to a coordinate axis, and this boundary is "
                        "oblique or curved. Rotate the mesh, or prescribe the displacement there."
                    )
                for axis in sorted(set(axes.values())):
                    self._prescribe(condition, axis, tuple(m for m in markers if axes[m] == axis), ufl.zero())
            case given.Pressure() | given.Temperature():
                if self.thermal != isinstance(condition, given.Temperature):
                    kind, quantity = (
                        ("thermoelastic", "temperature") if self.thermal else ("poroelastic", "pressure")
                    )
                    raise InputError(f"the material is {kind}, so prescribe the {quantity}.")
                self._prescribe(condition, PRESSURE, markers, self._scalar(condition.value) - self.offset)
            case given.Traction():
                self._load(condition, site, self._vector(condition.value))
            case given.NormalLoad():
                self._load(condition, site, -self._scalar(condition.value) * ufl.FacetNormal(self.mesh))
            case given.Absorbing():
                self._load(condition, site, ufl.zero(self.dimension))
                if any(set(markers) & set(other.outer) for other, _ in self.terms.dashpots):
                    raise InputError("a part of this boundary is absorbing already.")
                self.terms.dashpots.append((site, condition.drained))
            case given.Flux():
                self._load(condition, site, -self._scalar(condition.value) / self.divisor)
            case given.Exchange():
                coefficient = self._exchange_coefficient(condition.coefficient, site) / self.divisor
                self._load(condition, site, coefficient * (self._scalar(condition.ambient) - self.offset))
                self.terms.exchanges.append((site, coefficient))

    def _scalar(self, value: Value) -> Expr:
        return as_expression("the value", value, self.mesh, self.time, ())

    def _vector(self, value: Value) -> Expr:
        return as_expression("the value", value, self.mesh, self.time, (self.dimension,))

    def _exchange_coefficient(self, value: Value, site: Site) -> Expr:
        (coefficient,) = components(as_expression("the coefficient", value, self.mesh, None, ()))
        if is_formula(coefficient):
            values = Formulas([coefficient], None)(facet_points(self.mesh, site)[1].mean(axis=1).T)
            if not all(self.mesh.comm.allgather(bool((np.isfinite(values) & (values >= 0)).all()))):
                raise InputError("the coefficient must be finite and not negative.")
        return coefficient

    def _displacements(self, condition: given.Displacement) -> dict[int, Expr]:
        parts = {
            axis: part
            for axis, part in enumerate((condition.x, condition.y, condition.z))
            if part is not None
        }
        if (condition.value is None) != bool(parts):
            raise InputError("give either the whole displacement or some of its components x, y and z.")
        if self.dimension in parts:
            raise InputError("a 2D mesh has no displacement along z.")
        if condition.value is not None:
            return dict(enumerate(components(self._vector(condition.value))))
        return {axis: self._scalar(part) for axis, part in parts.items()}

    def _prescribe(self, condition: given.Condition, component: int, markers: Markers, value: Expr) -> None:
        for marker in markers:
            if (marker, component) in self.fixed:
                raise self._conflict(self.fixed[marker, component])
            self.fixed[marker, component] = condition
            if self._holder(marker, component != PRESSURE) and (marker, component != PRESSURE) in self.loaded:
                raise self._conflict(self.loaded[marker, component != PRESSURE])
        self.terms.prescribed.append(Prescribed(component, markers, components(value)[0]))

    def _load(self, condition: given.Condition, site: Site, value: Expr) -> None:
        if site.inner and ufl.algorithms.analysis.has_type(value, ufl.FacetNormal):
            raise InputError("it has facets inside the body, where a value cannot depend on the normal.")
        mechanical = bool(value.ufl_shape)
        for marker in site.markers:
            if holder := self._holder(marker, mechanical):
                raise self._conflict(holder)
            self.loaded[marker, mechanical] = condition
        self.terms.loads.append(Load(value, site))

    def _holder(self, marker: int, mechanical: bool) -> given.Condition | None:
        """The condition that leaves nothing here for a load to act on."""
        holders = [
            self.fixed.get((marker, part)) for part in (range(self.dimension) if mechanical else [PRESSURE])
        ]
        return holders[-1] if all(holders) else None

    @staticmethod
    def _conflict(other: given.Condition) -> InputError:
        where = getattr(other, "on", "")
        return InputError(
            f"it conflicts with the {type(other).__name__} on {where!r}. Remove one of the two."
        )
