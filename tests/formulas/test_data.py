"""Values from samples and from a mesh's file; graded shapes; stress at probes and along lines."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from grounds import SOIL, WET
from helpers import cli, last_step, table
from hypothesis import given, settings
from hypothesis import strategies as st
from runs import last_frame, vtk_values

import biotcg
from biotcg import DG, InputError, Material, Problem, Samples, Simulation
from biotcg.mesh.shapes import describe_shape
from biotcg.records.samples import parse_samples
from biotcg.results.fields import _principal


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from(["profile", "grid", "scattered"]))
def test_samples_of_a_linear_function_give_that_function(seed, layout):
    random = np.random.default_rng(seed)
    slope = random.normal(size=2) * [layout != "profile", 1]
    points = np.array([(x, y) for x in (0, 0.3, 2) for y in (-1, 5, 8)])
    points = random.permutation(np.vstack([points, random.random((5 * (layout == "scattered"), 2))]))
    axes = {"y": points[:, 1]} | ({} if layout == "profile" else {"x": points[:, 0]})
    samples, mesh = Samples(points @ slope + 30, **axes), biotcg.rectangle((2, 8), (1, 4), 1)
    problem = Problem(mesh, Material(**WET | {"inertia": True}), initial_pressure=samples)
    assert Simulation(problem, DG(0), 1).state.probe((0.7, 3.1)).pressure == pytest.approx(
        slope @ (0.7, 3.1) + 30
    )


@pytest.mark.parametrize(
    "text",
    [
        "y,k\n0,1.5\n2,3\n",
        "Borehole 7\n\nY (m);k (m2)\n0;1,5\n2;3\n;\n",
        "# depth\nk\ty\n1.5\t0\n3\t2\n",
    ],
)
def test_samples_are_read_as_people_save_them(text):
    samples = parse_samples(text, None)
    assert (samples.coordinates["y"].tolist(), samples.values.tolist()) == ([0, 2], [1.5, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("depth,k\n0,1\n8,2", "must name the columns"),
        ("y,a,b\n0,1,1\n8,2,2", "choose one with `column`"),
        ("y,k\n0,1\n8,n/a", "line 3"),
        ("y,k\n0,1\n7,2", r"y from 0 to 7, do not cover the point \(0, 8\)"),
        ("y,k\n0,1\n4,1\n4,2\n8,2", "two different values at y = 4"),
        ("z,k\n0,1\n8,2", "vary along z"),
        ("x,y,k\n0,0,1\n1,4,1\n2,8,2", "one slanted line"),
        ("y,k\n0,1\n8,-1", "shear_modulus"),
    ],
)
def test_bad_samples_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        solid = Material(**SOIL | {"shear_modulus": parse_samples(text, None)})
        Problem(biotcg.rectangle((2, 8), (1, 4), 1), solid)


CASE = """
space = {degree = 1}
time = {end = 1, step = 1, scheme = "dg", degree = 0}
load = {gravity = [0, -10]}
boundary = [{on = ["left", "right", "bottom"], roller = true}, {on = "top", normal_load = 1e5}]
probe = [{name = "a", at = [1, 8]}, {name = "b", at = [0.3, 3], stress = true}]
profile = [{name = "down", start = [1, 8], end = [1, 0], points = 5}]
[mesh]
refine = 1
%s
[material]
inertia = false
poisson_ratio = 0.2
%s
"""


def write_column(path):
    """Its modulus is 1, 2, 3 and 4 times 9 MPa in the cells from the top, and its density 2000 - 100 y."""
    shape = describe_shape("rectangle", (2, 8), (1, 4), False)
    points, cells = np.pad(shape.points, [(0, 0), (0, 1)]), shape.cells
    middles = points[cells].mean(axis=1)
    turns = np.arctan2(*(points[cells] - middles[:, None]).T[1::-1]).T
    cells = np.take_along_axis(cells, turns.argsort(axis=1), axis=1)
    mesh = meshio.Mesh(
        points, [("quad", cells)], {"rho": 2000 - 100 * points[:, 1]}, {"E": [4.5e6 * (9 - middles[:, 1])]}
    )
    meshio.write(path, mesh, {"vtu": "vtu", "msh": "gmsh22"}[path[-3:]])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "ranks"), [("a.vtu", 2), ("a.msh", 1)])
def test_fields_of_the_meshs_file_give_the_material(biotcg, name, ranks):
    write_column(name)
    Path("a.toml").write_text(
        CASE % (f'file = "{name}"', 'youngs_modulus = {field = "E"}\ndensity = {field = "rho"}')
    )
    cli("run", "a.toml", ranks=ranks) if ranks > 1 else biotcg("run", "a.toml")
    load = np.polynomial.Polynomial([1e5 + 128e3, -2e4, 500]).integ()
    settlement = sum((load(8 - 2 * i) - load(6 - 2 * i)) / (1e7 * (i + 1)) for i in range(4))
    assert table("a-results/probes.csv")["a.u_y"][-1] == pytest.approx(-settlement, rel=1e-9)
    assert (
        'Did you mean "rho"' in biotcg("check", "a.toml", "--set", "material.density.field=rh", status=2).err
    )


def test_stress_at_probes_along_lines_and_by_principal_values(biotcg):
    Path("rho.csv").write_text("y,rho\n0,2000\n8,2000\n")
    shape = 'shape = "rectangle"\nsize = [2, 8]\ncells = [1, 4]'
    Path("a.toml").write_text(CASE % (shape, 'youngs_modulus = 9e6\ndensity = {file = "rho.csv"}'))
    biotcg("run", "a.toml")
    probes, line = table("a-results/probes.csv"), table("a-results/profiles/down.csv")
    found = [probes[f"b.stress_{key}"][-1] for key in ("xx", "yy", "zz", "xy")]
    assert found == pytest.approx([-5e4, -2e5, -5e4, 0], abs=1e-4)
    assert line["stress_yy"][line["t"] == 1] == pytest.approx(-1e5 - 2e4 * np.linspace(0, 8, 5))
    assert Path("a-results/profiles/down.png").stat().st_size > 10_000
    principal = vtk_values(last_frame(Path("a-results"))[1], (0.3, 3))["principal_effective_stress"]
    assert principal == pytest.approx([-2e5, -5e4, -5e4], rel=1e-5)
    Path("rho.csv").write_text("y,rho\n0,2000\n8,2100\n")
    assert "density" in biotcg("run", "a.toml", "--resume", "--set", "time.end=2", status=2).err


def test_the_hoop_stress_of_a_thick_pipe_is_lames():
    mesh = biotcg.rectangle((1, 0.2), (8, 1), 1, origin=(1, -3), grading=(2, 1))
    conditions = [biotcg.Roller(["top", "bottom"]), biotcg.NormalLoad("left", 3)]
    step = last_step(Simulation(Problem(mesh, Material(**SOIL), conditions, axisymmetric=True), DG(0)), 1, 1)
    stress = step.probe((1.5, -2.9), stress=True).stress
    assert (stress[0, 0], stress[2, 2]) == pytest.approx((1 - 4 / 2.25, 1 + 4 / 2.25), rel=1e-4)


@given(st.floats(0.01, 100), st.integers(2, 9), st.floats(-1e3, 1e3))
def test_a_graded_shape_keeps_its_size_and_has_the_ratio(ratio, count, corner):
    shape = describe_shape("box", (3, 1, 1), (count, 1, 1), False, (corner, 0, 0), (ratio, 1, 1))
    planes = np.unique(shape.points[:, 0])
    widths = np.diff(planes)
    assert (planes[0], widths.sum(), widths[-1] / widths[0]) == pytest.approx((corner, 3, ratio), abs=1e-6)


@given(st.lists(st.sampled_from([0, 1, -1, 0.3, 1e-3]), min_size=6, max_size=6), st.floats(-1e3, 1e3))
def test_principal_values_are_lapacks(entries, mean):
    stress = np.array([entries]) + mean * (np.arange(6) < 3)
    expected = np.linalg.eigvalsh(stress[0, [[0, 3, 5], [3, 1, 4], [5, 4, 2]]])
    assert _principal(stress)[0] == pytest.approx(expected, abs=1e-6)


def test_samples_may_have_a_row_of_units(tmp_path):
    (tmp_path / "k.csv").write_text("y,k\nm,m2\n0,1e-12\n5,3e-12\n")
    samples = biotcg.read_samples(tmp_path / "k.csv", "k")
    assert (samples.coordinates["y"].tolist(), samples.values.tolist()) == ([0, 5], [1e-12, 3e-12])
