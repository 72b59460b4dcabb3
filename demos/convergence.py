"""Convergence and superconvergence of cG(k).

Choose a solution and let biotcg derive its loads. Halve the step and the cells together, and the error
falls with order k + 1 over the whole time interval. At the ends of the steps it falls with order 2 k,
if the space degree is high enough to show it.
"""

import numpy as np
from lesson import new_figure, run, say
from ufl import pi, sin

import biotcg


def phi(x, t):
    return sin(pi * t**2) * sin(pi * x[0]) * sin(pi * x[1])


def lesson(refine=2, solver="auto"):
    solid = biotcg.Material(
        density=1, youngs_modulus=100, poisson_ratio=0.35, biot_coefficient=0.9, storage=0.01, mobility=1
    )
    sizes = 0.05 / 2 ** np.arange(refine + 1)
    figure, panels = new_figure(2)
    orders = {}
    for k, r in [(1, 1), (2, 3), (3, 5)]:
        errors = []
        for level, size in enumerate(sizes):
            problem = biotcg.manufactured(biotcg.rectangle(refine=level), solid, (phi, phi), phi)
            simulation = biotcg.Simulation(problem, biotcg.CG(k), r, start=1, solver=solver, rtol=1e-12)
            norms = biotcg.ErrorNorms()
            for step in simulation.steps(end=2, size=size):
                norms.add(step)
            errors.append(norms.values)
        for axes, norm in zip(panels, ("L2", "nodal"), strict=True):
            values = [each[norm]["grad_u"] for each in errors]
            orders[k, norm] = biotcg.observed_orders(values)[-1]
            axes.loglog(1 / sizes, values, "o-", label=f"cG({k}), order {orders[k, norm]:.1f}")
        say(f"cG({k}), r = {r}: order {orders[k, 'L2']:.2f} in L2, {orders[k, 'nodal']:.2f} at the nodes")
    for axes, title in zip(panels, ("over the whole interval", "at the ends of the steps"), strict=True):
        axes.set(xlabel="steps", ylabel="error of grad u", title=title)
        axes.set_xticks(1 / sizes, [f"{1 / size:g}" for size in sizes])
        axes.set_xticks([], minor=True)
        axes.legend()
    return orders, figure


if __name__ == "__main__":
    run(lesson, __file__, __doc__)
