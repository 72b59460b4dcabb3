"""The solution at one time, and on one step."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from biotcg.diagnostics.energy import Energy
from biotcg.diagnostics.interfaces import InterfaceReading, read_anchor, read_interface
from biotcg.diagnostics.sections import Member, SectionForces
from biotcg.diagnostics.solution import Solution
from biotcg.diagnostics.wells import WellReading, read_well
from biotcg.diagnostics.yielding import PLASTIC_STRAIN, UTILISATION, has_strength
from biotcg.discretisation.equations import VECTOR
from biotcg.errors import InputError, require_finite
from biotcg.mesh.names import Place
from biotcg.mesh.points import Point, as_key
from biotcg.physics.coefficients import DISPLACEMENT, PRESSURE, TEMPERATURE
from biotcg.units.quantities import in_units


@dataclass(frozen=True)
class Probe:
    """The values at a point: displacement (m), velocity (m/s), pressure (Pa, compression positive).

    `temperature` is in kelvin, and None in a problem without heat. With heat but no pore fluid, `pressure`
    is the temperature's rise. `fields` has your own fields by name. A field that does not live there is NaN.
    """

    displacement: np.ndarray
    velocity: np.ndarray
    pressure: float
    temperature: float | None
    fields: dict[str, float] = dataclasses.field(default_factory=dict)
    stress: np.ndarray | None = None
    """If it was asked for: the total stress in Pa, with three rows and columns in 2D too."""
    acceleration: np.ndarray | None = None
    """If it was asked for, in m/s^2."""
    plastic_strain: float | None = None
    utilisation: float | None = None
    """These two come with the stress in a problem with soil that yields, and are as a `State` has them."""
    saturation: float | None = None
    """The share of the pores that holds water, in a problem with `retention`."""


class State:
    """The solution at `time` (s), in SI units with tension positive. It unpacks as ``u, v, p = state``.

    The Functions are copies, which later steps leave alone. They are NaN at the nodes where their field
    does not live. Under MPI all ranks must make the same calls.
    """

    def __init__(self, solution: Solution) -> None:
        self.time, self._solution, self._body = solution.time, solution, solution.context.body
        self._spaces, self._material = solution.context.spaces, self._body.material

    def __iter__(self) -> Iterator[fd.Function]:
        return iter((self.displacement, self.velocity, self.pressure))

    def _part(self, index: int) -> np.ndarray:
        return self._spaces.split(self._solution.values)[index]

    @functools.cached_property
    def displacement(self) -> fd.Function:
        """u, in metres."""
        return self._solution.shown(VECTOR, self._part(0), DISPLACEMENT)

    @functools.cached_property
    def velocity(self) -> fd.Function:
        """v, in m/s."""
        return self._solution.shown(VECTOR, self._part(1), "velocity")

    @functools.cached_property
    def acceleration(self) -> fd.Function:
        """The derivative of v within its step, in m/s^2; 0 before the first step."""
        return self._solution.shown(
            VECTOR, self._solution.accelerations()[: self._spaces.vector_size], "acceleration"
        )

    @functools.cached_property
    def pressure(self) -> fd.Function:
        """p, in Pa, compression positive. With heat but no pore fluid it is T - T0."""
        if not self._material.diffusions:
            return self._spaces.function(self._spaces.scalar, np.array(np.nan), PRESSURE)
        return self._solution.shown(1, self._part(2), PRESSURE)

    @functools.cached_property
    def temperature(self) -> fd.Function:
        """T, in kelvin."""
        return self.field(TEMPERATURE)

    def field(self, name: str) -> fd.Function:
        """A scalar field by its name, such as a `ScalarField` of your own."""
        field = self._body.scalar(name)
        index = self._body.fields.index(field)
        return self._solution.shown(index, self._part(1 + index) + field.offset, name)

    @property
    def saturation(self) -> Expr:
        """The share of the pores that holds water, as a UFL expression. It is 1 without `retention`."""
        self._body.field(PRESSURE)
        return self._solution.context.stresses.saturation(self._solution.functions)

    @property
    def stress(self) -> Expr:
        """The total stress C eps(u) - alpha p I in Pa, as a UFL expression; in 2D its part in the plane.

        A body of revolution has the hoop stress as a third row and column. It includes the thermal stress
        and the stress at the start, but not what your own terms add. Leave out regions that are absent.
        Where soil has a law, it is the polynomial in each cell that lies nearest to the law's stresses.
        """
        return self._solution.context.stresses.total(self._solution.functions)

    @property
    def effective_stress(self) -> Expr:
        """The stress that the skeleton carries, in Pa and in UFL: the total one plus alpha S p I."""
        return self._solution.context.stresses.effective(self._solution.functions)

    @functools.cached_property
    def plastic_strain(self) -> fd.Function:
        """The plastic shear strain so far: the sum of sqrt(2/3) times the size of each deviatoric change.

        It jumps between cells, and is NaN in regions that cannot yield.
        """
        return self._of_yielding(PLASTIC_STRAIN)

    @functools.cached_property
    def utilisation(self) -> fd.Function:
        """The share of its strength that the soil uses, 1 where it yields. It is NaN where it cannot."""
        return self._of_yielding(UTILISATION)

    def _of_yielding(self, name: str) -> fd.Function:
        if not has_strength(self._solution.context.model.body):
            raise InputError(
                f"a problem whose soil cannot yield has no {name}. Give it cohesion and friction_angle."
            )
        return self._solution.yielding[name].function(name)

    @property
    def flux(self) -> Expr:
        """Darcy's flux in m/s, as a UFL expression. Without pore fluid it is the heat flux."""
        return self._flux(None)

    @property
    def heat_flux(self) -> Expr:
        """In W/m^2, as a UFL expression: what is conducted, and what the flow carries.

        The latter is fluid_density * fluid_specific_heat * (T - reference_temperature) * flux.
        """
        return self._flux(TEMPERATURE)

    def _flux(self, name: str | None) -> Expr:
        field = self._body.scalar(name)
        return field.unit * self._solution.context.stresses.flux(field.name, self._solution.functions)

    @in_units(point="m")
    def probe(self, point: Point, stress: bool = False, acceleration: bool = False) -> Probe:
        """The values at a point, given by its coordinates or its name, on every rank.

        With `stress` they include the total stress, which on a border between cells is the mean of theirs.
        """
        points, dimension = as_key([point]), self._spaces.dimension
        displacement, velocity, scalars = np.split(
            self._solution.at_points(points)[0], [dimension, 2 * dimension]
        )
        values = {
            field.name: value + field.offset
            for field, value in zip(self._body.fields[1:], scalars.tolist(), strict=True)
        }
        pressure = float(scalars[0]) if self._material.diffusions else math.nan
        own = {name: value for name, value in values.items() if name not in self._material.diffusions}
        yields = stress and has_strength(self._solution.context.model.body)
        plastic_strain, utilisation = (
            self._solution.yielding_at(points)[0].tolist() if yields else (None, None)
        )
        return Probe(
            displacement,
            velocity,
            pressure,
            values.get(TEMPERATURE),
            own,
            self._solution.stresses_at(points)[0] if stress else None,
            self._solution.accelerations_at(points)[0] if acceleration else None,
            plastic_strain,
            utilisation,
            float(self._solution.saturation_at(points)[0]) if self._material.retention else None,
        )

    def well(self, name: str) -> WellReading:
        """The pressure and the rate of the `Well` that has this name."""
        return read_well(self._solution, name)

    @in_units(at="m")
    def interface(self, on: Place, at: Point) -> InterfaceReading:
        """The jumps and the tractions of an interface at a point on it."""
        return read_interface(self._solution, on, at)

    def anchor(self, name: str) -> float:
        """The force of the `Anchor` that has this name, in N and positive in tension; 0 while absent."""
        return read_anchor(self._solution, name)

    @in_units(start="m", end="m")
    def section(
        self, region: Place, start: Point, end: Point, points: int = 101, whole: bool | None = None
    ) -> SectionForces:
        """The forces across a thin region, with the arguments of a `Section`."""
        return Member(self._spaces.mesh, region, start, end, points, whole).forces(self._solution)

    def force(self, on: Place) -> np.ndarray:
        """The force that the surroundings exert on the body through a boundary, in N (N/m in 2D).

        It comes from the residual of the equations, so the forces on all boundaries balance the loads.
        On an interface it is that of the upper side on the lower one.
        """
        return self._solution.entering(on, VECTOR)

    def outflow(self, on: Place, field: str | None = None) -> float:
        """What leaves through a boundary, in m^3/s (per metre of thickness in 2D); from the residual.

        It is the heat in W for the `field` "temperature", and in a problem with heat but no pore fluid.
        Like `heat_flux`, that includes what the flow carries above the reference temperature.
        On an interface it is what crosses from the lower side to the upper one.
        """
        return float(0 - self._solution.entering(on, self._body.fields.index(self._body.scalar(field)))[0])


class Step(State):
    """A finished step, which is also the `State` at its end.

    number: counted from 1. start, time: its first and last time, in seconds. size: their difference.
    iterations: of the stage solver. energy: the `Energy` at its end.
    """

    def __init__(
        self, solution: Solution, number: int, iterations: int, energy: Energy, error: Callable[[], float]
    ) -> None:
        super().__init__(solution)
        assert solution.slab is not None
        self.start, self.size, self._slab = solution.slab.start, solution.slab.size, solution.slab
        self.number, self.iterations, self.energy = number, iterations, energy
        self._error = error

    @functools.cached_property
    def time_error(self) -> float:
        """The error that this step's length has added at its end, as a share of the solution's energy norm.

        It takes the step again in two halves, so ask before the next one is taken. Collective.
        """
        return self._error()

    @in_units(time="s")
    def at(self, time: float) -> State:
        """The solution at any time within the step. At its start, dG gives the value after the jump."""
        fraction = (require_finite("time", time) - self.start) / self.size
        if not -1e-7 <= fraction <= 1 + 1e-7:
            raise InputError(
                f"t = {time:g} lies outside this step, which runs from {self.start:g} to {self.time:g}."
            )
        values = self._slab.at(np.array([fraction]))[:, 0]
        instant = functools.partial(self._slab.instant, fraction)
        return State(Solution(self._solution.context, time, values, instant))


def solution_of(state: State) -> Solution:
    """For the package's own use; it is no part of the public interface."""
    return state._solution  # noqa: SLF001
