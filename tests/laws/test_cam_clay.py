"""Cam clay in whole runs: triaxial tests, a column under its weight, and what is refused."""

import numpy as np
import pint
import pytest
from samples import points_of
from scipy.integrate import solve_ivp

import biotcg
from biotcg import Displacement, InputError, Material, NormalLoad, Problem, Roller, Simulation
from biotcg.discretisation.tensors import traces
from biotcg.simulation import run_of

M, LAMBDA, KAPPA, VOID, POISSON, CELL = 1.2, 0.077, 0.0066, 0.8, 0.3, 2e5
ENTRIES = {"slope": M, "compression": LAMBDA, "swelling": KAPPA, "void_ratio": VOID}
WATER = {"biot_coefficient": 1, "storage": 0, "mobility": 1e-6}


def clay(entries=None, **keys):
    entries = ENTRIES | ({"preconsolidation": CELL} if entries is None else entries)
    return Material(**{"density": 0, "poisson_ratio": POISSON, "cam_clay": entries} | keys)


def sample(material, strain=0.0, stress=-CELL):
    conditions = [
        Roller("bottom"),
        NormalLoad("right", CELL),
        Displacement("top", y=lambda x, t: -strain * t),
    ]
    mesh = biotcg.rectangle(cells=(1, 1))
    return Problem(
        mesh,
        material,
        conditions,
        axisymmetric=True,
        initial_stress=dict.fromkeys(("xx", "yy", "zz"), stress),
    )


def path(material, strain, size, **steps):
    """The axial strain, p', q and the loss of volume after each step."""
    simulation, rows = Simulation(sample(material, strain), biotcg.DG(0), 1, solver="direct"), []
    for step in simulation.steps(1, size, **steps):
        stress, change = points_of(simulation).stress[0], points_of(simulation).strain[0]
        rows.append((strain * step.time, -stress[:3].mean(), stress[0] - stress[1], -change[:3].sum()))
    return np.transpose(rows)


@pytest.mark.slow
def test_the_undrained_path_meets_its_closed_form():
    _, p, q, _ = path(clay(**WATER), 0.05, 1e-3, growth=1.15)
    assert (p[-1], q[-1]) == pytest.approx((106.12e3, 127.35e3), rel=1e-4)
    assert q == pytest.approx(M * p * np.sqrt((CELL / p) ** (LAMBDA / (LAMBDA - KAPPA)) - 1), rel=1e-6)
    assert np.abs(np.diff(p)).max() < 0.06 * CELL


def drained(strains, size):
    """p', q and the loss of volume, from the rate equations along dq = 3 dp, by SciPy."""

    def rates(_, state):
        p, pc, _ = state
        q, bulk = 3 * (p - CELL), (1 + VOID) * p / KAPPA
        shear = 1.5 * bulk * (1 - 2 * POISSON) / (1 + POISSON)
        by_p, by_q, hardening = 2 * p - pc, 2 * q / M**2, pc * (1 + VOID) / (LAMBDA - KAPPA)
        flow = (by_p + 3 * by_q) / (p * hardening * by_p) if plastic else 0
        volume = 1 / bulk + flow * by_p
        return np.array([1, hardening * flow * by_p, volume]) / (volume / 3 + 1 / shear + flow * by_q)

    def yields(_, state):
        return 9 * (state[0] - CELL) ** 2 / M**2 + state[0] * (state[0] - state[1])

    yields.terminal, plastic, options = True, False, {"rtol": 1e-10, "atol": 1e-12, "dense_output": True}
    first = solve_ivp(rates, (0, 1), [CELL, size, 0], events=yields, **options)
    plastic = True
    second = solve_ivp(rates, (first.t[-1], strains[-1]), first.y[:, -1], **options)
    p, _, volume = np.transpose([(first if each < first.t[-1] else second).sol(each) for each in strains])
    return p, 3 * (p - CELL), volume


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [1, pytest.param(6, marks=pytest.mark.slow)])
def test_the_drained_path_meets_an_independent_integration(ratio):
    strains, *found = path(clay({"overconsolidation": ratio}), 0.2, 1e-4, growth=1.02, max_size=1.5e-3)
    gaps = [
        np.abs(a - b).max() / np.abs(b).max()
        for a, b in zip(found, drained(strains, ratio * CELL), strict=True)
    ]
    assert max(gaps) < 2e-3


def column(material, load=0.0):
    conditions = [Roller(["left", "right", "bottom"]), NormalLoad("top", load)]
    mesh = biotcg.rectangle((1, 4), (2, 2), origin=(0, -4))
    problem = Problem(mesh, material, conditions, gravity=(0, -10), equilibrium=True)
    return Simulation(problem, space_degree=1, solver="direct")


def depths(simulation):
    return -run_of(simulation).phases.current.laws.regions[0].points.x[:, 1]


def test_the_surface_grows_with_depth_from_the_stress_in_place():
    simulation = column(
        clay({"overconsolidation": lambda x: 2 + x[1] / 8}, density=2000, inertia=False, k0=0.7)
    )
    depth = depths(simulation)
    p, q = 0.8 * 2e4 * depth, 0.3 * 2e4 * depth
    assert -traces(points_of(simulation).stress) / 3 == pytest.approx(p)
    assert points_of(simulation).variables[:, 0] == pytest.approx((2 - depth / 8) * (p + q**2 / (M**2 * p)))


def test_a_preconsolidation_that_is_too_small_is_raised_with_a_warning():
    with pytest.warns(UserWarning, match=r"in 50 % of it, .* y from -3.* to -2.* widened"):
        simulation = column(clay({"preconsolidation": 4e4}, density=2000, inertia=False, k0=1))
    assert points_of(simulation).variables[:, 0] == pytest.approx(np.maximum(4e4, 2e4 * depths(simulation)))


def test_a_column_keeps_its_settlement_when_its_surface_is_unloaded():
    load = biotcg.TimeSeries([0, 1, 2], [0, 1e5, 0])
    simulation = column(clay({"overconsolidation": 1}, density=2000, inertia=False, k0=0.7), load)
    first = -traces(points_of(simulation).stress) / 3, points_of(simulation).variables[:, 0]
    assert len(list(simulation.steps(2, 0.25))) == 8
    points = points_of(simulation)
    p, pc = -traces(points.stress) / 3, points.variables[:, 0]
    shrunk = (KAPPA * np.log(p / first[0]) + (LAMBDA - KAPPA) * np.log(pc / first[1])) / (1 + VOID)
    assert -traces(points.strain) == pytest.approx(shrunk) and shrunk.min() > 0.02


def test_its_entries_take_quantities():
    units = pint.UnitRegistry()
    assert clay({"preconsolidation": 200 * units.kPa}).cam_clay["preconsolidation"] == pytest.approx(CELL)
    with pytest.raises(InputError, match="cam_clay"):
        clay({"overconsolidation": 2 * units.kPa})


@pytest.mark.parametrize(
    ("entries", "keys", "message"),
    [
        ({}, {}, "either preconsolidation or overconsolidation"),
        ({"preconsolidation": 1, "overconsolidation": 1}, {}, "and not both"),
        ({"overconsolidation": 0.9}, {}, "cam_clay.overconsolidation must be at least 1"),
        ({"overconsolidation": 1, "slope": 30}, {}, "cam_clay.slope must be below 3"),
        ({"overconsolidation": 1, "slope": None}, {}, "missing slope"),
        ({"overconsolidation": 1, "swelling": 0.1}, {}, "swelling must be less than"),
        ({"preconsolidaton": 1}, {}, 'Did you mean "preconsolidation"'),
        (None, {"cam_clay": 1.2}, "must be a dictionary"),
        (None, {"youngs_modulus": 1e7}, "Remove youngs_modulus"),
        (None, {"poisson_ratio": None}, "missing poisson_ratio"),
        (None, {"from_": 1}, "cannot come later, with from"),
        (None, {"friction_angle": 30}, "has friction_angle and cam_clay"),
    ],
)
def test_bad_keys_are_refused(entries, keys, message):
    with pytest.raises(InputError, match=message):
        sample(clay(entries, **keys))


def test_clay_without_pressure_is_refused():
    with pytest.raises(InputError, match="Give equilibrium with gravity, or an initial stress"):
        Simulation(sample(clay(), stress=CELL), space_degree=1, solver="direct")
