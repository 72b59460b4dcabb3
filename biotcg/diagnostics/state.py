"""The solution at one time, and on one step."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from scipy import sparse
from ufl.core.expr import Expr

from biotcg.diagnostics.energy import Energy
from biotcg.errors import InputError, require_finite
from biotcg.mesh.names import Place, boundary_markers
from biotcg.model import forms
from biotcg.model.problem import Problem
from biotcg.model.spaces import Spaces
from biotcg.timestepping.stepper import Slab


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

    def __init__(self, problem: Problem, spaces: Spaces) -> None:
        self.problem, self.spaces = problem, spaces
        self._weights = functools.lru_cache(maxsize=4096)(spaces.point_weights)

    def weights(self, point: Sequence[float]) -> sparse.csr_array:
        return self._weights(tuple(np.ravel(point).tolist()))


class State:
    """The solution at `time` (s), in SI units with tension positive. It unpacks as ``u, v, p = state``.

    The Functions are copies, which later steps leave alone. Under MPI all ranks must make the same calls.
    """

    def __init__(self, context: Context, time: float, values: np.ndarray) -> None:
        self.time, self._context, self._values = time, context, values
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

    def probe(self, point: Sequence[float]) -> Probe:
        """The values at a point, on every rank."""
        weights, spaces = self._context.weights(point), self._spaces
        shares = np.array(
            [weights @ self._values[: spaces.size], weights @ self._values[spaces.vector_size :]]
        )
        u, rest = spaces.comm.allreduce(shares)
        reference, pressure = self._material.reference_temperature, float(rest[-1])
        return Probe(u[:-1], rest[:-1], pressure, None if reference is None else pressure + reference)

    def force(self, on: Place) -> np.ndarray:
        """The force that the surroundings exert on the body through a boundary, in N (N/m in 2D)."""
        traction = self.stress * ufl.FacetNormal(self._spaces.mesh)
        direction = fd.Constant(np.zeros(self._spaces.dimension))
        form = ufl.dot(traction, direction) * self._surface(on)
        forces = []
        for axis in np.eye(self._spaces.dimension):
            direction.assign(axis)
            forces.append(fd.assemble(form))
        return np.array(forces)

    def outflow(self, on: Place) -> float:
        """What leaves through a boundary, in m^3/s or W (per metre of thickness in 2D)."""
        return float(fd.assemble(ufl.dot(self.flux, ufl.FacetNormal(self._spaces.mesh)) * self._surface(on)))

    def _surface(self, on: Place) -> ufl.Measure:
        return self._spaces.ds(boundary_markers(self._spaces.mesh, on))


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
        super().__init__(context, time, values)
        self.start, self.size, self._slab = slab.start, slab.size, slab
        self.number, self.iterations, self.energy = number, iterations, energy

    def at(self, time: float) -> State:
        """The solution at any time within the step. At its start, dG gives the value after the jump."""
        fraction = (require_finite("time", time) - self.start) / self.size
        if not -1e-7 <= fraction <= 1 + 1e-7:
            raise InputError(
                f"t = {time:g} lies outside this step, which runs from {self.start:g} to {self.time:g}."
            )
        return State(self._context, time, self._slab.at(np.array([fraction]))[:, 0])
