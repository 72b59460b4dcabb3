"""Warnings about flowing water and its heat, from the solution of a run. All here is collective."""

import math
import warnings

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from biotcg.diagnostics.solution import Solution
from biotcg.diagnostics.wells import falls_dry
from biotcg.mesh.extents import cell_extents, width_along
from biotcg.mesh.names import Site, common_cells, names_of
from biotcg.physics.advection import Transport, openings
from biotcg.physics.coefficients import PRESSURE, TEMPERATURE
from biotcg.physics.diffusion import whole_mobility

_WATER = 4.18e6
"""Its heat capacity in J/(m^3 K)."""
_LEAST_SPAN = 1e-4
"""Of T0: temperatures that differ by less count as uniform."""
_AT_OUTLET, _AT_INLET = 5.0, 2.0
"""The cell Peclet numbers from which a boundary's condition on heat disturbs the cells beside it."""


class Watch:
    """Gives each warning once."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def _warn(self, solution: Solution, kind: str, message: str) -> None:
        self._given.add(kind)
        if solution.context.spaces.comm.rank == 0:
            warnings.warn(message, stacklevel=4)

    def look_for_advection(self, solution: Solution) -> None:
        """In materials that leave it out."""
        if "left out" not in self._given and (peclet := neglected_peclet(solution)) > 1:
            self._warn(
                solution,
                "left out",
                f"at t = {solution.time:g} flowing water would carry {peclet:.3g} times the heat that is "
                "conducted (the Peclet number), but the run leaves that out. Give the material its "
                "fluid_specific_heat, 4180 J/(kg K) for water, and its fluid_density.",
            )

    def look_at_wells(self, solution: Solution) -> None:
        unknowns = solution.context.spaces.unknowns(solution.values)
        for bore in solution.context.stepper.general.wells.bores:
            screen = bore.screen
            if screen.drains is None or screen.held or screen.label in self._given:
                continue
            if falls_dry(flow := bore.flow(unknowns, solution.instant().time)):
                self._warn(
                    solution,
                    screen.label,
                    f"{screen.label}: at t = {solution.time:g} it is pumped dry, and gives only "
                    f"{-flow.inflows.sum():.3g} of its rate of {-flow.given:.3g}.",
                )

    def look_at_openings(self, solution: Solution) -> None:
        """For conditions on heat that the cells cannot follow, where water passes."""
        context, body = solution.context, solution.context.body
        if not body.material.carriers or not (span := _span(solution)):
            return
        heat, normal = (
            Transport.at(body, context.stresses.moment(solution.functions)),
            ufl.FacetNormal(body.mesh),
        )
        width, sites = width_along(normal, cell_extents(body.mesh)), openings(body, context.equations)
        leaving, conductivity = ufl.dot(heat.stream, normal) * width, heat.conductivity_along(normal)
        steep = ufl.gt(abs(ufl.dot(ufl.grad(heat.rise), normal)) * width, fd.Constant(span / 5))
        doubts = {
            "outlet": (
                sites.held,
                ufl.And(ufl.gt(leaving, _AT_OUTLET * conductivity), steep),
                "water leaves through {} against a prescribed temperature, in a layer that is thinner than "
                "the cells, so the temperature beside it overshoots. Leave out that temperature, and the "
                "water takes the ground's; or refine the mesh there.",
            ),
            "inlet": (
                sites.heated,
                ufl.gt(-leaving, _AT_INLET * conductivity),
                "water enters through {} under a flux or an exchange of heat, which sets the conducted heat "
                "alone. The water's temperature is then all but open, and may drift without bound. Prescribe "
                "the temperature there.",
            ),
        }
        for kind, (site, test, message) in doubts.items():
            if kind not in self._given and site.markers:
                area = context.spaces.integral(
                    ufl.conditional(test, 1, 0), site, body.field(TEMPERATURE).cells
                )
                if fd.assemble(area) > 0:
                    self._warn(
                        solution, kind, f"at t = {solution.time:g} {message.format(_named(solution, site))}"
                    )


def _named(solution: Solution, site: Site) -> str:
    names = names_of(solution.context.spaces.mesh)
    places = {**names.boundaries, **names.interior}
    found = [f'"{name}"' for name, markers in places.items() if markers and set(markers) <= set(site.markers)]
    return " or ".join(found) or "a boundary"


def _span(solution: Solution) -> float:
    """The highest temperature less the lowest, or 0 if it is all but uniform."""
    context, field = solution.context, solution.context.body.field(TEMPERATURE)
    part = context.spaces.slices[context.body.fields.index(field)]
    values = context.spaces.unknowns(solution.values)[part][context.stepper.constraints.alive[part]]
    ends = np.max(
        context.spaces.comm.allgather([each.max(initial=-math.inf) for each in (values, -values)]), 0
    )
    return float(ends.sum()) if ends.sum() > _LEAST_SPAN * field.offset else 0.0


def neglected_peclet(solution: Solution) -> float:
    """span * integral |C w . grad T| / integral (conductivity grad T . grad T), of flow that carries no heat.

    For a temperature that changes evenly over a length L along the flow, that is C w L / conductivity.
    """
    context, body, material = solution.context, solution.context.body, solution.context.body.material
    if material.mixture_expansion is None or not (span := _span(solution)):
        return 0.0
    cells = common_cells(body.field(PRESSURE).cells, body.field(TEMPERATURE).cells)
    if cells == frozenset() or any(each.name is None for each in material.carriers):
        return 0.0
    fields, stresses = solution.functions, context.stresses
    slope, conductivity = (
        ufl.grad(fields[TEMPERATURE]),
        whole_mobility(TEMPERATURE, material, stresses.moment(fields)),
    )
    # In units other than SI, water's number means nothing. No fluid is taken for far more than its mixture.
    capacity = ufl.min_value(
        fd.Constant(_WATER / body.field(TEMPERATURE).offset), 3 * material.diffusions[TEMPERATURE].storage
    )
    without: Expr = 1 - sum(each.indicator for each in material.carriers)
    carried = without * capacity * abs(ufl.dot(stresses.flux(PRESSURE, fields), slope))
    # One kernel gives both integrals.
    first = fd.Constant(1.0)
    form = context.spaces.integral(
        first * carried + (1 - first) * ufl.dot(slope, conductivity * slope), None, cells
    )
    above = span * fd.assemble(form)
    first.assign(0.0)
    below = fd.assemble(form)
    return float(above / below) if below > 0 else math.inf if above > 0 else 0.0
