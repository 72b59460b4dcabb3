"""The factored matrices of straight simplices, against the same run with whole ones."""

from unittest import mock

import numpy as np
import pytest
from helpers import last_step, on_ranks, slow

import biotcg
from biotcg import CG, Absorbing, Displacement, Material, NormalLoad, Pressure, Problem, Roller, Simulation
from biotcg.discretisation.factored import Factored
from biotcg.simulation import run_of
from biotcg.solvers.operator.blocks import Mode

DRY = {"density": 1, "lame_lambda": 1, "shear_modulus": 1}
WET = DRY | {"biot_coefficient": 0.8, "storage": 0.5, "mobility": 0.02}
VARIANTS = {
    "wet": {},
    "dry": {"material": DRY},
    "slow wave": {"material": WET | {"porosity": 0.3, "fluid_density": 0.4, "tortuosity": 1.5}},
    "graded": {"material": WET | {"shear_modulus": lambda x: 1 + x[0]}},
    "yielding": {"material": WET | {"cohesion": 0.05, "friction_angle": 20, "dilation_angle": 20}},
    "axisymmetric": {"axisymmetric": True},
    "matched layer": {"side": Absorbing("right", matched_layer=0.25)},
}


def problem(dimension, material=WET, side=None, **keys):
    """No two cells are equal."""
    count = (8, 4)[dimension - 2]
    planes = [np.linspace(0, 1, count + 1) ** power for power in (1, 1.3, 1.2)[:dimension]]
    mesh = (biotcg.rectangle, biotcg.box)[dimension - 2]([1] * dimension, [count] * dimension, simplices=True)
    x = mesh.coordinates.dat.data
    for axis in range(dimension):
        x[:, axis] = np.interp(x[:, axis], np.linspace(0, 1, count + 1), planes[axis])
    x[:, 0] += 0.02 * np.sin(40 * x.sum(axis=1) ** 2) * (x[:, 0] > 0.01) * (x[:, 0] < 0.7)
    conditions = [Displacement("bottom", [0] * dimension), Roller("left"), side or Absorbing("right")]
    conditions += [NormalLoad("top", lambda x, t: x[0] * t**2)] + [Pressure("top", 0)] * (
        "storage" in material
    )
    return Problem(mesh, Material(**material), conditions, **keys)


def reading(dimension=2, degree=2, variant="wet", solver="multigrid", few=10):
    with mock.patch("biotcg.discretisation.spaces._FEW_SHAPES", few):
        simulation = Simulation(
            problem(dimension, **VARIANTS[variant]), CG(2), degree, solver=solver, rtol=1e-11
        )
        step = last_step(simulation, 0.6, 0.2)
        assert run_of(simulation).phases.spaces.layout.is_plain == (few == 10)
        found = step.probe([0.6] * dimension).displacement
        return [*found, *step.force("bottom"), step.energy.total, step.energy.dissipated]


@pytest.mark.parametrize(
    ("dimension", "degree", "variant", "solver"),
    [
        (2, 2, "wet", "multigrid"),
        slow(2, 1, "wet", "direct"),
        slow(2, 4, "wet", "multigrid"),
        slow(3, 2, "wet", "multigrid"),
        slow(3, 3, "dry", "direct"),
        *(slow(2, 2, name, "direct") for name in list(VARIANTS)[1:]),
    ],
)
def test_it_gives_what_whole_matrices_do(dimension, degree, variant, solver):
    whole = reading(dimension, degree, variant, "direct", few=10**9)
    assert reading(dimension, degree, variant, solver) == pytest.approx(whole, abs=1e-9)


@pytest.mark.slow
def test_three_ranks():
    assert on_ranks(3, reading) == pytest.approx(reading(few=10**9), abs=1e-9)


@pytest.mark.parametrize(("dimension", "degree"), [(2, 2), slow(2, 5), slow(3, 1), slow(3, 3)])
def test_a_product_is_that_of_the_matrices_and_they_take_little_room(dimension, degree):
    operator = run_of(Simulation(problem(dimension), space_degree=degree)).phases.current.operator
    blocks, local = operator.cells.blocks.values(), operator.spaces.local_unknowns()
    assert all(isinstance(each, Factored) for each in blocks)
    assert sum(each.factors.size + each.rest.size for each in blocks) < 0.5 * operator.stored_entries()
    mode = Mode({key: key.symbol(2 + 1j) for key in operator.keys}, 0, 2)
    x = np.random.default_rng(0).standard_normal((operator.spaces.size, 2))
    expected = np.zeros(len(x), complex)
    np.add.at(
        expected,
        local,
        np.einsum("cij,ci->cj", operator.matrices(mode, operator.cells.kinds), x.view(complex)[local, 0]),
    )
    assert operator.modal_product([mode])(x).view(complex)[:, 0] == pytest.approx(expected, abs=1e-11)
