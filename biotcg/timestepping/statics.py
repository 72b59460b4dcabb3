"""States without a step: just after a sudden load, and in equilibrium."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import ufl

from biotcg.discretisation.constraints import Constraints
from biotcg.discretisation.equations import INTEGRAL, RATE, VALUE, VECTOR, Block, Prescribed, Support, Wall
from biotcg.discretisation.general import References
from biotcg.discretisation.holds import Holds
from biotcg.discretisation.laws import Loading
from biotcg.discretisation.point_laws import PointStates
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError
from biotcg.mesh.names import Site
from biotcg.mesh.nodes import NodesOn, owned
from biotcg.solvers.operator.blocks import Mode, Operator
from biotcg.solvers.operator.floating import floating_levels, unstored_fields
from biotcg.solvers.operator.rigid import loose_piece
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.drift import drifts_of
from biotcg.timestepping.general_state import GeneralState
from biotcg.timestepping.moves import Position
from biotcg.timestepping.static_system import StaticSystem
from biotcg.timestepping.steady_scalars import steady_scalars
from biotcg.timestepping.stepper import Stepper

_EQUILIBRIUM_RTOL = 1e-12
"""What is left of the large loads of an equilibrium would set the body moving."""


def static_keys(operator: Operator) -> list[Block]:
    """The blocks of the vector field's equation that act on a body at rest."""
    return [key for key in operator.keys if key.static]


def _springs(operator: Operator) -> list[Block]:
    return [key for key in operator.keys if key.power == INTEGRAL]


def starts_at_once(stepper: Stepper) -> bool:
    return answers_at_once(stepper) and not stepper.equations.equilibrium


def answers_at_once(stepper: Stepper) -> bool:
    """Whether neither inertia nor dashpots delay the answer to a load."""
    delayed = any(stepper.spaces.comm.allgather(stepper.stand_in.acts(VECTOR, VALUE).any()))
    delayed |= stepper.general.take_rate or any(
        each.stored and each.rows == VECTOR for each in stepper.general.terms
    )
    return stepper.quasi_static and not delayed


def instantaneous_system(stepper: Stepper) -> StaticSystem:
    """The limit of a step of no length, for a body without inertia.

    The vector field's equation holds, and what the scalars' equations store stays as it is. Their prescribed
    values have had no time to act, and are left out unless a level needs them.
    """
    operator, constraints, spaces = stepper.stand_in, stepper.constraints, stepper.spaces
    keys = static_keys(operator) + [key for key in operator.plain if key.power == RATE and key.rows != VECTOR]
    prescribed = constraints.holds.along_axes & (np.arange(spaces.size) < spaces.vector_size)
    holds = constraints.holds.within(constraints.alive, prescribed)
    suspects = unstored_fields(operator, constraints.living)
    for floating in list(floating_levels(operator, constraints.living, holds, keys, suspects)):
        for field in floating.fields:
            prescribed |= constraints.holds.along_axes & floating.unknowns(spaces, field)
        holds = constraints.holds.within(constraints.alive, prescribed)
    weights: dict[Block, float] = dict.fromkeys(keys, 1)
    for each in (each for each in stepper.filters if each.elastic):
        weights |= dict.fromkeys(each.keys, np.divide(each.memory.weights, each.memory.times).sum())
    return StaticSystem(operator, holds, weights, stepper.options.for_statics(spaces.degree))


def instantaneous_position(
    stepper: Stepper,
    position: Position,
    start: float,
    further: np.ndarray | float = 0.0,
    change: str = "its first loads",
) -> Position:
    """Under the loads at the time `start`, and perhaps a further right side with the blocks' signs.

    `change` names those loads, should the ground give way under them.
    """
    state, copies, points = position.state, position.copies, position.points
    system, operator, cut = instantaneous_system(stepper), stepper.operator, stepper.spaces.vector_size
    old = stepper.spaces.undifferentiated(state)
    right = stepper.loads.at(np.array([start])) - operator.sum_of(static_keys(operator))(old)
    for each in (each for each in stepper.filters if each.elastic):
        right -= each.forces((copies[each.memory.name] @ each.memory.weights)[:, None])
    right[cut:] = 0
    gaps = _gaps(stepper.constraints, system.holds, old, start)
    if stepper.is_general:
        equation = _Instantaneous(
            stepper, state, start, right + further, system, _loading(stepper, points, start)
        )
        new, points = old + equation.solve(gaps, change, position.time), equation.loading.old
    else:
        new = old + system.solve(right + further, gaps, old)
    return replace(
        position, state=np.concatenate([new[:cut], state[cut : 2 * cut], new[cut:]]), points=points
    )


def _loading(stepper: Stepper, points: PointStates, time: float) -> Loading | None:
    return Loading(stepper.laws, points, time, [time]) if stepper.laws else None


class Equilibrium:
    """The steady state, of the scalars and then of the vector field. Making it checks that there is one."""

    def __init__(self, stepper: Stepper, start: float) -> None:
        self._stepper, self._start = stepper, start
        self._loads = stepper.loads.at(np.array([start]))
        self._constraints, motion = _with_supports(stepper)
        if motion:
            raise InputError(
                f"there is no equilibrium to start from: a part of the body is free to {motion}. Hold it."
            )
        # A given stress is the total one, and has the steady pore pressure and temperature in it already.
        self.stressing = (_springs if stepper.equations.prestressed else static_keys)(stepper.operator)
        """The blocks that make the stress of the equilibrium."""
        self._flows = [key for key in stepper.stand_in.keys if key.steady]
        self._open = [
            i for i, field in enumerate(stepper.equations.fields) if i != VECTOR and not field.given
        ]
        self._drives = self._loads[:, 0] - stepper.general_forces(
            np.zeros(stepper.spaces.vector_size + stepper.spaces.size), start, np.zeros(stepper.spaces.size)
        )
        self._flowing = self._determined()

    def _determined(self) -> np.ndarray:
        """The scalars' unknowns that the steady flow fixes. The others keep their initial values."""
        operator, constraints, spaces = self._stepper.stand_in, self._constraints, self._stepper.spaces
        flowing = np.zeros(spaces.size, dtype=bool)
        for field in self._open:
            flowing[spaces.slices[field]] = True
        mode = Mode(dict.fromkeys(self._flows, 1), 0, 1)
        flowing &= operator.scale([mode], constraints.alive) > 0
        for floating in floating_levels(
            operator, constraints.living, constraints.holds, self._flows, self._open
        ):
            for field in floating.fields:
                inside = floating.unknowns(spaces, field)
                # A well may join a sealed layer to one that is not.
                linked = self._stepper.general.wells.linked() & (not floating.everywhere)
                if any(spaces.comm.allgather(self._drives[inside].any() or linked[inside].any())):
                    name = self._stepper.equations.fields[field].name
                    raise InputError(
                        f"there is no equilibrium to start from: nothing sets the level of the {name} in a "
                        f"sealed part of the body. Prescribe it on a boundary, or give the initial {name}."
                    )
                flowing &= ~inside
        return flowing

    def systems(self) -> list[tuple[StaticSystem, np.ndarray, list[Block]]]:
        """For the scalars and then the vector field: the system, its unknowns, and the blocks on them."""
        operator, spaces = self._stepper.stand_in, self._stepper.spaces
        options = self._stepper.options.for_statics(spaces.degree, _EQUILIBRIUM_RTOL)
        flows = [key for key in self._flows if {key.rows, key.columns} <= set(self._open)]
        vector = np.arange(spaces.size) < spaces.vector_size
        return [
            (
                StaticSystem(operator, self._constraints.holds.within(own), dict.fromkeys(keys, 1), options),
                own,
                acting,
            )
            for own, keys, acting in (
                (self._flowing, flows, self._flows),
                (vector, _springs(operator), self.stressing),
            )
        ]

    def solve(self, state: np.ndarray, further: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The fields as an array of unknowns, and the loads that the supports bear."""
        operator, spaces = self._stepper.operator, self._stepper.spaces
        fields, loads = spaces.undifferentiated(state), spaces.signs[:, None] * self._loads + further
        if self._stepper.general.act:
            holds = self.holds()
            steady = _Steady(self._stepper, state, self._start, loads, holds, self)
            change = steady.solve(_gaps(self._constraints, holds, fields, self._start))
            return fields + change, steady.residual(change[:, None])[:, 0] * self.supported()
        for system, own, acting in self.systems():
            right = (loads - operator.sum_of(acting)(fields)) * own[:, None]
            fields += system.solve(right, _gaps(self._constraints, system.holds, fields, self._start), fields)
        return fields, (operator.sum_of(self.stressing)(fields) - loads)[:, 0] * self.supported()

    def holds(self) -> Holds:
        """Those of all the unknowns that it determines."""
        return self._constraints.holds.within(self._flowing | (self._stepper.spaces.signs > 0))

    def supported(self) -> np.ndarray:
        """The unknowns at which supports bear a load."""
        stepper, sites = self._stepper, [each.site for each in self._stepper.equations.all_of(Support)]
        held = self._constraints.holds.bound & ~stepper.constraints.holds.along_axes
        return held & on_sites(stepper.spaces, sites)


def settling_system(stepper: Stepper) -> StaticSystem | None:
    """For the displacement at which the body stops moving; None if nothing stops it."""
    spaces, (constraints, motion) = stepper.spaces, _with_supports(stepper)
    if motion:
        return None
    weights: dict[Block, float] = dict.fromkeys(_springs(stepper.stand_in), 1)
    options = stepper.options.for_statics(spaces.degree, _EQUILIBRIUM_RTOL)
    return StaticSystem(stepper.stand_in, constraints.holds.within(spaces.signs > 0), weights, options)


def static_reactions(
    stepper: Stepper,
    state: np.ndarray,
    time: float,
    further: np.ndarray | float = 0.0,
    points: PointStates | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The fields once the body has stopped moving, with its scalars as they are, and what then holds it."""
    operator, spaces = stepper.operator, stepper.spaces
    fields, vector = spaces.undifferentiated(state), spaces.signs > 0
    if (system := settling_system(stepper)) is None:
        return fields, np.zeros(spaces.size)
    stresses, loads = operator.sum_of(static_keys(operator)), stepper.loads.at(np.array([time])) + further
    if points:
        loads -= stepper.laws.forces(points)[:, None]
    if any(term.rows == VECTOR for term in stepper.general.terms):
        settled = Settled(stepper, state, time, loads, system)
        change = settled.solve(np.zeros((spaces.size, 1)))
        return fields + change, settled.residual(change[:, None])[:, 0] * stepper.constraints.holds.bound
    fields += system.solve((loads - stresses(fields)) * vector[:, None], None, fields)
    return fields, (stresses(fields) - loads)[:, 0] * vector * stepper.constraints.holds.bound


def _with_supports(stepper: Stepper) -> tuple[Constraints, str | None]:
    """With the supports as walls, or else as clamps; and how the body can still move, if it can."""
    equations = stepper.equations
    sites, axes = [support.site for support in equations.all_of(Support)], range(stepper.spaces.dimension)
    clamps = [Prescribed(VECTOR, axis, site, ufl.zero()) for site in sites for axis in axes]
    trials = [replace(equations, constraints=(*equations.constraints, *map(Wall, sites)))]
    trials += [replace(equations, prescribed=(*clamps, *equations.prescribed))] if sites else []
    for trial in trials:
        constraints = Constraints(trial, stepper.spaces)
        if not (loose := loose_piece(stepper.stand_in, constraints, static_keys(stepper.stand_in))):
            break
    return constraints, loose[0] if loose else None


class _Instantaneous(GeneralState):
    """The forces are in balance, and the scalars' equations store what they did."""

    def __init__(
        self,
        stepper: Stepper,
        state: np.ndarray,
        time: float,
        right: np.ndarray,
        system: StaticSystem,
        loading: Loading | None,
    ) -> None:
        vector = stepper.spaces.signs > 0
        weights = {key: np.full((1, 1), system.weights.get(key, 0)) for key in stepper.operator.keys}
        super().__init__(stepper, state, time, system.holds, np.column_stack([vector, ~vector]), loading)
        self._blocks, self._right = (
            stepper.operator.product(weights),
            right + self.taken(None) * ~vector[:, None],
        )

    def systems(self) -> list[StaticSystem]:
        return [instantaneous_system(self.stepper)]

    def blocks(self, change: np.ndarray, whole: bool) -> np.ndarray:
        return self._blocks(change) - whole * self._right


class _Steady(GeneralState):
    """Nothing changes any more. The displacement is found as a reference, and is 0 in the state."""

    def __init__(
        self,
        stepper: Stepper,
        state: np.ndarray,
        time: float,
        loads: np.ndarray,
        holds: Holds,
        equilibrium: Equilibrium,
    ) -> None:
        super().__init__(stepper, state, time, holds, np.array([1, 0]))
        self._equilibrium, self._loads, operator = equilibrium, loads, stepper.operator
        self._stresses = operator.sum_of(equilibrium.stressing)
        self._flows = operator.sum_of(key for key in operator.keys if key.steady)
        self._drifts = drifts_of(stepper, holds)
        self._factorised_at: np.ndarray | None = None

    def reconsider(self, x: np.ndarray, iterations: int, digits: float, failed: bool) -> bool:
        renewed = super().reconsider(x, iterations, digits, failed)
        self.factorise(x)
        return renewed

    def factorise(self, x: np.ndarray) -> None:
        if self._drifts:
            self._move_to(x[:, 0])
            self._factorised_at = x
            for each in self._drifts:
                each.factorise()

    def by_newton(self, options: StageOptions, prescribed: np.ndarray) -> np.ndarray:
        if self.stepper.general.is_rough and self._drifts:
            prescribed = steady_scalars(self, self.factorise, options, prescribed)
        return super().by_newton(options, prescribed)

    def approximate(self, right: np.ndarray) -> np.ndarray:
        """A field that is carried along comes last, once the flow is known."""
        if self._factorised_at is None:
            return super().approximate(right)
        others = right.copy()
        for each in self._drifts:
            others[each.part] = 0
        found = super().approximate(others)
        for each in self._drifts:
            found[each.part] = 0
            found[each.part] = each.solve((right - self.slopes(self._factorised_at, found))[each.part])
        return found

    def solve(self, gaps: np.ndarray, change: str = "the loads", time: float | None = None) -> np.ndarray:
        try:
            return super().solve(gaps, change, time)
        finally:
            for each in self._drifts:
                each.close()

    def systems(self) -> list[StaticSystem]:
        return [system for system, _, _ in self._equilibrium.systems()]

    def arguments(self, change: np.ndarray, whole: bool) -> tuple[np.ndarray, References | None]:
        fields, cut = change + whole * self.base, self.spaces.vector_size
        references = np.append(-fields[:cut], self.stepper.equations.prestressed * fields[cut:])
        return np.append(np.zeros(2 * cut), fields[cut:]), {None: references}

    def blocks(self, change: np.ndarray, whole: bool) -> np.ndarray:
        fields, vector = change + whole * self.base[:, None], self.spaces.signs[:, None] > 0
        return np.where(vector, self._stresses(fields), self._flows(fields)) - whole * self._loads


class Settled(GeneralState):
    """The forces are in balance, with the scalars as they are."""

    def __init__(
        self,
        stepper: Stepper,
        state: np.ndarray,
        time: float,
        loads: np.ndarray,
        system: StaticSystem,
        loading: Loading | None = None,
    ) -> None:
        self._system, self._loads, self._vector = system, loads, stepper.spaces.signs[:, None] > 0
        super().__init__(stepper, state, time, system.holds, self._vector * [1, 0], loading)
        self._stresses = stepper.operator.sum_of(static_keys(stepper.operator))

    def systems(self) -> list[StaticSystem]:
        return [StaticSystem(self.stepper.stand_in, self.holds, self._system.weights, self._system.options)]

    def blocks(self, change: np.ndarray, whole: bool) -> np.ndarray:
        return (self._stresses(change + whole * self.base[:, None]) - whole * self._loads) * self._vector


def on_sites(spaces: Spaces, sites: Sequence[Site]) -> np.ndarray:
    """Marks the displacement's unknowns on these sites. Collective."""
    found = np.zeros(spaces.size, dtype=bool)
    for site in sites:
        nodes = owned(NodesOn(site), spaces.vector)
        found[spaces.unknowns_at(VECTOR, nodes[:, None], np.arange(spaces.dimension))] = True
    return found


def _gaps(constraints: Constraints, holds: Holds, fields: np.ndarray, time: float) -> np.ndarray:
    """By how much the fields miss their prescribed values, as far as `holds` has these."""
    gaps, present = np.zeros((len(fields), 1)), constraints.present(fields)
    gaps[constraints.fixed] = constraints.at(np.array([time]), present, time) - present[:, None]
    return gaps * holds.held[:, None]
