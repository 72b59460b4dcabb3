"""Each demo's numbers, at a small size."""

import importlib

import numpy as np
import pytest
from columns import column_series
from helpers import ROOT, python


def numbers(name, **options):
    result, figure = importlib.import_module(name).lesson(**options)
    assert all(axes.has_data() for axes in figure.axes)
    return result


@pytest.mark.slow
def test_convergence():
    orders = numbers("convergence", refine=1)
    for k in (1, 2, 3):
        assert (orders[k, "L2"], orders[k, "nodal"]) == pytest.approx((k + 1, 2 * k), abs=0.3)


def test_energy():
    kept = numbers("energy", refine=0)
    assert kept["cG(1)"] == pytest.approx(1, abs=1e-12)
    assert kept["dG(1)"] < 0.9 < kept["dG(2)"] < 1


def test_column():
    assert max(numbers("column")) < 1e-4


def test_terzaghi():
    result = numbers("terzaghi", refine=1)
    assert result["undrained"] == pytest.approx(0.69767442, abs=1e-8)
    assert result["error"] < 0.005 and result["steps"] < 100


def test_mandel():
    result = numbers("mandel", refine=1)
    assert 0.03 < result["rise"] < 0.1
    assert max(result["pressure error"], result["plate error"]) < 0.01


def test_barry_mercer():
    assert max(numbers("barry_mercer", refine=2).values()) < 0.01


def test_thermal_shock():
    result = numbers("thermal_shock", refine=1)
    assert result["temperature error"] < 0.5
    assert result["face stress"] == pytest.approx(-2e11 * 1.2e-5 * 100 / 0.7, rel=1e-3)


def test_layered_waves():
    result = numbers("layered_waves", refine=1)
    assert result["imbalance"] < 1e-10 and result["left"] < 0.5


@pytest.mark.slow
def test_l_block():
    result = numbers("l_block", refine=1)
    assert result["carried"] == pytest.approx(1, abs=0.02) and result["outflow"] > 0


@pytest.mark.slow
def test_double_porosity_is_short_and_meets_the_series():
    assert len((ROOT / "demos/double_porosity.py").read_text().splitlines()) < 40
    result, leak = numbers("double_porosity"), 1e-11 * np.array([[1, -1], [-1, 1]])
    for t, found in list(zip(result["times"], result["pressures"], strict=True))[10::5]:
        exact = column_series(
            4e6, [0.7, 0.3], np.diag([1e-9, 1e-10]), [1e-12, 1e-8], leak, 4, 1e5, [0, 0], 0, t, 4000
        )
        assert found == pytest.approx(exact[1:], abs=1e-3 * 1e5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nonlinear_permeability", "solute", "hardening"])
def test_a_nonlinear_demo_is_short_and_meets_its_closed_form(name):
    assert len((ROOT / f"demos/{name}.py").read_text().splitlines()) < 50
    assert numbers(name)["error"] < 2e-4


@pytest.mark.slow
def test_point_heat_source():
    assert max(numbers("point_heat_source").values()) < 0.01


@pytest.mark.slow
def test_inclusion():
    result = numbers("inclusion", refine=0, iterations=6)
    assert result["misfit"] < 0.2 and result["inside"] < 0.85


@pytest.mark.slow
def test_solver_options(monkeypatch):
    monkeypatch.setattr("sys.argv", ["solver_options.py"])
    rows = numbers("solver_options", refine=1, names=["multigrid", "one smoothing step"])
    assert 1 < rows["multigrid"][0] < rows["one smoothing step"][0] <= 12


@pytest.mark.slow
def test_a_demo_takes_petsc_options_and_runs_on_two_ranks(tmp_path):
    words = ["--refine", 1, "--solver", "multigrid", "-ksp_converged_reason", "--output", tmp_path]
    done = python(ROOT / "demos/barry_mercer.py", *words, ranks=2)
    assert done.stdout.count("converged due to") >= 20 and done.stdout.count("largest relative errors") == 1
    assert (tmp_path / "barry_mercer.png").stat().st_size > 10_000
