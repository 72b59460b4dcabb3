"""What is checked of a problem before any solve: each phase, and the loads of the start."""

import warnings

import firedrake as fd
import numpy as np
import ufl

from biotcg.checks.uniqueness import require_unique_solution
from biotcg.discretisation.equations import RATE, VECTOR, Support
from biotcg.discretisation.initial import initial_state
from biotcg.discretisation.spaces import Spaces
from biotcg.discretisation.weak_form import load_form
from biotcg.mesh.elements import cell_nodes
from biotcg.mesh.nodes import summed_at_nodes
from biotcg.physics.model import Model, Phase
from biotcg.physics.problem import stress_load
from biotcg.solvers.kinds import solver_named
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.interval import is_among
from biotcg.timestepping.schemes import DG
from biotcg.timestepping.stepper import Stepper

_MOST_IMBALANCE = 1e-3


def later_phases(model: Model, start: float, end: float) -> dict[float, Phase]:
    """The phases of the steps between two times, by when each begins."""
    times = [start, *(time for time in model.changes if start < time < end and not is_among(time, [end]))]
    return {time: model.after(time) for time in times}


def check_later_phases(model: Model, spaces: Spaces, start: float, end: float, solver: str) -> None:
    """Collective, as is all here."""
    kind = solver_named(solver)
    for time, phase in later_phases(model, start, end).items():
        if model.changes and (key := (phase, spaces.degree, kind.takes_turned_axes)) not in model.checked:
            options = StageOptions(kind.name, spaces.degree, 0.1, None)
            require_unique_solution(
                Stepper(phase.equations, spaces, DG(0), options, None, start), f" after t = {time:g}"
            )
            model.checked.add(key)


def check_start(model: Model, stepper: Stepper, start: float) -> None:
    equations, comm = stepper.equations, stepper.spaces.comm
    require_unique_solution(stepper, " at the start" if model.changes else "")
    heavy = any(comm.allgather(stepper.stand_in.acts(VECTOR, RATE).any()))
    at_rest = equations.equilibrium or equations.prestressed
    if model.gravity is not None and heavy and equations.all_of(Support) and not at_rest and comm.rank == 0:
        warnings.warn(
            "an absorbing side bears no weight unless the run starts in equilibrium or from a given stress. "
            "Give equilibrium = true, or the body may sink for ever.",
            stacklevel=2,
        )
    for reach in zip(
        *comm.allgather(stepper.loads.points.reach(~stepper.constraints.holds.along_axes)), strict=True
    ):
        if not any(acts for _, acts in reach) and not model.changes and comm.rank == 0:
            warnings.warn(
                f"the {reach[0][0]} has no effect, since it lies where its field is prescribed.", stacklevel=2
            )
    if equations.prestressed and not equations.equilibrium:
        _warn_of_imbalance(model.phase_of(equations), stepper, start)


def _warn_of_imbalance(phase: Phase, stepper: Stepper, start: float) -> None:
    """Of the forces at the nodes inside the body. At its surface, an imbalance is a load like any other."""
    spaces, comm, load = stepper.spaces, stepper.spaces.comm, stress_load(phase.body)
    if isinstance(load.value, ufl.classes.Zero):
        of_stress = np.zeros((0, spaces.dimension))
    else:
        of_stress = fd.assemble(
            load_form(phase.equations, [load], spaces, [fd.TestFunction(spaces.vector)])
        ).dat.data_ro
    count = spaces.vector.node_set.size
    absent = cell_nodes(spaces.vector)[~stepper.constraints.living[VECTOR]]
    inside = summed_at_nodes(spaces.vector, absent, np.ones((absent.size, 1)))[:, 0] == 0
    inside[fd.DirichletBC(spaces.vector, 0, "on_boundary").nodes] = False
    net = stepper.loads.at(np.array([start]))[:, 0]
    if stepper.general.has_loads:
        given = initial_state(phase.equations, spaces, stepper.constraints, start, "interpolation")
        stepper.general.move_to(given, start)
        net -= stepper.general.of_loads()
    net = (net * stepper.constraints.free)[: spaces.vector_size]
    forces = np.linalg.norm(net.reshape(-1, spaces.dimension), axis=1) * inside[:count]
    total, scale = comm.allreduce(np.array([forces.sum(), np.linalg.norm(of_stress, axis=1).sum()]))
    worst = np.array(stepper.constraints.points[VECTOR][forces.argmax()] if count else ()).tolist()
    where = max(comm.allgather((forces.max(initial=0), worst)))[1]
    if total > _MOST_IMBALANCE * scale and comm.rank == 0:
        warnings.warn(
            f"the initial stress is out of balance inside the body, by forces that add up to {total:.3g} "
            f"({total / max(scale, total):.1%} of those that it exerts), the largest at "
            f"({', '.join(f'{x:g}' for x in where)}). They will move the body; "
            "equilibrium = true prevents that.",
            stacklevel=3,
        )
