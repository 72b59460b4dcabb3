"""A thermal shock on a steel wall.

The face of a 5 cm wall is suddenly heated by 100 K. The hot skin wants to expand, the rest of the wall
forbids it, and the skin goes into compression. Heat in a solid obeys the equations of fluid in a porous
one, so the temperature is Terzaghi's series.
"""

import firedrake as fd
import numpy as np
from lesson import new_figure, run, say

import biotcg

YOUNG, NU, EXPANSION, DEPTH = 2e11, 0.3, 1.2e-5, 0.05


def lesson(refine=2, solver="auto"):
    elastic = {"youngs_modulus": YOUNG, "poisson_ratio": NU}
    steel = biotcg.ThermoelasticMaterial(
        density=7850,
        **elastic,
        expansion=EXPANSION,
        conductivity=45,
        specific_heat=470,
        reference_temperature=293,
        inertia=False,
    )
    mesh = biotcg.rectangle(size=(0.005, DEPTH), cells=(1, 10), refine=refine)
    conditions = [biotcg.Roller(["left", "right", "bottom"]), biotcg.Temperature("top", 393)]
    simulation = biotcg.Simulation(biotcg.Problem(mesh, steel, conditions), solver=solver)
    twin = biotcg.Material(
        density=0,
        **elastic,
        biot_coefficient=YOUNG * EXPANSION / (1 - 2 * NU),
        storage=7850 * 470 / 293,
        mobility=45 / 293,
    )

    figure, (heat, stress) = new_figure(2)
    z, shown, errors = np.linspace(0, DEPTH, 51), [1, 5, 20, 100], []
    for step in simulation.steps(end=100, size=0.01, growth=1.4, times=shown):
        if step.time in shown:
            temperature = np.array([step.probe((0, height)).temperature for height in z])
            decay, start = (biotcg.terzaghi_solution(twin, DEPTH, 1, z, t)[1] for t in (step.time, 0))
            exact = 393 - 100 * decay / start
            along = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(step.stress[0, 0])
            heat.plot(1e3 * (DEPTH - z), temperature, label=f"{step.time:g} s")
            heat.plot(1e3 * (DEPTH - z[::2]), exact[::2], "k.", markersize=3)
            sigma = fd.PointEvaluator(mesh, [(0.0025, height) for height in z]).evaluate(along)
            stress.plot(1e3 * (DEPTH - z), sigma / 1e6)
            errors.append(np.abs(temperature - exact).max())
    say(f"temperature within {max(errors):.1e} K of the series; stress at the face {sigma[-1] / 1e6:.1f} MPa")
    heat.set(xlabel="depth (mm)", ylabel="temperature (K)", title="dots: the series")
    stress.set(xlabel="depth (mm)", ylabel="stress along the wall (MPa)")
    heat.legend()
    return {"temperature error": max(errors), "face stress": sigma[-1]}, figure


if __name__ == "__main__":
    run(lesson, __file__, __doc__)
