"""States without a step: just after a sudden load, and in equilibrium."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import ufl

from biotcg.discretisation.constraints import Constraints
from biotcg.discretisation.equations import INTEGRAL, RATE, VALUE, VECTOR, Block, Prescribed, Support, Wall
from biotcg.discretisation.holds import Holds
from biotcg.errors import InputError
from biotcg.mesh.nodes import NodesOn, owned
from biotcg.solvers.floating import floating_levels, unstored_fields
from biotcg.solvers.krylov import ModalSolver
from biotcg.solvers.levels import Level
from biotcg.solvers.operator import Mode, Operator
from biotcg.solvers.options import StageOptions
from biotcg.solvers.rigid import loose_piece
from biotcg.timestepping.memory import Copies
from biotcg.timestepping.stepper import Stepper

_EQUILIBRIUM_RTOL = 1e-12
"""What is left of the large loads of an equilibrium would set the body moving."""


def static_keys(operator: Operator) -> list[Block]:
    """The blocks of the vector field's equation that act on a body at rest."""
    return [key for key in operator.keys if key.power == INTEGRAL or (key.skew and key.power == VALUE)]


def instantaneous_state(stepper: Stepper, state: np.ndarray, copies: Copies, start: float) -> np.ndarray:
    """The equilibrium of a body without inertia under its first loads: the limit of a step of no length.

    The vector field's equation holds, and what the scalars' equations store is as in the given state.
    Their prescribed values have had no time to act, and are left out unless a level needs them.
    """
    operator, constraints, spaces, cut = (
        stepper.operator,
        stepper.constraints,
        stepper.spaces,
        stepper.spaces.vector_size,
    )
    keys = static_keys(operator) + [key for key in operator.plain if key.power == RATE and key.rows != VECTOR]
    prescribed = constraints.holds.along_axes & (np.arange(spaces.size) < cut)
    holds, suspects = (
        constraints.holds.within(constraints.alive, prescribed),
        unstored_fields(operator, constraints.living),
    )
    for floating in list(floating_levels(operator, constraints.living, holds, keys, suspects)):
        for field in floating.fields:
            inside = spaces.halo.accumulate(
                spaces.local_unknowns()[floating.cells, spaces.cell_slices[field]]
            )
            prescribed |= constraints.holds.along_axes & (inside > 0)
        holds = constraints.holds.within(constraints.alive, prescribed)

    old = spaces.undifferentiated(state)
    right = stepper.loads.at(np.array([start])) - operator.sum_of(static_keys(operator))(old)
    weights: dict[Block, float] = dict.fromkeys(keys, 1)
    for each in (each for each in stepper.filters if each.elastic):
        weights |= dict.fromkeys(each.keys, np.divide(each.memory.weights, each.memory.times).sum())
        right -= each.forces((copies[each.memory.name] @ each.memory.weights)[:, None])
    right[cut:] = 0
    options = stepper.options.for_statics(spaces.degree)
    new = old + _solve(operator, holds, weights, right, _gaps(constraints, holds, old, start), old, options)
    return np.concatenate([new[:cut], state[cut : 2 * cut], new[cut:]])


class Equilibrium:
    """The steady state: first of the scalars, and then of the vector field.

    Making it checks that there is one.
    """

    def __init__(self, stepper: Stepper, start: float) -> None:
        self._stepper, self._start = stepper, start
        self._loads = stepper.loads.at(np.array([start]))
        self._constraints = self._supported()
        self._flows = [key for key in stepper.operator.keys if key.power == VALUE and key.columns != VECTOR]
        self._open = [
            i for i, field in enumerate(stepper.equations.fields) if i != VECTOR and not field.given
        ]
        self._flowing = self._determined()

    def _supported(self) -> Constraints:
        """With the supports as walls, or clamped if the body would still be loose."""
        stepper, equations = self._stepper, self._stepper.equations
        sites, axes = [support.site for support in equations.all_of(Support)], range(stepper.spaces.dimension)
        clamps = [Prescribed(VECTOR, axis, site, ufl.zero()) for site in sites for axis in axes]
        trials = [replace(equations, constraints=(*equations.constraints, *map(Wall, sites)))]
        trials += [replace(equations, prescribed=(*clamps, *equations.prescribed))] if sites else []
        for trial in trials:
            constraints = Constraints(trial, stepper.spaces)
            if not (loose := loose_piece(stepper.operator, constraints, static_keys(stepper.operator))):
                return constraints
            motion = loose[0]
        raise InputError(
            f"there is no equilibrium to start from: a part of the body is free to {motion}. Hold it."
        )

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
                inside = (
                    spaces.halo.accumulate(spaces.local_unknowns()[floating.cells, spaces.cell_slices[field]])
                    > 0
                )
                if any(spaces.comm.allgather(self._loads[inside].any())):
                    name = self._stepper.equations.fields[field].name
                    raise InputError(
                        f"there is no equilibrium to start from: nothing sets the level of the {name} in a "
                        f"sealed part of the body. Prescribe it on a boundary, or give the initial {name}."
                    )
                flowing &= ~inside
        return flowing

    def solve(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fields as an array of unknowns, and the loads that the supports bear."""
        operator, spaces, constraints = self._stepper.operator, self._stepper.spaces, self._constraints
        options = self._stepper.options.for_statics(spaces.degree, _EQUILIBRIUM_RTOL)
        fields, vector = spaces.undifferentiated(state), np.arange(spaces.size) < spaces.vector_size
        flows = [key for key in self._flows if {key.rows, key.columns} <= set(self._open)]
        springs = [key for key in operator.keys if key.power == INTEGRAL]
        for unknowns, keys, acting in (
            (self._flowing, flows, self._flows),
            (vector, springs, static_keys(operator)),
        ):
            holds = constraints.holds.within(unknowns)
            right = (spaces.signs[:, None] * self._loads - operator.sum_of(acting)(fields)) * unknowns[
                :, None
            ]
            fields += _solve(
                operator,
                holds,
                dict.fromkeys(keys, 1),
                right,
                _gaps(constraints, holds, fields, self._start),
                fields,
                options,
            )
        borne = (operator.sum_of(static_keys(operator))(fields) - self._loads)[:, 0]
        own = self._stepper.constraints.holds
        return fields, borne * (vector & constraints.holds.bound & ~own.along_axes & self._on_supports())

    def _on_supports(self) -> np.ndarray:
        spaces, found = self._stepper.spaces, np.zeros(self._stepper.spaces.size, dtype=bool)
        for support in self._stepper.equations.all_of(Support):
            nodes = owned(NodesOn(support.site), spaces.vector)
            found[spaces.unknowns_at(VECTOR, nodes[:, None], np.arange(spaces.dimension))] = True
        return found


def _gaps(constraints: Constraints, holds: Holds, fields: np.ndarray, time: float) -> np.ndarray:
    """By how much the fields miss their prescribed values, as far as `holds` has these."""
    gaps, present = np.zeros((len(fields), 1)), constraints.present(fields)
    gaps[constraints.fixed] = constraints.at(np.array([time]), present, time) - present[:, None]
    return gaps * holds.held[:, None]


def _solve(
    operator: Operator,
    holds: Holds,
    weights: Mapping[Block, float],
    right: np.ndarray,
    gaps: np.ndarray,
    base: np.ndarray,
    options: StageOptions,
) -> np.ndarray:
    """The change that closes the gaps, and for which the weighted sum of blocks gives the right side."""
    if not any(operator.spaces.comm.allgather(right.any() or gaps.any())):
        return np.zeros(len(base))
    level = Level(operator, holds)
    solver = ModalSolver(level, [Mode(weights, 0, 1)], options)
    change = gaps + solver.solve(right - solver.lift(gaps), [], base)[0]
    solver.close()
    level.close()
    return holds.basis.expand(change)[:, 0]
