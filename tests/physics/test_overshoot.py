"""The warning of a pressure or a temperature that overshoots, and its advice."""

import re
import warnings

import pytest
from helpers import last_step, material, slow

import biotcg
from biotcg import DG, NormalLoad, Pressure, Problem, Roller, Simulation


def clay(**changes):
    """Its coefficient of consolidation is 1."""
    return material(
        **dict(density=0, youngs_modulus=1, poisson_ratio=0, biot_coefficient=1, storage=0, mobility=1)
        | changes
    )


def loaded(cells, end, degree=2, sand=False):
    """The largest pressure under a sudden load of 1, and the warnings."""
    regions = {"clay": lambda x: x[1] < 0.75, "sand": lambda x: x[1] > 0.75}
    mesh = biotcg.rectangle((1, 1), (1, cells), regions=regions if sand else {})
    solids = {"clay": clay(), "sand": clay(mobility=1e7)} if sand else clay()
    problem = Problem(
        mesh, solids, [Roller(["left", "right", "bottom"]), NormalLoad("top", 1), Pressure("top", 0)]
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        step = last_step(Simulation(problem, space_degree=degree), end, end)
    return step.pressure.dat.data_ro.max(), [str(each.message) for each in caught]


@pytest.mark.parametrize("degree", [2, slow(1), slow(3)])
def test_it_names_the_place_and_cells_that_do(degree):
    largest, (message,) = loaded(8, 2e-5, degree)
    assert largest > 1.08 and "the pressure overshoots" in message and "near (0.5, 0.9375)" in message
    width = float(re.search(r"Cells of (\S+) m would do", message)[1])
    largest, messages = loaded(round(1 / width), 2e-5, degree)
    assert largest < 1.03 and not messages
    assert loaded(round(1 / width / 4), 2e-5, degree)[0] > 1.03


@pytest.mark.slow
def test_clay_beside_sand_overshoots_too():
    assert "near (0.5, 0.6875)" in loaded(8, 2e-5, sand=True)[1][0]


def test_mandels_true_overshoot_gets_no_warning():
    conditions = [Roller(["left", "bottom"]), biotcg.RigidPlate("top", 1), Pressure("right", 0)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        step = last_step(
            Simulation(Problem(biotcg.rectangle((1, 1), (10, 1)), clay(), conditions)), 0.08, 0.01
        )
    assert step.probe((0, 0)).pressure > 1.1 * 0.5


@pytest.mark.slow
def test_a_front_of_heat_that_outruns_its_steps():
    keys = dict(expansion=0, fluid_expansion=0, conductivity=1e-3, specific_heat=1, reference_temperature=300)
    keys |= dict(density=1, inertia=False, porosity=0.2, fluid_density=1, fluid_specific_heat=1, storage=1e-6)
    conditions = [
        Roller("all"),
        Pressure("left", 1),
        Pressure("right", 0),
        biotcg.Temperature("left", 280, from_=0),
    ]
    problem = Problem(biotcg.rectangle((1, 0.1), (10, 1)), clay(**keys), conditions, equilibrium=True)
    with pytest.warns(UserWarning, match=r"temperature overshoots by .* K.*Cells of 0.004 m"):
        last_step(Simulation(problem, DG(1)), 0.6, 0.3)
