"""Relaxation and dynamic permeability as sums of weight / (1 + time z), all positive."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.polynomial import Polynomial

from biotcg.errors import InputError

_QUALITY_ERROR, _PERMEABILITY_ERROR = 0.025, 1e-3
_DRAG_ERROR = 0.05
"""At high frequencies the viscous drag is a small part of the permeability, and yet all of the loss."""
_MOST_POLES = 16


@dataclass(frozen=True)
class Poles:
    times: np.ndarray
    weights: np.ndarray
    rest: float = 0.0
    """Of a solid: the share of the given moduli that is left after a long time."""
    error: float = 0.0
    """If they are fitted: their largest relative error within the band."""
    highest: float | None = None
    """Of a permeability: where that band ends, in Hz."""

    @property
    def mean_time(self) -> float:
        """At high frequencies the sum is 1 / (mean_time z)."""
        return float(1 / (self.weights / self.times).sum())

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return (self.weights / (1 + np.multiply.outer(z, self.times))).sum(axis=-1)


def relaxation_poles(fractions: np.ndarray, times: np.ndarray) -> Poles:
    """Maxwell's elements beside a spring: the moduli's factor is rest + z sum(weight / (1 + time z))."""
    return Poles(times, fractions * times, 1 - fractions.sum())


def quality_poles(quality: float, low: float, high: float) -> Poles:
    """The fewest such elements that keep Q = Re / Im of the moduli nearly constant between two frequencies.

    The real part is the given one at the band's geometric middle. The fit is Emmerich and Korn's.
    """
    omega = 2 * np.pi * np.geomspace(low, high, 101)
    for count, margin in itertools.product(range(1, _MOST_POLES + 1), (1.5, 2.5, 4, 8)):
        times = 1 / (omega[50] * (margin * high / low) ** (np.linspace(-0.5, 0.5, count) * (count > 1)))
        parts = 1 - 1 / (1 + 1j * np.outer(omega, times))  # (frequency, element)
        shares = scipy.optimize.nnls(quality * parts.imag - parts.real, np.ones(len(omega)))[0]
        moduli = 1 + parts @ shares
        error = np.abs(quality * moduli.imag / moduli.real - 1).max()
        if error <= _QUALITY_ERROR:
            rest = 1 / moduli[50].real
            return Poles(times[shares > 0], (rest * shares * times)[shares > 0], rest, error)
    raise InputError(
        f"a quality of {quality:g} cannot be kept constant from {low:g} to {high:g} Hz. Narrow quality_band."
    )


def permeability_poles(inertial: float, viscous: float, highest: float) -> Poles:
    """Johnson, Koplik and Dashen's 1 / (inertial z + sqrt(1 + viscous z)), up to an angular frequency.

    The root is interpolated at 0 and at pairs of imaginary points. Since it is a Stieltjes function, poles
    and weights come out positive, and steady flow is exact.
    """
    # In steps, so that the poles depend smoothly on the material almost everywhere.
    reach = 2.0 ** math.ceil(math.log2(viscous * highest))
    z = 1j * np.sinh(np.linspace(0, np.arcsinh(reach), 400))
    exact = inertial / viscous * z + np.sqrt(1 + z)
    for pairs in range(_MOST_POLES):
        places = (np.arange(1, pairs + 1) / (pairs + 0.5)) ** 1.2
        points = np.sqrt(1 + 1j * np.sinh(np.arcsinh(reach) * places))
        product = Polynomial.fromroots([-1, -1, *-points, *-points.conj()]).coef.real
        even, odd = (Polynomial(product[first::2])(Polynomial([1, 1])) for first in (0, 1))
        misses = np.abs(even(z) / odd(z) - np.sqrt(1 + z))
        if (
            misses <= np.minimum(_PERMEABILITY_ERROR * np.abs(exact), _DRAG_ERROR * np.abs(1 + z) ** 0.5)
        ).all():
            break
    whole = even + inertial / viscous * Polynomial([0, 1]) * odd
    roots = whole.roots().real
    for _ in range(3):
        roots -= whole(roots) / whole.deriv()(roots)
    weights = -odd(roots) / (roots * whole.deriv()(roots))
    poles = Poles(-viscous / roots, weights / weights.sum())
    error = np.abs(poles(z / viscous) * exact - 1).max()
    return Poles(poles.times, poles.weights, error=error, highest=reach / viscous / (2 * np.pi))
