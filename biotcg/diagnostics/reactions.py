"""Forces and flows through named parts of the boundary, from the residual of the discrete equations.

Where a value is prescribed, what passes is the residual there; elsewhere it is the load that was given. So
the totals balance the loads as well as the equations are solved. Where two names prescribe one unknown, each
gets what the gradient gives on its own facets, and they share the small remainder by area.
"""

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from biotcg import _internals
from biotcg.discretisation.cell_matrices import local_order
from biotcg.errors import InputError
from biotcg.formulas.evaluation import set_time, signals_in
from biotcg.mesh.geometry import facet_points, marked_nodes
from biotcg.mesh.names import Place, Site, find_site, named_sites, names_of
from biotcg.physics import forms
from biotcg.physics.problem import Problem
from biotcg.physics.terms import PRESSURE
from biotcg.timestepping.slab import Instant
from biotcg.timestepping.stepper import Stepper


class Reactions:
    """Arrays are (side, slot): the sides of all named facets, and the unknowns of their cells. Collective."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._spaces = stepper, stepper.spaces
        spaces, problem, mesh = stepper.spaces, stepper.problem, stepper.spaces.mesh
        self._list_sides()
        self._unknowns = spaces.halo.local(spaces.layout.unknowns[self._cells])
        counts = [len(order.T) for order in spaces.layout.orders]
        self._components = np.repeat(
            np.arange(spaces.dimension + 1), counts[:1] * spaces.dimension + counts[1:]
        )
        self._weights = self._held() * self._areas[:, None]
        self._total_weights = self._summed(self._weights)
        markers = self._summed(self._weights * self._markers[:, None]) / np.maximum(
            self._total_weights, 1e-300
        )
        mixed = (self._weights > 0) & (np.abs(markers[self._unknowns] - self._markers[:, None]) > 1e-9)
        self._contested = ((self._summed(mixed) > 0)[self._unknowns] & (self._weights > 0)).any(axis=1)

        self._fields = u, v, p = [
            fd.Function(space) for space in (spaces.vector, spaces.vector, spaces.scalar)
        ]
        w, q, normal = fd.TestFunction(spaces.vector), fd.TestFunction(spaces.scalar), ufl.FacetNormal(mesh)
        loads = [load for load in problem._terms.loads if load.site]
        self._signals = [signal for load in loads for signal in signals_in(load.value)]
        self._given = [
            (ufl.inner(load.value, w if load.value.ufl_shape else q), load.site)
            for load in loads
            if load.site
        ]
        losses = forms.damping_terms(problem, v, w) + forms.exchange_terms(problem, p, q)
        self._given += [(-integrand, site) for integrand, site in losses]
        self._gradients = [
            ufl.inner(forms.total_stress(u, p, problem._coefficients) * normal, w),
            -ufl.dot(forms.darcy_flux(p, problem._coefficients), normal) * q,
        ]
        operator, one = stepper.operator, np.eye(1)
        self._products = [
            operator.product(dict.fromkeys(blocks, one), stepper.level.held_cells)
            for blocks in (("mass", "storage"), ("stiffness",), ("damping", "flow"), ("coupling",))
        ]

    def _list_sides(self) -> None:
        mesh = self._spaces.mesh
        names = names_of(mesh)
        outer = {*(names.whole_boundary or ()), *(m for each in names.boundaries.values() for m in each)}
        sites = [Site((marker,)) for marker in sorted(outer)]
        sites += [Site((), (m,)) for m in sorted({m for each in names.interior.values() for m in each})]
        parts = [site.sides(mesh) for site in sites]
        self._cells, self._facets, self._shares = map(np.concatenate, zip(*parts, strict=True))
        self._markers = np.repeat([site.markers[0] for site in sites], [len(part[0]) for part in parts])
        extents = np.concatenate([np.ptp(facet_points(mesh, site)[1], axis=1) for site in sites])
        self._areas = self._shares * np.linalg.norm(extents, axis=1) ** (self._spaces.dimension - 1)

    def _held(self) -> np.ndarray:
        """Whether the side's own condition prescribes the unknown."""
        spaces, on_facet = self._spaces, []
        for space, order in zip((spaces.vector, spaces.scalar), spaces.layout.orders, strict=True):
            nodes = _internals.facet_nodes(space)[self._facets]
            on_facet += [(order[self._cells, :, None] == nodes[:, None]).any(axis=2)] * space.block_size
        held = np.zeros(self._unknowns.shape, dtype=bool)
        for data in self._stepper.problem._terms.prescribed:
            component = data.component % (spaces.dimension + 1)
            held |= np.outer(np.isin(self._markers, data.markers), self._components == component)
        return held & np.hstack(on_facet)

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """For each local unknown, the sum over the sides of all ranks."""
        halo = self._spaces.halo
        return halo.extended(halo.accumulate(self._unknowns, values))

    def balance(self, state: np.ndarray, instant: Instant) -> tuple[np.ndarray, np.ndarray]:
        """What enters through each side, (side, component); and the residuals that no side accounts for."""
        spaces, fixed = self._spaces, self._stepper.constraints.fixed
        unknowns = state[spaces.vector_size :]
        rates, stiffness, losses, coupling = (
            product(values)[fixed, 0]
            for product, values in zip(
                self._products, (instant.rates, state[: spaces.size], unknowns, unknowns), strict=True
            )
        )
        residual = np.zeros(spaces.size)
        signs = np.where(fixed < spaces.vector_size, -1, 1)
        residual[fixed] = rates + stiffness + losses + signs * coupling - instant.held_loads

        for function, values in zip(self._fields, spaces.split(state), strict=True):
            function.dat.data_wo.reshape(-1)[:] = values
        given, estimated = np.zeros((2, *self._unknowns.shape))
        with self._stepper.loads.inputs.as_of(instant.inputs):
            set_time(self._stepper.problem._time, self._signals, instant.time)
            for integrand, site in self._given:
                self._integrate(integrand, np.isin(self._markers, site.markers), given)
        given *= self._shares[:, None]
        if any(spaces.comm.allgather(self._contested.any())):
            for integrand in self._gradients:
                self._integrate(integrand, self._contested, estimated)
            estimated = (estimated - given) * (self._weights > 0) * self._contested[:, None]
        remainder = (spaces.halo.extended(residual) - self._summed(estimated)) / np.where(
            self._total_weights > 0, self._total_weights, np.inf
        )
        entering = given + estimated + self._weights * remainder[self._unknowns]
        by_component = entering @ (self._components[:, None] == np.arange(spaces.dimension + 1))
        return by_component, residual * (self._total_weights[: spaces.size] == 0)

    def _integrate(self, integrand: Expr, chosen: np.ndarray, result: np.ndarray) -> None:
        if isinstance(integrand, ufl.classes.Zero):
            return
        spaces, sides = self._spaces, np.flatnonzero(chosen)
        form = integrand * spaces.ds
        order = local_order(spaces, form.arguments()[0], self._cells[sides])
        first = 0 if form.arguments()[0].ufl_shape else result.shape[1] - order.shape[1]
        for chunk, vectors in _internals.local_tensors(form, self._cells[sides], self._facets[sides]):
            result[sides[chunk], first : first + order.shape[1]] += np.take_along_axis(
                vectors, order[chunk], 1
            )

    def total(self, balance: tuple[np.ndarray, np.ndarray], on: Place) -> np.ndarray:
        """What enters through named facets, edges and points: the force's components, and then the inflow."""
        spaces, terms = self._spaces, self._stepper.problem._terms
        require_passage(self._stepper.problem, on)
        site, (by_side, unclaimed) = find_site(spaces.mesh, on), balance
        total = by_side[np.isin(self._markers, site.markers)].sum(axis=0)
        for component in range(spaces.dimension + 1):
            holding = {
                m
                for each in terms.prescribed
                if each.component % len(total) == component
                for m in each.markers
            }
            if spots := tuple(sorted(holding & set(site.spots))):
                scalar = component == PRESSURE % len(total)
                space = spaces.scalar if scalar else spaces.vector
                nodes = marked_nodes(space, spots)
                nodes = nodes[nodes < space.node_set.size]
                own = spaces.vector_size + nodes if scalar else nodes * spaces.dimension + component
                total[component] += unclaimed[own].sum()
        return spaces.comm.allreduce(total)


def require_passage(problem: Problem, on: Place) -> None:
    """Refuse names through which nothing can enter the body."""
    terms = problem._terms
    used = {marker for each in terms.prescribed for marker in each.markers}
    used |= {marker for load in terms.loads if load.site for marker in load.site.markers}
    for name, site in named_sites(problem.mesh, on).items():
        if not site.outer and not used & set(site.markers):
            raise InputError(
                f'"{name}" is no outer boundary and has no condition, so nothing enters or leaves there.'
            )
