"""Wells in ground whose water carries heat."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from helpers import last_step, on_ranks
from scipy.special import gammainc

import biotcg
from biotcg import DG, InputError, Pressure, Problem, Roller, Simulation, Well

ROCK = {"density": 2400, "inertia": False, "youngs_modulus": 1e10, "poisson_ratio": 0.25}
WATER = {"biot_coefficient": 1, "storage": 1e-9, "mobility": 1e-10, "porosity": 0.2, "fluid_density": 1000}
HEAT = {"expansion": 0, "fluid_expansion": 0, "conductivity": 2, "specific_heat": 900}


def field(gravity=None, **keys):
    rock = biotcg.Material(**ROCK, **WATER, **HEAT | keys, reference_temperature=300)
    well = biotcg.Well("a", 0.1, at=(190, 205), pressure=1e5)
    conditions = [biotcg.Roller("all"), biotcg.Pressure("all", 0), well]
    mesh = biotcg.rectangle((400, 400), (8, 8))
    return Problem(mesh, rock, conditions, initial_temperature=350, gravity=gravity)


@pytest.mark.slow
def test_injected_water_has_the_grounds_temperature():
    plain, carried = (
        Simulation(field(**keys), DG(0)).step(1e8) for keys in ({}, {"fluid_specific_heat": 4180})
    )
    assert carried.well("a").rate == pytest.approx(plain.well("a").rate, rel=1e-6)
    assert carried.probe((190, 205)).temperature == pytest.approx(350, abs=1e-5)


def rock(**keys):
    values = ROCK | WATER | HEAT | {"fluid_specific_heat": 4180, "reference_temperature": 350}
    values |= {"biot_coefficient": 0, "heat_of_compression": False} | keys
    return biotcg.Material(**{key: value for key, value in values.items() if value is not None})


def thiem(at, rate, mobility, far=1000):
    """The pressure on a rim that does not hold the well's axis."""
    return lambda x, t: (
        rate / (2 * np.pi * mobility) * ufl.ln(far / ufl.sqrt((x[0] - at[0]) ** 2 + (x[1] - at[1]) ** 2))
    )


@pytest.mark.slow
def test_cold_water_spreads_as_from_a_line_source_and_the_heat_balances():
    """Avdonin's solution without losses. The flow is slow, so that its front is wide."""
    at, rate, end = (93, 104), 3e-5, 1.5e8
    conditions = [
        Roller("all"),
        Pressure("all", thiem(at, rate, 1e-10)),
        Well("a", 0.1, at=at, rate=rate, temperature=300),
    ]
    simulation = Simulation(
        Problem(biotcg.rectangle((200, 200), (24, 24)), rock(storage=0), conditions), DG(1)
    )
    step = last_step(simulation, end, end / 200, growth=1.4)
    radii = np.array([20, 35, 50, 65])
    exact = 300 + 50 * gammainc(4.18e6 * rate / (8 * np.pi), radii**2 * 2400 * 900 / (8 * end))
    found = [step.probe((at[0] + 0.6 * r, at[1] - 0.8 * r)).temperature for r in radii]
    assert found == pytest.approx(exact, abs=0.5)
    assert step.well("a").temperature == 300
    lost = fd.assemble(2400 * 900 * (350 - step.temperature) * fd.dx)
    assert lost == pytest.approx(4.18e6 * 50 * rate * end, rel=1e-3)
    assert simulation.balances["heat"]["relative"] < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("given", [{"rate": 1e-4}, {"pressure": 1e-4 * np.log(1e4) / (2 * np.pi * 5e-11)}])
def test_the_viscosity_at_a_well_is_that_of_its_water(given):
    at, thick = (190, 205), lambda temperature: 1e-10 / (1 + (350 - temperature) / 50)
    conditions = [
        Roller("all"),
        Pressure("all", thiem(at, 1e-4, 5e-11)),
        Well("a", 0.1, at=at, temperature=300, **given),
    ]
    conditions.append(biotcg.Temperature("left", 300))
    problem = Problem(
        biotcg.rectangle((400, 400), (8, 8)), rock(mobility=thick), conditions, equilibrium=True
    )
    reading = Simulation(problem).state.well("a")
    assert (reading.pressure, reading.rate) == pytest.approx(
        (1e-4 * np.log(1e4) / (2 * np.pi * 5e-11), 1e-4), rel=2e-3
    )


def two_layers(rate, rim=0):
    """A warm layer under a cool one, and between them a seal. Only the well joins them."""
    regions = {"low": lambda x: x[1] < 10, "seal": lambda x: abs(x[1] - 20) < 10, "high": lambda x: x[1] > 30}
    mesh = biotcg.rectangle((100, 40), (10, 8), regions=regions)
    grounds = {
        name: rock(mobility=each, conductivity=1e-3)
        for name, each in (("low", 3e-10), ("seal", 1e-20), ("high", 1e-10))
    }
    well = Well("a", 0.1, start=(0, 40), end=(0, 0), rate=rate)
    conditions = [Roller(["right", "bottom"]), Pressure("right", rim), well]
    start = lambda x: ufl.max_value(ufl.min_value(390 - 2 * x[1], 360), 340)  # noqa: E731
    return Simulation(Problem(mesh, grounds, conditions, axisymmetric=True, initial_temperature=start), DG(1))


def mixed_and_passed():
    produced = two_layers(-1e-3).step(1e5).well("a").temperature
    step = last_step(two_layers(0, rim=lambda x, t: 1e5 * (40 - x[1])), 2e7, 2e5, growth=1.5)
    return [produced, step.probe((2, 37)).temperature]


@pytest.mark.slow
def test_a_well_mixes_its_layers_and_carries_heat_between_them():
    found = mixed_and_passed()
    assert found == pytest.approx([(3 * 360 + 340) / 4, 360], abs=1)
    assert on_ranks(2, mixed_and_passed) == pytest.approx(found, rel=1e-7)


@pytest.mark.slow
def test_warm_water_at_rest_does_not_flow_through_a_well():
    """It is lighter than at the reference temperature, in the well as in the ground."""
    at_rest = lambda x, t: 1e4 * ((40 - x[1]) - 4e-4 * (40 - x[1]) ** 2)  # noqa: E731
    well = Well("a", 0.1, start=(0, 40), end=(0, 0), pressure=0)
    conditions = [Roller(["right", "bottom"]), Pressure("right", at_rest), well]
    start = {"initial_temperature": lambda x: 350 + 2 * (40 - x[1]), "gravity": (0, -10), "equilibrium": True}
    problem = Problem(
        biotcg.rectangle((100, 40), (5, 4)),
        rock(fluid_expansion=4e-4),
        conditions,
        axisymmetric=True,
        **start,
    )
    # With the weight of cool water it would inject 1e-10 * 2133 Pa * 2 pi * 40 m / ln(1000) = 8e-6.
    assert abs(Simulation(problem).state.well("a").rate) < 1e-8


def test_a_temperature_without_effect_is_not_passed_over():
    mesh, conditions = biotcg.rectangle((400, 400), (8, 8)), [Roller("all"), Pressure("all", 0)]
    with pytest.warns(UserWarning, match="injects nothing"):
        Problem(mesh, rock(), [*conditions, Well("a", 0.1, at=(190, 205), rate=-1, temperature=300)])
    with pytest.raises(InputError, match="carries no heat there"):
        Simulation(
            Problem(
                mesh,
                rock(fluid_specific_heat=None),
                [*conditions, Well("a", 0.1, at=(190, 205), rate=1, temperature=300)],
            )
        )
