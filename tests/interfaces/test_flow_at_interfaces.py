"""Fluid and heat that cross an interface or follow it, against closed forms."""

import numpy as np
import pytest
import ufl
from faults import graded, grid
from helpers import last_step, slow
from scipy import special

import biotcg
from biotcg import DG, Displacement, Interface, Material, Pressure, Problem, Simulation, Temperature

SOLID = {"density": 0, "youngs_modulus": 1e10, "poisson_ratio": 0.25}
FRACTURE = {"fracture": lambda x: x[1] == 0}


def rock(**keys):
    return Material(**SOLID | {"biot_coefficient": 0, "storage": 1e-10, "mobility": 1e-13} | keys)


@pytest.mark.parametrize(
    ("dimension", "simplices", "solver"),
    [(2, False, "direct"), slow(2, True, "multigrid"), slow(3, False, "multigrid"), slow(3, True, "direct")],
)
@pytest.mark.parametrize("leakance", [3e-14, slow(0)])
def test_a_leaky_wall_is_exact(dimension, simplices, solver, leakance):
    mesh = grid(
        [0, 1, 3, 4],
        *[[0, 0.4, 1]] * (dimension - 1),
        simplices=simplices,
        regions={"near": lambda x: x[0] < 1, "far": lambda x: x[0] > 1},
        interfaces={"wall": lambda x: x[0] == 1},
    )
    conditions = [Displacement("left", [0] * dimension), Pressure("left", 1e5), Pressure("right", 0)]
    problem = Problem(
        mesh,
        {"near": rock(), "far": rock(mobility=5e-13)},
        [*conditions, Interface("wall", leakance=leakance)],
    )
    step = last_step(Simulation(problem, DG(0), solver=solver, rtol=1e-12), 3e9, 1e9)
    flow = 1e5 * leakance / (1 + leakance * (1 / 1e-13 + 3 / 5e-13))
    found = [step.probe((x, *[0.3] * (dimension - 1))).pressure for x in (0.5, 2)]
    assert found == pytest.approx([1e5 - 0.5 * flow / 1e-13, 2 * flow / 5e-13], abs=1e-4)
    assert [step.outflow("right"), step.outflow("wall")] == pytest.approx([flow] * 2, abs=1e-17)


@pytest.mark.slow
def test_a_joint_resists_heat():
    steel = biotcg.ThermoelasticMaterial(
        **SOLID | {"density": 1},
        inertia=False,
        expansion=0,
        conductivity=40,
        specific_heat=1,
        reference_temperature=300,
    )
    mesh = grid([0, 1, 2], [0, 1], interfaces={"joint": lambda x: x[0] == 1})
    conditions = [Displacement("left", [0, 0]), Temperature("left", 400), Temperature("right", 300)]
    step = last_step(
        Simulation(Problem(mesh, steel, [*conditions, Interface("joint", heat_leakance=20)]), DG(0)), 3e3, 1e3
    )
    assert [step.probe((x, 0.5)).temperature for x in (0.5, 1.5)] == pytest.approx([387.5, 312.5])


@pytest.mark.parametrize(("dimension", "solver"), [(2, "direct"), slow(2, "multigrid"), slow(3, "direct")])
def test_flow_along_a_fracture_with_leak_off(dimension, solver):
    """The rock takes the fluid at right angles, and the Laplace transform then inverts term by term."""
    rate, transmissivity, end = 1e-6, 2e-9, 1e3
    lines = (
        [0, 15, 40, 80, 130, 200, 300, 500, 900],
        graded([0], 0.05, 2, (-8, 8)),
        *[[0, 1]] * (dimension - 2),
    )
    mesh = grid(*lines, interfaces=FRACTURE)
    inlet = biotcg.PointSource((0, 0), rate)
    if dimension == 3:
        # Its mouth is a line there, and Lobatto's rule shares the rate among that line's nodes.
        inlet = [biotcg.PointSource((0, 0, z), rate * share / 6) for z, share in ((0, 1), (0.5, 4), (1, 1))]
    conditions = [
        Displacement("right", [0] * dimension),
        Interface("fracture", transmissivity=transmissivity),
    ]
    simulation = Simulation(Problem(mesh, rock(), [*conditions, *np.atleast_1d(inlet)]), DG(1), solver=solver)
    step = last_step(simulation, end, 1, growth=1.5)
    length = np.sqrt(transmissivity / 2) * (end / (1e-13 * 1e-10)) ** 0.25
    x, n = np.array([0.0, 30, 100, 200]), np.arange(60)[:, None]
    series = ((-x / length) ** n / special.factorial(n) * special.rgamma((5 - n) / 4)).sum(axis=0)
    found = [step.probe((each, 0, 0.3)[:dimension]).pressure for each in x]
    assert found == pytest.approx(rate * length / transmissivity * series, rel=2e-3)
    assert simulation.balances["fluid"]["relative"] < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"slip": [0, 2e-4]},
        {"normal_stiffness": 1e3, "biot_coefficient": 0},
        {"friction_angle": 30, "biot_coefficient": 0},
    ],
)
def test_an_aperture_grows_with_the_opening_and_conducts_by_the_cubic_law(keys):
    mesh = grid([0, 2, 5], [-1, 0, 1], interfaces=FRACTURE)
    conditions = [
        Displacement("bottom", [0, 0]),
        Displacement("top", [0, 2e-4]),
        Pressure("left", 1e4),
        Pressure("right", 0),
    ]
    ground = rock(mobility=None, permeability=1e-16, viscosity=1e-3)
    step = last_step(
        Simulation(Problem(mesh, ground, [*conditions, Interface("fracture", aperture=1e-4, **keys)]), DG(0)),
        2e9,
        1e9,
    )
    assert step.outflow("right") == pytest.approx((3e-4**3 / 12 + 2e-16) / 1e-3 * 1e4 / 5, rel=1e-5)


@pytest.mark.slow
def test_cold_water_in_a_fracture_meets_lauweriers_solution():
    rate, end, heat = (
        2e-5,
        3e7,
        {"expansion": 0, "conductivity": 2.5, "specific_heat": 1000, "reference_temperature": 350},
    )
    ground = rock(
        density=2500,
        inertia=False,
        mobility=1e-19,
        storage=1e-20,
        porosity=0.01,
        fluid_density=1000,
        fluid_specific_heat=4200,
        fluid_expansion=0,
        **heat,
    )
    mesh = grid(
        [0, 1, 3, 8, 20, *np.arange(40, 801, 40)], graded([0], 0.5, 1.8, (-40, 40)), interfaces=FRACTURE
    )
    inlet = lambda x, t: 350 - 50 * (1 - ufl.erf(abs(x[1]) / (2 * (1e-6 * (t + 1)) ** 0.5)))  # noqa: E731
    conditions = [
        Displacement("right", [0, 0]),
        Pressure("left", rate * 800 / 1e-8),
        Pressure("right", 0),
        Temperature("left", inlet),
    ]
    simulation = Simulation(
        Problem(mesh, ground, [*conditions, Interface("fracture", transmissivity=1e-8)]), DG(1)
    )
    step = last_step(simulation, end, 1e5, growth=1.5)
    x = np.array([50.0, 100, 200, 400])
    exact = 50 * special.erfc(2.5 * x / (4.2e6 * rate * np.sqrt(1e-6 * end)))
    found = [350 - step.probe((each, 0)).temperature for each in x]
    assert found == pytest.approx(exact, abs=0.25)
