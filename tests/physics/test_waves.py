"""Ground motion, sources, receivers and absorbing layers."""

import shutil
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import ufl
from helpers import SHARED, cli, difference, last_step, material, needs_shared, on_ranks, table, unit_mesh
from hypothesis import given
from hypothesis import strategies as st
from transfer import in_time, layer_on_rock

import biotcg
from biotcg import CG, Absorbing, InputError, Material, Problem, Simulation, TimeSeries
from biotcg.records.peer import parse_record

SITE = """
[mesh]
shape = "rectangle"
size = [2, 40]
cells = [1, 20]
regions = { soil = "y > 10", rock = "y < 10" }

[materials.soil]
density = 1800
lame_lambda = 2e8
shear_modulus = 8e7
relaxation = [{ fraction = 0.15, time = 0.06 }]
rayleigh = [0, 1e-3]

[materials.rock]
density = 2400
lame_lambda = 2.4e9
shear_modulus = 2.4e9

[[boundary]]
on = "left"
tied_to = "right"

[[probe]]
name = "top"
at = [1, 40]
acceleration = true

[[boundary]]
on = "bottom"
absorbing = true
"""
QUAKE = """incident_acceleration = [{ file = "quake.AT2", scale = 0.5 }, 0]

[time]
end = 4
step = 0.01
degree = 3
"""


def amplification(z):
    """Of the incident wave at the site's base. The rock only delays it."""
    modulus = 8e7 * (1 - 0.15 / (1 + 0.06 * z) + 1e-3 * z)
    return np.exp(-z * 10 / 1000) * layer_on_rock(z, 30, 1800, modulus, 2400 * 1000)


def write_record(path, values, header="NPTS= {count:6d}, DT=   .0100 SEC"):
    rows = ["".join(f"{value:15.7E}" for value in values[i : i + 5]) for i in range(0, len(values), 5)]
    titles = [
        "A test",
        "of random shaking",
        "ACCELERATION TIME SERIES IN UNITS OF G",
        header.format(count=len(values)),
    ]
    Path(path).write_text("\n".join(titles + rows) + "\n")


def site_errors(end):
    record, found = biotcg.read_time_series("quake.AT2"), table("site-results/probes.csv")
    errors = []
    for power, name in enumerate(("top.a_x", "top.v_x", "top.u_x")):
        exact = in_time(
            lambda z, power=power: amplification(z) / 2 / z**power,
            lambda t: np.interp(t, record.times, record.values),
            end,
            found["t"],
            samples=round(4 * end / 0.0005),
        )
        errors.append(np.abs(found[name] - exact).max() / np.abs(exact).max())
    return errors


@pytest.mark.slow
def test_a_layer_on_rock_under_a_record_across_a_resume(biotcg):
    noise = np.convolve(np.random.default_rng(3).standard_normal(291), np.hanning(12), "full")
    write_record("quake.AT2", 0.1 * noise)
    Path("site.toml").write_text(
        SITE + QUAKE + '[[receivers]]\nname = "well"\nstart = [1, 0]\nend = [1, 40]\npoints = 5'
    )
    assert "points a wavelength of the shear wave" in biotcg("check", "site.toml").out
    biotcg("run", "site.toml", "--set", "time.end=1.5", "--set", "output.pictures=false")
    cli("run", "site.toml", "--resume", "--set", "output.fields_every=0", ranks=2)
    assert max(site_errors(4)) < 2e-3
    line, top = table("site-results/receivers/well.csv"), table("site-results/probes.csv")
    assert line["v_x"][line["y"] == 40] == pytest.approx(top["top.v_x"], abs=1e-12)
    assert Path("site-results/receivers/well.png").exists() and Path("site-results/spectrum.png").exists()


@pytest.mark.slow
@needs_shared
def test_the_same_under_the_kobe_record(biotcg):
    shutil.copy(SHARED / "field-data/NIS090.AT2", "quake.AT2")
    Path("site.toml").write_text(SITE + QUAKE + "[output]\nfields_every = 0\npictures = false")
    biotcg("run", "site.toml", "--set", "time.end=16")
    assert max(site_errors(16)) < 2e-3


@pytest.mark.slow
def test_its_harmonic_amplification(biotcg):
    Path("site.toml").write_text(SITE + "incident_acceleration = [1, 0]\n[harmonic]\nfrequencies = [0.5, 1]")
    biotcg("run", "site.toml", "--set", "output.fields_every=0")
    sweep = "--set", "harmonic.frequencies={start = 0.5, end = 15, count = 30}"
    assert "30 frequencies from 0.5 to 15 Hz" in biotcg("check", "site.toml", *sweep).out
    biotcg("run", "site.toml", "--resume", *sweep)
    found = table("site-results/response.csv")
    exact = amplification(2j * np.pi * np.linspace(0.5, 15, 30))
    assert found["top.a_x.re"] + 1j * found["top.a_x.im"] == pytest.approx(exact, rel=1e-4)
    assert (
        Path("site-results/response.png").exists()
        and "fields/step000010.vtu" in Path("site-results/fields.pvd").read_text()
    )
    assert "do not begin with" in biotcg("run", "site.toml", "--resume", status=2).err


@given(st.lists(st.floats(-2, 2), min_size=1, max_size=23), st.booleans(), st.booleans())
def test_a_record_reads_back_under_either_header(values, old, packed):
    header = f"{len(values)}    0.0050    NPTS, DT" if old else f"NPTS={len(values):7d}, DT=   .0050 SEC,"
    words = [f"{value:.7E}" if packed and value < 0 else f" {value:.7E}" for value in values]
    rows = ["".join(words[i : i + 5]) for i in range(0, len(words), 5)]
    series = parse_record("\r\n".join(["title", "", "in units of g", header, *rows]))
    assert series.values == pytest.approx([*(9.80665 * np.array(values)), 0], rel=1e-7)
    assert series.times == pytest.approx(0.005 * np.arange(len(values) + 1))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a\nb\nc\n3 values\n1 2 3", "no line like"),
        ("a\nb\nc\nNPTS= 4, DT= .01 SEC\n1 2 3", "promises 4 values 0.01 s apart, and it has 3"),
        ("a\nb\nc\nNPTS= 2, DT= .01 SEC\n1 2 3", "it has 3"),
        ("a\nb\nc\nNPTS= 2, DT= .01 SEC\n1,5 2", 'line 5: "1,5" is no number'),
        ("a\nb\nVELOCITY IN UNITS OF CM/S\nNPTS= 1, DT= .01 SEC\n1", "units of cm/s"),
    ],
)
def test_a_faulty_record_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        parse_record(text)


def shaken(base, start=0.0, **options):
    problem = Problem(unit_mesh(), material(), [base, biotcg.Pressure("top", 0)], **options)
    return last_step(Simulation(problem, start=start, damped_steps=0), start + 1, 0.1)


def test_a_velocity_and_an_acceleration_move_a_boundary_as_their_integrals_do():
    def moved(x, t):
        return (1 + x[0]) * (1 - ufl.cos(3 * (t - 2))), 0.2 * (t - 2)

    options = {"start": 2, "initial_velocity": (0, 0.2)}
    expected = shaken(biotcg.Displacement("bottom", moved), **options)
    velocity = biotcg.Velocity("bottom", x=lambda x, t: 3 * (1 + x[0]) * ufl.sin(3 * (t - 2)), y=0.2)
    acceleration = biotcg.Acceleration("bottom", lambda x, t: (9 * (1 + x[0]) * ufl.cos(3 * (t - 2)), 0))
    assert max(difference(shaken(each, **options), expected) for each in (velocity, acceleration)) < 1e-10


def test_integrals_pass_the_samples_of_a_series_and_the_switches_of_a_formula():
    series = TimeSeries([0, 0.13, 0.13, 0.57], [1, 2, -1, 0])
    base = biotcg.Acceleration("bottom", (series, lambda x, t: ufl.conditional(t < 0.2345, 1, 0)))
    found = shaken(base).probe((0.5, 0))
    assert found.velocity == pytest.approx([0.13 * 1.5 - 0.22, 0.2345], abs=1e-9)
    assert found.displacement[1] == pytest.approx(0.2345 - 0.2345**2 / 2, abs=1e-11)


def test_a_velocity_that_comes_later_moves_on_from_where_the_boundary_is():
    conditions = [
        biotcg.Displacement("bottom", (0, 0)),
        biotcg.NormalLoad("top", 1, until=0.5),
        biotcg.Velocity("top", y=-0.1, from_=0.5),
    ]
    simulation = Simulation(Problem(unit_mesh(), material(density=0), conditions))
    before, after = (last_step(simulation, end, 0.1).probe((0.5, 1)).displacement[1] for end in (0.5, 1))
    assert before < -0.01 and after - before == pytest.approx(-0.05, abs=1e-12)


def moment_gaps():
    """By Betti's theorem, a source's field does the work on a uniform stress that its moment says."""
    gaps = []
    for dimension, ring, point in (
        (2, False, (0.5, 0.5)),
        (2, True, (0, 0.4)),
        (2, True, (0.3, 0.5)),
        (3, False, (0.3, 0.5, 0.6)),
    ):
        mesh = unit_mesh(dimension, simplices=dimension == 3)
        walls = biotcg.Roller(["left", "bottom", "front"][:dimension])
        source = biotcg.MomentTensor(point, {"xx": 2, "yy": lambda x, t: 3 * t, "zz": 5, "xy": 7})
        solid = Material(density=0, youngs_modulus=10, poisson_ratio=0.25)
        step = Simulation(Problem(mesh, solid, [walls, source], axisymmetric=ring), space_degree=1).step(1)
        # Under a unit stress along y, the strain is 0.1 along it and -0.025 across, or that of plane strain.
        work = 0.1 * 3 - 0.025 * 7 if ring or dimension == 3 else 0.09375 * 3 - 0.03125 * 2
        weight = 2 * np.pi * ufl.SpatialCoordinate(mesh)[0] if ring else 1
        side = fd.ds(biotcg.boundary_markers(mesh, "top" if dimension == 2 else "back"))
        gaps.append(abs(fd.assemble(weight * step.displacement[1] * side) / work - 1))
    return gaps


@pytest.mark.slow
def test_a_moment_tensor_does_its_work():
    assert max(moment_gaps() + on_ranks(2, moment_gaps)) < 1e-9


def lamb(size, layer, end):
    """A pulse of 1 Hz on a half-space with a shear speed of 1: the motion at four points, and the energy."""
    rock = Material(density=1, lame_lambda=1, shear_modulus=1)
    mesh = biotcg.rectangle(size, [4 * each for each in size], origin=(0, -size[1]))
    conditions = [
        biotcg.Roller("left"),
        Absorbing(["right", "bottom"], layer=layer),
        biotcg.PointForce((0, 0), lambda x, t: (0, -biotcg.ricker(t, 1))),
    ]
    points = [(1.5, 0), (3, 0), (2, -1.5), (0, -2)]
    rows = [
        [*np.ravel([step.probe(each).displacement for each in points]), step.energy.total]
        for step in Simulation(Problem(mesh, rock, conditions), solver="direct").steps(end, 0.1)
    ]
    return np.array(rows)[:, :-1].reshape(-1, 4, 2), np.array(rows)[:, -1]


@pytest.mark.slow
def test_a_layer_sends_back_under_a_hundredth_and_stays_quiet():
    exact, (found, energies) = lamb((14, 13), None, 14)[0], lamb((7, 7), 4, 76)
    sizes = np.linalg.norm(exact, axis=2).max(axis=0)
    sponge, dashpots = (
        (np.linalg.norm(each[:140] - exact, axis=2).max(axis=0) / sizes).max()
        for each in (found, lamb((7, 7), None, 14)[0])
    )
    assert sponge < 0.01 and dashpots > 0.05
    assert (np.linalg.norm(found[140:], axis=2) < 0.01 * sizes).all() and (np.diff(energies[40:]) <= 0).all()


def test_a_response_spectrum_meets_closed_forms():
    times, periods = np.linspace(0, 60, 12001), np.array([0.05, 0.5, 1])
    overshoot = 1 + np.exp(-np.pi * 0.05 / np.sqrt(1 - 0.05**2))
    assert biotcg.response_spectrum([-1e-3, *times], [0, *np.ones(len(times))], periods[1:]) == pytest.approx(
        overshoot, rel=5e-3
    )
    assert biotcg.response_spectrum(times, np.sin(2 * np.pi * times), periods)[[0, 2]] == pytest.approx(
        [1, 10], rel=2e-2
    )


@pytest.mark.slow
def test_check_warns_of_too_few_points(biotcg):
    Path("site.toml").write_text(
        SITE + 'incident_velocity = ["ricker(t, 40)", 0]\n[time]\nend = 1\nstep = 0.01'
    )
    with pytest.warns(UserWarning) as caught:
        biotcg("check", "site.toml")
    assert [
        unit in str(each.message) for unit, each in zip(("wavelength", "period"), caught, strict=True)
    ] == [True] * 2


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        (Absorbing("bottom", incident_velocity=(1, 0), incident_acceleration=(1, 0)), "not both"),
        (Absorbing("bottom", incident_velocity=(1, 0), layer=0.5), "would damp the incident wave"),
        (Absorbing("bottom", layer=-1), "must be positive"),
        (biotcg.Velocity("bottom", z=1), "no velocity along z"),
        (biotcg.Acceleration("bottom", x=lambda x, t: ufl.exp(-((x[0] - t) ** 2))), "sum of products"),
        (biotcg.MomentTensor((0.5, 0.5), {"xz": 1}), 'no component "xz"'),
    ],
)
def test_bad_conditions_are_refused_by_name(condition, words):
    with pytest.raises(InputError, match=words):
        Problem(unit_mesh(), material(), [condition])


def test_a_body_without_inertia_has_no_acceleration():
    problem = Problem(unit_mesh(), material(density=0), [biotcg.Displacement("bottom", (0, 0))])
    with pytest.raises(InputError, match="no acceleration"):
        Simulation(problem, CG(1)).state.probe((0, 0), acceleration=True)
