"""Regions that share cells at different times."""

import numpy as np
import pytest
import ufl
from helpers import last_step, material, unit_mesh

import biotcg
from biotcg import DG, InputError, NormalLoad, Problem, Roller, Simulation

UPPER = dict.fromkeys(("soil", "wall"), lambda x: x[1] > 0.5)
MESH = unit_mesh(regions={"ground": lambda x: x[1] < 0.5, **UPPER})
WALLS = Roller(["left", "right", "bottom"])


def dry(modulus, **more):
    return biotcg.Material(lame_lambda=modulus / 2, shear_modulus=modulus / 4, inertia=False, **more)


@pytest.mark.slow
def test_the_new_material_brings_its_own_weight_and_stiffness_and_no_stress(tmp_path):
    materials = {
        "ground": dry(100, density=0),
        "soil": dry(10, density=2, until=1, relaxation=[{"fraction": 1e-9, "time": 1}]),
        "wall": dry(1000, density=6, from_=1),
    }

    def simulation():
        conditions = [WALLS, NormalLoad("top", 4, from_=2)]
        stress = {"yy": lambda x: -ufl.min_value(2 * (1 - x[1]), 1), "xx": -7}
        return Simulation(
            Problem(MESH, materials, conditions, gravity=(0, -1), initial_stress=stress), DG(0), 1
        )

    first, second = simulation(), simulation()
    assert last_step(first, 2, 1).force("bottom") == pytest.approx([0, 3], abs=1e-7)
    first.save(tmp_path / "saved.h5")
    second.resume(tmp_path / "saved.h5")
    step = second.step(1)
    top, inside = (step.probe(point, stress=True) for point in ((0.3, 1), (0.3, 0.75)))
    assert top.displacement[1] == pytest.approx(-0.5 * ((3 - 1 + 4) / 100 + (1.5 + 4) / 1000))
    assert np.diag(inside.stress) == pytest.approx([-2.75, -5.5, -2.75])


@pytest.mark.parametrize("wet", [True, False])
def test_a_change_at_once_is_like_one_after_a_pause(wet):
    def run(pause):
        wall = (
            material(inertia=False, storage=0.5, from_=1 + pause)
            if wet
            else dry(50, density=1, from_=1 + pause)
        )
        materials = {"ground": dry(1e9, density=0), "soil": material(inertia=False, until=1), "wall": wall}
        problem = Problem(MESH, materials, [WALLS, NormalLoad("top", 1)], initial_pressure=3)
        probe = last_step(Simulation(problem, DG(0), 1), 2, 1).probe((0.3, 0.9))
        return probe.displacement[1], probe.pressure

    assert run(0) == pytest.approx(run(0.5), nan_ok=True)


def test_times_that_overlap_are_refused():
    with pytest.raises(InputError, match="soil, wall, have more than one material.*from and until"):
        Problem(MESH, {"ground": material(), "soil": material(until=2), "wall": material(from_=1)})
