"""Rollers on any wall, rigid plates and tied sides."""

import firedrake as fd
import numpy as np
import pytest
from grounds import moved
from helpers import difference, last_step, material, on_ranks, unit_mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import biotcg
from biotcg import (
    CG,
    DG,
    Displacement,
    InputError,
    NormalLoad,
    Pressure,
    Problem,
    RigidPlate,
    Roller,
    Simulation,
    Tied,
)
from biotcg.mesh.build import build_mesh
from biotcg.mesh.shapes import describe_shape

LOAD = NormalLoad("top", lambda x, t: t * (1 + x[0]))


def constrained_blocks(refine):
    """Plain rollers first."""

    def block(conditions, place=lambda x, y: (x, y), **changes):
        return Problem(
            moved(unit_mesh(refine=refine), place), material(**changes), [*conditions, Pressure("top", 0)]
        )

    walls, base = Roller(["left", "right", "bottom"]), Displacement("bottom", (0, 0))
    return [
        block([walls, LOAD]),
        block([walls, LOAD], lambda x, y: (x + 0.3 * y, y + 0.2 * x)),
        block([walls, LOAD], lambda x, y: ((1 + y) * np.sin(x), (1 + y) * np.cos(x)), density=0),
        block(
            [Roller(["left", "bottom"]), RigidPlate("top", lambda x, t: t), RigidPlate("right", 0.1)],
            density=0,
        ),
        block([base, Tied("left", "right"), LOAD], density=0),
        block(
            [Roller("bottom"), Tied("left", "right"), RigidPlate("top", lambda x, t: t)],
            lambda x, y: (x, y + 0.3 * x),
        ),
    ]


def solver_gaps():
    rows = []
    for problem in constrained_blocks(1):
        simulations = [
            Simulation(problem, CG(1), 1, solver=name) for name in ("direct", "multigrid", "reference-lu")
        ]
        first = simulations[0].energy.total
        direct, *others = (last_step(simulation, 0.6, 0.1) for simulation in simulations)
        energy = direct.energy
        imbalance = (energy.total + energy.dissipated - energy.work - first) / energy.total
        rows.append([energy.total, imbalance, *(difference(step, direct) for step in others)])
    return rows


@pytest.mark.slow
def test_all_solvers_agree_and_balance_the_energy_on_one_and_three_ranks():
    serial, parallel = np.array(solver_gaps()), np.array(on_ranks(3, solver_gaps))
    assert parallel[:, 0] == pytest.approx(serial[:, 0], rel=1e-9)
    assert np.abs([serial[:, 1:], parallel[:, 1:]]).max() < 1e-6


def iteration_counts():
    return [Simulation(problem, solver="multigrid").step(0.5).iterations for problem in constrained_blocks(3)]


@pytest.mark.slow
def test_multigrid_takes_at_most_three_iterations_more_than_with_plain_rollers():
    plain, *others = iteration_counts()
    assert max(others) <= plain + 3


@pytest.mark.parametrize(("simplices", "refine"), [(False, 1), (True, 0)])
def test_a_disc_of_straight_cells_spins_freely_inside_its_wall(simplices, refine):
    disc = describe_shape("rectangle", (2, 2), (4, 4), simplices)
    x, y = (disc.points - 1).T
    disc.points = np.column_stack([x * np.sqrt(1 - y**2 / 2), y * np.sqrt(1 - x**2 / 2)])
    mesh = build_mesh(disc, refine, fd.COMM_WORLD)
    problem = Problem(mesh, material(), [Roller("all")], initial_velocity=lambda x: (-x[1], x[0]))
    simulation = Simulation(problem, CG(1), initial_values="interpolation")
    assert simulation.energy.kinetic == pytest.approx(last_step(simulation, 2, 0.5).energy.kinetic, rel=1e-10)
    with pytest.raises(InputError, match="free to rotate"):
        Simulation(Problem(mesh, material(density=0), [Roller("all")]))


@pytest.mark.slow
@settings(max_examples=4)
@given(st.lists(st.floats(-1.5, 1.5), min_size=3, max_size=3), st.sampled_from(["direct", "multigrid"]))
def test_a_box_turned_any_way_is_pressed_by_its_plate_alike(turn, solver):
    rotation, mesh = Rotation.from_rotvec(turn).as_matrix(), unit_mesh(3, 1, 1)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ rotation.T
    conditions = [Roller(["left", "right", "bottom"]), Tied("front", "back"), RigidPlate("top", 2)]
    problem = Problem(mesh, material(poisson_ratio=0, biot_coefficient=0), conditions)
    step = last_step(Simulation(problem, DG(0), 1, solver=solver), 3e4, 1e4)
    assert (step.probe(rotation @ [0.3, 0.4, 1]).displacement @ rotation)[[0, 2]] == pytest.approx(
        [0, -0.2], abs=1e-6
    )


def test_tied_sides_let_a_layer_shear_and_pass_its_flow():
    conditions = [Displacement("bottom", (0, 0)), Tied("left", "right"), biotcg.Traction("top", (2, 0))]
    conditions += [Pressure("top", 0), biotcg.PointSource((0.1, 0.5), 1)]
    solid = material(density=0, poisson_ratio=0, biot_coefficient=0)
    step = last_step(Simulation(Problem(unit_mesh(refine=1), solid, conditions), DG(0), 1), 3e6, 1e6)
    left, right = step.probe((0, 0.6)), step.probe((1, 0.6))
    assert (*left.displacement, left.pressure) == pytest.approx((0.6 * 2 / 5, 0, right.pressure), abs=1e-9)
    assert (step.force("right")[1], step.outflow("left")) == pytest.approx(
        (2, -step.outflow("right")), abs=0.05
    )


@pytest.mark.parametrize(
    ("conditions", "options", "message"),
    [
        ([Tied("left", "top")], {}, "do not match"),
        ([Tied("left", "left")], {}, "do not match"),
        ([RigidPlate(["top", "right"], 1)], {}, "must be flat"),
        ([RigidPlate("top", lambda x: x[0])], {}, "not in space"),
        ([RigidPlate("top", 1), Displacement("left", (0, 0))], {}, "cannot move"),
        ([Tied("left", "right"), Roller("bottom")], {}, "slide along x"),
        ([RigidPlate("top", 1), Roller("left")], {}, "slide along y"),
        ([Tied("left", "right")], {"solver": "reference-vanka"}, "reference-vanka solver cannot"),
    ],
)
def test_constraints_that_cannot_work_are_refused(conditions, options, message):
    with pytest.raises(InputError, match=message):
        Simulation(Problem(unit_mesh(), material(density=0), conditions), DG(0), 1, **options)
