"""Soils and layered ground that several test files share."""

import numpy as np

import biotcg
from biotcg import Material, Roller

HEATED = dict(
    density=2000,
    inertia=False,
    lame_lambda=3e7,
    shear_modulus=2e7,
    biot_coefficient=0.9,
    storage=2e-10,
    mobility=2e-14,
    porosity=0.3,
    expansion=1e-5,
    fluid_expansion=3e-4,
    conductivity=1.6,
    specific_heat=1300,
    reference_temperature=293,
)
SOIL = dict(density=2000, inertia=False, lame_lambda=4e6, shear_modulus=3e6)
WET = SOIL | dict(biot_coefficient=1, storage=1e-9, mobility=1e-9, fluid_density=1000)
MODULUS, GRAVITY, WALLS = 1e7, (0, -9.81), Roller(["left", "right", "bottom"])


def moved(mesh, place):
    mesh.coordinates.dat.data[:] = np.column_stack(place(*mesh.coordinates.dat.data_ro.T))
    return mesh


def layers(**periods):
    regions = {"ground": lambda x: x[1] < 6, "upper": lambda x: x[1] > 6}
    materials = {"ground": Material(**WET), "upper": Material(**SOIL, **periods)}
    return biotcg.rectangle((2, 8), (1, 4), 1, regions=regions), materials
