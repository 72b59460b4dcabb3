"""The residual of a state without a step, such as an equilibrium, with general terms or laws."""

import contextlib
from collections.abc import Iterator

import numpy as np

from biotcg.discretisation.general import References
from biotcg.discretisation.holds import Holds
from biotcg.discretisation.laws import Loading
from biotcg.errors import SolverError
from biotcg.solvers.levels import Level
from biotcg.solvers.nonlinear.damped import GivesWay
from biotcg.solvers.nonlinear.newton import Newton, NoConvergence
from biotcg.solvers.operator.blocks import Mode
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.collapse import NOT_A_COLLAPSE, PartlyBorne, collapse, in_shares
from biotcg.timestepping.stand_in import Wear
from biotcg.timestepping.static_system import StaticSystem, keeping_solvers
from biotcg.timestepping.stepper import Stepper
from biotcg.timestepping.tangents import StaticTangents


class GeneralState:
    """An `Equation` for the change of the fields, (unknown, 1), from a state. Every method is collective.

    Each kind of state says which blocks act, and which systems of the stand-in are near its derivative.
    `whole` asks for the value at a change of the fields, and not only for what the change adds.
    """

    def __init__(
        self,
        stepper: Stepper,
        state: np.ndarray,
        time: float,
        holds: Holds,
        acting: np.ndarray,
        loading: Loading | None = None,
    ) -> None:
        """`acting` is 1 for each unknown whose equation takes the plain terms, and the stored amounts.

        Without a `loading`, any laws are left out.
        """
        self._has_laws = loading is not None
        self.loading = loading or Loading(stepper.laws, {}, time, [time])
        self.stepper, self.spaces, self.holds, self._general = stepper, stepper.spaces, holds, stepper.general
        self._state, self._time, self._acting = state, time, self.spaces.signs[:, None] * acting
        self.base, self.is_linear, self._wear = (
            self.spaces.undifferentiated(state),
            stepper.general.is_linear,
            Wear(),
        )

    def systems(self) -> list[StaticSystem]:
        """On unknowns that are apart, and together all the free ones."""
        raise NotImplementedError

    def blocks(self, change: np.ndarray, whole: bool) -> np.ndarray:
        """The residual without the general terms."""
        raise NotImplementedError

    def arguments(self, change: np.ndarray, whole: bool) -> tuple[np.ndarray, References | None]:
        """The state of the general terms, at rest, and their references if these change too."""
        fields, cut = change + whole * self.base, self.spaces.vector_size
        return np.concatenate([fields[:cut], np.zeros(cut), fields[cut:]]), None

    def taken(self, change: np.ndarray | None) -> np.ndarray:
        """The general terms' part of the residual; for None, at the state that it begins with."""
        self._move_to(change)
        return self._of_acting(self._general.forces())

    def _move_to(self, change: np.ndarray | None) -> None:
        state, references = self.arguments(0 * self.base if change is None else change, True)
        self._general.move_to(state, self._time, references, None if change is None else 0)

    def _of_acting(self, forces: np.ndarray) -> np.ndarray:
        return np.where(self._acting, self._acting * forces, 0).sum(axis=1, keepdims=True)

    def residual(self, x: np.ndarray) -> np.ndarray:
        residual = self.blocks(x, True) + self.taken(x[:, 0])
        if self._has_laws:
            residual[:, 0] += self.loading.forces(self.arguments(x[:, 0], True)[0], 0)
        return residual

    def remember(self, x: np.ndarray) -> None:
        self.loading.forces(self.arguments(x[:, 0], True)[0], 0)
        self.loading.go_on_from(self.loading.states(0))

    def displaced(self, direction: np.ndarray) -> np.ndarray:
        return direction

    def slopes(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        self._move_to(x[:, 0])
        moved = self.arguments(direction[:, 0], False)
        changes = self._general.slopes(*moved)
        if self._has_laws:
            changes[:, 0] += self.loading.slopes(moved[0], 0)
        return self.blocks(direction, False) + self._of_acting(changes)

    def approximate(self, right: np.ndarray) -> np.ndarray:
        if self._has_laws:
            return self.tangents.approximate(right)
        parts = (each.solve(right * each.holds.alive[:, None]) for each in self._systems)
        return np.sum(list(parts), axis=0)[:, None]

    def reconsider(self, x: np.ndarray, iterations: int, digits: float, failed: bool) -> bool:
        if not self._wear.calls_for_renewal(iterations, digits, failed) or self._general.is_constant:
            return False
        state, references = self.arguments(x[:, 0], True)
        self._general.references = references or self._general.references
        self.stepper.renew_stand_in(state, self._time)
        self._systems = self.systems()
        return True

    @contextlib.contextmanager
    def ready(self) -> Iterator[StageOptions]:
        """With its scale and its solvers, whose options it gives."""
        self._systems = self.systems()
        first = self._systems[0]
        self.scale = np.sum([each.scale() for each in self._systems], axis=0)
        forces = self.taken(0 * self.base)[:, 0]
        gross = [self.stepper.laws.gross_forces(self.loading.old)] if self._has_laws else []
        self.size = self.stepper.size_of_terms(
            np.append(self._state[: self.spaces.vector_size], self.base), [forces, *gross], self.scale, np.inf
        )
        with keeping_solvers(), contextlib.ExitStack() as stack:
            if self._has_laws:
                level = Level(self.stepper.stand_in, self.holds)
                self.scale = level.constrained.scale([Mode(first.weights, 0, 1)], self.holds.free)
                self.tangents = StaticTangents(level, first.options, self.loading, first.weights)
                stack.callback(self.tangents.close)
            yield first.options

    def by_newton(self, options: StageOptions, prescribed: np.ndarray) -> np.ndarray:
        return Newton(self, options).solve(prescribed)

    def solve(self, gaps: np.ndarray, change: str = "the loads", time: float | None = None) -> np.ndarray:
        """The change of the fields that closes the gaps at the held unknowns.

        Where soil yields, it takes in shares what is out of balance, which `change` names. Messages give
        `time`, if the data are read a hair away from it.
        """
        prescribed, time = self.holds.basis.expand(gaps), self._time if time is None else time
        try:
            with self.ready() as options:
                if self._has_laws:
                    return in_shares(self, options, prescribed)[:, 0]
                return self.by_newton(options, prescribed)[:, 0]
        except NoConvergence as error:
            raise SolverError(
                f"no state of rest was found at t = {time:g}: {self.stepper.explained(error)}. "
                "Give initial values nearer to it, or raise the loads step by step."
            ) from None
        except PartlyBorne as partly:
            reached = f"{100 * partly.share:.0f} % of {change}"
            if isinstance(partly.failure, GivesWay):
                when = f"at t = {time:g}, under {reached}"
                raise collapse(self.stepper, when, time, partly.share, partly.failure.mechanism) from None
            raise SolverError(
                f"no state of rest was found at t = {time:g} beyond {reached}: "
                f"{self.stepper.explained(partly.failure)}. {NOT_A_COLLAPSE}"
            ) from None
