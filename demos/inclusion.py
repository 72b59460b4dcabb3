"""Finds a soft inclusion in the ground from the waves of three blows, as a line of geophones records them.

The records are synthetic, and come from the same mesh. Each run of the adjoint gives the misfit's gradient by
the stiffness of every cell, and L-BFGS does the rest.
"""

import firedrake as fd
import numpy as np
from lesson import run, say
from matplotlib.figure import Figure
from scipy import optimize

import biotcg

END, STEP = 0.48, 0.008


def lesson(refine=1, solver="auto", iterations=25):
    mesh = biotcg.rectangle(size=(48, 16), cells=(18, 6), refine=refine, origin=(0, -16))
    x, y = fd.SpatialCoordinate(mesh)
    cells = fd.FunctionSpace(mesh, "DQ", 0)
    truth = fd.Function(cells).interpolate(
        fd.conditional((x - 26) ** 2 / 25 + (y + 4.5) ** 2 / 6 < 1, 0.6, 1)
    )
    factor = truth.copy(deepcopy=True)

    soil = biotcg.Material(density=1900, youngs_modulus=2e8 * factor, poisson_ratio=0.3)
    blows = [
        biotcg.PointForce((where, 0), lambda x, t, delay=delay: (0, -1e5 * biotcg.ricker(t, 16, delay)))
        for where, delay in ((4, 0.08), (44, 0.18), (18, 0.3))
    ]
    problem = biotcg.Problem(mesh, soil, [biotcg.Absorbing(["left", "right", "bottom"]), *blows])
    options = {"space_degree": 1, "solver": solver}

    geophones = [biotcg.PointProbe(f"g{where}", (where, 0)) for where in range(7, 43, 2)]
    steps = biotcg.Simulation(problem, **options).steps(END, STEP)
    records = np.array([[step.probe(each.at).velocity for each in geophones] for step in steps])
    times, noise = STEP * np.arange(1, len(records) + 1), 0.1 * np.abs(records).max()
    observations = [
        biotcg.Observation(f"{each.name}.v_{axis}", times, records[:, index, component], noise)
        for index, each in enumerate(geophones)
        for component, axis in enumerate("xy")
    ]

    adjoint = biotcg.Adjoint(problem, factor, biotcg.Misfit(geophones, observations), END, STEP, **options)
    factor.assign(1)
    start, first = adjoint.flat(), adjoint.value()
    found = optimize.minimize(
        adjoint.for_scipy, start, jac=True, bounds=[(0.3, 1.5)] * len(start), options={"maxiter": iterations}
    )
    adjoint.for_scipy(found.x)

    figure = Figure(figsize=(8, 5.4), layout="constrained")
    for axes, field, label in zip(figure.subplots(2), (truth, factor), ("truth", "found"), strict=True):
        biotcg.draw_field(axes, field, f"share of the stiffness: {label}")
        for artist in axes.collections:
            artist.set_clim(0.55, 1.1)
    inside = fd.assemble(factor * (1 - truth) * fd.dx) / fd.assemble((1 - truth) * fd.dx)
    say(f"the misfit fell to {found.fun / first:.2%}, and the inclusion's 0.6 came out as {inside:.2f}")
    return {"misfit": found.fun / first, "inside": inside}, figure


if __name__ == "__main__":
    run(lesson, __file__, __doc__)
