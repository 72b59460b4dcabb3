"""Forces and outflows against the loads that they must balance."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from helpers import last_step, material, on_ranks, slow, table, unit_mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from ufl import sin

import biotcg
from biotcg import CG, DG, Displacement, NormalLoad, Pressure, Problem, Roller, Simulation
from biotcg.timestepping.schemes import gauss_rule


def clamped(dimension, solver="direct"):
    """Eight cells under their weight, an uneven load and a source, once the flow is steady."""
    mesh = biotcg.rectangle((1, 2), (1, 2), 1) if dimension == 2 else biotcg.box((1, 1, 2), (1, 1, 1), 1)
    conditions = [
        Displacement("bottom", [0] * dimension),
        NormalLoad("top", lambda x: 6 * x[0]),
        Pressure(["top", "left"], 0),
    ]
    weight = [1] + [0] * (dimension - 2) + [-2]
    problem = Problem(mesh, material(inertia=False), conditions, body_force=weight, source=0.5)
    step = last_step(Simulation(problem, DG(0), 1, solver=solver), 3e6, 1e6)
    base = step.force("bottom")
    return [
        base[0],
        base[-1],
        step.force("top")[-1],
        step.outflow("top") + step.outflow("left"),
        *step.force("right"),
    ]


@pytest.mark.parametrize(
    ("dimension", "solver"), [(2, "direct"), (2, "multigrid"), slow(2, "reference-lu"), slow(3, "direct")]
)
def test_a_clamped_base_carries_the_load_and_the_drains_the_source(dimension, solver):
    expected = [-1.3 * 2, 3 + 2 * 1.3 * 2, -3, 1] + [0] * dimension
    assert clamped(dimension, solver) == pytest.approx(expected, rel=1e-7, abs=1e-12)


def clamped_2d():
    return clamped(2)


@pytest.mark.slow
def test_three_ranks_give_the_same_forces():
    assert on_ranks(3, clamped_2d) == pytest.approx(clamped_2d(), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("simplices", [False, True])
def test_boundaries_that_meet_each_get_their_own_share(simplices):
    """u = t (x + 2 y, 3 y) and p = t (1 + x - 2 y), prescribed all round."""
    solid = biotcg.Material(
        density=0, lame_lambda=2, shear_modulus=3, biot_coefficient=0, storage=1, mobility=5
    )
    problem = biotcg.manufactured(
        biotcg.rectangle((2, 1), (2, 3), simplices=simplices),
        solid,
        lambda x, t: (t * (x[0] + 2 * x[1]), 3 * t * x[1]),
        lambda x, t: t * (1 + x[0] - 2 * x[1]),
    )
    step = Simulation(problem, CG(1), 1).step(1)
    assert [*step.force("right"), *step.force("bottom")] == pytest.approx([14, 6, -12, -52])
    assert [step.outflow("right"), step.at(0.5).outflow("top")] == pytest.approx([-5, 10])


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [CG(2), DG(1)])
def test_momentum_and_fluid_balance_over_every_step(scheme):
    conditions = [
        Displacement("bottom", lambda x, t: (0, 0.1 * sin(t) ** 2)),
        biotcg.Absorbing("right"),
        NormalLoad("top", lambda x, t: t * x[0]),
        biotcg.Exchange("right", 2, 1),
        Pressure("top", 0),
    ]
    simulation = Simulation(Problem(unit_mesh(), material(), conditions, source=3), scheme, 1, damped_steps=0)

    def contents(state):
        u, v, p = state
        return np.array([fd.assemble(f * fd.dx) for f in (1.3 * v[0], 1.3 * v[1], 0.2 * p + 0.8 * fd.div(u))])

    before = contents(simulation.state)
    for step in simulation.steps(0.6, 0.2):
        gained = np.array([0, 0, 3 * step.size])
        for point, weight in zip(*gauss_rule(2), strict=True):
            state = step.at(step.start + point * step.size)
            gained += weight * step.size * np.array([*state.force("all"), -state.outflow("all")])
        assert contents(step) - before == pytest.approx(gained, rel=1e-8)
        before = contents(step)


def test_an_earlier_step_keeps_the_load_that_it_had():
    load = fd.Constant(1.0)
    conditions = [Roller(["left", "bottom"]), NormalLoad("top", load)]
    simulation = Simulation(Problem(unit_mesh(), material(density=0), conditions), DG(0), 1)
    first = simulation.step(1)
    load.assign(4)
    second = simulation.step(1)
    assert [state.force("top")[1] for state in (first, second, simulation.state)] == pytest.approx(
        [-1, -4, -4]
    )
    assert (first.force("bottom")[1], float(load)) == pytest.approx((1, 4))


def test_a_case_records_forces_and_outflows(biotcg):
    Path("a.toml").write_text(
        """mesh = {shape = "rectangle", size = [1, 2], cells = [1, 2], refine = 1}
        space = {degree = 1}
        time = {end = 3e6, step = 1e6, scheme = "dg", degree = 0}
        load = {source = 0.5}
        boundary = [{on = "bottom", displacement = [0, 0]}, {on = "top", normal_load = "6 * x", pressure = 0}]
        probe = [{name = "base", on = "bottom"}, {name = "rest", on = ["top", "left"]}]
        output = {fields_every = 0}
        [material]
        density = 0
        lame_lambda = 2
        shear_modulus = 3
        biot_coefficient = 0.6
        storage = 0.1
        mobility = 1"""
    )
    biotcg("run", "a.toml")
    probes = table("a-results/probes.csv")
    assert list(probes)[:4] == ["t", "base.force_x", "base.force_y", "base.outflow"]
    assert probes["base.force_y"] == pytest.approx([3] * 4) == -probes["rest.force_y"]
    assert (probes["base.outflow"][-1], probes["rest.outflow"][-1]) == pytest.approx((0, 1))
    assert "give either at" in biotcg("check", "a.toml", "--set", "probe.1.at=[0, 0]", status=2).err


def turned_forces(turn, held, simplices=True):
    """On each side of a loaded block that is turned, in the block's own axes."""
    dimension = len(turn)
    mesh = unit_mesh(dimension, simplices=simplices)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ turn.T
    sides = ["left", "right", "bottom", *["front", "back"] * (dimension == 3)]
    conditions = {
        "rollers": [Roller(sides), NormalLoad("top", 1)],
        "clamp": [Roller(sides[:2]), Displacement("bottom", [0] * dimension), NormalLoad("top", 1)],
        "ties": [biotcg.Tied("left", "right"), Displacement("bottom", [0] * dimension)],
        "plate": [Roller(sides), biotcg.RigidPlate("top", 1)],
    }[held]
    push = biotcg.PointForce(turn @ [0.1, 0.2, 0.15][:dimension], turn @ [2, -1, 0.5][:dimension])
    problem = Problem(mesh, material(density=0), [*conditions, push, Pressure("top", 0)])
    step = Simulation(problem, DG(0), 1, rtol=1e-12).step(0.1)
    return np.array([[*(step.force(side) @ turn), step.outflow(side)] for side in [*sides, "top"]])


@pytest.mark.slow
@settings(max_examples=12)
@given(st.floats(0.01, 6.2), st.sampled_from(["rollers", "clamp", "ties", "plate"]))
def test_a_turned_model_has_turned_reactions(angle, held):
    turn = Rotation.from_euler("z", angle).as_matrix()[:2, :2]
    assert turned_forces(turn, held) == pytest.approx(turned_forces(np.eye(2), held), abs=1e-8)


def turned_in_3d():
    turn = Rotation.from_euler("xyz", [0.4, 0.9, 2.0]).as_matrix()
    gaps = [
        turned_forces(turn, held) - turned_forces(np.eye(3), held) for held in ("rollers", "clamp", "ties")
    ]
    return float(np.abs(gaps).max())


@pytest.mark.slow
def test_also_in_3d_on_two_ranks():
    assert on_ranks(2, turned_in_3d) < 1e-8


def test_tied_sides_pass_on_what_rollers_would_bear_and_let_no_fluid_out():
    def run(sides):
        conditions = [sides, Displacement("bottom", (0, 0)), NormalLoad("top", 1), Pressure("top", 0)]
        step = Simulation(Problem(unit_mesh(), material(density=0), conditions), DG(0), 1).step(0.1)
        return np.array(
            [[*step.force(side), step.outflow(side)] for side in ("left", "right", "bottom", "top")]
        )

    tied, walled = run(biotcg.Tied("left", "right")), run(Roller(["left", "right"]))
    assert tied == pytest.approx(walled, abs=1e-9) and walled[3, 2] > 0.1


@pytest.mark.slow
def test_a_clamped_base_that_meets_the_axis_carries_the_load():
    conditions = [Displacement("bottom", [0, 0]), Roller("left"), NormalLoad("top", 3)]
    problem = Problem(biotcg.rectangle((2, 1), (3, 2)), material(density=0), conditions, axisymmetric=True)
    assert Simulation(problem).step(1).force("bottom")[1] == pytest.approx(3 * np.pi * 2**2)
