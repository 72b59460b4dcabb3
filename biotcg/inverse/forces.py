"""The transpose of forces and outflows, by which they can be the data of an adjoint."""

import functools
from collections.abc import Iterator, Mapping, Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from biotcg import _internals
from biotcg.diagnostics.reactions import Reactions
from biotcg.diagnostics.solution import Solution
from biotcg.diagnostics.stresses import Stresses
from biotcg.discretisation.equations import INTEGRAL, RATE, VALUE, VECTOR, Block
from biotcg.discretisation.general import change_of
from biotcg.errors import InputError
from biotcg.inverse.backward import Seeds
from biotcg.inverse.transposed import TransposedPhase, add_to_fields
from biotcg.mesh.elements import Space
from biotcg.mesh.halo import Halo, ownership
from biotcg.mesh.names import Place, cell_mask, find_site
from biotcg.physics.coefficients import VELOCITY
from biotcg.physics.memories import remembered
from biotcg.solvers.operator.blocks import reciprocal
from biotcg.timestepping.phases import BORNE, reference_name, references_by_cells
from biotcg.timestepping.schemes import lagrange
from biotcg.timestepping.slab import Slab

Read = tuple[Place, int, int, float]
"""A boundary, a field and its component, and the adjoint of what enters there."""
_Weighted = list[tuple[int, Expr, np.ndarray]]
"""A field, an integrand on facets, and the adjoint of its integrals as (side, slot)."""


class TransposedReactions(Reactions):
    """Goes through `balance` and `total` backwards. Collective."""

    def __init__(self, phase: TransposedPhase, stresses: Stresses) -> None:
        super().__init__(phase.stepper, stresses)
        self.phase, self._slope = phase, functools.cache(self._bilinear)
        self._halos = functools.cache(_node_halo)

    def seed(
        self, reads: Sequence[Read], solution: Solution, slab: Slab | None, fraction: float, seeds: Seeds
    ) -> None:
        """For the solution at a fraction of a step, or at the start."""
        phase, spaces, instant, state = self.phase, self._spaces, solution.instant(), solution.values
        of_residual, weighted = self._of_totals(reads)
        phase.adjoints.references[BORNE] += of_residual
        of_residual = of_residual * self._stepper.constraints.holds.bound
        multipliers = (spaces.signs * of_residual)[:, None]
        operands = self._fill(state, instant)

        def operand(block: Block) -> np.ndarray | None:
            if block.memory:
                return instant.memory[block.memory.name][block.memory.of_rate and block.rows == VECTOR]
            return operands[block.power][:, None]

        phase.gradient.add_terms(-multipliers, operand)
        by_power = {power: phase.times(power, multipliers)[:, 0] for power in operands}
        memory = {each.memory.name: phase.remembered(each, multipliers) for each in self._stepper.filters}
        of_state = np.zeros_like(state)
        self._move_to(state, instant)
        for function, target in self._targets(of_state, by_power, memory):
            target += self._by(function, function.function_space(), weighted)
        self._add_references(weighted)
        for control, total in zip(phase.total.controls, phase.total.sums, strict=True):
            total.dat.data[:] += np.reshape(
                self._by(control, control.function_space(), weighted), total.dat.data.shape
            )
        add_to_fields(spaces, of_state, by_power[INTEGRAL])
        spaces.unknowns(of_state)[:] += by_power[VALUE]

        at = np.array([fraction])
        nodes = lagrange(slab.table.nodes, at)[0] if slab else np.ones(1)
        seeds.values += np.outer(of_state, nodes)
        seeds.loads -= np.outer(of_residual, nodes)
        seeds.memory += [(name, fraction, *each) for name, each in memory.items()]
        if slab:
            stages = (lagrange(slab.table.points, at) @ slab.table.point_rates)[0] / slab.size
            spaces.unknowns(seeds.values)[:, -len(stages) :] += np.outer(by_power[RATE], stages)
            seeds.old -= by_power[RATE] * stages.sum()

    def _of_totals(self, reads: Sequence[Read]) -> tuple[np.ndarray, _Weighted]:
        """The adjoints of the residual, and of the integrals on facets."""
        spaces = self._spaces
        entering, estimates = np.zeros((2, *self._unknowns.shape))
        residual, unclaimed = np.zeros((2, spaces.size))
        for on, field, component, weight in reads:
            site, slots = (
                find_site(spaces.mesh, on),
                self._components == spaces.components(field).start + component,
            )
            entering += weight * np.outer(np.isin(self._markers, site.markers), slots)
            unclaimed[self._on_spots(site, field, component)] += weight
        for shares in reversed(self._of_ties):
            residual = shares.transposed(residual, entering, estimates)
        prescribed = self._stepper.constraints.holds.along_axes * 1.0
        residual = residual + self._tied(
            (unclaimed - residual) * prescribed * reciprocal(self._tied(prescribed))
        )
        for shares in reversed(self._of_holds):
            residual = shares.transposed(residual, entering, estimates)
        estimates *= self._contested[:, None]
        weighted = [
            (field, integrand, (weights * shares[:, None])[:, spaces.cell_slices[field]])
            for forms, weights in ((self._given, entering - estimates), (self._estimates, estimates))
            for field, integrand, shares, _ in forms
        ]
        return residual, [each for each in weighted if any(spaces.comm.allgather(each[2].any()))]

    def _targets(
        self,
        state: np.ndarray,
        by_power: Mapping[int, np.ndarray],
        memory: Mapping[str, tuple[np.ndarray, np.ndarray | None]],
    ) -> Iterator[tuple[fd.Function, np.ndarray]]:
        """The Functions in the integrands on facets, each with a view of its adjoint."""
        spaces, names = self._spaces, [field.name for field in self._equations.fields]
        for power, functions in self._operands.items():
            yield from zip(functions, (by_power[power][part] for part in spaces.slices), strict=True)
        yield from zip(self._stepper.general.functions, spaces.split(state), strict=False)
        views = dict(zip((names[VECTOR], VELOCITY, *names[1:]), spaces.split(state), strict=True))
        for each in self._equations.memories:
            parts = zip(names, spaces.slices, strict=True)
            views |= {remembered(each, name): memory[each.name][0][part, 0] for name, part in parts}
        yield from (
            (function, views[name])
            for name, function in self._fields.items()
            if isinstance(function, fd.Function)
        )

    def _add_references(self, weighted: _Weighted) -> None:
        spaces, general, adjoints = self._spaces, self._stepper.general, self.phase.adjoints.references
        counted = iter(general.functions[1 + len(spaces.slices) :])
        for time in general.groups:
            for space, part in zip(spaces.of_fields, spaces.slices, strict=True):
                adjoints[reference_name(time)][part] += self._by(next(counted), space, weighted)
        for time, cells, _ in references_by_cells(self._equations, self._stepper.references):
            inside = cell_mask(spaces.mesh, cells)[self._sides.cells, None]
            own = [(field, integrand, weights * inside) for field, integrand, weights in weighted]
            for origin, space, part in zip(
                self._stresses.origins.values(), spaces.of_fields, spaces.slices, strict=True
            ):
                adjoints[reference_name(time)][part] += self._by(origin, space, own)

    def _bilinear(self, integrand: Expr, function: fd.Function, space: Space) -> ufl.Form | None:
        if function not in extract_coefficients(integrand):
            return None
        if space.ufl_element().family() == "Real":
            raise InputError('with forces or outflows as data, no control may be in the space "Real".')
        slope = change_of(integrand, [function], [fd.TrialFunction(space)])
        return None if isinstance(slope, ufl.classes.Zero) else self._spaces.weighted(slope) * self._spaces.ds

    def _by(self, function: fd.Function, space: Space, weighted: _Weighted) -> np.ndarray:
        """The weighted integrals' derivative by a Function, along the owned unknowns of a space."""
        spaces = self._spaces
        forms = [
            (field, self._slope(integrand, function, space), each) for field, integrand, each in weighted
        ]
        if all(form is None for _, form, _ in forms):
            return np.zeros(space.node_set.size * space.block_size)
        sums = np.zeros((space.node_set.total_size, space.block_size))
        for field, form, weights in (each for each in forms if each[1] is not None):
            chosen = np.flatnonzero(weights.any(axis=1))
            cells, facets = self._sides.cells[chosen], self._sides.facets[chosen]
            for chunk, matrices in _internals.LocalTensors(form, cells, facets):
                rows = np.take_along_axis(matrices, spaces.kernel_order(field, cells[chunk])[..., None], 1)
                local = np.einsum("sr,src->sc", weights[chosen[chunk]], rows)
                np.add.at(
                    sums, space.cell_node_list[cells[chunk]], local.reshape(len(local), -1, space.block_size)
                )
        halo, places = self._halos(space)
        return np.column_stack([halo.accumulate(places, column) for column in sums.T]).ravel()


def _node_halo(space: Space) -> tuple[Halo, np.ndarray]:
    """One that reaches all nodes of this rank, and their places in it."""
    comm, owned = space.mesh().comm, space.node_set.size
    ranges = ownership(comm, owned)
    numbers = fd.Function(space)
    numbers.dat.data[:] = (ranges[comm.rank] + np.arange(owned)).reshape(-1, *[1] * len(space.value_shape))
    wanted = numbers.dat.data_ro_with_halos.reshape(-1, space.block_size)[:, 0].astype(int)
    halo = Halo(comm, ranges, [wanted])
    return halo, halo.local(wanted)
