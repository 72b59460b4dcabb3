"""Multigrid iterations over degrees, step sizes and materials, under refinement."""

import json

import numpy as np
from ufl import conditional, exp, max_value, sin

import biotcg

PAPER = dict(
    density=1, youngs_modulus=100, poisson_ratio=0.35, biot_coefficient=0.9, storage=0.01, mobility=1
)
ROCK = dict(
    density=2500, youngs_modulus=3e10, poisson_ratio=0.25, biot_coefficient=0.8, storage=1e-10, mobility=1e-15
)


def inclusion(outside, inside):
    """A value that jumps around a square in the middle."""
    return lambda x: conditional(max_value(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.25, inside, outside)


# Each row: a label, the material, k, r and the step size.
ROWS = [
    *((f"k = r = {n}", PAPER, n, n, 1e-2) for n in (1, 2, 3, 4)),
    ("k = 4, r = 1", PAPER, 4, 1, 1e-2),
    ("k = 1, r = 4", PAPER, 1, 4, 1e-2),
    *((f"step {size:g}", PAPER, 2, 2, size) for size in (1e-5, 1e-3, 0.1, 10)),
    ("nu = 0.49", PAPER | {"poisson_ratio": 0.49}, 2, 2, 1e-2),
    ("nu = 0.49, step 10", PAPER | {"poisson_ratio": 0.49}, 2, 2, 10),
    ("nu = 0.49, k = r = 1", PAPER | {"poisson_ratio": 0.49}, 1, 1, 1e-2),
    ("nu = 0.499", PAPER | {"poisson_ratio": 0.499}, 2, 2, 1e-2),
    ("an inclusion 1e6 times as stiff", PAPER | {"youngs_modulus": inclusion(100, 1e8)}, 2, 2, 1e-2),
    ("one 1e6 times less mobile", PAPER | {"mobility": inclusion(1, 1e-6)}, 2, 2, 1e-2),
    *((f"rock, step {size:g}", ROCK, 2, 2, size) for size in (1e-5, 1e-2, 10)),
    ("c0 = 0, K = 1e-10", PAPER | {"storage": 0, "mobility": 1e-10}, 2, 2, 1e-2),
]


def mean_iterations(material, k, r, size, refine, steps=4, options=None):
    """A clamped and drained square under loads that change from step to step, so that no guess is good."""

    def pulse(x, t):
        return sin(1.7 * t / size) * exp(-30 * ((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2))

    modulus = 100 if callable(material["youngs_modulus"]) else material["youngs_modulus"]
    problem = biotcg.Problem(
        biotcg.rectangle(cells=(4, 4), refine=refine),
        biotcg.Material(**material),
        [biotcg.Displacement("all", (0, 0)), biotcg.Pressure("all", 0)],
        force_density=lambda x, t: [1e-3 * modulus * c * pulse(x, t) for c in (1, -2)],
        source=lambda x, t: 1e-4 / size * pulse(x, t),
    )
    simulation = biotcg.Simulation(
        problem, biotcg.CG(k), r, solver="multigrid", petsc_options=options, damped_steps=0
    )
    iterations = [step.iterations for step in simulation.steps(steps * size, size)]
    simulation.close()
    return float(np.mean(iterations))


if __name__ == "__main__":
    print(
        json.dumps(
            {label: [mean_iterations(*row, refine) for refine in (2, 3, 4, 5)] for label, *row in ROWS}
        )
    )
