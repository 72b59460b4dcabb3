"""The steady oscillation at one frequency, on the solvers of a step."""

from dataclasses import dataclass, replace

import numpy as np

from biotcg.discretisation.equations import RATE, VECTOR
from biotcg.timestepping.interval import Interval
from biotcg.timestepping.memory import Recall
from biotcg.timestepping.schemes import Rotation
from biotcg.timestepping.slab import Slab
from biotcg.timestepping.stages import StageSystem, StepData
from biotcg.timestepping.stepper import Stepper


@dataclass(frozen=True)
class Oscillation:
    slab: Slab
    """Its fraction 0 is the real part, and 1 the imaginary one."""
    iterations: int
    sharpness: float
    """Near a resonance with little damping, the frequency over twice its distance from there."""


def oscillation(stepper: Stepper, omega: float) -> Oscillation:
    """The equations' data must be those of this angular frequency. Collective."""
    spaces, constraints, table = stepper.spaces, stepper.constraints, Rotation(omega)
    rest, loads = np.zeros(spaces.vector_size + spaces.size), stepper.loads.at(table.nodes)
    boundary = constraints.at(table.nodes, np.zeros(len(constraints.fixed)), 0.0)
    boundary[: constraints.integrated] = boundary[: constraints.integrated] @ table.rates.T
    old = spaces.unknowns(rest)
    memory = [Recall(each, table, 1.0, each.first_copies(rest), old) for each in stepper.filters]
    data, system = StepData(rest, table.nodes, loads, boundary, [], memory), stepper.new_system(table, 1.0)
    try:
        values, iterations = system.solve(data)
        sharpness = 0.0 if stepper.quasi_static else _sharpness(stepper, system, data, table, values)
    finally:
        system.close()
    memory = [replace(each, increments=spaces.unknowns(values)) for each in memory]
    inputs = stepper.inputs.capture()
    slab = Slab(Interval(0.0, 1.0, 1.0), table, values, old, loads[constraints.bound], inputs, memory)
    return Oscillation(slab, iterations, sharpness)


def _sharpness(
    stepper: Stepper, system: StageSystem, data: StepData, table: Rotation, values: np.ndarray
) -> float:
    """The response to the solution's own forces of inertia, relative to the solution."""
    operator, spaces = stepper.operator, stepper.spaces
    mass = operator.sum_of([key for key in operator.plain if (key.rows, key.power) == (VECTOR, RATE)], 2)
    x = spaces.unknowns(values)
    change = spaces.unknowns(system.solve(replace(data, further=mass(x) @ table.rates.T))[0]) - x
    squares = spaces.comm.allreduce(np.array([np.vdot(each, mass(each)) for each in (change, x)]))
    return float(np.sqrt(squares[0] / squares[1])) if squares[1] > 0 else 0.0
