"""What lies between the points in time: series, switches and pulses, under any steps."""

import warnings

import firedrake as fd
import numpy as np
import pytest
import ufl
from helpers import last_step, material, on_ranks, slow, unit_mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import conditional, exp, sin

import biotcg
from biotcg import CG, DG, PointSource, Problem, Roller, Simulation, TimeSeries
from biotcg.formulas.timeline import Timeline

pytestmark = pytest.mark.filterwarnings("ignore:steps of")

SCHEMES = st.sampled_from([CG(1), CG(2), CG(3), DG(0), DG(1), DG(2)])
MESH = unit_mesh()
STORAGE, DENSITY = 0.2, 1.3


@st.composite
def series(draw):
    """On 0 <= t <= 1, with kinks, short spikes and perhaps a jump."""
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    times = np.sort(random.uniform(0, 1, draw(st.integers(1, 30))))
    times = np.sort(np.concatenate([[0, 1], times, times[: draw(st.integers(0, 1))]]))
    return TimeSeries(times, random.uniform(-1, 2, len(times)))


def integral(rates, start=0.0):
    times = np.append(start, rates.times[rates.times > start])
    values = np.append(np.interp(start, rates.times, rates.values), rates.values[rates.times > start])
    return np.trapezoid(values, times)


def stored(step):
    """In a sealed and confined unit square."""
    return STORAGE * fd.assemble(step.pressure * fd.dx)


@pytest.mark.slow
@settings(max_examples=25)
@given(series(), SCHEMES, st.floats(0.07, 1.5), st.sampled_from([1, 1.4]), st.none() | st.floats(0.1, 0.9))
def test_a_well_puts_in_the_integral_of_its_series(rates, scheme, size, growth, since):
    problem = Problem(MESH, material(), [Roller("all"), PointSource((0.3, 0.4), rates, from_=since)])
    simulation = Simulation(problem, scheme, 1, rtol=1e-12)
    step, expected = last_step(simulation, 1, size, growth=growth), integral(rates, since or 0)
    assert stored(step) == pytest.approx(expected, abs=1e-8)
    fluid = simulation.balances["fluid"]
    assert [fluid["given"], fluid["stored"]] == pytest.approx([expected] * 2, abs=1e-8)
    assert fluid["relative"] < 1e-7


@settings(max_examples=15)
@given(series(), SCHEMES, st.floats(0.07, 1.5))
def test_a_free_body_gains_the_impulse_of_its_series(forces, scheme, size):
    problem = Problem(MESH, material(), [biotcg.Traction("top", (forces, 0))])
    simulation = Simulation(problem, scheme, 1, rtol=1e-12)
    momentum = DENSITY * fd.assemble(last_step(simulation, 1, size).velocity[0] * fd.dx)
    assert momentum == pytest.approx(integral(forces), abs=1e-8)
    assert simulation.balances["force"]["stored"] == pytest.approx([momentum, 0], abs=1e-8)


@settings(max_examples=10)
@given(series(), SCHEMES, st.floats(0.07, 0.5))
def test_a_body_without_mass_bears_the_load_of_each_steps_end(loads, scheme, size):
    conditions = [Roller(["left", "right", "bottom"]), biotcg.NormalLoad("top", loads)]
    for step in Simulation(Problem(MESH, material(density=0), conditions), scheme, 1).steps(1, size):
        due = np.interp(step.time - 1e-12, loads.times, loads.values)
        assert step.force("bottom")[1] == pytest.approx(due, abs=1e-6)


PULSES = {
    "switches": (lambda t: conditional(t > 0.611, 1, 0) * conditional(t < 0.613, 1, 0), 0.002),
    "distance": (lambda t: conditional(abs(t - 0.37) < 1e-4, 1, 0), 2e-4),
    "parabola": (lambda t: conditional(t * t - 1.2 * t + 0.359999 < 0, 1, 0), 0.002),
    "crests": (lambda t: conditional(sin(20 * t) > np.cos(0.01), 1, 0), 0.003),
    "series": (TimeSeries([0.5, 0.501, 0.502], [0, 1, 0]), 0.001),
    "bell": (lambda t: exp(-(((t - 0.43) / 1e-3) ** 2)), 1e-3 * np.sqrt(np.pi)),
}


def pumped(name):
    return Problem(MESH, material(), [Roller("all")], source=lambda x, t: PULSES[name][0](t))


@pytest.mark.parametrize("name", PULSES)
def test_step_control_does_not_pass_over_a_pulse(name):
    step = last_step(Simulation(pumped(name), CG(2), 1), 1, 0.25, tolerance=1e-4)
    assert stored(step) == pytest.approx(PULSES[name][1], rel=1e-4)


@pytest.mark.parametrize("name", PULSES)
def test_fixed_steps_name_the_size_that_would_resolve_a_pulse(name):
    simulation = Simulation(pumped(name), CG(2), 1, rtol=1e-12)
    with pytest.warns(UserWarning, match="steps of 0.25 s cannot resolve the source") as caught:
        step = last_step(simulation, 1, 0.25)
    if name == "bell":
        assert simulation.balances["fluid"]["relative"] > 0.9
    else:
        assert stored(step) == pytest.approx(PULSES[name][1], rel=1e-6)
    advised = float(str(caught[0].message).split("Use steps of ")[1].split()[0])
    assert 1e-5 < advised < 0.02
    with warnings.catch_warnings(action="error"):
        Simulation(pumped(name), CG(2), 1).steps(1, advised)


def test_step_control_sees_a_wavelet_that_has_no_mean():
    problem = Problem(MESH, material(), [Roller("all")], source=lambda x, t: biotcg.ricker(t, 300, 0.43))
    steps = Simulation(problem, CG(2), 1).steps(1, 0.25, tolerance=1e-3)
    peak = np.exp(-0.5) / (np.sqrt(2) * np.pi * 300)
    assert max(STORAGE * step.probe((0.5, 0.5)).pressure for step in steps) == pytest.approx(peak, rel=0.03)


def switched_in_space(solver="direct"):
    """x and t in one test, which separates, and in one root, which does not."""

    def source(x, t):
        on = ufl.And(x[0] < 0.5, ufl.And(t > 0.31, t < 0.33))
        return conditional(on, 1, 0) + conditional(abs(t - 0.62) < 0.005, ufl.sqrt((x[0] + t) ** 2), 0)

    problem = Problem(unit_mesh(), material(), [Roller("all")], source=source)
    return stored(last_step(Simulation(problem, CG(1), 1, solver=solver, rtol=1e-12), 1, 0.25))


@pytest.mark.parametrize("solver", ["direct", slow("multigrid"), slow("reference-lu")])
def test_switches_among_functions_of_x_are_integrated(solver):
    assert switched_in_space(solver) == pytest.approx(0.01 + 0.01 * 1.12, rel=1e-7)


@pytest.mark.slow
def test_also_on_two_ranks():
    assert on_ranks(2, switched_in_space) == pytest.approx(0.01 + 0.01 * 1.12, rel=1e-7)


def test_a_timeline_follows_a_constant_that_is_assigned():
    t, switch = fd.Constant(0.0), fd.Constant(0.3)
    timeline = Timeline([conditional(t > switch, t, 0) + abs(t - 0.9)], t, np.zeros(2))
    assert timeline.marks(0, 1).jumps.tolist() == [0.3]
    switch.assign(0.6)
    marks = timeline.marks(0, 1)
    assert (marks.jumps.tolist(), marks.breaks.tolist()) == ([0.6], [0.6, 0.9])


def test_a_series_that_jumps_at_the_start_does_so_after_the_equilibrium():
    def settlement(load, **start):
        conditions = [Roller(["left", "right", "bottom"]), biotcg.NormalLoad("top", load)]
        simulation = Simulation(Problem(MESH, material(density=0), conditions, **start), CG(2), 1)
        return [state.probe((0.5, 1)).displacement[1] for state in (simulation.state, simulation.step(0.1))]

    jump, undrained = TimeSeries([0, 0], [0, 1]), -1 / (175 / 13 + 0.8**2 / STORAGE)
    assert settlement(jump, equilibrium=True) == pytest.approx([0, undrained])
    assert settlement(jump) == pytest.approx([undrained, undrained])
