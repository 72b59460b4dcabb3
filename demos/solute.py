"""A field of your own: salt that the pore water carries into a column, against Ogata and Banks's front."""

import numpy as np
from lesson import new_figure, run, say
from scipy.special import erfc
from ufl import dot, grad, inner

import biotcg
from biotcg import NonlinearTerm, Term

POROSITY, MOBILITY, DISPERSION, INLET = 0.25, 1e-9, 4e-7, 1e4


def carried(state, q):
    return dot(-MOBILITY * grad(state.pressure), grad(state.field("salt"))) * q


def lesson(refine=2, solver="auto"):
    solid = {"density": 0, "lame_lambda": 2e8, "shear_modulus": 1e8}
    sand = biotcg.Material(**solid, biot_coefficient=1, storage=1e-9, mobility=MOBILITY)
    terms = [
        Term("salt", "salt", lambda rate, q: POROSITY * rate * q, derivative=1),
        Term("salt", "salt", lambda c, q: POROSITY * DISPERSION * inner(grad(c), grad(q))),
        NonlinearTerm("salt", carried),
    ]
    conditions = [biotcg.Roller("all"), biotcg.Pressure("left", INLET), biotcg.Pressure("right", 0)]
    conditions += [biotcg.FieldValue("left", 1, field="salt")]
    mesh, fields = biotcg.rectangle((1, 0.1), (12, 1), refine), [biotcg.ScalarField("salt")]
    problem = biotcg.Problem(mesh, sand, conditions, fields=fields, terms=terms)
    x, speed, error = np.linspace(0, 1, 51), MOBILITY * INLET / POROSITY, 0
    figure, axes = new_figure(1, width=5.5)
    for step in biotcg.Simulation(problem, solver=solver).steps(12000, 500):
        if step.time % 4000 == 0:
            t, salt = step.time, np.array([step.probe((each, 0.05)).fields["salt"] for each in x])
            ahead, behind = (erfc((x + way * speed * t) / np.sqrt(4 * DISPERSION * t)) for way in (-1, 1))
            exact = (ahead + np.exp(speed * x / DISPERSION) * behind) / 2
            axes.plot(x, salt, label=f"after {t:g} s")
            axes.plot(x, exact, "k.", markersize=3, label="exact" if t == 12000 else None)
            error = max(error, abs(salt - exact).max())
    axes.set(xlabel="x, m", ylabel="concentration over the inlet's")
    axes.legend()
    say(f"The concentration is within {error:.1e} of the exact one.")
    return {"error": error}, figure


if __name__ == "__main__":
    run(lesson, __file__, __doc__)
