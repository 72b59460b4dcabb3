"""cG must not carry on what the body would have lost, and must not touch what it would have kept."""

import firedrake as fd
import numpy as np
import pytest
from helpers import last_step, material, on_ranks, slow, unit_mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import cos, pi, sin

import biotcg
from biotcg import CG, DG, Displacement, NormalLoad, Pressure, Problem, Roller, Simulation, TimeSeries

pytestmark = pytest.mark.filterwarnings("ignore:steps of")

SCHEMES = st.sampled_from([CG(1), CG(2), CG(3), DG(0), DG(1)])
MESH, WALLS = unit_mesh(), Roller(["left", "right", "bottom"])
DRY = dict(biot_coefficient=None, storage=None, mobility=None)
BODIES = {
    "draining": dict(density=0, mobility=1e3),
    "incompressible": dict(density=0, storage=0, mobility=30),
    "damped": dict(density=1e-4, rayleigh=(1e3, 1e-3), mobility=1e3),
    "viscous": dict(density=0, rayleigh=(0, 1e-4), mobility=1e3),
}


@st.composite
def ramps(draw):
    """Constant after t = 1."""
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    count = draw(st.integers(1, 4))
    return TimeSeries([0, *np.sort(random.uniform(0.3, 1, count))], [0, *random.uniform(0.5, 2, count)])


def unrest(solid, drive, values, scheme, size, mesh=MESH, **options):
    """The velocity and the outflow long after the data have stopped, over the largest that they were."""
    top = NormalLoad("top", values) if drive == "load" else Displacement("top", y=values)
    walls = Roller(["left", "right", "bottom", *["front", "back"] * (mesh.geometric_dimension == 3)])
    problem = Problem(mesh, material(**solid), [walls, top, Pressure("top", 0)])
    point = [0.5] * (mesh.geometric_dimension - 1) + [0.75]
    steps = list(Simulation(problem, scheme, 1, **options).steps(1 + 20 * size, size))
    found = np.abs([[step.probe(point).velocity[-1], step.probe(point).pressure] for step in steps])
    return float((found[-2:].max(axis=0) / found.max(axis=0)).max())


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.sampled_from(list(BODIES)), st.sampled_from(["load", "motion"]), ramps(), SCHEMES, st.floats(0.05, 0.3)
)
def test_a_body_that_is_left_alone_comes_to_rest(body, drive, values, scheme, size):
    assert unrest(BODIES[body], drive, values, scheme, size) < 1e-4


RAMP = TimeSeries([0, 0.8], [0, 1])


def in_3d():
    return unrest(BODIES["draining"], "load", RAMP, CG(2), 0.1, unit_mesh(3, 1, 1), solver="multigrid")


@pytest.mark.slow
def test_also_in_3d_on_two_ranks_and_in_the_reference_solver():
    assert on_ranks(2, in_3d) < 1e-5
    assert unrest(BODIES["draining"], "load", RAMP, CG(1), 0.1, solver="reference-lu") < 1e-5


def test_pure_cg_is_still_to_be_had():
    assert unrest(BODIES["draining"], "load", RAMP, CG(2), 0.1, damped_steps=0) > 0.5


@pytest.mark.parametrize("scheme", [CG(1), CG(2)])
@pytest.mark.parametrize("kind", ["constant", slow("function")])
def test_a_load_that_the_loop_assigns_is_borne_in_the_same_step(scheme, kind):
    load = fd.Constant(0) if kind == "constant" else fd.Function(fd.FunctionSpace(MESH, "CG", 1))
    problem = Problem(MESH, material(density=0), [WALLS, NormalLoad("top", load), Pressure("top", 0)])
    simulation = Simulation(problem, scheme, 1)
    for number in range(1, 21):
        load.assign(value := (number > 7) + 0.01 * (number > 15))
        assert simulation.step(0.01).force("bottom")[1] == pytest.approx(value, abs=1e-7)


def test_a_massless_region_beside_a_heavy_one_comes_to_rest():
    mesh = biotcg.rectangle(cells=(1, 2), regions={"low": lambda x: x[1] < 0.5, "high": lambda x: x[1] > 0.5})
    materials = {"low": material(**DRY, rayleigh=(20, 0.01)), "high": material(**DRY, inertia=False)}
    step = last_step(
        Simulation(Problem(mesh, materials, [WALLS, NormalLoad("top", RAMP)]), CG(2), 1), 6, 0.05
    )
    assert abs(step.probe((0.5, 1)).velocity[1]) < 1e-9


def test_a_boundary_that_is_held_still_has_no_velocity_under_cg1():
    problem = Problem(MESH, material(**DRY), [WALLS, Displacement("top", y=RAMP)])
    steps = list(Simulation(problem, CG(1), 1).steps(2, 0.1))
    assert [step.probe((0.5, 1)).velocity[1] for step in steps] == pytest.approx(
        [1.25] * 8 + [0] * 12, abs=1e-9
    )
    assert steps[-1].energy.total == pytest.approx(steps[8].energy.total, rel=1e-10)


@pytest.mark.slow
@settings(max_examples=15)
@given(ramps(), st.sampled_from([CG(1), CG(2), CG(3)]), st.floats(0.02, 3), st.booleans())
def test_undamped_waves_keep_their_energy_after_kinks_jumps_and_stages(values, scheme, size, staged):
    pulse = TimeSeries([*values.times, values.times[-1]], [*values.values, 0])
    conditions = [WALLS, NormalLoad("top", pulse), *[NormalLoad("top", 1, from_=0.2, until=0.6)] * staged]
    simulation = Simulation(Problem(MESH, material(**DRY), conditions), scheme, 1, rtol=1e-12)
    energies = [step.energy for step in simulation.steps(1 + 12 * size, size) if step.time >= 1]
    assert [each.total for each in energies] == pytest.approx([energies[0].total] * len(energies), rel=1e-10)
    assert energies[-1].numerical == 0


@pytest.mark.slow
@settings(max_examples=15)
@given(SCHEMES, st.integers(1, 9), st.sampled_from(["nothing", "load", "roller"]), st.sampled_from([0, 1.3]))
def test_a_stage_that_changes_nothing_changes_nothing(scheme, number, kind, density):
    def load(x, t):
        return 1 - cos(3 * t)

    def run(load=(), side=()):
        shaken = biotcg.Acceleration("bottom", lambda x, t: (cos(2 * pi * t), sin(t)))
        problem = Problem(MESH, material(density=density), [shaken, Pressure("top", 0), *load, *side])
        steps = Simulation(problem, scheme, 1, rtol=1e-12).steps(1, 0.1)
        found = (step.probe((0.4, 0.3)) for step in steps)
        return np.array([[*each.displacement, *each.velocity, each.pressure] for each in found])

    plain, time = {"load": [NormalLoad("top", load)], "side": [Displacement("left", x=0)]}, number / 10
    staged = {
        "nothing": {"load": [*plain["load"], biotcg.PointForce((0.5, 0.5), (0, 0), from_=time)]},
        "load": {"load": [NormalLoad("top", load, until=time), NormalLoad("top", load, from_=time)]},
        "roller": {"side": [Displacement("left", x=0, until=time), Displacement("left", x=0, from_=time)]},
    }
    assert run(**plain | staged[kind]) == pytest.approx(run(**plain), abs=1e-9)


def test_a_resumed_run_damps_the_same_steps(tmp_path):
    problem = Problem(
        MESH, material(**BODIES["draining"]), [WALLS, NormalLoad("top", RAMP), Pressure("top", 0)]
    )
    whole, first, second = (Simulation(problem, CG(2), 1) for _ in range(3))
    last_step(first, 0.8, 0.1)
    first.save(tmp_path / "kink.h5")
    second.resume(tmp_path / "kink.h5")
    ours, theirs = (last_step(each, 1, 0.1) for each in (second, whole))
    assert ours.outflow("top") == pytest.approx(theirs.outflow("top"), rel=1e-5)
    assert second.balances["fluid"]["stored"] == pytest.approx(whole.balances["fluid"]["stored"], rel=1e-9)
