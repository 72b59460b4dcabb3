"""The energy of cG against that of dG.

A sealed square rings after a kick, and no fluid flows, so the true energy is constant. cG keeps it to
round-off with any step size. dG loses some at each jump, which is what makes it good at sudden loads.
"""

from lesson import new_figure, run, say
from ufl import pi, sin

import biotcg


def lesson(refine=1, solver="auto"):
    solid = biotcg.Material(
        density=1, lame_lambda=1, shear_modulus=1, biot_coefficient=1, storage=1, mobility=0
    )
    problem = biotcg.Problem(
        biotcg.rectangle(refine=refine),
        solid,
        [biotcg.Displacement("all", (0, 0))],
        initial_velocity=lambda x: (sin(pi * x[0]) * sin(pi * x[1]), 0),
    )
    figure, (held, balance) = new_figure(2)
    kept = {}
    for name, scheme in {"cG(1)": biotcg.CG(1), "dG(1)": biotcg.DG(1), "dG(2)": biotcg.DG(2)}.items():
        simulation = biotcg.Simulation(problem, scheme, solver=solver, rtol=1e-12)
        initial = simulation.energy.total
        times, energies = zip(*((step.time, step.energy) for step in simulation.steps(10, 0.1)), strict=True)
        held.plot(times, [energy.total / initial for energy in energies], label=name)
        balance.semilogy(times, [abs((e.total + e.dissipated) / initial - 1) + 1e-16 for e in energies])
        kept[name] = energies[-1].total / initial
        say(f"{name} keeps {kept[name]:.12f} of the energy")
    held.set(xlabel="t", ylabel="energy / initial energy", title="what the body holds")
    balance.set(xlabel="t", ylabel="relative error", title="held + dissipated - initial")
    held.legend()
    return kept, figure


if __name__ == "__main__":
    run(lesson, __file__, __doc__)
