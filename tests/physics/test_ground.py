"""Gravity, stress in place, bodies of revolution, walls and stages, against closed forms and series.

Each problem gives its relative errors, and runs with `direct`, and with `multigrid` on two ranks.
"""

import numpy as np
import pytest
from grounds import GRAVITY, HEATED, MODULUS, SOIL, WALLS, WET, layers, moved
from helpers import errors_of, last_step, material, on_ranks, slow_but
from scipy import special
from ufl import cos, sin

import biotcg
from biotcg import CG, DG, Displacement, Material, NormalLoad, Pressure, Problem, Roller, Simulation


def hydrostatic_column(solver):
    conditions = [
        WALLS,
        Pressure("top", 0),
        biotcg.Temperature(["top", "bottom"], lambda x: 283 + 0.03 * (10 - x[1])),
        NormalLoad("top", 5e4, from_=3e9),
    ]
    clay = Material(**HEATED, fluid_density=1000)
    problem = Problem(
        biotcg.rectangle((2, 10), (1, 4), 1), clay, conditions, gravity=GRAVITY, equilibrium=True
    )
    simulation = Simulation(problem, DG(0), 1, solver=solver)
    rest = last_step(simulation, 3e9, 1e9)
    top, base = rest.probe((1, 10)), rest.probe((1, 0))
    return [
        top.displacement[1] / (1000 * 9.81 * 50 / 7e7),
        base.pressure / 98100 - 1,
        (base.temperature - 283) / 0.3 - 1,
        rest.force("bottom")[1] / (2000 * 9.81 * 20) - 1,
        last_step(simulation, 3e13, 1e13).probe((1, 10)).displacement[1] / (-5e4 * 10 / 7e7) - 1,
    ]


def inverse_laplace(transform, t, terms=24):
    """By the fixed Talbot contour of Abate and Valko."""
    angles, radius = np.arange(1, terms) * np.pi / terms, 0.4 * terms / t
    cot = 1 / np.tan(angles)
    s = radius * np.append(1, angles * (cot + 1j))
    weights = np.append(0.5, 1 + 1j * (angles + (angles * cot - 1) * cot))
    return radius / terms * (np.exp(s * t) * transform(s) * weights).real.sum()


def centre_pressure(axes, t):
    """In a drained cylinder (2 axes) or sphere (3) of radius 1, under a sudden unit load.

    The motion is free of rotation, so M div u - p is uniform, and the load on the surface fixes its value.
    """
    capacity = 1e-9 + 1 / MODULUS

    def transform(s):
        x = np.sqrt(s * capacity / 1e-9)
        if axes == 2:
            centre, mean = (
                np.exp(-x.real) / special.ive(0, x),
                2 * special.ive(1, x) / (x * special.ive(0, x)),
            )
        else:
            centre, mean = x / np.sinh(x), 3 * (x / np.tanh(x) - 1) / x**2
        uniform = -1 / s / (1 - 6e6 * (axes - 1) / axes / MODULUS * (1 - (1 - mean) / (MODULUS * capacity)))
        return -uniform / (MODULUS * capacity) * (1 - centre)

    return inverse_laplace(transform, t)


def consolidating(mesh, surface, smooth, axes, solver):
    conditions = [Roller(smooth), NormalLoad(surface, 1), Pressure(surface, 0)]
    simulation = Simulation(Problem(mesh, Material(**WET), conditions, axisymmetric=True), solver=solver)
    steps = [step for step in simulation.steps(20, 1) if step.time >= 4]
    assert max(step.probe((0, 0)).pressure for step in steps) > 1.05
    return [step.probe((0, 0)).pressure / centre_pressure(axes, step.time) - 1 for step in steps]


def de_leeuw(solver):
    return consolidating(biotcg.rectangle((1, 0.25), (4, 1), 2), "right", ["bottom", "top"], 2, solver)


def cryer(solver):
    mesh = moved(
        biotcg.rectangle(refine=3), lambda x, y: (x * np.sqrt(1 - y**2 / 2), y * np.sqrt(1 - x**2 / 2))
    )
    return consolidating(mesh, ["right", "top"], "bottom", 3, solver)


def theis(solver):
    """A well of 1 cm takes 1e-3 m^3/s from an aquifer of 10 m."""
    mesh = moved(biotcg.rectangle(cells=(12, 1), refine=2), lambda x, y: (0.01 * 1e5**x, 10 * y))
    aquifer = Material(**WET | {"biot_coefficient": 0, "mobility": 1e-8})
    conditions = [Roller(["bottom"]), biotcg.Flux("left", 1e-3 / (2 * np.pi * 0.01 * 10))]
    problem = Problem(mesh, aquifer, conditions, axisymmetric=True)
    step = last_step(Simulation(problem, solver=solver), 100, 5)
    exact = -1e-3 / (4 * np.pi * 1e-8 * 10) * special.exp1(np.array([3, 30]) ** 2 * 1e-9 / (4 * 1e-8 * 100))
    return [
        *(np.array([step.probe((r, 5)).pressure for r in (3, 30)]) / exact - 1),
        step.outflow("left") / 1e-3 - 1,
    ]


def mandel(solver):
    rock = Material(
        density=0, lame_lambda=0.5, shear_modulus=0.75, biot_coefficient=0.6, storage=0.2125, mobility=1.5
    )
    conditions = [Roller(["left", "bottom"]), biotcg.RigidPlate("top", 1), Pressure("right", 0)]
    simulation = Simulation(Problem(biotcg.rectangle((1, 0.1), (10, 1), 1), rock, conditions), solver=solver)
    step = last_step(simulation, 0.1, 0.01)
    plate, pressure = biotcg.mandel_solution(rock, (1, 0.1), 1, 0, 0.1)
    found = [step.probe((x, 0.1)).displacement[1] / plate for x in (0, 1)]
    return np.array([*found, step.probe((0, 0)).pressure / pressure, -step.force("top")[1]]) - 1


def turned_column(solver, angles=(0.3, 2.0, -1.1)):
    def pressures(angle):
        c, s = np.cos(angle), np.sin(angle)
        mesh = moved(biotcg.rectangle((1, 4), (1, 4), 1), lambda x, y: (c * x - s * y, s * x + c * y))
        load = biotcg.RigidPlate("top", 1e5) if angle < 0 else NormalLoad("top", 1e5)
        problem = Problem(mesh, Material(**WET), [WALLS, load, Pressure("top", 0)])
        step = last_step(Simulation(problem, solver=solver, rtol=1e-10), 600, 100)
        along = step.force("bottom") @ [-s, c]
        return np.array(
            [along, *(step.probe((c * 0.3 - s * y, s * 0.3 + c * y)).pressure for y in (0, 2, 3.5))]
        )

    upright = pressures(0)
    return np.concatenate([pressures(angle) / upright - 1 for angle in angles])


def kirsch(solver):
    """A tunnel of radius 1 is dug in ground with horizontal and vertical stresses of 2 and 1 MPa."""
    regions = {"core": lambda x: x[0] < 1, "ground": lambda x: x[0] > 1}
    mesh = biotcg.rectangle((11, np.pi / 2), (11, 16), 2, regions=regions)
    moved(mesh, lambda x, y: 2 ** (x - 1) * np.array([np.cos(y), np.sin(y)]))
    materials = {"core": Material(**SOIL, until=0), "ground": Material(**SOIL)}
    conditions = [Roller(["bottom", "top", "left"]), Displacement("right", (0, 0))]
    problem = Problem(mesh, materials, conditions, initial_stress={"xx": -2e6, "yy": -1e6})
    step, poisson = Simulation(problem, DG(0), solver=solver).step(1), 2 / 7
    inwards = -np.array([step.probe((1, 0)).displacement[0], step.probe((0, 1)).displacement[1]])
    return inwards / ((3e6 + np.array([1e6, -1e6]) * (3 - 4 * poisson)) / (4 * 3e6)) - 1


def excavation_and_fill(solver):
    """The floor moves by the layer's weight times H / M, and a fill settles by its own weight as well."""
    errors, lift = [], 2000 * 9.81 * 2 * 6 / MODULUS
    for periods, way in (({"until": 1e9}, 1), ({"from_": 1e9}, -1)):
        problem = Problem(
            *layers(**periods), [WALLS, Pressure("bottom", 6 * 9810)], gravity=GRAVITY, equilibrium=True
        )
        simulation = Simulation(problem, DG(0), 1, solver=solver, rtol=1e-10)
        first, step = simulation.energy.total, last_step(simulation, 4e9, 1e9)
        energy, top = step.energy, step.probe((1, 8)).displacement[1]
        errors += [
            step.probe((1, 6)).displacement[1] / (way * lift) - 1,
            (energy.total + energy.dissipated - energy.work - first) / energy.total,
            float(not np.isnan(top)) if way > 0 else top / (-lift - 2000 * 9.81 * 2 / MODULUS) - 1,
        ]
    return errors


BOUNDS = {
    hydrostatic_column: 1e-8,
    de_leeuw: 1e-3,
    cryer: 1e-3,
    theis: 1e-3,
    mandel: 1e-3,
    turned_column: 1e-8,
    kirsch: 1e-3,
    excavation_and_fill: 1e-6,
}


@pytest.mark.parametrize(
    "problem", slow_but([hydrostatic_column, de_leeuw, theis, mandel, excavation_and_fill], BOUNDS)
)
def test_direct_meets_the_closed_form(problem):
    assert np.abs(problem("direct")).max() < BOUNDS[problem]


def multigrid_errors():
    return [np.abs(problem("multigrid")).max() for problem in BOUNDS]


@pytest.mark.slow
def test_multigrid_on_two_ranks_meets_them_all():
    errors = dict(zip(BOUNDS, on_ranks(2, multigrid_errors), strict=True))
    assert not {problem.__name__: error for problem, error in errors.items() if not error < BOUNDS[problem]}


@pytest.mark.slow
def test_no_order_is_lost_at_the_axis():
    def displacement(x, t):
        return sin(t + 1) * sin(2 * x[0]) * cos(x[1]), t * cos(2 * x[0]) * sin(x[1])

    def pressure(x, t):
        return cos(t) * cos(2 * x[0]) * sin(x[1] + 1)

    def conditions(exact):
        return [
            Displacement(["right", "bottom"], exact.displacement),
            biotcg.Traction("top", exact.traction),
            Pressure(["right", "bottom", "top"], exact.pressure),
        ]

    problems = [
        biotcg.manufactured(
            biotcg.rectangle(refine=level),
            material(),
            displacement,
            pressure,
            conditions=conditions,
            axisymmetric=True,
        )
        for level in (0, 1)
    ]
    errors = [errors_of(Simulation(problem, CG(3)), 0.2, 0.05)["L2"] for problem in problems]
    orders = [biotcg.observed_orders([each[field] for each in errors])[0] for field in ("grad_u", "p")]
    assert orders == pytest.approx([3, 3], abs=0.15)
