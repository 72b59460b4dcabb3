"""Time series that jump."""

import numpy as np
import pytest
from helpers import material, slow, unit_mesh

import biotcg
from biotcg import CG, DG, Problem, Roller, Simulation, TimeSeries

RATES = TimeSeries([0, 0.33, 0.33, 0.7, 0.7], [1, 1, 5, 5, -2])


@pytest.mark.parametrize(
    ("scheme", "options", "pacing"),
    [
        (CG(2), {}, {}),
        (CG(1), {"damped_steps": 0}, {"times": [0.1 + 0.6]}),
        slow(CG(1), {"damped_steps": 0, "solver": "reference-lu"}, {}),
        (DG(0), {"solver": "multigrid"}, {"growth": 1.3}),
        (CG(2), {}, {"tolerance": 1e-3}),
    ],
)
def test_steps_land_on_jumps_and_integrate_them_exactly(scheme, options, pacing):
    problem = Problem(unit_mesh(), material(), [Roller("all")], source=RATES)
    steps = list(Simulation(problem, scheme, 1, rtol=1e-12, **options).steps(1, 0.1, **pacing))
    assert {0.33, 0.7} <= {round(step.time, 12) for step in steps}
    assert min(step.size for step in steps) > 1e-3
    stored = 0.2 * steps[-1].probe((0.5, 0.5)).pressure
    assert stored == pytest.approx(0.33 + 5 * 0.37 - 2 * 0.3, rel=1e-9)


def test_a_shifted_and_stretched_series_has_its_jumps_moved():
    problem = Problem(unit_mesh(), material(), [Roller("all")], source=lambda x, t: RATES((t - 0.1) / 3))
    step = Simulation(problem, CG(1), 1).step(1.2)
    assert step.start == pytest.approx(1.09)
    assert 0.2 * step.probe((0.5, 0.5)).pressure == pytest.approx(1.09 + 5 * 0.11, rel=1e-9)


def test_prescribed_values_jump_after_the_step_that_ends_on_the_jump():
    jump = TimeSeries([0.25, 0.25], [0, 1])
    conditions = [
        Roller(["left", "bottom"]),
        biotcg.Displacement("top", y=jump),
        biotcg.Pressure("top", jump),
    ]
    steps = list(Simulation(Problem(unit_mesh(), material(density=0), conditions), CG(2), 1).steps(0.5, 0.1))
    found = [(step.probe((0.5, 1)).displacement[1], step.probe((0.5, 1)).pressure) for step in steps]
    assert np.array(found) == pytest.approx(
        np.array([[float(step.time > 0.25)] * 2 for step in steps]), abs=1e-12
    )
