"""The examples with walls and faults, against statics and Coulomb's law."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import table
from runs import EXAMPLES, QUIET
from scipy import integrate


def at_end(path):
    columns = table(path)
    return {name: values[columns["t"] == columns["t"][-1]] for name, values in columns.items()}


def energy_imbalance():
    energy = table("energy.csv")
    held = energy["elastic"] + energy["storage"]
    return np.ptp(held + energy["dissipated"] - energy["work"]) / abs(energy["work"]).max()


@pytest.mark.slow
def test_excavation(biotcg):
    biotcg("safety", EXAMPLES / "excavation.toml", "--output", ".", *QUIET)
    wall, pull = (
        at_end("sections/wall.csv"),
        table("probes.csv")["anchor.force"][-1] * np.array([17, -9.5]) / np.hypot(17, 9.5),
    )
    # Above the floor only the ground behind the wall and the anchor act on it.
    back, depth = at_end("interfaces/back.csv"), 7.04
    y, upwards = np.linspace(-depth, 0, 2000), back["y"].argsort(kind="stable")
    pressure, drag = (
        np.interp(y, back["y"][upwards], back[name][upwards]) for name in ("normal_stress", "shear_stress")
    )
    drag *= np.sign(np.interp(y, back["y"][upwards], back["slip_y"][upwards]))
    moment = (
        integrate.trapezoid(pressure * (y + depth) - 0.4 * drag, y) + pull[0] * (depth - 2.5) - 0.4 * pull[1]
    )
    assert np.interp(depth, wall["distance"], wall["moment"]) == pytest.approx(moment, rel=0.02)
    assert energy_imbalance() < 1e-5 and 1.8 < json.loads(Path("safety.json").read_text())["factor"] < 2.05


@pytest.mark.slow
def test_injection(biotcg):
    biotcg("run", EXAMPLES / "injection.toml", "--output", ".", *QUIET)
    probes, fault, friction = table("probes.csv"), at_end("interfaces/fault.csv"), np.tan(np.radians(31))
    margin = friction * (75e6 / 4 + 30e6 * 3 / 4) - 45e6 / 2 * np.sin(np.radians(60))
    slips = probes["fault.slip"] > 1e-4
    assert 5 < slips.sum() < 15 and probes["fault.coulomb"][slips] == pytest.approx(margin, rel=1e-4)
    assert probes["fault.coulomb"][~slips].max() < margin and np.diff(probes["fault.slip"]).min() > 0
    assert fault["opening"].min() > -1e-3 * fault["slip"].max() and energy_imbalance() < 1e-6
