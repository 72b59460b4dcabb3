"""Fissured clay: a second pore pressure with its own terms. The fissures drain first, then the blocks."""

import numpy as np
from lesson import new_figure, run
from ufl import div, grad, inner

import biotcg
from biotcg import Term


def lesson(refine=2, solver="multigrid", leak=1e-11):
    solid = {"density": 0, "lame_lambda": 2e6, "shear_modulus": 1e6}
    clay = biotcg.Material(**solid, biot_coefficient=0.7, storage=1e-9, mobility=1e-12)
    terms = [
        Term("fissures", "fissures", lambda rate, q: 1e-10 * rate * q, derivative=1),
        Term("fissures", "fissures", lambda p, q: 1e-8 * inner(grad(p), grad(q))),
        Term("displacement", "fissures", lambda v, q: 0.3 * div(v) * q, derivative=1, mutual=True),
        # The exchange leak (p - p_fissures) leaves the blocks and enters the fissures.
        *(Term(name, name, lambda p, q: leak * p * q) for name in ("pressure", "fissures")),
        Term("pressure", "fissures", lambda p, q: -leak * p * q, mutual=True),
    ]
    conditions = [biotcg.Roller(["left", "right", "bottom"]), biotcg.NormalLoad("top", 1e5)]
    conditions += [biotcg.Pressure("top", 0), biotcg.FieldValue("top", 0, field="fissures")]
    mesh, fields = biotcg.rectangle((1, 4), (1, 4), refine), [biotcg.ScalarField("fissures")]
    problem = biotcg.Problem(mesh, clay, conditions, fields=fields, terms=terms)
    steps = biotcg.Simulation(problem, solver=solver).steps(1e5, 0.1, growth=1.4)
    probes = {step.time: step.probe((0.5, 0)) for step in steps}
    pressures = np.array([(probe.pressure, probe.fields["fissures"]) for probe in probes.values()])
    figure, axes = new_figure(1)
    axes.semilogx(list(probes), pressures, label=["blocks", "fissures"])
    axes.set(xlabel="t, s", ylabel="pressure at the base, Pa")
    axes.legend()
    return {"times": list(probes), "pressures": pressures}, figure


if __name__ == "__main__":
    run(lesson, __file__, __doc__)
