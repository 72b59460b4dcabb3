"""The balances that a run reports, and the totals that `check` shows."""

import json
from pathlib import Path

import numpy as np
import pytest
from grounds import GRAVITY, HEATED, WALLS, layers
from helpers import last_step, on_ranks

import biotcg
from biotcg import CG, DG, Material, Problem, Simulation

BOX = """mesh = {shape = "rectangle", size = [1, 2], cells = [2, 2]}
space = {degree = 1}
time = {end = 1, step = 0.25}
output = {fields_every = 0, pictures = false}
boundary = [{on = ["left", "right", "bottom"], roller = true}, {on = "top", normal_load = "6 * x * t"}]
point = [{at = [0.5, 1], source = "exp(-((t - 0.3) / 0.01)^2)"}]
material = {density = 0, lame_lambda = 2, shear_modulus = 3, biot_coefficient = 1, storage = 1, mobility = 1}
"""


def test_a_run_warns_when_its_steps_miss_what_was_given(biotcg):
    Path("a.toml").write_text(BOX)
    with (
        pytest.warns(UserWarning, match="cannot resolve"),
        pytest.warns(UserWarning, match="balance of fluid"),
    ):
        biotcg("run", "a.toml")
    biotcg("run", "a.toml", "--set", "time.tolerance=1e-4", "--output", "fine")
    coarse, fine = (
        json.loads(Path(each, "summary.json").read_text())["balances"] for each in ("a-results", "fine")
    )
    volume = 0.01 * np.sqrt(np.pi)
    assert [coarse["fluid"]["given"], fine["fluid"]["given"]] == pytest.approx([volume] * 2)
    assert fine["fluid"]["stored"] == pytest.approx(volume, rel=1e-4)
    assert coarse["fluid"]["relative"] == pytest.approx(1 - volume / coarse["fluid"]["stored"])
    assert [*fine["force"]["given"], *fine["force"]["boundaries"]] == pytest.approx(
        [0, -1.5, 0, 1.5], abs=1e-7
    )


def test_check_shows_the_sizes_of_names_and_the_totals_of_loads(biotcg):
    Path("a.toml").write_text(BOX)
    with (
        pytest.warns(UserWarning, match="cannot resolve"),
        pytest.warns(UserWarning, match="2: from: this has no"),
    ):
        biotcg("check", "a.toml", "--set", "boundary.2.from=7")
    shown = biotcg("check", "a.toml", "--set", "time.tolerance=1e-3").out
    assert "left 2 m, right 2 m, bottom 1 m, top 1 m" in shown
    assert "NormalLoad on 'top': (0, -3) N/m at most" in shown
    assert "1 m^3/s/m at most, 0.0177245 m^3/m in all" in shown


def heated():
    conditions = [
        biotcg.Tied("left", "right"),
        biotcg.Displacement("bottom", (0, 0)),
        biotcg.Pressure("top", 0),
    ]
    conditions += [biotcg.HeatFlux("bottom", -3), biotcg.Temperature("top", 293)]
    problem = Problem(biotcg.rectangle((2, 8), (1, 4), 1), Material(**HEATED), conditions, source=1e-12)
    simulation = Simulation(problem, DG(0), 1)
    last_step(simulation, 3e14, 1e14)
    return simulation.balances


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_what_is_put_into_a_steady_body_leaves_through_its_boundaries(ranks):
    found = on_ranks(ranks, heated)
    assert [found["heat"]["given"], -found["heat"]["boundaries"]] == pytest.approx([6 * 3e14] * 2, rel=1e-5)
    assert [found["fluid"]["given"], -found["fluid"]["boundaries"]] == pytest.approx([16 * 300] * 2, rel=1e-5)
    assert max(found[name]["relative"] for name in ("force", "fluid", "heat")) < 1e-7


def test_ground_at_rest_is_in_balance_through_its_stages():
    mesh, materials = layers(from_=1)
    problem = Problem(
        mesh, materials, [WALLS, biotcg.Pressure("bottom", 1e4)], gravity=GRAVITY, equilibrium=True
    )
    simulation = Simulation(problem, CG(2), 1)
    for end, weight in (1, 12), (2, 14):
        last_step(simulation, end, 0.25)
        found = simulation.balances
        assert (
            found["force"]["boundaries"][1] == pytest.approx(weight * 2 * 9810) == -found["force"]["given"][1]
        )
        assert max(found["force"]["relative"], found["fluid"]["relative"]) < 1e-6
