"""Mandel's problem: the pressure rises before it falls.

A sample is squeezed between two rigid plates and drains at its sides. The drained edge softens and hands
its load to the core, whose pressure rises. Only a coupled model shows this.
"""

import numpy as np
from lesson import new_figure, run, say

import biotcg


def lesson(refine=2, solver="auto"):
    size = (1, 0.1)
    rock = biotcg.Material(
        density=0, lame_lambda=0.5, shear_modulus=0.75, biot_coefficient=0.6, storage=0.2125, mobility=1.5
    )
    conditions = [biotcg.Roller(["left", "bottom"]), biotcg.RigidPlate("top", 1), biotcg.Pressure("right", 0)]
    problem = biotcg.Problem(biotcg.rectangle(size, cells=(10, 1), refine=refine), rock, conditions)
    simulation = biotcg.Simulation(problem, solver=solver)
    undrained = simulation.state.probe((0, 0)).pressure

    steps = simulation.steps(end=0.7, size=2e-4, growth=1.25, max_size=0.05)
    rows = [(s.time, s.probe((0, 0)).pressure, s.probe((0, 0.1)).displacement[1]) for s in steps]
    times, centre, plate = np.array(rows).T
    exact_plate, exact = biotcg.mandel_solution(rock, size, 1, 0, times)
    numbers = {
        "rise": centre.max() / undrained - 1,
        "pressure error": np.abs(centre - exact).max() / undrained,
        "plate error": np.abs(plate / exact_plate - 1).max(),
    }
    say(", ".join(f"{name} {value:.2e}" for name, value in numbers.items()))
    figure, (history, plates) = new_figure(2)
    history.semilogx(times, centre / undrained, label="cG(2)")
    history.semilogx(times, exact / undrained, "k.", label="series")
    history.set(xlabel="t", ylabel="pressure / undrained pressure", title="at the centre")
    history.legend()
    plates.semilogx(times, plate)
    plates.semilogx(times, exact_plate, "k.")
    plates.set(xlabel="t", ylabel="displacement of the plate")
    return numbers, figure


if __name__ == "__main__":
    run(lesson, __file__, __doc__)
