"""A run in which the ground collapses."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, slow, table

import biotcg as package
from biotcg.results.maps.frames import Frames

SAMPLE = """
mesh = {shape = "rectangle", size = [1, 2], cells = [2, 2]}
time = {end = "10 d", step = "2 d", scheme = "dg", degree = 1}
space = {degree = 1}
output = {pictures = false}
material = {density = 0, youngs_modulus = 1e8, poisson_ratio = 0.3, cohesion = "25 kPa", friction_angle = 0}
probe = [{name = "top", at = [0, 2], stress = true}]
boundary = [{on = ["left", "bottom"], roller = true}, {on = "top", normal_load = "100 kPa * t / (10 d)"}]
"""
"""Unconfined, it bears twice its cohesion, and so collapses on the fifth day."""
DAY = 86400


@pytest.fixture(autouse=True)
def case(biotcg):
    Path("a.toml").write_text(SAMPLE)


def summary(directory="a-results"):
    return json.loads(Path(directory, "summary.json").read_text())


def assert_reached_its_strength(directory="a-results"):
    (load,) = summary(directory)["collapse"]["loads"]
    assert 0.98 * 5e4 < load["mean"] <= 5e4 * (1 + 1e-6) and load["total"][-1] == pytest.approx(-load["mean"])
    assert Path(directory, "mechanism.png").stat().st_size > 5000


@pytest.mark.slow
def test_a_growing_load_ends_with_the_load_reached_the_results_and_a_report(biotcg):
    error = biotcg("run", "a.toml", "--set", "output.pictures=true", status=1).err
    assert "the ground collapses" in error
    assert re.search(r"at t = (5|4\.9\d*) d, is NormalLoad on 'top': (50|49\.\d+) kPa", error)
    assert_reached_its_strength()
    assert table("a-results/probes.csv")["t"][-1] == summary()["collapse"]["time"] == summary()["time"]
    page = Path("a-results/report.html").read_text()
    assert re.findall("<h2>(.*?)</h2>", page)[0] == "Collapse" and "kPa on average" in page
    frame = Frames(Path("a-results"), [(0, summary()["mechanism"])]).first
    assert frame.arrays["shear_rate"].max() == 1 and frame.arrays["displacement"][..., 1].mean() < -0.1
    Path("a-results/mechanism.png").unlink()
    biotcg("report", "a-results")
    assert_reached_its_strength()
    assert "the ground collapses" in biotcg("run", "a.toml", "--resume", status=1).err


@pytest.mark.parametrize(
    ("settings", "time"),
    [
        ([], 0),
        (["boundary.2.from=0"], 0),
        (['boundary.2.from="3 d"'], 3 * DAY),
        (["initial.equilibrium=true"], 0),
    ],
)
def test_a_sudden_load_gives_the_part_of_it_that_was_borne(biotcg, settings, time):
    words = [f"--set={each}" for each in ["boundary.2.normal_load=8e4", "output.pictures=true", *settings]]
    assert "the ground collapses" in biotcg("run", "a.toml", *words, status=1).err
    assert_reached_its_strength()
    assert (
        summary()["collapse"]["time"] == time
        and "The load reached" in Path("a-results/report.html").read_text()
    )


@pytest.mark.slow
def test_a_sweep_has_a_failed_row_for_each_collapse_also_when_resumed(biotcg):
    words = ["sweep", "a.toml", "--vary", "boundary.2.normal_load=1e4,8e4,t/10"]
    for further in ([], ["--resume"]):
        assert "2 of 3 runs failed" in biotcg(*words, *further, status=1).err
        rows = list(csv.DictReader(Path("a-sweep/sweep.csv").read_text().splitlines()))
        assert [row["status"] for row in rows] == ["done", "failed", "failed"]
        assert all("the ground collapses" in row["reason"] for row in rows[1:])


def test_a_recorder_finishes_and_lets_the_collapse_through():
    case = package.Case("a.toml")
    simulation = case.simulation()
    with (
        pytest.raises(package.Collapse, match="kPa on average") as raised,
        package.Recorder(simulation, "own", pictures=False) as recorder,
    ):
        for step in case.steps(simulation):
            recorder.record(step)
    assert raised.value.time == pytest.approx(5 * DAY, rel=0.01)
    assert_reached_its_strength("own")
    with pytest.raises(package.Collapse):
        case.run("whole")


def test_a_solve_that_merely_fails_is_no_collapse(biotcg, monkeypatch):
    def failing(*_):
        raise package.SolverError("the solver broke down.")

    monkeypatch.setattr("biotcg.timestepping.phases.Phases.advance", failing)
    assert "collapse" not in biotcg("run", "a.toml", status=1).err
    assert not {"summary.json", "mechanism.png"} & {path.name for path in Path("a-results").iterdir()}


@pytest.mark.parametrize("load", [slow("8e4"), slow("t/10")])
def test_a_block_collapses_on_two_ranks(load):
    settings = [
        "mesh.shape=box",
        "mesh.size=[1, 1, 2]",
        "mesh.cells=[2, 2, 2]",
        "probe.1.at=[0, 0, 2]",
        "output.pictures=true",
    ]
    settings += ["boundary.1.on=['left', 'front', 'bottom']", f"boundary.2.normal_load={load}"]
    done = cli("run", "a.toml", *(f"--set={each}" for each in settings), ranks=2, status=1)
    assert done.stderr.count("the ground collapses") == 1
    assert_reached_its_strength()
    frame = Frames(Path("a-results"), [(0, summary()["mechanism"])]).first
    assert len(frame.regions) == 8 and np.isfinite(frame.arrays["shear_rate"]).all()
