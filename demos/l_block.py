"""A loaded L-shaped block in 3D.

A load is put on the top of a sandstone block, which drains through its step. The pressure builds up under
the load, and stress gathers at the inner corner. The base must carry the whole load, which checks the run.
"""

import firedrake as fd
from lesson import new_figure, run, say
from ufl import dev, inner, min_value, sqrt

import biotcg


def lesson(refine=2, solver="auto"):
    mesh = biotcg.l_shape(size=(2, 1, 2), cells=(2, 1, 2), refine=refine)
    sandstone = biotcg.Material(
        density=0,
        youngs_modulus=1.4e10,
        poisson_ratio=0.2,
        biot_coefficient=0.8,
        storage=8e-11,
        permeability=2e-16,
        viscosity=1e-3,
    )
    conditions = [
        biotcg.Roller(["bottom", "left", "back"]),
        biotcg.NormalLoad("top", lambda x, t: 1e6 * min_value(t / 20, 1)),
        biotcg.Pressure(["inner_top", "right"], 0),
    ]
    simulation = biotcg.Simulation(biotcg.Problem(mesh, sandstone, conditions), biotcg.DG(1), solver=solver)
    *_, step = simulation.steps(end=30, size=5)
    carried = step.force("bottom")[2] / 1e6
    say(
        f"{simulation.unknowns_per_step} unknowns a step, {simulation.solver}; "
        f"the base carries {carried:.4f} MN of 1 MN"
    )

    shear = dev(step.stress)
    von_mises = fd.Function(fd.FunctionSpace(mesh, "DQ", 1, variant="equispaced")).interpolate(
        sqrt(1.5 * inner(shear, shear))
    )
    figure, (left, right) = new_figure(2, width=5.5, height=4.2, subplot_kw={"projection": "3d"})
    biotcg.draw_field(left, step.pressure, "pore pressure (Pa)")
    biotcg.draw_field(right, von_mises, "von Mises stress (Pa)")
    return {"carried": carried, "outflow": step.outflow(["inner_top", "right"])}, figure


if __name__ == "__main__":
    run(lesson, __file__, __doc__)
