"""Interfaces and anchors together with all else: solvers, stages, safety, ranks and checkpoints."""

import numpy as np
import pytest
from faults import grid, turned
from helpers import SHARED, last_step, material, needs_shared, on_ranks, slow
from hypothesis import given
from hypothesis import strategies as st

import biotcg
from biotcg import (
    DG,
    Anchor,
    Displacement,
    InputError,
    Interface,
    Material,
    NormalLoad,
    Pressure,
    Problem,
    Roller,
    Simulation,
)
from biotcg.physics.laws.friction import Coulomb

CROSS = {"a": lambda x: x[0] == 0.5, "b": lambda x: (x[-1] == 0.5) & (x[0] < 0.75)}
KINDS = {
    "springs": [
        Interface("a", normal_stiffness=20, shear_stiffness=5, leakance=0.1),
        Interface("b", leakance=0, transmissivity=1),
    ],
    "friction": [Interface(["a", "b"], friction_angle=3)],
    "slip": [Interface("b", slip=lambda x, t: [0.01 * t, *[0] * (len(x) - 1)])],
}


def block(*conditions, dimension=2, simplices=False, interfaces=CROSS, refine=None, **keys):
    shape = biotcg.rectangle if dimension == 2 else biotcg.box
    mesh = shape(
        cells=(2,) * dimension,
        refine=3 - dimension if refine is None else refine,
        simplices=simplices,
        interfaces=interfaces,
    )
    held = [
        Displacement("bottom", [0] * dimension),
        Roller(["left", "front"][: dimension - 1]),
        Pressure("top", 0),
    ]
    return Problem(
        mesh,
        material(density=0),
        [*held, NormalLoad("top", lambda x, t: t * (1 + x[0])), *conditions],
        **keys,
    )


def anchored(kind, dimension=2, **keys):
    ends = (0.33, 0.2, 0.7)[-dimension:], (0.9, 0.6, 0.21)[-dimension:]
    bar = Anchor("bar", *ends, 30, prestress=0.01, capacity=0.03 if kind == "friction" else None, from_=0.25)
    return block(*KINDS[kind], bar, dimension=dimension, **keys)


def readings(state, dimension=2):
    found = [
        state.interface("a", (0.5, *[0.3] * (dimension - 1))),
        state.interface("b", (*[0.3] * (dimension - 1), 0.5)),
    ]
    values = [
        value for each in found for value in (each.slip, each.normal_stress, each.shear_stress, each.coulomb)
    ]
    return [
        *values,
        state.anchor("bar"),
        state.probe((0.7,) * dimension).pressure,
        *state.force("bottom").tolist(),
    ]


@pytest.mark.parametrize(
    ("dimension", "simplices", "solver"),
    [
        (2, False, "direct"),
        slow(2, True, "multigrid"),
        slow(2, False, "reference-lu"),
        slow(3, False, "multigrid"),
        slow(3, True, "direct"),
    ],
)
def test_an_interface_without_keys_changes_nothing_and_reads_the_tractions(dimension, simplices, solver):
    whole, split = (
        last_step(
            Simulation(
                block(*own, dimension=dimension, simplices=simplices, interfaces=names),
                solver=solver,
                rtol=1e-11,
            ),
            0.5,
            0.25,
        )
        for own, names in (((), None), ([Interface("a")], CROSS))
    )
    at = (0.5, *[0.3] * (dimension - 1))
    ours, theirs = (
        [each.probe(at).pressure, *each.probe(at).displacement, each.outflow("top"), *each.force("left")]
        for each in (split, whole)
    )
    assert ours == pytest.approx(theirs, abs=1e-9)
    # With the rollers' force, its own holds the left half in balance.
    reading, stress = split.interface("a", at), whole.probe(at, stress=True).stress
    assert (reading.opening, reading.slip) == pytest.approx((0, 0), abs=1e-14)
    assert [reading.normal_stress, reading.shear_stress] == pytest.approx(
        [stress[0, 0], np.hypot(*stress[0, 1:])], abs=0.02 * dimension
    )
    assert reading.coulomb == pytest.approx(reading.shear_stress + 0.6 * (reading.normal_stress + ours[0]))


@pytest.mark.parametrize("simplices", [False, slow(True)])
@pytest.mark.parametrize("dimension", [2, slow(3)])
def test_springs_between_unlike_materials(dimension, simplices):
    lines = [[0, 0.3, 1]] * (dimension - 1)
    halves = {"below": lambda x: x[-1] < 1, "above": lambda x: x[-1] > 1}
    mesh = grid(
        *lines, [0, 1, 3], simplices=simplices, regions=halves, interfaces={"joint": lambda x: x[-1] == 1}
    )
    materials = {
        name: Material(density=0, youngs_modulus=young, poisson_ratio=0)
        for name, young in (("below", 10), ("above", 400))
    }
    load, tangent = np.eye(dimension)[0] * 0.2 - np.eye(dimension)[-1], np.eye(dimension)[-1] * 0.2
    conditions = [Displacement("bottom", [0] * dimension), biotcg.Traction("top", list(load))]
    conditions += [biotcg.Traction("right", list(tangent)), biotcg.Traction("left", list(-tangent))]
    state = Simulation(
        Problem(mesh, materials, [*conditions, Interface("joint", normal_stiffness=50, shear_stiffness=4)])
    ).state
    reading = state.interface("joint", (*[0.6] * (dimension - 1), 1))
    assert [reading.opening, reading.slip, reading.normal_stress, reading.shear_stress] == pytest.approx(
        [-0.02, 0.05, -1, 0.2]
    )
    assert state.probe((*[0.6] * (dimension - 1), 3)).displacement[[0, -1]] == pytest.approx(
        [0.04 + 0.05 + 0.002, -0.1 - 0.02 - 0.005]
    )
    assert state.force("joint") == pytest.approx(load)


@pytest.mark.parametrize("kind", ["springs", "friction", slow("slip")])
@pytest.mark.parametrize(("dimension", "simplices"), [(2, False), slow(2, True), slow(3, False)])
def test_the_solvers_agree_on_crossing_interfaces_and_the_books_balance(kind, dimension, simplices):
    found = []
    for solver in ("direct", "multigrid"):
        simulation = Simulation(
            anchored(kind, dimension, simplices=simplices, refine=1), DG(1), 4 - dimension, solver=solver
        )
        step, energy = last_step(simulation, 1, 0.25), simulation.energy
        found.append(readings(step, dimension))
        assert simulation.cuts == 0 and simulation.balances["fluid"]["relative"] < 1e-6
        assert energy.total + energy.dissipated == pytest.approx(energy.work, rel=1e-6)
        assert (energy.plastic > 0) == (kind == "friction")
    assert found[1] == pytest.approx(found[0], abs=1e-5)


def test_pore_pressure_makes_a_fault_slip_when_coulombs_law_says():
    mesh = grid([0, 1], [0, 1, 2], interfaces={"fault": lambda x: x[1] == 1})
    ground = Material(
        density=0, youngs_modulus=10, poisson_ratio=0, biot_coefficient=0, storage=1e-9, mobility=1e7
    )
    conditions = [
        Displacement("bottom", [0, 0]),
        Displacement("top", x=0),
        NormalLoad("top", 1),
        biotcg.Tied("left", "right"),
    ]
    conditions += [Pressure("top", lambda x, t: t), Interface("fault", friction_angle=45, cohesion=0.1)]
    simulation = Simulation(Problem(mesh, ground, conditions, initial_stress={"yy": -1, "xy": 0.5}), DG(0))
    for step in simulation.steps(0.9, 0.1):
        reading, shear = step.interface("fault", (0.3, 1)), min(0.5, 1.1 - step.time)
        assert [reading.shear_stress, reading.effective_normal_stress] == pytest.approx(
            [shear, step.time - 1], abs=1e-6
        )
        assert reading.slip == pytest.approx((0.5 - shear) * 2 / 5, abs=1e-5)
        assert reading.coulomb == pytest.approx(min(step.time, 0.6), abs=1e-6)


def column(*conditions, **keys):
    mesh = grid([0, 1], [0, 1, 2], interfaces={"joint": lambda x: x[1] == 1})
    solid = Material(density=0, youngs_modulus=10, poisson_ratio=0)
    return Problem(
        mesh, solid, [Displacement("bottom", [0, 0]), Roller(["left", "right"]), *conditions], **keys
    )


def test_a_prop_comes_free_of_force_or_prestressed_yields_and_goes():
    plate = biotcg.RigidPlate("top", lambda x, t: 0.1 * t)
    first = Anchor("prop", (0.5, 2), (0.5, 5), 15, capacity=0.2, from_=1, until=5)
    second = Anchor("prop", (0.5, 2), (0.5, 5), 5, prestress=0.3, from_=6)
    simulation = Simulation(column(plate, first, second), DG(0))
    found = [(step.anchor("prop"), step.probe((0.2, 2)).displacement[1]) for step in simulation.steps(7, 1)]
    forces = np.array([0, 0.075, 0.15, 0.2, 0.2, 0, 0.3 / 2 + 0.05])
    assert np.transpose(found) == pytest.approx(
        np.array([forces, (forces - 0.1 * np.arange(1, 8)) / 5]), abs=1e-7
    )


def test_an_interface_comes_with_the_traction_that_its_facets_had():
    conditions = [NormalLoad("top", lambda x, t: t), Interface("joint", normal_stiffness=4, from_=1, until=3)]
    found = [step.interface("joint", (0.3, 1)) for step in Simulation(column(*conditions), DG(0)).steps(4, 1)]
    assert [each.opening for each in found] == pytest.approx([0, -0.25, -0.5, -0.5], abs=1e-9)
    assert [each.normal_stress for each in found] == pytest.approx([-1, -2, -3, -4])


def test_a_joint_opens_under_tension_and_closes_where_it_opened():
    lift = biotcg.TimeSeries([0, 1, 2, 3], [0, -0.1, 0.1, -0.1])
    simulation = Simulation(
        column(Displacement("top", [0, lift]), Interface("joint", friction_angle=30, cohesion=0.1)), DG(0)
    )
    for step in simulation.steps(3, 0.4):
        reading, gap = (
            step.interface("joint", (0.3, 1)),
            np.interp(step.time, [0, 1, 2, 3], [0, -0.1, 0.1, -0.1]),
        )
        assert [reading.opening, reading.normal_stress / 5] == pytest.approx(
            [max(gap, 0), min(gap, 0)], abs=1e-3 * 0.1
        )
    assert simulation.energy.plastic == pytest.approx(0, abs=1e-12)


@pytest.mark.slow
def test_the_safety_of_a_block_on_a_slope():
    mesh = grid([0, 2, 4], [-1, 0, 0.5], interfaces={"bed": lambda x: x[1] == 0})
    conditions = [Displacement("bottom", [0, 0]), Interface("bed", friction_angle=30, cohesion=500)]
    rock, slope = Material(density=2000, inertia=False, youngs_modulus=1e9, poisson_ratio=0.2), np.radians(20)
    simulation = Simulation(
        Problem(mesh, rock, conditions, gravity=tuple(turned(slope) @ (0, -10)), equilibrium=True)
    )
    exact = (500 + 1e4 * np.cos(slope) * np.tan(np.radians(30))) / (1e4 * np.sin(slope))
    assert simulation.safety().bracket[0] <= exact <= simulation.safety().bracket[1] < 1.01 * exact
    steep = Problem(mesh, rock, conditions, gravity=tuple(turned(2 * slope) @ (0, -10)), equilibrium=True)
    with pytest.raises(biotcg.Collapse), pytest.warns(UserWarning, match="exceeds its strength"):
        last_step(Simulation(steep), 1, 1)


def all_kinds():
    cases = [(kind, 2, solver) for kind in KINDS for solver in ("direct", "multigrid")] + [
        ("friction", 3, "direct")
    ]
    return [
        readings(
            last_step(
                Simulation(anchored(kind, dimension, refine=1), DG(0), 4 - dimension, solver=solver),
                0.75,
                0.25,
            ),
            dimension,
        )
        for kind, dimension, solver in cases
    ]


@pytest.mark.slow
def test_three_ranks_give_what_one_does():
    assert np.hstack(on_ranks(3, all_kinds)) == pytest.approx(np.hstack(all_kinds()), abs=1e-6)


@pytest.mark.parametrize("kind", ["friction", slow("springs"), slow("slip")])
def test_a_resumed_run_goes_on_as_if_it_had_not_stopped(kind, tmp_path):
    first, second = (Simulation(anchored(kind), DG(1)) for _ in range(2))
    last_step(first, 0.5, 0.25)
    first.save(tmp_path / "saved.h5")
    second.resume(tmp_path / "saved.h5")
    ours, theirs = (readings(last_step(each, 1, 0.25)) for each in (second, first))
    assert ours == pytest.approx(theirs, abs=1e-7) and vars(second.energy) == pytest.approx(
        vars(first.energy), abs=1e-8
    )


@needs_shared
@pytest.mark.slow
def test_a_fault_of_pyliths_takes_a_prescribed_slip():
    mesh = biotcg.read_mesh(SHARED / "meshes/pylith_reverse_fault.exo", interfaces=["fault"])
    rock = Material(density=0, youngs_modulus=6e10, poisson_ratio=0.25)
    state = Simulation(
        Problem(
            mesh,
            rock,
            [Roller(["boundary_xneg", "boundary_xpos", "boundary_yneg"]), Interface("fault", slip=-2)],
        )
    ).state
    sides = [state.probe((x, 0)).displacement for x in (-1, 1)]
    assert np.linalg.norm(np.subtract(*sides)) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        (Interface("top"), "no facet with cells on both sides"),
        (Interface("a", slip=1, friction_angle=3), "takes no friction_angle"),
        (Interface("a", transmissivity=1, aperture=1), "either a transmissivity or an aperture"),
        (Interface("a", viscosity=1), "no effect without an aperture"),
        (Interface("a", aperture=1), "needs a viscosity"),
        (Interface("a", friction_angle=90), "between 0 and 89"),
        (Interface("a", leakance=-1), "not be negative"),
        (Interface("a", heat_leakance=1), "temperature"),
        (Anchor("far", (3, 3), (4, 4), 1), "both of its ends lie outside"),
        (Anchor("weak", (0.1, 0.1), (4, 4), 1, prestress=2, capacity=1), "no less than the prestress"),
    ],
)
def test_what_cannot_be_meant_is_refused(condition, message):
    with pytest.raises(InputError, match=message):
        Simulation(block(condition))


def test_a_half_that_nothing_holds_is_refused():
    loose = Interface("joint", normal_stiffness=0, shear_stiffness=0)
    with pytest.raises(InputError, match="rigid|hold|float"):
        Simulation(column(NormalLoad("top", 1), loose))


@given(seed=st.integers(0, 10**6), width=st.sampled_from([2, 3]))
def test_coulombs_law_keeps_its_bounds_and_has_its_tangents(seed, width):
    random = np.random.default_rng(seed)
    law, jumps = (
        Coulomb(random.uniform(0, 1, 20), random.uniform(0, 1, 20) * (seed % 2)),
        random.normal(size=(20, width)),
    )
    springs, ground = random.uniform(0.5, 2, (20, 2))[:, [0, 1, 1][:width]], random.uniform(0.1, 1, 20)

    def update(jumps):
        return law.update(springs * jumps, springs, ground, springs * jumps)

    (traction, tangents, gaps), change = update(jumps), 1e-8 * random.normal(size=jumps.shape)
    assert (traction[:, 0] <= 0).all() and (gaps >= 0).all() and not (gaps * traction[:, 0]).any()
    assert (
        np.linalg.norm(traction[:, 1:], axis=1) <= law.cohesion - law.friction * traction[:, 0] + 1e-12
    ).all()
    assert ((traction * (jumps - traction / springs)).sum(axis=1) >= -1e-12).all()
    assert update(jumps + change)[0] - traction == pytest.approx(
        np.einsum("pij,pj->pi", tangents, change), abs=1e-12
    )
