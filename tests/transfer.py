"""Columns and layers in the Laplace domain, and the way back to time."""

import numpy as np

SANDSTONE = dict(
    density=2150,
    lame_lambda=2e9,
    shear_modulus=2e9,
    biot_coefficient=0.9,
    storage=1.5e-10,
    permeability=2e-11,
    viscosity=1e-3,
    fluid_density=1000,
    porosity=0.3,
    tortuosity=2.5,
)


def in_time(transfer, load, end, times, samples=2**13):
    """The response to a load, by FFT along a line on which what would wrap around has died away."""
    grid, shift = np.arange(samples) * 4 * end / samples, 4 / end
    z = shift + 2j * np.pi * np.fft.rfftfreq(samples, grid[1])
    response = np.fft.irfft(transfer(z) * np.fft.rfft(load(grid) * np.exp(-shift * grid)))
    return np.interp(times, grid, response * np.exp(shift * grid))


def biot_column(z, height, y, material):
    """(u, p, flux) under a unit load on a drained top, over a fixed and sealed base. With no height, at the
    depth -y of a half-space.

    With the fluid's relative displacement W, (stress, -p) = moduli (u, W)', and its derivative is
    z^2 masses (u, W). Each eigenvector of the pair of matrices is a wave.
    """
    m = material
    alpha, rho_f, porosity = m["biot_coefficient"], m["fluid_density"], m["porosity"]
    moduli = np.outer([alpha, 1], [alpha, 1]) / m["storage"]
    moduli[0, 0] += m["lame_lambda"] + 2 * m["shear_modulus"]
    length = m.get("viscous_length", np.inf)
    boundary_layer = (
        4 * (m["tortuosity"] * m["permeability"] / (length * porosity)) ** 2 * rho_f / m["viscosity"]
    )
    drag = m["viscosity"] / m["permeability"] * np.sqrt(1 + boundary_layer * z)
    masses = np.zeros((len(z), 2, 2), complex) + [[m["density"], rho_f], [rho_f, 0]]
    masses[:, 1, 1] = m["tortuosity"] * rho_f / porosity + drag / z
    squares, waves = np.linalg.eig(z[:, None, None] ** 2 * np.linalg.solve(moduli, masses))
    k = np.sqrt(squares)
    top = height or 0
    down = np.exp(k * (y - top))
    up, echo = (np.exp(-k * (y + top)), np.exp(-2 * k * top)) if height else (0, 0)
    sizes = np.linalg.solve(moduli @ waves * (k * (1 + echo))[:, None], [[-1.0], [0.0]])[..., 0]
    u, fluid = np.einsum("zij,zj->iz", waves, sizes * (down - up))
    return u, -np.einsum("zij,zj->iz", moduli @ waves, sizes * k * (down + up))[1], z * fluid


def layer_on_rock(z, thickness, density, modulus, rock_impedance):
    """The surface's motion over that of the wave which reaches the layer's base."""
    k, ratio = z * np.sqrt(density / modulus), np.sqrt(density * modulus) / rock_impedance
    decay = np.exp(-k * thickness)
    return 4 * decay / (1 + ratio + (1 - ratio) * decay**2)
