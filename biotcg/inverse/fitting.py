"""Bounded least squares over a few numbers."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from ufl.core.expr import Expr

from biotcg.errors import InputError, SolverError, blaming, require_finite
from biotcg.formulas.parameters import parameter
from biotcg.inverse.observations import Observation, Readings
from biotcg.inverse.sensitivities import predictions, predictions_by_differences
from biotcg.physics.problem import Problem, model_of
from biotcg.results.probes import AnyProbe, with_own_probes
from biotcg.simulation import Simulation
from biotcg.solvers.direct.inverse import Inverse
from biotcg.timestepping.control import Schedule
from biotcg.units.conversion import is_quantity, unit_of
from biotcg.units.quantities import UnitsMet, own_measure

_MOST_RUNS = 100
_INDISTINCT = 1e-4
"""A combination of parameters is unknown if its effect is this much smaller than theirs one by one."""
_ROUND_OFF = 1e-10
"""Of the model, relative to the data."""


@dataclass(frozen=True)
class Parameter:
    """A number to fit, from `start` and within `bounds`. The search is logarithmic if both are positive."""

    name: str
    start: float
    bounds: Sequence[float]

    def __post_init__(self) -> None:
        own = own_measure(unit_of(self.start)) if is_quantity(self.start) else None
        UnitsMet().convert_fields(self, {"start": own, "bounds": own})


@dataclass(frozen=True, eq=False)
class Fit:
    """The best values so far, and their `standard_errors`, by the parameters' names.

    The errors take the residuals as independent, and the uncertainties as right but for a common factor.
    correlation: a matrix in the parameters' order. rmse: unweighted.
    times, data, model: an array for each observation, without its gaps.
    jacobian: the model's derivatives, (reading, parameter).
    undetermined: the parameters that the data cannot tell apart; their errors are infinite.
    at_bounds: those that lie on a bound.
    """

    values: dict[str, float]
    standard_errors: dict[str, float]
    correlation: np.ndarray
    rmse: float
    times: list[np.ndarray]
    data: list[np.ndarray]
    model: list[np.ndarray]
    jacobian: np.ndarray
    undetermined: list[str]
    at_bounds: list[str]
    iterations: int = 0
    runs: int = 1
    factorisations: int = 0
    converged: bool = False


def fit(
    problem: Callable[[Mapping[str, Expr]], Problem],
    parameters: Sequence[Parameter],
    probes: Sequence[AnyProbe],
    observations: Sequence[Observation],
    end: float,
    size: float,
    *,
    steps: Mapping[str, Any] | None = None,
    progress: Callable[[Fit], None] | None = None,
    **options: Any,
) -> Fit:
    """Find the parameters with which a run best meets the observations. Collective.

    problem: builds the `Problem` on one mesh, from a Constant for each parameter's name. Use these in place
        of numbers, or in UFL expressions.
    end, size, steps: as for `Simulation.steps`, whose keywords `steps` holds.
    progress: is called with the first values, and with each better set.
    options: the arguments of the `Simulation`.
    """
    search = _Search(parameters)
    schedule, start = Schedule(end, size, **(steps or {})), options.get("start", 0.0)
    first = problem(search.constants)
    readings = Readings(
        observations, with_own_probes(probes, model_of(first)), model_of(first).body, start, end
    )
    if len(readings.times) < len(parameters):
        raise InputError(f"{len(readings.times)} readings cannot determine {len(parameters)} parameters.")
    best: list[tuple[float, Fit]] = []
    counted, runs = Inverse.factorisations, 0
    unit = np.linalg.norm(readings.weights * readings.values) or 1.0

    def tallied(result: Fit) -> Fit:
        return replace(
            result, iterations=len(best) - 1, runs=runs, factorisations=Inverse.factorisations - counted
        )

    def simulate() -> Simulation:
        nonlocal runs
        runs += 1
        return Simulation(problem(search.constants), **options)

    @functools.lru_cache(maxsize=1)
    def weighted(x: tuple[float, ...]) -> np.ndarray:
        slopes = search.move_to(np.array(x))
        try:
            if (model := model_of(first)).has_laws or model.has_joints or model.wells or model.is_rough:
                found = predictions_by_differences(
                    simulate, schedule, readings, search.constants, search.bounds.T
                )
            else:
                found = predictions(simulate, schedule, readings, search.names)
        except (InputError, SolverError):
            if not best:
                raise
            return np.full((len(readings.times), 1), np.inf)  # The search then tries a shorter way.
        found = first.mesh.comm.bcast(found)
        if not np.isfinite(found).all():
            raise SolverError(
                f"a derivative is not finite at {_listed(zip(search.names, search.values, strict=True))}."
            )
        residuals = readings.weights * (found[:, 0] - readings.values)
        jacobian = readings.weights[:, None] * found[:, 1:] * slopes
        if not best or residuals @ residuals < best[-1][0]:
            best.append((residuals @ residuals, _assessed(search, readings, found, slopes)))
            if progress:
                progress(tallied(best[-1][1]))
            if _gain(jacobian, residuals) < _ROUND_OFF * unit:
                raise _Settled
        return np.column_stack([residuals, jacobian]) / unit

    try:
        outcome = scipy.optimize.least_squares(
            lambda x: weighted(tuple(x))[:, 0],
            np.zeros(len(parameters)),
            lambda x: weighted(tuple(x))[:, 1:],
            search.limits,
            "dogbox",
            ftol=1e-7,
            xtol=1e-7,
            gtol=1e-14,
            max_nfev=_MOST_RUNS,
        )
        converged = outcome.success and _is_stationary(outcome)
    except _Settled:
        converged = True
    result = replace(tallied(best[-1][1]), converged=converged)
    if not result.converged:
        values = _listed(result.values.items())
        raise SolverError(
            f"the fit had reached no minimum after {runs} runs. Its best values are {values}. Start nearer, "
            "or narrow the bounds to values that the problem admits."
        )
    if first.mesh.comm.rank == 0:
        _warn(result)
    return result


class _Settled(Exception):
    """SciPy measures steps against the way from the start, so near a minimum it would chase round-off."""


def _gain(jacobian: np.ndarray, residuals: np.ndarray) -> float:
    """How much of the residuals a step of Gauss and Newton promises to remove."""
    columns = jacobian / (np.linalg.norm(jacobian, axis=0) + 1e-300)
    return float(np.linalg.norm(columns @ np.linalg.lstsq(columns, residuals, rcond=_INDISTINCT)[0]))


def _is_stationary(outcome: Any) -> bool:
    """Steps also get short where all longer ones fail. At a minimum, no step promises much more."""
    gain = _gain(outcome.jac[:, outcome.active_mask == 0], outcome.fun)
    return bool(gain <= 0.1 * np.linalg.norm(outcome.fun) + 1e-5)


def _warn(result: Fit) -> None:
    if result.undetermined:
        verb = "do not determine" if len(result.undetermined) == 1 else "cannot tell apart"
        warnings.warn(
            f"the data {verb} {' and '.join(result.undetermined)}. Fix a value, or observe more.",
            stacklevel=3,
        )
    for name in result.at_bounds:
        warnings.warn(f"{name} has ended on its bound, {result.values[name]:g}.", stacklevel=3)


class _Search:
    """Its variables are 0 at the start: the logarithm of a value's ratio, or a share of its range."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        check_parameters(parameters)
        self.names = [each.name for each in parameters]
        self._starts = np.array([each.start for each in parameters], dtype=float)
        self.bounds = np.array([each.bounds for each in parameters], dtype=float).T
        self._logarithmic, self._ranges = self.bounds[0] > 0, self.bounds[1] - self.bounds[0]
        with np.errstate(all="ignore"):
            ratios, shares = np.log(self.bounds / self._starts), (self.bounds - self._starts) / self._ranges
        self.limits = np.where(self._logarithmic, ratios, shares)
        self.constants = {each.name: parameter(each.name, each.start) for each in parameters}

    def move_to(self, x: np.ndarray) -> np.ndarray:
        """Assign the values, and return their derivatives by the variables."""
        values = np.where(self._logarithmic, self._starts * np.exp(x), self._starts + x * self._ranges)
        self.at_bounds = (np.abs(x - self.limits) < 1e-6).any(axis=0)
        self.values = np.clip(values, *self.bounds)
        for constant, value in zip(self.constants.values(), self.values, strict=True):
            constant.assign(value)
        return np.where(self._logarithmic, self.values, self._ranges)


def _listed(values: Iterable[tuple[str, float]]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in values)


def check_parameters(parameters: Sequence[Parameter]) -> None:
    if not parameters or not all(isinstance(each, Parameter) for each in parameters):
        raise InputError("parameters must hold at least one biotcg.Parameter, and nothing else.")
    for index, each in enumerate(parameters):
        with blaming("parameters", index, label=f'the parameter "{each.name}"'):
            _check(each, [other.name for other in parameters[:index]])


def _check(each: Parameter, earlier: Sequence[str]) -> None:
    if each.name in earlier:
        raise InputError("it is given twice.")
    bounds = [require_finite("a bound", bound) for bound in np.ravel(each.bounds).tolist()]
    if len(bounds) != 2 or bounds[0] >= bounds[1]:
        raise InputError("bounds must hold two numbers, the lower one first.")
    if not bounds[0] <= require_finite("its start", each.start) <= bounds[1]:
        raise InputError(
            f"it starts at {each.start:g}, outside its bounds of {bounds[0]:g} and {bounds[1]:g}."
        )


def _assessed(search: _Search, readings: Readings, found: np.ndarray, slopes: np.ndarray) -> Fit:
    misses, jacobian = found[:, 0] - readings.values, readings.weights[:, None] * found[:, 1:]
    lengths = np.linalg.norm(jacobian, axis=0)
    # An effect at the solver's tolerance is none.
    felt = lengths * slopes > 1e-7 * np.linalg.norm(readings.weights * found[:, 0])
    _, sizes, directions = np.linalg.svd(jacobian * felt / np.where(felt, lengths, 1), full_matrices=False)
    known = sizes > _INDISTINCT
    unknown = (directions[~known] ** 2).sum(axis=0) > 1e-4
    covariance = directions[known].T / sizes[known] ** 2 @ directions[known]
    spreads = np.where(unknown, np.nan, np.sqrt(np.diag(covariance)))
    freedom = len(misses) - known.sum()
    noise = np.linalg.norm(readings.weights * misses) / math.sqrt(freedom) if freedom else np.inf
    errors = np.where(unknown, np.inf, noise * spreads / np.where(felt, lengths, 1))
    times, data, model = (
        [each[readings.owners == index] for index in range(len(readings.observations))]
        for each in (readings.times, readings.values, found[:, 0])
    )
    return Fit(
        values=dict(zip(search.names, search.values.tolist(), strict=True)),
        standard_errors=dict(zip(search.names, errors.tolist(), strict=True)),
        correlation=covariance / np.outer(spreads, spreads),
        rmse=float(np.sqrt(np.mean(misses**2))),
        times=times,
        data=data,
        model=model,
        jacobian=found[:, 1:],
        undetermined=list(itertools.compress(search.names, unknown)),
        at_bounds=list(itertools.compress(search.names, search.at_bounds)),
    )
