"""Stresses as they stand in one phase: with the initial stress, and counted from each cell's references."""

import functools
from collections.abc import Callable, Mapping

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from biotcg.discretisation.points import broken_function
from biotcg.discretisation.spaces import Spaces
from biotcg.discretisation.tensors import as_tensors
from biotcg.formulas.evaluation import Formulas
from biotcg.mesh.elements import (
    basis,
    cell_nodes,
    cell_values,
    cellwise,
    discontinuous_family,
    reference_nodes,
    set_values,
)
from biotcg.mesh.names import cell_mask
from biotcg.physics.advection import Transport
from biotcg.physics.body import Body
from biotcg.physics.calculus import in_plane, padded, vector_gradient
from biotcg.physics.changing import Moment
from biotcg.physics.coefficients import PRESSURE, TEMPERATURE, VELOCITY
from biotcg.physics.diffusion import flux
from biotcg.physics.memories import remembered
from biotcg.physics.solid import hooke, push, total_stress
from biotcg.physics.unsaturated import idle_pressure
from biotcg.timestepping.phases import references_by_cells
from biotcg.timestepping.slab import Instant
from biotcg.timestepping.stepper import Stepper

_OF_LAWS = "stress of the laws"


class Stresses:
    """`fields` is what `functions` gives. `in_space` gives three rows in plane strain too."""

    def __init__(self, body: Body, stepper: Stepper) -> None:
        self.body, self._spaces = body, stepper.spaces
        self.known_across = body.material.known_across
        self._references = references_by_cells(stepper.equations, stepper.references)
        self._memories = stepper.filters
        self._laws = stepper.laws.regions if body.material.laws else []
        clocks = dict.fromkeys(clock for each in body.material.changing for clock in each.clocks)
        self._clocks = {f"clock {index}": clock for index, clock in enumerate(clocks)}
        """The time and the time series that mobilities follow. Each state keeps its own values of them."""

    def functions(self) -> dict[str, fd.Function]:
        """New ones for each field without offset, its memories, the laws, and with damping the velocity."""
        spaces = dict(zip((field.name for field in self.body.fields), self._spaces.of_fields, strict=True))
        spaces |= {name: self._spaces.of_fields[field] for name, _, field in self._remembered()}
        spaces |= {VELOCITY: self._spaces.vector} if self.body.material.rayleigh else {}
        clocks = {name: fd.Constant(0.0) for name in self._clocks}
        of_laws = {_OF_LAWS: broken_function(self._spaces, (3, 3))} if self._laws else {}
        return {name: fd.Function(space, name=name) for name, space in spaces.items()} | clocks | of_laws

    def fill(
        self, fields: dict[str, fd.Function], state: np.ndarray, instant: Callable[[], Instant]
    ) -> dict[str, fd.Function]:
        vector, rate, *scalars = self._spaces.split(state)
        values = dict(zip((field.name for field in self.body.fields), (vector, *scalars), strict=True))
        memory = instant().memory if self._memories else {}
        values |= {
            name: memory[own][0][self._spaces.slices[field], 0] for name, own, field in self._remembered()
        }
        if self._clocks:
            readings = Formulas(list(self._clocks.values()), self.body.time)(t=instant().time)
            values |= dict(zip(self._clocks, readings, strict=True))
        for name, function in fields.items():
            if name != _OF_LAWS:
                set_values(function, values.get(name, rate))
        states = instant().points() if self._laws else {}
        for region in self._laws:
            region.points.fit_into(fields[_OF_LAWS], as_tensors(states[region.name].stress))
        return fields

    def _remembered(self) -> list[tuple[str, str, int]]:
        """The name of each field's sum of copies, with its memory's name and its number."""
        return [
            (remembered(each.memory, self.body.fields[field].name), each.memory.name, field)
            for each in self._memories
            for field in sorted({field for key in each.keys for field in (key.rows, key.columns)})
        ]

    @property
    def origins(self) -> dict[str, fd.Function]:
        """The fields from which the stress counts, if there are any."""
        return self._counted_from if self._references else {}

    def _counted(self, fields: Mapping[str, Expr]) -> dict[str, Expr]:
        return {**fields, **{name: fields[name] - origin for name, origin in self.origins.items()}}

    def _acting(self, name: str, fields: Mapping[str, Expr]) -> Expr:
        """A scalar as it acts on the skeleton. Of the pressure that is Bishop's share."""
        return self.saturation(fields) * fields[name] if name == PRESSURE else fields[name]

    def saturation(self, fields: Mapping[str, Expr]) -> Expr:
        curve = self.body.material.retention
        return curve.saturation(fields[PRESSURE]) if curve else ufl.as_ufl(1)

    def total(self, fields: Mapping[str, Expr], in_space: bool = False) -> Expr:
        if not self._laws:
            return self._elastic(fields, in_space)
        stress = self._by_laws(fields, in_space)
        if self._in_laws is None:
            return stress
        return self._in_laws * stress + (1 - self._in_laws) * self._elastic(fields, in_space)

    def _by_laws(self, fields: Mapping[str, Expr], in_space: bool) -> Expr:
        """A law's own stress has the part of heat in it, but neither the fluid's nor the damping's."""
        material = self.body.material
        rows = 3 if in_space or material.radius is not None else self.body.dimension
        # Never the Function itself, which `+=` would change.
        stress = ufl.sym(in_plane(fields[_OF_LAWS], rows))
        if PRESSURE in material.diffusions:
            stress -= push(self._acting(PRESSURE, fields), material.diffusions[PRESSURE], stress)
        if material.rayleigh and VELOCITY in fields:
            rate = material.rayleigh[1] * ufl.sym(vector_gradient(fields[VELOCITY], material.radius))
            stress += in_plane(
                padded(hooke(padded(rate) if material.stiffness is None else rate, material)), rows
            )
        return stress

    @functools.cached_property
    def _in_laws(self) -> fd.Function | None:
        """1 in the cells that have a law, and 0 in others. None if there are no others."""
        inside = np.zeros(self._spaces.mesh.cell_set.size)
        for region in self._laws:
            inside[region.points.cells] = 1
        return None if all(self._spaces.comm.allgather(inside.all())) else cellwise(self._spaces.mesh, inside)

    def _elastic(self, fields: Mapping[str, Expr], in_space: bool) -> Expr:
        body, counted = self.body, self._counted(fields)
        if curve := body.material.retention:
            counted[PRESSURE] = counted[PRESSURE] - idle_pressure(curve, Moment(fields, counted))
        stress = total_stress(counted, body.material, in_space)
        if body.initial_stress is None:
            return stress
        there = 1 if body.first_cells is None else self._spaces.indicator(body.first_cells)
        return stress + there * in_plane(body.initial_stress, stress.ufl_shape[0])

    def effective(self, fields: Mapping[str, Expr], in_space: bool = False) -> Expr:
        """The total stress without the part of the fluid, or without fluid that of heat."""
        stress = self.total(fields, in_space)
        for name, diffusion in list(self.body.material.diffusions.items())[:1]:
            stress += push(self._acting(name, fields), diffusion, stress)
        return stress

    def flux(self, name: str, fields: Mapping[str, Expr]) -> Expr:
        """That of the fluid, or that of heat over T0: what is conducted, and what is carried above T0."""
        material, moment = self.body.material, self.moment(fields)
        found = flux(name, fields, material, moment)
        if name == TEMPERATURE and material.carriers:
            found += Transport.at(self.body, moment).stream * fields[name]
        return found

    def moment(self, fields: Mapping[str, Expr]) -> Moment:
        body, clocks = self.body, {clock: fields[name] for name, clock in self._clocks.items()}
        counted = self._counted(fields) if body.material.changing else fields
        return Moment(fields, counted, body.initial_stress, clocks)

    def fluxes(self, fields: Mapping[str, Expr]) -> list[Expr | None]:
        """For each field, what gives its load from a facet when multiplied by the outer normal."""
        material, moment = self.body.material, self.moment(fields)
        inflows = [-flux(name, fields, material, moment) for name in material.diffusions]
        known = [in_plane(self.total(fields), self.body.dimension), *inflows]
        return known + [None] * (len(fields) - len(known))

    @functools.cached_property
    def _counted_from(self) -> dict[str, fd.Function]:
        """Each field's references, which jump between cells that came at different times."""
        spaces, found = self._spaces, {}
        for index, field in enumerate(self.body.fields):
            found[field.name] = broken = _broken(spaces, index)
            space, nodes = spaces.of_fields[index], cell_nodes(broken.function_space())
            to_nodes = basis(space, reference_nodes(broken.function_space()))
            for _, cells, values in self._references:
                inside = cell_mask(spaces.mesh, cells)[: len(nodes)]
                nodal = cell_values(spaces.function(space, values[spaces.slices[index]]))[inside]
                broken.dat.data[nodes[inside]] = np.einsum("mn,cn...->cm...", to_nodes, nodal)
        return found


def _broken(spaces: Spaces, field: int) -> fd.Function:
    space = spaces.of_fields[field]
    kind = fd.VectorFunctionSpace if space.value_shape else fd.FunctionSpace
    return fd.Function(kind(spaces.mesh, discontinuous_family(spaces.mesh), space.ufl_element().degree()))
