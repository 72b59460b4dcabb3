"""Forces and flows through named parts of the boundary, from the residual of the discrete equations.

Where a value is prescribed, what passes is the residual there; elsewhere it is the load that was given. So
the totals balance the loads as well as the equations are solved. `sharing.py` says who gets what where
two names meet.
"""

import functools
import itertools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from biotcg import _internals
from biotcg.diagnostics.sharing import Grouping, Shares
from biotcg.diagnostics.stresses import Stresses
from biotcg.discretisation.equations import (
    INTEGRAL,
    RATE,
    VALUE,
    VECTOR,
    Block,
    Equations,
    Plate,
    Seam,
    Support,
    Tie,
    Wall,
)
from biotcg.discretisation.weak_form import integrands, load_integrand
from biotcg.errors import InputError
from biotcg.formulas.evaluation import set_time, signals_in
from biotcg.mesh.elements import set_values
from biotcg.mesh.geometry import facet_points
from biotcg.mesh.names import (
    Cells,
    Place,
    Sides,
    Site,
    both_faces,
    cell_mask,
    named_sites,
    names_of,
)
from biotcg.mesh.nodes import NodesOn, owned
from biotcg.mesh.normals import wall_normals
from biotcg.physics.memories import remembered
from biotcg.solvers.operator.blocks import reciprocal
from biotcg.timestepping.phases import BORNE
from biotcg.timestepping.residual import LeftSide
from biotcg.timestepping.slab import Instant
from biotcg.timestepping.stepper import Stepper


@dataclass(frozen=True)
class Balance:
    """What enters the body at one time."""

    by_side: np.ndarray
    """(side, component of a field)."""
    unclaimed: np.ndarray
    """For each unknown, the residual that no facet accounts for: that of edges and points."""
    by_slot: np.ndarray
    """(side, slot)."""


class Reactions:
    """Arrays are (side, slot): the sides of all named facets, and the unknowns of their cells. Collective."""

    def __init__(self, stepper: Stepper, stresses: Stresses) -> None:
        self._stepper, self._spaces, self._equations = stepper, stepper.spaces, stepper.equations
        spaces = stepper.spaces
        self._sides, self._markers, points = self._all_sides()
        self._points = points - points.mean(axis=1, keepdims=True)
        self._has_area = points[..., 0].any(axis=1) | (not self._equations.axisymmetric)
        """Sides on the axis of a body of revolution have none, and the hoop strain is 0 / 0 there."""
        self._unknowns = spaces.local_unknowns()[self._sides.cells]
        self._components, self._tied = spaces.slot_components, stepper.constraints.holds.over_ties
        fields = range(len(spaces.of_fields))
        self._has_ties = any(isinstance(each, Tie | Seam) for each in self._equations.constraints)
        self._of_holds = [self._claims(field, self._holds(field), self._tied) for field in fields]
        self._of_ties = [
            self._claims(field, self._ties(field), np.asarray) for field in fields if self._has_ties
        ]
        self._contested = self._find_contested()
        self._left_side = LeftSide(stepper.operator, stepper.filters, stepper.held_cells)
        self._stresses, self._fields = stresses, stresses.functions()
        self._operands = {
            power: [fd.Function(space) for space in spaces.of_fields] for power in (INTEGRAL, VALUE, RATE)
        }
        self._signals = [
            signal for load in self._equations.loads if load.site for signal in signals_in(load.value)
        ]
        self._given, self._estimates = self._facet_forms(stresses)

    def _all_sides(self) -> tuple[Sides, np.ndarray, np.ndarray]:
        """With the marker of each, and its points."""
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
        points = np.concatenate([facet_points(mesh, site)[1] for site in sites])
        sides = Sides(*map(np.concatenate, zip(*parts, strict=True)))
        return sides, markers, points

    def _shares(self, site: Site, cells: Cells) -> np.ndarray:
        """For each side, what part of its facet it stands for within a site and some cells."""
        return self._sides.shares(self._spaces.mesh, cells) * np.isin(self._markers, site.markers)

    def _facet_slots(self, field: int) -> np.ndarray:
        """The slots of the nodes on each side's facet, (side, node, component)."""
        spaces, space = self._spaces, self._spaces.of_fields[field]
        places = np.argsort(spaces.layout.orders[field][self._sides.cells], axis=1)
        nodes = np.take_along_axis(places, _internals.facet_nodes(space)[self._sides.facets], axis=1)
        return (
            spaces.cell_slices[field].start + nodes[..., None] + places.shape[1] * np.arange(space.block_size)
        )

    def _claims(self, field: int, holds: Iterator["_Hold"], grouped: Grouping) -> Shares:
        slots = self._facet_slots(field)
        areas = (self._points**2).sum(axis=2).mean(axis=1) ** ((self._spaces.dimension - 1) / 2)
        weights = np.zeros((*slots.shape, slots.shape[2]))
        for site, projectors in holds:
            shares = areas * self._shares(site, self._equations.fields[field].cells)
            weights += shares[:, None, None, None] * projectors
        sides, nodes = np.nonzero(weights.any(axis=(2, 3)))
        return Shares(
            self._spaces, self._unknowns, sides, slots[sides, nodes], weights[sides, nodes], grouped
        )

    def _holds(self, field: int) -> Iterator["_Hold"]:
        equations, axes = self._equations, np.eye(self._spaces.of_fields[field].block_size)
        for data in (data for data in equations.prescribed if data.field == field):
            yield data.site, np.diag(axes[data.component])
        if field != VECTOR:
            return
        supports = equations.all_of(Support)
        if equations.equilibrium or not all(each.from_start for each in supports):
            # Less, so that a wall which they meet keeps its own reaction.
            yield from ((each.site, 1e-9 * axes) for each in supports)
        yield from ((each.site, np.outer(each.direction, each.direction)) for each in equations.all_of(Plate))
        if walls := [wall.site for wall in equations.all_of(Wall)]:
            site = functools.reduce(operator.or_, walls)
            normals = self._wall_normals(site)
            yield Site(site.markers), normals[..., :, None] * normals[..., None, :]

    def _ties(self, field: int) -> Iterator["_Hold"]:
        axes = np.eye(self._spaces.of_fields[field].block_size)
        yield from ((tie.site | tie.other, axes) for tie in self._equations.all_of(Tie))
        for seam in (each for each in self._equations.all_of(Seam) if each.field == field):
            yield both_faces(self._spaces.mesh, seam.faces), axes

    def _wall_normals(self, site: Site) -> np.ndarray:
        """At each side's nodes, the one among the held directions that lies nearest to its own normal."""
        spaces = self._spaces
        nodes, normals = wall_normals(spaces.vector, site, self._equations.fields[VECTOR].cells)
        order = np.argsort(nodes, kind="stable")
        places = np.arange(len(nodes)) - np.searchsorted(nodes[order], nodes[order])
        table = np.zeros(
            (spaces.size, 1 + max(spaces.comm.allgather(places.max(initial=0))), spaces.dimension)
        )
        table[spaces.unknowns_at(VECTOR, nodes[order]), places] = normals[order]
        firsts = np.take_along_axis(self._unknowns, self._facet_slots(VECTOR)[..., 0], axis=1)
        held = spaces.halo.extended(table)[firsts]  # (side, node, wall, axis)
        own = np.linalg.eigh(self._points.swapaxes(1, 2) @ self._points)[1][..., 0]
        nearest = np.abs(np.einsum("snwa,sa->snw", held, own)).argmax(axis=2)
        return np.take_along_axis(held, nearest[..., None, None], axis=2)[:, :, 0]

    def _find_contested(self) -> np.ndarray:
        """The sides that need an estimate, since they meet others that hold the same field."""
        contested = np.zeros(len(self._markers), dtype=bool)
        for field, shares in enumerate(self._of_holds):
            if self._has_ties:
                shares = self._claims(
                    field, itertools.chain(self._holds(field), self._ties(field)), self._tied
                )
            contested[shares.contested(self._markers)] = True
        return contested

    def _facet_forms(self, stresses: Stresses) -> tuple[list["_FacetForm"], list["_FacetForm"]]:
        """What the conditions give on facets, and what the fields' gradients give."""
        equations, spaces = self._equations, self._spaces
        tests = [fd.TestFunction(space) for space in spaces.of_fields]
        given = [
            _FacetForm(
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
                    _FacetForm(field, -each, shares)
                    for field, each in zip((integral.block.rows, integral.block.columns), both, strict=False)
                ]
        general, rates = self._stepper.general, [self._operands[VALUE][VECTOR], *self._operands[RATE]]
        if any(term.site for term in general.terms):
            given += [
                _FacetForm(term.rows, -integrand, self._shares(term.site, term.cells), term.at_nodes)
                for term, integrand in zip(general.terms, general.acting(rates), strict=True)
                if term.site and not term.across
            ]
        normal = ufl.FacetNormal(spaces.mesh)
        living = [cell_mask(spaces.mesh, field.cells)[self._sides.cells] for field in equations.fields]
        estimates = [
            _FacetForm(
                index, ufl.inner(ufl.dot(flux, normal), tests[index]), self._contested * living[index] * 1.0
            )
            for index, flux in enumerate(stresses.fluxes(self._fields))
            if flux is not None
        ]
        return given, estimates

    def _operand(self, block: Block) -> Expr:
        if block.memory:
            return self._fields[remembered(block.memory, self._equations.fields[block.columns].name)]
        return self._operands[block.power][block.columns]

    def _fill(self, state: np.ndarray, instant: Instant) -> dict[int, np.ndarray]:
        """Give the integrands' Functions their values, and return what the blocks of each power take."""
        spaces = self._spaces
        operands = {
            INTEGRAL: spaces.undifferentiated(state),
            VALUE: spaces.unknowns(state),
            RATE: instant.rates,
        }
        for power, values in operands.items():
            for function, part in zip(self._operands[power], spaces.slices, strict=True):
                set_values(function, values[part])
        self._stresses.fill(self._fields, state, lambda: instant)
        return operands

    def _move_to(self, state: np.ndarray, instant: Instant) -> None:
        set_time(self._equations.time, self._signals, instant.time)
        if self._stepper.general.terms:
            self._stepper.general.move_to(state, instant.time)

    def balance(self, state: np.ndarray, instant: Instant) -> Balance:
        spaces, fixed = self._spaces, self._stepper.constraints.bound
        residual = np.zeros(spaces.size)
        residual[fixed] = self._left_side(state, instant.rates, instant.memory)[fixed] - instant.held_loads
        residual += self._stepper.references.get(BORNE, 0)
        self._fill(state, instant)
        with self._stepper.inputs.as_of(instant.inputs):
            self._move_to(state, instant)
            given = self._integrate(self._given)
        estimates, entering = np.zeros_like(given), given.copy()
        if any(spaces.comm.allgather(self._contested.any())):
            estimates = (self._integrate(self._estimates) - given) * self._contested[:, None]
        for shares in self._of_holds:
            residual = shares.share(residual, estimates, entering)
        # Ties pass forces from one side to the other, and so add up to nothing. The rest is an edge's.
        prescribed = self._stepper.constraints.holds.along_axes * 1.0
        unclaimed = self._tied(residual) * prescribed * reciprocal(self._tied(prescribed))
        residual = residual - unclaimed
        for shares in self._of_ties:
            residual = shares.share(residual, estimates, entering)
        by_side = entering @ (self._components[:, None] == np.unique(self._components))
        return Balance(by_side, unclaimed, entering)

    def _integrate(self, forms: list["_FacetForm"]) -> np.ndarray:
        spaces, result = self._spaces, np.zeros(self._unknowns.shape)
        for field, integrand, shares, at_nodes in forms:
            if isinstance(integrand, ufl.classes.Zero):
                continue
            chosen = np.flatnonzero(shares * self._has_area)
            cells, facets = self._sides.cells[chosen], self._sides.facets[chosen]
            for chunk, vectors in _internals.LocalTensors(
                spaces.weighted(integrand) * ufl.ds(**spaces.facet_rule(at_nodes)), cells, facets
            ):
                ordered = np.take_along_axis(vectors, spaces.kernel_order(field, cells[chunk]), 1)
                result[chosen[chunk], spaces.cell_slices[field]] += ordered * shares[chosen[chunk], None]
        return result

    def total(self, balance: Balance, site: Site, field: int) -> np.ndarray:
        """What enters a field's equation through named facets, edges and points, by component."""
        spaces = self._spaces
        total = balance.by_side[np.isin(self._markers, site.markers), spaces.components(field)].sum(axis=0)
        for component in range(len(total)):
            total[component] += balance.unclaimed[self._on_spots(site, field, component)].sum()
        return spaces.comm.allreduce(total)

    def carried(self, balance: Balance, state: np.ndarray, site: Site, fluid: int, heat: int) -> float:
        """The heat above T0 that enters with the fluid, in W.

        Each node's inflow brings that node's temperature. That is what the term of advection takes in, since
        the fluid's equation holds with the temperature as its test function.
        """
        spaces = self._spaces
        capacity, values = self._stresses.body.material.fluid_heat_capacity, spaces.unknowns(state)
        rises = spaces.halo.extended(values)[self._unknowns[:, spaces.cell_slices[heat]]]
        by_side = (balance.by_slot[:, spaces.cell_slices[fluid]] * rises).sum(axis=1) * self._fluid_capacities
        total = by_side[np.isin(self._markers, site.markers)].sum()
        if site.spots:
            unknowns = self._on_spots(site, fluid, 0)
            nodes = unknowns - spaces.slices[fluid].start
            at_nodes = fd.Function(spaces.scalar).interpolate(capacity, access=fd.op2.MAX).dat.data_ro[nodes]
            total += balance.unclaimed[unknowns] @ (at_nodes * values[spaces.slices[heat]][nodes])
        return float(spaces.comm.allreduce(total))

    @functools.cached_property
    def _fluid_capacities(self) -> np.ndarray:
        """The mean of the fluid's heat capacity on each side."""
        test, everywhere = fd.TestFunction(self._spaces.scalar), np.ones(len(self._markers))
        weighted, areas = (
            self._integrate([_FacetForm(1, each * test, everywhere)]).sum(axis=1)
            for each in (self._stresses.body.material.fluid_heat_capacity, fd.Constant(1.0))
        )
        return weighted * reciprocal(areas)

    def _on_spots(self, site: Site, field: int, component: int) -> np.ndarray:
        """The owned unknowns that are prescribed on a site's edges and points."""
        own = [
            data for data in self._equations.prescribed if (data.field, data.component) == (field, component)
        ]
        if not (spots := {marker for data in own for marker in data.site.spots} & set(site.spots)):
            return np.empty(0, dtype=int)
        nodes = owned(NodesOn(Site(spots=tuple(sorted(spots)))), self._spaces.of_fields[field])
        return self._spaces.unknowns_at(field, nodes, component)


_Hold = tuple[Site, np.ndarray]
"""Facets that hold a field, and the projector onto the directions in which they do."""


class _FacetForm(NamedTuple):
    field: int
    integrand: Expr
    """With its test function."""
    shares: np.ndarray
    """A factor for each side."""
    at_nodes: bool = False


def require_passage(phases: Sequence[Equations], on: Place) -> None:
    """Refuse names through which nothing can ever enter the body."""
    sites = [
        getattr(each, "site", None)
        for equations in phases
        for group in (
            equations.prescribed,
            equations.loads,
            equations.integrals,
            equations.general,
            equations.constraints,
        )
        for each in group
    ]
    used = {marker for site in sites if site for marker in site.markers} | names_of(
        phases[0].mesh
    ).faces.keys()
    for name, site in named_sites(phases[0].mesh, on).items():
        if not site.outer and not used & set(site.markers):
            raise InputError(
                f'"{name}" is no outer boundary and has no condition, so nothing enters or leaves there.'
            )
