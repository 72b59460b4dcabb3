"""`biotcg fit`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import SHARED, cli, needs_shared, table
from scipy import special

from biotcg import Case
from biotcg.cases.fit_files import FitFiles

AQUIFER = """
# Pressures are heads in metres, so the mobility is the conductivity. The rigid skeleton takes no part.
[mesh]
shape = "rectangle"
axisymmetric = true
origin = [0.2, 0]
size = [20000, {thickness}]
cells = [60, 1]
grading = [1e5, 1]

[material]
density = 0
youngs_modulus = 1
poisson_ratio = 0
biot_coefficient = 0
storage = {storage}
mobility = {mobility}

[time]
end = {end}
step = 1
growth = 1.25

[[boundary]]
on = "all"
displacement = [0, 0]

[[boundary]]
on = "left"
flux = "{rate} / 86400 / (2 * pi * 0.2 * {thickness})"

[[parameter]]
key = "material.mobility"
bounds = [1e-6, 1e-1]

[[parameter]]
key = "material.storage"
bounds = [1e-7, 1e-2]
"""
LEAK = """
[[boundary]]
on = "top"
exchange = 3e-7
ambient = 0

[[parameter]]
key = "boundary.3.exchange"
bounds = [1e-10, 1e-5]
"""
PIEZOMETER = """
[[probe]]
name = "r{0}"
at = [{0}, {1}]

[[observation]]
of = "r{0}.p"
data = {{ file = "{2}-{0}m.csv", time_unit = "min", scale = -1 }}
"""


def pumping_test(name, radii, more="", **values):
    piezometers = "".join(PIEZOMETER.format(radius, values["thickness"] / 2, name) for radius in radii)
    Path("well.toml").write_text(AQUIFER.format(**values) + more + piezometers)


def found(name, directory="well-fit"):
    return [each[name] for each in json.loads(Path(directory, "fit.json").read_text())["parameters"].values()]


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(("mobility", "storage"), [(10, 0.1), (0.1, 10)])
def test_oude_korendijk(biotcg, mobility, storage):
    for radius in (30, 90):
        shutil.copy(SHARED / f"field-data/oude-korendijk-{radius}m.csv", ".")
    starts = {"mobility": mobility * 66 / 86400, "storage": storage * 2.5e-5}
    pumping_test("oude-korendijk", (30, 90), thickness=7, rate=788, end=51000, **starts)
    biotcg("fit", "well.toml")
    assert found("value") == pytest.approx([66.09 / 86400, 2.541e-5], rel=0.01)
    assert found("standard_error") == pytest.approx([1.64 / 86400, 0.239e-5], rel=0.1)
    assert json.loads(Path("well-fit/fit.json").read_text())["rmse"] == pytest.approx(0.0501, abs=1e-4)


@pytest.mark.slow
@needs_shared
def test_dalem_with_its_leaky_aquitard(biotcg):
    radii = (30, 60, 90, 120)
    for radius in radii:
        shutil.copy(SHARED / f"field-data/dalem-{radius}m.csv", ".")
    pumping_test("dalem", radii, LEAK, thickness=37, rate=761, end=29400, mobility=1e-4, storage=2e-4)
    biotcg("fit", "well.toml")
    assert found("value") == pytest.approx([45.33 / 86400, 4.762e-5, 1 / (331.1 * 86400)], rel=0.03, abs=0)


@pytest.fixture
def theis(biotcg):
    """Drawdowns by Theis's formula for a conductivity of 1e-3 and a storage of 1e-4, with gaps."""
    minutes = np.geomspace(2, 100, 12)
    drawdowns = 800 / 86400 / (4 * np.pi * 1e-2) * special.exp1(30**2 * 1e-4 / (4e-3 * 60 * minutes))
    rows = [f"{t},{value}" for t, value in zip(minutes, drawdowns, strict=True)]
    Path("theis-30m.csv").write_text(
        "\n".join(["time,drawdown", "1,", "1.5,NaN", *rows, rows[-1], "100,#N/A"])
    )
    pumping_test("theis", [30], thickness=10, rate=800, end=6000, mobility=3e-4, storage=3e-4)
    return biotcg


@pytest.mark.slow
def test_a_fit_on_two_ranks_writes_a_case_that_runs(theis):
    assert "2 parameters, 13 readings" in theis("check", "well.toml").out
    cli("fit", "well.toml", "--solver", "multigrid", ranks=2)
    assert found("value") == pytest.approx([1e-3, 1e-4], rel=3e-3)
    assert (
        "# Pressures are heads" in Path("well-fit/fitted.toml").read_text()
        and Path("well-fit/fit.png").exists()
    )
    assert Case("well-fit/fitted.toml", {"solver.preset": "direct"}).fit("again")["runs"] < 4
    theis("run", "well-fit/fitted.toml", "--set", "output.pictures=false", "--set", "output.fields_every=0")
    assert table("fitted-results/probes.csv")["r30.p"][-1] == pytest.approx(-0.3689, rel=2e-3)
    assert "holds an earlier fit" in theis("fit", "well.toml", status=2).err


@pytest.mark.slow
def test_the_scale_of_a_series_is_a_number_to_fit(theis):
    Path("rate.csv").write_text("t,flux\n0,1e-3\n1e4,1e-3")
    known = ["material.mobility=1e-3", 'boundary.2.flux={file = "rate.csv"}', "parameter.1.bounds=[0, 5]"]
    theis(
        "fit", "well.toml", *(f"--set={each}" for each in (*known, "parameter.1.key=boundary.2.flux.scale"))
    )
    assert found("value") == pytest.approx([800 / 86.4 / (2 * np.pi * 0.2 * 10), 1e-4], rel=3e-3)
    assert "fit " in theis("check", "well-fit/fitted.toml").out


@pytest.mark.slow
def test_an_interrupted_fit_keeps_its_best_values(theis, monkeypatch):
    write = FitFiles.write

    def stop_soon(self, result):
        write(self, result)
        if result.iterations == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(FitFiles, "write", stop_soon)
        theis("fit", "well.toml", status=130)
    kept = found("value")
    assert kept[0] > 4e-4 and not json.loads(Path("well-fit/fit.json").read_text())["converged"]
    assert f"{kept[0]:.6g}" in theis("fit", "well.toml", "--resume").out.splitlines()[2]
    assert found("value") == pytest.approx([1e-3, 1e-4], rel=3e-3)


@pytest.mark.slow
def test_parameters_that_the_data_do_not_fix_are_named(theis):
    text = Path("well.toml").read_text().replace("mobility = 0.0003", "permeability = 3e-4\nviscosity = 1")
    more = '[[parameter]]\nkey = "material.viscosity"\nbounds = [0.01, 100]'
    Path("well.toml").write_text(text.replace("material.mobility", "material.permeability") + more)
    with pytest.warns(UserWarning) as caught:
        theis("fit", "well.toml", "--set", "parameter.2.bounds=[2e-4, 1e-2]")
    assert "cannot tell apart material.permeability and material.viscosity" in str(caught[0].message)
    assert "material.storage has ended on its bound, 0.0002" in str(caught[1].message)
    assert [each is None for each in found("standard_error")] == [True, False, True]


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("parameter.1.key=material.mobilty", '[[parameter]] 1: key: "material.mobilty" is not in the case'),
        ("parameter.1.key=boundary.2.flux", "is no number"),
        ("parameter.1.key=boundary.1.displacement", "an entry of it"),
        ("parameter.1.key=time.end", "cannot be fitted"),
        ("parameter.1.key=Material.Storage", "given twice"),
        ("parameter.2.bounds=[1e-3, 1]", "[[parameter]] 2: it starts at 0.0003, outside its bounds"),
        ("parameter.2.bounds=[1, 0]", "the lower one first"),
        (
            "observation.1.of=r31.p",
            '[[observation]] 1: no probe has the column "r31.p". Did you mean "r30.p"',
        ),
        ("time.end=3000", "at t = 6000, outside the run"),
        ("observation.1.data.scale=x", "scale must be a number"),
        ("observation.1.data.column=level", 'no single column "level"'),
    ],
)
def test_bad_input_is_refused_before_any_solve(theis, monkeypatch, setting, words):
    monkeypatch.setattr("biotcg.inverse.fitting.Simulation", None)
    assert words in theis("fit", "well.toml", "--set", setting, status=2).err
    assert not Path("well-fit").exists()
