"""The cases of `water_cases.py` in OpenGeoSys. Its one argument has those of `main`, in JSON.

It has quadratic displacements, linear pressures and temperatures, backward Euler and Newton's method. It
prints the seconds of the `ogs` process, and the two observed quantities at the case's times.
"""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
from opengeosys import append, properties
from water_cases import COLUMN, DAM, DOUBLET, GRAVITY, WATER_MODULUS, doublet_lines, in_dam

# The nodes of VTK's quadratic cells, on a grid of half cells.
_SQUARE, _MIDDLES = [(0, 0), (2, 0), (2, 2), (0, 2)], [(1, 0), (2, 1), (1, 2), (0, 1)]
_LAYERS = [(_SQUARE, 0), (_SQUARE, 2), (_MIDDLES, 0), (_MIDDLES, 2), (_SQUARE, 1)]
_CELLS = {
    1: ("line3", [(0,), (2,), (1,)]),
    2: ("quad8", _SQUARE + _MIDDLES),
    3: ("hexahedron20", [(*node, z) for nodes, z in _LAYERS for node in nodes]),
}
# It has no seepage face, so that is a conductance to the outside which acts where the face is wet.
_FACE = """
import ogs.callbacks as callbacks

class Face(callbacks.BoundaryCondition):
    def getFlux(self, t, point, values):
        depth = {level} - {fall} * min(t / {duration}, 1) - point[1]
        slope = -{conductance} if depth >= 0 or values[0] >= 0 else 0.0
        return True, slope * (values[0] - {weight} * max(depth, 0)), [slope, 0.0, 0.0]

face = Face()
"""


def cells_of(numbers):
    """The quadratic cells of an array of node numbers."""
    name, nodes = _CELLS[numbers.ndim]
    firsts = np.array(list(itertools.product(*(range(0, size - 1, 2) for size in numbers.shape))))
    return name, numbers[tuple(np.moveaxis(firsts[:, None] + nodes, 2, 0))]


def export(folder, lines, parts, moved=lambda points: points, material=lambda centres: 0 * centres[:, 0]):
    """Write a mesh of boxes, and the parts that slices of its nodes pick. Returns the points."""
    halves = [np.interp(np.arange(2 * len(each) - 1) / 2, np.arange(len(each)), each) for each in lines]
    grid = np.stack(np.meshgrid(*halves, indexing="ij"), axis=-1)
    numbers = np.arange(grid[..., 0].size).reshape(grid.shape[:-1])
    name, cells = cells_of(numbers)
    used = np.unique(cells)
    points = np.pad(moved(grid.reshape(-1, len(lines))[used]), [(0, 0), (0, 3 - len(lines))])
    cells = np.searchsorted(used, cells)
    regions = material(points[cells].mean(axis=1)).astype(np.int32)
    meshio.Mesh(points, [(name, cells)], cell_data={"MaterialIDs": [regions]}).write(folder / "body.vtu")
    for part, where in parts.items():
        kind, facets = cells_of(numbers[where])
        own = np.unique(facets)
        nodes = np.searchsorted(used, own)
        owners = [np.isin(cells, each).sum(axis=1).argmax() for each in np.searchsorted(used, facets)]
        meshio.Mesh(
            points[nodes],
            [(kind, np.searchsorted(own, facets))],
            {"bulk_node_ids": nodes.astype(np.uint64)},
            {"bulk_element_ids": [np.array(owners, dtype=np.uint64)]},
        ).write(folder / f"{part}.vtu")
    return points


def variable(name, size, start, conditions, **more):
    return {
        "name": name,
        "components": size,
        "order": 1 + (size > 1),
        "initial_condition": start,
        "boundary_conditions": {"boundary_condition": conditions},
        **more,
    }


def held(mesh, component=0, parameter="nought", kind="Dirichlet"):
    return {"mesh": mesh, "type": kind, "component": component, "parameter": parameter}


def project(parts, process, media, variables, parameters, times, steps, eigen):
    """Equal steps, of which a whole number lies between any two times."""
    sizes = [each["components"] for each in variables]
    loop = {
        "@ref": "biot",
        "nonlinear_solver": "newton",
        "convergence_criterion": {
            "type": "PerComponentDeltaX",
            "norm_type": "NORM2",
            "reltols": " ".join(["1e-4"] * sum(sizes)),
            "abstols": " ".join(["1e-12"] * sum(sizes)),
        },
        "time_discretization": {"type": "BackwardEuler"},
        "time_stepping": {"type": "FixedTimeStepping", "t_initial": 0, "t_end": times[-1], "n_steps": steps},
    }
    output = {
        "type": "VTK",
        "prefix": "out",
        "suffix": "{:gtime}",
        "fixed_output_times": " ".join(map(str, times)),
        "variables": {"variable": [each["name"] for each in variables]},
        "data_mode": "Binary",
    }
    listed = [
        {"name": name, "type": "Function", "expression": value}
        if isinstance(value, str) and any(letter in value for letter in "xyt")
        else {"name": name, "type": "Constant", "values": value}
        for name, value in parameters.items()
    ]
    solid = {"type": "LinearElasticIsotropic", "youngs_modulus": "E", "poissons_ratio": "nu"}
    solids = [{"@id": each["@id"], **solid} for each in media]
    newton = {"name": "newton", "type": "Newton", "max_iter": 60, "linear_solver": "linear"}
    return {
        "meshes": {"mesh": [f"{name}.vtu" for name in ("body", *parts)]},
        "processes": {
            "process": {"name": "biot", "constitutive_relation": solids, "secondary_variables": {}, **process}
        },
        "media": {"medium": media},
        "time_loop": {"processes": {"process": loop}, "output": output},
        "parameters": {"parameter": listed},
        "process_variables": {"process_variable": variables},
        "nonlinear_solvers": {"nonlinear_solver": newton},
        "linear_solvers": {"linear_solver": {"name": "linear", "eigen": {"scaling": 1, **eigen}}},
    }


def unsaturated(case, parts, conditions, parameters, steps, eigen):
    soil, curve = case["soil"], case["retention"]
    shape = {
        "residual_liquid_saturation": curve["residual"],
        "residual_gas_saturation": 0,
        "exponent": 1 - 1 / curve["n"],
    }
    own = properties(
        biot_coefficient=1,
        porosity=soil["porosity"],
        permeability=case["mobility"] * 1e-3,
        reference_temperature=293,
    )
    own["property"] += [
        {"name": "saturation", "type": "SaturationVanGenuchten", "p_b": 1 / curve["alpha"], **shape},
        {
            "name": "relative_permeability",
            "type": "RelativePermeabilityVanGenuchten",
            "minimum_relative_permeability_liquid": 1e-8,
            **shape,
        },
        {"name": "bishops_effective_stress", "type": "BishopsPowerLaw", "exponent": 1},
    ]
    water = properties(viscosity=1e-3)
    compression = {
        "variable_name": "liquid_phase_pressure",
        "reference_condition": 0,
        "slope": 1 / WATER_MODULUS,
    }
    water["property"].append(
        {"name": "density", "type": "Linear", "reference_value": 1000, "independent_variable": compression}
    )
    grains = properties(density=(soil["density"] - 1000 * soil["porosity"]) / (1 - soil["porosity"]))
    phases = [{"type": "AqueousLiquid", "properties": water}, {"type": "Solid", "properties": grains}]
    process = {
        "type": "RICHARDS_MECHANICS",
        "integration_order": 3,
        "process_variables": {"displacement": "u", "pressure": "p"},
        "specific_body_force": f"0 {-GRAVITY}",
    }
    variables = [
        variable("p", 1, "at_rest", conditions["p"]),
        variable("u", 2, "still", conditions["u"], compensate_non_equilibrium_initial_residuum="true"),
    ]
    parameters |= {"E": soil["youngs_modulus"], "nu": soil["poisson_ratio"], "nought": 0, "still": "0 0"}
    parameters["at_rest"] = f"{1000 * GRAVITY} * ({case['level']} - y)"
    media = [{"@id": 0, "phases": {"phase": phases}, "properties": own}]
    return project(parts, process, media, variables, parameters, case["times"], steps, eigen)


def column(folder, cells, steps, eigen):
    parts = {"left": np.s_[0], "right": np.s_[-1], "foot": np.s_[:, 0]}
    export(folder, [np.array([0, 0.1]), np.linspace(0, 1, cells + 1)], parts)
    conditions = {"p": [held("foot")], "u": [held("left"), held("right"), held("foot", 1)]}
    return COLUMN, unsaturated(COLUMN, parts, conditions, {}, steps, eigen)


def dam(folder, cells, steps, eigen):
    parts = {"axis": np.s_[0], "face": np.s_[-1], "base": np.s_[:, 0]}
    export(folder, [np.linspace(0, 1, cells + 1)] * 2, parts, in_dam)
    (fall, duration), weight = DAM["fall"], 1000 * GRAVITY
    conductance = 1000 * 1e3 * DAM["mobility"] * cells / 10  # Of mass.
    text = _FACE.format(
        level=DAM["level"], fall=fall, duration=duration, weight=weight, conductance=conductance
    )
    (folder / "face.py").write_text(text)
    water = f"{weight} * max({DAM['level']} - {fall} * min(t / {duration}, 1) - y, 0) / sqrt(5)"
    conditions = {
        "p": [{"mesh": "face", "type": "Python", "bc_object": "face"}],
        "u": [
            held("axis"),
            held("base"),
            held("base", 1),
            *(held("face", i, f"load{i}", "Neumann") for i in (0, 1)),
        ],
    }
    loads = {"load0": f"-{water}", "load1": f"-2 * {water}"}
    return DAM, unsaturated(DAM, parts, conditions, loads, steps, eigen) | {"python_script": "face.py"}


def doublet(folder, cells, steps, eigen):
    """Its wells are sources along lines, and the injector's line has the water's temperature.

    It has no stabilisation: isotropic diffusion is no more accurate, and full upwinding diverges.
    """
    case, lines = DOUBLET, doublet_lines(*cells)
    rock, (warm, cold) = case["rock"], case["temperatures"]
    screen = slice(2 * int(np.searchsorted(lines[2], case["aquifer"] - 1e-6)) + 1)
    parts = {
        "left": np.s_[0],
        "right": np.s_[-1],
        "front": np.s_[:, 0],
        "back": np.s_[:, -1],
        "bottom": np.s_[:, :, 0],
    }
    for name, x in zip(("injector", "producer"), case["wells"], strict=True):
        parts[name] = np.s_[2 * int(np.abs(lines[0] - x).argmin()), 0, screen]
    export(folder, lines, parts, material=lambda centres: centres[:, 2] > case["aquifer"])
    water = properties(viscosity=1e-3, density=1000, specific_heat_capacity=4180)

    def medium(number, porosity, biot, mobility):
        heat = (case["capacity"] - porosity * 4.18e6) / (1 - porosity) / 2500
        grains = properties(density=2500, specific_heat_capacity=heat, thermal_expansivity=rock["expansion"])
        phases = [{"type": "AqueousLiquid", "properties": water}, {"type": "Solid", "properties": grains}]
        own = properties(
            biot_coefficient=biot,
            porosity=porosity,
            permeability=1e-3 * mobility,
            thermal_conductivity=rock["conductivity"],
        )
        return {"@id": number, "phases": {"phase": phases}, "properties": own}

    # The cap's water cannot be left out, so it is made to neither push nor flow.
    media = [medium(0, 0.2, 0.8, case["mobility"]), medium(1, 0, 0, 1e-8 * case["mobility"])]
    process = {
        "type": "THERMO_HYDRO_MECHANICS",
        "integration_order": 3,
        "process_variables": {"temperature": "T", "pressure": "p", "displacement": "u"},
        "specific_body_force": "0 0 0",
    }
    sources = [{"mesh": name, "type": "Volumetric", "parameter": name} for name in ("injector", "producer")]
    walls = {"left": 0, "right": 0, "front": 1, "back": 1, "bottom": 2}
    variables = [
        variable("T", 1, "warm", [held("injector", 0, "cold")]),
        variable(
            "p",
            1,
            "nought",
            [held(name) for name in ("left", "right", "back")],
            source_terms={"source_term": sources},
        ),
        variable("u", 3, "still", [held(*each) for each in walls.items()]),
    ]
    inflow = case["rate"] / case["aquifer"]
    parameters = {"E": rock["youngs_modulus"], "nu": rock["poisson_ratio"], "nought": 0, "still": "0 0 0"}
    parameters |= {"warm": warm, "cold": cold, "injector": inflow, "producer": -inflow}
    return case, project(parts, process, media, variables, parameters, case["times"], steps, eigen)


def observed(case, result):
    points, data = result.points, result.point_data

    def at(point):
        return np.linalg.norm(points[:, : len(point)] - point, axis=1).argmin()

    if case is not DOUBLET:
        return [
            data["pressure_interpolated"][at(case["probes"]["p"])].item(),
            data["u"][at(case["probes"]["u"]), 1],
        ]
    heights = np.unique(points[points[:, 2] < case["aquifer"] + 1e-6, 2])[::2]
    along = [data["temperature_interpolated"][at((case["wells"][1], 0, z))].item() for z in heights]
    return [
        np.trapezoid(along, heights) / heights[-1],
        data["u"][at((case["wells"][0], 0, case["size"][2])), 2],
    ]


def main(case, cells, steps, solver="SparseLU", preconditioner="NONE"):
    eigen = {
        "solver_type": solver,
        "precon_type": preconditioner,
        "error_tolerance": 1e-8,
        "max_iteration_step": 10**4,
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        numbers, content = {each.__name__: each for each in (column, dam, doublet)}[case](
            folder, cells, steps, eigen
        )
        content["time_loop"]["output"]["variables"]["variable"] += [
            "pressure_interpolated",
            "temperature_interpolated",
        ][: 1 + (case == "doublet")]
        ElementTree.ElementTree(append(ElementTree.Element("holder"), "OpenGeoSysProject", content)[0]).write(
            folder / "case.prj"
        )
        tools = Path(sys.executable).parent
        variables = {"OMP_NUM_THREADS": "1", "VIRTUAL_ENV": str(tools.parent)}
        began = time.perf_counter()
        subprocess.run(
            [tools / "ogs", "-l", "error", "case.prj"],
            cwd=folder,
            env=os.environ | variables,
            check=True,
        )
        seconds = time.perf_counter() - began
        files = {float(each.stem.removeprefix("out")): each for each in folder.glob("out*.vtu")}
        rows = [
            observed(numbers, meshio.read(files[min(files, key=lambda each: abs(each - t))]))
            for t in numbers["times"]
        ]
    print(json.dumps({"seconds": seconds, "values": np.transpose(rows).tolist()}))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
