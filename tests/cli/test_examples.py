"""The checks of the gallery, each on its example as it is shipped."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, table
from runs import EXAMPLES, QUIET
from scipy import special

import biotcg as package
from biotcg import Case


@pytest.fixture
def run(biotcg):
    """Gives an example's probes."""

    def probes(name, *settings):
        biotcg(
            "run",
            EXAMPLES / f"{name}.toml",
            "--output",
            ".",
            "--overwrite",
            *QUIET,
            *(f"--set={each}" for each in settings),
        )
        return table("probes.csv")

    return probes


def material(name):
    return Case(EXAMPLES / f"{name}.toml").problem.material


def miss(found, expected):
    """Relative to the largest expected value."""
    return np.abs(np.subtract(found, expected)).max() / np.abs(expected).max()


def steps_of(name):
    case = Case(EXAMPLES / f"{name}.toml")
    return case.steps(case.simulation())


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.toml")))
def test_two_ranks_give_the_energies_of_one(run, name):
    run(name)
    cli("run", EXAMPLES / f"{name}.toml", "--output", "two", *QUIET, ranks=2)
    one, two = table("energy.csv"), table("two/energy.csv")
    assert miss(two.pop("t"), one.pop("t")) < 1e-9
    assert miss(list(two.values()), list(one.values())) < 1e-7


def test_terzaghi(run):
    probes = run("terzaghi")
    exact = [package.terzaghi_solution(material("terzaghi"), 10, 1, 0, t)[1] for t in probes["t"]]
    assert miss(probes["base.p"], exact) < 1e-4


def test_mandel(run):
    probes = run("mandel")
    exact = package.mandel_solution(material("mandel"), (1, 0.1), 1, 0, probes["t"])[1]
    assert miss(probes["centre.p"], exact) < 1e-4


def test_barry_mercer(run):
    probes, ground = run("barry-mercer"), material("barry-mercer")
    exact = [package.barry_mercer_solution(ground, (0.25, 0.25), (0.5, 0.5), t)[1] for t in probes["t"][::5]]
    assert miss(probes["centre.p"][::5], exact) < 1e-4


def test_column(run):
    probes = run("column")
    exact = [package.column_solution(material("column"), 10, 2e4, 50, 5, t)[1] for t in probes["t"][::10]]
    assert miss(probes["middle.p"][::10], exact) < 1e-4


def test_thermal_shock(run):
    """A half-space, until the heat comes back from the far side. The confined strain adds to the capacity."""
    probes = run("thermal-shock")
    capacity = 7850 * 470 + 293.15 * (2e11 / 0.4 * 1.2e-5) ** 2 / (2e11 * 0.7 / (1.3 * 0.4))
    early = (probes["t"] > 0) & (probes["t"] < 15)
    exact = 100 * special.erfc(0.01 / np.sqrt(4 * 45 / capacity * probes["t"][early]))
    assert miss(probes["1 cm deep.T"][early] - 293.15, exact) < 1e-4


def test_energy(run):
    run("energy")
    energy = table("energy.csv")
    total = energy["kinetic"] + energy["elastic"] + energy["storage"]
    assert miss(total, total[0]) < 1e-12 and miss(total, 1 / 8) < 1e-6


def test_convergence(biotcg):
    printed = biotcg("convergence", EXAMPLES / "convergence.toml").out
    orders = [float(word) for word in re.search(r"^ +2 .*", printed, re.MULTILINE)[0].split()[2::2]]
    assert miss(orders, 3) < 0.02


@pytest.mark.slow
def test_oedometer(biotcg):
    biotcg("example", "oedometer")
    biotcg("fit", "oedometer.toml", "--set", "output.pictures=false")
    found = json.loads(Path("oedometer-fit/fit.json").read_text())["parameters"].values()
    values, errors = (np.array([each[key] for each in found]) for key in ("value", "standard_error"))
    assert np.abs((values - [4e6, 2e-17]) / errors).max() < 2 and miss(values / [4e6, 2e-17], 1) < 0.01


@pytest.mark.slow
def test_embankment():
    *_, step = steps_of("embankment")
    clay, fill = 1700 * 40 * 10, 1900 * (14 + 8) / 2 * 3
    assert miss(step.force("base")[1], 9.81 * (clay + fill)) < 1e-7


@pytest.mark.slow
def test_tunnel():
    before, *_, after = (step for step in steps_of("tunnel") if step.time >= 864000)
    lost = before.force("rollers")[1] - after.force("rollers")[1]
    assert miss(lost, 2000 * 9.81 * np.pi * 4**2 / 2) < 1e-4
    assert abs(before.probe((0, 0)).displacement[1] / after.probe((0, 0)).displacement[1]) < 1e-6


@pytest.mark.slow
def test_pumped_well(run):
    probes = run("pumped-well")
    assert miss(probes["well.outflow"], 0.02 * (probes["t"] <= 2592000)) < 1e-9


@pytest.mark.slow
def test_l_block():
    *_, step = steps_of("l-block")
    assert miss(step.force("bottom")[2], 1e6) < 1e-7


@pytest.mark.slow
def test_layered_waves(run):
    """By reciprocity, hammer and geophone may change places."""
    there = run("layered-waves", "time.end=0.2")["geophone.u_y"]
    back = run("layered-waves", "time.end=0.2", "point.1.at=[260, 190]", "probe.1.at=[200, 200]")
    assert miss(back["geophone.u_y"], there) < 1e-7


@pytest.mark.slow
def test_earthquake(run):
    """With rock in the valley too, the surface has twice the incident wave, as late as it takes to rise."""
    rock = "materials.valley={density = 2400, youngs_modulus = 6e9, poisson_ratio = 0.25}"
    probes = run("earthquake", rock, "boundary.2={on = 'top'}", "time.end=3")

    def ricker(frequency, delay):
        a = (np.pi * frequency * (probes["t"] - 80 / 1000 - delay)) ** 2
        return (1 - 2 * a) * np.exp(-a)

    incident = 0.6 * ricker(1.5, 1) + 0.4 * ricker(3, 1.6) - 0.3 * ricker(2, 2.4)
    assert miss(probes["valley.a_x"], 2 * incident) < 0.02


@pytest.mark.slow
def test_slow_wave(run):
    """The speeds of the wavelet's peak, against Biot's limits for high frequencies."""
    run("slow-wave")
    gather = table("receivers/diagonal.csv")
    times, distances = np.unique(gather["t"]), np.unique(gather["distance"])
    pressure = gather["p"].reshape(len(times), -1)

    def speed(first, last, near, far):
        rows, columns = (first <= times) & (times <= last), (near < distances) & (distances < far)
        peaks = distances[columns][pressure[rows][:, columns].argmax(axis=1)]
        return np.polyfit(times[rows], peaks, 1)[0]

    assert miss(speed(6e-5, 8e-5, 0.045, 0.15), 2304) < 0.02
    assert miss(speed(6e-5, 1e-4, 0, 0.055), 667) < 0.02
