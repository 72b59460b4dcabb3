"""The steady response to loads of one frequency."""

import functools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np

from biotcg.checks.assignments import FixedInputs
from biotcg.checks.uniqueness import require_unique_solution
from biotcg.diagnostics.solution import Context, Solution
from biotcg.diagnostics.state import Probe, State
from biotcg.discretisation.spaces import spaces_for
from biotcg.errors import InputError, SolverError, require_positive
from biotcg.mesh.names import Place
from biotcg.mesh.points import Point
from biotcg.physics.problem import Problem, model_of
from biotcg.run import unknowns_per_step
from biotcg.simulation import check_settings
from biotcg.solvers import choice
from biotcg.solvers.costs import shared_memory
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.extent import problem_extent
from biotcg.timestepping.oscillation import oscillation
from biotcg.timestepping.schemes import CG
from biotcg.timestepping.stepper import Stepper
from biotcg.units.quantities import in_units

_NEAR, _AT = 1e3, 1e6
"""The sharpness of a resonance from which there is a warning, and from which there is no answer."""
_REMEDY = "Add damping, such as quality, rayleigh or an absorbing side, or choose another frequency."


@dataclass(frozen=True)
class Response:
    """The complex amplitudes of exp(+i omega t) at a `frequency` in Hz, as two `State`s: `real` and `imag`.

    A temperature is the amplitude of its changes. `iterations` are the solver's.
    """

    frequency: float
    real: State
    imag: State
    iterations: int

    def probe(self, point: Point, stress: bool = False, acceleration: bool = False) -> Probe:
        """As `State.probe`, with complex values."""
        real, imag = (vars(part.probe(point, stress, acceleration)) for part in (self.real, self.imag))
        return Probe(**{name: _joined(real[name], imag[name]) for name in real})

    def force(self, on: Place) -> np.ndarray:
        """As `State.force`, with complex values."""
        return self.real.force(on) + 1j * self.imag.force(on)


def _joined(real: Any, imag: Any) -> Any:
    if isinstance(real, dict):
        return {name: _joined(real[name], imag[name]) for name in real}
    return None if real is None else real + 1j * imag


class Harmonic:
    """Solves a problem whose loads and boundary values are the amplitudes of exp(+i omega t).

    The arguments are as for a `Simulation`. "auto" is the direct solver wherever that fits in memory, since
    multigrid converges only while the body is a few wavelengths across or well damped.
    """

    def __init__(
        self,
        problem: Problem,
        space_degree: int = 2,
        *,
        solver: str = "auto",
        rtol: float = 1e-8,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        check_settings(problem, solver, rtol)
        if solver == "short-step":
            raise InputError("short-step needs steps in time, which a harmonic response lacks. Use direct.")
        self.problem, self._omega = problem, fd.Constant(1.0)
        model = model_of(problem).oscillating(self._omega)
        equations, two_stages = model.phases[0].equations, CG(2)
        spaces = spaces_for(equations, space_degree)
        extent = replace(problem_extent(equations, spaces, two_stages), waves=True)
        memory = shared_memory(spaces.comm)
        if solver == "auto" and choice.estimate("direct", extent).memory <= memory:
            solver = "direct"
        self.solver = choice.choose(solver, extent, memory)
        options = StageOptions(self.solver, spaces.degree, rtol, petsc_options or {})
        self._stepper = Stepper(equations, spaces, two_stages, options, None, 0.0)
        require_unique_solution(self._stepper)
        self._context, self.unknowns = Context(model, self._stepper), unknowns_per_step(self._stepper)
        self._fixed = FixedInputs(model, model.linear)

    @in_units(frequency="Hz")
    def solve(self, frequency: float) -> Response:
        """The response at a frequency in Hz. It raises at a resonance without damping, and warns near one."""
        omega, where = 2 * math.pi * require_positive("the frequency", frequency), f"{frequency:.10g} Hz"
        self._fixed.check()
        self._omega.assign(omega)
        try:
            found = oscillation(self._stepper, omega)
        except SolverError as error:
            hint = "" if self._stepper.quasi_static else f" It may be a resonance. {_REMEDY}"
            raise SolverError(f"at {where}: {error}{hint}") from None
        if found.sharpness > _AT:
            raise SolverError(
                f"{where} is a resonance of the body, where the response has no bound. {_REMEDY}"
            )
        if found.sharpness > _NEAR and self.problem.mesh.comm.rank == 0:
            warnings.warn(
                f"{where} lies within {50 / found.sharpness:.1g} % of a resonance with hardly any damping, "
                f"so the response depends on the least error of mesh or material. {_REMEDY}",
                stacklevel=2,
            )
        real, imag = (
            State(Solution(self._context, 0.0, values.copy(), functools.partial(found.slab.instant, part)))
            for part, values in enumerate(found.slab.values.T)
        )
        return Response(float(frequency), real, imag, found.iterations)

    def close(self) -> None:
        """Free what the solver keeps from one frequency to the next. Collective."""
        self._stepper.release()
