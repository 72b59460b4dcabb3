"""Takes one step from any position. It changes no position, so that a step can be tried and dropped."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from biotcg.discretisation.cell_matrices import compute_cell_matrices
from biotcg.discretisation.constraints import Constraints
from biotcg.discretisation.equations import RATE, VECTOR, Equations
from biotcg.discretisation.loads import Loads
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError, SolverError
from biotcg.solvers.levels import Level
from biotcg.solvers.operator.blocks import Operator
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.boundary import boundary_increments
from biotcg.timestepping.data import DataInTime
from biotcg.timestepping.interval import Interval, is_among
from biotcg.timestepping.memory import Copies, Filter, Recall
from biotcg.timestepping.reference import ReferenceStages
from biotcg.timestepping.residual import LeftSide, Remembered
from biotcg.timestepping.ringing import Ringing
from biotcg.timestepping.schemes import DG, Scheme, Tableau, lagrange, tableau
from biotcg.timestepping.slab import Instant, Slab
from biotcg.timestepping.stages import StageSystem, StepData
from biotcg.timestepping.start import starts_suddenly
from biotcg.timestepping.tuned import TunedStages, stage_modes

DAMPED_STEPS = 4
"""dG(k) takes this many steps for cG(k) after a sudden change. Each shrinks stiff modes tenfold or more."""
_HISTORY = 4


@dataclass(frozen=True)
class Position:
    """All that the next step depends on."""

    time: float
    number: int
    state: np.ndarray
    damped: int | None
    """How many damped steps are still due; None until the first step has looked at the start."""
    history: tuple[np.ndarray, ...] = ()
    """For multigrid's first guess: the unknowns' last increments, and their differences in turn."""
    references: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Arrays of unknowns from which cells count their fields, and loads that stay; see `phases.py`."""
    copies: Copies = field(default_factory=dict)
    rates: np.ndarray | None = None
    """Those of the unknowns as the last step ended, against which the next one shows its kink."""


@dataclass(frozen=True)
class Move:
    """A step as it was solved."""

    before: Position
    after: Position
    slab: Slab
    increments: np.ndarray
    loads: np.ndarray
    iterations: int
    abrupt: bool
    """Whether it follows or holds a sudden change."""
    stepper: "Stepper"
    entered: Position | None = None
    """Where it started from, if a change of phase came between that and `before`."""


class Stepper:
    """The steps of one phase."""

    def __init__(
        self,
        equations: Equations,
        spaces: Spaces,
        scheme: Scheme,
        options: StageOptions,
        damped_steps: int | None,
        start: float,
    ) -> None:
        self.equations, self.spaces, self.scheme, self.options = equations, spaces, scheme, options
        self.constraints = Constraints(equations, spaces, start if equations.equilibrium else None)
        self.operator = Operator(compute_cell_matrices(equations, spaces))
        self.loads = Loads(equations, spaces)
        self.filters = [Filter(memory, equations, self.operator) for memory in equations.memories]
        self.left_side = LeftSide(self.operator, self.filters)
        self.level = Level(self.operator, self.constraints.holds)
        if self.level.basis.changes and options.preset == "reference-vanka":
            raise InputError(
                "the reference-vanka solver cannot take inclined rollers, rigid plates or tied sides, since "
                "Firedrake's patches do not know them. Use reference-lu, direct or multigrid."
            )
        rates = [
            self.operator.acts(index, RATE)[living] for index, living in enumerate(self.constraints.living)
        ]
        self.quasi_static = not any(spaces.comm.allgather(rates[VECTOR].any()))
        self._algebraic = not all(spaces.comm.allgather(all(each.all() for each in rates)))
        self.damped_after_jump = 0 if damped_steps == 0 else 1 + (damped_steps or DAMPED_STEPS)
        self.massless = self.outside(self.operator.acts(VECTOR, RATE))
        """The displacement's unknowns that no inertia reaches."""
        self.references: Mapping[str, np.ndarray] = {}
        self.placed: tuple[np.ndarray, float] | None = None
        """For the cells that came later: the loads and the energy of the fields that they count from."""
        self._systems: list[tuple[Scheme, float, StageSystem]] = []
        self.systems_wanted, self.room_for_systems, self.systems_built = 1, 1, 0
        self._has_rung = False
        self.before_set_up: Callable[[], None] | None = None
        """Called on all ranks before a stage system is set up, which may take far longer than a step."""

    @functools.cached_property
    def data(self) -> DataInTime:
        return DataInTime(self.equations)

    @functools.cached_property
    def ringing(self) -> Ringing:
        return Ringing(self)

    def outside(self, cells: np.ndarray) -> np.ndarray:
        """The displacement's unknowns that are in none of these cells, nor tied to one that is."""
        spaces, basis = self.spaces, self.level.basis
        reached = spaces.halo.accumulate(spaces.local_unknowns()[cells])
        return (basis.over_links(reached) == 0)[: spaces.vector_size]

    def first_reading(self, start: float) -> float:
        """When the state at the start reads its data: after a jump there, unless it is an equilibrium."""
        jumps = not self.equations.equilibrium and is_among(start, self.data.series_jumps)
        return start + jumps * max(Interval(start, 0.0, start).margin, 1e-300)

    def instant(self, position: Position, rates: Mapping[str | None, np.ndarray]) -> Instant:
        """For a state that no step of this run led to. `rates` has the unknowns' at None, and memories'."""
        time = position.time if position.number else self.first_reading(position.time)
        held_loads = self.loads.at(np.array([time]))[self.constraints.bound, 0]
        own = rates.get(None, np.zeros(self.spaces.size))
        return Instant(time, own, held_loads, self.loads.inputs.capture(), self.remembered(position, rates))

    def remembered(self, position: Position, rates: Mapping[str | None, np.ndarray]) -> Remembered:
        still = np.zeros(self.spaces.size)
        return {
            each.name: (
                (position.copies[each.name] @ each.weights)[:, None],
                rates.get(each.name, still)[:, None] if each.of_rate else None,
            )
            for each in self.equations.memories
        }

    def copies_at(self, state: np.ndarray, known: Copies, moved: np.ndarray | None = None) -> Copies:
        """Those that are known, and the first ones of this phase's other memories."""
        found = {}
        for each in self.filters:
            name = each.memory.name
            found[name] = known[name] if name in known else each.first_copies(state, moved)
            if found[name].shape[1] != len(each.memory.times):
                raise InputError(f"cannot resume, since the {name} has another number of poles than it had.")
        return found

    def prepare(
        self, position: Position, size: float, end: float | None = None
    ) -> tuple[StageSystem, Tableau, int, bool]:
        """The system and tableau of the next step, the damped steps due, and whether its data jump."""
        interval = self.data.interval(position.time, size, position.time + size if end is None else end)
        damped = position.damped
        if damped is None:
            sudden = not self.equations.exact and starts_suddenly(
                self.constraints,
                None if self.equations.equilibrium else self.loads,
                position.state,
                position.time,
                size,
                self.spaces,
            )
            damped = DAMPED_STEPS if sudden or self._algebraic or self._would_ring(position, size) else 0
        abrupt = self.data.jump_within(interval)
        if abrupt and self.ringing.is_possible:
            damped = self.damped_after_jump
        scheme = DG(self.scheme.degree) if damped else self.scheme
        return self.system(scheme, size), tableau(scheme), damped, abrupt

    def _would_ring(self, position: Position, size: float) -> bool:
        """Whether copies that settle within a step may start far from their unknowns."""
        quick = any(min(each.times) < size / 10 for each in self.equations.memories)
        return quick and any(self.spaces.comm.allgather(position.state.any()))

    def advance(self, position: Position, size: float, end: float) -> Move:
        """The step of this size. `end` is the time that it reaches, free of summed rounding errors."""
        interval = self.data.interval(position.time, size, end)
        try:
            _, table, damped, abrupt = self.prepare(position, size, end)
            move = self.step(position, interval, table)
            if table.continuous and (damped := self._steps_to_damp(move)):
                self._has_rung, wasted = True, move.iterations
                move = self.step(position, interval, tableau(DG(self.scheme.degree)))
                move = replace(move, iterations=move.iterations + wasted)
        except SolverError as error:
            raise SolverError(
                f"step {position.number + 1}, from t = {position.time:g} to {end:g}: {error}"
            ) from None
        return replace(move, after=replace(move.after, damped=max(damped - 1, 0)), abrupt=abrupt)

    def _steps_to_damp(self, move: Move) -> int:
        """How many steps dG must take in place of this one of cG and those after it."""
        if self.equations.exact or not self.damped_after_jump:
            return 0
        return self.damped_after_jump if self.ringing.in_body(move) else int(self.ringing.on_boundary(move))

    def step(
        self,
        position: Position,
        interval: Interval,
        table: Tableau,
        further: np.ndarray | None = None,
    ) -> Move:
        """With a scheme that is already chosen, and perhaps a further right side."""
        size, times, old = interval.size, interval.times(table.nodes), self.spaces.unknowns(position.state)
        loads = self._loads_at_nodes(interval, table)
        boundary = boundary_increments(self.constraints, table, position.state, interval)
        memory = [Recall(each, table, size, position.copies[each.memory.name], old) for each in self.filters]
        data = StepData(position.state, times, loads, boundary, position.history, memory, further)
        increments, iterations = self.system(table.scheme, size).solve(data)

        values = np.empty((len(position.state), len(table.nodes)))
        values[:, 0] = position.state
        for column, increment in enumerate(increments.T, start=int(table.continuous)):
            np.add(position.state, increment, out=values[:, column])
        if table.continuous:
            # Without mass the equations fix the velocity only at the Gauss points; elsewhere it would ring.
            rows = slice(None) if self.quasi_static else self.massless
            slopes = lagrange(table.nodes, table.nodes, 1)[:, 1:].T / size
            self.spaces.split(values)[1][rows] = self.spaces.split(increments)[0][rows] @ slopes
        memory = [replace(each, increments=self.spaces.unknowns(increments)) for each in memory]
        held_loads = loads[self.constraints.bound]
        slab = Slab(interval, table, values, old, held_loads, self.loads.inputs.capture(), memory)
        history = self.next_history(position.history, self.spaces.unknowns(increments))
        copies = {each.filter.memory.name: each.after() for each in memory}
        number, state = position.number + 1, values[:, -1].copy()
        after = Position(
            interval.end, number, state, 0, history, position.references, copies, slab.rates(1.0)
        )
        return Move(position, after, slab, increments, loads, iterations, False, self)

    def _loads_at_nodes(self, interval: Interval, table: Tableau) -> np.ndarray:
        """(unknown, node). A body without inertia needs the force of the moment, and all else the mean."""
        reading = interval.reading(table)
        loads = self.loads.at(reading.times, reading.keeping_mean)
        if reading.keeping_ends is not reading.keeping_mean:
            at_ends = self.loads.at(interval.times(table.nodes))[: len(self.massless)]
            loads[: len(at_ends)][self.massless] = at_ends[self.massless]
        return loads

    def next_history(self, history: Sequence[np.ndarray], newest: np.ndarray) -> tuple[np.ndarray, ...]:
        if self.options.preset != "multigrid":
            return ()
        alike = [each for each in history if each.shape == newest.shape][: _HISTORY - 1]
        return tuple(itertools.accumulate(alike, np.subtract, initial=newest.copy()))

    def with_data(self, equations: Equations, start: float) -> "Stepper":
        """One that shares this one's operator and solvers, under other loads and prescribed values."""
        other = copy.copy(self)
        other.equations, other.loads, other.references = equations, Loads(equations, self.spaces), {}
        other.constraints = Constraints(equations, self.spaces, start if equations.equilibrium else None)
        return other

    def system(self, scheme: Scheme, size: float) -> StageSystem:
        """The stage system, from among those last used or else newly set up."""
        for index, (known, known_size, system) in enumerate(self._systems):
            if known == scheme and math.isclose(known_size, size, rel_tol=1e-13):
                self._systems.append(self._systems.pop(index))
                return system
        # A body that has rung is likely to again, and then cG and dG take turns.
        self._keep(min(self.systems_wanted + self._has_rung, self.room_for_systems) - 1)
        if self.before_set_up:
            self.before_set_up()
        self._systems.append((scheme, size, self.new_system(tableau(scheme), size)))
        self.systems_built += 1
        return self._systems[-1][2]

    def new_system(self, table: Tableau, size: float) -> StageSystem:
        if not self.options.preset.startswith("reference"):
            return TunedStages(self.level, table, size, self.options)
        scale = self.operator.scale(stage_modes(self.operator.keys, table, size), self.constraints.free)
        holds = self.constraints.holds
        return ReferenceStages(
            self.equations, self.spaces, holds, self.loads, scale, table, size, self.options
        )

    def release(self) -> None:
        """Free all solvers."""
        self._keep(0)
        self.level.close()

    def _keep(self, count: int) -> None:
        """Free all but the last used stage systems."""
        while len(self._systems) > count:
            self._systems.pop(0)[2].close()
