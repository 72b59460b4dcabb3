"""What the command line does, from Python: cases, recording, saving and resuming."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from grounds import HEATED
from helpers import ROOT, difference, last_step, loaded_block, python, table, unit_mesh
from runs import CASE, STORED, assert_same_run, frames, last_frame, vtk_values

import biotcg as package
from biotcg import CG, BoundaryProbe, Case, InputError, PointProbe, Recorder, Simulation


@pytest.fixture(autouse=True)
def case(biotcg):
    Path("a.toml").write_text(CASE)


@pytest.mark.slow
def test_a_changed_case_runs_as_on_the_command_line(biotcg):
    biotcg("run", "a.toml", "--set", "time.end=0.2", "--set", "probe.1.at=[0.5, 1]", "--output", "typed")
    case = Case("a.toml", {"time.end": 0.1}).changed({"probe.1.at": (np.float64(0.5), 1)})
    assert case.run()["steps"] == 5
    summary = case.changed({"time.end": 0.2}).run(resume=True)
    assert summary == json.loads(Path("a-results/summary.json").read_text())
    assert_same_run("a-results", "typed")
    with pytest.raises(InputError, match=r"a.toml: \[material\]: storage must not be negative"):
        case.changed({"material.storage": -1})


def test_a_loop_records_and_resumes_what_a_case_would():
    Case("a.toml", {"time.end": 0.3}).run("whole")
    for end in (0.14, 0.3):
        case = Case("a.toml", {"time.end": end})
        simulation = case.simulation()
        with Recorder(simulation, "parts", probes=case.probes, pictures=False, resume=True) as recorder:
            for step in case.steps(simulation):
                recorder.record(step)
    assert_same_run("parts", "whole")
    assert frames("parts") == [0, 0.14, 0.2, 0.3]
    with pytest.raises(InputError, match="earlier run"):
        Recorder(case.simulation(), "parts")
    with pytest.raises(InputError, match="probes are not those"):
        Recorder(case.simulation(), "parts", probes=[BoundaryProbe("a", "top")], resume=True)
    with pytest.raises(InputError, match="outside the mesh"):
        Recorder(case.simulation(), "parts", probes=[PointProbe("a", (9, 9))], overwrite=True)
    assert_same_run("parts", "whole")


@pytest.mark.parametrize("pacing", [{"growth": 1.2}, {"tolerance": 1e-2}])
def test_a_saved_simulation_goes_on_as_it_would_have(pacing):
    problem = loaded_block(unit_mesh(refine=1))
    whole, resumed = (Simulation(problem, CG(2), 1, solver="multigrid") for _ in range(2))
    for step in whole.steps(1, 0.02, **pacing):
        if step.number == 5:
            whole.save("saved.npz", notes={"mine": 3})
            force = step.force("bottom")
    assert resumed.resume("saved.npz") == {"mine": 3}
    assert resumed.steps_taken == 5 and resumed.state.force("bottom") == pytest.approx(force, rel=1e-12)
    assert difference(last_step(resumed, 1, 0.02, **pacing), step) < 1e-12
    dry = package.Problem(problem.mesh, package.Material(density=1, lame_lambda=1, shear_modulus=1))
    with pytest.raises(InputError, match="has the fields displacement, pressure"):
        Simulation(dry, CG(2), 1).resume("saved.npz")


def test_a_script_resumes_a_checkpoint_of_format_1():
    simulation = Case(STORED / "case.toml").simulation()
    simulation.resume(STORED / "checkpoint.npz")
    assert simulation.state.probe((0.3, 1.4)).pressure == pytest.approx(
        table(STORED / "probes.csv")["a.p"][-1]
    )


MIXED = """
mesh = {shape = "rectangle", size = [1, 3], cells = [1, 3], refine = 1, regions = {clay = "y < 1", steel = "1 < y < 2", cover = "y > 2"}}
space = {degree = 1}
time = {end = 4e5, step = 1e5, scheme = "dg", degree = 0}
load = {heat_source = 2}
boundary = [
    {on = ["left", "right", "bottom"], roller = true},
    {on = "top", normal_load = 1e5},
    {on = "bottom", pressure = 0, heat_exchange = 4, ambient_temperature = 300},
    {on = "left", heat_flux = -10},
]
point = [{at = [0.5, 1.5], heat_source = 3}]
probe = [{name = "a", at = [0.3, 0.4]}, {name = "b", at = [0.3, 1.4]}, {name = "c", on = "left"}]
[materials]
cover = {density = 0, youngs_modulus = 1e8, poisson_ratio = 0.3}
steel = {density = 7850, inertia = false, youngs_modulus = 2e11, poisson_ratio = 0.3, expansion = 1e-5, conductivity = 45, specific_heat = 470, reference_temperature = 293}
[materials.clay]
"""  # noqa: E501


@pytest.mark.slow
def test_a_case_with_three_kinds_of_material_is_recorded_and_resumed(biotcg):
    Path("b.toml").write_text(
        MIXED + "\n".join(f"{key} = {json.dumps(value)}" for key, value in HEATED.items())
    )
    biotcg("run", "b.toml", "--output", "whole")
    biotcg("run", "b.toml", "--set", "time.end=2e5", "--set", "output.pictures=false")
    python("-m", "biotcg", "run", "b.toml", "--resume", "--set", "output.pictures=false", ranks=2)
    probes, resumed = (table(f"{each}/probes.csv") for each in ("whole", "b-results"))
    assert np.array(list(resumed.values())) == pytest.approx(
        np.array(list(probes.values())), rel=1e-7, nan_ok=True
    )
    assert np.isnan(probes["b.p"]).all() and probes["b.T"][-1] > 293
    assert probes["c.heat_outflow"] == pytest.approx(-20)
    grid = last_frame(Path("whole"))[1]
    clay, cover = vtk_values(grid, (0.3, 0.4)), vtk_values(grid, (0.3, 2.4))
    assert (clay["pressure"], clay["temperature"]) == pytest.approx((probes["a.p"][-1], probes["a.T"][-1]))
    assert np.isnan([cover["temperature"], *cover["heat_flux"]]).all() and np.isfinite(cover["stress"]).all()


@pytest.mark.slow
def test_the_guide_adds_a_condition_by_one_file_and_one_export():
    guide = (ROOT / "docs/architecture.md").read_text("utf-8")
    source, export = re.findall(r"```python\n(.*?)```", guide, re.DOTALL)
    shutil.copytree(ROOT / "biotcg", "copy/biotcg")
    Path("copy", source.splitlines()[0].removeprefix("# ")).write_text(source)
    with open("copy/biotcg/_api.py", "a") as api:
        api.write(export)
    changes = {
        "boundary.1": {"on": "bottom", "foundation": 4},
        "boundary.2.normal_load": 2,
        "material.density": 0,
    }
    changes |= {"material.lame_lambda": 0, "material.biot_coefficient": 0, "space.degree": 1}
    script = (
        f"from biotcg import *; case = Case('a.toml', {changes}); "
        "print(isinstance(case.problem.conditions[0], Foundation), "
        "case.simulation().step(1).probe((0.5, 2)).displacement[1])"
    )
    found, settlement = python("-c", script, PYTHONPATH="copy").stdout.split()
    assert found == "True" and float(settlement) == pytest.approx(-2 / 4 - 2 * 2 / 6)
