"""Interfaces, anchors and sections in case files: their tables, frames, pictures and fits."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, table
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

CASE = """
time = {end = 2, step = 0.5, scheme = "dg", degree = 0}
output = {fields_every = 2}
boundary = [{on = "bottom", displacement = ZERO}, {on = "top", normal_load = "5e4 * t", pressure = 0}]
interface = [{on = "joint", normal_stiffness = "10 MPa/m", friction_angle = 30, leakance = "1e3 m/(Pa s)"}]
anchor = [{name = "prop", start = TOP, end = SKY, stiffness = 1e-3, from = 1}]
probe = [{name = "j", on = "joint", at = MIDDLE}, {name = "across", on = "joint"}]
section = [{name = "column", region = "all_of_it", start = FOOT, end = TOP, points = 9}]
[material]
density = 0
youngs_modulus = "100 MPa"
poisson_ratio = 0
biot_coefficient = 1
storage = 1e-10
mobility = 1e4
[mesh]
regions = {all_of_it = "x > -1"}
"""


def write_case(dimension):
    text, axis = CASE, "xyz"[dimension - 1]
    for name, height in {"TOP": 8, "SKY": 9, "MIDDLE": 4, "FOOT": 0}.items():
        text = text.replace(name, str([0.5] * (dimension - 1) + [height]))
    text += f'shape = "{["rectangle", "box"][dimension - 2]}"\n'
    text += f'interfaces = {{joint = "abs({axis} - 4 m) < 1 mm"}}\n'
    text += f"size = {[1] * (dimension - 1) + [8]}\ncells = {[2] * (dimension - 1) + [4]}\n"
    Path("a.toml").write_text(text.replace("ZERO", str([0] * dimension)))


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_case_writes_the_tables_frames_and_pictures_of_its_joints(biotcg, dimension):
    write_case(dimension)
    assert "joint" in biotcg("check", "a.toml").out
    biotcg("run", "a.toml", "--output", ".")
    probes, along, section = map(table, ("probes.csv", "interfaces/joint.csv", "sections/column.csv"))
    assert probes["j.opening"] == pytest.approx(-5e-3 * probes["t"], abs=1e-8)
    assert probes[f"across.force_{'xyz'[dimension - 1]}"] == pytest.approx(-5e4 * probes["t"], abs=1e-2)
    assert probes["prop.force"] == pytest.approx(1e-3 * 9e-3 * np.maximum(probes["t"] - 1, 0), abs=1e-10)
    assert along["normal_stress"] == pytest.approx(-5e4 * along["t"], abs=1e-2) and set(along["t"]) == {
        0,
        1,
        2,
    }
    assert section["normal_force"] == pytest.approx(-5e4 * section["t"], rel=1e-3)
    reader = vtkXMLGenericDataObjectReader(file_name=str(max(Path("interfaces").glob("*.vtu"))))
    reader.Update()
    assert vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("opening")) == pytest.approx(
        -0.01, rel=1e-5
    )
    drawn = json.loads(Path("summary.json").read_text())["report"]["files"]
    assert {"interfaces/joint.png", "sections/column.png"} <= set(drawn)
    assert "Interfaces are red. Anchors are blue." in Path("report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_case_resumes_on_other_ranks(biotcg):
    write_case(2)
    sheared = ["--set", 'load.force_density=["500 * t", 0]', "--set", "material.mobility=1e-7"]
    biotcg("run", "a.toml", "--output", "whole", *sheared)
    biotcg("run", "a.toml", "--output", "parts", "--set", "time.end=1", *sheared)
    cli("run", "a.toml", "--output", "parts", "--resume", *sheared, ranks=2)
    # A cut between two cells may take the stress of either.
    for name, share in (("probes.csv", 1e-6), ("interfaces/joint.csv", 1e-6), ("sections/column.csv", 1e-3)):
        ours, theirs = (np.array(list(table(Path(each, name)).values())) for each in ("parts", "whole"))
        assert (abs(ours - theirs).max(axis=1) <= share * abs(theirs).max(axis=1) + 1e-9).all()


@pytest.mark.slow
def test_a_fit_finds_a_joints_stiffness(biotcg):
    write_case(2)
    Path("read.csv").write_text("t,opening\n1,-0.002\n2,-0.004\n")
    fitted = '[[parameter]]\nkey = "interface.1.normal_stiffness"\nbounds = [1e6, 1e9]\n'
    fitted += '[[observation]]\nof = "j.opening"\ndata = {file = "read.csv"}\n'
    Path("a.toml").write_text(Path("a.toml").read_text() + fitted)
    biotcg("fit", "a.toml", "--output", ".")
    assert [
        each["value"] for each in json.loads(Path("fit.json").read_text())["parameters"].values()
    ] == pytest.approx([2.5e7], rel=1e-4)
