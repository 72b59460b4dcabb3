"""The units that the keys declare are those that the equations need.

The solver knows no units. So if all numbers of a case are restated in other base units, by their keys'
dimensions, its results must change by their own dimensions, and by nothing else.
"""

import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomlkit
from helpers import table
from test_case_units import MEASURED, dimension_of

from biotcg import Case
from biotcg.cases.schema import CaseFile
from biotcg.cases.units import CaseUnits
from biotcg.units.measures import measure_of_column

SIZES = (2.0, 0.3, 5.0, 0.7)
COMMON = """
output = {fields_every = 0, pictures = false}
solver = {preset = "direct", rtol = 1e-11}
space = {degree = 1}
probe = [{name = "a", at = [1.3, 1.4], stress = true, acceleration = true}, {name = "b", on = "bottom"}]
"""
MESH = 'mesh = {shape = "rectangle", size = [1, 2], origin = [1, 0], cells = [2, 2], axisymmetric = ROUND}\n'
TIME = "time = {start = 0.1, end = 0.5, step = 0.1, growth = 1.5, max_step = 0.12, times = [0.27]}\n"
HEAT = "expansion = 0.02\nconductivity = 0.3\nspecific_heat = 2\nreference_temperature = 3\n"
CASES = {
    "heated": TIME
    + """
load = {gravity = [0, -1], body_force = [0.3, 0], force_density = [0.2, 0.1], source = 0.1, heat_source = 2}
initial = {displacement = [0.1, 0], velocity = [0, 0.2], pressure = 0.4, temperature = 4, stress = {xx = -1}}
boundary = [
  {on = "bottom", displacement = [0.1, 0], pressure = 0.3, temperature = 5},
  {on = "top", traction = [0.2, 0.3], flux = 0.2, heat_flux = 0.4, from = 0.2, until = 0.4},
  {on = "left", normal_load = 0.5, exchange = 0.3, ambient = 2, heat_exchange = 0.6, ambient_temperature = 2},
]
point = [
  {at = [1.4, 0.7], force = [0.3, 0.2], source = 0.1, heat_source = 0.7},
  {at = [1.6, 0.8], moment = {xy = 0.1}, from = 0.2, until = 0.4},
]
[material]
density = 2
youngs_modulus = 5
poisson_ratio = 0.3
rayleigh = [0.4, 0.03]
biot_coefficient = 0.8
storage = 0.2
mobility = 0.1
porosity = 0.3
fluid_density = 0.7
fluid_expansion = 0.05
"""
    + HEAT,
    "carried": TIME
    + """
load = {gravity = [0, -1]}
boundary = [
  {on = "bottom", displacement = [0, 0], pressure = 9, temperature = 5},
  {on = "left", flux = -0.4},
  {on = "top", pressure = 0},
]
[material]
density = 2
youngs_modulus = 5
poisson_ratio = 0.3
biot_coefficient = 0.8
storage = 0.2
mobility = 0.5
porosity = 0.3
fluid_density = 0.7
fluid_expansion = 0.05
fluid_specific_heat = 4
"""
    + HEAT,
    "dry": TIME
    + """
load = {source = 2}
boundary = [
  {on = "bottom", displacement_x = 0.1, displacement_y = 0.05, temperature = 4},
  {on = "top", rigid_plate = 0.4, flux = 0.2},
  {on = "right", exchange = 0.3, ambient = 2},
]
point = [{at = [1.4, 0.7], source = 0.1}]
[material]
density = 2
lame_lambda = 2
shear_modulus = 3
"""
    + HEAT,
    "waves": TIME
    + """
load = {gravity = [0, -1]}
boundary = [
  {on = "bottom", absorbing = true, incident_velocity = [0.1, 0.2]},
  {on = "top", absorbing = true, incident_acceleration = [0.3, 0.2]},
  {on = "left", velocity = [0.1, 0.2], until = 0.2},
  {on = "left", acceleration = [0.1, 0.2], from = 0.2, until = 0.3},
  {on = "left", velocity_x = 0.1, acceleration_y = 0.2, from = 0.3, until = 0.4},
  {on = "left", velocity_y = 0.1, acceleration_x = 0.2, from = 0.4},
  {on = "right", absorbing = true, absorbing_layer = 0.6},
]
[material]
unit_weight = 2
lame_lambda = 2
shear_modulus = 3
biot_coefficient = 0.8
specific_storage = 0.2
hydraulic_conductivity = 0.1
fluid_density = 0.7
relaxation = [{fraction = 0.3, time = 0.2}]
""",
    "sand": TIME
    + """
load = {gravity = [0, -1]}
initial = {equilibrium = true}
boundary = [
  {on = ["bottom", "left", "right"], roller = true},
  {on = "top", displacement = [0.2, 0.1], from = 0.2},
]
[material]
density = 2
youngs_modulus = 50
poisson_ratio = 0.3
cohesion = 1
friction_angle = 25
dilation_angle = 20
tensile_strength = 0.5
k0 = 0.8
""",
    **{
        size.split()[0]: TIME
        + f"""
initial = {{stress = {{xx = -1e5, yy = -1e5, zz = -1e5}}}}
boundary = [
  {{on = "bottom", displacement = [0, 0]}},
  {{on = ["left", "right"], normal_load = 1e5}},
  {{on = "top", traction = [5e3, -1.5e5]}},
]
[material]
density = 2e4
poisson_ratio = 0.3
cam_clay = {{slope = 1.2, compression = 0.1, swelling = 0.02, void_ratio = 1, {size}}}
"""
        for size in ("preconsolidation = 1.3e5", "overconsolidation = 1.3")
    },
    "drained": TIME
    + """
load = {gravity = [0, -1]}
initial = {water_level = 0.8}
boundary = [
  {on = "bottom", displacement = [0, 0]},
  {on = "left", water_level = 1.2},
  {on = "top", rain = 0.02},
]
[material]
density = 2
youngs_modulus = 50
poisson_ratio = 0.3
biot_coefficient = 0.8
storage = 0.02
mobility = 0.1
porosity = 0.3
fluid_density = 0.7
retention = {model = "van-genuchten", alpha = 0.8, n = 2, residual = 0.1}
""",
    "jointed": TIME
    + """
boundary = [
  {on = "bottom", displacement = [0, 0], pressure = 0},
  {on = "top", traction = [0.3, -1], temperature = 4},
]
anchor = [{name = "c", start = [1.3, 1.7], end = [3, 2], stiffness = 2, prestress = 0.1, capacity = 0.12}]
[[interface]]
on = "joint"
until = 0.2
slip = [0.01, 0]
transmissivity = 0.2
[[interface]]
on = "joint"
from = 0.2
until = 0.3
pressure = 0.3
shear_stiffness = 4
[[interface]]
on = "joint"
from = 0.3
normal_stiffness = 30
cohesion = 0.05
friction_angle = 10
leakance = 0.3
aperture = 0.5
viscosity = 0.2
heat_leakance = 0.4
heat_transmissivity = 0.3
[material]
density = 2
youngs_modulus = 5
poisson_ratio = 0.3
biot_coefficient = 0.8
storage = 0.2
mobility = 0.1
porosity = 0.3
fluid_expansion = 0.05
"""
    + HEAT,
    "matched": TIME
    + """
boundary = [{on = "bottom", absorbing = true, matched_layer = 1}, {on = "top", normal_load = 1}]
material = {density = 2, lame_lambda = 2, shear_modulus = 3}
""",
    "harmonic": """
harmonic = {frequencies = [0.4]}
boundary = [{on = "bottom", displacement = [0, 0]}, {on = "top", normal_load = 1, pressure = 0}]
[material]
density = 2
stiffness = [[8, 2, 0], [2, 7, 0], [0, 0, 3]]
biot_coefficient = 0.8
storage = 0.2
permeability = 0.01
viscosity = 0.1
porosity = 0.3
fluid_density = 0.7
tortuosity = 2
viscous_length = 0.5
quality = 20
quality_band = [0.1, 1]
""",
}


def factor(measure, *body):
    return math.prod(
        size**power for size, power in zip(SIZES, dimension_of(measure.units(*body)[0]), strict=True)
    )


def restated(value, location, measures, body):
    if isinstance(value, dict):
        return {key: restated(each, (*location, key), measures, body) for key, each in value.items()}
    if isinstance(value, list):
        return [restated(each, (*location, i), measures, body) for i, each in enumerate(value)]
    return value * factor(measures[location], *body) if location in measures else value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "plane"), [*((name, True) for name in CASES), ("heated", False), ("dry", False)]
)
def test_a_case_in_other_base_units_gives_the_same_results(biotcg, name, plane):
    typed = tomllib.loads(COMMON + MESH.replace("ROUND", str(not plane).lower()) + CASES[name])
    if name == "jointed":
        typed["probe"].append({"name": "d", "on": "joint", "at": [1.3, 1.0]})
    body, results = (plane, name != "dry"), []
    for index, tables in enumerate((typed, restated(typed, (), CaseUnits(typed, CaseFile).measures, body))):
        if name == "jointed":
            tables["mesh"]["interfaces"] = {"joint": f"abs(y - {tables['mesh']['size'][0]}) < 1e-9"}
        Path("a.toml").write_text(tomlkit.dumps(tables))
        Case("a.toml").run(str(index))
        results.append(table(Path(str(index), "response.csv" if name == "harmonic" else "probes.csv")))
    for column in (each for each in results[0] if "." in each):
        scale = factor(measure_of_column(column.removesuffix(".re").removesuffix(".im")), *body)
        expected = scale * results[0][column]
        assert results[1][column] == pytest.approx(
            expected, abs=1e-6 * np.nanmax(np.abs([0, *expected])) + 1e-12, nan_ok=True
        ), column


def test_those_cases_have_every_key_of_physics():
    used = {
        tuple(each for each in location if isinstance(each, str))
        for case in CASES.values()
        for location in CaseUnits(
            tomllib.loads(COMMON + MESH.replace("ROUND", "false") + case), CaseFile
        ).measures
    }
    physical = {path for path in MEASURED if path[0] in ("material", "load", "initial", "boundary", "point")}
    left = {path[-1] for path in physical if not any(each[: len(path)] == path for each in used)}
    assert left == {"displacement_z", "velocity_z", "acceleration_z", "from", "until"}
