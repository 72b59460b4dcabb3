"""Meshes for the tests of interfaces and walls, and the closed forms that they are compared with."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from scipy import optimize

from biotcg.mesh.build import build_mesh
from biotcg.mesh.selections import with_interfaces, with_selections
from biotcg.mesh.shapes import describe_shape


def grid(*lines, move=None, simplices=False, refine=0, regions=None, boundaries=None, interfaces=None):
    """A mesh through the given coordinates of each axis. The tests see its points before they `move`."""
    counts, comm = [len(each) - 1 for each in lines], MPI.COMM_WORLD
    mesh = describe_shape("rectangle" if len(lines) == 2 else "box", counts, counts, simplices)
    points = np.column_stack(
        [np.asarray(each, float)[np.rint(mesh.points[:, i]).astype(int)] for i, each in enumerate(lines)]
    )
    mesh = with_interfaces(
        with_selections(replace(mesh, points=points), regions, boundaries), interfaces, comm
    )
    return build_mesh(replace(mesh, points=np.transpose(move(points.T))) if move else mesh, refine, comm)


def graded(marks, finest, growth, ends):
    """Coordinates whose spacing grows away from some marks, up to both ends."""
    sizes, knots = finest * growth ** np.arange(60.0), [ends[0], *marks, ends[1]]
    lines = list(knots)
    for low, high in zip(knots, knots[1:], strict=False):
        reach = (high - low) / ((low in marks) + (high in marks))
        lines += [
            each + way * size
            for each, way in ((low, 1), (high, -1))
            if each in marks
            for size in sizes[sizes < 0.7 * reach]
        ]
        lines += [(low + high) / 2] * (low in marks and high in marks)
    return np.unique(lines)


def turned(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def okada(x, y, depth, dip, length, width, strike_slip, dip_slip):
    """Okada's surface displacements (1985), for a Poisson solid. The fault's lower edge lies at `depth`."""
    sin, cos = np.sin(dip), np.cos(dip)
    p, q = y * cos + depth * sin, y * sin - depth * cos

    def corner(xi, eta):
        r, big = np.sqrt(xi**2 + eta**2 + q**2), np.hypot(xi, q)
        y_, d_, angle = eta * cos + q * sin, eta * sin - q * cos, np.arctan(xi * eta / (q * r))
        i5 = np.arctan((eta * (big + q * cos) + big * (r + big) * sin) / (xi * (r + big) * cos)) / cos
        i4 = (np.log(r + d_) - sin * np.log(r + eta)) / (2 * cos)
        i3 = (y_ / (cos * (r + d_)) - np.log(r + eta)) / 2 + sin / cos * i4
        i2, i1 = -np.log(r + eta) / 2 - i3, -xi / (2 * cos * (r + d_)) - sin / cos * i5
        along, up = q / (r * (r + eta)), q / (r * (r + xi))
        strike = [xi * along + angle + i1 * sin, y_ * along + q * cos / (r + eta) + i2 * sin]
        strike += [d_ * along + q * sin / (r + eta) + i4 * sin]
        reverse = [q / r - i3 * sin * cos, y_ * up + cos * angle - i1 * sin * cos]
        reverse += [d_ * up + sin * angle - i5 * sin * cos]
        return -(strike_slip * np.array(strike) + dip_slip * np.array(reverse)) / (2 * np.pi)

    return corner(x, p) - corner(x, p - width) - corner(x - length, p) + corner(x - length, p - width)


def depletion_stress(points, polygons, push):
    """The total stress in a plane, where polygons swell under a pressure of `push` (1 - nu) / (1 - 2 nu).

    Points and corners are complex, and the corners run anticlockwise. It gives xx, yy and xy.
    """
    deviator, inside = np.zeros(len(points), complex), np.zeros(len(points))
    for corners in polygons:
        for a, b in zip(corners, np.roll(corners, -1), strict=True):
            turn = np.log((b - points) / (a - points))
            deviator += np.conj(b - a) / (b - a) * turn / (2j * np.pi)
            inside += turn.imag / (2 * np.pi)
    return push / 2 * np.array([-inside - deviator.real, -inside + deviator.real, deviator.imag])


def slip_under(excess, edges, modulus):
    """By displacement discontinuities: the slip that brings an excess of shear stress down to 0.

    `excess` is at the middles between the `edges` of a straight fault, and `modulus` is G / (1 - nu).
    """
    middles = (edges[1:] + edges[:-1]) / 2
    drops = modulus / (2 * np.pi) * np.diff(1 / (middles[:, None] - edges), axis=1) * -1
    slips = excess > 0
    for _ in range(len(excess)):
        slip = np.zeros(len(excess))
        slip[slips] = np.linalg.solve(drops[np.ix_(slips, slips)], excess[slips])
        if np.array_equal(slips, slips := np.where(slips, slip > 0, excess > drops @ slip)):
            return slip
    raise optimize.NoConvergence
