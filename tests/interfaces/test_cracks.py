"""Cracks and faults against their closed forms."""

import numpy as np
import pytest
from faults import depletion_stress, graded, grid, okada, slip_under, turned
from helpers import last_step, slow

import biotcg
from biotcg import Displacement, Interface, Material, Problem, Simulation

YOUNG, POISSON = 2e10, 0.25
ROCK = Material(density=0, youngs_modulus=YOUNG, poisson_ratio=POISSON)
COMPLIANCE = 4 * (1 - POISSON**2) / YOUNG
ALONG = np.array([0.0, 0.3, 0.6, 0.9])


def cracked_plane(angle=0.0, simplices=False):
    lines = graded([-1, 1], 0.004, 3.5, (-80, 80)), graded([0], 0.004, 3.5, (-80, 80))
    crack = {"crack": lambda x: (x[1] == 0) & (abs(x[0]) < 1)}
    return grid(*lines, move=lambda x: turned(angle) @ x, simplices=simplices, interfaces=crack)


@pytest.mark.parametrize(
    ("keys", "simplices"),
    [
        ({}, False),
        slow({"normal_stiffness": 0, "shear_stiffness": 0}, True),
        slow({"friction_angle": 30}, True),
    ],
)
def test_sneddons_crack(keys, simplices):
    conditions = [Displacement("all", [0, 0]), Interface("crack", pressure=1e6, **keys)]
    state = Simulation(Problem(cracked_plane(simplices=simplices), ROCK, conditions)).state
    found = [state.interface("crack", (x, 0)) for x in ALONG]
    assert [each.opening for each in found] == pytest.approx(
        COMPLIANCE * 1e6 * np.sqrt(1 - ALONG**2), rel=3e-3
    )
    assert [each.normal_stress for each in found] == pytest.approx([-1e6] * 4)


@pytest.mark.parametrize(
    ("solver", "in_place"), [("direct", False), slow("direct", True), slow("multigrid", False)]
)
def test_an_inclined_crack_slips_by_what_friction_does_not_bear(solver, in_place, recwarn):
    angle, load = np.radians(20), 1e8
    normal = load * np.sin(angle) ** 2
    driving = load * np.sin(angle) * np.cos(angle) - normal * np.tan(np.radians(30))
    strains = -load * (1 + POISSON) / YOUNG * np.array([1 - POISSON, -POISSON]) * (not in_place)
    conditions = [Displacement("all", lambda x, t: [strains[0] * x[0], strains[1] * x[1]])]
    conditions += [Interface("crack", friction_angle=30)]
    problem = Problem(
        cracked_plane(angle), ROCK, conditions, initial_stress={"xx": -load} if in_place else None
    )
    step = last_step(Simulation(problem, solver=solver), 1, 1)
    found = [step.interface("crack", turned(angle) @ (x, 0)) for x in ALONG]
    exact = COMPLIANCE * driving * np.sqrt(1 - ALONG**2)
    assert [each.slip for each in found] == pytest.approx(exact, rel=3e-3)
    assert [each.normal_stress for each in found] == pytest.approx([-normal] * 4, rel=3e-3)
    assert all(abs(each.opening) < 1e-4 * each.slip for each in found)
    assert found[0].coulomb == pytest.approx(-driving * in_place, abs=1e-3 * driving)
    assert ["exceeds its strength on 100 %" in str(each.message) for each in recwarn] == [True] * in_place


INNER, OUTER, SHEAR, NU, DEPLETION = 75.0, 150.0, 6.5e9, 0.15, -25e6
PUSH = 0.9 * DEPLETION * (1 - 2 * NU) / (1 - NU)


def displaced_reservoir(dip, **keys):
    """That of Jansen and Meulenbroek (2022), with a throw of 75 m. It is drained over one unit of time."""

    def reservoir(x):
        return abs(x[1] - np.sign(x[0]) * (OUTER - INNER) / 2) < (OUTER + INNER) / 2

    mesh = grid(
        graded([0], 0.5, 2.5, (-4e4, 4e4)),
        graded([-OUTER, -INNER, INNER, OUTER], 0.5, 1.35, (-4e4, 4e4)),
        move=lambda x: [x[0] + np.clip(x[1], -600, 600) / np.tan(dip) * (1 - abs(x[0]) / 4e4), x[1]],
        regions={"reservoir": reservoir, "cap": lambda x: ~reservoir(x)},
        interfaces={"fault": lambda x: (x[0] == 0) & (abs(x[1]) < 450)},
    )
    rock = {"density": 0, "shear_modulus": SHEAR, "lame_lambda": 2 * SHEAR * NU / (1 - 2 * NU)}
    materials = {
        "cap": Material(**rock),
        "reservoir": Material(**rock, biot_coefficient=0.9, storage=1e-10, mobility=1e6),
    }
    conditions = [Displacement("bottom", [0, 0]), Displacement(["left", "right"], x=0)]
    conditions += [biotcg.Pressure(["left", "right"], lambda x, t: DEPLETION * t)]
    return mesh, materials, [*conditions, Interface("fault", biot_coefficient=0.9, **keys)]


@pytest.mark.slow
def test_the_shear_stress_on_a_locked_fault_in_a_depleted_reservoir():
    step = last_step(Simulation(Problem(*displaced_reservoir(np.pi / 2)), biotcg.DG(0)), 1, 1)
    y = np.array([0.0, 40, 90, 130, 200])
    exact = PUSH / (2 * np.pi) * np.log(abs((y**2 - INNER**2) / (y**2 - OUTER**2)))
    assert [step.interface("fault", (0, each)).shear_stress for each in y] == pytest.approx(
        abs(exact), rel=5e-3
    )


@pytest.mark.slow
def test_the_slip_of_a_smooth_fault_in_a_depleted_reservoir():
    step = last_step(
        Simulation(Problem(*displaced_reservoir(np.pi / 2, shear_stiffness=0)), biotcg.DG(0)), 1, 1
    )
    y = np.array([0.0, 50, 100, 125, 200])
    exact = -PUSH * (1 - NU) / SHEAR * np.clip(OUTER - y, 0, OUTER - INNER)
    found = [step.interface("fault", (0, each)).slip for each in y]
    assert found == pytest.approx(exact, abs=2e-3 * exact[0])


@pytest.mark.slow
def test_the_slip_of_a_fault_with_friction_in_a_depleted_reservoir():
    dip, friction, stress = np.radians(70), 0.52, {"xx": -26e6, "yy": -49.5e6}
    mesh, materials, conditions = displaced_reservoir(dip, friction_angle=np.degrees(np.arctan(friction)))
    problem = Problem(
        mesh, materials, [*conditions, biotcg.NormalLoad("top", -stress["yy"])], initial_stress=stress
    )
    step = last_step(Simulation(problem, biotcg.DG(0)), 1, 0.25)

    along, heights = np.exp(1j * dip) / np.sin(dip), np.linspace(-OUTER, OUTER, 2401)
    y, far = (heights[1:] + heights[:-1]) / 2, 1e8
    right = np.array([-INNER * along, far - INNER * 1j, far + OUTER * 1j, OUTER * along])
    xx, yy, xy = depletion_stress(y * along + 1e-6, [right, -right], PUSH) + [
        [stress["xx"]],
        [stress["yy"]],
        [0],
    ]
    normal = xx * np.sin(dip) ** 2 + yy * np.cos(dip) ** 2 - xy * np.sin(2 * dip)
    shear = (xx - yy) * np.sin(2 * dip) / 2 - xy * np.cos(2 * dip)
    exact = slip_under(shear + friction * (normal + 0.9 * DEPLETION), heights / np.sin(dip), SHEAR / (1 - NU))
    readings = [step.interface("fault", (each / np.tan(dip), each)) for each in y[20::40]]
    found = np.array([each.slip for each in readings])
    assert exact.max() > 0.005 and found == pytest.approx(exact[20::40], abs=0.01 * exact.max())
    assert min(each.opening for each in readings) > -1e-3 * exact.max()


@pytest.mark.parametrize("steps", [40, slow(160)])
def test_newmarks_sliding_block(steps):
    friction, pulse, lasting, g = 0.2, 5.0, 0.2, 9.81
    mesh = grid([0, 2, 4], [-0.5, 0, 0.5], interfaces={"bed": lambda x: x[1] == 0})
    shaking = biotcg.TimeSeries([0, lasting, lasting, 1], [pulse, pulse, 0, 0])
    conditions = [
        biotcg.Acceleration("bottom", [shaking, 0]),
        Interface("bed", friction_angle=np.degrees(np.arctan(friction))),
    ]
    rock = Material(density=2000, youngs_modulus=1e10, poisson_ratio=0)
    simulation = Simulation(Problem(mesh, rock, conditions, gravity=(0, -g), equilibrium=True))
    readings = [step.interface("bed", (2, 0)) for step in simulation.steps(0.8, 0.8 / steps)]
    slips, exact = (
        np.array([each.slip for each in readings]),
        pulse * lasting**2 * (pulse / (friction * g) - 1) / 2,
    )
    assert slips[-1] == pytest.approx(exact, rel=5e-3) and readings[-1].slip_vector[0] < 0
    # It does not sink in, and comes to rest when it should.
    stop = int(pulse * lasting / (friction * g) / 0.8 * steps)
    assert np.ptp(slips[stop:]) < 1e-3 * exact and np.ptp(slips[stop + 4 :]) < 1e-6 * exact
    assert simulation.cuts == 0
    assert all(abs(each.opening) < 1e-6 * exact for each in readings)
    assert simulation.energy.plastic == pytest.approx(friction * g * 4000 * exact, rel=5e-3)


def test_a_crack_that_opens_wide_is_no_collapse():
    mesh = grid([-2, -1, 0, 1, 2], [-2, 0, 2], interfaces={"crack": lambda x: (x[1] == 0) & (abs(x[0]) < 1)})
    conditions = [Displacement("all", [0, 0]), Interface("crack", pressure=lambda x, t: 1e3 ** (t + 1))]
    openings = [
        step.interface("crack", (0, 0)).opening
        for step in Simulation(Problem(mesh, ROCK, conditions), biotcg.DG(0)).steps(2, 1)
    ]
    assert openings[1] == pytest.approx(1e3 * openings[0])


def test_a_penny_shaped_crack_in_a_body_of_revolution():
    lines = graded([1], 0.004, 3.5, (0, 30)), graded([0], 0.004, 3.5, (-30, 30))
    mesh = grid(*lines, interfaces={"crack": lambda x: (x[1] == 0) & (x[0] < 1)})
    conditions = [Displacement(["top", "bottom", "right"], [0, 0]), Interface("crack", pressure=1e6)]
    state = Simulation(Problem(mesh, ROCK, conditions, axisymmetric=True)).state
    exact = 2 / np.pi * COMPLIANCE * 1e6 * np.sqrt(1 - ALONG**2)
    assert [state.interface("crack", (x, 0)).opening for x in ALONG] == pytest.approx(exact, rel=3e-3)


@pytest.mark.slow
def test_a_penny_shaped_crack_in_3d():
    radii, heights = (
        [0, 0.25, 0.5, 0.7, 0.85, 0.95, 0.99, 1, 1.01, 1.06, 1.3, 2, 4, 12],
        graded([0], 0.01, 5, (-12, 12)),
    )

    def rounded(x):
        """Each square ring becomes a circle, on which the points of a side lie evenly."""
        steps = np.searchsorted(radii, x[:2] - 1e-9)
        ring = steps.max(axis=0)
        angle = np.pi / 4 * (1 + (steps[1] - steps[0]) / np.maximum(ring, 1))
        return [np.take(radii, ring) * np.cos(angle), np.take(radii, ring) * np.sin(angle), x[2]]

    crack = {"crack": lambda x: (x[2] == 0) & (x[0] < 1) & (x[1] < 1)}
    mesh = grid(radii, radii, heights, move=rounded, simplices=True, interfaces=crack)
    conditions = [
        Displacement(["top", "bottom"], [0, 0, 0]),
        Displacement("left", x=0),
        Displacement("front", y=0),
    ]
    conditions += [Interface("crack", pressure=1e6, normal_stiffness=0, shear_stiffness=0)]
    state = Simulation(Problem(mesh, ROCK, conditions), solver="direct").state
    exact = 2 / np.pi * COMPLIANCE * 1e6 * np.sqrt(1 - ALONG[:3] ** 2)
    found = [state.interface("crack", (0.6 * r, 0.8 * r, 0)).opening for r in ALONG[:3]]
    assert found == pytest.approx(exact, rel=0.01)


def test_okadas_formulas_give_his_own_check_list():
    listed = [[-8.689e-3, -4.298e-3, -2.747e-3], [-4.682e-3, -3.527e-2, -3.564e-2]]
    found = [okada(2, 3, 4, np.radians(70), 3, 2, *slips) for slips in np.eye(2)]
    assert np.array(found) == pytest.approx(np.array(listed), rel=1e-3)


@pytest.mark.slow
def test_okadas_surface_displacements():
    dip, top = np.radians(70), 4 - 2 * np.sin(np.radians(70))
    outwards = np.array([0.5, 1.5, 3.5, 8, 20, 80])
    mesh = grid(
        [*-outwards[::-1], 0, 0.5, 1.5, 2.5, 3, *3 + outwards],
        [*-outwards[::-1], 0, *outwards],
        [*-4 - outwards[:0:-1], -4.5, -4, -3.5, -top - 0.5, -top, -top + 0.5, -0.8, 0],
        move=lambda x: [x[0], x[1] + (np.maximum(x[2], -5.5) + 4) / np.tan(dip), x[2]],
        interfaces={"fault": lambda x: (x[1] == 0) & (abs(x[0] - 1.5) < 1.5) & (x[2] > -4) & (x[2] < -top)},
    )
    slip = [1.0, 0.5 * np.cos(dip), 0.5 * np.sin(dip)]
    conditions = [
        Displacement(["left", "right", "front", "back", "bottom"], [0, 0, 0]),
        Interface("fault", slip=slip),
    ]
    state = Simulation(Problem(mesh, ROCK, conditions), solver="direct").state
    places = [(2, 3), (-1, -2), (1.2, 0.3), (4, -1), (5, 4), (0.1, 1.7)]
    found = np.array([state.probe((*each, 0)).displacement for each in places])
    exact = np.array([okada(*each, 4, dip, 3, 2, 1.0, 0.5) for each in places])
    assert (np.linalg.norm(found - exact, axis=1) < 0.01 * np.linalg.norm(exact, axis=1)).all()
    assert state.interface("fault", (1.5, 1 / np.tan(dip), -3)).slip_vector == pytest.approx(slip)
