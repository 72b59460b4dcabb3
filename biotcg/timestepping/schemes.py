"""The Galerkin schemes in time, as small matrices on the unit interval. NumPy only."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from biotcg.errors import require_integer


@dataclass(frozen=True)
class CG:
    """Continuous Galerkin cG(k) with k = `degree` >= 1: order k + 1, and 2 k at the steps' ends.

    It conserves energy, and it does not damp stiff modes.
    """

    degree: int

    def __post_init__(self) -> None:
        require_integer("the time degree of cG", self.degree, 1)


@dataclass(frozen=True)
class DG:
    """Discontinuous Galerkin dG(k) with k = `degree` >= 0: order k + 1, and 2 k + 1 at the steps' ends.

    It has one stage more than cG(k), and it damps stiff modes.
    """

    degree: int

    def __post_init__(self) -> None:
        require_integer("the time degree of dG", self.degree, 0)


Scheme = CG | DG


def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def lobatto_points(count: int) -> np.ndarray:
    inner = legendre.Legendre.basis(count - 1, domain=(0, 1)).deriv().roots()
    return np.concatenate([[0.0], inner, [1.0]])


@functools.cache
def lobatto_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, (points, weights) = lobatto_points(count), gauss_rule(count)
    return nodes, weights @ lagrange(nodes, points)


def radau_points(count: int) -> np.ndarray:
    """The points that include the right end."""
    points = legendre.Legendre([0] * (count - 1) + [-1, 1], domain=(0, 1)).roots()
    return np.append(points[:-1], 1.0)


def lagrange(nodes: np.ndarray, points: np.ndarray, derivative: int = 0) -> np.ndarray:
    """The Lagrange polynomials of the nodes, or a derivative of them, as (point, node)."""
    return legendre.legval(2 * np.asarray(points) - 1, _lagrange_series(tuple(nodes), derivative)).T


@functools.cache
def _lagrange_series(nodes: tuple[float, ...], derivative: int) -> np.ndarray:
    coefficients = np.linalg.inv(legendre.legvander(2 * np.array(nodes) - 1, len(nodes) - 1))
    return legendre.legder(coefficients, derivative, scl=2)


class Tableau:
    """One step of y' + L y = f in the increments d_i = y(stage i) - y_old:

        (rates @ d)_i / size + L d_i = (load_mix @ f(nodes))_i - (1 + carry_i) L y_old

    For cG these are the Gauss-Lobatto sums of the paper, tested with the Lagrange polynomials of the
    points 1..k and divided by their weights. For dG they are the Radau sums, with the jump.
    """

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.continuous = scheme, isinstance(scheme, CG)
        self.nodes = (lobatto_points if self.continuous else radau_points)(scheme.degree + 1)
        """Where the solution's polynomial takes its values."""
        self.stages = self.nodes[int(self.continuous) :]
        points, weights = gauss_rule(len(self.nodes))
        weights = weights @ lagrange(self.nodes, points)
        slopes = lagrange(self.nodes, self.nodes, 1)
        at_start = lagrange(self.stages, np.zeros(1))[0]
        if self.continuous:
            self.carry = weights[0] * at_start / weights[1:]
            self.load_mix = np.column_stack([self.carry, np.eye(len(self.stages))])
            self.rates = self.load_mix @ slopes[:, 1:]
            points, weights = gauss_rule(len(self.stages))
            self.point_rates = lagrange(self.nodes, points, 1)[:, 1:]
        else:
            self.carry, self.load_mix = np.zeros(len(self.stages)), np.eye(len(self.stages))
            self.rates = self.point_rates = slopes + np.outer(at_start / weights, at_start)
            points = self.nodes
        self.points, self.point_weights, self.to_points = points, weights, lagrange(self.nodes, points)
        """The rule at whose points the equation holds exactly, with `point_rates` @ d for size * y'."""

    @functools.cached_property
    def diagonalised(self) -> tuple[list[complex], np.ndarray]:
        """The eigenvalues of `rates`, one per conjugate pair, and the real basis that goes with them.

        A real eigenvalue has one column. A complex one has two, for a real and an imaginary part.
        """
        values, vectors = np.linalg.eig(self.rates)
        kept = [index for index in np.argsort(values.imag) if values[index].imag >= 0]
        columns = [[vectors[:, i].real, -vectors[:, i].imag][: 1 + bool(values[i].imag)] for i in kept]
        return [complex(values[i]) for i in kept], np.column_stack([c for pair in columns for c in pair])


@functools.cache
def tableau(scheme: Scheme) -> Tableau:
    return Tableau(scheme)


class Rotation(Tableau):
    """d/dt = i omega, as a step of size 1 from rest whose stages are the real and the imaginary part."""

    def __init__(self, omega: float) -> None:
        self.continuous, self.carry = False, np.zeros(2)
        self.nodes = self.stages = self.points = np.arange(2.0)
        self.load_mix = self.to_points = np.eye(2)
        self.rates = self.point_rates = np.array([[0.0, -omega], [omega, 0.0]])
