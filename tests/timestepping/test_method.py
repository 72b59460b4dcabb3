"""The method against stock Irksome, exact solutions and its own energy balance."""

import firedrake as fd
import numpy as np
import pytest
import stock
from helpers import (
    difference,
    errors_of,
    exact_in_space,
    last_step,
    loaded_block,
    material,
    slow,
    unit_mesh,
)
from ufl import cos, sin

import biotcg
from biotcg import CG, DG, Simulation
from biotcg.verification.paper import paper_problem

FIELDS = ("grad_u", "v", "p")


def final_orders(errors, norm):
    return np.array([biotcg.observed_orders([each[norm][field] for each in errors])[-1] for field in FIELDS])


@pytest.mark.parametrize("k", [1, slow(2), slow(3)])
def test_direct_reference_and_stock_irksome_agree(k):
    mesh = unit_mesh(cells=3)
    peer = stock.paper_run(mesh, stock.lobatto_scheme(k), 1, 0.1, stock.LU, start=1.2)
    for _ in range(3):
        peer.step()
    for solver in ("direct", "reference-lu"):
        step = last_step(Simulation(paper_problem(mesh), CG(k), 1, start=1.2, solver=solver), 1.5, 0.1)
        assert difference(step, peer.solution.subfunctions) < 1e-9


def test_steps_of_varying_size_agree_with_the_reference():
    problem = paper_problem(unit_mesh(cells=3))
    tuned, reference = (
        Simulation(problem, CG(1), 1, start=1, solver=name) for name in ("direct", "reference-lu")
    )
    for size in (0.1, 0.03, 0.1):
        assert difference(tuned.step(size), reference.step(size)) < 1e-9
    assert tuned.time == 1.23


@pytest.mark.parametrize(("solver", "bound"), [("direct", 1e-9), ("multigrid", 1e-7)])
def test_high_degrees_in_time_keep_their_digits_or_are_refused(solver, bound):
    problem = exact_in_space(unit_mesh(refine=1 if solver == "multigrid" else 0))
    assert max(errors_of(Simulation(problem, CG(9), 1, solver=solver), 1, 0.25)["Linf"].values()) < bound
    with pytest.raises(biotcg.InputError, match="time degree 25 is too high"):
        Simulation(problem, CG(25), 1, solver=solver)


@pytest.mark.parametrize(
    ("dimension", "r", "simplices"),
    [(2, 1, False), (2, 2, False), slow(2, 2, True), slow(3, 1, False), slow(3, 1, True)],
)
def test_order_r_plus_one_in_space(dimension, r, simplices):
    meshes = [
        unit_mesh(dimension, cells, simplices=simplices) for cells in ((8, 16) if dimension == 2 else (4, 8))
    ]
    errors = [errors_of(Simulation(paper_problem(mesh), CG(3), r, start=1.2), 1.24, 0.01) for mesh in meshes]
    assert final_orders(errors, "L2")[[0, 2]] == pytest.approx(r + 1, abs=0.25)
    # v lies in the richer space, so it converges faster, about at r + 2.
    assert r + 0.75 < final_orders(errors, "L2")[1] < r + 2.5


def clamped_polynomial(dimension):
    """Zero on the boundary and held exactly by Q3/Q2, in a soft solid whose modes the steps resolve."""

    def phi(x, t):
        return (sin(3 * t) + cos(2 * t)) * np.prod([each * (1 - each) for each in x])

    solid = material(youngs_modulus=0.2, mobility=0.005, biot_coefficient=0.1)
    return biotcg.manufactured(unit_mesh(dimension, 1), solid, [phi] * dimension, phi)


@pytest.mark.parametrize(
    ("dimension", "scheme", "nodal"),
    [(2, CG(1), 2), (2, CG(2), 4), (2, CG(3), 6), (2, DG(0), 1), (2, DG(1), 3), (2, DG(2), 5)]
    + [slow(3, CG(2), 4)],
)
def test_orders_in_time_and_at_the_nodes(dimension, scheme, nodal):
    problem, size = clamped_polynomial(dimension), 1 / 12 if scheme.degree else 1 / 100
    errors = [errors_of(Simulation(problem, scheme, 2), 1, size / n) for n in (1, 2)]
    assert final_orders(errors, "L2") == pytest.approx(scheme.degree + 1, abs=0.15)
    assert final_orders(errors, "Linf") == pytest.approx(scheme.degree + 1, abs=0.2)
    assert final_orders(errors, "nodal") == pytest.approx(nodal, abs=0.2)


@pytest.mark.parametrize("density", [1.3, 0])
@pytest.mark.parametrize("scheme", [CG(1), CG(2), CG(3), DG(1), DG(2)])
def test_order_in_time_with_moving_data_tractions_and_fluxes(scheme, density):
    def conditions(exact):
        return [
            biotcg.Displacement(["left", "bottom"], exact.displacement),
            biotcg.Traction(["right", "top"], exact.traction),
            biotcg.Pressure(["left", "top"], exact.pressure),
            biotcg.Flux(["right", "bottom"], exact.flux),
        ]

    problem = exact_in_space(
        unit_mesh(), material(density=density, youngs_modulus=1, mobility=0.05), conditions
    )
    errors = [errors_of(Simulation(problem, scheme, 1), 1, 1 / n) for n in (40, 80)]
    # Without inertia v is only the derivative of u, which costs it an order.
    orders = final_orders(errors, "L2")[[0, 1, 2] if density else [0, 2]]
    assert orders == pytest.approx(scheme.degree + 1, abs=0.25)


@pytest.mark.parametrize("scheme", [CG(1), CG(3), DG(1)])
@pytest.mark.parametrize("make", [loaded_block, exact_in_space])
def test_energy_balances_to_round_off(scheme, make):
    simulation = Simulation(make(unit_mesh(cells=3)), scheme, 1, solver="direct")
    initial = simulation.energy.total
    for step in simulation.steps(1, 0.05, growth=1.3):
        energy = step.energy
        assert energy.total + energy.dissipated - energy.work == pytest.approx(
            initial, abs=1e-12 * max(energy.total, initial)
        )
    assert energy.dissipated > energy.numerical >= 0
    assert (energy.numerical > 0) == isinstance(scheme, DG)
    u, v, p = step
    assert energy.kinetic == pytest.approx(fd.assemble(1.3 / 2 * fd.inner(v, v) * fd.dx), rel=1e-12)
    assert energy.storage == pytest.approx(fd.assemble(0.2 / 2 * p * p * fd.dx), rel=1e-12)
    assert energy.elastic == pytest.approx(
        fd.assemble(fd.inner(step.effective_stress, fd.grad(u)) / 2 * fd.dx), rel=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize("moving", [False, True])
def test_error_norms_equal_firedrakes_integrals(moving):
    def phi(x, t):
        return sin(x[0] * (1 + t * moving) - 2 * t) * (1 + x[1])

    mesh = unit_mesh()
    mesh.coordinates.dat.data[:, 0] *= 1 + 0.3 * mesh.coordinates.dat.data_ro[:, 1]
    step = Simulation(biotcg.manufactured(mesh, material(), (phi, 0), phi), CG(1), 1).step(0.4)
    norms = biotcg.ErrorNorms(samples=1)
    norms.add(step)
    u, _, p = step.at(0.2)
    exact, dx = phi(fd.SpatialCoordinate(mesh), 0.2), fd.dx(degree=9)
    slope = fd.grad(fd.as_vector([exact, 0]) - u)
    assert norms.values["Linf"]["grad_u"] ** 2 == pytest.approx(
        fd.assemble(fd.inner(slope, slope) * dx), rel=1e-10
    )
    assert norms.values["Linf"]["p"] ** 2 == pytest.approx(fd.assemble((exact - p) ** 2 * dx), rel=1e-10)
    assert max(norms.values["L2"].values()) < 0.15


@pytest.mark.slow
def test_each_kind_of_initial_value_is_best_by_its_own_measure():
    mesh = unit_mesh(cells=3)
    x = fd.SpatialCoordinate(mesh)
    exact = sin(np.pi * 1.2**2) * sin(np.pi * x[0]) * sin(np.pi * x[1])
    pressures = {
        method: Simulation(paper_problem(mesh), CG(1), 1, start=1.2, initial_values=method).state.pressure
        for method in ("l2", "elliptic", "interpolation")
    }
    in_l2 = {method: fd.assemble((p - exact) ** 2 * fd.dx(degree=5)) for method, p in pressures.items()}
    in_h1 = {
        method: fd.assemble(fd.grad(p - exact) ** 2 * fd.dx(degree=5)) for method, p in pressures.items()
    }
    assert (min(in_l2, key=in_l2.get), min(in_h1, key=in_h1.get)) == ("l2", "elliptic")
    interpolant = fd.Function(pressures["l2"].function_space()).interpolate(exact)
    assert pressures["interpolation"].dat.data_ro == pytest.approx(interpolant.dat.data_ro)


def test_a_step_can_be_read_at_any_time_and_outlives_the_next():
    simulation = Simulation(exact_in_space(unit_mesh()), CG(4), 1)
    step = simulation.step(0.1)
    simulation.step(0.1)
    assert step.at(0.037).probe((0.3, 0.9)).pressure == pytest.approx(
        np.exp(-0.037) * 1.3 + np.sin(0.111) * 0.9, abs=1e-6
    )
    with pytest.raises(biotcg.InputError, match="outside this step"):
        step.at(0.15)


def test_a_plain_firedrake_mesh_and_its_markers_work():
    plain = fd.MeshHierarchy(fd.UnitSquareMesh(2, 2, quadrilateral=True), 1)[-1]
    conditions = [biotcg.Displacement(3, (0, 0)), biotcg.Roller([1, 2]), biotcg.Pressure(4, 0)]
    conditions.append(biotcg.NormalLoad(4, lambda x, t: (1 - cos(3 * t)) * (1 + x[0])))
    problems = biotcg.Problem(plain, material(), conditions), loaded_block(unit_mesh(refine=1))
    theirs, ours = (
        last_step(Simulation(p, CG(1), 1, solver="multigrid"), 0.2, 0.1).probe((0.3, 0.6)) for p in problems
    )
    assert theirs.pressure == pytest.approx(ours.pressure, rel=1e-7)
