"""The residual of a step that has general terms or laws, as Newton's method takes it.

The general terms are read at the scheme's nodes, as loads are. A stored amount enters by its differences
between the nodes, so that none of it is lost.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from biotcg.discretisation.cell_matrices import CellMatrices
from biotcg.discretisation.laws import Laws, Loading
from biotcg.discretisation.point_laws import PointStates
from biotcg.solvers.nonlinear.damped import MOST_ITERATIONS, DampedNewton
from biotcg.solvers.nonlinear.newton import Newton, NoConvergence
from biotcg.solvers.nonlinear.restrained import RestrainedNewton
from biotcg.timestepping.drift import StageDrifts
from biotcg.timestepping.interval import Interval
from biotcg.timestepping.schemes import Tableau, lagrange
from biotcg.timestepping.slab import Slab
from biotcg.timestepping.stages import StageBlocks, StepData
from biotcg.timestepping.tangents import StageTangents, WholeTangents
from biotcg.timestepping.tuned import stage_modes

if TYPE_CHECKING:
    from biotcg.timestepping.stepper import Stepper

_MOST_ROUGH_ITERATIONS = 40


def to_rates(table: Tableau, size: float) -> np.ndarray:
    """From a stored amount's changes at the stages to its rates at the nodes, (stage, node)."""
    return (lagrange(table.nodes, table.nodes, 1)[:, 1:] if table.continuous else table.rates).T / size


class _Linearised:
    """The tangents of a solver that is set up on the general terms, or on their stand-in."""

    worth, wasted, misfit = 20.0, 0.0, 0

    def __init__(self, linearise: Callable[[], None], solve: Callable[[np.ndarray], np.ndarray]) -> None:
        self._linearise, self.approximate = linearise, solve

    def renew(self) -> bool:
        self.wasted = 0.0
        self._linearise()
        return True


class GeneralStep:
    """An `Equation` for the unknowns' increments, (unknown, stage). Every method is collective."""

    def __init__(
        self, stepper: "Stepper", table: Tableau, interval: Interval, data: StepData, points: PointStates
    ) -> None:
        self._stepper, self._table, self._interval, self._state = stepper, table, interval, data.state
        self.spaces, self.holds, self._general = stepper.spaces, stepper.constraints.holds, stepper.general
        self._blocks = StageBlocks(stepper.operator, table, interval.size)
        self._right, self._times = self._blocks.right(data), data.times
        self.base = self.spaces.unknowns(data.state)
        self.loading = Loading(stepper.laws, points, interval.start, data.times)
        self.loading.has_inertia = not stepper.quasi_static
        self.reliefs = np.zeros((self.spaces.size, len(data.times)))
        """The laws' share of the last `forces`, (unknown, node)."""
        self.tangents: StageTangents | _Linearised = _Linearised(self._linearise, self._elastic)
        if stepper.laws or stepper.factorises_rough_terms:
            modes = stage_modes(stepper.stand_in.keys, table, interval.size)
            self.scale = stepper.level.constrained.scale(modes, self.holds.free)
            self.tangents = tangents = stepper.tangents(table)
            tangents.begin(self.loading, interval.size, self._elastic, stepper.is_soft)
            if isinstance(tangents, WholeTangents):
                tangents.derivatives = self._derivatives
        else:
            self.scale = stepper.system(table.scheme, interval.size).scale
        self.is_linear = self._general.is_linear
        self._to_rates = to_rates(table, interval.size)
        # cG begins with the old state. But without mass, its velocity there belongs to the new polynomial.
        self._first_is_known = table.continuous and not self._general.take_rate
        self._before = self._at(data.state, interval.start)
        self._first = self._at(data.state, data.times[0]) if data.times[0] != interval.start else self._before
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        forces = [data.loads[:, -1], *(self._before / [1, interval.size]).T]
        forces += [stepper.laws.gross_forces(points)] if stepper.laws else []
        self.size = stepper.size_of_terms(data.state, forces, self.scale, interval.size)

    def _at(self, state: np.ndarray, time: float, node: int | None = None) -> np.ndarray:
        self._general.move_to(state, time, node=node)
        return self._general.forces()

    def increments(self, x: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Those of the whole state, (entry, stage)."""
        return self._blocks.integrate(np.vstack([x[: self.spaces.vector_size], x]), state)

    def _values(self, x: np.ndarray, state: np.ndarray) -> np.ndarray:
        return self._stepper.nodal_values(state, self.increments(x, state), self._table, self._interval.size)

    def _at_nodes(self, found: np.ndarray, before: np.ndarray | float) -> np.ndarray:
        """From (node, unknown, 2), the plain terms and the stored amounts' rates, as (2, unknown, node)."""
        plain, stored = found.T
        return np.array([plain, (stored[:, int(self._table.continuous) :] - before) @ self._to_rates])

    def forces(self, x: np.ndarray) -> np.ndarray:
        """The general terms at the nodes, with their own signs: the plain ones and the stored ones' rates."""
        if self._last is None or any(self.spaces.comm.allgather(not np.array_equal(x, self._last[0]))):
            nodes = list(
                zip(self._values(x, self._state).T, self._times, range(len(self._times)), strict=True)
            )
            found = [self._first] * self._first_is_known + [
                self._at(*each) for each in nodes[self._first_is_known :]
            ]
            self._last = x.copy(), self._at_nodes(np.array(found), self._before[:, 1:])
            for values, _, node in nodes if self._stepper.laws else ():
                known = node < self._table.continuous
                self.reliefs[:, node] = self._first_relief if known else self.loading.forces(values, node)
            self._last[1][0] += self.reliefs
        return self._last[1]

    @functools.cached_property
    def _first_relief(self) -> np.ndarray:
        return self._stepper.laws.forces(self.loading.old)

    def solve(
        self, boundary: np.ndarray, rates: np.ndarray | None, through: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """The unknowns' increments, and the iterations.

        `rates` are those with which the last step ended. Soil without inertia sets out from `through`.
        """
        stepper, table, size = self._stepper, self._table, self._interval.size
        prescribed = np.zeros((self.spaces.size, len(table.stages)))
        prescribed[stepper.constraints.fixed] = boundary
        prescribed = self.holds.basis.expand(prescribed)
        guesses = [] if rates is None else [np.outer(rates, size * table.stages)]
        if isinstance(self.tangents, _Linearised):
            states = np.outer(self._state, table.stages**0)
            stepper.linearise(table.scheme, size, states, self._interval.times(table.stages))
        if self._drifts and (stepper.laws or self._general.is_rough):
            self._drifts.outdate()
        self._review_drifts(guesses[0] if guesses else 0 * prescribed)
        if not (stepper.laws or self._general.is_rough):
            return self._by_newton(prescribed, guesses)
        kind, start = RestrainedNewton if self._general.is_rough else DampedNewton, 0 * prescribed
        damped = kind(self, stepper.options, most=MOST_ITERATIONS if stepper.laws else _MOST_ROUGH_ITERATIONS)
        if stepper.quasi_static:
            # Increments of 0 let the body move on at its last speed.
            start, guesses = self._standing_at(through), [start] * len(guesses)
        return damped.solve_from(start, prescribed, guesses), damped.iterations

    def _by_newton(self, prescribed: np.ndarray, guesses: list[np.ndarray]) -> tuple[np.ndarray, int]:
        """Where a flow sets in that carries a field, it is found first, with that field held still.

        The derivative at rest knows nothing of the flow, and would send the carried field far astray.
        """
        options, scale = self._stepper.options, self.scale
        carried = {term.rows for term in self._general.terms if not (term.stands_in or self.is_linear)}
        first = Newton(self, options)
        if guesses or not carried:
            try:
                return first.solve(prescribed, guesses), first.iterations
            except NoConvergence:
                if not carried:
                    raise
        self.scale = scale.copy()
        for field in carried:
            self.scale[self.spaces.slices[field]] = 0
        flow, self.scale = Newton(self, options), scale
        whole = Newton(self, options)
        flowing = flow.solve(prescribed)
        if self._drifts:
            self._drifts.outdate()
            self._review_drifts(flowing)
        x = whole.solve(flowing)
        return x, first.iterations + flow.iterations + whole.iterations

    def _standing_at(self, state: np.ndarray) -> np.ndarray:
        """The x that has the fields of this state at all stages."""
        cut, table = self.spaces.vector_size, self._table
        x = np.outer(self.spaces.undifferentiated(state - self._state), table.stages**0)
        x[:cut] = x[:cut] @ table.rates.T / self._interval.size - np.outer(self.base[:cut], 1 + table.carry)
        return x

    def restrained(self, x: np.ndarray, direction: np.ndarray, share: float) -> np.ndarray:
        return self._stepper.restraint(self.base[:, None] + x, direction, share)

    def _last_states(self) -> np.ndarray:
        """Those of the last residual, (entry, node)."""
        assert self._last is not None
        return self._values(self._last[0], self._state)

    def _derivatives(self, node: int) -> CellMatrices:
        self._general.move_to(self._last_states()[:, node], self._times[node], node=node)
        return self._stepper.derivatives.matrices()

    def _linearise(self) -> None:
        stepper, stages = self._stepper, slice(int(self._table.continuous), None)
        states, times = self._last_states()[:, stages], self._times[stages]
        if stepper.options.solver.tuned:
            stepper.renew_stand_in(states.mean(axis=1), float(times.mean()))
        stepper.linearise(self._table.scheme, self._interval.size, states, times)

    def displaced(self, direction: np.ndarray) -> np.ndarray:
        cut, integrate = self.spaces.vector_size, self._interval.size * np.linalg.inv(self._table.rates)
        return np.vstack([direction[:cut] @ integrate.T, direction[cut:] @ integrate])

    def _in_equations(self, forces: np.ndarray) -> np.ndarray:
        return self.spaces.signs[:, None] * (forces.sum(axis=0) @ self._table.load_mix.T)

    def residual(self, x: np.ndarray) -> np.ndarray:
        return self._blocks.left(x) - self._right + self._in_equations(self.forces(x))

    def slopes(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        changes = self._values(direction, np.zeros_like(self._state))
        values = self._values(x, self._state) if self._general.act else changes
        found = np.zeros((len(self._times), self.spaces.size, 2))
        for node in range(self._first_is_known, len(self._times)) if self._general.act else ():
            self._general.move_to(values[:, node], self._times[node], node=node)
            found[node] = self._general.slopes(changes[:, node])
        for node in range(self._table.continuous, len(self._times)) if self._stepper.laws else ():
            found[node, :, 0] += self.loading.slopes(changes[:, node], node)
        return self._blocks.left(direction) + self._in_equations(self._at_nodes(found, 0.0))

    def approximate(self, right: np.ndarray) -> np.ndarray:
        """A field that is carried along comes first, and the others answer to it."""
        drifts = self._drifts.drifts if self._drifts else []
        if not drifts:
            return self.tangents.approximate(right)
        carried, others = np.zeros_like(right), right.copy()
        for each in drifts:
            carried[each.part] = each.solve(right[each.part])
        others -= self._blocks.left(carried)
        for each in drifts:
            others[each.part] = 0
        found = self.tangents.approximate(others)
        for each in drifts:
            found[each.part] = carried[each.part]
        return found

    @property
    def _drifts(self) -> StageDrifts | None:
        return None if self._stepper.takes_tangent else self._stepper.drifts

    def _review_drifts(
        self, x: np.ndarray, iterations: int = 0, digits: float = 0, failed: bool = False
    ) -> bool:
        def move() -> None:
            self._general.move_to(
                self._values(x, self._state)[:, -1], self._times[-1], node=len(self._times) - 1
            )

        integration = self._interval.size * np.linalg.inv(self._table.rates)
        return bool(self._drifts and self._drifts.review(move, integration, iterations, digits, failed))

    def _elastic(self, right: np.ndarray) -> np.ndarray:
        return self._stepper.system(self._table.scheme, self._interval.size).approximate(right)

    def reconsider(self, x: np.ndarray, iterations: int, digits: float, failed: bool) -> bool:
        if self._review_drifts(x, iterations, digits, failed):
            return True
        stages = slice(int(self._table.continuous), None)
        states, times = self._values(x, self._state)[:, stages], self._times[stages]
        improved = self._stepper.reconsider(
            states.mean(axis=1), float(times.mean()), iterations, digits, failed
        )
        self._stepper.linearise(self._table.scheme, self._interval.size, states, times)
        self._review_drifts(x)
        return improved


def points_within(laws: Laws, slab: Slab, old: PointStates, new: PointStates, fraction: float) -> PointStates:
    """What the laws make of the solution at a fraction of a step. Collective."""
    if fraction >= 1:
        return new
    loading = Loading(laws, old, slab.start, [slab.start + fraction * slab.size])
    loading.forces(slab.at(np.array([fraction]))[:, 0], 0)
    return loading.states(0)
