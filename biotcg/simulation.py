"""A problem, a scheme and a solver, and the loop over the steps."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from biotcg.diagnostics.energy import Energy
from biotcg.diagnostics.safety import Safety
from biotcg.diagnostics.state import State, Step
from biotcg.discretisation.initial import METHODS
from biotcg.errors import InputError, require_choice, require_finite, require_integer, require_positive
from biotcg.physics.problem import Problem, model_of
from biotcg.run import Run, unknowns_per_step
from biotcg.solvers.kinds import CHOICES
from biotcg.timestepping.control import Schedule
from biotcg.timestepping.schemes import CG, DG, Scheme
from biotcg.units.quantities import in_units

DEFAULT_SCHEME = CG(2)


class Simulation:
    """Solves a problem step by step; the caller owns the loop.

    scheme: `CG(k)` or `DG(k)`.
    space_degree: r, for elements of degree r + 1 in u and v and of degree r in each scalar field.
    start: the initial time, in seconds.
    solver: "direct", "multigrid", "short-step", "reference-lu", "reference-vanka", or "auto", which takes the
        fastest of the first three that fits in memory. The attribute `solver` tells which one it is.
    rtol: the stage solver's relative tolerance, free of units.
    petsc_options: a dictionary, flat or nested, over the solver's preset. The command line overrides it.
    initial_values: "l2" or "elliptic" projection, or "interpolation".
    damped_steps: how many steps dG(k) takes for cG(k) at the start, after a jump in the data, and after a
        step that rang. By default 4, and none at a smooth start with density and storage. 0 is pure cG.
    """

    @in_units(start="s")
    def __init__(
        self,
        problem: Problem,
        scheme: Scheme = DEFAULT_SCHEME,
        space_degree: int = 2,
        *,
        start: float = 0.0,
        solver: str = "auto",
        rtol: float = 1e-8,
        petsc_options: Mapping[str, Any] | None = None,
        initial_values: str = "l2",
        damped_steps: int | None = None,
    ) -> None:
        check_settings(problem, solver, rtol)
        if not isinstance(scheme, CG | DG):
            raise InputError(f"scheme must be biotcg.CG(k) or biotcg.DG(k), not {scheme!r}.")
        require_choice("initial_values", initial_values, METHODS)
        if damped_steps is not None:
            require_integer("damped_steps", damped_steps, 0)
        self.problem, self.scheme, start = problem, scheme, require_finite("start", start)
        model, options = model_of(problem).starting(start), petsc_options or {}
        self._run = Run(
            model, scheme, space_degree, start, solver, rtol, options, initial_values, damped_steps
        )
        self.unknowns_per_step = unknowns_per_step(self._run.phases.current)

    @property
    def solver(self) -> str:
        """The solver's name. "auto" may change its choice for the first `steps`, and if multigrid stalls."""
        return self._run.solver

    @property
    def time(self) -> float:
        """The present time, in seconds."""
        return self._run.position.time

    @property
    def steps_taken(self) -> int:
        """The number of the last step, or 0."""
        return self._run.position.number

    @property
    def cuts(self) -> int:
        """How often Newton's method has failed in this simulation, and the step was cut in two."""
        return self._run.phases.cuts

    @property
    def state(self) -> State:
        """The present solution. Before the first step of a quasi-static problem it is the undrained one."""
        return self._run.state

    @property
    def energy(self) -> Energy:
        """The present energy balance."""
        return self._run.energy

    @property
    def balances(self) -> dict[str, Any]:
        """The balances of "force", "fluid", "heat" and your own fields, from the time "since". Collective.

        Each has what the loads have "given", what has entered through the "boundaries", what the body has
        "stored", the "imbalance" of the three, and that "relative" to all that has moved. Fluid is in m^3 and
        heat in J. Forces are means over the run, in N by axis, of which inertia has stored a part.
        """
        return self._run.ledger.balances()

    @in_units(size="s")
    def prepare(self, size: float) -> None:
        """Set up the solver for steps of this size now, which the first of them would otherwise do."""
        require_positive("the step size", size)
        self._run.prepare(size)

    @in_units(size="s")
    def step(self, size: float) -> Step:
        """Take one step of `size` seconds. A jump in a time series cuts it, and the last part is returned."""
        require_positive("the step size", size)
        *_, step = self.steps(float(f"{self.time + size:.15g}"), size)
        return step

    def steps(
        self,
        end: float,
        size: float,
        *,
        growth: float = 1.0,
        tolerance: float | None = None,
        max_size: float | None = None,
        times: Sequence[float] = (),
    ) -> Iterator[Step]:
        """Step from the present time until `end`, in seconds, and yield each step.

        size: of every step; with `growth` or `tolerance`, of the first one.
        growth: each step is this many times the last one. Each stage begins with `size` again.
        tolerance: chooses the sizes, so that the error of the time stepping stays near this fraction of the
            solution's largest energy norm.
        max_size: the limit for growing or chosen steps.
        times: the steps land on these, as they do on `end` and on the jumps of time series, and
            where regions or conditions come or go.
        """
        return self._run.steps(Schedule(end, size, growth, tolerance, max_size, tuple(times)))

    def safety(self, progress: Callable[[float, str], None] | None = None) -> Safety:
        """The factor of safety now, under the present loads, pore pressure and temperature. Collective.

        The simulation stays as it is. `progress` is told each factor that is tried, and whether the ground
        "stands", "gives way" or is "undecided". If no factor is found, that is a `SolverError`.
        """
        return self._run.safety(progress or (lambda factor, outcome: None))

    def save(self, path: str | Path, notes: Any = None) -> None:
        """Write a checkpoint in HDF5, which replaces an earlier file only once it is whole. Collective.

        `notes` is anything of your own that JSON can hold, and `resume` gives it back.
        """
        self._run.save(Path(path), notes)

    def resume(self, path: str | Path) -> Any:
        """Go on from a checkpoint, written on any number of ranks, and return its notes. Collective.

        The mesh, the space degree and the fields must be the same; materials and loads are not compared.
        If `steps` is then asked for the same sizes as before, growing or chosen steps go on as they were.
        """
        return self._run.resume(Path(path))

    def close(self) -> None:
        """Free the solver's factors now. A further step sets them up again. Collective."""
        self._run.phases.current.release()


def run_of(simulation: Simulation) -> Run:
    """Its inside, for the package's own use."""
    return simulation._run  # noqa: SLF001


def check_settings(problem: Problem, solver: str, rtol: float) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a biotcg.Problem, not {type(problem).__name__}.")
    require_choice("solver", solver, CHOICES)
    if require_positive("rtol", rtol) >= 1:
        raise InputError(f"rtol must be below 1, not {rtol:g}.")
