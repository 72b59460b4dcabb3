"""Water is pressed through a layer whose permeability grows tenfold with the pressure."""

import numpy as np
from lesson import new_figure, run, say
from ufl import exp, grad, inner

import biotcg

MOBILITY, INLET, GROWTH = 1e-10, 1e5, np.log(10) / 1e5


def further_flow(state, q):
    """What flows beyond Darcy's law with the material's own mobility. At the inlet that is nine times it."""
    return MOBILITY * (exp(GROWTH * state.pressure) - 1) * inner(grad(state.pressure), grad(q))


def lesson(refine=2, solver="auto"):
    solid = {"density": 0, "lame_lambda": 2e6, "shear_modulus": 1e6}
    silt = biotcg.Material(**solid, biot_coefficient=1, storage=1e-9, mobility=MOBILITY)
    conditions = [biotcg.Roller(["left", "bottom", "top"])]
    conditions += [biotcg.Pressure("left", INLET), biotcg.Pressure("right", 0)]
    terms = [biotcg.NonlinearTerm("pressure", further_flow)]
    problem = biotcg.Problem(biotcg.rectangle((1, 0.1), (8, 1), refine), silt, conditions, terms=terms)
    x, (figure, axes) = np.linspace(0, 1, 41), new_figure(1, width=5.5)
    for step in biotcg.Simulation(problem, solver=solver).steps(2e4, 0.5, growth=1.5, times=[10, 40, 160]):
        if step.time in (10, 40, 160, 2e4):
            pressure = np.array([step.probe((each, 0.05)).pressure for each in x])
            axes.plot(x, pressure / 1e3, label=f"after {step.time:g} s")
    # In a steady flow, exp(GROWTH p) is linear in x.
    steady = np.log(10 - 9 * x) / GROWTH
    axes.plot(x[::2], steady[::2] / 1e3, "k.", label="steady, exact")
    axes.set(xlabel="x, m", ylabel="pressure, kPa")
    axes.legend()
    error = abs(pressure - steady).max() / INLET
    say(f"The steady pressure is within {error:.1e} of the inlet's.")
    return {"error": error}, figure


if __name__ == "__main__":
    run(lesson, __file__, __doc__)
