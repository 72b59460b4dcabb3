"""Waves in layered ground with absorbing sides.

A hammer strikes the surface of soft sediment over rock. Body waves cross into the rock and leave through
the dashpots on the sides and below. Slower waves stay trapped in the sediment until they reach the sides.
"""

from lesson import new_figure, run, say

import biotcg


def lesson(refine=3, solver="auto"):
    layers = {"sediment": lambda x: x[1] > 150, "rock": lambda x: x[1] < 150}
    mesh = biotcg.rectangle(size=(400, 200), cells=(8, 4), refine=refine, regions=layers)
    water = {"biot_coefficient": 0.8, "viscosity": 1e-3, "poisson_ratio": 0.25}
    materials = {
        "sediment": biotcg.Material(
            density=1900, youngs_modulus=1.2e9, storage=5e-10, permeability=1e-12, **water
        ),
        "rock": biotcg.Material(density=2400, youngs_modulus=8e9, storage=1e-10, permeability=1e-15, **water),
    }
    conditions = [
        biotcg.Absorbing(["left", "right", "bottom"]),
        biotcg.Pressure("top", 0),
        biotcg.PointForce((200, 200), lambda x, t: (0, -1e6 * biotcg.ricker(t, frequency=15))),
    ]
    simulation = biotcg.Simulation(biotcg.Problem(mesh, materials, conditions), solver=solver)

    figure, (wave, account) = new_figure(2, width=5.5, height=3.2, width_ratios=(3, 2))
    times, energies = [], []
    for step in simulation.steps(end=0.8, size=0.004):
        times.append(step.time)
        energies.append(step.energy)
        if step.time == 0.24:
            biotcg.draw_field(wave, step.velocity, "speed (m/s)")
    wave.axhline(150, color="white", linewidth=0.5)
    wave.set(title="t = 0.24 s", xlabel="x (m)", ylabel="y (m)")
    for name in ("work", "total", "dissipated"):
        account.plot(times, [getattr(energy, name) for energy in energies], label=name)
    account.set(xlabel="t (s)", ylabel="energy (J/m)")
    account.legend()
    last = energies[-1]
    numbers = {
        "left": last.total / last.work,
        "imbalance": abs((last.total + last.dissipated) / last.work - 1),
    }
    say(
        f"{numbers['left']:.1%} of the work is still in the ground; "
        f"the balance closes to {numbers['imbalance']:.0e}"
    )
    return numbers, figure


if __name__ == "__main__":
    run(lesson, __file__, __doc__)
