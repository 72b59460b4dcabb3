"""The discrete energy balance."""

import copy
import functools
from dataclasses import dataclass, replace

import numpy as np
from firedrake.petsc import PETSc

from biotcg.diagnostics.memory import MemoryMeter, drift_of
from biotcg.discretisation.equations import INTEGRAL, RATE, VALUE, Block
from biotcg.solvers.operator.products import Items, Product
from biotcg.timestepping.moves import Move, Position
from biotcg.timestepping.schemes import lagrange
from biotcg.timestepping.stepper import Stepper


@dataclass(frozen=True)
class Energy:
    """Energies in J; in 2D in J per metre of thickness. `total + dissipated - work` stays constant.

    kinetic, elastic, storage: (rho v, v) / 2, (C eps(u), eps(u)) / 2 and (c0 p, p) / 2. Each also has the
        like terms of heat, of the fluid's inertia, of relaxation, of conditions and of your own. Where soil
        has a law, the elastic energy is that law's.
    dissipated: lost since the start to flow or conduction, damping, exchange, absorbing sides and the scheme.
        It also has all that nonlinear and unsymmetric terms take in, which they may give back.
    work: done on the body since the start by loads, sources and prescribed boundary values, with the
        energy of regions as they come and go.
    numerical: the part of `dissipated` that is due to the jumps of dG steps, and to the finite strides in
        which a law follows the strain. The latter may be negative.
    plastic: the part of `dissipated` that is the work of the stress on the plastic strain.

    After a start in equilibrium or from a given stress, the stress of the start counts among the loads.
    """

    kinetic: float
    elastic: float
    storage: float
    dissipated: float = 0.0
    work: float = 0.0
    numerical: float = 0.0
    plastic: float = 0.0

    @property
    def total(self) -> float:
        """The energy that the body holds."""
        return self.kinetic + self.elastic + self.storage


class EnergyMeter:
    """Measures with the operator's cell matrices, and assembles nothing. Every method is collective."""

    def __init__(self, stepper: Stepper) -> None:
        self._operator, self._spaces = stepper.operator, stepper.spaces
        self._stepper, self._bound = stepper, stepper.constraints.bound
        self._held_cells = stepper.held_cells
        equations = stepper.equations
        self._drift = drift_of([load for load in equations.loads if not load.memory], equations, self._spaces)
        self._memory = MemoryMeter(stepper.filters, equations, self._spaces)
        self._last_held: tuple[Position, np.ndarray] | None = None
        self._products: dict[tuple[object, ...], Product] = {}
        keys = stepper.operator.plain
        self._rates, self._integrals = (
            tuple(key for key in keys if key.power == power) for power in (RATE, INTEGRAL)
        )
        self._losses = tuple(key for key in keys if key.power == VALUE and not key.skew)
        self._exchanges = tuple(key for key in keys if key.skew)

    def _apply(self, x: np.ndarray, keys: tuple[Block, ...], items: Items | None = None) -> np.ndarray:
        """The sum of some blocks as they stand in the equations, on the first rows of each column."""
        key = (x.shape[1], keys, items)
        if key not in self._products:
            self._products[key] = self._operator.sum_of(keys, x.shape[1], items)
        image = self._products[key](x[: self._spaces.size])
        image[self._spaces.vector_size :] *= -1  # The blocks have the sign of the scalars' equations.
        return image

    def _stored(self, states: np.ndarray) -> np.ndarray:
        """This rank's share of the kinetic, elastic and storage energy of each column."""
        cut, unknowns = self._spaces.vector_size, self._spaces.unknowns(states)
        momenta, forces = self._apply(unknowns, self._rates), self._apply(states, self._integrals)
        pairs = (unknowns[:cut], momenta[:cut]), (states[:cut], forces[:cut]), (unknowns[cut:], momenta[cut:])
        return np.array([_dots(*pair) for pair in pairs]) / 2

    def norms(self, states: np.ndarray) -> np.ndarray:
        """The root of the total energy of each column."""
        meter = self._in_cells if self._stepper.laws.joints else self
        return np.sqrt(np.abs(self._spaces.comm.allreduce(meter._stored(states).sum(axis=0))))  # noqa: SLF001

    @functools.cached_property
    def _in_cells(self) -> "EnergyMeter":
        """The springs of a joint that has slipped would hold far more than it does."""
        other = copy.copy(self)
        other._operator, other._products = self._operator.in_cells, {}  # noqa: SLF001
        return other

    def initial(self, position: Position) -> Energy:
        held = self._spaces.comm.allreduce(self._stored(position.state[:, None])[:, 0])
        held[:2] += self._remembered(position) + [0, self._unstrained(position.state)]
        held[1] += self._in_laws(position, "energy")
        return Energy(*held.tolist())

    def _in_laws(self, position: Position, name: str) -> float:
        return self._stepper.laws.total(position.points, name) if self._stepper.laws else 0.0

    def _remembered(self, position: Position) -> np.ndarray:
        """The kinetic and the elastic energy of the memories."""
        if self._last_held is None or self._last_held[0] is not position:
            self._last_held = (
                position,
                self._memory.held(self._spaces.unknowns(position.state), position.copies),
            )
        return self._last_held[1]

    def _unstrained(self, state: np.ndarray) -> float:
        """What the elastic energy changes by, since cells that came later count from how they were placed."""
        if self._stepper.placed is None:
            return 0.0
        forces, energy = self._stepper.placed
        return energy - self._spaces.comm.allreduce(forces @ state[: len(forces)])

    def after(self, move: Move, before: Energy) -> Energy:
        """The energy at a step's end. The integrals use the points at which the scheme collocates."""
        start = move.entered or move.before
        if move.entered:
            # What regions bring or take with them counts as work.
            before = replace(before, work=before.work + self.initial(start).total - before.total)
        with PETSc.Log.Event("BiotEnergy"):
            slab, table, cut = move.slab, move.slab.table, self._spaces.vector_size
            to_points = table.to_points.T.copy()
            weights = slab.size * table.point_weights
            x, loads = slab.values[cut:] @ to_points, move.loads @ to_points
            losses, drift = self._losses_at(move, x)
            if any(self._spaces.comm.allgather(x[self._bound].any())):
                loads[self._bound] = losses[self._bound] + self._reactions(move, x)
            states, jumped = move.after.state[:, None], 0.0
            if not table.continuous:
                states = np.column_stack([states, move.increments @ lagrange(table.nodes, np.zeros(1))[0]])
                jumps = {each.filter.memory.name: each.jumps() for each in slab.memory}
                jumped = float(self._memory.held(states[cut:, 1], jumps, shifted=False).sum())
            stored = self._stored(states)
            shares = [
                *stored[:, 0],
                _dots(x, losses) @ weights,
                _dots(x, loads) @ weights,
                stored[:, 1:].sum(),
            ]
            *held, lost, work, jump = self._spaces.comm.allreduce(np.array(shares)).tolist()
            earlier, remembered = self._remembered(start).tolist(), self._remembered(move.after).tolist()
        shift = self._unstrained(move.after.state)
        work += shift - self._unstrained(start.state)
        energy = Energy(
            held[0] + remembered[0],
            held[1] + remembered[1] + shift,
            held[2],
            before.dissipated + lost + drift + jump - (sum(remembered) - sum(earlier)),
            before.work + work + drift,
            before.numerical + jump + jumped,
            before.plastic,
        )
        return energy if move.reliefs is None else self._with_laws(energy, move, x)

    def _with_laws(self, energy: Energy, move: Move, x: np.ndarray) -> Energy:
        """So far all that the laws took in counts as lost. It is in part stored, and in part plastic work."""
        table, ends = move.slab.table, (move.entered or move.before, move.after)
        power = _dots(x, move.reliefs @ table.to_points.T)
        intake = self._spaces.comm.allreduce(float(power @ table.point_weights)) * move.slab.size
        earlier, stored = (self._in_laws(each, "energy") for each in ends)
        worked = float(np.diff([self._in_laws(each, "plastic_work") for each in ends])[0])
        return replace(
            energy,
            elastic=energy.elastic + stored,
            dissipated=energy.dissipated - (stored - earlier),
            numerical=energy.numerical + intake - (stored - earlier) - worked,
            plastic=energy.plastic + worked,
        )

    def _losses_at(self, move: Move, x: np.ndarray) -> tuple[np.ndarray, float]:
        """The forces of terms that dissipate or remember, and what shifted fluxes add to loss and work."""
        slab, cut, comm = move.slab, self._spaces.vector_size, self._spaces.comm
        losses, points = self._apply(x, self._losses), slab.table.points
        if move.general is not None:
            losses += move.general.sum(axis=0) @ slab.table.to_points.T
        shifted = [(self._drift, 2 * x)] if self._drift else []
        for recall in slab.memory:
            values = recall.values(points)
            forces = recall.filter.forces(values, recall.rates(points))
            losses[:cut] += forces[:cut]
            losses[cut:] -= forces[cut:]
            if drift := self._memory.drifts[recall.filter.memory.name]:
                values[cut:] += x[cut:]
                shifted.append((drift, values))
        rates = [
            each.constant - comm.allreduce(each.vector @ on @ slab.table.point_weights)
            for each, on in shifted
        ]
        return losses, float(slab.size * sum(rates))

    def _reactions(self, move: Move, x: np.ndarray) -> np.ndarray:
        """What it takes to hold the prescribed unknowns: the left sides there, but for the losses."""
        table, cut = move.slab.table, self._spaces.vector_size

        def held(values: np.ndarray, keys: tuple[Block, ...]) -> np.ndarray:
            return self._apply(values, keys, self._held_cells)[self._bound]

        rates = held(move.increments[cut:], self._rates) @ table.point_rates.T / move.slab.size
        return rates + held(move.slab.values, self._integrals) @ table.to_points.T + held(x, self._exchanges)


def _dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ii->i", left.T @ right)
