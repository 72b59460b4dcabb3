"""`biotcg check`."""

import argparse
import math

from biotcg.cases.case import Setup
from biotcg.cli.console import show
from biotcg.diagnostics.uniqueness import require_unique_solution
from biotcg.discretisation.initial import initial_state
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.geometry import bounding_box
from biotcg.mesh.names import names_of
from biotcg.physics.problem import model_of
from biotcg.simulation import problem_extent, shared_memory, unknowns_per_step
from biotcg.solvers import choice
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.stepper import Stepper


def run(arguments: argparse.Namespace) -> int:
    case = Setup(arguments.case, arguments.set)
    tables, mesh, names = case.tables, case.mesh, names_of(case.mesh)
    equations = model_of(case.problem).equations
    spaces = Spaces(mesh, tables.space.degree, len(equations.fields) - 1)
    extent, memory = problem_extent(equations, spaces, case.scheme), shared_memory(mesh.comm)
    spans = ", ".join(
        f"{axis} from {low:g} to {high:g}"
        for axis, low, high in zip("xyz", *bounding_box(mesh), strict=False)
    )
    curved = "curved " if case.description.bends is not None else ""
    show(f"mesh        {extent.cells:,} {curved}{case.description.cell_type} cells; {spans}")
    show(f"boundaries  {', '.join(names.boundaries) or 'none named'} (and all)")
    for title, named in (("inside", names.interior), ("edges", names.edges), ("points", names.points)):
        if named:
            show(f"{title:12}{', '.join(named)}")
    show(f"regions     {', '.join(names.regions) or 'none named'}")
    show(f"fields      {', '.join(field.name for field in equations.fields)}")

    with case.at():
        solver = choice.choose(tables.solver.preset, extent, memory)
        # These find loads that are not finite, and problems without a unique solution.
        stepper = Stepper(
            equations, spaces, case.scheme, StageOptions(solver, spaces.degree, 0.1, None), None
        )
        require_unique_solution(stepper)
        initial_state(equations, spaces, stepper.constraints, tables.time.start, "interpolation")
    span = tables.time
    fixed = span.tolerance is None and span.growth == 1
    steps = (
        f"{math.ceil((span.end - span.start) / span.step - 1e-7):,} steps"
        if fixed
        else "steps of varying size"
    )
    show(f"time        {span.scheme[0]}G({span.degree}), {steps} from {span.start:g} to {span.end:g}")
    show(f"unknowns    {unknowns_per_step(stepper):,} a step")
    needs = ", ".join(
        f"{choice.estimate(name, extent).memory / 2**30:.2g} GiB with {name}"
        for name in dict.fromkeys([solver, *choice.TUNED])
    )
    show(f"memory      about {needs}; {memory / 2**30:.3g} GiB available")
    show(f"solver      {solver}")
    show(f"{case.path} is valid.")
    return 0
