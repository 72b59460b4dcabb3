"""`biotcg check`."""

import argparse
import math
import warnings

import firedrake as fd
import numpy as np
import ufl

from biotcg.cases.case import Setup
from biotcg.cases.described import wishes_of
from biotcg.cases.fitting import Fitting
from biotcg.checks.resolution import highest_frequency, least_resolved
from biotcg.checks.soundness import check_start, later_phases
from biotcg.checks.totals import load_totals, sizes_of_names
from biotcg.cli.console import show
from biotcg.cli.run import show_files
from biotcg.discretisation.equations import Equations
from biotcg.discretisation.initial import initial_state
from biotcg.discretisation.screens import pieces_of
from biotcg.discretisation.spaces import Spaces, spaces_for
from biotcg.mesh.geometry import bounding_box
from biotcg.mesh.names import names_of
from biotcg.physics.coefficients import PRESSURE, TEMPERATURE
from biotcg.physics.conditions.base import describe
from biotcg.physics.model import Model, Phase
from biotcg.physics.problem import model_of
from biotcg.run import phases_of, unknowns_per_step
from biotcg.solvers import choice
from biotcg.solvers.costs import shared_memory
from biotcg.solvers.kinds import FOR_ANY_STEP
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.control import unresolved_data
from biotcg.timestepping.extent import problem_extent, with_schedule
from biotcg.timestepping.schemes import tableau
from biotcg.timestepping.statics import Equilibrium

_UNITS = {PRESSURE: ("m^3/s", "m^3"), TEMPERATURE: ("W", "J")}
_LEAST_POINTS = {"wavelength": 5, "period": 8}


def run(arguments: argparse.Namespace) -> int:
    case = Setup(arguments.case, arguments.set)
    wishes_of(case)
    model = model_of(case.problem).starting(case.span.start)
    _show_mesh(case, model.at_start(case.span.start).equations)
    (_show_sweep if case.frequencies else _show_run)(case, model)
    if case.tables.parameter or case.tables.observation:
        show(f"fit         {len(case.tables.parameter)} parameters, {Fitting(case).readings:,} readings")
    show_files(case)
    show(f"{case.path} is valid.")
    return 0


def _show_mesh(case: Setup, equations: Equations) -> None:
    mesh, names = case.mesh, names_of(case.mesh)
    box = np.array(bounding_box(mesh))
    box[np.abs(box) < 1e-12 * np.abs(box).max()] = 0
    spans = ", ".join(
        f"{axis} from {low:g} to {high:g}" for axis, low, high in zip("xyz", *box, strict=False)
    )
    cells = mesh.comm.allreduce(mesh.cell_set.size)
    curved = "curved " if case.description.bends is not None else ""
    ring = "; axisymmetric" if equations.axisymmetric else ""
    show(f"mesh        {cells:,} {curved}{case.description.cell_type} cells; {spans}{ring}")
    show(f"boundaries  {', '.join(names.boundaries) or 'none named'} (and all)")
    for title, named in (("inside", names.interior), ("edges", names.edges), ("points", names.points)):
        if named:
            show(f"{title:12}{', '.join(named)}")
    show(f"regions     {', '.join(names.regions) or 'none named'}")
    areas, volumes = sizes_of_names(spaces_for(equations, 1))
    plane = mesh.geometric_dimension == 2 and not equations.axisymmetric
    kinds = [("lengths", "m"), ("areas", "m^2"), ("volumes", "m^3")][not plane :]
    for (title, unit), sizes in zip(kinds, (areas, volumes), strict=False):
        if sizes:
            show(f"{title:12}{', '.join(f'{name} {size:.6g} {unit}' for name, size in sizes.items())}")
    show(f"fields      {', '.join(field.name for field in equations.fields)}")


def _show_sweep(case: Setup, model: Model) -> None:
    harmonic, frequencies = case.harmonic(), case.frequencies
    show(f"harmonic    {len(frequencies):,} frequencies from {min(frequencies):g} to {max(frequencies):g} Hz")
    _show_waves(case, model, max(frequencies))
    show(f"unknowns    {harmonic.unknowns:,} a frequency")
    show(f"solver      {harmonic.solver}")


def _show_run(case: Setup, model: Model) -> None:
    tables, equations = case.tables, model.at_start(case.span.start).equations
    spaces = spaces_for(equations, tables.space.degree)
    extent, memory = (
        problem_extent(
            equations,
            spaces,
            case.scheme,
            model_of(case.problem).has_laws or model_of(case.problem).is_rough,
        ),
        shared_memory(spaces.comm),
    )
    with case.at():
        solver = choice.choose(tables.solver.preset, extent, memory)
        # These find loads that are not finite, and problems without a unique solution.
        options = StageOptions(solver, spaces.degree, 0.1, None)
        phases = phases_of(model, spaces, case.scheme, options, None, case.span.start, tables.initial.method)
        stepper = phases.current
        extent = with_schedule(extent, stepper, case.schedule, case.span.start)
        tuned = StageOptions(solver, spaces.degree, 0.1, case.options["petsc_options"] or {}).are_tuned
        solver = choice.choose(tables.solver.preset, extent, memory, tuned)
        check_start(model, stepper, case.span.start)
        if equations.equilibrium:
            Equilibrium(stepper, case.span.start)
        case.check_phases()
        initial_state(equations, spaces, stepper.constraints, case.span.start, "interpolation")
    span = case.span
    fixed = span.tolerance is None and span.growth == 1
    steps = (
        f"{math.ceil((span.end - span.start) / span.step - 1e-7):,} steps"
        if fixed
        else "steps of varying size"
    )
    show(f"time        {span.scheme[0]}G({span.degree}), {steps} from {span.start:g} to {span.end:g}")
    _show_stages(model, spaces, span.start, span.end)
    if not equations.exact:
        _show_loads(model, spaces, span.start, span.end)
        _show_wells(model, spaces, span.start, span.end)
    later = later_phases(model, span.start, span.end).values()
    frequency = max(highest_frequency(each.equations, span.start, span.end, span.step) for each in later)
    if _show_waves(case, model, frequency) and fixed:
        points = len(tableau(case.scheme).stages) / (frequency * span.step)
        show(f"{'':12}{points:.3g} points in time a period")
        _warn_if_few(case, points, "period", "Shorten the steps")
    elif span.tolerance is None:
        for each in unresolved_data(phases, span.start, case.schedule):
            if spaces.comm.rank == 0:
                warnings.warn(f"{case.path}: {each}", stacklevel=1)
    show(f"unknowns    {unknowns_per_step(stepper):,} a step")
    needs = ", ".join(
        f"{choice.estimate(name, extent).memory / 2**30:.2g} GiB with {name}"
        for name in dict.fromkeys([solver, *FOR_ANY_STEP])
    )
    show(f"memory      about {needs}; {memory / 2**30:.3g} GiB available")
    show(f"solver      {solver}")


def _show_loads(model: Model, spaces: Spaces, start: float, end: float) -> None:
    per = "/m" if spaces.dimension == 2 and not model.phases[0].equations.axisymmetric else ""
    for label, total in load_totals(model, spaces, start, end).items():
        largest = ", ".join(f"{value + 0:.6g}" for value in total.largest)
        if units := _UNITS.get(total.field.name):
            amounts = (
                f"{largest} {units[0]}{per} at most, {total.integral[0]:.6g} {units[1]}{per} in all, inwards"
            )
        else:
            amounts = f"({largest}) N{per} at most"
        show(f"load        {label}: {amounts}")


def _show_wells(model: Model, spaces: Spaces, start: float, end: float) -> None:
    phases = [model.at_start(start), *later_phases(model, start, end).values()]
    screens = {(each.name, each.since): each for phase in phases for each in phase.equations.screens}
    for screen in screens.values():
        pieces = pieces_of(screen, spaces)
        part = "; on a boundary, so its rate is that of the part in the mesh" if pieces.is_cut else ""
        show(
            f"well        {screen.name}: under a {'pressure' if screen.held else 'rate'}; it is spread "
            f"over {pieces.reach:.3g} m, and holds from {pieces.settling:.2g} s after a change{part}"
        )


def _show_waves(case: Setup, model: Model, frequency: float) -> bool:
    """The memories and the mesh's resolution. Returns whether there are waves."""
    material, degree = model.body.material, case.tables.space.degree
    fits = [(each.memory, each.fit, "in its band") for each in material.creeps]
    fits += [(each.memory, each.fit, f"up to {each.fit.highest or 0:.3g} Hz") for each in material.flows]
    for memory, fit, band in fits:
        error = f", within {100 * fit.error:.2g} % {band}" if fit.error else ""
        show(f"poles       {len(fit.times)} for the {memory.name}{error}")
    in_turn = [phase.body.material for phase in model.phases] if material.among else [material]
    waves = least_resolved(case.mesh, in_turn, degree, frequency) if frequency else []
    if waves:
        show(f"waves       up to {frequency:.3g} Hz")
    for wave in waves:
        show(f"{'':12}{wave.points:.3g} points a wavelength of the {wave.name}, {wave.length:.3g} long")
        _warn_if_few(case, wave.points, "wavelength", f"Refine the mesh for the {wave.name}")
    return bool(waves)


def _warn_if_few(case: Setup, points: float, unit: str, remedy: str) -> None:
    if points < _LEAST_POINTS[unit] and case.mesh.comm.rank == 0:
        warnings.warn(
            f"{case.path}: {points:.2g} points a {unit} are too few; it takes about {_LEAST_POINTS[unit]}. "
            f"{remedy}, raise the degree, or smooth the loads.",
            stacklevel=1,
        )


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
    if model.gravity is not None and (before is None or phase.equations.placed != before.equations.placed):
        pull = phase.body.material.density * ufl.sqrt(ufl.inner(model.gravity, model.gravity))
        unit = "N/m" if spaces.dimension == 2 and not phase.equations.axisymmetric else "N"
        unit += ", if saturated" * bool(phase.body.material.retention)
        show(f"{indent + 'weight':12}{fd.assemble(spaces.integral(pull, None, cells)):.6g} {unit}")
    if before is None or phase.holding != before.holding:
        show(f"{indent + 'held by':12}{', '.join(map(describe, phase.holding)) or 'no condition'}")
