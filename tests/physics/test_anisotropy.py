"""Matrices for Biot's coefficient and the expansion, against uniform states."""

import numpy as np
import pytest
from helpers import material, slow, unit_mesh

import biotcg
from biotcg import DG, Displacement, InputError, Problem, Simulation

ALPHA = np.array([[0.6, 0.1, 0], [0.1, 0.8, 0], [0, 0, 0.5]])
EXPANSION = np.array([[0.01, 0.002, 0], [0.002, -0.004, 0], [0, 0, 0.02]])
HEAT = dict(conductivity=1, specific_heat=300, reference_temperature=300, porosity=0.3, fluid_expansion=0.05)
SOLID = dict(youngs_modulus=None, poisson_ratio=None, lame_lambda=4, shear_modulus=3, inertia=False)


def hooke(strain):
    return 4 * np.trace(strain) * np.eye(3) + 6 * strain


@pytest.mark.parametrize("dimension", [2, slow(3)])
def test_a_sudden_uniform_strain_of_a_sealed_and_insulated_body(dimension):
    strain = np.zeros((3, 3))
    strain[:2, :2] = [[0.01, 0.02], [0.02, -0.03]]
    moved = Displacement(
        "all", lambda x: [sum(strain[i, j] * x[j] for j in range(2)) for i in range(dimension)]
    )
    solid = material(**SOLID, **HEAT, biot_coefficient=ALPHA, expansion=EXPANSION)
    state = Simulation(Problem(unit_mesh(dimension), solid, [moved]), DG(0), 1, rtol=1e-11).step(1)
    beta = np.vdot(ALPHA - 0.3 * np.eye(3), EXPANSION) + 0.3 * 0.05
    p, theta = -np.linalg.solve(
        [[0.2, -beta], [-beta, 1.3]], [np.vdot(ALPHA, strain), np.vdot(hooke(EXPANSION), strain)]
    )
    probe = state.probe([0.3] * dimension, stress=True)
    assert (probe.pressure, probe.temperature - 300) == pytest.approx((p, theta))
    assert probe.stress == pytest.approx(hooke(strain - theta * EXPANSION) - p * ALPHA, abs=1e-9)


def test_a_matrix_for_the_plane_leaves_the_stress_along_z_unknown():
    solid = material(**SOLID, biot_coefficient=ALPHA[:2, :2])
    problem = Problem(unit_mesh(), solid, [Displacement("all", (0, 0))], initial_pressure=2)
    stress = Simulation(problem, DG(0), 1).step(1).probe((0.3, 0.3), stress=True).stress
    assert stress[:2, :2] == pytest.approx(-2 * ALPHA[:2, :2]) and np.isnan(stress[2, 2])


@pytest.mark.slow
def test_a_ring_expands_along_its_hoop():
    solid = biotcg.ThermoelasticMaterial(
        density=1,
        inertia=False,
        lame_lambda=4,
        shear_modulus=3,
        conductivity=1,
        specific_heat=1e12,
        reference_temperature=300,
        expansion=np.diag([0.02, 0.01, 0.02]),
    )
    problem = Problem(
        unit_mesh(), solid, [biotcg.Roller("bottom")], axisymmetric=True, initial_temperature=301
    )
    assert Simulation(problem, DG(0), 1).step(1).probe((1, 1)).displacement == pytest.approx([0.02, 0.01])


@pytest.mark.parametrize(
    ("changes", "axisymmetric", "message"),
    [
        ({"biot_coefficient": [[1, 0.2], [0, 1]]}, False, "symmetric"),
        ({"biot_coefficient": ALPHA[:2, :2]}, True, "3 rows"),
        ({"biot_coefficient": ALPHA + 0.01}, False, "xz and yz"),
        ({**HEAT, "expansion": EXPANSION[:2, :2]}, False, "expansion needs 3 rows"),
        (
            {**HEAT, "expansion": 0.01, "biot_coefficient": ALPHA[:2, :2]},
            False,
            "biot_coefficient needs 3 rows",
        ),
    ],
)
def test_refusals(changes, axisymmetric, message):
    with pytest.raises(InputError, match=message):
        Problem(unit_mesh(), material(**changes), axisymmetric=axisymmetric)
