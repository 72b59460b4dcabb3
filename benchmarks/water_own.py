"""The cases of `water_cases.py` in biotcg, with the arguments and the output of `water_peer.py`.

The seconds count from the mesh to the last reading, in a new process, without the imports.
"""

import json
import sys
import time
import warnings

import numpy as np
from water_cases import COLUMN, DAM, DOUBLET, GRAVITY, WATER_MODULUS, doublet_lines, in_dam

import biotcg
from biotcg import Displacement, Material, Pressure, Problem, Roller


def unsaturated(case, mesh, conditions):
    soil = Material(
        **case["soil"],
        inertia=False,
        biot_coefficient=1,
        storage=case["soil"]["porosity"] / WATER_MODULUS,
        mobility=case["mobility"],
        fluid_density=1000,
        retention={"model": "van-genuchten", **case["retention"]},
    )
    start = {"gravity": (0, -GRAVITY), "initial_water_level": case["level"], "equilibrium": True}

    def read(state):
        return state.probe(case["probes"]["p"]).pressure, state.probe(case["probes"]["u"]).displacement[1]

    return case, Problem(mesh, soil, conditions, **start), read


def column(cells):
    conditions = [Roller(["left", "right", "bottom"]), Pressure("bottom", 0, from_=0)]
    return unsaturated(COLUMN, biotcg.rectangle((0.1, 1), (1, cells)), conditions)


def dam(cells):
    mesh, (fall, duration) = biotcg.rectangle((1, 1), (cells, cells)), DAM["fall"]
    mesh.coordinates.dat.data[:] = in_dam(mesh.coordinates.dat.data_ro)
    level = biotcg.TimeSeries([0, duration], [DAM["level"], DAM["level"] - fall])
    return unsaturated(
        DAM, mesh, [Roller("left"), Displacement("bottom", (0, 0)), biotcg.WaterLevel("right", level)]
    )


def doublet(cells):
    case, lines = DOUBLET, doublet_lines(*cells)
    counts, layers = [len(each) - 1 for each in lines], np.searchsorted(lines[2], case["aquifer"] - 1e-6)
    mesh = biotcg.box(
        counts, counts, regions={"aquifer": lambda x: x[2] < layers, "cap": lambda x: x[2] > layers}
    )
    for places, line in zip(mesh.coordinates.dat.data.T, lines, strict=True):
        places[:] = line[np.rint(places).astype(int)]
    warm, cold = case["temperatures"]
    rock = case["rock"] | {"density": 2500, "inertia": False, "specific_heat": case["capacity"] / 2500}
    rock |= {"reference_temperature": warm, "heat_of_compression": False}
    bulk = rock["youngs_modulus"] / 3 / (1 - 2 * rock["poisson_ratio"])
    water = {
        "biot_coefficient": 0.8,
        "porosity": 0.2,
        "storage": 0.6 * 0.2 / bulk,
        "mobility": case["mobility"],
    }
    water |= {"fluid_density": 1000, "fluid_specific_heat": 4180, "fluid_expansion": 0}
    screens = [{"start": (x, 0, 0), "end": (x, 0, case["aquifer"])} for x in case["wells"]]
    conditions = [
        Roller(["left", "right", "front", "back", "bottom"]),
        Pressure(["left", "right", "back"], 0),
        biotcg.Well("injector", 0.1, **screens[0], rate=case["rate"], temperature=cold),
        biotcg.Well("producer", 0.1, **screens[1], rate=-case["rate"]),
    ]

    def read(state):
        above = case["wells"][0], 0, case["size"][2]
        return state.well("producer").temperature, state.probe(above).displacement[2]

    return (
        case,
        Problem(mesh, {"aquifer": Material(**rock, **water), "cap": Material(**rock)}, conditions),
        read,
    )


def main(case, cells, steps, space=2, time_degree=1, rtol=1e-4):
    warnings.simplefilter("ignore")
    began = time.perf_counter()
    numbers, problem, read = {each.__name__: each for each in (column, dam, doublet)}[case](cells)
    simulation, times, rows = (
        biotcg.Simulation(problem, biotcg.DG(time_degree), space, rtol=rtol),
        numbers["times"],
        [],
    )
    for step in simulation.steps(times[-1], times[-1] / steps):
        rows += [read(step.at(min(t, step.time))) for t in times[len(rows) :] if t <= step.time * (1 + 1e-9)]
    print(json.dumps({"seconds": time.perf_counter() - began, "values": np.transpose(rows).tolist()}))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
