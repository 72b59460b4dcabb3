"""Mobilities and conductivities that follow the time and the state, against independent solutions."""

import re
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from helpers import errors_of, last_step, material, slow, table, unit_mesh
from scipy.integrate import solve_ivp
from ufl import as_matrix, exp, sin
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import biotcg
from biotcg import DG, InputError, NormalLoad, Pressure, Problem, Roller, Simulation, SolverError

MESH = unit_mesh()
WALLS = Roller(["left", "right", "bottom"])
HEAT = dict(expansion=0.01, specific_heat=300, reference_temperature=300, porosity=0.3, fluid_expansion=0.05)
WELL = """
space.degree = 3
time = { end = 4e7, step = 1e7, scheme = "dg", degree = 0 }
boundary = [{ on = "all", roller = true }, { on = "left", pressure = 2e6 }, { on = "right", pressure = 0 }]
probe = [{ name = "near", at = [2, 0.5] }, { name = "well", on = "left" }]
output = { fields_every = 1, pictures = false }

[mesh]
shape = "rectangle"
size = [9, 1]
origin = [1, 0]
cells = [24, 1]
grading = [30, 1]
axisymmetric = true

[material]
density = 0
youngs_modulus = 1e10
poisson_ratio = 0.25
biot_coefficient = 1
storage = 1e-10
viscosity = 1e-3
permeability = "1e-15 * (1 + t / 4e7) * exp(pressure / 1e6)"
"""


@pytest.mark.slow
def test_a_well_with_an_exponential_permeability_across_a_resume(biotcg):
    """exp(p / 1e6) is linear in ln r."""
    Path("well.toml").write_text(WELL)
    biotcg("check", "well.toml")
    biotcg("run", "well.toml", "--output", "out", "--set", "time.end=2e7")
    biotcg("run", "well.toml", "--output", "out", "--resume")
    rows, rise = table("out/probes.csv"), (np.e**2 - 1) / np.log(10)
    assert rows["near.p"][-1] == pytest.approx(1e6 * np.log(1 + rise * np.log(5)), rel=1e-4)
    assert rows["well.outflow"][-1] == pytest.approx(-2 * np.pi * 2e-6 * rise, rel=1e-4)
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(sorted(Path("out/fields").glob("*.vtu"))[-1]))
    reader.Update()
    grid = reader.GetOutput()
    radius, flux = (
        vtk_to_numpy(each)[:, 0]
        for each in (grid.GetPoints().GetData(), grid.GetPointData().GetArray("flux"))
    )
    assert flux == pytest.approx(2e-6 * rise / radius, rel=1e-2)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ('material.storage="1e-10 * pressure"', 'storage.*may depend on "pressure"'),
        ('boundary.2.pressure="mean_stress"', 'may depend on "mean_stress"'),
        ('material.viscosity="temperature"', "has no heat"),
        ('material.permeability="presure"', 'Did you mean "pressure"'),
        ('material.permeability="pressure - 1"', "at the initial values, permeability must not be negative"),
    ],
)
def test_a_case_names_what_it_refuses(biotcg, setting, message):
    Path("well.toml").write_text(WELL)
    assert re.search(message, biotcg("check", "well.toml", "--set", setting, status=2).err)


def settlement_by_differences(cells, end):
    """Of a unit column with M = 10 under the load 1 - exp(-5 t): e_t = (K(e) p_z)_z, and p = M e + load."""

    def rate(t, strain):
        outer = np.append(strain, -(1 - np.exp(-5 * t)) / 10)
        spans = np.append(np.ones(cells - 1), 0.5) / cells
        flow = 0.1 * np.exp(20 * (outer[1:] + outer[:-1]) / 2) * 10 * np.diff(outer) / spans
        return np.diff(flow, prepend=0) * cells

    band = np.abs(np.subtract.outer(*[np.arange(cells)] * 2)) < 2
    return (
        solve_ivp(rate, (0, end), np.zeros(cells), "BDF", rtol=1e-9, atol=1e-12, jac_sparsity=band)
        .y[:, -1]
        .mean()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "mobility",
    [
        lambda volume_strain: 0.1 * exp(20 * volume_strain),
        # The bulk modulus is 6.
        lambda mean_stress: 0.1 * exp(20 * mean_stress / 6),
    ],
)
def test_a_column_whose_permeability_falls_with_the_strain(mobility):
    clay = biotcg.Material(
        density=0, lame_lambda=4, shear_modulus=3, biot_coefficient=1, storage=0, mobility=mobility
    )
    conditions = [WALLS, Pressure("top", 0), NormalLoad("top", lambda x, t: 1 - exp(-5 * t))]
    mesh = biotcg.rectangle(cells=(1, 24), grading=(1, 0.2))
    step = last_step(Simulation(Problem(mesh, clay, conditions), DG(2)), 0.5, 0.025)
    assert step.probe((0.5, 1)).displacement[1] == pytest.approx(
        settlement_by_differences(800, 0.5), rel=1e-4
    )


@pytest.mark.parametrize("stress", [slow(None), slow({"xx": -1, "yy": lambda x: 2 * (x[1] - 1), "zz": -3})])
def test_the_variables_under_gravity_after_an_equilibrium_and_in_a_later_region(stress):
    mesh = unit_mesh(regions={"low": lambda x: x[1] < 0.5, "high": lambda x: x[1] > 0.5})

    def mobility(t, volume_strain, mean_stress):
        return (1 + t) * exp(volume_strain + 0.1 * mean_stress)

    def later(t, mean_stress):
        return mobility(t, 0, mean_stress)

    own = dict(density=2, inertia=False, fluid_density=1)
    materials = {
        "low": material(**own, mobility=mobility),
        "high": material(**own, mobility=later, from_=0.1),
    }
    problem = Problem(
        mesh,
        materials,
        [WALLS, Pressure("bottom", 1)],
        gravity=(0, -1),
        equilibrium=True,
        initial_stress=stress,
    )
    simulation = Simulation(problem, DG(0), 1, rtol=1e-11)
    assert simulation.state.probe((0.5, 0.25)).pressure == pytest.approx(0.75)
    _, step, _ = simulation.steps(0.3, 0.1)
    for name, point in (("low", (0.3, 0.2)), ("high", (0.3, 0.7))):

        def at(expression, point=point):
            cloud = fd.VertexOnlyMesh(mesh, [point])
            return fd.Function(fd.FunctionSpace(cloud, "DG", 0)).interpolate(expression).dat.data_ro[0]

        probe = step.probe(point, stress=True)
        mean = np.trace(probe.stress) / 3 + 0.8 * probe.pressure
        strain = at(fd.div(step.displacement))
        found = -at(step.flux[1]) / at(step.pressure.dx(1) + 1)
        assert found == pytest.approx(float(mobility(0.2, strain * (name == "low"), mean)))
    assert simulation.balances["fluid"]["relative"] < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "axisymmetric"), [(2, False), (2, True), (3, False)])
def test_an_exact_solution_with_heat(dimension, axisymmetric):
    def permeability(x, pressure):
        return as_matrix((np.eye(dimension) + 0.1).tolist()) * (1 + x[0] + pressure**2)

    solid = material(
        **HEAT,
        mobility=None,
        permeability=permeability,
        viscosity=lambda temperature: 300 / temperature,
        conductivity=lambda t, mean_stress: 300 * (5 + sin(t) + mean_stress),
    )
    problem = biotcg.manufactured(
        unit_mesh(dimension),
        solid,
        lambda x, t: [0.01 * t * each**2 for each in x],
        lambda x, t: t * (x[0] + x[1]),
        temperature=lambda x, t: 300 + t * x[1],
        axisymmetric=axisymmetric,
    )
    errors = errors_of(Simulation(problem, DG(1), 1, rtol=1e-11), 0.5, 0.25)
    assert max(error for norms in errors.values() for error in norms.values()) < 1e-8


@pytest.mark.slow
def test_an_earlier_state_keeps_its_flux_under_a_time_series():
    solid = material(mobility=biotcg.TimeSeries([0, 1], [1, 2]))
    first, _ = Simulation(Problem(MESH, solid, [WALLS, Pressure("top", 1)]), DG(0), 1).steps(1, 0.5)
    assert fd.assemble(first.flux[1] * fd.dx) == pytest.approx(
        -1.5 * fd.assemble(first.pressure.dx(1) * fd.dx)
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cut in two")
def test_a_mobility_that_turns_negative_stops_the_run():
    problem = Problem(MESH, material(mobility=lambda t: 0.55 - t), [WALLS, Pressure("top", 1)])
    simulation = Simulation(problem, DG(0), 1)
    with pytest.raises(SolverError, match="not finite"):
        last_step(simulation, 1, 0.1)
    assert 0.54 < simulation.time <= 0.55 + 1e-12


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"storage": lambda pressure: 1}, 'may depend on "pressure"'),
        ({"mobility": lambda x, t, p: 1 + p}, 'no variable "p"'),
        (
            {"mobility": lambda mean_stress: -1 / mean_stress},
            "at the initial values, mobility must be finite",
        ),
        (
            {"mobility": lambda mean_stress: (-mean_stress) ** -0.5},
            "at the initial values, mobility must be finite",
        ),
        ({"mobility": lambda state: state.pressure}, 'no variable "state"'),
        ({"mobility": lambda pressure: biotcg.TimeSeries([0, 1], [1, 2])(pressure)}, "anything but t"),
        ({"mobility": lambda t: 1 + t, "tortuosity": 2, "porosity": 0.3, "fluid_density": 1}, "has inertia"),
        ({"mobility": lambda mean_stress: exp(mean_stress), "quality": 9, "quality_band": (1, 2)}, "relaxes"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        Problem(MESH, material(**changes))


def test_a_harmonic_response_is_refused():
    with pytest.raises(InputError, match="conductivity that changes"):
        biotcg.Harmonic(Problem(MESH, material(mobility=lambda pressure: exp(pressure))))
