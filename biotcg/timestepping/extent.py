"""What the estimates of a run's memory and time need to know. Collective."""

import math
from dataclasses import replace

import firedrake as fd
import numpy as np

from biotcg import _internals
from biotcg.discretisation.equations import Equations
from biotcg.discretisation.kinds import classify_cells
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.pieces import vertex_numbers
from biotcg.solvers.choice import Extent
from biotcg.solvers.direct.sparsity import Pattern
from biotcg.solvers.multigrid.lines import flat_cell_count
from biotcg.solvers.multigrid.patches import FLAT
from biotcg.timestepping.control import Schedule
from biotcg.timestepping.schemes import Scheme, tableau
from biotcg.timestepping.stepper import Stepper
from biotcg.timestepping.tuned import stage_modes

_DISSECTED = (5e3, 2e7)
"""The unknowns between which the shape of a body in 3D may decide on the solver."""
_CONTROLLED_STEPS, _CONTROLLED_SIZES = 150, 12


def problem_extent(equations: Equations, spaces: Spaces, scheme: Scheme, yielding: bool = False) -> Extent:
    """As if there were no waves, which needs the least memory; that takes the cell matrices to tell."""
    mesh, refinements = equations.mesh, 0
    while coarser := _internals.coarser_mesh(mesh):
        mesh, refinements = coarser[0], refinements + 1
    cells = spaces.comm.allreduce(equations.mesh.cell_set.size)
    distinct = spaces.comm.allreduce(len(classify_cells(equations, spaces)[1])) / cells
    stages, simplices = len(tableau(scheme).stages), mesh.ufl_cell().is_simplex
    factors = None
    if spaces.dimension == 3 and _DISSECTED[0] < spaces.ranges[-1] < _DISSECTED[1]:
        ones = np.ones(fd.FunctionSpace(spaces.mesh, "CG", 1).node_set.size, dtype=int)
        found = Pattern(spaces.comm, ones, vertex_numbers(spaces.mesh)).dissection
        factors = found.entries, found.operations
    return Extent(
        spaces.dimension,
        simplices,
        spaces.degree,
        stages,
        cells,
        refinements,
        distinct,
        spaces.scalars,
        factors,
        waves=False,
        yielding=yielding,
        flat=flat_cell_count(spaces, FLAT) / cells,
    )


def with_schedule(extent: Extent, stepper: Stepper, schedule: Schedule, start: float) -> Extent:
    modes = stage_modes(stepper.stand_in.keys, tableau(stepper.scheme), schedule.size)
    operator, spaces = stepper.stand_in, stepper.spaces
    lightest = min(spaces.comm.allgather(operator.heaviness(modes).min(initial=np.inf)))
    extent = replace(extent, waves=operator.has_waves(modes))
    if schedule.growth == 1 and not operator.cells.bridges:
        extent = replace(extent, heaviness=float(lightest) * spaces.vector_degree**2)
    if schedule.tolerance is not None:
        return replace(extent, steps=_CONTROLLED_STEPS, sizes=_CONTROLLED_SIZES)
    span, growth = schedule.end - start, schedule.growth
    if growth == 1:
        # Only a requested time between two steps makes a shorter one.
        gaps = np.diff([start, *schedule.stops(start, ())]) / schedule.size
        shorter = np.count_nonzero(np.abs(gaps - gaps.round())[:-1] > 1e-7)
        return replace(extent, steps=float(np.ceil(gaps - 1e-7).sum()), sizes=1 + int(shorter))
    last = schedule.capped(schedule.size + span * (growth - 1))
    sizes = 1 + math.log(last / schedule.size) / math.log(growth)
    return replace(extent, steps=sizes + (span - (last - schedule.size) / (growth - 1)) / last, sizes=sizes)
