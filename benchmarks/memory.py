"""What the fluid's inertia and memory add to a step. The last line printed is the result as JSON."""

import json
import time

import numpy as np

import biotcg

SANDSTONE = dict(
    density=2150,
    lame_lambda=2e9,
    shear_modulus=2e9,
    biot_coefficient=0.9,
    storage=1.5e-10,
    permeability=2e-11,
    viscosity=1e-3,
)
INERTIA = dict(fluid_density=1000, porosity=0.3, tortuosity=2.5)
MODELS = ({}, INERTIA, INERTIA | {"viscous_length": 3.65e-5})


def step_seconds(mesh, solver, size, steps=12):
    """The median for each model. They take their steps in turn, so that all meet the same machine."""
    conditions = [
        biotcg.Roller("bottom"),
        biotcg.NormalLoad("top", lambda x, t: 1e5 * (1 + x[0]) * biotcg.ricker(t, 0.1 / size, 10 * size)),
        biotcg.Pressure("top", 0),
    ]
    problems = [biotcg.Problem(mesh, biotcg.Material(**SANDSTONE | each), conditions) for each in MODELS]
    runs = [
        biotcg.Simulation(each, solver=solver, damped_steps=0).steps(steps * size, size) for each in problems
    ]
    seconds = np.empty((steps, len(runs)))
    for step, model in np.ndindex(seconds.shape):
        began = time.perf_counter()
        next(runs[model])
        seconds[step, model] = time.perf_counter() - began
    return np.median(seconds[1:], axis=0).tolist()


if __name__ == "__main__":
    square, cube = biotcg.rectangle((0.2, 0.2), (4, 4), 4), biotcg.box((0.2, 0.2, 0.2), (2, 2, 2), 2)
    cases = {
        "`direct`, 64^2": (square, "direct", 2e-6),
        "`multigrid`, 64^2": (square, "multigrid", 2e-6),
        "`multigrid`, 8^3": (cube, "multigrid", 1.6e-5),
    }
    print(json.dumps({label: step_seconds(*case) for label, case in cases.items()}))
