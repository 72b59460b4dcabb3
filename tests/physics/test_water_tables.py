"""Ground above a water table, against exact solutions, Charny's formula and OpenGeoSys."""

import json

import firedrake as fd
import numpy as np
import pytest
from helpers import cli, last_step, table
from hypothesis import given
from hypothesis import strategies as st
from runs import QUIET
from scipy import integrate, optimize

import biotcg
from biotcg import (
    DG,
    Displacement,
    InputError,
    Pressure,
    Problem,
    Rain,
    Roller,
    Seepage,
    Simulation,
    WaterLevel,
)
from biotcg.formulas.evaluation import Formulas
from biotcg.physics.retention import Retention

WEIGHT, GRAVITY, K = 1e4, (0, -10), 1e-5
"""Of water in N/m^3; and the hydraulic conductivity in m/s."""
SAND = {"model": "van-genuchten", "alpha": 14.5 / WEIGHT, "n": 2.68, "residual": 0.1}
LOAM = SAND | {"alpha": 3.6 / WEIGHT, "n": 1.56}
SILT = SAND | {"alpha": 1 / WEIGHT, "n": 2.2}
WALLS = Roller(["left", "right", "bottom"])


def soil(retention, **changes):
    values = dict(density=2000, inertia=False, youngs_modulus=5e7, poisson_ratio=0.3, biot_coefficient=1)
    values |= dict(storage=2e-10, mobility=K / WEIGHT, porosity=0.4, fluid_density=1000, retention=retention)
    return biotcg.Material(**{key: value for key, value in (values | changes).items() if value is not None})


def saturation(curve, p):
    effective = (1 + (curve["alpha"] * np.maximum(-p, 0)) ** curve["n"]) ** (1 / curve["n"] - 1)
    return curve["residual"] + (1 - curve["residual"]) * effective


def column(material, conditions, height=2.0, cells=20, **start):
    start = {"gravity": GRAVITY, "equilibrium": True} | start
    return Problem(biotcg.rectangle((0.1, height), (1, cells)), material, [WALLS, *conditions], **start)


def dam(material, cells=8, upstream=9, **shape):
    conditions = [Displacement("bottom", (0, 0)), WaterLevel("left", upstream), WaterLevel("right", 2)]
    mesh = biotcg.rectangle((10, 10), (cells, cells), **shape)
    return Problem(mesh, material, conditions, gravity=GRAVITY, equilibrium=True)


@given(st.floats(1.05, 6), st.floats(-4, 3), st.booleans())
def test_the_curves_rise_with_the_pressure_and_are_those_of_the_textbook(n, exponent, gardner):
    one, x = fd.Constant(1.0), 10**exponent
    curve = Retention((), one, fd.Constant(n), fd.Constant(0.1), gardner, one, one, None, one, one)
    pressures = [fd.Constant(each) for each in (-1.1 * x, -x, 0.0, x)]
    full, open_ = (
        Formulas([of(p) for p in pressures], None)()
        for of in (curve.saturation, lambda p: curve.relative_permeability(p, None))
    )
    assert (np.diff(full) >= 0).all() and (np.diff(open_) >= -1e-11).all()
    assert np.allclose([full[2:], open_[2:]], 1, rtol=0, atol=1e-14)
    effective = np.exp(-x) if gardner else (1 + x**n) ** (1 / n - 1)
    mualem = effective**0.5 * (1 - (1 - effective ** (n / (n - 1))) ** (1 - 1 / n)) ** 2
    assert full[1] == pytest.approx(0.1 + 0.9 * effective)
    if x > 0.1:
        assert open_[1] == pytest.approx(effective if gardner else mualem, abs=2e-8, rel=2e-3)


def srivastava_yeh(z, t, before=0.1, after=0.9, length=10.0):
    """The relative permeability, for heights, times and rain without units."""
    roots = np.array(
        [
            optimize.brentq(
                lambda r: np.tan(r * length) + 2 * r, (i - 0.5 + 1e-9) * np.pi / length, i * np.pi / length
            )
            for i in range(1, 200)
        ]
    )
    terms = np.sin(np.outer(z, roots)) * np.sin(roots * length) / (1 + length / 2 + 2 * roots**2 * length)
    fading = 4 * (after - before) * np.exp((length - z) / 2 - t / 4) * (terms @ np.exp(-(roots**2) * t))
    return after - (after - 1) * np.exp(-z) - fading


def infiltration_error(cells, degree=2, growth=1.3):
    """Of the pressure, over its largest size, at three times."""
    curve, unit = {"model": "gardner", "alpha": 10 / WEIGHT, "residual": 0.15}, 0.34 / (10 * K)
    conditions = [Pressure("bottom", 0), Rain("top", 0.1 * K, until=0), Rain("top", 0.9 * K, from_=0)]
    problem = column(soil(curve, youngs_modulus=1e11, storage=0), conditions, 1.0, cells)
    heights, times, errors = np.linspace(0, 1, 98), unit * np.array([1.0, 3.0, 6.0]), []
    for step in Simulation(problem, space_degree=degree).steps(
        times[-1], unit / 200, growth=growth, times=times
    ):
        if step.time in times:
            exact = np.log(srivastava_yeh(10 * heights, step.time / unit)) / curve["alpha"]
            found = [step.probe((0.05, z)).pressure for z in heights]
            errors.append(np.abs(found - exact).max() / np.abs(exact).max())
    return max(errors)


@pytest.mark.slow
def test_srivastava_and_yeh():
    assert infiltration_error(40) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "cells"), [(1, 40), (2, 80)])
def test_infiltration_keeps_its_order(degree, cells):
    order = np.log2(infiltration_error(cells, degree, 1.1) / infiltration_error(2 * cells, degree, 1.1))
    assert degree + 0.6 < order < degree + 1.6


@pytest.mark.slow
@pytest.mark.parametrize("shape", [{}, {"simplices": True}])
def test_charnys_discharge_through_sand(shape):
    state = Simulation(dam(soil(SAND), **shape)).state
    assert 1 < state.outflow("right") / (K * (9**2 - 2**2) / 20) < 1.02
    assert state.outflow("left") == pytest.approx(-state.outflow("right"), rel=1e-8)
    # A seepage face stands above the tailwater, and suction above that.
    assert abs(state.probe((10, 3.125)).pressure) < 1e-3 * WEIGHT < -state.probe((10, 7.5)).pressure


@pytest.mark.slow
def test_charnys_discharge_with_what_a_high_fringe_adds():
    """His argument holds for Kirchhoff's potential, which in the fringe is (exp(alpha p) - 1) / alpha."""
    state, heights = (
        Simulation(dam(soil({"model": "gardner", "alpha": 1 / WEIGHT}), 16)).state,
        np.linspace(0, 10, 401),
    )
    heads = np.array([[state.probe((x, y)).pressure / WEIGHT for y in heights] for x in (0, 10)])
    fringe = -np.diff(integrate.simpson(np.expm1(np.minimum(heads, 0)), x=heights))[0]
    assert fringe > 3
    assert state.outflow("right") == pytest.approx(K * ((9**2 - 2**2) / 2 + fringe) / 10, rel=2e-3)


@pytest.mark.slow
def test_liakopoulos_column_meets_opengeosys():
    """Its values are from `benchmarks/water_peer.py`, with OpenGeoSys 6.5.9, 40 cells and 2400 steps."""
    curve = {"model": "van-genuchten", "alpha": 5.2e-5, "n": 2.8, "residual": 0.2}
    sand = soil(
        curve,
        density=1702.5,
        youngs_modulus=1.3e6,
        poisson_ratio=0.4,
        porosity=0.2975,
        mobility=4.5e-10,
        storage=1.4875e-10,
    )
    problem = column(
        sand, [Pressure("bottom", 0, from_=0)], 1.0, 10, gravity=(0, -9.81), initial_water_level=1
    )
    times = [300, 1200, 7200]
    tops = [
        step.probe((0, 1))
        for step in Simulation(problem).steps(7200, 10, growth=1.4, times=times)
        if step.time in times
    ]
    assert [top.pressure for top in tops] == pytest.approx([-3686.8, -6690.7, -9406.6], rel=5e-3)
    assert [top.displacement[1] for top in tops] == pytest.approx(
        [-2.2006e-3, -2.8569e-3, -3.3814e-3], rel=5e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("laws", [{}, {"cohesion": 1e5, "friction_angle": 30}])
def test_ground_at_rest_has_bishops_stress_and_the_weight_of_its_water(laws):
    simulation = Simulation(column(soil(SILT, **laws), [], 6.0, initial_water_level=2))
    step = simulation.step(1e5)

    def above(y):
        return 10 * integrate.quad(lambda z: 2000 - 400 * (1 - saturation(SILT, WEIGHT * (2 - z))), y, 6)[0]

    for y in (1.0, 4.0):
        probe, full = step.probe((0.05, y), stress=True), saturation(SILT, p := WEIGHT * (2 - y))
        assert (probe.pressure, probe.saturation) == pytest.approx((p, full), rel=1e-7)
        assert probe.stress[1, 1] == pytest.approx(-above(y), rel=1e-3)
        assert probe.stress[0, 0] + full * p == pytest.approx(0.3 / 0.7 * (full * p - above(y)), rel=1e-3)
    assert np.abs(step.displacement.dat.data_ro).max() < 1e-10
    assert step.force("bottom")[1] == pytest.approx(0.1 * above(0), rel=1e-5)
    assert simulation.balances["force"]["given"][1] == pytest.approx(-0.1 * above(0), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("laws", [{}, {"cohesion": 1e6, "friction_angle": 30}])
def test_a_stress_in_place_and_a_later_fill_count_bishops_share_from_their_start(laws):
    suction, strain = -2e4, []
    for start in ({"initial_stress": {"xx": 0, "yy": 0}}, {}):
        mesh = biotcg.rectangle(
            (1, 2), (1, 2), regions={"old": lambda x: x[1] < 1, "new": lambda x: x[1] > 1}
        )
        grounds = {"old": soil(SILT, **laws), "new": soil(SILT, **laws, from_=None if start else 1e9)}
        drain = Pressure("bottom", biotcg.TimeSeries([0, 2e9, 3e9], [suction, suction, 2 * suction]))
        problem = Problem(mesh, grounds, [WALLS, drain], initial_pressure=suction, **start)
        step = last_step(Simulation(problem, DG(0)), 1e10, 1e9)
        strain.append(step.probe((0, 2)).displacement[1] - step.probe((0, 1)).displacement[1])
        assert abs(step.probe((0.5, 1.5), stress=True).stress[1, 1]) < 1e-4 * abs(suction)
    bishop = [saturation(SILT, p) * p for p in (suction, 2 * suction)]
    assert strain[0] == pytest.approx((bishop[1] - bishop[0]) / (5e7 * 0.7 / 1.3 / 0.4), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["direct", "multigrid", "reference-lu"])
def test_rain_enters_dry_sand_and_each_step_keeps_all_of_it(solver):
    problem = column(soil(SAND), [Rain("top", 0.3 * K)], initial_water_level=0)
    simulation, held = Simulation(problem, DG(1), solver=solver), []
    for state in (simulation.state, *simulation.steps(0.06 / K, 0.015 / K, growth=1.2)):
        pores = 0.4 + 2e-10 * state.pressure + fd.div(state.displacement)
        held.append((state.time, fd.assemble(state.saturation * pores * fd.dx(degree=7))))
    durations, gains = np.diff(held, axis=0).T
    assert gains == pytest.approx(0.1 * 0.3 * K * durations, rel=1e-7)
    assert simulation.state.outflow("top") == pytest.approx(-0.1 * 0.3 * K)


def test_rain_runs_off_once_it_would_pond():
    state = Simulation(column(soil(LOAM), [Rain("top", 50 * K), Pressure("bottom", 0)])).state
    assert state.outflow("top") == pytest.approx(-0.1 * K, rel=1e-4)
    assert abs(state.probe((0.05, 2)).pressure) < 1e-4 * WEIGHT


@pytest.mark.slow
def test_showers_shorter_than_the_steps_fall_on_the_level_area_of_a_slope():
    mesh = biotcg.rectangle((2, 2), (4, 8))
    mesh.coordinates.dat.data[:, 1] *= 1 + mesh.coordinates.dat.data_ro[:, 0] / 2
    showers = biotcg.TimeSeries(1e3 * np.arange(41), 0.02 * K * np.random.default_rng(0).random(41) ** 3)
    problem = Problem(
        mesh,
        soil(SILT),
        [WALLS, Rain("top", showers)],
        gravity=GRAVITY,
        initial_water_level=1,
        equilibrium=True,
    )
    with pytest.warns(UserWarning, match="cannot resolve the Rain"):
        last_step(simulation := Simulation(problem), 4e4, 1e4)
    fallen = 2 * integrate.trapezoid(showers.values, showers.times)
    assert simulation.balances["fluid"]["stored"] == pytest.approx(fallen, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("simplices", [False, True])
def test_a_dam_in_three_dimensions(simplices):
    mesh = biotcg.box((10, 2, 10), (5, 1, 5), simplices=simplices)
    level = biotcg.TimeSeries([0, 1e5], [9, 2])
    conditions = [
        Roller(["front", "back"]),
        Displacement("bottom", (0, 0, 0)),
        WaterLevel("left", level),
        WaterLevel("right", 2),
    ]
    simulation = Simulation(
        Problem(mesh, soil(SAND), conditions, gravity=(0, 0, -10), equilibrium=True), DG(0)
    )
    assert simulation.state.outflow("right") == pytest.approx(2 * K * 3.85, rel=0.03)
    step = last_step(simulation, 1e8, 5e4, growth=3)
    assert step.probe((5, 1, 1)).pressure == pytest.approx(WEIGHT, rel=0.02)
    assert simulation.balances["fluid"]["relative"] < 1e-6


@pytest.mark.slow
def test_open_water_weighs_on_concrete_and_gives_way_to_a_support():
    concrete = biotcg.Material(density=0, youngs_modulus=3e10, poisson_ratio=0.2)
    conditions = [Displacement("bottom", (0, 0)), WaterLevel(["left", "bottom"], 7.5)]
    state = Simulation(
        Problem(biotcg.rectangle((4, 10), (2, 4)), concrete, conditions, gravity=GRAVITY)
    ).state
    assert state.force("left") == pytest.approx([WEIGHT * 7.5**2 / 2, 0], abs=1e-3)
    assert state.force("bottom") == pytest.approx([-WEIGHT * 7.5**2 / 2, 0], abs=1e-2)


@pytest.mark.slow
def test_a_seepage_face_of_saturated_ground_lets_nothing_in():
    for squeeze, drained in ((1e4, True), (-1e4, False)):
        conditions = [Seepage("top"), biotcg.NormalLoad("top", squeeze)]
        problem = column(soil(None, storage=0), conditions, gravity=None, equilibrium=False)
        step = last_step(Simulation(problem), 1e4, 10, growth=2)
        assert step.probe((0, 0)).pressure == pytest.approx(0 if drained else squeeze, abs=5)


@pytest.mark.slow
def test_drained_ground_has_less_inertia():
    curve = {"model": "gardner", "alpha": 0.01}
    pushed = [Roller(["left", "right"]), biotcg.Traction("bottom", (0, 1600.0))]
    problem = Problem(
        biotcg.rectangle((1, 1), (1, 2)),
        soil(curve, inertia=True),
        pushed,
        initial_pressure=-1500,
        initial_stress={"xx": 0},
    )
    step = last_step(Simulation(problem), 1.0, 0.25)
    assert step.probe((0.5, 0.5)).velocity[1] == pytest.approx(1.0, rel=1e-3)


def pumped(**given):
    well = biotcg.Well("a", 0.1, start=(0, 0), end=(0, 12), **given)
    conditions = [Roller(["right", "bottom"]), WaterLevel("right", 10), well]
    mesh = biotcg.rectangle((100, 12), (10, 8), grading=(10, 1))
    return Problem(mesh, soil(SAND), conditions, axisymmetric=True, gravity=GRAVITY, equilibrium=True)


@pytest.mark.slow
def test_a_well_through_a_water_table_meets_dupuit():
    rate = -np.pi * K * (10**2 - 4**2) / np.log(1000)
    assert Simulation(pumped(pressure=4 * WEIGHT)).state.well("a").rate == pytest.approx(rate, rel=0.02)
    assert Simulation(pumped(rate=rate)).state.well("a").pressure == pytest.approx(4 * WEIGHT, rel=0.05)
    with pytest.warns(UserWarning, match="is pumped dry"):
        step = Simulation(pumped(rate=10 * rate)).step(1e4)
    assert step.well("a").rate == pytest.approx(rate * 100 / 84, rel=0.02)


@pytest.mark.slow
def test_a_fit_finds_a_retention_curve_from_saturations():
    def wetted(values):
        return column(
            soil(SILT | {"alpha": values["alpha"]}), [Rain("top", 0.2 * K)], cells=6, initial_water_level=0
        )

    steps = Simulation(wetted(SILT), DG(0)).steps(4e4, 1e4)
    times, values = zip(*((each.time, each.probe((0, 1.8)).saturation) for each in steps), strict=True)
    found = biotcg.fit(
        wetted,
        [biotcg.Parameter("alpha", 1.5e-4, (1e-5, 1e-3))],
        [biotcg.PointProbe("a", (0, 1.8))],
        [biotcg.Observation("a.saturation", times, values)],
        end=4e4,
        size=1e4,
        scheme=DG(0),
    )
    assert found.values["alpha"] == pytest.approx(SILT["alpha"], rel=1e-4)


@pytest.mark.parametrize(
    ("curve", "changes", "message"),
    [
        (SAND | {"n": 0.6}, {}, "must be above 1"),
        (SAND | {"m": 0.6}, {}, 'no entry "m"'),
        (SAND | {"model": "brooks"}, {}, "van-genuchten"),
        (SAND | {"model": "gardner"}, {}, "has no n"),
        (SAND | {"residual": 1}, {}, "below 1"),
        ({"model": "van-genuchten", "alpha": 1e-4}, {}, "missing n"),
        (SAND, {"porosity": None}, "missing porosity"),
        (SAND, {"porosity": 0}, "porosity above 0"),
        (SAND, {"density": 300}, "saturated ground"),
        (SAND, {"tortuosity": 2, "inertia": True}, "fills all pores"),
    ],
)
def test_bad_curves_are_refused(curve, changes, message):
    with pytest.raises(InputError, match=message):
        column(soil(curve, **changes), [])


@pytest.mark.parametrize(
    ("conditions", "start", "message"),
    [
        ([WaterLevel("top", 1)], {"gravity": None}, "needs gravity"),
        ([Rain("top", biotcg.TimeSeries([0, 1], [0, -K]))], {}, "evaporation"),
        ([Rain("top", K), WaterLevel("top", 1)], {}, "Keep one entry"),
        ([Pressure("top", 0), Seepage("top")], {}, "conflicts"),
        ([], {"initial_water_level": 1, "initial_pressure": 0}, "only one"),
        ([], {"initial_water_level": 1, "gravity": None}, "needs gravity"),
    ],
)
def test_bad_conditions_are_refused(conditions, start, message):
    with pytest.raises(InputError, match=message):
        column(soil(SAND), conditions, **start)


def test_an_alpha_per_metre_gets_a_warning_and_a_harmonic_response_is_refused():
    with pytest.warns(UserWarning, match="divide it by 9810"):
        problem = column(soil(SAND | {"alpha": 14.5}), [], gravity=None, equilibrium=False)
    with pytest.raises(InputError, match="takes no retention"):
        biotcg.Harmonic(problem)


CASE = """
mesh = { shape = "rectangle", size = [10, 10], cells = [6, 6], regions = { core = "x > 5", shell = "x < 5" } }
load.gravity = [0, -10]
initial.equilibrium = true
time = { end = "4 d", step = "1 d", degree = 1 }
probe = [{ name = "a", at = [3, 7] }, { name = "toe", on = "right" }]
boundary = [
    { on = "bottom", displacement = [0, 0] },
    { on = "left", water_level = "9 m - t * 1 m/d", rain = "10 mm/d" },
    { on = "right", seepage = true },
    { on = "top", rain = "50 mm/d", from = "1 d" },
]
[materials.core]
SOIL
retention = { model = "van-genuchten", alpha = "0.1 1/kPa", n = 1.8, residual = 0.2 }
[materials.shell]
SOIL
retention = { model = "gardner", alpha = 2e-4 }
""".replace(
    "SOIL",
    "density = 2000\ninertia = false\nyoungs_modulus = 5e7\npoisson_ratio = 0.3\nbiot_coefficient = 1\n"
    "storage = 2e-10\nhydraulic_conductivity = 1e-5\nporosity = 0.4",
)


@pytest.mark.slow
def test_a_case_of_two_curves_gives_the_same_on_two_ranks_and_across_a_resume(tmp_path):
    (path := tmp_path / "case.toml").write_text(CASE)
    cli("check", path)
    cli("run", path, "--output", tmp_path / "whole")
    cli("run", path, "--output", tmp_path / "parts", "--set", 'time.end="2 d"', *QUIET, ranks=2)
    cli("run", path, "--output", tmp_path / "parts", "--resume", *QUIET, ranks=2)
    whole, parts = (table(tmp_path / name / "probes.csv") for name in ("whole", "parts"))
    for name in ("a.p", "a.u_y", "a.saturation", "toe.outflow"):
        assert parts[name] == pytest.approx(whole[name], rel=1e-5, abs=1e-12)
    assert whole["a.saturation"] == pytest.approx(np.exp(2e-4 * np.minimum(whole["a.p"], 0)))
    assert whole["a.saturation"].min() < 0.9
    assert (
        json.loads((tmp_path / "parts" / "summary.json").read_text())["balances"]["fluid"]["relative"] < 1e-6
    )
