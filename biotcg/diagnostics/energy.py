"""The discrete energy balance."""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from biotcg.solvers.products import Product
from biotcg.timestepping.schemes import lagrange
from biotcg.timestepping.stepper import Move, Stepper


@dataclass(frozen=True)
class Energy:
    """Energies in J; in 2D in J per metre of thickness. `total + dissipated - work` stays constant.

    kinetic, elastic, storage: (rho v, v) / 2, (C eps(u), eps(u)) / 2 and (c0 p, p) / 2.
    dissipated: lost since the start to flow or conduction, Robin exchange, absorbing sides and the scheme.
    work: done on the body since the start by loads, sources and prescribed boundary values.
    numerical: the part of `dissipated` that is due to the jumps of dG steps.
    """

    kinetic: float
    elastic: float
    storage: float
    dissipated: float = 0.0
    work: float = 0.0
    numerical: float = 0.0

    @property
    def total(self) -> float:
        """The energy that the body holds."""
        return self.kinetic + self.elastic + self.storage


class EnergyMeter:
    """Measures with the operator's cell matrices, so that nothing is assembled. Every method is collective."""

    def __init__(self, stepper: Stepper) -> None:
        self._operator, self._spaces = stepper.operator, stepper.spaces
        self._fixed = stepper.constraints.fixed
        self._products: dict[tuple[object, ...], Product] = {}

    def _apply(self, x: np.ndarray, **signs: float) -> np.ndarray:
        """The signed sum of the named blocks, on the first rows of each column."""
        key = (x.shape[1], *signs.items())
        if key not in self._products:
            self._products[key] = self._operator.product(
                {name: sign * np.eye(x.shape[1]) for name, sign in signs.items()}
            )
        return self._products[key](x[: self._spaces.size])

    def _stored(self, states: np.ndarray) -> np.ndarray:
        """This rank's share of the kinetic, elastic and storage energy of each column."""
        cut = self._spaces.vector_size
        u, v, p = self._spaces.split(states)
        momenta = self._apply(states[cut:], mass=1, storage=1)
        pairs = (v, momenta[:cut]), (u, self._apply(states, stiffness=1)[:cut]), (p, momenta[cut:])
        return np.array([_dots(*pair) for pair in pairs]) / 2

    def norms(self, states: np.ndarray) -> np.ndarray:
        """The root of the total energy of each column."""
        return np.sqrt(np.abs(self._spaces.comm.allreduce(self._stored(states).sum(axis=0))))

    def initial(self, state: np.ndarray) -> Energy:
        return Energy(*self._spaces.comm.allreduce(self._stored(state[:, None])[:, 0]).tolist())

    def after(self, move: Move, before: Energy) -> Energy:
        """The energy at a step's end. The integrals use the points at which the scheme collocates."""
        with PETSc.Log.Event("BiotEnergy"):
            slab, table, cut = move.slab, move.slab.table, self._spaces.vector_size
            to_points = table.to_points.T.copy()
            weights = slab.size * table.point_weights
            x, loads = slab.values[cut:] @ to_points, move.loads @ to_points
            losses = self._apply(x, damping=1, flow=1)
            if any(self._spaces.comm.allgather(x[self._fixed].any())):
                loads[self._fixed] = (losses + self._reactions(move, x))[self._fixed]
            states = move.after.state[:, None]
            if not table.continuous:
                states = np.column_stack([states, move.increments @ lagrange(table.nodes, np.zeros(1))[0]])
            stored = self._stored(states)
            shares = [
                *stored[:, 0],
                _dots(x, losses) @ weights,
                _dots(x, loads) @ weights,
                stored[:, 1:].sum(),
            ]
            *held, lost, work, jump = self._spaces.comm.allreduce(np.array(shares)).tolist()
        return Energy(
            held[0],
            held[1],
            held[2],
            before.dissipated + lost + jump,
            before.work + work,
            before.numerical + jump,
        )

    def _reactions(self, move: Move, x: np.ndarray) -> np.ndarray:
        """The equations' left sides but for the losses: at a prescribed unknown, what it takes to hold it."""
        table, cut = move.slab.table, self._spaces.vector_size
        rates = move.increments[cut:] @ table.point_rates.T / move.slab.size
        coupling = self._apply(x, coupling=1)
        coupling[:cut] *= -1
        u = move.slab.values[: self._spaces.size] @ table.to_points.T
        return self._apply(rates, mass=1, storage=1) + self._apply(u, stiffness=1) + coupling


def _dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ii->i", left.T @ right)
