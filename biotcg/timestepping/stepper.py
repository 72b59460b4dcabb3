"""Takes one step from any position. It changes no position, so that a step can be tried and dropped."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from biotcg.discretisation.cell_matrices import compute_cell_matrices
from biotcg.discretisation.constraints import Constraints
from biotcg.discretisation.derivatives import Derivatives
from biotcg.discretisation.equations import RATE, VECTOR, Equations
from biotcg.discretisation.general import GeneralTerms
from biotcg.discretisation.initial import initial_state
from biotcg.discretisation.joints import ContactJoint, Joints
from biotcg.discretisation.laws import Laws
from biotcg.discretisation.loads import Loads
from biotcg.discretisation.point_laws import PointStates
from biotcg.discretisation.spaces import Spaces
from biotcg.discretisation.steepness import Restraint
from biotcg.errors import InputError, SolverError
from biotcg.formulas.inputs import Inputs
from biotcg.solvers.kinds import REFERENCE_LU
from biotcg.solvers.levels import Level
from biotcg.solvers.nonlinear.damped import GivesWay
from biotcg.solvers.nonlinear.newton import NoConvergence
from biotcg.solvers.operator.blocks import Operator, reciprocal
from biotcg.solvers.operator.products import Items
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.boundary import boundary_increments
from biotcg.timestepping.data import DataInTime
from biotcg.timestepping.drift import StageDrifts
from biotcg.timestepping.general_step import GeneralStep, points_within
from biotcg.timestepping.interval import Interval, is_among
from biotcg.timestepping.memory import Copies, Filter, Recall
from biotcg.timestepping.moves import Move, Position, StepFailed
from biotcg.timestepping.reference import ReferenceStages
from biotcg.timestepping.residual import LeftSide, Remembered
from biotcg.timestepping.ringing import Ringing
from biotcg.timestepping.schemes import DG, Scheme, Tableau, lagrange, tableau
from biotcg.timestepping.seams import SeamTractions
from biotcg.timestepping.slab import Instant, Slab
from biotcg.timestepping.stages import StageSystem, StepData
from biotcg.timestepping.stand_in import Wear, stand_in
from biotcg.timestepping.start import starts_suddenly
from biotcg.timestepping.tangents import StageTangents, WholeTangents
from biotcg.timestepping.tuned import TunedStages, stage_modes

DAMPED_STEPS = 4
"""dG(k) takes this many steps for cG(k) after a sudden change. Each shrinks stiff modes tenfold or more."""
_HISTORY = 4
_MOST_MISFIT = 4
"""If new tangents of a law still take more iterations, the general terms have left their stand-in behind."""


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
        cells = compute_cell_matrices(equations, spaces)
        self.joints = Joints(equations, cells)
        self.operator = Operator(replace(cells, bridges=self.joints.bridges))
        self.loads = Loads(equations, spaces)
        self.filters = [Filter(memory, equations, self.operator) for memory in equations.memories]
        self.left_side = LeftSide(self.operator, self.filters)
        self.general, self._wear, self._factorises_tangent = GeneralTerms(equations, spaces), Wear(), False
        self.laws = Laws(equations, spaces, self.joints.all)
        beyond_forms = {
            "neither soil that yields nor k0": equations.laws,
            "no wells": equations.screens,
            "no anchors, and no interfaces with springs, friction or a leakance": self.joints.bridges,
        }
        for name in (name for name, present in beyond_forms.items() if present and not options.solver.tuned):
            raise InputError(
                f"the {options.solver.name} solver takes terms in UFL alone, and so {name}. "
                "Use direct or multigrid."
            )
        self.general.wells.check(self.constraints.holds.along_axes)
        self.start = start
        self._tangents: dict[Tableau, StageTangents] = {}
        self._stands_in_at = (
            initial_state(equations, spaces, self.constraints, start, "interpolation")
            if self.general.act
            else np.empty(0)
        )
        self.stand_in = stand_in(equations, self.operator, self.general, self._stands_in_at, start)
        """What the solvers and the checks take for the equations."""
        self.level = Level(self.stand_in, self.constraints.holds)
        if self.level.basis.changes and not options.solver.takes_turned_axes:
            raise InputError(
                f"the {options.solver.name} solver cannot take inclined rollers, rigid plates, tied sides "
                "or interfaces, since Firedrake's patches do not know them. "
                "Use reference-lu, direct or multigrid."
            )
        rates = [
            self.stand_in.acts(index, RATE)[living] for index, living in enumerate(self.constraints.living)
        ]
        self.quasi_static = not any(spaces.comm.allgather(rates[VECTOR].any()))
        self._algebraic = not all(spaces.comm.allgather(all(each.all() for each in rates)))
        self._all_heavy = all(spaces.comm.allgather(rates[VECTOR].all()))
        self.damped_after_jump = 0 if damped_steps == 0 else 1 + (damped_steps or DAMPED_STEPS)
        self.massless = self.outside(self.stand_in.acts(VECTOR, RATE))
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
        return DataInTime(self.equations, self.start)

    @property
    def is_general(self) -> bool:
        """Whether its steps take Newton's method."""
        return bool(self.general.act or self.laws)

    @property
    def is_soft(self) -> bool:
        """Whether a term may switch, or soil yield without inertia. cG would carry an imbalance on there."""
        touches = any(isinstance(each, ContactJoint) for each in self.laws.joints)
        return self.general.is_rough or touches or (not self._all_heavy and self.laws.can_yield)

    @property
    def factorises_rough_terms(self) -> bool:
        solver = self.options.solver
        return self.general.is_rough and solver.tuned and not solver.iterative

    @functools.cached_property
    def drifts(self) -> StageDrifts | None:
        return StageDrifts(self) if not all(term.stands_in for term in self.general.terms) else None

    @functools.cached_property
    def seams(self) -> SeamTractions:
        return SeamTractions(self)

    @functools.cached_property
    def derivatives(self) -> Derivatives:
        return Derivatives(self.general, self.spaces)

    @functools.cached_property
    def restraint(self) -> Callable[[np.ndarray, np.ndarray, float], np.ndarray]:
        steep = self.equations.steep
        return Restraint(steep, self.spaces) if steep else lambda values, direction, share: share * direction

    def tangents(self, table: Tableau) -> StageTangents:
        if table not in self._tangents:
            self._close_tangents()
            self._tangents[table] = (
                WholeTangents(self.level, self.options, table, self.operator)
                if self.factorises_rough_terms
                else StageTangents(self.level, self.options, table)
            )
        return self._tangents[table]

    def _close_tangents(self) -> None:
        while self._tangents:
            self._tangents.popitem()[1].close()

    @functools.cached_property
    def ringing(self) -> Ringing:
        return Ringing(self)

    @functools.cached_property
    def held_cells(self) -> Items:
        """The blocks' cells on which constraints act."""
        return self.operator.touching(self.constraints.holds.bound)

    def renew_stand_in(self, state: np.ndarray, time: float) -> None:
        """For the general terms as they are at this state. The solvers are set up anew when next needed."""
        self.release()
        self.stand_in = stand_in(self.equations, self.operator, self.general, state, time)
        self.level, self._stands_in_at = Level(self.stand_in, self.constraints.holds), state
        vars(self).pop("ringing", None)

    def reconsider(
        self, state: np.ndarray, time: float, iterations: int, digits: float, failed: bool
    ) -> bool:
        """Give Newton's method a better preconditioner if its last linear solve calls for one, and say so."""
        if self.takes_tangent:
            return False
        renewable = self.general.stand_ins and not self.general.is_constant
        if failed and not all(term.stands_in for term in self.general.terms):
            # A new stand-in would lack the same terms, and fail again.
            renewable = False
        if self._wear.calls_for_renewal(iterations, digits, failed) and renewable:
            self.renew_stand_in(state, time)
            return True
        if (self.general.wells and not self.general.terms) or self.joints.bridges:
            return False
        if failed:
            # No symmetric operator is near these terms, as under a user's strong advection.
            self.release()
            self._factorises_tangent = True
        return failed

    @property
    def takes_tangent(self) -> bool:
        return self._factorises_tangent or not self.options.solver.tuned

    def linearise(self, scheme: Scheme, size: float, states: np.ndarray, times: np.ndarray) -> None:
        """Tell a system that has the general terms' true derivatives where to take them."""
        if isinstance(system := self.system(scheme, size), ReferenceStages):
            system.linearise(states, times)

    def size_of_terms(
        self, state: np.ndarray, forces: Sequence[np.ndarray], scale: np.ndarray, size: float
    ) -> float:
        """That of a state's scaled terms before they cancel, from which their rounding errors come."""
        spaces, unscale = self.spaces, reciprocal(scale)
        parts = [
            spaces.unknowns(state) * unscale,
            (state[: spaces.size] * unscale / size)[: spaces.vector_size],
        ]
        parts += [scale * each for each in (*forces, self.loads.standing) if each is not None]
        return math.sqrt(spaces.comm.allreduce(float(np.nansum([each @ each for each in parts]))))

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
        held_loads -= self.general_forces(position.state, time, own, position.points)[self.constraints.bound]
        memory = self.remembered(position, rates)
        return Instant(time, own, held_loads, self.inputs.capture(), memory, lambda: position.points)

    def general_forces(
        self, state: np.ndarray, time: float, rates: np.ndarray, points: PointStates | None = None
    ) -> np.ndarray:
        """The general terms at one time, for a state and its unknowns' rates; and any points' relief."""
        forces = self.laws.forces(points) if points and self.laws else np.zeros(self.spaces.size)
        if not self.general.act:
            return forces
        self.general.move_to(state, time)
        forces += self.general.forces()[:, 0]
        if any(term.stored for term in self.general.terms):
            forces += self.general.slopes(np.append(self.spaces.split(state)[1], rates))[:, 1]
        return forces

    @functools.cached_property
    def inputs(self) -> Inputs:
        """What the user's loop may assign to, among all that acts on facets and in wells."""
        values = [load.value for load in self.equations.loads if load.site or load.screen]
        carried = (each.carried for each in self.equations.screens if each.carried)
        values += [each.given for each in carried if each.given is not None]
        values += [
            each for each, term in zip(self.general.integrands, self.general.terms, strict=True) if term.site
        ]
        return Inputs(self.spaces.comm, values, self.equations.time, self.general.functions)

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

    def prepare(self, position: Position, size: float, end: float | None = None) -> tuple[Tableau, int, bool]:
        """Sets up the next step. Gives its tableau, the damped steps due, and whether its data jump."""
        interval = self.data.interval(position.time, size, position.time + size if end is None else end)
        worn = any(each.misfit > _MOST_MISFIT for each in self._tangents.values())
        serves = not worn and (self.systems_built or self._tangents or self._stands_in_for(position))
        if not (self.general.is_constant or serves or self.factorises_rough_terms):
            self.renew_stand_in(position.state, position.time)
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
        scheme = DG(self.scheme.degree) if damped or self.is_soft else self.scheme
        if not self.is_soft:
            self.system(scheme, size)
        return tableau(scheme), damped, abrupt

    def _stands_in_for(self, position: Position) -> bool:
        same = np.array_equal(position.state, self._stands_in_at) and not position.number
        return all(self.spaces.comm.allgather(same and not position.references))

    def _would_ring(self, position: Position, size: float) -> bool:
        """Whether copies that settle within a step may start far from their unknowns."""
        quick = any(min(each.times) < size / 10 for each in self.equations.memories)
        return quick and any(self.spaces.comm.allgather(position.state.any()))

    def advance(self, position: Position, size: float, end: float, through: Position | None = None) -> Move:
        """The step of this size. `end` is the time that it reaches, free of summed rounding errors.

        After a sudden change the laws go on from `through`, where the body has taken that change.
        """
        interval = self.data.interval(position.time, size, end)
        try:
            table, damped, abrupt = self.prepare(position, size, end)
            move = self.step(position, interval, table, through=through)
            if table.continuous and (damped := self._steps_to_damp(move)):
                self._has_rung, wasted = True, move.iterations
                move = self.step(position, interval, tableau(DG(self.scheme.degree)))
                move = replace(move, iterations=move.iterations + wasted)
        except SolverError as error:
            message = (
                f"step {position.number + 1}, from t = {position.time:g} to {end:g}: {self.explained(error)}"
            )
            if isinstance(error, NoConvergence):
                raise StepFailed(message, error.mechanism if isinstance(error, GivesWay) else None) from None
            raise SolverError(message) from None
        return replace(move, after=replace(move.after, damped=max(damped - 1, 0)), abrupt=abrupt)

    def explained(self, error: SolverError) -> str:
        """Its message. Where Newton's method failed, that says in which field and place."""
        if not isinstance(error, NoConvergence):
            return str(error)
        return f"{error}, at its largest in the {self.worst(error.residual)}"

    def worst(self, residual: np.ndarray) -> str:
        """The field and the place of the largest entry, in words."""
        worst = []
        for each, part, points in zip(
            self.equations.fields, self.spaces.slices, self.constraints.points, strict=True
        ):
            if len(sizes := residual[part]):
                node = sizes.argmax() // (len(sizes) // len(points))
                worst.append((sizes.max(), each.name, points[node].tolist()))
        _, name, point = max(self.spaces.comm.allreduce(worst))
        return f"{name} near ({', '.join(f'{x:g}' for x in point)})"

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
        through: Position | None = None,
    ) -> Move:
        """With a scheme that is already chosen, and perhaps a further right side."""
        size, times, old = interval.size, interval.times(table.nodes), self.spaces.unknowns(position.state)
        loads = self._loads_at_nodes(interval, table)
        boundary = boundary_increments(self.constraints, table, position.state, interval)
        memory = [Recall(each, table, size, position.copies[each.memory.name], old) for each in self.filters]
        data = StepData(position.state, times, loads, boundary, position.history, memory, further)
        general, reliefs, points, through = None, None, position.points, through or position
        if self.is_general:
            equation = GeneralStep(self, table, interval, data, through.points)
            x, iterations = equation.solve(data.boundary, position.rates, through.state)
            increments, general = equation.increments(x, position.state), equation.forces(x)
            if self.laws:
                reliefs, points = equation.reliefs, equation.loading.states(len(times) - 1)
        else:
            increments, iterations = self.system(table.scheme, size).solve(data)
        values = self.nodal_values(position.state, increments, table, size)
        memory = [replace(each, increments=self.spaces.unknowns(increments)) for each in memory]
        held_loads = loads[self.constraints.bound]
        if general is not None:
            held_loads -= general[:, self.constraints.bound].sum(axis=0)
        slab = Slab(interval, table, values, old, held_loads, self.inputs.capture(), memory)
        if self.laws:
            slab = replace(
                slab, points=functools.partial(points_within, self.laws, slab, through.points, points)
            )
        history = self.next_history(position.history, self.spaces.unknowns(increments))
        copies = {each.filter.memory.name: each.after() for each in memory}
        number, state = position.number + 1, values[:, -1].copy()
        after = Position(
            interval.end, number, state, 0, history, position.references, copies, slab.rates(1.0), points
        )
        return Move(position, after, slab, increments, loads, iterations, False, self, None, general, reliefs)

    def nodal_values(
        self, state: np.ndarray, increments: np.ndarray, table: Tableau, size: float
    ) -> np.ndarray:
        """The states at a step's nodes, (entry, node), from the old one and its increments."""
        values = np.empty((len(state), len(table.nodes)))
        values[:, 0] = state
        for column, increment in enumerate(increments.T, start=int(table.continuous)):
            np.add(state, increment, out=values[:, column])
        if table.continuous:
            # Without mass the equations fix the velocity only at the Gauss points; elsewhere it would ring.
            rows = slice(None) if self.quasi_static else self.massless
            slopes = lagrange(table.nodes, table.nodes, 1)[:, 1:].T / size
            self.spaces.split(values)[1][rows] = self.spaces.split(increments)[0][rows] @ slopes
        return values

    def _loads_at_nodes(self, interval: Interval, table: Tableau) -> np.ndarray:
        """(unknown, node). A body without inertia needs the force of the moment, and all else the mean."""
        reading = interval.reading(table)
        loads = self.loads.at(reading.times, reading.keeping_mean)
        if reading.keeping_ends is not reading.keeping_mean:
            at_ends = self.loads.at(interval.times(table.nodes))[: len(self.massless)]
            loads[: len(at_ends)][self.massless] = at_ends[self.massless]
        return loads

    def next_history(self, history: Sequence[np.ndarray], newest: np.ndarray) -> tuple[np.ndarray, ...]:
        if not self.options.solver.iterative or self.is_general:
            return ()
        alike = [each for each in history if each.shape == newest.shape][: _HISTORY - 1]
        return tuple(itertools.accumulate(alike, np.subtract, initial=newest.copy()))

    def with_data(self, equations: Equations, start: float) -> "Stepper":
        """One that shares this one's operator and solvers, under other loads and prescribed values."""
        other = copy.copy(self)
        other.equations, other.loads, other.references = equations, Loads(equations, self.spaces), {}
        vars(other).pop("inputs", None)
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
        if not self.takes_tangent:
            return TunedStages(self.level, table, size, self.options)
        scale = self.stand_in.scale(stage_modes(self.stand_in.keys, table, size), self.constraints.free)
        options = (
            StageOptions(REFERENCE_LU.name, self.spaces.degree, 1e-6, None)
            if self._factorises_tangent
            else self.options
        )
        holds = self.constraints.holds
        return ReferenceStages(
            self.equations, self.spaces, holds, self.loads, scale, table, size, options, self.general
        )

    def release(self) -> None:
        """Free all solvers."""
        self._keep(0)
        self._close_tangents()
        self.level.close()
        if drifts := vars(self).get("drifts"):
            drifts.close()

    def _keep(self, count: int) -> None:
        """Free all but the last used stage systems."""
        while len(self._systems) > count:
            self._systems.pop(0)[2].close()
