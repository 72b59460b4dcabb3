"""A saturated soil column under a harmonic load.

The load sends a pressure wave down the column, which the base reflects. The top is drained, so a thin
layer there consolidates meanwhile. A series solution checks both.
"""

import numpy as np
from lesson import new_figure, run, say
from ufl import cos

import biotcg


def lesson(refine=2, solver="auto"):
    mesh = biotcg.rectangle(size=(1, 10), cells=(1, 12), refine=refine)
    soil = biotcg.Material(
        density=2000, lame_lambda=8e6, shear_modulus=6e6, biot_coefficient=0.9, storage=1e-8, mobility=1e-6
    )
    conditions = [
        biotcg.Displacement("bottom", (0, 0)),
        biotcg.Roller(["left", "right"]),
        biotcg.NormalLoad("top", lambda x, t: 2e4 * (1 - cos(50 * t))),
        biotcg.Pressure("top", 0),
    ]
    simulation = biotcg.Simulation(biotcg.Problem(mesh, soil, conditions), biotcg.CG(2), solver=solver)
    times, computed = [], []
    for step in simulation.steps(end=0.2, size=0.002):
        middle = step.probe((0.5, 5))
        times.append(step.time)
        computed.append((middle.displacement[1], middle.pressure))

    marks = times[3::4]
    exact = np.array([biotcg.column_solution(soil, 10, 2e4, 50, 5, t) for t in marks])
    errors = np.abs(computed[-1] / exact[-1] - 1)
    say(f"relative errors at mid-height at t = 0.2: {errors[0]:.1e} in u, {errors[1]:.1e} in p")
    figure, panels = new_figure(2)
    for i, (axes, label) in enumerate(zip(panels, ("displacement (m)", "pressure (Pa)"), strict=True)):
        axes.plot(times, np.array(computed)[:, i], label="cG(2)")
        axes.plot(marks, exact[:, i], "k.", label="series")
        axes.set(xlabel="t (s)", ylabel=label, title="at mid-height")
        axes.legend()
    return errors, figure


if __name__ == "__main__":
    run(lesson, __file__, __doc__)
