"""Adaptivity meets its tolerance in the true error, and knows when to stop."""

import numpy as np
import pytest
from adapted_runs import corner, edge
from exact_problems import PROBLEMS, SOIL
from helpers import last_step, on_ranks

import biotcg
from biotcg import DG, Displacement, Material, NormalLoad, PointProbe, Pressure, Problem, ToleranceMissed

pytestmark = pytest.mark.filterwarnings("ignore:.*overshoots")


def adapted(exact, tolerance, **keys):
    return biotcg.adapt(
        exact.problem,
        exact.mesh(0),
        [exact.column],
        tolerance,
        exact.end,
        exact.size,
        probes=[exact.probe],
        **exact.options | keys,
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
def test_the_true_error_meets_the_tolerance(name, tolerance):
    exact = PROBLEMS[name]()
    found = adapted(exact, tolerance)
    own = found.accuracy[exact.column]
    assert exact.true_error(own) < tolerance * own.change and len(found.rounds) <= 5


@pytest.mark.slow
def test_its_result_can_be_run_again():
    found = adapted(exact := PROBLEMS["terzaghi"](), 2e-3)
    *_, step = biotcg.Simulation(found.problem, **found.options).steps(**found.steps)
    assert step.probe(exact.probe.at).displacement[1] == pytest.approx(
        found.accuracy[exact.column].value, rel=1e-12
    )


@pytest.mark.slow
def test_a_smooth_solution_gets_a_higher_degree_on_its_own_cells():
    exact = PROBLEMS["waves"]()
    exact.mesh = lambda refine: biotcg.rectangle((1, 10), (1, 12))
    found = adapted(exact, 1e-3, space_degree=1)
    assert found.options["space_degree"] > 1 and found.options["scheme"].degree > 2


@pytest.mark.slow
@pytest.mark.parametrize("problem", [corner, edge])
def test_cells_stay_long_along_an_edge_in_3d_and_multigrid_keeps_its_iterations(problem):
    mesh, posed, at, key, exact = problem(3)
    found = biotcg.adapt(posed, mesh(0), [f"a.{key}"], 1e-3, 1, 1, probes=[PointProbe("a", at)], scheme=DG(0))
    assert found.accuracy[f"a.{key}"].value == pytest.approx(exact, rel=1e-3)
    assert len(np.unique(found.mesh.coordinates.dat.data_ro[:, 1])) == 2 and found.rounds[-1].cells < 300
    # In the edge's problem the start is the whole solution, so these have a load that rises.
    conditions = [Displacement("bottom", [0, 0, 0]), NormalLoad("left", lambda x, t: t), Pressure("top", 0)]
    ours, uniform = (
        last_step(biotcg.Simulation(Problem(each, SOIL, conditions), solver="multigrid"), 0.1, 0.1).iterations
        for each in (found.mesh, mesh(2))
    )
    assert ours <= 1.5 * uniform


@pytest.mark.slow
def test_multigrid_keeps_its_iterations():
    found = adapted(exact := PROBLEMS["barry_mercer"](), 1e-4)
    ours, uniform = (
        last_step(biotcg.Simulation(problem, solver="multigrid"), 0.1, 0.1).iterations
        for problem in (
            found.problem,
            exact.problem(biotcg.rectangle(cells=(3, 3), refine=2, simplices=True)),
        )
    )
    assert ours <= 1.5 * uniform


def of_two_problems():
    found = [adapted(PROBLEMS[name](), 1e-3) for name in ("crack", "mandel")]
    return [each.value for own in found for each in own.accuracy.values()]


@pytest.mark.slow
def test_it_runs_on_two_ranks():
    exact = [PROBLEMS["crack"]().solution(1), PROBLEMS["mandel"]().solution(0.3)]
    assert on_ranks(2, of_two_problems) == pytest.approx(exact, abs=1e-3 * np.array([3.7, 0.3]).max())


@pytest.mark.slow
def test_the_stress_at_a_sharp_corner_is_named_and_the_other_column_is_met():
    conditions = [Displacement("bottom", [0, 0]), NormalLoad("inner_right", 1)]
    probes = [PointProbe("corner", (0.5, 0.5), stress=True), PointProbe("top", (0, 1))]
    solid = Material(density=0, youngs_modulus=1, poisson_ratio=0.3)
    with pytest.raises(ToleranceMissed, match='"corner.stress_yy" has no limit') as missed:
        biotcg.adapt(
            lambda mesh: Problem(mesh, solid, conditions),
            biotcg.l_shape(),
            ["corner.stress_yy", "top.u_x"],
            1e-2,
            1,
            1,
            probes=probes,
        )
    assert len(missed.value.best.rounds) <= 5 and missed.value.best.accuracy["top.u_x"].relative < 1e-2


@pytest.mark.slow
def test_it_stops_at_the_most_unknowns_and_keeps_the_best():
    with pytest.raises(ToleranceMissed, match="more than 6,000 unknowns") as missed:
        adapted(PROBLEMS["corner"](), 1e-5, max_unknowns=6000)
    rounds = missed.value.best.rounds
    assert rounds[-1].unknowns < 6600 and missed.value.best.accuracy["near.p"].relative == min(
        each.errors["near.p"] for each in rounds
    )
