"""The checks of the gallery's examples of a water table and of wells that carry heat, as they are shipped."""

import json
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from draw_gallery import COMMANDS
from helpers import table
from runs import EXAMPLES, QUIET
from scipy import integrate, interpolate, optimize

from biotcg import Case

DAY, YEAR = 86400, 365.25 * 86400


def by_slices(state, circle):
    """Bishop's simplified method on the dam's upstream face, beside 2 m of water."""
    (centre, height), radius = circle[:2], circle[1] - max(circle[2], 0)
    x = np.linspace(0, 40, 801)
    ground, base = (
        np.minimum(np.minimum(0.4 * x, 12), 0.4 * (66 - x)),
        height - np.sqrt(np.maximum(radius**2 - (x - centre) ** 2, 0)),
    )
    x, ground, base = (each[base < ground] for each in (x, ground, base))
    if len(x) < 40:
        return 10.0
    sine, water = (x - centre) / radius, 9810 * np.maximum(2 - ground, 0)
    weight = 20e3 * (ground - base) + water
    driving = (weight * sine).sum() - (0.4 * water * (height - ground) / radius).sum()
    strength, factor = 8e3 + (weight - state(x, base)) * np.tan(np.radians(28)), 1.0
    for _ in range(30):
        factor = (strength / (np.sqrt(1 - sine**2) + sine * np.tan(np.radians(28)) / factor)).sum() / driving
    return factor


def energy_imbalance():
    energy = table("energy.csv")
    held = energy["kinetic"] + energy["elastic"] + energy["storage"]
    return np.ptp(held + energy["dissipated"] - energy["work"]) / np.abs(energy["work"]).max()


@pytest.mark.slow
def test_dam(biotcg):
    biotcg(*COMMANDS["dam"], EXAMPLES / "dam.toml", "--output", ".", *QUIET)
    full, drawn_down, drained = (
        each["factor"] for each in json.loads(Path("safety.json").read_text())["times"]
    )
    assert energy_imbalance() < 1e-7
    assert drawn_down < 0.8 * min(full, drained)
    # Slices take the soil to dilate as its friction says. The example's does not, and is a little less safe.
    case = Case(EXAMPLES / "dam.toml", {"material.dilation_angle": 28})
    *_, step = (simulation := case.simulation()).steps(5 * DAY, DAY, growth=1.4)
    space = fd.FunctionSpace(case.problem.mesh, "CG", 4)
    acting = fd.Function(space).interpolate(step.saturation * step.pressure).dat.data_ro
    points = fd.Function(fd.VectorFunctionSpace(case.problem.mesh, "CG", 4)).interpolate(
        case.problem.mesh.coordinates
    )
    pressure = interpolate.LinearNDInterpolator(points.dat.data_ro, acting, fill_value=0)
    least = optimize.minimize(
        lambda circle: by_slices(pressure, circle), [8, 25, 0.5], method="Nelder-Mead"
    ).fun
    assert drawn_down < simulation.safety().factor == pytest.approx(least, rel=0.04)


@pytest.mark.slow
def test_doublet(biotcg):
    rim = '[[probe]]\nname = "rim"\non = "rim"\n'
    biotcg("example", "doublet")
    Path("doublet.toml").write_text(Path("doublet.toml").read_text() + rim)
    biotcg("run", "doublet.toml", "--output", ".", *QUIET)
    columns, summary = table("probes.csv"), json.loads(Path("summary.json").read_text())
    times, cooled = columns["t"], 353.15 - columns["producer.T"]
    assert energy_imbalance() < 1e-7
    # Gringarten and Sauty's breakthrough, in a layer that gets no heat from its cap.
    earliest = np.pi * 400**2 * 30 * 2400 * 1100 / (3 * 0.02 * 4.18e6)
    assert abs(cooled[times < 0.8 * earliest]).max() < 0.5 and 10 < cooled[-1] < 25
    assert columns["above.u_z"].max() > 1e-4 and columns["above.u_z"][-1] < 0
    taken = integrate.trapezoid(4.18e6 * 5e-3 * (50 - cooled) + columns["rim.heat_outflow"], times)
    assert -summary["balances"]["heat"]["stored"] == pytest.approx(taken, rel=0.01)
