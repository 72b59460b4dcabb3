"""Mohr-Coulomb against closed forms: a hole, a footing, a slope and a wave."""

import meshio
import numpy as np
import pytest
import ufl
from scipy.spatial import Delaunay
from soils import footing_mesh, slope, soil

import biotcg
from biotcg import CG, DG, Displacement, NormalLoad, Problem, Roller, Simulation

slow = pytest.mark.slow
IN_PLACE, PLASTIC_RADIUS = 30e6, 1.735
WALL = {0: 12.272e-3, 30: 28.573e-3}
"""Salencon's, with the flow on the edge where the stress along the hole meets the hoop stress."""


def dug(mesh, held, dilation, **shape):
    rock = biotcg.Material(
        density=0,
        shear_modulus=2.8e9,
        lame_lambda=3.9e9 - 2 / 3 * 2.8e9,
        cohesion=3.45e6,
        friction_angle=30,
        dilation_angle=dilation,
    )
    conditions = [*held, NormalLoad("left", lambda x, t: IN_PLACE * (1 - t))]
    stress = dict.fromkeys(("xx", "yy", "zz"), -IN_PLACE)
    *_, last = Simulation(Problem(mesh, rock, conditions, initial_stress=stress, **shape), DG(0)).steps(
        1, 0.1
    )
    return last


def assert_salencon(last, dilation, direction):
    def at(radius):
        return last.probe(radius * direction, stress=True)

    assert -at(1).displacement @ direction == pytest.approx(WALL[dilation], rel=2e-3)
    assert at(0.95 * PLASTIC_RADIUS).utilisation > 0.999 > at(1.05 * PLASTIC_RADIUS).utilisation
    # Within the plastic zone the radial stress is c cot(phi) (r^2 - 1).
    assert -direction @ at(1.4).stress[:2, :2] @ direction == pytest.approx(3.45e6 * 3**0.5 * 0.96, rel=5e-3)


@pytest.mark.parametrize("dilation", WALL)
def test_salencons_hole_in_axisymmetry(dilation):
    mesh = biotcg.rectangle((1, 0.1), (60, 1))
    mesh.coordinates.dat.data[:, 0] = 400 ** (mesh.coordinates.dat.data[:, 0] ** 2)
    last = dug(mesh, [Roller(["right", "bottom", "top"])], dilation, axisymmetric=True)
    assert_salencon(last, dilation, np.array([1.0, 0.0]))


@slow
@pytest.mark.parametrize("dilation", WALL)
def test_salencons_hole_on_an_unstructured_mesh(tmp_path, dilation):
    random, radius, points = np.random.default_rng(0), 1.0, []
    while radius < 400:
        count = max(int(40 / radius**0.7), 6)
        angles = np.linspace(0, np.pi / 2, count)
        angles[1:-1] += random.uniform(-0.2, 0.2, count - 2) * angles[1]
        points.append(radius * np.column_stack([np.cos(angles), np.sin(angles)]))
        radius *= 1 + 1.3 * angles[1]
    x = np.vstack(points)
    cells = Delaunay(x).simplices
    cells = cells[(cells >= len(points[0])).any(axis=1)]
    meshio.write_points_cells(
        tmp_path / "a.vtu", np.pad(x.round(14), [(0, 0), (0, 1)]), [("triangle", cells)]
    )
    sides = {
        "left": lambda x: np.hypot(*x) < 1,
        "walls": lambda x: np.minimum(*x) < 1e-9,
        "far": lambda x: (np.hypot(*x) > 100) & (np.minimum(*x) > 1),
    }
    mesh = biotcg.read_mesh(tmp_path / "a.vtu", boundaries=sides)
    last = dug(mesh, [Roller("walls"), Displacement("far", (0, 0))], dilation)
    assert_salencon(last, dilation, np.array([0.8, 0.6]))


def strip(load, angle, cells=(16, 8)):
    held = [Roller(["left", "right"]), Displacement("bottom", (0, 0)), load]
    material = soil(cohesion=1e4, friction_angle=angle, dilation_angle=angle)
    return Simulation(Problem(footing_mesh(cells), material, held), DG(0))


def prandtl(angle):
    phi = np.radians(angle)
    return (
        (np.exp(np.pi * np.tan(phi)) * np.tan(np.pi / 4 + phi / 2) ** 2 - 1) / np.tan(phi)
        if angle
        else 2 + np.pi
    )


@pytest.mark.parametrize("angle", [0, 20])
def test_prandtls_load_under_a_smooth_punch(angle):
    steps = strip(Displacement("strip", y=lambda x, t: -0.016 * t), angle).steps(1, 0.2)
    *_, before, last = (-step.force("strip")[1] / 1e4 for step in steps)
    assert last == pytest.approx(prandtl(angle), rel=0.02) and last == pytest.approx(before, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("sudden", [False, pytest.param(True, marks=slow)])
def test_a_footing_collapses_at_prandtls_load(sudden):
    load = NormalLoad("strip", 8e4, from_=0.5) if sudden else NormalLoad("strip", lambda x, t: 8e4 * t)
    with pytest.raises(biotcg.Collapse, match="the ground collapses") as raised:
        list(strip(load, 0).steps(1, 0.25))
    assert raised.value.time == 0.5 or not sudden
    assert 8 * (raised.value.share if sudden else raised.value.time) == pytest.approx(prandtl(0), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("dilation", "simplices"), [(0, False), pytest.param(20, True, marks=slow)])
def test_griffiths_and_lanes_slope(dilation, simplices):
    found = Simulation(slope(simplices=simplices, dilation_angle=dilation)).safety()
    assert found.factor == pytest.approx(1.378, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [CG(2), DG(1)])
def test_a_column_passes_on_no_more_of_a_shear_wave_than_its_strength(scheme):
    """The base slips whenever it moves faster than strength / impedance, so the wave is the clipped pulse."""
    speed, limit, period = 100.0, 2e4 / (2000 * 100), 0.2
    clay = biotcg.Material(density=2000, shear_modulus=2e7, lame_lambda=3e7, cohesion=2e4, friction_angle=0)

    def pulse(t, library):
        return 2 * limit * library.sin(2 * np.pi * t / period) ** 3

    base = biotcg.Velocity("bottom", (lambda x, t: pulse(t, ufl), 0))
    mesh = biotcg.rectangle((1, 20), (1, 60), grading=(1, 8))
    problem = Problem(mesh, clay, [biotcg.Tied("left", "right"), base, biotcg.Absorbing("top")])
    steps = Simulation(problem, scheme).steps(0.25, 0.001)
    times, found = np.transpose([(step.time, step.probe((0.5, 5)).displacement[0]) for step in steps])
    fine = np.linspace(0, 0.25, 25001)
    exact = np.interp(times - 5 / speed, fine, np.cumsum(np.clip(pulse(fine, np), -limit, limit)) * fine[1])
    assert np.abs(found - exact).max() < 0.01 * exact.max()
