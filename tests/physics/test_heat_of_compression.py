"""Heat on which neither strain nor pressure acts back."""

import numpy as np
import pytest
from helpers import errors_of, material, unit_mesh
from scipy.special import erf, erfc

import biotcg
from biotcg import DG, InputError, Problem, Roller, Simulation

HEAT = dict(
    expansion=0.01,
    conductivity=0,
    specific_heat=300,
    reference_temperature=300,
    porosity=0.3,
    fluid_expansion=0.05,
)


@pytest.mark.parametrize("regions", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_sealed_and_confined_body_is_heated(regions):
    """Its pressure rises by beta / storage for each kelvin, and does not add to the heat."""
    mesh = biotcg.rectangle(cells=(1, 2), regions={"low": lambda x: x[1] < 0.5, "high": lambda x: x[1] > 0.5})
    beta, solid = 3 * 0.5 * 0.01 + 0.3 * 0.05, material(**HEAT, inertia=False, heat_of_compression=False)
    # The other has the heat of compression, and as much more capacity as that supplies.
    other = material(**HEAT | {"specific_heat": 300 * (1 + beta**2 / 0.2 / 1.3)}, inertia=False)
    problem = Problem(
        mesh, {"low": solid, "high": other} if regions else solid, [Roller("all")], heat_source=390
    )
    probe = Simulation(problem, DG(0), 1, rtol=1e-11).step(1).probe((0.3, 0.3), stress=True)
    assert (probe.temperature - 300, probe.pressure) == pytest.approx((1, beta / 0.2), rel=1e-8)
    assert probe.stress[0, 0] == pytest.approx(-25 * 0.01 - 0.8 * beta / 0.2)


@pytest.mark.slow
def test_an_exact_solution_with_inertia_under_multigrid():
    problem = biotcg.manufactured(
        unit_mesh(refine=1),
        material(**HEAT | {"conductivity": 100}, storage=0, heat_of_compression=False),
        lambda x, t: [t * x[0] ** 2, t * x[0] * x[1]],
        lambda x, t: t * x[0],
        temperature=lambda x, t: 300 + t * x[1],
    )
    errors = errors_of(Simulation(problem, biotcg.CG(2), 1, solver="multigrid", rtol=1e-11), 0.5, 0.25)
    assert max(errors["Linf"].values()) < 1e-9


def test_refusals():
    with pytest.raises(InputError, match="needs a material with heat"):
        material(heat_of_compression=False)
    with pytest.raises(InputError, match="or give heat_of_compression = false"):
        Problem(unit_mesh(), material(**HEAT, storage=0))
    with pytest.raises(InputError, match="takes no heat_of_compression"):
        biotcg.Harmonic(Problem(unit_mesh(), material(**HEAT, heat_of_compression=False)))


def booker_savvidou(r, t):
    """The rise in temperature, the pressure and the radial displacement around a source of 300 W."""
    heat, fluid, modulus = 1.6 / 2.6e6, 2e-14 * 7e7, 7e7
    stress, mixture = 1e-5 * 13e7, 3e-5 * 0.7 + 3e-4 * 0.3
    steady, per_kelvin = 300 / (4 * np.pi * 1.6 * r), (mixture * modulus - stress) / (1 - fluid / heat)

    def local(diffusivity):
        return steady * erfc(r / (2 * np.sqrt(diffusivity * t)))

    def enclosed(diffusivity):
        """The integral of `local` times r^2 from the source, over r^2."""
        s = r / (2 * np.sqrt(diffusivity * t))
        return steady * r * (erfc(s) / 2 + erf(s) / (4 * s**2) - np.exp(-(s**2)) / (2 * s * np.sqrt(np.pi)))

    displacement = (stress * enclosed(heat) + per_kelvin * (enclosed(heat) - enclosed(fluid))) / modulus
    return local(heat), per_kelvin * (local(heat) - local(fluid)), displacement


@pytest.mark.slow
def test_booker_and_savvidous_point_source_without_storage():
    clay = biotcg.Material(
        density=2000,
        inertia=False,
        lame_lambda=3e7,
        shear_modulus=2e7,
        biot_coefficient=1,
        storage=0,
        mobility=2e-14,
        porosity=0.3,
        expansion=1e-5,
        fluid_expansion=3e-4,
        conductivity=1.6,
        specific_heat=1300,
        reference_temperature=293,
        heat_of_compression=False,
    )
    mesh = biotcg.rectangle((100, 100), cells=(20, 20), grading=(1000, 1000))
    problem = Problem(mesh, clay, [Roller("bottom"), biotcg.PointHeatSource((0, 0), 150)], axisymmetric=True)
    simulation, rows, exact = Simulation(problem, DG(2), 3), [], []
    for end, size in ((4e4, 4e3), (2e5, 2e4), (2.6e6, 1e5)):
        for step in simulation.steps(end, size):
            probes = [step.probe([r / np.sqrt(2)] * 2) for r in (0.5, 1)]
            rows.append(
                [(each.temperature - 293, each.pressure, np.hypot(*each.displacement)) for each in probes]
            )
            exact.append([booker_savvidou(r, step.time) for r in (0.5, 1)])
    errors = np.abs(np.subtract(rows, exact)).max(axis=0) / np.max(exact, axis=0)
    assert errors.max() < 5e-4
