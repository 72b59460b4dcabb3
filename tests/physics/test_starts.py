"""Starts and changes of stage that must keep the fluid, the heat and the reactions."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from grounds import GRAVITY, HEATED, MODULUS, SOIL, WALLS, WET
from helpers import last_step, material, unit_mesh
from ufl import conditional, exp

import biotcg
from biotcg import CG, DG, Absorbing, Displacement, Material, Pressure, Problem, Roller, Simulation

HALVES = {"low": lambda x: x[1] < 4, "high": lambda x: x[1] > 4}


def column(**options):
    return biotcg.rectangle((2, 8), (1, 4), 1, **options)


@pytest.mark.parametrize("storage", [1e-9, 0])
def test_a_pressure_that_jumps_between_materials_keeps_its_fluid(storage):
    rigid = WET | dict(biot_coefficient=0)
    materials = {
        "low": Material(**rigid | dict(storage=storage)),
        "high": Material(**rigid | dict(storage=1e-7)),
    }
    problem = Problem(
        column(regions=HALVES), materials, [WALLS], initial_pressure=lambda x: conditional(x[1] > 4, 1e4, 0)
    )
    settled = last_step(Simulation(problem, DG(0), 1), 4e6, 1e6).probe((1, 1)).pressure
    assert settled == pytest.approx(1e4 * 1e-7 / (1e-7 + storage), rel=1e-7)


def test_a_region_that_comes_brings_its_heat():
    dry = {
        key: HEATED[key] for key in ("expansion", "conductivity", "specific_heat", "reference_temperature")
    }
    solid = SOIL | dry | dict(expansion=0)
    materials = {"low": Material(**solid), "high": Material(**solid | dict(specific_heat=3900), from_=1)}
    problem = Problem(
        column(regions=HALVES),
        materials,
        [WALLS],
        initial_temperature=lambda x: conditional(x[1] > 4, 333, 293),
    )
    assert last_step(Simulation(problem, DG(0), 1), 3e13, 1e13).probe((1, 1)).temperature == pytest.approx(
        323
    )


@pytest.mark.slow
def test_a_given_stress_is_the_total_one_of_the_equilibrium():
    stress = {
        key: lambda x, *, k0=k0: k0 * 19620 * (x[1] - 8) for key, k0 in (("xx", 0.8), ("yy", 1), ("zz", 0.8))
    }
    problem = Problem(
        column(),
        Material(**WET),
        [WALLS, Pressure("top", 0)],
        gravity=GRAVITY,
        initial_stress=stress,
        equilibrium=True,
    )
    found = Simulation(problem, CG(2), 1).step(1e4).probe((1, 3), stress=True)
    assert np.diag(found.stress) == pytest.approx([-78480, -98100, -78480])
    assert (found.pressure, *found.displacement) == pytest.approx((49050, 0, 0), abs=1e-9)


HEAVY, SIDES = Material(**SOIL | dict(inertia=True)), Roller(["left", "right"])
STARTS = [{"equilibrium": True}, {"initial_stress": {"yy": lambda x: 19620 * (x[1] - 8), "xx": -1e4}}]


@pytest.mark.slow
@pytest.mark.parametrize("start", STARTS)
def test_a_body_falls_when_its_absorbing_base_goes(start):
    problem = Problem(column(), HEAVY, [SIDES, Absorbing("bottom", until=0.1)], gravity=GRAVITY, **start)
    step = last_step(Simulation(problem, CG(2), 1), 1, 0.05)
    assert fd.assemble(step.displacement[1] * fd.dx) / 16 == pytest.approx(-9.81 * 0.9**2 / 2)


@pytest.mark.slow
@pytest.mark.parametrize("start", STARTS)
def test_dashpots_take_over_the_weight_from_a_clamp(start):
    wave = Absorbing(
        "bottom", incident_velocity=lambda x, t: (0, 0.1 * exp(-(((t - 0.4) / 0.05) ** 2))), from_=0.1
    )
    problem = Problem(
        column(), HEAVY, [SIDES, Displacement("bottom", (0, 0), until=0.1), wave], gravity=GRAVITY, **start
    )
    step = last_step(Simulation(problem, CG(2), 1), 2, 0.02)
    assert step.probe((1, 8)).displacement[1] == pytest.approx(0.01 * np.sqrt(np.pi), rel=1e-3)
    assert step.force("bottom")[1] == pytest.approx(19620 * 16, rel=1e-4)


def test_dashpots_do_not_freeze_the_force_of_a_passing_wave():
    shake = biotcg.TimeSeries([0, 0.05], [0, 0.01])
    conditions = [SIDES, Displacement("bottom", (0, shake), until=0.1), Absorbing("bottom", from_=0.1)]
    step = last_step(Simulation(Problem(column(), HEAVY, conditions), DG(1), 1), 3, 0.02)
    assert abs(step.probe((1, 8)).velocity[1]) < 1e-8


def test_a_new_simulation_reads_the_material_again_and_an_old_one_says_that_it_does_not():
    modulus = fd.Constant(3e6)
    problem = Problem(
        column(), Material(**SOIL | dict(shear_modulus=modulus)), [WALLS, biotcg.NormalLoad("top", 1e5)]
    )
    old = Simulation(problem, CG(2), 1)
    modulus.assign(8e6)
    assert Simulation(problem, CG(2), 1).step(1).probe((1, 8)).displacement[1] == pytest.approx(-8e5 / 2e7)
    with pytest.warns(UserWarning, match="in a material has changed"):
        assert old.step(1).probe((1, 8)).displacement[1] == pytest.approx(-8e5 / MODULUS)


def test_a_flux_of_zero_inside_the_body_is_refused_unless_a_stage_lays_it_bare(tmp_path):
    (path := tmp_path / "two.inp").write_text(
        "*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n5,1,2\n6,0,2\n*ELEMENT,TYPE=CPE4,ELSET=low\n1,1,2,3,4\n"
        "*ELEMENT,TYPE=CPE4,ELSET=high\n2,4,3,5,6\n*SURFACE,NAME=pile\n1,S3\n*NSET,NSET=corner\n1\n"
    )
    mesh = biotcg.read_mesh(path)
    for barrier in biotcg.Flux("pile", 0), biotcg.Exchange("pile", 0, 5):
        with pytest.raises(biotcg.InputError, match="no barrier"):
            Problem(mesh, material(), [barrier])
    with warnings.catch_warnings(action="error"):
        Problem(mesh, {"low": material(), "high": material(until=1)}, [biotcg.Flux("pile", 0)])
    with pytest.warns(UserWarning, match="no effect on facets inside"):
        Problem(mesh, material(), [biotcg.Traction("pile", (0, 0))])
    with pytest.warns(UserWarning, match="points or edges, without area"):
        Problem(mesh, material(), [Pressure("corner", 0)])


def test_a_pressure_on_the_axis_and_a_well_in_a_drain_are_doubted():
    with pytest.warns(UserWarning, match="on the axis, without area"):
        Problem(unit_mesh(), material(), [Pressure("left", 0)], axisymmetric=True)
    with pytest.warns(UserWarning, match=r"PointSource at \(0.3, 1\) has no effect"):
        Simulation(
            Problem(unit_mesh(), material(), [Pressure("top", 0), biotcg.PointSource((0.3, 1), 1)]), CG(2), 1
        )


@pytest.mark.slow
def test_a_fluid_without_viscosity_is_the_limit_of_a_thin_one_and_loses_no_energy():
    def run(viscosity):
        solid = material(
            mobility=None, permeability=1, viscosity=viscosity, tortuosity=2, porosity=0.3, fluid_density=1
        )
        load = biotcg.NormalLoad("top", biotcg.TimeSeries([0, 0.1, 0.2], [0, 1, 0]))
        return last_step(
            Simulation(Problem(unit_mesh(), solid, [WALLS, load, Pressure("top", 0)]), CG(2), 1), 1, 0.05
        )

    free, thin = run(0), run(1e-8)
    assert free.probe((0.5, 0.5)).pressure == pytest.approx(thin.probe((0.5, 0.5)).pressure, rel=1e-6)
    assert abs(free.energy.dissipated) < 1e-9 * free.energy.total
