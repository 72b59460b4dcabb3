"""Terzaghi's consolidation, with step control.

Without density the problem is quasi-static. A sudden load first raises the pore pressure everywhere;
then the fluid leaves through the top, quickly at first and ever more slowly. A tolerance lets the
steps grow with that.
"""

import numpy as np
from lesson import new_figure, run, say

import biotcg


def lesson(refine=2, solver="auto"):
    mesh = biotcg.rectangle(size=(1, 10), cells=(1, 10), refine=refine)
    clay = biotcg.Material(
        density=0, lame_lambda=2, shear_modulus=3, biot_coefficient=0.6, storage=0.0625, mobility=1.5
    )
    conditions = [
        biotcg.Roller(["left", "right", "bottom"]),
        biotcg.NormalLoad("top", 1),
        biotcg.Pressure("top", 0),
    ]
    simulation = biotcg.Simulation(biotcg.Problem(mesh, clay, conditions), solver=solver)
    undrained = simulation.state.probe((0.5, 5)).pressure

    figure, (profiles, sizes) = new_figure(2)
    heights, shown = np.linspace(0, 10, 41), [0.01, 0.1, 0.5, 2, 5, 10]
    worst, steps = 0.0, []
    for step in simulation.steps(end=10, size=1e-3, tolerance=1e-3, times=shown):
        steps.append((step.time, step.size))
        exact = biotcg.terzaghi_solution(clay, 10, 1, heights, step.time)[1]
        worst = max(worst, abs(step.probe((0.5, 5)).pressure - exact[20]) / undrained)
        if step.time in shown:
            profiles.plot(
                [step.probe((0.5, z)).pressure for z in heights], heights, label=f"t = {step.time:g}"
            )
            profiles.plot(exact[::2], heights[::2], "k.", markersize=3)
    say(
        f"undrained pressure {undrained:.8f}; {len(steps)} steps; "
        f"error at mid-height at most {worst:.1e} of it"
    )
    profiles.set(xlabel="pressure", ylabel="height", title="dots: the series")
    profiles.legend(loc="lower center", fontsize="small", ncols=2)
    sizes.loglog(*zip(*steps, strict=True), ".")
    sizes.set(xlabel="t", ylabel="step size", title="chosen for a tolerance of 1e-3")
    return {"undrained": undrained, "error": worst, "steps": len(steps)}, figure


if __name__ == "__main__":
    run(lesson, __file__, __doc__)
