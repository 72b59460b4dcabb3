"""States without a step: just after a sudden load, and in equilibrium."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from biotcg.discretisation.constraints import Constraints
from biotcg.discretisation.equations import INTEGRAL, RATE, VALUE, VECTOR, Block, Prescribed, Support, Wall
from biotcg.discretisation.holds import Holds
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError
from biotcg.mesh.names import Site
from biotcg.mesh.nodes import NodesOn, owned
from biotcg.solvers.krylov import ModalSolver
from biotcg.solvers.levels import Level
from biotcg.solvers.operator.blocks import Mode, Operator
from biotcg.solvers.operator.floating import floating_levels, unstored_fields
from biotcg.solvers.operator.rigid import loose_piece
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.memory import Copies
from biotcg.timestepping.stepper import Stepper

_EQUILIBRIUM_RTOL = 1e-12
"""What is left of the large loads of an equilibrium would set the body moving."""
_KEPT: ContextVar[dict[Any, ModalSolver] | None] = ContextVar("kept", default=None)


def static_keys(operator: Operator) -> list[Block]:
    """The blocks of the vector field's equation that act on a body at rest."""
    return [key for key in operator.keys if key.static]


def _springs(operator: Operator) -> list[Block]:
    return [key for key in operator.keys if key.power == INTEGRAL]


class StaticSystem:
    """A weighted sum of blocks on some free unknowns."""

    def __init__(
        self, operator: Operator, holds: Holds, weights: Mapping[Block, float], options: StageOptions
    ) -> None:
        self._operator, self.holds, self._weights, self._options = operator, holds, weights, options

    def solve(
        self, right: np.ndarray, gaps: np.ndarray | None = None, base: np.ndarray | None = None
    ) -> np.ndarray:
        """The change of `base` that closes the gaps at held unknowns, and elsewhere gives the right side."""
        gaps = np.zeros_like(right) if gaps is None else gaps
        base = np.zeros(len(right)) if base is None else base
        if not any(self._operator.spaces.comm.allgather(right.any() or gaps.any())):
            return np.zeros(len(right))
        with keeping_solvers() as kept:
            if (key := (self._operator, *self._weights)) not in kept:
                level = Level(self._operator, self.holds)
                kept[key] = ModalSolver(level, [Mode(self._weights, 0, 1)], self._options)
            change = gaps + kept[key].solve(right - kept[key].lift(gaps), [], base)[0]
        return self.holds.basis.expand(change)[:, 0]


@contextlib.contextmanager
def keeping_solvers() -> Iterator[dict[Any, ModalSolver]]:
    """Within the outermost such block, each static system is set up once. Collective."""
    if (kept := _KEPT.get()) is not None:
        yield kept
        return
    token = _KEPT.set(kept := {})
    try:
        yield kept
    finally:
        _KEPT.reset(token)
    for solver in kept.values():
        solver.close()
        solver.fine.level.close()


def starts_at_once(stepper: Stepper) -> bool:
    """Whether neither inertia nor dashpots delay the answer to the first loads."""
    delayed = any(stepper.spaces.comm.allgather(stepper.operator.acts(VECTOR, VALUE).any()))
    return stepper.quasi_static and not delayed and not stepper.equations.equilibrium


def instantaneous_system(stepper: Stepper) -> StaticSystem:
    """The limit of a step of no length, for a body without inertia.

    The vector field's equation holds, and what the scalars' equations store stays as it is. Their prescribed
    values have had no time to act, and are left out unless a level needs them.
    """
    operator, constraints, spaces = stepper.operator, stepper.constraints, stepper.spaces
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


def instantaneous_state(
    stepper: Stepper, state: np.ndarray, copies: Copies, start: float, further: np.ndarray | float = 0.0
) -> np.ndarray:
    """Under the first loads, and perhaps a further right side with the blocks' signs."""
    system, operator, cut = instantaneous_system(stepper), stepper.operator, stepper.spaces.vector_size
    old, start = stepper.spaces.undifferentiated(state), stepper.first_reading(start)
    right = stepper.loads.at(np.array([start])) - operator.sum_of(static_keys(operator))(old)
    for each in (each for each in stepper.filters if each.elastic):
        right -= each.forces((copies[each.memory.name] @ each.memory.weights)[:, None])
    right[cut:] = 0
    new = old + system.solve(right + further, _gaps(stepper.constraints, system.holds, old, start), old)
    return np.concatenate([new[:cut], state[cut : 2 * cut], new[cut:]])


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
        self._flows = [key for key in stepper.operator.keys if key.steady]
        self._open = [
            i for i, field in enumerate(stepper.equations.fields) if i != VECTOR and not field.given
        ]
        self._flowing = self._determined()

    def _determined(self) -> np.ndarray:
        """The scalars' unknowns that the steady flow fixes. The others keep their initial values."""
        operator, constraints, spaces = self._stepper.operator, self._constraints, self._stepper.spaces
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
                if any(spaces.comm.allgather(self._loads[inside].any())):
                    name = self._stepper.equations.fields[field].name
                    raise InputError(
                        f"there is no equilibrium to start from: nothing sets the level of the {name} in a "
                        f"sealed part of the body. Prescribe it on a boundary, or give the initial {name}."
                    )
                flowing &= ~inside
        return flowing

    def systems(self) -> list[tuple[StaticSystem, np.ndarray, list[Block]]]:
        """For the scalars and then the vector field: the system, its unknowns, and the blocks on them."""
        operator, spaces = self._stepper.operator, self._stepper.spaces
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
        for system, own, acting in self.systems():
            right = (loads - operator.sum_of(acting)(fields)) * own[:, None]
            fields += system.solve(right, _gaps(self._constraints, system.holds, fields, self._start), fields)
        return fields, (operator.sum_of(self.stressing)(fields) - loads)[:, 0] * self.supported()

    def supported(self) -> np.ndarray:
        """The unknowns at which supports bear a load."""
        stepper, sites = self._stepper, [each.site for each in self._stepper.equations.all_of(Support)]
        held = self._constraints.holds.bound & ~stepper.constraints.holds.along_axes
        return held & on_sites(stepper.spaces, sites)


def static_reactions(
    stepper: Stepper, state: np.ndarray, time: float, further: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The fields once the body has stopped moving, with its scalars as they are, and what then holds it."""
    operator, spaces, (constraints, motion) = stepper.operator, stepper.spaces, _with_supports(stepper)
    fields, vector = spaces.undifferentiated(state), np.arange(spaces.size) < spaces.vector_size
    if motion:
        return fields, np.zeros(spaces.size)
    options = stepper.options.for_statics(spaces.degree, _EQUILIBRIUM_RTOL)
    system = StaticSystem(
        operator, constraints.holds.within(vector), dict.fromkeys(_springs(operator), 1), options
    )
    stresses, loads = operator.sum_of(static_keys(operator)), stepper.loads.at(np.array([time])) + further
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
        if not (loose := loose_piece(stepper.operator, constraints, static_keys(stepper.operator))):
            break
    return constraints, loose[0] if loose else None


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
