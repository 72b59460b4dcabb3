"""The solution at one time, and on one step."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from scipy import sparse
from ufl.core.expr import Expr

from biotcg.diagnostics.energy import Energy
from biotcg.diagnostics.reactions import Reactions
from biotcg.errors import InputError, require_finite
from biotcg.mesh.geometry import Point
from biotcg.mesh.names import Place
from biotcg.physics import forms
from biotcg.timestepping.slab import Instant, Slab
from biotcg.timestepping.stepper import Stepper


@dataclass(frozen=True)
class Probe:
    """The values at a point: displacement (m), velocity (m/s), pressure (Pa, compression positive).

    For a thermoelastic material `temperature` is in kelvin and `pressure` is its rise; else it is None.
    """

    displacement: np.ndarray
    velocity: np.ndarray
    pressure: float
    temperature: float | None


class Context:
    """What the states of one simulation share."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self.problem, self.spaces = stepper, stepper.problem, stepper.spaces
        self._weights = functools.lru_cache(maxsize=4096)(self.spaces.point_weights)

    def weights(self, point: Point) -> sparse.csr_array:
        return self._weights(point if isinstance(point, str) else tuple(np.ravel(point).tolist()))

    @functools.cached_property
    def reactions(self) -> Reactions:
        return Reactions(self._stepper)


class State:
    """The solution at `time` (s), in SI units with tension positive. It unpacks as ``u, v, p = state``.

    The Functions are copies, which later steps leave alone. Under MPI all ranks must make the same calls.
    """

    def __init__(
        self, context: Context, time: float, values: np.ndarray, instant: Callable[[], Instant]
    ) -> None:
        self.time, self._context, self._values, self._instant = time, context, values, instant
        self._spaces, self._material = context.spaces, context.problem._coefficients

    def __iter__(self) -> Iterator[fd.Function]:
        return iter((self.displacement, self.velocity, self.pressure))

    @functools.cached_property
    def displacement(self) -> fd.Function:
        """u, in metres."""
        return self._spaces.function(self._spaces.vector, self._spaces.split(self._values)[0], "displacement")

    @functools.cached_property
    def velocity(self) -> fd.Function:
        """v, in m/s."""
        return self._spaces.function(self._spaces.vector, self._spaces.split(self._values)[1], "velocity")

    @functools.cached_property
    def pressure(self) -> fd.Function:
        """p, in Pa, compression positive. For a thermoelastic material it is T - T0."""
        return self._spaces.function(self._spaces.scalar, self._spaces.split(self._values)[2], "pressure")

    @functools.cached_property
    def temperature(self) -> fd.Function:
        """T, in kelvin."""
        if self._material.reference_temperature is None:
            raise InputError("only a ThermoelasticMaterial has a temperature.")
        values = self._spaces.split(self._values)[2] + self._material.reference_temperature
        return self._spaces.function(self._spaces.scalar, values, "temperature")

    @property
    def stress(self) -> Expr:
        """The total stress C eps(u) - alpha p I in Pa, as a UFL expression; in 2D its part in the plane."""
        return forms.total_stress(self.displacement, self.pressure, self._material)

    @property
    def effective_stress(self) -> Expr:
        """The stress C eps(u) that the solid skeleton carries, in Pa, as a UFL expression."""
        return forms.effective_stress(self.displacement, self._material)

    @property
    def flux(self) -> Expr:
        """Darcy's flux in m/s, or the heat flux in W/m^2, as a UFL expression."""
        return (self._material.reference_temperature or 1) * forms.darcy_flux(self.pressure, self._material)

    def probe(self, point: Point) -> Probe:
        """The values at a point, given by its coordinates or its name, on every rank."""
        weights, spaces = self._context.weights(point), self._spaces
        shares = np.array(
            [weights @ self._values[: spaces.size], weights @ self._values[spaces.vector_size :]]
        )
        u, rest = spaces.comm.allreduce(shares)
        reference, pressure = self._material.reference_temperature, float(rest[-1])
        return Probe(u[:-1], rest[:-1], pressure, None if reference is None else pressure + reference)

    def force(self, on: Place) -> np.ndarray:
        """The force that the surroundings exert on the body through a boundary, in N (N/m in 2D).

        It comes from the residual of the equations, so the forces on all boundaries balance the loads.
        """
        return self._context.reactions.total(self._balance, on)[:-1]

    def outflow(self, on: Place) -> float:
        """What leaves through a boundary, in m^3/s or W (per metre of thickness in 2D); from the residual."""
        inflow = self._context.reactions.total(self._balance, on)[-1]
        return float(0 - inflow * (self._material.reference_temperature or 1))

    @functools.cached_property
    def _balance(self) -> tuple[np.ndarray, np.ndarray]:
        return self._context.reactions.balance(self._values, self._instant())


class Step(State):
    """A finished step, which is also the `State` at its end.

    number: counted from 1. start, time: its first and last time, in seconds. size: their difference.
    iterations: of the stage solver. energy: the `Energy` at its end.
    """

    def __init__(
        self,
        context: Context,
        time: float,
        values: np.ndarray,
        slab: Slab,
        number: int,
        iterations: int,
        energy: Energy,
    ) -> None:
        super().__init__(context, time, values, functools.partial(slab.instant, 1.0))
        self.start, self.size, self._slab = slab.start, slab.size, slab
        self.number, self.iterations, self.energy = number, iterations, energy

    def at(self, time: float) -> State:
        """The solution at any time within the step. At its start, dG gives the value after the jump."""
        fraction = (require_finite("time", time) - self.start) / self.size
        if not -1e-7 <= fraction <= 1 + 1e-7:
            raise InputError(
                f"t = {time:g} lies outside this step, which runs from {self.start:g} to {self.time:g}."
            )
        values = self._slab.at(np.array([fraction]))[:, 0]
        return State(self._context, time, values, functools.partial(self._slab.instant, fraction))
