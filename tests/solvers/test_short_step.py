"""The solver for short steps, against the direct one."""

import numpy as np
import pytest
import ufl
from helpers import last_step, on_ranks, slow

import biotcg
from biotcg import CG, Absorbing, Displacement, InputError, Material, PointForce, Problem, Roller, Simulation
from biotcg.simulation import run_of

# Pressure waves travel at 2, and the cells are 1 long.
GROUND = {
    "density": 1,
    "lame_lambda": 1,
    "shear_modulus": 1,
    "biot_coefficient": 0.8,
    "storage": 0.5,
    "mobility": 0.02,
}


def struck(cells=(5, 4), simplices=False, conditions=None, material=(), **keys):
    shape, up = (biotcg.rectangle, biotcg.box)[len(cells) - 2], [0] * (len(cells) - 1)
    conditions = [
        Displacement("bottom", lambda x, t: [*up, 0.1 * t**3]),
        *([Roller("left"), Absorbing("right")] if conditions is None else conditions),
        PointForce([1.3] * len(cells), lambda x, t: [*up, t**3]),
    ]
    mesh = shape(cells, cells, simplices=simplices)
    return Problem(mesh, Material(**GROUND | dict(material)), conditions, **keys)


VARIANTS = {
    "plain": {},
    "triangles": {"simplices": True},
    "hexahedra": {"cells": (3, 2, 2)},
    "tetrahedra": {"cells": (2, 2, 2), "simplices": True},
    "tied sides": {"conditions": [biotcg.Tied("left", "right")]},
    "slow wave": {"material": {"porosity": 0.3, "fluid_density": 0.4, "tortuosity": 1.5}},
    "matched layer": {"conditions": [Absorbing("right", matched_layer=1)]},
    "stages": {
        "conditions": [Roller("left"), Roller("right", until=0.4)],
        "gravity": (0, -0.01),
        "material": {"fluid_density": 0},
        "equilibrium": True,
    },
    "nonlinear": {
        "terms": [biotcg.NonlinearTerm("pressure", lambda state, q: 5 * ufl.sin(state.pressure) * q)]
    },
}


def reading(variant="plain", solver="short-step", degree=2):
    simulation = Simulation(struck(**VARIANTS[variant]), CG(degree), solver=solver, rtol=1e-11)
    step = last_step(simulation, 1, 0.2)
    assert simulation.solver == solver
    found = step.probe([0.7] * simulation.problem.mesh.geometric_dimension)
    return [*found.displacement, found.pressure, step.energy.total]


@pytest.mark.parametrize(
    ("variant", "degree"), [("plain", 1), ("plain", 3), *(slow(name, 2) for name in VARIANTS)]
)
def test_it_gives_what_direct_does(variant, degree):
    assert reading(variant, degree=degree) == pytest.approx(reading(variant, "direct", degree), abs=1e-8)


@pytest.mark.slow
def test_three_ranks_and_a_resume(tmp_path):
    assert on_ranks(3, reading) == pytest.approx(whole := reading(), abs=1e-8)
    first, second = (Simulation(struck(), solver="short-step", rtol=1e-11) for _ in range(2))
    last_step(first, 0.6, 0.2)
    first.save(tmp_path / "saved.h5")
    second.resume(tmp_path / "saved.h5")
    assert last_step(second, 1, 0.2).energy.total == pytest.approx(whole[-1], abs=1e-8)


def test_its_iterations_do_not_grow_with_the_body():
    counts = [Simulation(struck((n, n)), solver="short-step").step(0.2).iterations for n in (6, 40)]
    assert 3 < counts[1] <= counts[0] + 1 <= 14


def test_auto_takes_it_for_short_steps_until_they_grow():
    simulation = Simulation(struck((30, 30)))
    last_step(simulation, 0.6, 0.2)
    assert simulation.solver == "short-step"
    simulation.step(50)
    assert simulation.solver in ("direct", "multigrid")


@pytest.mark.parametrize(("size", "options"), [(20, None), (0.2, {"ksp_type": "gmres"})])
def test_auto_leaves_it_out_for_long_steps_and_for_options(size, options):
    simulation = Simulation(struck((30, 30)), petsc_options=options)
    next(simulation.steps(3 * size, size))
    assert simulation.solver != "short-step"


@pytest.mark.parametrize(
    ("size", "conditions", "reason"),
    [(200, None, "cross whole cells"), (0.2, [biotcg.Anchor("rod", (1, 1), (3, 2), 5.0)], "anchors")],
)
def test_users_hear_when_another_takes_over(size, conditions, reason):
    with pytest.warns(UserWarning, match=f"direct takes over from short-step, since .*{reason}"):
        found = Simulation(struck((12, 12), conditions=conditions), solver="short-step").step(size)
    expected = Simulation(struck((12, 12), conditions=conditions), solver="direct").step(size)
    assert found.energy.total == pytest.approx(expected.energy.total, rel=1e-10)


def test_a_harmonic_response_refuses_it():
    with pytest.raises(InputError, match="short-step needs steps in time"):
        biotcg.Harmonic(struck(), solver="short-step")


def test_a_smooth_pulse_takes_one_set_up():
    """Neither its foot nor its tail is a sudden change, which dG would have to take."""
    blow = PointForce((1.3, 1.3), lambda x, t: [0, ufl.exp(-4 * (t - 1.9) ** 2)])
    simulation = Simulation(Problem(biotcg.rectangle((3, 3), (3, 3)), Material(**GROUND), [blow]), CG(3))
    numerical = np.array([step.energy.numerical for step in simulation.steps(12, 0.2)])
    assert not numerical.any() and run_of(simulation).phases.current.systems_built == 1
