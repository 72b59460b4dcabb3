"""Fits find the parameters from which their readings came."""

import json
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from runs import EXAMPLES
from samples import LAME, SHEAR, STRENGTH, pushed, solid
from test_umat import TRESCA

import biotcg
from biotcg import (
    BoundaryProbe,
    Displacement,
    InputError,
    Observation,
    Parameter,
    PointProbe,
    Problem,
    Roller,
)

MESH = biotcg.rectangle(cells=(2, 2))
OPTIONS = {"space_degree": 1, "solver": "direct", "scheme": biotcg.DG(0)}
PRESSED = [Roller(["left", "bottom"]), Displacement("top", y=lambda x, t: -0.02 * t)]


@pytest.mark.slow
def test_cohesion_and_friction_from_the_strength_under_a_rising_side_load():
    def problem(values):
        side = biotcg.NormalLoad("right", lambda x, t: 2e4 * t)
        return Problem(MESH, solid(**values), [*PRESSED, side])

    times, passive = np.array([0.6, 0.8, 1.0]), np.tan(np.radians(45 + 25 / 2))
    forces = Observation("top.force_y", times, -(2e4 * times * passive**2 + 2 * 1e4 * passive))
    parameters = [Parameter("cohesion", 2e4, (1e3, 1e5)), Parameter("friction_angle", 15, (0, 50))]
    result = biotcg.fit(problem, parameters, [BoundaryProbe("top", "top")], [forces], 1, 0.2, **OPTIONS)
    assert result.values == pytest.approx({"cohesion": 1e4, "friction_angle": 25}, rel=1e-6)
    assert result.jacobian[:, 0] == pytest.approx(-2 * passive, rel=1e-5)


@pytest.mark.slow
def test_a_property_of_a_umat(tmp_path, monkeypatch):
    def problem(values):
        return Problem(MESH, solid(law=biotcg.Umat(TRESCA, [LAME, SHEAR, values["c"]], 1)), PRESSED)

    monkeypatch.setenv("BIOTCG_CACHE", str(tmp_path))
    force, probes = Observation("top.force_y", [1], [-2 * STRENGTH]), [BoundaryProbe("top", "top")]
    result = biotcg.fit(problem, [Parameter("c", 1e4, (1e4, 1e5))], probes, [force], 1, 0.25, **OPTIONS)
    assert result.values["c"] == pytest.approx(STRENGTH, rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*The step is cut in two")
def test_a_trial_that_collapses_is_passed_over():
    """The block collapses at a cohesion of 13 kPa, and the search's first step goes below that."""
    tried, probes = [], [PointProbe("corner", (1, 1))]

    def problem(values):
        tried.append(float(values["cohesion"]))
        conditions = [Displacement("bottom", (0, 0)), biotcg.Traction("top", lambda x, t: (1e4 * t, 0))]
        return Problem(MESH, solid(friction_angle=0, **values), conditions)

    *_, last = biotcg.Simulation(problem({"cohesion": 1.4e4}), **OPTIONS).steps(1, 0.25)
    reading = Observation("corner.u_x", [1], [last.probe((1, 1)).displacement[0]])
    result = biotcg.fit(
        problem, [Parameter("cohesion", 1.7e4, (1e3, 1e5))], probes, [reading], 1, 0.25, **OPTIONS
    )
    assert result.values["cohesion"] == pytest.approx(1.4e4, rel=1e-5)
    assert min(tried) < 1.3e4


@pytest.mark.slow
def test_k0_and_a_modulus_with_chosen_steps():
    def problem(values):
        sand = biotcg.Material(density=2000, inertia=False, poisson_ratio=0.25, **values)
        conditions = [Roller(["left", "right", "bottom"]), biotcg.NormalLoad("top", lambda x, t: 1e4 * t**3)]
        return Problem(MESH, sand, conditions, gravity=(0, -10), equilibrium=True)

    probes = [BoundaryProbe("wall", "right"), PointProbe("top", (0.5, 1))]
    readings = [
        Observation("wall.force_x", [1], [-0.6e4 - 1e4 / 3], 10),
        Observation("top.u_y", [1], [-1e4 / 1.2e7], 1e-6),
    ]
    parameters = [Parameter("k0", 1, (0.2, 2)), Parameter("youngs_modulus", 3e7, (1e6, 1e9))]
    options = OPTIONS | {"scheme": biotcg.DG(1), "steps": {"tolerance": 1e-2}}
    result = biotcg.fit(problem, parameters, probes, readings, 1, 0.1, **options)
    assert result.values == pytest.approx({"k0": 0.6, "youngs_modulus": 1e7}, rel=1e-6)


FIT = """
[[parameter]]
key = "material.cam_clay.slope"
bounds = [0.5, 2]
[[parameter]]
key = "material.cam_clay.preconsolidation"
bounds = ["200 kPa", "1 MPa"]
[[observation]]
of = "sample.p"
data = { file = "p.csv" }
[[observation]]
of = "cap.force_y"
data = { file = "force.csv" }
uncertainty = "0.002 N"
"""


@pytest.mark.slow
def test_a_case_finds_cam_clay_from_its_critical_state(biotcg):
    p = 2e5 * (3e5 / 4e5) ** (1 - 0.0066 / 0.077)
    Path("p.csv").write_text(f"t,p\n6000,{2e5 + p / 3 - p}\n")
    Path("force.csv").write_text(f"t,force\n6000,{-(2e5 + p) * np.pi * 0.025**2}\n")
    Path("a.toml").write_text((EXAMPLES / "triaxial.toml").read_text() + FIT)
    biotcg("fit", "a.toml", "--set=time.growth=1.3")
    found = json.loads(Path("a-fit/fit.json").read_text())["parameters"]
    assert [each["value"] for each in found.values()] == pytest.approx([1, 3e5], rel=1e-3)


def test_the_adjoint_refuses_laws():
    control = fd.Function(fd.FunctionSpace(MESH, "DQ", 0))
    with pytest.raises(InputError, match="the adjoint takes no soil that yields"):
        biotcg.Adjoint(pushed(solid(cohesion=1, friction_angle=0)), control, biotcg.Misfit([], []), 1, 1)
