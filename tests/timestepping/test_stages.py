"""Conditions and regions that come and go, and starts from an equilibrium or a given stress."""

import warnings
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from grounds import GRAVITY, MODULUS, SOIL, WALLS, WET, layers
from helpers import cli, difference, last_step
from runs import assert_same_run

import biotcg
from biotcg import (
    CG,
    DG,
    Displacement,
    InputError,
    Material,
    NormalLoad,
    Pressure,
    Problem,
    Roller,
    Simulation,
)


def column():
    return biotcg.rectangle((2, 8), (1, 4), 1)


def test_steps_land_on_each_change_and_are_damped_after_it():
    conditions = [WALLS, Pressure("top", 0), NormalLoad("top", 1e5, from_=250, until=1500)]
    steps = list(Simulation(Problem(column(), Material(**WET), conditions), CG(2), 1).steps(2000, 100))
    assert {250, 1500} <= {step.time for step in steps}
    assert [step.force("bottom")[1] for step in steps] == pytest.approx(
        [2e5 * (250 < step.time <= 1500) for step in steps], abs=1e-3
    )
    loaded = [step.probe((1, 6)).pressure for step in steps if 250 < step.time <= 1500]
    assert (np.diff(loaded) < 0).all()


def test_a_roller_that_comes_holds_the_wall_where_it_is():
    conditions = [
        WALLS,
        NormalLoad("top", 1e5, until=1),
        Roller("top", from_=1, until=2),
        Displacement("top", y=0.5, from_=2),
    ]
    steps = Simulation(Problem(column(), Material(**SOIL), conditions), CG(2), 1).steps(3, 1)
    assert [step.probe((1, 8)).displacement[1] for step in steps] == pytest.approx([-0.08, -0.08, 0.5])


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["reference-lu", "reference-vanka"])
def test_the_reference_solvers_take_the_same_stages(solver):
    conditions = [WALLS, Pressure("bottom", 6 * 9810), biotcg.PointSource((1, 3), -1e-5, from_=50)]
    problem = Problem(*layers(from_=100, until=200), conditions, gravity=GRAVITY, equilibrium=True)
    ours, theirs = (
        list(Simulation(problem, DG(0), 1, solver=name).steps(250, 50)) for name in ("direct", solver)
    )
    for tuned, reference in zip(ours[1:], theirs[1:], strict=True):
        assert reference.probe((1, 5)).displacement == pytest.approx(
            tuned.probe((1, 5)).displacement, rel=1e-6
        )
        assert reference.probe((1, 5)).pressure == pytest.approx(tuned.probe((1, 5)).pressure, rel=1e-6)


def test_a_fill_is_placed_free_of_stress_on_ground_that_has_moved():
    mesh, materials = layers(from_=1)
    conditions = [WALLS, biotcg.Traction("left", (0, 0)), biotcg.PointForce((1, 6), (0, -1e5))]
    simulation = Simulation(Problem(mesh, materials | {"ground": Material(**SOIL)}, conditions), DG(0), 1)
    before, after = simulation.steps(2, 1)
    fill = fd.dx(biotcg.region_markers(mesh, "upper"))
    assert abs(fd.assemble(after.stress[1, 1] * fill)) < 1e-4
    assert after.energy.elastic == pytest.approx(before.energy.elastic, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["equilibrium", "stress"])
def test_an_absorbing_base_carries_the_weight(start):
    def stress(x):
        return -2000 * 9.81 * (8 - x[1])

    given = {"initial_stress": {"yy": stress, "xx": stress}, "initial_pressure": lambda x: 9810 * (8 - x[1])}
    conditions = [biotcg.Absorbing("bottom"), biotcg.Tied("left", "right"), Pressure("top", 0)]
    soil = Material(**WET | {"inertia": True})
    problem = Problem(
        column(), soil, conditions, gravity=GRAVITY, **(given if start == "stress" else {start: True})
    )
    with warnings.catch_warnings(action="error", category=UserWarning):
        step = last_step(Simulation(problem, CG(2), 1), 10, 1)
    assert abs(step.probe((1, 8)).displacement[1]) < 1e-9
    assert step.force("bottom")[1] == pytest.approx(2000 * 9.81 * 16)
    assert fd.assemble(step.effective_stress[1, 1] * fd.dx) == pytest.approx(-1000 * 9.81 * 64)
    assert abs(step.energy.dissipated) < 1e-9
    with pytest.warns(UserWarning, match="may sink"):
        Simulation(Problem(column(), soil, conditions, gravity=GRAVITY), CG(2), 1)


def test_a_stress_that_is_out_of_balance_is_named_with_its_size():
    problem = Problem(column(), Material(**SOIL), [WALLS], gravity=GRAVITY, initial_stress={"yy": -1e4})
    with pytest.warns(UserWarning, match=r"out of balance.* 2.5\de\+05"):
        simulation = Simulation(problem, DG(0), 1)
    assert simulation.state.probe((1, 8)).displacement[1] == pytest.approx((8e4 - 2000 * 9.81 * 32) / MODULUS)


def test_a_prescribed_displacement_counts_from_the_equilibrium():
    conditions = [WALLS, Displacement("top", y=lambda x, t: -0.1 - 0.01 * t)]
    step = Simulation(Problem(column(), Material(**SOIL), conditions, equilibrium=True), DG(0), 1).step(1)
    assert (step.probe((1, 8)).displacement[1], step.force("top")[1]) == pytest.approx(
        (-0.01, -0.11 / 4 * MODULUS)
    )


def test_step_control_goes_through_the_stages():
    problem = Problem(
        *layers(from_=100), [WALLS, Pressure("bottom", 6 * 9810)], gravity=GRAVITY, equilibrium=True
    )
    fine = last_step(Simulation(problem, DG(2), 1), 1100, 25)
    assert difference(last_step(Simulation(problem, CG(2), 1), 1100, 50, tolerance=1e-3), fine) < 1e-2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: Problem(column(), Material(**WET | {"fluid_density": None}), gravity=GRAVITY),
            "fluid_density",
        ),
        (
            lambda: Problem(column(), Material(**WET), [WALLS], gravity=GRAVITY, equilibrium=True),
            "level of the pressure",
        ),
        (lambda: Problem(column(), Material(**SOIL | {"inertia": True}), equilibrium=True), "no equilibrium"),
        (lambda: Problem(column(), Material(**SOIL), [Roller("all", until=5)]), "after t = 5: the body"),
        (lambda: Problem(column(), Material(**SOIL, until=5)), "one of several regions"),
        (lambda: Problem(column(), Material(**SOIL), [Roller("all", from_=5, until=5)]), "must lie after"),
        (
            lambda: Problem(biotcg.rectangle(), Material(**WET), [biotcg.Flux("left", 1)], axisymmetric=True),
            "on the axis",
        ),
        (lambda: Problem(biotcg.box(), Material(**SOIL), axisymmetric=True), "only a 2D"),
        (lambda: Problem(column(), Material(**SOIL), initial_stress={"yz": 1}), 'no component "yz"'),
    ],
)
def test_bad_combinations_are_refused_before_any_step(make, message):
    with pytest.raises(InputError, match=message):
        Simulation(make(), DG(0), 1).steps(10, 1)


def test_a_negative_radius_is_refused():
    mesh = column()
    mesh.coordinates.dat.data[:] -= 1
    with pytest.raises(InputError, match="cannot be negative"):
        Problem(mesh, Material(**SOIL), axisymmetric=True)


CASE = """
mesh = {shape = "rectangle", size = [2, 8], cells = [1, 4], refine = 1, regions = {ground = "y < 6", fill = "y > 6"}}
space = {degree = 1}
time = {end = 400, step = 50}
load = {gravity = [0, -9.81]}
initial = {equilibrium = true}
output = {pictures = false}
boundary = [
    {on = ["left", "right", "bottom"], roller = true},
    {on = "bottom", pressure = 58860},
    {on = "top", rigid_plate = 1e4, from = 200, until = 400},
]
point = [{at = [0.5, 4], force = [1e4, 0], from = 0}]
probe = [{name = "a", at = [0.7, 3]}, {name = "base", on = "bottom"}]
[materials.fill]
from = 100
density = 1800
inertia = false
lame_lambda = 4e6
shear_modulus = 3e6
[materials.ground]
"""  # noqa: E501


@pytest.mark.slow
def test_a_staged_case_is_shown_and_resumes_within_and_between_its_stages(biotcg):
    Path("a.toml").write_text(CASE + "\n".join(f"{key} = {str(value).lower()}" for key, value in WET.items()))
    shown = biotcg("check", "a.toml").out
    assert "weight      235440 N/m" in shown and "held by     Roller on" in shown
    assert 'from t = 100: adds region "fill"\n  weight    306072' in shown
    biotcg("run", "a.toml", "--output", "whole")
    for end in (100, 150):
        biotcg("run", "a.toml", "--resume", "--set", f"time.end={end}")
    cli("run", "a.toml", "--resume", ranks=2)
    assert_same_run("a-results", "whole")
    Path("a.toml").write_text(Path("a.toml").read_text().replace("gravity", "body_force"))
    with pytest.warns(UserWarning, match="use gravity"):
        biotcg("check", "a.toml")


def test_growing_steps_begin_anew_with_each_stage():
    problem = Problem(column(), Material(**SOIL), [WALLS, NormalLoad("top", 1e5, from_=10)])
    steps = Simulation(problem, DG(0), 1).steps(17, 1, growth=2)
    assert [step.time for step in steps] == [1, 3, 7, 10, 11, 13, 17]
