"""Newton's method for soil that yields, which also tells when the ground gives way.

The size of the residual is a poor guide here: it often grows on the way to the solution. So the search
along a direction goes by the work that the residual does on it. Where a full step would overshoot, the next
tangents are drawn back towards the elastic ones. That acts as a viscosity, under which an overloaded body
creeps on for ever, while one that stands comes to rest.

A contact that a step closes or reverses pushes back very hard, and the next step mends that at once. So the
search leaves out what the contacts' tangents did not foresee, unless the iterations have stalled.

Soil that dilates less than its friction says is unstable in the small: bands of it slip while their
neighbours unload, and Newton's method wanders between such patterns. Once it stalls there, the slip is kept
every few iterations, as real soil would keep it, until one pattern has won.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from firedrake.petsc import PETSc

from biotcg.discretisation.laws import Loading
from biotcg.solvers.nonlinear.newton import ROUNDING, Equation, Newton, NoConvergence, Shell
from biotcg.solvers.options import StageOptions

MOST_ITERATIONS, _MOST_LINEAR_ITERATIONS, _MOST_SEARCHES = 200, 60, 6
_STALLED, _PATIENCE = 7, 40
"""After so many iterations in which neither the residual has halved nor the body has moved half as far again,
slip is kept, and the solve is given up."""
_KEPT_EVERY = 6
_WHILE_SLIPPING = 1e-5
"""The tolerance from then on. The pattern is one of many, and the next step takes up what is left."""
_NEARLY = 1e-6
"""A residual that stalls below this share may be rounding errors alone."""
_FIRST_DAMPING, _MOST_DAMPING = 4e-3, 0.5
_FAR = 30.0
"""In multiples of the elastic strain. A body that has moved so far, and is still driven on, has given way."""


class Tangents(Protocol):
    """The preconditioner of an equation with laws."""

    worth: float
    """What `renew` costs, in iterations."""
    wasted: float
    """The iterations that it has cost since then."""
    misfit: int
    """Those of the solve just after that, which come of what else it leaves out."""

    def renew(self) -> bool:
        """For the tangents of the last residual. Says if it could."""


class YieldingEquation(Equation, Protocol):
    loading: Loading

    @property
    def tangents(self) -> Tangents: ...

    def displaced(self, direction: np.ndarray) -> np.ndarray:
        """What the residual does work on, if the unknowns change by this."""


class GivesWay(NoConvergence):
    """The equation has no solution, since the loads drive a mechanism on without end."""

    def __init__(self, mechanism: np.ndarray) -> None:
        """`mechanism` is an array of unknowns, whose vector is the motion."""
        super().__init__("the ground gives way", np.abs(mechanism))
        self.mechanism = mechanism


class Iterate(NamedTuple):
    x: np.ndarray
    residual: np.ndarray
    norm: float
    travel: float
    stress: float
    in_soil: float


class DampedNewton(Newton):
    """It reads `snes_rtol`, `snes_max_it` and `snes_monitor`, and the options with `newton_ksp_`."""

    _equation: YieldingEquation

    def __init__(
        self,
        equation: YieldingEquation,
        options: StageOptions,
        rtol: float = 0.0,
        most: int = MOST_ITERATIONS,
    ) -> None:
        """With `rtol` it may stop sooner than the options say. `most` is their default of iterations."""
        super().__init__(equation, options)
        self._most, self._trusts_joints = most, False
        self._rtol, self.steps = rtol, 0
        """`steps` counts Newton's own iterations."""

    def solve_from(
        self,
        start: np.ndarray,
        prescribed: np.ndarray,
        guesses: Sequence[np.ndarray] = (),
        left: np.ndarray | float = 0.0,
        reference: float = 0.0,
    ) -> np.ndarray:
        """The x with the residual `left` at the free unknowns. Elsewhere it is `prescribed`.

        The tolerance counts from the residual at `start`, or from the norm `reference` if that is larger.
        """
        self._prescribed, self._left, loading = prescribed, left, self._equation.loading
        loading.go_on_from(loading.old)
        defaults = {
            "snes_rtol": self._options.values["ksp_rtol"],
            "snes_max_it": self._most,
            "newton_ksp_type": "fgmres",
            "newton_ksp_gmres_restart": 30,
        }
        self._ksp = self._krylov()
        try:
            with self._options.active(defaults), np.errstate(all="ignore"):
                given = PETSc.Options(self._options.prefix)
                self._rtol = max(self._rtol, given.getReal("snes_rtol"))
                self._ksp.setFromOptions()
                first = self._first(start, guesses)
                self._reference = max(self._reference, reference)
                return self._iterate(first, given.getInt("snes_max_it"), given.hasName("snes_monitor"))
        finally:
            loading.damping = 0.0
            self._ksp.destroy()

    def size_of(self, residual: np.ndarray) -> float:
        return self._norm(self._scaled(residual))

    def _at(self, x: np.ndarray) -> Iterate:
        residual = self._equation.residual(x) - self._left
        return Iterate(x, residual, self.size_of(residual), *self._equation.loading.travel())

    def _held(self, x: np.ndarray) -> np.ndarray:
        """With the prescribed values."""
        return self._unknowns(self._scaled_change(x - self._prescribed))

    def _first(self, start: np.ndarray, guesses: Sequence[np.ndarray]) -> Iterate:
        at_start, gaps = self._at(start), self._held(start) - start
        right, moves = at_start.residual, self._norm(gaps) > 1e-14 * self._norm(start)
        if moves:
            # A boundary that moved alone would strain the cells beside it, so the body follows it linearly.
            right = right + self._equation.slopes(start, gaps)
        self._reference = self._goal = self.size_of(right)
        for guess in guesses:
            if (found := self._at(self._held(guess))).norm < self._reference:
                return found
        if not moves or self._reference == math.inf:
            return self._at(start + gaps) if guesses else at_start
        self._equation.residual(start)
        return self._at(start + gaps + self._direction(start, right, 1e-3))

    def _iterate(self, now: Iterate, most: int, monitor: bool) -> np.ndarray:
        loading, way, progress = self._equation.loading, [now], (0, now.norm, now.travel)
        kept = 0
        for self.steps in range(most + 1):
            if monitor and self._comm.rank == 0:
                print(
                    f"{self.steps:3} SNES Function norm {now.norm:.6e}, damping {loading.damping:.0e}, "
                    f"strain {now.travel:.3g} times the elastic one",
                    flush=True,
                )
            if now.norm <= self._aim(now):
                return now.x
            self._check_standing(way)
            if now.norm < progress[1] / 2 or now.travel > 1.5 * max(progress[2], 1):
                progress = self.steps, min(now.norm, progress[1]), max(now.travel, progress[2])
            if now.norm == math.inf or self.steps in (most, progress[0] + _PATIENCE):
                break
            due = self.steps >= (kept + _KEPT_EVERY if kept else max(progress[0], _STALLED) + _STALLED)
            if due and not loading.is_symmetric():
                loading.keep_slip()
                kept, self._rtol = self.steps, max(self._rtol, _WHILE_SLIPPING)
            forcing = min(0.03, max(now.norm / self._reference, 1e-3))
            self._trusts_joints = bool(loading.laws.joints) and self.steps < progress[0] + _STALLED
            loading.set_out()
            before, (now, share) = now, self._search(now, self._direction(now.x, now.residual, forcing))
            loading.damping = _next_damping(loading.damping, share, now.norm / before.norm)
            # Only iterates that have moved much farther than the last are kept.
            way[-1:] = [way[-1], now] if len(way) == 1 or way[-1].travel > 1.5 * way[-2].travel else [now]
        outcome = f"a residual of {now.norm / self._reference:.1e}"
        raise NoConvergence(
            f"Newton's method ended after {self.steps} iterations with "
            + (outcome if now.norm < math.inf else "a term that is not finite"),
            np.nan_to_num(np.abs(self._scaled(now.residual)), nan=np.finfo(float).max).max(axis=1),
        )

    def _aim(self, now: Iterate) -> float:
        relative = self._rtol * self._reference * self._tightening(self._scaled_change(now.x))
        self._noise = 0.0
        if self.steps and self._last / 2 < now.norm < _NEARLY * self._reference:
            self._x = now.x
            self._noise = 10 * ROUNDING * self._size_of_slopes()
        self._goal = max(relative, 1e-14 * self._reference, 1e3 * ROUNDING * self._equation.size, self._noise)
        self._last = now.norm
        if relative < now.norm <= self._goal and self._hides_imbalance(now):
            self._goal = 0.0
        return self._goal if self._goal < math.inf else 0.0

    def _hides_imbalance(self, now: Iterate) -> bool:
        """Whether forces are out of balance below the scalars' rounding errors, as in long steps."""
        loading, signs = self._equation.loading, self._equation.spaces.signs[:, None]
        if not loading.laws or self._equation.spaces.scalars == 0:
            return False
        states = loading.last_states()
        carried = 1e-4 * loading.laws.gross_forces(states) + 1e-9 * loading.laws.forces(states)
        return (
            self.size_of(now.residual * (signs > 0))
            > self.size_of(carried[:, None])
            > 1e-18 * self._equation.size
        )

    def _work(self, displaced: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """That of the vector field's equation, and that of the scalars' ones."""
        cut = self._equation.spaces.vector_size
        parts = [np.vdot(displaced[part], residual[part]) for part in (slice(cut), slice(cut, None))]
        return self._comm.allreduce(np.array(parts))

    def _search(self, now: Iterate, direction: np.ndarray) -> tuple[Iterate, float]:
        """The next iterate, and the share of the direction that led there.

        The work of the residual on the direction rises from below 0, and should end near 0.
        """
        displaced, share = self._equation.displaced(direction), 1.0
        first, farthest = self._work(displaced, now.residual), 4 * max(now.in_soil, 2)
        pull, found = np.abs(first).sum(), self._at(now.x + direction)
        # A tangent without stiffness in some mechanism points far beyond what it can foresee.
        while not found.in_soil <= farthest and share > 1e-12:
            share *= min(0.7 * farthest / found.in_soil, 0.5) if found.in_soil < math.inf else 0.01
            found = self._at(now.x + share * direction)
        low, high = (0.0, -pull), None
        for _ in range(_MOST_SEARCHES):
            left = found.residual - (self._equation.loading.unforeseen() if self._trusts_joints else 0)
            beyond_linear = self._work(displaced, left)[0] - (1 - share) * first[0]
            work = beyond_linear - (1 - share) * pull if found.norm < math.inf else math.inf
            if work <= 0.5 * pull and (high is None or work >= -0.7 * pull):
                break
            if high is None or not work < 0:
                high = share, work
            else:
                low = share, work
            fraction = low[1] / (low[1] - high[1]) if high[1] < math.inf else 0.25
            share = low[0] + min(max(fraction, 0.1), 0.7) * (high[0] - low[0])
            found = self._at(now.x + share * direction)
        return found, share

    def _check_standing(self, way: Sequence[Iterate]) -> None:
        """Raises if the forces out of balance have hardly faded while the body has moved far."""
        now = way[-1]
        for earlier in (
            [each for each in way if each.travel < now.travel / 3][-1:] if now.travel > _FAR else ()
        ):
            mechanism = self._equation.displaced(now.x - earlier.x)
            then, still = (-self._work(mechanism, each.residual)[0] for each in (earlier, now))
            if earlier.travel > 1 and still > 0.5 * then > 0 and not _hardens(earlier, now):
                raise GivesWay(mechanism[:, -1])

    def _krylov(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(self._options.prefix + "newton_")
        ksp.setOperators(self._tangent())
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(Shell(self._approximate))
        return ksp

    def _direction(self, x: np.ndarray, residual: np.ndarray, forcing: float) -> np.ndarray:
        """The preconditioner is renewed once its age has cost as many iterations as a new one does."""
        tangents, ksp, self._x = self._equation.tangents, self._ksp, x
        right, found = self._vector(), self._vector()
        right.array_w[:] = -self._scaled(residual).ravel()
        fresh = tangents.wasted > tangents.worth and tangents.renew()
        for attempt in range(2):
            most = _MOST_LINEAR_ITERATIONS if fresh or attempt else int(1.5 * tangents.worth)
            ksp.setTolerances(forcing, 0.3 * self._goal * (self.steps > 0), max_it=most)
            ksp.setInitialGuessNonzero(bool(attempt))
            ksp.solve(right, found)
            self.iterations += ksp.getIterationNumber()
            if fresh:
                tangents.misfit = ksp.getIterationNumber()
            else:
                tangents.wasted += max(ksp.getIterationNumber() - 2, 0)
            if fresh or ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
                break
            fresh = tangents.renew()
        return self._change(found.array_r)


def _hardens(earlier: Iterate, later: Iterate) -> bool:
    """Soft clay under a large load also moves far, but its stress keeps growing."""
    return later.stress > 1.2 * earlier.stress


def _next_damping(damping: float, share: float, reduction: float) -> float:
    """After a step that took this share of its direction, and reduced the residual by this factor."""
    if share == 1:
        return damping * min(0.5, reduction) if damping > 1e-7 else 0.0
    return min(max(3 * damping, _FIRST_DAMPING), _MOST_DAMPING) if share < 0.4 else damping
