"""[accuracy] in case files: the summary, the pictures, the adapted case, resuming, and safety."""

import json
from pathlib import Path

import numpy as np
import pytest
from exact_problems import PROBLEMS
from helpers import cli, table
from runs import EXAMPLES, QUIET, assert_same_run

CASE = """
mesh = {shape = "rectangle", size = [0.5, 1], cells = [1, 2], boundaries = {lid = "y > 0.999"}}
time = {end = 0.4, step = 0.1}
output = {units = false}
accuracy = {of = ["top.u_y"]}
boundary = [{on = ["left", "right", "bottom"], roller = true}, {on = "lid", pressure = 0, normal_load = 1}]
probe = [{name = "top", at = [0.2, 1]}]
[material]
density = 0
lame_lambda = 0.5
shear_modulus = 0.75
biot_coefficient = 0.6
storage = 0.2
mobility = 1.5
"""
TIGHT = ["--set", "accuracy.tolerance=1e-3"]


@pytest.fixture(autouse=True)
def case(biotcg):
    Path("a.toml").write_text(CASE)


def summary(folder="a-results"):
    return json.loads(Path(folder, "summary.json").read_text())


def true_error(folder="a-results"):
    probes = table(Path(folder, "probes.csv"))
    return abs(probes["top.u_y"] - [PROBLEMS["terzaghi"]().solution(each) for each in probes["t"]]).max()


@pytest.mark.slow
def test_a_run_says_its_error_and_draws_it(biotcg):
    assert "top.u_y ends at -0.4" in biotcg("run", "a.toml").out
    found = summary()["accuracy"]["top.u_y"]
    assert 0.7 < found["error"] / true_error() < 2 and found["time"] > found["space"] > 0
    assert table("a-results/errors.csv")["top.u_y"].max() == found["error"]
    assert table("a-results/error-map.csv")["top.u_y"].sum() == pytest.approx(1)
    report = Path("a-results/report.html").read_text("utf-8")
    assert "A band is the estimated error" in report and "error-map.png" in summary()["report"]["files"]
    biotcg("run", "a.toml", "--resume", "--set", "time.end=0.6", *QUIET)
    assert len(table("a-results/errors.csv")["t"]) == 7
    assert "kept" not in biotcg("run", "a.toml", "--overwrite", *QUIET).err


@pytest.mark.slow
def test_a_tolerance_is_met_and_the_adapted_case_runs_again(biotcg):
    printed = biotcg("run", "a.toml", *TIGHT, *QUIET).out
    found = summary()
    assert printed.count("round ") == len(found["rounds"]) > 1
    assert (
        true_error() < 1e-3 * found["accuracy"]["top.u_y"]["change"]
        and "mesh.file" not in found["report"]["command"]
    )
    Path("a-results/adapted").rename(elsewhere := Path("elsewhere"))
    assert "round " not in biotcg("run", elsewhere / "case.toml", "--output", "again").out
    assert_same_run("again", "a-results")


@pytest.mark.slow
def test_the_rounds_resume_and_go_on_to_a_tighter_tolerance(biotcg):
    biotcg("run", "a.toml", *TIGHT, *QUIET, "--output", "whole")
    assert "round 1" in cli("run", "a.toml", *TIGHT, *QUIET, "--time-limit", "0:00:01", status=75).stdout
    assert "earlier run's rounds" in biotcg("run", "a.toml", *TIGHT, status=2).err
    assert (
        "[material] changed"
        in biotcg("run", "a.toml", *TIGHT, "--resume", "--set", "material.storage=1", status=2).err
    )
    assert "round 1" not in biotcg("run", "a.toml", *TIGHT, *QUIET, "--resume").out
    assert_same_run("a-results", "whole")
    assert "round " not in biotcg("run", "a.toml", *TIGHT, *QUIET, "--resume").out
    cli("run", "a.toml", "--set", "accuracy.tolerance=2e-4", "--resume", ranks=2)
    assert true_error() < 2e-4 * summary()["accuracy"]["top.u_y"]["change"]


@pytest.mark.slow
def test_a_tolerance_that_cannot_be_met_keeps_the_best_result(biotcg):
    printed = biotcg("run", "a.toml", *TIGHT, *QUIET, "--set", "accuracy.max_unknowns=300", status=1).err
    assert "is not met" in printed and "best result is in" in printed
    assert (
        summary()["accuracy"]["top.u_y"]["relative"] > 1e-3 and table("a-results/probes.csv")["t"][-1] == 0.4
    )


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ('accuracy.of=["top.uy"]', '"top.u_y"'),
        ('accuracy.of=["safety"]', "only `biotcg safety`"),
        ("accuracy.max_unknowns=9", "no effect without a tolerance"),
        ("accuracy.tolerance=2", "less than 1"),
    ],
)
def test_what_cannot_be_meant_is_refused(biotcg, setting, message):
    assert message in biotcg("run", "a.toml", "--set", setting, status=2).err


@pytest.mark.slow
def test_the_error_of_a_factor_of_safety(biotcg):
    """Griffiths and Lane's slope has 1.378 by Bishop's method."""
    crude = [
        "--set",
        "space.degree=1",
        "--set",
        "material.dilation_angle=20",
        "--set",
        'accuracy.of=["safety"]',
    ]
    biotcg("safety", EXAMPLES / "slope.toml", "--output", "first", *crude)
    first = summary("first")["accuracy"]["safety"]
    assert (
        0.7 < first["error"] / (first["value"] - 1.378) < 2
        and "error-map.png" in summary("first")["report"]["files"]
    )
    biotcg(
        "safety",
        EXAMPLES / "slope.toml",
        "--output",
        "second",
        *crude,
        "--set",
        "accuracy.tolerance=0.02",
        *QUIET,
    )
    assert np.isclose(summary("second")["safety"]["factor"], 1.378, rtol=0.02)
