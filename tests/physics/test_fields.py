"""Heat with pore fluid, dry regions, and users' own fields and terms."""

import math

import firedrake as fd
import numpy as np
import pytest
from columns import column_series
from grounds import HEATED
from helpers import errors_of, last_step, material, on_ranks, slow, unit_mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import cos, inner, pi, sin

import biotcg
from biotcg import CG, DG, InputError, Material, NormalLoad, Pressure, Problem, Roller, Simulation, Term

SOLVERS = ["direct", "multigrid", "reference-lu", "reference-vanka"]
WALLS = Roller(["left", "right", "bottom"])


def heated_column(refine):
    conditions = [WALLS, NormalLoad("top", 1e5), Pressure("top", 0), biotcg.Temperature("top", 343)]
    return Problem(biotcg.rectangle((0.25, 1), (1, 4), refine), Material(**HEATED), conditions)


@pytest.mark.parametrize("solver", SOLVERS[:2])
def test_a_heated_saturated_column_meets_its_series_and_balances_its_energy(solver):
    simulation = Simulation(heated_column(3), solver=solver)
    before, steps = simulation.energy.total, list(simulation.steps(2e5, 5e3))
    beta, push = 3 * 0.6 * 1e-5 + 0.3 * 3e-4, 13e7 * 1e-5
    storage = [[2e-10, -beta], [-beta, 2000 * 1300 / 293]]
    exact = column_series(7e7, [0.9, push], storage, [2e-14, 1.6 / 293], 0, 1, 1e5, [0, 50], 0.5, 2e5)
    probe, energy = steps[-1].probe((0.1, 0.5)), steps[-1].energy
    assert (probe.displacement[1], probe.pressure, probe.temperature - 293) == pytest.approx(exact, rel=1e-4)
    assert energy.total + energy.dissipated - energy.work == pytest.approx(before, abs=1e-7 * energy.work)
    assert max(step.iterations for step in steps) <= 12


def heated_block():
    """With every condition on heat and on the fluid."""
    conditions = [
        WALLS,
        NormalLoad("top", lambda x, t: 1e5 * t / 1e5),
        Pressure("top", 0),
        biotcg.HeatExchange("top", 5, 320),
        biotcg.HeatFlux("left", -20),
        biotcg.Flux("left", 1e-10),
        biotcg.PointHeatSource((0.3, 0.3), 7),
    ]
    problem, rows = Problem(unit_mesh(refine=1), Material(**HEATED), conditions, heat_source=3), []
    for solver in SOLVERS:
        step = last_step(Simulation(problem, DG(0), 1, solver=solver, rtol=1e-10), 2e5, 1e5)
        probe = step.probe((0.6, 0.6))
        rows.append(
            [*probe.displacement, probe.pressure, probe.temperature, step.outflow("left", "temperature")]
        )
    return rows


@pytest.mark.slow
def test_all_solvers_agree_on_three_fields_on_one_and_two_ranks():
    rows = np.array(heated_block() + on_ranks(2, heated_block))
    assert rows == pytest.approx(np.tile(rows[0], (8, 1)), rel=1e-7)
    assert rows[0, -1] == pytest.approx(-20)


@pytest.mark.slow
def test_three_fields_converge_with_their_orders():
    heat = dict(expansion=0.02, fluid_expansion=0.5, porosity=0.3, conductivity=0.8, specific_heat=2)
    solid = material(**heat, reference_temperature=2)

    def wave(x, t):
        return sin(3 * t + 1) * sin(pi * x[0]) * sin(pi * x[1])

    def warmth(x, t):
        return 2 + cos(2 * t) * sin(2 * x[0] + x[1])

    errors = [
        errors_of(
            Simulation(
                biotcg.manufactured(unit_mesh(cells=n), solid, (wave, wave), wave, temperature=warmth)
            ),
            0.5,
            0.5 / n,
        )
        for n in (8, 16)
    ]
    orders = [
        biotcg.observed_orders([each["L2"][field] for each in errors])[0] for field in ("grad_u", "p", "T")
    ]
    assert orders == pytest.approx([3, 3, 3], abs=0.15)


CONCRETE = Material(density=0, youngs_modulus=3e10, poisson_ratio=0.2)
CLAY = Material(
    density=0, lame_lambda=8e6, shear_modulus=2e6, biot_coefficient=1, storage=2e-10, mobility=1e-13
)
UNDRAINED = 1e5 / (1 + 2e-10 * 1.2e7)


def slab_on_clay(dimension=2):
    regions = {"clay": lambda x: x[-1] < 0.5, "slab": lambda x: x[-1] > 0.5}
    return unit_mesh(dimension, refine=3 - dimension, regions=regions), {"clay": CLAY, "slab": CONCRETE}


def under_the_slab(dimension=2, solvers=SOLVERS):
    walls = Roller(["left", "right", "bottom"] + ["front", "back"] * (dimension == 3))
    problem, rows = Problem(*slab_on_clay(dimension), [walls, NormalLoad("top", lambda x, t: 1e5 * t)]), []
    for solver in solvers:
        step = last_step(Simulation(problem, DG(0), 1, solver=solver), 1, 0.5)
        rows.append([step.probe([0.3] * (dimension - 1) + [z]).pressure for z in (0.1, 0.5, 0.51)])
    return rows


@pytest.mark.slow
def test_clay_under_a_dry_slab_has_the_undrained_pressure():
    rows = np.array(under_the_slab() + on_ranks(2, under_the_slab) + under_the_slab(3, SOLVERS[:2]))
    assert rows[:, :2] == pytest.approx(np.full((10, 2), UNDRAINED), rel=1e-6)
    assert np.isnan(rows[:, 2]).all()


def test_a_field_has_no_unknowns_loads_or_conditions_where_it_does_not_live():
    conditions = [WALLS, biotcg.Flux("left", -2e-9), Pressure(["right", "top"], 0)]
    simulation = Simulation(Problem(*slab_on_clay(), conditions, source=4e-9), DG(0), 1)
    assert simulation.unknowns_per_step == 2 * 2 * 9 * 9 + 5 * 3
    step = last_step(simulation, 3e12, 1e12)
    assert (step.outflow("right"), step.outflow("top")) == pytest.approx((3e-9, 0), rel=1e-8, abs=1e-20)
    assert np.isnan(step.pressure.dat.data_ro).sum() == 5 * 2
    for condition in (Pressure("top", 0), biotcg.Flux("top", 1), biotcg.PointSource((0.5, 0.9), 1)):
        with pytest.raises(InputError, match="no pressure there"):
            Problem(*slab_on_clay(), [condition])


@pytest.mark.parametrize("solver", ["direct", "multigrid", slow("reference-lu")])
def test_a_purely_elastic_bar_carries_a_wave(solver):
    solid = Material(density=2, lame_lambda=2, shear_modulus=3)
    problem = Problem(
        biotcg.rectangle((0.5, 2), (1, 4), 2), solid, [WALLS, NormalLoad("top", lambda x, t: t**2)]
    )
    step = last_step(Simulation(problem, CG(1), 1, solver=solver), 0.8, 0.005)
    probe = step.probe((0.2, 1.6))
    assert probe.velocity[1] == pytest.approx(-((0.8 - 0.4 / 2) ** 2) / (2 * 2), rel=1e-3)
    assert math.isnan(probe.pressure) and step.energy.total == pytest.approx(step.energy.work)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"porosity": None}, "missing porosity"),
        ({"conductivity": None}, "missing conductivity"),
        ({"biot_coefficient": None}, "missing biot_coefficient"),
        ({"porosity": 1.2}, "porosity must"),
        ({"storage": 0}, "would create energy"),
    ],
)
def test_an_incomplete_or_impossible_mixture_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        Problem(unit_mesh(), Material(**HEATED | changes))


@pytest.mark.parametrize("solver", ["direct", "multigrid", slow("reference-lu")])
def test_own_terms_hold_a_body_on_springs_and_let_it_leak(solver):
    terms = [
        Term("displacement", "displacement", lambda u, w: 4 * inner(u, w), on="bottom"),
        Term("pressure", "pressure", lambda p, q: 0.5 * p * q),
    ]
    solid = material(density=0, poisson_ratio=0, biot_coefficient=0)
    problem = Problem(unit_mesh(refine=1), solid, [NormalLoad("top", 2)], source=3, terms=terms)
    step = last_step(Simulation(problem, DG(0), 1, solver=solver), 3e6, 1e6)
    probe = step.probe((0.3, 1))
    assert (probe.displacement[1], probe.pressure, step.force("bottom")[1]) == pytest.approx((-0.7, 6, 2))
    assert step.energy.elastic == pytest.approx(2 * 0.7 / 2)


def test_springs_along_one_axis_leave_a_body_free_along_the_other():
    springs = Term("displacement", "displacement", lambda u, w: 4 * u[1] * w[1], on="bottom")
    with pytest.raises(InputError, match="free to slide along x\\."):
        Simulation(Problem(unit_mesh(), material(density=0), terms=[springs]), DG(0), 1)


ONE_CELL = unit_mesh(cells=1)
ENTRIES = [fd.Constant(1.0) for _ in range(4)]


@settings(max_examples=8)
@given(st.lists(st.floats(0.1, 10), min_size=4, max_size=4), st.booleans())
def test_two_own_fields_follow_their_matrix_or_are_refused(entries, symmetric):
    """One backward Euler step of x_t + A x = 0, with the terms between the fields given one by one."""
    matrix = np.reshape(entries, (2, 2)) + 10 * np.eye(2)
    matrix[1, 0] = matrix[0, 1] if symmetric else matrix[0, 1] + matrix[1, 0]
    terms = [Term(name, name, lambda rate, q: rate * q, derivative=1) for name in "ab"]
    for constant, (row, column) in zip(ENTRIES, np.ndindex(2, 2), strict=True):
        constant.assign(matrix[row, column])
        terms.append(Term("ab"[column], "ab"[row], lambda x, q, factor=constant: factor * x * q))
    fields = [biotcg.ScalarField("a", initial=1), biotcg.ScalarField("b", initial=2)]
    problem = Problem(
        ONE_CELL, Material(density=1, lame_lambda=1, shear_modulus=1), fields=fields, terms=terms
    )
    found = Simulation(problem, DG(0), 1).step(0.5).probe((0.5, 0.5)).fields
    assert list(found.values()) == pytest.approx(np.linalg.solve(np.eye(2) + matrix / 2, [1, 2]))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Term("pressure", "pressure", lambda p, q: fd.jump(p) * fd.avg(q), on="top"), "inside the body"),
        (biotcg.NonlinearTerm("pressure", lambda state, q: state.pressure * q * q), "not linear in the test"),
        (biotcg.NonlinearTerm("pressure", lambda state, q: math.cos(state.time) * q), "not of `math`"),
        (biotcg.NonlinearTerm("pressure", lambda state, q: state.temperature * q), 'no field "temperature"'),
        (biotcg.NonlinearTerm("pressure", lambda state, q: state.pressure * q, derivative=2), "at most 1"),
        (Term("pressure", "pressure", lambda p, q: p * p * q), "not linear"),
        (Term("pressure", "pressure", lambda p, q: (p + 1) * q), "not linear"),
        (Term("pressure", "pressure", lambda p, q: 2 * q), "not linear"),
        (Term("pressure", "pressure", lambda p, q, t: t * p * q), "varies in time"),
        (Term("pressure", "pressure", lambda p, q: biotcg.TimeSeries([0], [1])(0) * p * q), "varies in time"),
        (Term("pressure", "pressure", lambda p, q: p * q, derivative=2), "at most 1"),
        (Term("displacement", "pressure", lambda u, q: u[0] * q, mutual=True), "Leave out mutual"),
        (Term("displacement", "displacement", lambda u, w: u[0] * w), "no scalar"),
        (Term("presure", "pressure", lambda p, q: p * q), 'Did you mean "pressure"'),
    ],
)
def test_a_term_that_the_solvers_cannot_take_is_refused_with_the_reason(term, message):
    with pytest.raises(InputError, match=message):
        Simulation(Problem(unit_mesh(), material(), terms=[term]), DG(0), 1)


def test_a_term_follows_the_constant_that_the_loop_assigns():
    leak, solid = fd.Constant(1.0), material(biot_coefficient=0)
    terms = [Term("pressure", "pressure", lambda p, q: leak * p * q)]
    simulation, expected = (
        Simulation(Problem(unit_mesh(), solid, terms=terms, initial_pressure=1), DG(0), 1),
        1,
    )
    for step, rate in zip(simulation.steps(0.3, 0.1), (1, 2, 3), strict=True):
        expected /= 1 + 0.1 * rate / 0.2
        assert step.probe((0.5, 0.5)).pressure == pytest.approx(expected)
        assert step.energy.total + step.energy.dissipated == pytest.approx(0.1)
        leak.assign(rate + 1)
