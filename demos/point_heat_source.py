"""Booker and Savvidou's point heat source in saturated clay (1985), as a body of revolution.

Water expands more than the grains, so heat raises the pore pressure, until the water has flowed away. Their
solution takes both as incompressible, and leaves out the heat of compression; here those effects are small.
"""

import numpy as np
from lesson import new_figure, run, say
from scipy.special import erfc

import biotcg

POWER, LAME, SHEAR = 300.0, 3e7, 2e7
CLAY = biotcg.Material(
    density=2000,
    inertia=False,
    lame_lambda=LAME,
    shear_modulus=SHEAR,
    biot_coefficient=1,
    storage=1e-11,
    mobility=2e-14,
    porosity=0.3,
    expansion=1e-5,
    fluid_expansion=3e-4,
    conductivity=1.6,
    specific_heat=1300,
    reference_temperature=293,
)


def booker_savvidou(r, t):
    """The rise in temperature and the pressure."""
    heat = CLAY.conductivity / (CLAY.density * CLAY.specific_heat)
    fluid = CLAY.mobility * (LAME + 2 * SHEAR)
    mixture = 3 * CLAY.expansion * (1 - CLAY.porosity) + CLAY.fluid_expansion * CLAY.porosity
    per_kelvin = mixture * (LAME + 2 * SHEAR) - CLAY.expansion * (3 * LAME + 2 * SHEAR)
    steady = POWER / (4 * np.pi * CLAY.conductivity * r)
    warm, drained = (erfc(r / (2 * np.sqrt(diffusivity * t))) for diffusivity in (heat, fluid))
    return steady * warm, per_kelvin / (1 - fluid / heat) * steady * (warm - drained)


def lesson(refine=2, solver="auto"):
    # The upper half of the ground: small cells at the source, and walls that heat and water do not reach.
    mesh = biotcg.rectangle((40, 40), cells=(8, 8), refine=refine, grading=(200, 200))
    conditions = [biotcg.Roller("bottom"), biotcg.PointHeatSource((0, 0), POWER / 2)]
    problem = biotcg.Problem(mesh, CLAY, conditions, axisymmetric=True)
    simulation = biotcg.Simulation(problem, biotcg.DG(2), solver=solver)
    distances, rows = np.array([0.5, 1.0]), []
    for end, size in ((2e5, 2.5e4), (2.6e6, 2e5)):
        for step in simulation.steps(end, size):
            probes = [step.probe([r / np.sqrt(2)] * 2) for r in distances]
            rows.append(
                (step.time, *(each.temperature - 293 for each in probes), *(each.pressure for each in probes))
            )
    times, *columns = np.array(rows).T
    computed = np.reshape(columns, (2, len(distances), -1))
    exact = np.array(booker_savvidou(distances[:, None], times))
    errors = np.abs(computed - exact).max(axis=(1, 2)) / exact.max(axis=(1, 2))
    say(f"largest errors, relative to the peaks: {errors[0]:.1e} in T, {errors[1]:.1e} in p")

    figure, panels = new_figure(2)
    for axes, ours, theirs, label in zip(panels, computed, exact, ("T - T0, K", "pressure, Pa"), strict=True):
        axes.plot(times / 86400, ours.T, label=[f"at {r:g} m" for r in distances])
        axes.plot(times / 86400, theirs.T, "k.", markersize=4)
        axes.set(xlabel="days", ylabel=label, title="dots: Booker and Savvidou")
        axes.legend()
    return {"temperature error": errors[0], "pressure error": errors[1]}, figure


if __name__ == "__main__":
    run(lesson, __file__, __doc__)
