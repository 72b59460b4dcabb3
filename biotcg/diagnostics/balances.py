"""The balances of force, fluid and heat over a run, against the loads as the user gave them.

The blocks are linear, so each step only adds its solution to an integral in time. They act on that
integral when the balances are asked for.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from biotcg.discretisation.equations import VECTOR, Equations
from biotcg.physics.coefficients import DISPLACEMENT, PRESSURE, TEMPERATURE
from biotcg.timestepping.moves import Move
from biotcg.timestepping.schemes import gauss_rule

MOST_IMBALANCE = 1e-3
_NAMES = {DISPLACEMENT: "force", PRESSURE: "fluid", TEMPERATURE: "heat"}
_ENTRIES = ("given", "boundaries", "stored", "imbalance", "beyond_rounding", "turnover")
_SOLVED_TO = 1e-7
"""Of the terms before they cancel: a residual below this is the solver's due, and no imbalance."""
_GAUSS = gauss_rule(5)


class Ledger:
    """Every method is collective."""

    def __init__(self, equations: Equations, since: float, saved: Mapping[str, Any] | None = None) -> None:
        """`saved` is what `to_json` gave. Without it the balances count from the time `since`."""
        self._equations, count = equations, equations.mesh.geometric_dimension + len(equations.fields) - 1
        self._since, self._time = saved["since"] if saved else since, since
        self._closed = np.array(saved["totals"]) if saved else np.zeros((len(_ENTRIES), count))
        self._open: _Account | None = None

    def add(self, move: Move) -> None:
        if self._open is None or self._open.stepper is not move.stepper:
            self._closed, self._open = self._totals(), _Account(move)
        self._open.add(move)
        self._time = move.after.time

    def _totals(self) -> np.ndarray:
        """(entry, component of a field)."""
        return self._closed + (self._open.totals() if self._open else 0)

    def to_json(self) -> dict[str, Any]:
        return {"since": self._since, "totals": self._totals().tolist()}

    def balances(self) -> dict[str, Any]:
        """As `Simulation.balances` describes them."""
        equations, totals, found = self._equations, self._totals(), {"since": self._since}
        dimension = equations.mesh.geometric_dimension
        shares = np.abs(totals[-2]) / np.where(totals[-1] > 0, totals[-1], 1)
        for index, field in enumerate(equations.fields):
            own: Any = dimension + index - 1
            factor = field.unit
            if index == VECTOR:
                # The radial forces on a ring cancel by themselves, and the hoop stress bears them.
                own, factor = slice(dimension), 1 / ((self._time - self._since) or 1)
                totals[:, 0], shares[0] = (0, 0) if equations.axisymmetric else (totals[:, 0], shares[0])
            amounts = dict(zip(_ENTRIES[:4], (factor * totals[:4, own]).tolist(), strict=True))
            found[_NAMES.get(field.name, field.name)] = amounts | {"relative": float(np.max(shares[own]))}
        return found


def warn_of_imbalance(balances: Mapping[str, Any]) -> None:
    for name, each in balances.items():
        if name != "since" and each["relative"] > MOST_IMBALANCE:
            warnings.warn(
                f"the balance of {name} is off by {100 * each['relative']:.2g} %: the steps took in another "
                "amount than the loads give. Shorten the steps or raise their degree; if you loosened the "
                "solver's rtol, tighten it.",
                stacklevel=3,
            )


class _Account:
    """The integrals in time over the steps of one phase."""

    def __init__(self, first: Move) -> None:
        self.stepper = stepper = first.stepper
        self._first = self._last = (first.entered or first.before).state
        self._state, self._loads = np.zeros(len(self._first)), np.zeros(stepper.spaces.size)
        self._general = np.zeros((2, stepper.spaces.size if stepper.is_general else 1))
        self._withheld = np.zeros(stepper.spaces.size)
        """What general terms take off the loads, as dry pores do off the weight."""
        self._memory = {each.memory.name: np.zeros((2, stepper.spaces.size, 1)) for each in stepper.filters}
        self._duration, self._of_data = 0.0, np.zeros((2, stepper.spaces.slot_components[-1] + 1))
        """For each component, what the steps missed of the loads, and the loads without their signs."""

    def add(self, move: Move) -> None:
        slab, table, stepper = move.slab, move.slab.table, self.stepper
        at_points = slab.size * table.point_weights
        weights = at_points @ table.to_points
        self._state += slab.values @ weights
        self._loads += move.loads @ weights
        if move.general is not None:
            self._general += move.general @ weights
        for node in range(len(weights)) if stepper.general.has_loads else ():
            stepper.general.move_to(slab.values[:, node], slab.interval.times(table.nodes)[node])
            self._withheld += weights[node] * stepper.general.of_loads()
        self._last, self._duration = move.after.state, self._duration + slab.size
        for recall in slab.memory:
            both = recall.values(table.points), recall.rates(table.points)
            for total, values in zip(self._memory[recall.filter.memory.name], both, strict=True):
                total[:, 0] += 0 if values is None else values @ at_points

        grid, reading = stepper.data.grid(slab.start, slab.interval.end), slab.interval.reading(table)
        times, fine = grid[:-1, None] + np.outer(np.diff(grid), _GAUSS[0]), np.outer(np.diff(grid), _GAUSS[1])
        totals, amounts = stepper.loads.totals(np.append(times, reading.times))
        exact, read = np.split(np.nan_to_num(amounts), [times.size], axis=1)
        missed = totals @ (exact @ fine.ravel() - read @ reading.keeping_mean @ weights)
        # Without inertia a force leaves no impulse behind, and each step ends in balance with its own.
        missed[: stepper.spaces.dimension] *= not stepper.quasi_static
        self._of_data += [missed, np.abs(totals) @ np.abs(exact) @ fine.ravel()]

    def totals(self) -> np.ndarray:
        """(entry, component of a field)."""
        stepper, spaces, holds = self.stepper, self.stepper.spaces, self.stepper.constraints.holds
        change = spaces.unknowns(self._last - self._first)
        memory = {
            each.memory.name: (value, rate if each.memory.of_rate else None)
            for each, (value, rate) in zip(stepper.filters, self._memory.values(), strict=True)
        }
        left, stored = stepper.left_side(self._state, change, memory), self._stored(change, memory)
        left, stored = left + self._general.sum(axis=0), stored + self._general[1]
        standing = self._duration * (0 if stepper.loads.standing is None else stepper.loads.standing)
        residual, signs = (
            holds.basis.contract(left - self._loads),
            np.random.default_rng(0).choice([-1, 1], len(self._state)),
        )
        uncancelled = np.abs(stepper.left_side(signs * self._state, spaces.unknowns(signs) * change, {}))
        uncancelled += np.abs(standing) + np.abs(self._loads) + np.abs(self._general).sum(axis=0)
        # What wells draw from the ground belongs to their loads, so that these are their net inflow.
        drawn, rows = stepper.general.wells.forces(spaces.unknowns(self._state)) + self._withheld, []
        for component in range(self._of_data.shape[1]):
            own = (spaces.unknown_components == component) * holds.alive * 1.0
            parts = holds.basis.local(own) * residual
            reactions, others = parts[holds.held], own @ (standing + stored + drawn - left)
            rows.append(
                [
                    own @ (self._loads - standing - drawn),
                    reactions.sum() + others,
                    own @ stored,
                    parts[holds.free].sum(),
                ]
                + [np.abs(reactions).sum(), own @ uncancelled]
            )
        taken, boundaries, kept, unsolved, through, sizes = spaces.comm.allreduce(np.array(rows)).T
        missed, gross = self._of_data
        turnover = np.max([gross, np.abs(taken), np.abs(boundaries), np.abs(kept), through], axis=0)
        beyond = unsolved * (np.abs(unsolved) > _SOLVED_TO * sizes) - missed
        return np.array(
            [taken + missed, boundaries, kept, unsolved - missed, beyond, turnover + 1e-12 * sizes]
        )

    def _stored(self, change: np.ndarray, memory: Mapping[str, Any]) -> np.ndarray:
        """The gain of momentum, and of fluid and heat with the room that the strain has made for them."""
        stepper, cut = self.stepper, self.stepper.spaces.vector_size
        inside = {each.memory.name: memory[each.memory.name] for each in stepper.filters if each.inside}
        state = np.zeros(len(self._state))
        momentum = stepper.left_side(state, change, inside)[:cut]
        state[cut : 2 * cut] = self._state[cut : 2 * cut]
        return np.append(momentum, stepper.left_side(state, change, {})[cut:])
