"""Forces and flows through named parts of the boundary, from the residual of the discrete equations.

Where a value is prescribed, what passes is the residual there; elsewhere it is the load that was given. So
the totals balance the loads as well as the equations are solved. Where two names prescribe one unknown, each
gets what the gradient gives on its own facets, and they share the small remainder by area.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from biotcg import _internals
from biotcg.diagnostics.stresses import Stresses
from biotcg.discretisation.equations import (
    INTEGRAL,
    RATE,
    VALUE,
    VECTOR,
    Block,
    Equations,
    Plate,
    Support,
    Tie,
    Wall,
)
from biotcg.discretisation.weak_form import integrands, load_integrand
from biotcg.errors import InputError
from biotcg.formulas.evaluation import set_time, signals_in
from biotcg.mesh.elements import set_values
from biotcg.mesh.geometry import OBLIQUE, facet_points, wall_axis
from biotcg.mesh.names import Cells, Place, Sides, Site, cell_mask, find_site, named_sites, names_of
from biotcg.mesh.nodes import NodesOn, owned
from biotcg.physics.memories import remembered
from biotcg.solvers.operator import reciprocal
from biotcg.timestepping.phases import BORNE
from biotcg.timestepping.slab import Instant
from biotcg.timestepping.stepper import Stepper


@dataclass(frozen=True)
class Balance:
    """What enters the body at one time."""

    by_side: np.ndarray
    """(side, component of a field)."""
    unclaimed: np.ndarray
    """For each unknown, the residual that no facet accounts for: that of edges and points."""


class Reactions:
    """Arrays are (side, slot): the sides of all named facets, and the unknowns of their cells. Collective."""

    def __init__(self, stepper: Stepper, stresses: Stresses) -> None:
        self._stepper, self._spaces, self._equations = stepper, stepper.spaces, stepper.equations
        spaces = stepper.spaces
        self._sides, self._markers, areas = self._all_sides()
        self._unknowns = spaces.local_unknowns()[self._sides.cells]
        self._components = spaces.slot_components
        self._weights = self._held() * areas[:, None]
        self._total_weights = self._summed(self._weights)
        self._contested = self._find_contested()

        self._products = {
            power: stepper.operator.sum_of(
                [key for key in stepper.operator.plain if key.power == power], 1, stepper.level.held_cells
            )
            for power in (INTEGRAL, VALUE, RATE)
        }
        self._stresses, self._fields = stresses, stresses.functions()
        self._operands = {
            power: [fd.Function(space) for space in spaces.of_fields] for power in self._products
        }
        self._signals = [
            signal for load in self._equations.loads if load.site for signal in signals_in(load.value)
        ]
        self._given, self._estimates = self._facet_forms(stresses)

    def _all_sides(self) -> tuple[Sides, np.ndarray, np.ndarray]:
        """With the marker of each, and a measure of its area."""
        mesh = self._spaces.mesh
        names = names_of(mesh)
        outer = {
            *(names.whole_boundary or ()),
            *(marker for each in names.boundaries.values() for marker in each),
        }
        inner = {marker for each in names.interior.values() for marker in each}
        sites = [Site((marker,)) for marker in sorted(outer)] + [
            Site((), (marker,)) for marker in sorted(inner)
        ]
        parts = [site.sides(mesh) for site in sites]
        markers = np.repeat([site.markers[0] for site in sites], [len(part.cells) for part in parts])
        extents = np.concatenate([np.ptp(facet_points(mesh, site)[1], axis=1) for site in sites])
        sides = Sides(*map(np.concatenate, zip(*parts, strict=True)))
        return sides, markers, np.linalg.norm(extents, axis=1) ** (self._spaces.dimension - 1)

    def _shares(self, site: Site, cells: Cells) -> np.ndarray:
        """For each side, what part of its facet it stands for within a site and some cells."""
        return self._sides.shares(cell_mask(self._spaces.mesh, cells)) * np.isin(self._markers, site.markers)

    def _held(self) -> np.ndarray:
        """The side's share of its facet, where its own condition prescribes the unknown."""
        spaces, on_facet = self._spaces, []
        for space, order in zip(spaces.of_fields, spaces.layout.orders, strict=True):
            nodes = _internals.facet_nodes(space)[self._sides.facets]
            on_facet += [(order[self._sides.cells, :, None] == nodes[:, None]).any(axis=2)] * space.block_size
        held = np.zeros(self._unknowns.shape)
        for field, site, weights in self._holds():
            of_components = np.zeros(self._components.max() + 1)
            of_components[spaces.components(field)] = weights
            held += np.outer(
                self._shares(site, self._equations.fields[field].cells), of_components[self._components]
            )
        return held * np.hstack(on_facet)

    def _holds(self) -> Iterator[tuple[int, Site, np.ndarray | float]]:
        """Each field and site that is held, with a weight for each component."""
        equations, spaces, axes = self._equations, self._spaces, np.eye(self._spaces.dimension)
        for data in equations.prescribed:
            yield data.field, data.site, axes[data.component] if data.field == VECTOR else 1.0
        walls = [wall.site for wall in equations.all_of(Wall)]
        if equations.equilibrium:
            # Less, so that a wall which they meet keeps its own reaction.
            yield from ((VECTOR, support.site, 1e-9) for support in equations.all_of(Support))
        for marker in (marker for site in walls for marker in site.markers):
            axis = wall_axis(spaces.mesh, marker)
            yield VECTOR, Site((marker,)), 1.0 if axis == OBLIQUE else axes[axis]
        for plate in equations.all_of(Plate):
            yield VECTOR, plate.site, np.square(plate.direction)
        for tie, field in itertools.product(equations.all_of(Tie), range(len(equations.fields))):
            yield field, tie.site | tie.other, 1.0

    def _find_contested(self) -> np.ndarray:
        """The sides that prescribe an unknown which a side with another marker prescribes too."""
        holds, markers = self._weights > 0, self._markers[:, None]
        means = self._summed(self._weights * markers) * reciprocal(self._total_weights)
        mixed = self._summed(holds & (np.abs(means[self._unknowns] - markers) > 1e-9)) > 0
        return np.asarray((mixed[self._unknowns] & holds).any(axis=1))

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """For each local unknown, the sum over the sides of all ranks."""
        halo = self._spaces.halo
        return halo.extended(halo.accumulate(self._unknowns, values))

    def _facet_forms(self, stresses: Stresses) -> tuple[list["_FacetForm"], list["_FacetForm"]]:
        """What the conditions give on facets, and what the fields' gradients give."""
        equations, spaces = self._equations, self._spaces
        tests = [fd.TestFunction(space) for space in spaces.of_fields]
        given = [
            (
                load.field,
                load_integrand(load, tests),
                self._shares(load.site, equations.cells_of(load)),
            )
            for load in equations.loads
            if load.site
        ]
        for integral in equations.integrals:
            if integral.site:
                both = integrands(integral, self._operand, tests)
                shares = self._shares(integral.site, integral.cells)
                given += [
                    (field, -each, shares)
                    for field, each in zip((integral.block.rows, integral.block.columns), both, strict=False)
                ]
        normal = ufl.FacetNormal(spaces.mesh)
        living = [cell_mask(spaces.mesh, field.cells)[self._sides.cells] for field in equations.fields]
        estimates = [
            (index, ufl.inner(ufl.dot(flux, normal), tests[index]), self._contested * living[index] * 1.0)
            for index, flux in enumerate(stresses.fluxes(self._fields))
            if flux is not None
        ]
        return given, estimates

    def _operand(self, block: Block) -> Expr:
        if block.memory:
            return self._fields[remembered(block.memory, self._equations.fields[block.columns].name)]
        return self._operands[block.power][block.columns]

    def balance(self, state: np.ndarray, instant: Instant) -> Balance:
        spaces, fixed = self._spaces, self._stepper.constraints.bound
        operands = {
            INTEGRAL: spaces.undifferentiated(state),
            VALUE: spaces.unknowns(state),
            RATE: instant.rates,
        }
        residual = np.zeros(spaces.size)
        residual[fixed] = -instant.held_loads
        residual += self._stepper.references.get(BORNE, 0)
        for power, values in operands.items():
            residual[fixed] += spaces.signs[fixed] * self._products[power](values)[fixed, 0]
            for function, part in zip(self._operands[power], spaces.slices, strict=True):
                set_values(function, values[part])
        for each in self._stepper.filters:
            forces = each.forces(*instant.memory[each.memory.name], self._stepper.level.held_cells)
            residual[fixed] += spaces.signs[fixed] * forces[fixed, 0]
        self._stresses.fill(self._fields, state, lambda: instant)

        with self._stepper.loads.inputs.as_of(instant.inputs):
            set_time(self._equations.time, self._signals, instant.time)
            given = self._integrate(self._given)
        estimated = np.zeros_like(given)
        if any(spaces.comm.allgather(self._contested.any())):
            estimated = (
                (self._integrate(self._estimates) - given) * (self._weights > 0) * self._contested[:, None]
            )
        remainder = (spaces.halo.extended(residual) - self._summed(estimated)) * reciprocal(
            self._total_weights
        )
        entering = given + estimated + self._weights * remainder[self._unknowns]
        by_side = entering @ (self._components[:, None] == np.unique(self._components))
        return Balance(by_side, residual * (self._total_weights[: spaces.size] == 0))

    def _integrate(self, forms: list["_FacetForm"]) -> np.ndarray:
        spaces, result = self._spaces, np.zeros(self._unknowns.shape)
        for field, integrand, shares in forms:
            if isinstance(integrand, ufl.classes.Zero):
                continue
            chosen = np.flatnonzero(shares)
            cells, facets = self._sides.cells[chosen], self._sides.facets[chosen]
            for chunk, vectors in _internals.local_tensors(
                spaces.weighted(integrand) * spaces.ds, cells, facets
            ):
                ordered = np.take_along_axis(vectors, spaces.kernel_order(field, cells[chunk]), 1)
                result[chosen[chunk], spaces.cell_slices[field]] += ordered * shares[chosen[chunk], None]
        return result

    def total(self, balance: Balance, on: Place, field: int) -> np.ndarray:
        """What enters a field's equation through named facets, edges and points, by component."""
        spaces, site = self._spaces, find_site(self._spaces.mesh, on)
        total = balance.by_side[np.isin(self._markers, site.markers), spaces.components(field)].sum(axis=0)
        for component in range(len(total)):
            own = [
                data
                for data in self._equations.prescribed
                if (data.field, data.component) == (field, component)
            ]
            if spots := {marker for data in own for marker in data.site.spots} & set(site.spots):
                nodes = owned(NodesOn(Site(spots=tuple(sorted(spots)))), spaces.of_fields[field])
                total[component] += balance.unclaimed[spaces.unknowns_at(field, nodes, component)].sum()
        return spaces.comm.allreduce(total)


_FacetForm = tuple[int, Expr, np.ndarray]
"""A field, an integrand with its test function, and a factor for each side."""


def require_passage(phases: Sequence[Equations], on: Place) -> None:
    """Refuse names through which nothing can ever enter the body."""
    sites = [
        each.site
        for equations in phases
        for group in (equations.prescribed, equations.loads, equations.integrals, equations.constraints)
        for each in group
    ]
    used = {marker for site in sites if site for marker in site.markers}
    for name, site in named_sites(phases[0].mesh, on).items():
        if not site.outer and not used & set(site.markers):
            raise InputError(
                f'"{name}" is no outer boundary and has no condition, so nothing enters or leaves there.'
            )
