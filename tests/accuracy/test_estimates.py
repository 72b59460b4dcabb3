"""Estimates against the true errors of problems with exact solutions."""

import warnings

import firedrake as fd
import numpy as np
import pytest
import ufl
from exact_problems import PROBLEMS, RIGID, SOIL
from helpers import exact_in_space, slow_but, unit_mesh

import biotcg
from biotcg import Functional, InputError, PointProbe

QUICK = ["terzaghi", "corner"]


def estimated(exact, level, of=None):
    problem, size = (
        exact.problem(exact.mesh(level)),
        exact.size / 2**level if exact.size < exact.end else exact.size,
    )
    with warnings.catch_warnings(record=True, action="always") as heard:
        found = biotcg.estimate(
            problem, of or [exact.column], exact.end, size, probes=[exact.probe], **exact.options
        )
    return *found.values(), any("may be larger than its estimate" in str(each.message) for each in heard)


@pytest.mark.parametrize("name", slow_but(QUICK, PROBLEMS))
def test_the_estimate_is_near_the_true_error(name):
    exact = PROBLEMS[name]()
    for level in range(2 if name == "cooling_cube" else 3):
        found, is_warned = estimated(exact, level)
        ratio = found.error / exact.true_error(found)
        assert found.space + found.time == pytest.approx(found.error) and is_warned == bool(found.doubt)
        assert fd.assemble(
            found.cells / fd.CellVolume(found.cells.function_space().mesh()) * fd.dx
        ) == pytest.approx(1)
        assert 0.7 < ratio < 2


@pytest.mark.slow
def test_the_estimate_holds_at_most_places_that_are_drawn_at_random():
    """The estimate's factors were not fitted to these. An error that passes through 0 is overestimated."""
    random, ratios = np.random.default_rng(1), []
    for name, low, high in (
        ("well", (0.3, 0.3), (3, 3)),
        ("corner", (-0.9, -0.9), (-0.1, 0.9)),
        ("nonlinear_flow", (0.1, 0.1), (0.9, 0.9)),
        ("shaft", (1.1, 0.1), (5, 1.9)),
    ):
        places = [tuple(each) for each in random.uniform(low, high, (12, 2))]
        exacts = [PROBLEMS[name](at=at) for at in places]
        probes, first = [PointProbe(f"p{n}", at) for n, at in enumerate(places)], exacts[0]
        for level in range(3):
            size = first.size / 2**level if first.size < first.end else first.size
            with warnings.catch_warnings(action="ignore"):
                of = [f"{each.name}.{first.key}" for each in probes]
                found = biotcg.estimate(first.problem(first.mesh(level)), of, first.end, size, probes=probes)
            errors = [exact.true_error(own) for exact, own in zip(exacts, found.values(), strict=True)]
            pairs = zip(found.values(), errors, strict=True)
            ratios += [own.error / error for own, error in pairs if error < 0.1 * own.change]
    counts = np.histogram(ratios, [0, 0.5, 0.7, 2, np.inf])[0]
    assert counts[0] <= 0.02 * len(ratios) and counts[2] > 0.8 * len(ratios) > 100


@pytest.mark.slow
def test_a_steady_run_has_no_error_in_time_but_a_pulse_between_its_steps_has():
    solid, probe = biotcg.Material(**RIGID, mobility=1), PointProbe("inside", (0.3, 0.4))
    for pressure, has_error in ((1.0, False), (lambda x, t: 1 + ufl.sin(np.pi * t) ** 2, True)):
        conditions = [biotcg.Displacement("all", [0, 0]), biotcg.Pressure("all", pressure)]
        problem = biotcg.Problem(biotcg.rectangle(cells=(2, 2)), solid, conditions, equilibrium=True)
        with warnings.catch_warnings(action="ignore"):
            found = biotcg.estimate(problem, ["inside.p"], 1, 1, probes=[probe], scheme=biotcg.DG(0))
        assert (found["inside.p"].time > 0) == has_error


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.15, 0.1, 0.075, 0.05])
def test_a_crude_run_is_not_taken_for_a_fair_one(size):
    exact = PROBLEMS["waves"]()
    exact.size, exact.options = size, {"scheme": biotcg.DG(0), "space_degree": 1}
    found, is_warned = estimated(exact, 0)
    assert exact.true_error(found) > 0.1 * found.change and is_warned


@pytest.mark.slow
def test_the_error_of_a_functional():
    exact = PROBLEMS["terzaghi"]()
    found, _ = estimated(exact, 0, Functional(lambda state: state.pressure**2 * fd.dx, times=[0.1]))
    z = np.linspace(0, 1, 801)
    true = 0.5 * np.trapezoid(biotcg.terzaghi_solution(SOIL, 1, 1, z, 0.1)[1] ** 2, z)
    assert 0.7 < found.error / abs(found.value - true) < 2 and np.isfinite(found.errors).sum() == 1


def test_the_error_arises_at_the_corner_and_not_in_time():
    found, _ = estimated(PROBLEMS["corner"](), 2)
    x = fd.SpatialCoordinate(mesh := found.cells.function_space().mesh())
    at_corner = fd.conditional(fd.max_value(abs(x[0]), abs(x[1])) < 0.25, found.cells, 0)
    assert fd.assemble(at_corner / fd.CellVolume(mesh) * fd.dx) > 0.7 and found.time < 1e-3 * found.space


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [biotcg.DG(0), biotcg.DG(1)])
def test_a_step_knows_the_error_that_its_length_adds(scheme):
    """The spaces hold this solution, so its whole error is that of the step. Energy is a sum of squares."""
    problem = exact_in_space(unit_mesh())
    simulations = [biotcg.Simulation(problem, each, 1) for each in (scheme, biotcg.DG(3))]
    step, true = (each.step(0.05) for each in simulations)
    norms = [fd.norm(ours - theirs) / fd.norm(theirs) for ours, theirs in zip(step, true, strict=True)]
    assert 0.5 * min(norms) < step.time_error < 2 * max(norms)
    later = [simulations[0].step(size) for size in (0.05, 0.05)]
    assert later[1].time_error > 0
    with pytest.raises(InputError, match="until the next one"):
        later[0].time_error  # noqa: B018


def test_a_pressure_at_a_point_source_is_named():
    exact = PROBLEMS["well"]()
    exact.probe = PointProbe("well", (0, 0))
    found, is_warned = estimated(exact, 0)
    assert is_warned and "no limit" in found.doubt


@pytest.mark.parametrize(
    ("of", "message"), [(["top.u_z"], '"top.u_y"'), ("top.u_y", "must be a list"), ([], "must be a list")]
)
def test_what_is_no_column_is_refused(of, message):
    exact = PROBLEMS["terzaghi"]()
    with pytest.raises(InputError, match=message):
        biotcg.estimate(exact.problem(exact.mesh(0)), of, 1, 1, probes=[exact.probe])
