"""Classical series solutions, in NumPy. They share nothing with the finite element code."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from biotcg.errors import InputError
from biotcg.physics.materials import Material, given_values
from biotcg.physics.parts.by_weight import by_mass
from biotcg.units.quantities import in_units


@dataclass(frozen=True)
class _Constants:
    density: float
    lame: float
    shear: float
    alpha: float
    storage: float
    mobility: float

    @classmethod
    def of(cls, material: Material) -> "_Constants":
        try:
            given = by_mass({name: float(value) for name, value in given_values(material).items()})
            if "youngs_modulus" in given:
                young, nu = given["youngs_modulus"], given["poisson_ratio"]
                given |= {
                    "lame_lambda": young * nu / (1 + nu) / (1 - 2 * nu),
                    "shear_modulus": young / (2 + 2 * nu),
                }
            mobility = (
                given["mobility"] if "mobility" in given else given["permeability"] / given["viscosity"]
            )
            names = ("density", "lame_lambda", "shear_modulus", "biot_coefficient", "storage")
            return cls(*[given[name] for name in names] + [mobility])
        except (TypeError, KeyError):
            raise InputError(
                "the series solutions need an isotropic Material given by plain numbers."
            ) from None

    @property
    def confined(self) -> float:
        return self.lame + 2 * self.shear

    @property
    def capacity(self) -> float:
        """The storage under uniaxial strain."""
        return self.storage + self.alpha**2 / self.confined


def _odd_wavenumbers(height: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """b = (2 n + 1) pi / (2 height), and (-1)^n."""
    n = np.arange(count)
    return (2 * n + 1) * np.pi / (2 * height), 1.0 - 2 * (n % 2)


@in_units(height="m", load="Pa", z="m", t="s")
def terzaghi_solution(material: Material, height: float, load: float, z: Any, t: float) -> tuple[Any, Any]:
    """Vertical displacement (m, upwards) and pressure (Pa) in a confined layer without inertia.

    The base z = 0 is fixed and sealed. From t = 0 the drained top bears the pressure `load` (Pa).
    """
    c = _Constants.of(material)
    undrained = load * c.alpha / (c.confined * c.capacity)
    z = np.asarray(z, dtype=float)
    if t == 0:
        return (c.alpha * undrained - load) * z / c.confined, undrained + 0 * z
    b, sign = _odd_wavenumbers(height, 4000)
    modes = 2 * undrained * sign / (b * height) * np.exp(-c.mobility / c.capacity * b**2 * t)
    phases = np.multiply.outer(z, b)
    return (c.alpha * np.sin(phases) @ (modes / b) - load * z) / c.confined, np.cos(phases) @ modes


@in_units(height="m", load="Pa", frequency="rad/s", z="m", t="s")
def column_solution(
    material: Material, height: float, load: float, frequency: float, z: Any, t: float
) -> tuple[Any, Any]:
    """Vertical displacement (m, upwards) and pressure (Pa) in Terzaghi's layer with inertia.

    The top bears the pressure load * (1 - cos(frequency * t)), with the frequency in rad/s. Each mode
    u = u_n sin(b z), p = p_n cos(b z) obeys a linear system of three equations, which is solved exactly.
    """
    c = _Constants.of(material)
    b, sign = _odd_wavenumbers(height, 4000)
    # In the unknowns (b u, v, p), scaled by the roots of their energies' factors, the system is balanced.
    wave, sound = b * np.sqrt(c.confined / c.density), b * c.alpha / np.sqrt(c.density * c.storage)
    system = np.zeros((len(b), 3, 3))
    system[:, 0, 1], system[:, 1, 0], system[:, 1, 2], system[:, 2, 1] = wave, -wave, sound, -sound
    system[:, 2, 2] = -c.mobility / c.storage * b**2
    rates, vectors = np.linalg.eig(system)
    forcing = np.linalg.inv(vectors)[:, :, 1] * (-2 * load * sign / height / np.sqrt(c.density))[:, None]

    def response(s: complex) -> np.ndarray:
        return (np.exp(s * t) - np.exp(rates * t)) / (s - rates)

    history = response(0) - (response(1j * frequency) + response(-1j * frequency)) / 2
    state = np.einsum("nij,nj->ni", vectors, forcing * history).real
    phases = np.multiply.outer(np.asarray(z, dtype=float), b)
    return np.sin(phases) @ (state[:, 0] / b) / np.sqrt(c.confined), np.cos(phases) @ state[:, 2] / np.sqrt(
        c.storage
    )


@in_units(size="m", force="N/m", x="m", t="s")
def mandel_solution(
    material: Material, size: tuple[float, float], force: float, x: Any, t: Any
) -> tuple[Any, Any]:
    """The plate's displacement (m, upwards) and the pressure (Pa) at `x` in Mandel's problem, at times `t`.

    A quarter of the sample has the `size` (m) and is drained at x = size[0]. From t = 0 a rigid, smooth
    plate presses on it with `force` (N/m).
    """
    c, (width, height) = _Constants.of(material), size
    plane = c.lame + c.shear
    skempton = c.alpha / (c.storage * plane + c.alpha**2)
    nu = c.lame / (2 * plane)
    undrained_nu = 0.5 - c.shear * c.storage / (2 * (c.storage * plane + c.alpha**2))
    slope = (1 - nu) / (undrained_nu - nu)
    roots = np.array(
        [
            scipy.optimize.brentq(
                lambda a: np.sin(a) - slope * a * np.cos(a), n * np.pi + 1e-6, (n + 0.5) * np.pi
            )
            for n in range(500)
        ]
    )
    t = np.asarray(t, dtype=float)
    decay = np.exp(-np.multiply.outer(t, roots**2) * c.mobility / c.capacity / width**2)
    modes = decay * np.sin(roots) / (roots - np.sin(roots) * np.cos(roots))
    strain = (
        force
        / (c.shear * width)
        * np.where(t > 0, (1 - undrained_nu) * modes @ np.cos(roots) - (1 - nu) / 2, (undrained_nu - 1) / 2)
    )
    profile = modes @ (np.cos(np.multiply.outer(np.asarray(x) / width, roots)) - np.cos(roots)).T
    return strain * height, force / width * skempton * np.where(
        np.reshape(t > 0, t.shape + (1,) * np.ndim(x)), profile, 0.5
    )


@in_units(well="m", point="m", t="s")
def barry_mercer_solution(
    material: Material, well: tuple[float, float], point: tuple[float, float], t: float
) -> tuple[Any, float]:
    """Displacement vector (m) and pressure (Pa) in Barry and Mercer's unit square, away from the well.

    The sides are drained and cannot move along themselves. The well injects 2 beta sin(beta t) m^2/s,
    with beta = mobility * (lambda + 2 mu).
    """
    c = _Constants.of(material)
    beta, n = c.mobility * c.confined, np.arange(1, 801)
    # Lanczos' factors speed up a series that the well's logarithm makes slow.
    waves, smoothing = np.pi * n, np.sinc(n / (len(n) + 1)) ** 2
    squares = np.add.outer(waves**2, waves**2)
    rates = c.mobility / c.capacity * squares
    history = (rates * np.sin(beta * t) - beta * (np.cos(beta * t) - np.exp(-rates * t))) / (
        rates**2 + beta**2
    )
    modes = 8 * beta / c.capacity * np.outer(*(smoothing * np.sin(waves * at) for at in well)) * history
    sines, slopes = [np.sin(waves * at) for at in point], [waves * np.cos(waves * at) for at in point]
    potential = -c.alpha * modes / (c.confined * squares)
    displacement = np.array([slopes[0] @ potential @ sines[1], sines[0] @ potential @ slopes[1]])
    return displacement, float(sines[0] @ modes @ sines[1])
