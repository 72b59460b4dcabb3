"""Perfectly matched layers, against bodies so large that nothing comes back, and against exact waves."""

import numpy as np
import pytest
from helpers import last_step, on_ranks, slow
from scipy import special

import biotcg
from biotcg import CG, Absorbing, InputError, Material, PointForce, Problem, Roller, Simulation

# Shear waves travel at 1, and are 1 long at the pulse's peak frequency.
DRY = {"density": 1, "lame_lambda": 1, "shear_modulus": 1}
WET = DRY | {"biot_coefficient": 0.8, "storage": 0.5, "mobility": 0.02}
GROUNDS = {
    "dry": DRY,
    "saturated": WET,
    "slow wave": WET | {"mobility": 5, "porosity": 0.3, "fluid_density": 0.4, "tortuosity": 1.5},
    "inviscid": DRY
    | {
        "biot_coefficient": 0.8,
        "storage": 0.5,
        "permeability": 1,
        "viscosity": 0,
        "porosity": 0.3,
        "fluid_density": 0.4,
        "tortuosity": 1.5,
    },
    "creeping": DRY | {"relaxation": [{"fraction": 0.1, "time": 0.3}], "rayleigh": [0.02, 1e-3]},
}
RECEIVERS = [(1, 0), (2.5, 0), (2.7, -1.7), (0.3, -1.8)]


def lamb(ground, margin, cell=1 / 3, **layer):
    """Half of a half-space, 3 wide and 2 deep before the margin."""
    size = np.array([3, 2]) + margin
    mesh = biotcg.rectangle(size, np.rint(size / cell).astype(int), origin=(0, -size[1]))
    blow = PointForce((0, 0), lambda x, t: [0, -biotcg.ricker(t, 1, 1.2)])
    return Problem(
        mesh, Material(**GROUNDS[ground]), [Roller("left"), Absorbing(["right", "bottom"], **layer), blow]
    )


def records(problem, solver="direct", end=7):
    steps = Simulation(problem, CG(3), 3, solver=solver).steps(end, 0.1)
    return np.array([[step.probe(at).displacement for at in RECEIVERS] for step in steps])


@pytest.mark.slow
@pytest.mark.parametrize("ground", ["dry", *map(slow, list(GROUNDS)[1:])])
def test_lambs_problem_sends_hardly_anything_back(ground):
    cell = 1 / 6 if "tortuosity" in GROUNDS[ground] else 1 / 3  # The slow wave is the shortest.
    free, matched = records(lamb(ground, 6, cell)), records(lamb(ground, 1, cell, matched_layer=1))
    reflected = abs(matched - free).max(axis=(0, 2)) / abs(free).max(axis=(0, 2))
    assert reflected.max() < 3e-3


def short_records():
    return records(lamb("slow wave", 1, matched_layer=1), "multigrid", 4).tolist()


@pytest.mark.slow
def test_multigrid_on_two_ranks_and_a_resume(tmp_path):
    whole = records(lamb("slow wave", 1, matched_layer=1), end=4)
    assert np.array(on_ranks(2, short_records)) == pytest.approx(whole, abs=1e-6 * abs(whole).max())
    first, second = (Simulation(lamb("slow wave", 1, matched_layer=1), CG(3), 3) for _ in range(2))
    last_step(first, 3.5, 0.1)
    first.save(tmp_path / "saved.h5")
    second.resume(tmp_path / "saved.h5")
    assert last_step(second, 4, 0.1).probe(RECEIVERS[1]).displacement == pytest.approx(whole[-1, 1], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("ground", "steps"), [("dry", 100_000), ("slow wave", 10_000)])
def test_the_energy_still_falls_after_many_steps(ground, steps):
    simulation = Simulation(lamb(ground, 1, 1 / 2, matched_layer=1), CG(2), 2, solver="direct")
    totals = np.array([step.energy.total for step in simulation.steps(0.1 * steps, 0.1)])
    peaks, energy = totals.reshape(10, -1).max(axis=1), simulation.energy
    assert (np.diff(peaks) < 1e-20 * peaks[0]).all() and peaks[-1] < 1e-6 * peaks[0]
    assert energy.total + energy.dissipated == pytest.approx(energy.work, rel=1e-7)


@pytest.mark.parametrize(("dimension", "simplices"), [(2, False), slow(2, True), slow(3, False)])
def test_a_harmonic_force_in_a_whole_space(dimension, simplices):
    """Stokes's solution, and that of a line. By symmetry a quarter or an eighth will do."""
    shape, far = (
        (biotcg.rectangle, ["right", "top"]) if dimension == 2 else (biotcg.box, ["right", "back", "top"])
    )
    mesh = shape([2] * dimension, [(8, 4)[dimension - 2]] * dimension, simplices=simplices)
    conditions = [Roller(["left", "front"][: dimension - 1]), Absorbing(far, matched_layer=1)]
    conditions += [biotcg.Displacement("bottom", **dict.fromkeys("xy"[: dimension - 1], 0))]
    conditions += [PointForce([0] * dimension, [0] * (dimension - 1) + [0.5**dimension])]
    frequency, at = (1, 0.5)[dimension - 2], np.array([0.7, 0.45, 0.6][-dimension:])
    found = (
        biotcg.Harmonic(Problem(mesh, Material(**DRY), conditions), 3).solve(frequency).probe(at).displacement
    )

    def green(k, x):
        r = np.linalg.norm(x)
        return -0.25j * special.hankel2(0, k * r) if dimension == 2 else np.exp(-1j * k * r) / (4 * np.pi * r)

    k, steps = 2 * np.pi * frequency, 1e-4 * np.eye(dimension)
    exact = green(k, at) * np.eye(dimension)[-1]
    for a, b in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
        places = at + a * steps + b * steps[-1]
        exact += a * b * np.array([green(k, x) - green(k / 3**0.5, x) for x in places]) / (4e-8 * k**2)
    assert found == pytest.approx(exact, abs=(3e-3, 1e-2)[dimension - 2] * abs(exact).max())


def test_a_probe_in_the_layer_is_warned_of(tmp_path):
    probes = [biotcg.PointProbe("at_its_rim", (3, 0)), biotcg.PointProbe("inside", (1, -2.2))]
    simulation = Simulation(lamb("dry", 1, matched_layer=1), CG(3), 3)
    with (
        pytest.warns(UserWarning, match="lies in a matched layer") as caught,
        biotcg.Recorder(simulation, tmp_path / "out", probes=probes, pictures=False) as recorder,
    ):
        recorder.record(simulation.step(0.1))
    assert ['"inside"' in str(each.message) for each in caught if "matched" in str(each.message)] == [True]


@pytest.mark.slow
def test_dry_ground_may_start_under_its_weight():
    mesh = biotcg.rectangle((2, 2), (4, 4))
    conditions = [Roller("left"), Absorbing(["right", "bottom"], matched_layer=0.5)]
    step = last_step(
        Simulation(Problem(mesh, Material(**DRY), conditions, gravity=(0, -1), equilibrium=True)), 1, 0.2
    )
    assert abs(step.displacement.dat.data_ro).max() < 1e-10


@pytest.mark.parametrize(
    ("ground", "on", "layer", "keys", "message"),
    [
        (DRY, "inner_top", {}, {}, "bounding box"),
        (DRY, "right", {"matched_layer": 0.01}, {}, "none lies near"),
        (DRY, "right", {"layer": 0.5}, {}, "either a sponge or"),
        (DRY, "right", {}, {"axisymmetric": True}, "body of revolution"),
        (DRY, "right", {}, {"gravity": (0, -1)}, "start at rest"),
        (DRY | {"density": 0}, "right", {}, {}, "density"),
        (DRY | {"cohesion": 1, "friction_angle": 0}, "right", {}, {}, "soil that yields"),
        (WET, "right", {}, {"initial_pressure": 1}, "pore pressure or temperature in place"),
    ],
)
def test_what_it_cannot_take_is_refused(ground, on, layer, keys, message):
    with pytest.raises(InputError, match=message):
        Problem(
            biotcg.l_shape(refine=1),
            Material(**ground),
            [Absorbing(on, **{"matched_layer": 0.25} | layer)],
            **keys,
        )
