"""The factor by which the soil's strength can be divided before the ground gives way.

The loads, the pore pressure and the temperature stay as they are. A factor counts as borne only if an
equilibrium was found, and as too large only if a mechanism was.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from biotcg.discretisation.laws import Loading
from biotcg.errors import InputError, SolverError
from biotcg.solvers.nonlinear.damped import DampedNewton, GivesWay
from biotcg.solvers.nonlinear.newton import NoConvergence
from biotcg.timestepping.collapse import NOT_A_COLLAPSE, Collapse, collapse
from biotcg.timestepping.moves import Position
from biotcg.timestepping.statics import Settled, settling_system
from biotcg.timestepping.stepper import Stepper

WIDTH = 0.01
"""Of the bracket that the search aims at, relative to the factor."""
_WIDEST = 0.04
LEAST, MOST = 0.05, 100.0
_RTOL = 1e-5
"""Of the forces that the soil would lose with half its strength."""

Progress = Callable[[float, str], None]
"""Is told each factor that was tried, and whether the ground "stands", "gives way" or is "undecided"."""


class Bracket(NamedTuple):
    borne: float
    too_large: float
    failure: Collapse


def search(outcome: Callable[[float], Collapse | bool], first: float, progress: Progress) -> Bracket:
    """`outcome` gives True for a factor that is borne, the collapse for one that is not, and else False."""
    low, high, failure, doubts, factor, stride = 0.0, math.inf, None, [], first, 1.2
    while True:
        found = outcome(factor)
        progress(factor, "stands" if found is True else "gives way" if found else "undecided")
        if isinstance(found, Collapse):
            high, failure = factor, found
        elif found:
            low = factor
        else:
            doubts.append(factor)
        doubts = [each for each in doubts if low < each < high]
        # Beside factors that were undecided, the bracket is closed from each side in turn.
        gaps = [(low, min(doubts, default=high)), (max(doubts, default=low), high)]
        below, above = max(gaps, key=lambda gap: gap[1] / gap[0] if gap[0] else math.inf)
        if above <= (1 + WIDTH) * below or len(doubts) > 5:
            break
        if below and above < math.inf:
            factor = math.sqrt(below * above)
        else:
            factor, stride = below * stride if below else above / stride, stride**1.3
        if not LEAST <= factor <= MOST:
            break
    if failure and high <= (1 + _WIDEST) * low:
        return Bracket(low, high, failure)
    known = [f"The ground stands at {low:.3g}."] * bool(low) + [f"It gives way at {high:.3g}."] * bool(
        failure
    )
    undecided = f" Between them the solves did not converge. {NOT_A_COLLAPSE}" * bool(doubts)
    raise SolverError(
        f"no factor of safety was found between {LEAST:g} and {MOST:g}. {' '.join(known)}{undecided}"
    )


def reduce_strength(stepper: Stepper, position: Position, progress: Progress) -> Bracket:
    """From a position of this stepper's phase. Collective."""
    system, time = settling_system(stepper), position.time
    if system is None:
        raise InputError(
            "a factor of safety needs a body that is held, and a part of this one is free to move."
        )
    laws = stepper.laws.changed(lambda law: law.at_failure())
    points = position.points
    loads = stepper.loads.at(np.array([time if position.number else stepper.first_reading(time)]))
    equation = Settled(stepper, position.state, time, loads, system, Loading(laws, points, time, [time]))
    x = np.zeros((stepper.spaces.size, 1))

    def weaken(factor: float) -> None:
        equation.loading.laws = laws.weakened(factor)

    def outcome(factor: float) -> Collapse | bool:
        nonlocal x
        weaken(factor)
        try:
            x = DampedNewton(equation, options, _RTOL).solve_from(x, 0 * x, reference=reference)
        except GivesWay as error:
            return collapse(
                stepper, f"at t = {time:g}, at a factor of {factor:.4g}", time, 0.0, error.mechanism
            )
        except NoConvergence:
            return False
        equation.remember(x)
        return True

    with equation.ready() as options:
        weaken(2.0)
        reference = DampedNewton(equation, options).size_of(equation.residual(x))
        return search(outcome, 1.0, progress)
