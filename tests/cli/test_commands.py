"""`biotcg run`, `check`, `convergence` and `example`."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import SHARED, cli, needs_shared, python, slow, table
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from runs import EXAMPLES, QUIET, last_frame, vtk_values
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter

from biotcg import InputError
from biotcg.cases.case import Setup


def test_a_new_users_path_from_example_to_pictures(biotcg):
    assert "terzaghi" in biotcg("example").out
    biotcg("example", "column")
    name = '_a, "b" <$x_{$> \u00e9/..'
    Path("column.toml").write_text(Path("column.toml").read_text().replace('"middle"', json.dumps(name)))
    assert "exists and differs" in biotcg("example", "column", status=2).err
    assert re.search(
        r"left, right, bottom, top.*16,826 a step.*GiB", biotcg("check", "column.toml").out, re.DOTALL
    )
    assert not biotcg("run", "column.toml").err

    results = Path("column-results")
    probes, energy = table(results / "probes.csv"), table(results / "energy.csv")
    assert probes["t"].tolist() == [round(0.002 * n, 3) for n in range(101)]
    assert (probes[f"{name}.u_y"][-1], probes[f"{name}.p"][-1]) == pytest.approx(
        (1.41966058e-3, -11417.71942), rel=1e-4
    )
    assert sum(energy[part] for part in ("kinetic", "elastic", "storage", "dissipated")) == pytest.approx(
        energy["work"]
    )
    summary = json.loads((results / "summary.json").read_text())
    assert (summary["steps"], summary["unknowns_per_step"], summary["case"]["space"]["degree"]) == (
        100,
        16826,
        2,
    )
    assert all(
        (results / f"{picture}.png").stat().st_size > 10_000 for picture in ("fields", "probes", "energy")
    )
    times, grid = last_frame(results)
    assert times == pytest.approx(np.linspace(0, 0.2, 11))
    assert vtk_values(grid, (0.5, 5))["pressure"] == pytest.approx(probes[f"{name}.p"][-1], rel=1e-6)

    before = (results / "probes.csv").read_bytes()
    (results / "notes.txt").write_text("mine")
    assert "--overwrite" in biotcg("run", "column.toml", status=2).err
    biotcg(
        "run",
        "column.toml",
        "--overwrite",
        "--set",
        "boundary.1.on=left",
        "--set",
        "material.density=0",
        status=2,
    )
    assert (results / "probes.csv").read_bytes() == before
    biotcg("run", "column.toml", "--overwrite", "--set", "time.end=0.004", *QUIET)
    assert sorted(path.name for path in results.rglob("*.*")) == [
        "checkpoint.h5",
        "checkpoint.npz",
        "energy.csv",
        "notes.txt",
        "probes.csv",
        "summary.json",
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "simplices"), [(2, False), (2, True), (3, False), (3, True)])
def test_vtk_interpolates_the_written_fields_exactly(biotcg, dimension, simplices):
    Path("a.toml").write_text(
        f"""time = {{end = 1, step = 1, degree = 1}}
        [mesh]
        shape = "{"rectangle" if dimension == 2 else "box"}"
        size = {[2] * dimension}
        cells = {[1] * dimension}
        refine = 1
        [exact]
        displacement = {["t * x^2 * y", "t * y^2", "t * z^3"][:dimension]}
        pressure = "t * x * y"
        [material]
        density = 0
        lame_lambda = 2
        shear_modulus = 1
        biot_coefficient = 1
        storage = 1
        mobility = 3"""
    )
    biotcg(
        "run", "a.toml", "--set", f"mesh.simplices={json.dumps(simplices)}", "--set", "output.pictures=false"
    )
    grid = last_frame(Path("a-results"))[1]
    x, y, z = 0.3, 0.8, 0.5 * (dimension == 3)
    found = vtk_values(grid, (x, y, z))
    strain, shear = np.array([2 * x * y, 2 * y, 3 * z**2]), x**2
    assert found["displacement"] == pytest.approx([x**2 * y, y**2, z**3], abs=1e-6)
    assert found["stress"] == pytest.approx([*(2 * strain.sum() + 2 * strain - x * y), shear, 0, 0], abs=1e-5)
    assert found["flux"] == pytest.approx([-3 * y, -3 * x, 0], abs=1e-5)
    sizes = vtkCellSizeFilter(input_data=grid)
    sizes.Update()
    assert vtk_to_numpy(
        sizes.GetOutput().GetCellData().GetArray("Area" if dimension == 2 else "Volume")
    ).sum() == pytest.approx(2**dimension)


@pytest.mark.slow
@needs_shared
def test_the_public_cases_run_unchanged(biotcg):
    biotcg("run", SHARED / "cases/column.toml", *QUIET)
    probes = table("column-results/probes.csv")
    assert (probes["mid.u_y"][-1], probes["mid.p"][-1]) == pytest.approx(
        (1.41966058e-3, -11417.71942), rel=1e-4
    )
    biotcg("run", SHARED / "cases/manufactured.toml", *QUIET)
    errors = json.loads(Path("manufactured-results/summary.json").read_text())["errors"]
    # The paper's coarser quadrature reads these errors a little differently.
    assert list(errors["L2"].values()) == pytest.approx([4.7293e-4, 5.6200e-4, 1.7625e-4], rel=2e-3)


LONG_EXAMPLES = (
    "convergence",
    "earthquake",
    "l-block",
    "oedometer",
    "pumped-well",
    "slow-wave",
    "soft-clay",
    "triaxial",
    "tunnel",
)


@pytest.mark.parametrize(
    "name",
    [
        slow(name) if name in LONG_EXAMPLES else name
        for name in sorted(path.stem for path in EXAMPLES.glob("*.toml"))
        # These take long, and their own tests look at the energy.
        if name not in ("dam", "doublet", "excavation", "injection")
    ],
)
def test_every_example_runs_and_balances_its_energy(biotcg, name):
    biotcg("example", name)
    biotcg("run", f"{name}.toml", "--set", "mesh.refine=0", *QUIET)
    energy = table(f"{name}-results/energy.csv")
    held = energy["kinetic"] + energy["elastic"] + energy["storage"]
    assert held + energy["dissipated"] - energy["work"] == pytest.approx(held[0], abs=1e-9 * abs(held).max())


def test_convergence_with_and_without_an_exact_solution(biotcg):
    rows = re.findall(
        r"^ +1 .*", biotcg("convergence", EXAMPLES / "convergence.toml", "--levels", 0, 1).out, re.MULTILINE
    )
    assert [float(word) for word in rows[0].split()[2::2]] == pytest.approx([3] * 3, abs=0.1)
    text = biotcg(
        "convergence",
        EXAMPLES / "energy.toml",
        "--set",
        "time.end=0.1",
        "--set",
        "time.step=0.025",
        "--set",
        "mesh.refine=0",
    ).out
    assert float(text.splitlines()[-1].split()[-1]) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("material.densty=1", r'\[material\]: there is no key "densty" here. Did you mean "density"'),
        ("tme.end=1", 'Did you mean "time"'),
        ("material.storage=-1", r"\[material\]: storage must not be negative"),
        ("material.storage=nan", r"\[material\]: storage: must be finite"),
        ("material.storage=1e-8 * (x - 0.5)", r"\[material\]: storage must not be negative"),
        ("material.expansion=1e-5", "add the missing conductivity"),
        ("time.step=0", r"\[time\]: step: must be greater than 0"),
        ("time.step=1e-12", "more than 1e\\+09 steps"),
        ("time.end=-1", "must lie after start"),
        ("time.degree=0", r"\[time\]: the time degree of cG"),
        ("space.degree=2.5", r"\[space\]: degree: must be a"),
        (
            "boundary.2.on=Botom",
            r'\[\[boundary\]\] 2: the mesh has no boundary "Botom". Did you mean "bottom"\? It has: ',
        ),
        ("boundary.2.flux=1", r"\[\[boundary\]\] 2: flux: it conflicts with the Pressure"),
        ("boundary.2.traction=[0, 1, 2]", r"\[\[boundary\]\] 2: traction: .*2 components"),
        ("boundary.2.normal_load=1 / t", r"\[\[boundary\]\] 2: normal_load: .*no finite value at t = 0"),
        ("boundary.2.normal_load=cos(w * t)", 'no variable "w"'),
        ("boundary.2.normal_load={file = 'none.csv'}", "normal_load: there is no file"),
        ("load.source=sqrt(x - 0.5)", "load is not finite"),
        ("initial.pressure=1 / x", "initial pressure is not finite"),
        ("initial.temperature=300", r"\[initial\]: this material has no temperature"),
        ("probe.1.at=[3, 5]", r"\[\[probe\]\] 1: at: the point \(3, 5\) lies outside"),
        ("probe.1.name='=1+1'", "not start with"),
        ("mesh.refine=12", r"\[mesh\]: the problem is too large for memory"),
        ("mesh.cells=[1000000, 1000000]", "too large for memory"),
        ("mesh.file=a.msh", "either file, or shape"),
        ("mesh.regions.deep=y < -1", "selects no cell"),
        ("solver.petsc.pc_python_type=os.system", "would import Python code"),
        ("solver.petsc.ksp_view=ascii:notes.txt", "may only be true"),
        ("boundary.9.on=top", "from 1 to 2"),
    ],
)
def test_bad_input_exits_with_the_file_the_key_and_no_traceback(biotcg, setting, message):
    for command in ("check", "run"):
        error = biotcg(command, EXAMPLES / "column.toml", "--set", setting, status=2).err
        assert re.search(f"column.toml: .*{message}", error) and "Traceback" not in error
    assert not list(Path().glob("column-results/*"))


def test_a_region_without_a_material_is_named(biotcg):
    text = (EXAMPLES / "layered-waves.toml").read_text()
    Path("a.toml").write_text(re.sub(r"\[materials.rock\].*?\n\n", "", text, flags=re.DOTALL))
    assert "in region rock, have no material" in biotcg("check", "a.toml", status=2).err


KEYS = [
    "mesh.size",
    "mesh.cells",
    "material.mobility",
    "material.stiffness",
    "material.density",
    "time.times",
    "time.growth",
]
KEYS += [
    "time.tolerance",
    "boundary.1.on",
    "boundary.2.traction",
    "boundary.2.absorbing",
    "probe.1.at",
    "initial.velocity",
]
KEYS += [
    "load.body_force",
    "load.source",
    "exact.displacement",
    "solver.petsc",
    "output.fields_every",
    "materials.a",
]
ATOMS = st.sampled_from(
    [
        "0",
        "1",
        "-1",
        "2.5",
        "1e300",
        "inf",
        "true",
        "'x'",
        "'t'",
        "'top'",
        "''",
        "{}",
        "{file = ''}",
        "1979-05-27",
    ]
)


def lists_of(inner):
    return st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(KEYS), st.recursive(ATOMS, lists_of))
def test_any_value_gives_a_problem_or_a_clear_refusal(key, value):
    try:
        assert Setup(EXAMPLES / "column.toml", ["mesh.refine=0", f"{key}={value}"]).problem.conditions
    except InputError as error:
        assert re.match(r".*column.toml: (\[|give either)", str(error))


def test_two_ranks_print_once_and_write_fields_that_vtk_reads(tmp_path):
    done = cli("run", EXAMPLES / "column.toml", "--set", "time.end=0.02", ranks=2, cwd=tmp_path)
    assert done.stdout.count("Results are in") == 1 and "%|" not in done.stderr
    grid = last_frame(tmp_path / "column-results")[1]
    assert grid.GetNumberOfCells() == 192
    assert vtk_values(grid, (0.5, 5))["pressure"] == pytest.approx(
        table(tmp_path / "column-results/probes.csv")["middle.p"][-1], rel=1e-6
    )
    refused = cli("run", EXAMPLES / "column.toml", ranks=2, cwd=tmp_path, status=2)
    assert refused.stderr.count("earlier run") == 1 and "Traceback" not in refused.stderr


@pytest.mark.slow
def test_an_error_on_one_rank_ends_all(tmp_path):
    code = (
        "import sys, firedrake as fd, biotcg.cases.case as case; from biotcg.cli import main; "
        "fd.COMM_WORLD.rank and setattr(case, 'build_mesh', lambda *_: 1 / 0); "
        f"sys.exit(main(['check', {str(EXAMPLES / 'column.toml')!r}]))"
    )
    assert "ZeroDivisionError" in python("-c", code, ranks=2, cwd=tmp_path, status=1).stderr


def test_csv_files_keep_full_precision(biotcg):
    biotcg("run", EXAMPLES / "column.toml", "--set", "time.end=0.01", *QUIET)
    *_, row = csv.DictReader(Path("column-results/probes.csv").read_text().splitlines())
    assert len(row["middle.p"]) >= 16
