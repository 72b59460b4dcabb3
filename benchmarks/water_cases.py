"""The numbers of the three cases that `water.py` runs in both codes. This file needs NumPy alone."""

import numpy as np

DAY, GRAVITY = 86400.0, 9.81
YEAR = 365.25 * DAY

# Liakopoulos's column of sand, which drains at its foot. A curve of van Genuchten's stands in for his.
COLUMN = {
    "soil": {"density": 1702.5, "youngs_modulus": 1.3e6, "poisson_ratio": 0.4, "porosity": 0.2975},
    "mobility": 4.5e-10,
    "retention": {"alpha": 5.2e-5, "n": 2.8, "residual": 0.2},
    "level": 1.0,
    "times": 60.0 * np.array([5, 10, 20, 30, 60, 120]),
    "probes": {"p": (0.0, 1.0), "u": (0.0, 1.0)},
}
# Half of a dam of silt, 10 m high with faces of 2:1. The water beside it falls by 6 m in 10 days.
DAM = {
    "soil": {"density": 2000.0, "youngs_modulus": 2e7, "poisson_ratio": 0.3, "porosity": 0.35},
    "mobility": 1e-10,
    "retention": {"alpha": 1e-4, "n": 2.0, "residual": 0.15},
    "level": 9.0,
    "fall": (6.0, 10 * DAY),
    "times": 5 * DAY * np.arange(1, 9),
    "probes": {"p": (0.0, 0.0), "u": (0.0, 10.0)},
}
WATER_MODULUS = 2e9
# A quarter of a doublet in an aquifer of 30 m under 450 m of tight rock, at one viscosity.
DOUBLET = {
    "size": (1200.0, 600.0, 465.0),
    "aquifer": 15.0,
    "wells": (400.0, 800.0),
    "rate": 5e-3,
    "temperatures": (353.15, 303.15),
    "rock": {"youngs_modulus": 1e10, "poisson_ratio": 0.25, "expansion": 1e-5, "conductivity": 2.5},
    "capacity": 2.5e6,
    "mobility": 5e-10,
    "times": 5 * YEAR * np.arange(1, 7),
}


def in_dam(unit):
    """From the unit square, (point, axis)."""
    return np.column_stack([unit[:, 0] * (23 - 20 * unit[:, 1]), 10 * unit[:, 1]])


def doublet_lines(fineness, at_wells):
    """The mesh's lines along each axis. Cells are `at_wells` wide at the wells, and grow away from there."""
    (length, width, height), (near, far), aquifer = DOUBLET["size"], DOUBLET["wells"], DOUBLET["aquifer"]

    def growing(first, reach):
        count = max(round(np.log1p(reach / first / fineness) / np.log1p(1 / fineness)), 1)
        lines = (1 + 1 / fineness) ** np.arange(count + 1) - 1
        return reach * lines / lines[-1]

    between = growing(at_wells, (far - near) / 2)
    x = [near - growing(at_wells, near), near + between, far - between, far + growing(at_wells, length - far)]
    z = np.concatenate([[0], aquifer + growing(aquifer / fineness, height - aquifer)])
    return np.unique(np.concatenate(x)), growing(at_wells, width), z
