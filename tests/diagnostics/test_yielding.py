"""What a state tells of soil that yields: its stress, plastic strain, utilisation and energy."""

import numpy as np
import pytest
from helpers import last_step, table
from runs import last_frame, vtk_values
from soils import soil
from staged_soil import staged

import biotcg
from biotcg import DG, Displacement, InputError, NormalLoad, Problem, Roller, Simulation

E, NU, COHESION, RATE = 1e8, 0.3, 2e4, 1e-3
G, K = E / (2 + 2 * NU), E / (3 - 6 * NU)
YIELDS_AT = COHESION / G
"""The strain of an oedometer at which Tresca's soil yields."""


def oedometer(material=None, **regions):
    """A unit square between rollers, whose top is pressed down at a steady rate."""
    mesh = biotcg.rectangle(cells=(2, 2), regions=regions or None)
    conditions = [Roller(["left", "right", "bottom"]), Displacement("top", (0, lambda x, t: -RATE * t))]
    problem = Problem(mesh, material or soil(cohesion=COHESION, friction_angle=0), conditions)
    return Simulation(problem, DG(1), 1)


def closed_form(time):
    """The horizontal and the vertical stress, the plastic strain and the utilisation."""
    strain = RATE * time
    deviator = 2 * G * min(strain, YIELDS_AT)
    plastic = 2 / 3 * max(strain - YIELDS_AT, 0)
    return -K * strain + deviator / 3, -K * strain - 2 * deviator / 3, plastic, deviator / (2 * COHESION)


def test_a_state_has_the_laws_stress_at_any_time_of_a_step():
    for step in oedometer().steps(1, 0.5):
        for state in (step, step.at(step.start + 0.3 * step.size)):
            across, along, plastic, used = closed_form(state.time)
            probe = state.probe((0.5, 0.3), stress=True)
            assert probe.stress == pytest.approx(np.diag([across, along, across]), abs=1e-2)
            assert (probe.plastic_strain, probe.utilisation) == pytest.approx((plastic, used), abs=1e-9)
            assert state.plastic_strain.dat.data_ro == pytest.approx(plastic, abs=1e-10)
            assert state.utilisation.dat.data_ro == pytest.approx(used, abs=1e-7)
    assert plastic > 0 and step.force("right")[0] == pytest.approx(closed_form(1)[0], rel=1e-7)
    assert step.stress.ufl_shape == (2, 2) and step.probe((0.5, 0.5)).utilisation is None


WET = dict(biot_coefficient=0.8, storage=1e-9, mobility=1e-9)
HOT = dict(specific_heat=900, conductivity=1e6, expansion=1e-5, reference_temperature=300, density=2000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        WET,
        HOT | dict(inertia=False),
        WET | HOT | dict(rayleigh=(0.1, 0.05), porosity=0.3, fluid_expansion=2e-4),
    ],
    ids=["wet", "hot", "damped"],
)
def test_soil_that_is_too_strong_to_yield_has_the_stresses_of_an_elastic_one(keys, tmp_path):
    """On triangles a cell's polynomial holds the elastic stress exactly."""
    found = []
    for name, strength in (("elastic", {}), ("strong", dict(cohesion=1e9, friction_angle=20))):
        mesh = biotcg.rectangle(cells=(2, 2), simplices=True)
        conditions = [Displacement("bottom", (0, 0)), NormalLoad("top", lambda x, t: 1e4 * t * (1 + x[0]))]
        conditions += [biotcg.Pressure("top", 0)] * ("storage" in keys)
        conditions += [biotcg.Temperature("left", lambda x, t: 300 + 9 * t)] * ("expansion" in keys)
        stress = dict(xx=-1e3, yy=-2e3, zz=-3e3)
        problem = Problem(mesh, soil(**keys, **strength), conditions, initial_stress=stress)
        simulation = Simulation(problem, DG(1), 1, rtol=1e-11)
        with biotcg.Recorder(simulation, tmp_path / name, pictures=False) as recorder:
            recorder.record(simulation.step(1))
        values = vtk_values(last_frame(tmp_path / name)[1], (0.3, 0.6))
        found.append([*values["stress"], *values["effective_stress"]])
    assert found[1] == pytest.approx(found[0], abs=1e-5 * float(np.abs(found[0]).max()))


@pytest.mark.slow
def test_results_have_both_measures_where_soil_can_yield_and_nan_beside_it(tmp_path):
    materials = {"soft": soil(cohesion=COHESION, friction_angle=0), "hard": soil()}
    simulation = oedometer(materials, soft=lambda x: x[1] < 0.5, hard=lambda x: x[1] > 0.5)
    heights = {"soft": 0.2, "border": 0.5, "hard": 0.8}
    probes = [biotcg.PointProbe(name, (0.3, y), stress=True) for name, y in heights.items()]
    line = biotcg.Profile("up", (0.3, 0), (0.3, 1), 4)
    with biotcg.Recorder(simulation, tmp_path, probes=probes, profiles=[line]) as recorder:
        recorder.record(step := simulation.step(1))
    last = {name: values[-1] for name, values in table(tmp_path / "probes.csv").items()}
    assert last["soft.stress_yy"] == pytest.approx(last["hard.stress_yy"], rel=1e-7)
    assert last["soft.stress_xx"] - last["soft.stress_yy"] == pytest.approx(2 * COHESION, rel=1e-7)
    assert last["hard.stress_xx"] == pytest.approx(NU / (1 - NU) * last["hard.stress_yy"], rel=1e-7)
    assert [last["soft.utilisation"], last["border.utilisation"]] == pytest.approx([1, 1])
    assert np.isnan([last["hard.utilisation"], last["hard.plastic_strain"]]).all()
    plastic = 2 / 3 * (-2 * last["border.u_y"] - YIELDS_AT)
    along = table(tmp_path / "profiles/up.csv")["plastic_strain"][-4:]
    assert along == pytest.approx([plastic, plastic, np.nan, np.nan], rel=1e-6, nan_ok=True)
    assert vtk_values(last_frame(tmp_path)[1], (0.3, 0.2))["plastic_strain"] == pytest.approx(
        plastic, rel=1e-6
    )
    assert np.isnan(step.utilisation.dat.data_ro).mean() == 0.5
    assert "plastic strain" in (tmp_path / "report.html").read_text()


def test_fitted_values_stay_within_those_of_the_points():
    mesh = biotcg.rectangle(cells=(2, 2))
    conditions = [Displacement("bottom", (0, 0)), Displacement("top", (lambda x, t: RATE * t, 0))]
    simulation = Simulation(Problem(mesh, soil(cohesion=COHESION, friction_angle=0), conditions), DG(1), 1)
    step = last_step(simulation, 0.7, 0.7)
    strain, used = step.plastic_strain.dat.data_ro, step.utilisation.dat.data_ro
    assert strain.min() == 0 < strain.max() and used.min() < 0.9 and used.max() == pytest.approx(1, abs=1e-9)
    assert step.probe((0.5, 0.5), stress=True).utilisation <= 1 + 1e-9


def test_a_problem_that_cannot_yield_has_no_such_results(tmp_path):
    simulation = oedometer(soil())
    biotcg.Recorder(
        simulation, tmp_path, probes=[biotcg.PointProbe("a", (0, 0), True)], pictures=False
    ).finish()
    assert list(table(tmp_path / "probes.csv"))[-1] == "a.stress_xy"
    assert list(table(tmp_path / "energy.csv"))[-1] == "numerical"
    with pytest.raises(InputError, match="cannot yield has no utilisation"):
        simulation.state.utilisation  # noqa: B018


def test_elastic_energy_and_plastic_work_meet_their_closed_forms(tmp_path):
    simulation = oedometer()
    with biotcg.Recorder(simulation, tmp_path, fields_every=0) as recorder:
        for step in simulation.steps(1, 0.25):
            recorder.record(step)
            strain, energy = RATE * step.time, step.energy
            stored = K * strain**2 / 2 + 2 / 3 * G * min(strain, YIELDS_AT) ** 2
            assert energy.elastic == pytest.approx(stored, rel=1e-7)
            assert energy.plastic == pytest.approx(2 * COHESION * closed_form(step.time)[2], abs=1e-6)
            assert energy.total + energy.dissipated == pytest.approx(energy.work, rel=1e-7)
            assert energy.dissipated == pytest.approx(energy.plastic + energy.numerical, abs=1e-6)
    assert abs(energy.numerical) < 0.01 * energy.plastic
    assert table(tmp_path / "energy.csv")["plastic"][-1] == energy.plastic
    assert "is plastic work" in (tmp_path / "report.html").read_text()


def test_the_energy_balances_while_yielding_regions_come_and_go():
    simulation = Simulation(staged(), DG(1), 1)
    first, works = simulation.energy.total, []
    for energy in (step.energy for step in simulation.steps(3, 0.5)):
        assert energy.total + energy.dissipated - energy.work == pytest.approx(
            first, abs=1e-6 * energy.plastic
        )
        assert energy.dissipated == pytest.approx(energy.plastic + energy.numerical, rel=1e-7)
        works.append(energy.plastic)
    assert works[0] > 0 and (np.diff(works) >= 0).all() and works[-1] > 2 * works[0]
