"""Initial values from Functions on other meshes."""

import firedrake as fd
import pytest
from helpers import material, on_ranks, unit_mesh

import biotcg
from biotcg import DG, InputError, Problem, Simulation

LOW = {"low": lambda x: x[1] < 0.5, "high": lambda x: x[1] > 0.5}
HALF_WET = {"low": material(), "high": material(biot_coefficient=None, storage=None, mobility=None)}


def handed_over():
    """From triangles to quadrilaterals, with a pressure that lives in one half."""
    values = dict(
        initial_pressure=lambda x: 1 + x[0] - x[1], initial_displacement=lambda x: (x[0] * x[1], x[1] ** 2)
    )
    source = biotcg.rectangle(cells=(3, 4), simplices=True, regions=LOW)
    state = Simulation(Problem(source, HALF_WET, **values), DG(0), 1, initial_values="interpolation").state
    problem = Problem(
        unit_mesh(regions=LOW),
        HALF_WET,
        initial_pressure=state.pressure,
        initial_displacement=state.displacement,
    )
    probe = Simulation(problem, DG(0), 1).state.probe((0.3, 0.4))
    with pytest.raises(InputError, match="initial_pressure.*no finite value at the point"):
        Problem(unit_mesh(), material(), initial_pressure=state.pressure)
    with pytest.raises(InputError, match=r"does not cover the point \(1.1, 0\)"):
        Problem(biotcg.rectangle((1.1, 1), cells=(2, 2)), material(), initial_velocity=state.velocity)
    return [probe.pressure, *probe.displacement.tolist()]


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_state_starts_a_run_on_another_mesh(ranks):
    assert (handed_over() if ranks == 1 else on_ranks(ranks, handed_over)) == pytest.approx(
        [0.9, 0.12, 0.16], rel=1e-10
    )


@pytest.mark.slow
def test_in_space_and_from_cells_without_continuity():
    source = unit_mesh(3, 3)
    x = fd.SpatialCoordinate(source)
    pressure = fd.Function(fd.FunctionSpace(source, "DQ", 1)).interpolate(x[0] * x[1] + x[2])
    problem = Problem(unit_mesh(3), material(), initial_pressure=pressure)
    assert Simulation(problem, DG(0), 1).state.probe((0.3, 0.4, 0.5)).pressure == pytest.approx(0.62)
    with pytest.raises(InputError, match="on a 3D mesh"):
        Problem(unit_mesh(), material(), initial_pressure=pressure)
