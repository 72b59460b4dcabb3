"""Relaxation that leaves the bulk modulus alone, against exact creep and relaxation."""

from pathlib import Path

import numpy as np
import pytest
from helpers import last_step, material, slow, table, unit_mesh

import biotcg
from biotcg import DG, Displacement, InputError, NormalLoad, Problem, Roller, Simulation

MAXWELL = [{"fraction": 1, "time": 0.5, "of": "shear"}]
COLUMN = """
mesh = { shape = "rectangle", size = [1, 1], cells = [2, 2] }
space.degree = 1
time = { end = 1, step = 0.05, scheme = "dg" }
boundary = [{ on = ["left", "right", "bottom"], roller = true }, { on = "top", normal_load = 1 }]
probe = [{ name = "top", at = [0.5, 1], stress = true }]
output = { fields_every = 0, pictures = false }

[material]
density = 0
lame_lambda = 4
shear_modulus = 3
relaxation = [{ fraction = 1, time = 0.5, of = "shear" }]
"""


def solid(relaxation):
    return biotcg.Material(density=0, lame_lambda=4, shear_modulus=3, relaxation=relaxation)


@pytest.mark.slow
def test_a_confined_column_of_maxwells_body_creeps_towards_a_fluid_across_a_resume(biotcg):
    Path("column.toml").write_text(COLUMN)
    biotcg("run", "column.toml", "--output", "out", "--set", "time.end=0.5")
    biotcg("run", "column.toml", "--output", "out", "--resume")
    rows = table("out/probes.csv")
    strain = -(1 / 6 - (1 / 6 - 1 / 10) * np.exp(-6 / 10 / 0.5))
    assert rows["top.u_y"][[0, -1]] == pytest.approx([-1 / 10, strain], rel=1e-7)
    assert [rows[f"top.stress_{each}"][-1] for each in ("xx", "zz")] == pytest.approx(
        [(18 * strain + 1) / 2] * 2
    )


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [None, 1e-6])
def test_maxwells_body_flows_under_a_shear_stress(tolerance):
    conditions = [Roller(["left", "bottom"]), NormalLoad("top", 1), NormalLoad("right", -1)]
    simulation = Simulation(Problem(unit_mesh(), solid(MAXWELL), conditions), DG(2), 1)
    step = last_step(simulation, 2, 0.5, tolerance=tolerance)
    assert step.probe((1, 1)).displacement == pytest.approx([5 / 6, -5 / 6]) and step.number < 10
    assert (step.energy.elastic, step.energy.dissipated) == pytest.approx((1 / 6, 4 / 3))


@pytest.mark.parametrize(("dimension", "axisymmetric"), [(2, False), slow(2, True), slow(3, False)])
def test_a_held_strain_with_both_kinds_of_entry(dimension, axisymmetric):
    series = [{"fraction": 0.3, "time": 1}, {"fraction": 0.7, "time": 0.5, "of": "shear"}]
    moved = Displacement("all", lambda x: [0.01 * x[0], 0.03 * x[1], 0][:dimension])
    problem = Problem(unit_mesh(dimension), solid(series), [moved], axisymmetric=axisymmetric)
    stress = last_step(Simulation(problem, DG(2), 1), 1, 0.05).probe([0.3] * dimension, stress=True).stress
    strain, rest = np.array([0.01, 0.03, 0.01 * axisymmetric]), 1 - 0.3 * (1 - np.exp(-1))
    exact = 6 * rest * strain.sum() + 6 * (rest - 0.7 * (1 - np.exp(-2))) * (strain - strain.mean())
    assert np.diag(stress) == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"relaxation": [{"fraction": 1, "time": 1}]}, 'give them of = "shear"'),
        ({"relaxation": MAXWELL * 2}, "must not exceed 1"),
        ({"relaxation": [{"fraction": 1, "time": 1, "of": "bulk"}]}, 'no choice "bulk"'),
        (
            {"relaxation": MAXWELL, "youngs_modulus": None, "poisson_ratio": None, "stiffness": np.eye(3)},
            "isotropic",
        ),
        ({"relaxation": MAXWELL}, "has no equilibrium"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        Problem(unit_mesh(), material(**changes), equilibrium=True)
