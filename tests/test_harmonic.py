"""The response at one frequency."""

from pathlib import Path

import numpy as np
import pytest
from helpers import material, on_ranks, unit_mesh
from transfer import SANDSTONE, biot_column

import biotcg
from biotcg import Harmonic, InputError, Material, Problem, SolverError

WALLS = biotcg.Roller(["left", "right", "bottom"])


def sandstone_errors(solvers=("direct", "multigrid"), degree=2, cells=20, simplices=False):
    conditions = [WALLS, biotcg.NormalLoad("top", 1), biotcg.Pressure("top", 0)]
    problem = Problem(
        biotcg.rectangle((0.01, 0.2), (1, cells), refine=1, simplices=simplices),
        Material(**SANDSTONE),
        conditions,
    )
    u, p, _ = (each[0] for each in biot_column(np.array([2j * np.pi * 2e3]), 0.2, 0.1, SANDSTONE))
    found = [Harmonic(problem, degree, solver=solver).solve(2e3).probe((0, 0.1)) for solver in solvers]
    return [max(abs(each.displacement[1] / u - 1), abs(each.pressure / p - 1)) for each in found]


def test_a_sandstone_column_on_the_tuned_solvers():
    assert max(sandstone_errors()) < 1e-5


@pytest.mark.slow
def test_the_column_on_two_ranks():
    assert max(on_ranks(2, sandstone_errors)) < 1e-5


@pytest.mark.slow
def test_and_on_the_reference_solver():
    direct, reference = sandstone_errors(["direct", "reference-lu"], 1, 80, True)
    assert direct == pytest.approx(reference, rel=1e-4) and direct < 1e-3


def bar(top, dimension=2, **values):
    """Its wave speed is 1, and under a load its first resonance lies at 0.25 Hz."""
    solid = Material(density=3, lame_lambda=1, shear_modulus=1, **values)
    if dimension == 2:
        return Harmonic(Problem(biotcg.rectangle(cells=(1, 16)), solid, [WALLS, top]))
    return Harmonic(
        Problem(
            biotcg.box(cells=(1, 1, 16), simplices=True),
            solid,
            [WALLS, biotcg.Roller(["front", "back"]), top],
        ),
        1,
    )


@pytest.mark.parametrize(
    ("kind", "power"), [(biotcg.Displacement, 0), (biotcg.Velocity, 1), (biotcg.Acceleration, 2)]
)
def test_a_prescribed_motion_and_its_force(kind, power):
    z = 2j * np.pi * 0.4
    modulus = 3 * (1 + 0.02 * z)
    k = np.sqrt(3 * (z**2 + 0.3 * z) / modulus)
    response = bar(kind("top", y=1), rayleigh=(0.3, 0.02)).solve(0.4)
    found = response.probe((0.5, 0.5), stress=True, acceleration=True)
    assert found.acceleration[1] == pytest.approx(z ** (2 - power) * np.sinh(k / 2) / np.sinh(k), rel=1e-7)
    assert found.stress[1, 1] == pytest.approx(modulus * k * np.cosh(k / 2) / np.sinh(k) / z**power, rel=1e-3)
    assert response.force("top")[1] == pytest.approx(modulus * k / np.tanh(k) / z**power, rel=1e-7)


@pytest.mark.slow
def test_a_load_in_3d():
    response = bar(biotcg.NormalLoad("top", 1), 3).solve(0.1)
    assert response.probe((0.5, 0.5, 1)).displacement[2] == pytest.approx(
        -np.tan(0.2 * np.pi) / (0.6 * np.pi), rel=1e-4
    )
    assert response.force("top")[2] == pytest.approx(-1)


def test_a_temperature_is_an_amplitude():
    solid = biotcg.ThermoelasticMaterial(
        density=1,
        inertia=False,
        lame_lambda=1,
        shear_modulus=1,
        expansion=0,
        conductivity=1,
        specific_heat=1,
        reference_temperature=300,
    )
    response = Harmonic(
        Problem(biotcg.rectangle(cells=(1, 16)), solid, [WALLS, biotcg.Temperature("top", 2)])
    ).solve(1)
    assert response.probe((0, 0)).temperature == pytest.approx(2 / np.cosh(np.sqrt(2j * np.pi)), rel=1e-5)


def test_a_resonance_without_damping_is_named():
    harmonic = bar(biotcg.NormalLoad("top", 1))
    with pytest.raises(SolverError, match="0.25 Hz.* resonance"):
        harmonic.solve(0.25)
    with pytest.warns(UserWarning, match="within 0.004 % of a resonance"):
        harmonic.solve(0.25001)
    assert abs(
        bar(biotcg.NormalLoad("top", 1), rayleigh=(0.03, 0)).solve(0.25).probe((0, 1)).displacement[1]
    ) == pytest.approx(2 / 3 / (0.03 * np.pi / 2), rel=1e-3)


@pytest.mark.parametrize(
    ("conditions", "options", "words"),
    [
        ([biotcg.NormalLoad("top", lambda x, t: t)], {}, "NormalLoad on 'top': .* cannot depend on t"),
        ([], {"source": lambda x, t: t}, "cannot depend on t"),
        ([biotcg.NormalLoad("top", 1, from_=1)], {}, "takes no from or until"),
        ([], {"gravity": (0, -1)}, "takes no gravity"),
        ([], {"initial_pressure": 1}, "takes no initial values"),
    ],
)
def test_what_has_no_amplitude_is_refused(conditions, options, words):
    with pytest.raises(InputError, match=words):
        Harmonic(Problem(unit_mesh(), material(fluid_density=1), [WALLS, *conditions], **options))


def test_a_case_has_either_time_or_frequencies(biotcg):
    biotcg("example", "column")
    assert "not both" in biotcg("run", "column.toml", "--set", "harmonic.frequencies=[1]", status=2).err
    assert (
        "positive numbers" in biotcg("run", "column.toml", "--set", "harmonic.frequencies=[0]", status=2).err
    )
    assert not Path("column-results").exists()
