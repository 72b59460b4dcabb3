"""`biotcg check`."""

import argparse
import math

import firedrake as fd
import numpy as np
import ufl

from biotcg.cases.case import Setup
from biotcg.cli.console import show
from biotcg.diagnostics.soundness import check_start, later_phases
from biotcg.discretisation.initial import initial_state
from biotcg.discretisation.spaces import Spaces, spaces_for
from biotcg.mesh.geometry import bounding_box
from biotcg.mesh.names import names_of
from biotcg.physics.conditions.base import describe
from biotcg.physics.model import Model, Phase
from biotcg.physics.problem import model_of
from biotcg.simulation import unknowns_per_step
from biotcg.solvers import choice
from biotcg.solvers.costs import shared_memory
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.extent import problem_extent, with_schedule
from biotcg.timestepping.statics import Equilibrium
from biotcg.timestepping.stepper import Stepper


def run(arguments: argparse.Namespace) -> int:
    case = Setup(arguments.case, arguments.set)
    tables, mesh, names = case.tables, case.mesh, names_of(case.mesh)
    model = model_of(case.problem)
    equations = model.at_start(tables.time.start).equations
    spaces = spaces_for(equations, tables.space.degree)
    extent, memory = problem_extent(equations, spaces, case.scheme), shared_memory(mesh.comm)
    box = np.array(bounding_box(mesh))
    box[np.abs(box) < 1e-12 * np.abs(box).max()] = 0
    spans = ", ".join(
        f"{axis} from {low:g} to {high:g}" for axis, low, high in zip("xyz", *box, strict=False)
    )
    curved = "curved " if case.description.bends is not None else ""
    ring = "; axisymmetric" if equations.axisymmetric else ""
    show(f"mesh        {extent.cells:,} {curved}{case.description.cell_type} cells; {spans}{ring}")
    show(f"boundaries  {', '.join(names.boundaries) or 'none named'} (and all)")
    for title, named in (("inside", names.interior), ("edges", names.edges), ("points", names.points)):
        if named:
            show(f"{title:12}{', '.join(named)}")
    show(f"regions     {', '.join(names.regions) or 'none named'}")
    show(f"fields      {', '.join(field.name for field in equations.fields)}")

    with case.at():
        solver = choice.choose(tables.solver.preset, extent, memory)
        # These find loads that are not finite, and problems without a unique solution.
        options = StageOptions(solver, spaces.degree, 0.1, None)
        stepper = Stepper(equations, spaces, case.scheme, options, None, tables.time.start)
        extent = with_schedule(extent, stepper, case.schedule, tables.time.start)
        solver = choice.choose(tables.solver.preset, extent, memory)
        check_start(model, stepper, tables.time.start)
        if equations.equilibrium:
            Equilibrium(stepper, tables.time.start)
        case.check_phases()
        initial_state(equations, spaces, stepper.constraints, tables.time.start, "interpolation")
    span = tables.time
    fixed = span.tolerance is None and span.growth == 1
    steps = (
        f"{math.ceil((span.end - span.start) / span.step - 1e-7):,} steps"
        if fixed
        else "steps of varying size"
    )
    show(f"time        {span.scheme[0]}G({span.degree}), {steps} from {span.start:g} to {span.end:g}")
    _show_stages(model, spaces, span.start, span.end)
    show(f"unknowns    {unknowns_per_step(stepper):,} a step")
    needs = ", ".join(
        f"{choice.estimate(name, extent).memory / 2**30:.2g} GiB with {name}"
        for name in dict.fromkeys([solver, *choice.TUNED])
    )
    show(f"memory      about {needs}; {memory / 2**30:.3g} GiB available")
    show(f"solver      {solver}")
    show(f"{case.path} is valid.")
    return 0


def _show_stages(model: Model, spaces: Spaces, start: float, end: float) -> None:
    first = model.at_start(start)
    _show_phase(model, spaces, first, None)
    before = first
    for time, phase in later_phases(model, start, end).items():
        if phase is not before:
            changes = [
                f"{verb} {', '.join(names)}"
                for verb, ours, theirs in (("adds", phase, before), ("ends", before, phase))
                if (names := [name for key, name in ours.parts.items() if key not in theirs.parts])
            ]
            show(f"stage       from t = {time:g}: {'; '.join(changes)}")
            _show_phase(model, spaces, phase, before)
            before = phase


def _show_phase(model: Model, spaces: Spaces, phase: Phase, before: Phase | None) -> None:
    """Its weight and what holds it, as far as these differ from the phase before."""
    cells, indent = phase.equations.fields[0].cells, "" if before is None else "  "
    if model.gravity is not None and (before is None or cells != before.equations.fields[0].cells):
        pull = model.body.material.density * ufl.sqrt(ufl.inner(model.gravity, model.gravity))
        unit = "N/m" if spaces.dimension == 2 and not phase.equations.axisymmetric else "N"
        show(f"{indent + 'weight':12}{fd.assemble(spaces.integral(pull, None, cells)):.6g} {unit}")
    if before is None or phase.holding != before.holding:
        show(f"{indent + 'held by':12}{', '.join(map(describe, phase.holding)) or 'no condition'}")
