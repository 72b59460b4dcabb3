"""Perfectly matched layers, in which waves die away without a reflection at any angle or frequency.

Within a layer the coordinate across it is stretched by s = 1 + rate / (shift + z), where z is d/dt. So a term
that takes derivatives along the axes i and j gains the factor s_x s_y s_z / (s_i s_j). The rate is the same
throughout the layer. Each term then differs from the plain one by a few simple poles in z, and each pole is a
memory.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from biotcg.discretisation.equations import INTEGRAL, RATE, VALUE, Block, Equations, Integral, Memory
from biotcg.errors import InputError, require_positive
from biotcg.mesh.elements import cell_values, cellwise, discontinuous_family
from biotcg.mesh.geometry import OBLIQUE, bounding_box, facet_points, flat_axes
from biotcg.mesh.names import Mesh, Site, cell_mask
from biotcg.physics.body import Body
from biotcg.physics.memories import FOREVER

_RATE = 5.0
"""In shear speeds over the layer's thickness."""
_SHIFTS = (0.1, 0.13, 0.16)
"""By axis, as shares of the rate. They keep slow motions from growing, and differ so that no pole is
double."""
_MOST_ROUNDING = 0.1
"""A thickness that must change by more than this share, to end on a plane of the mesh, gets a warning."""


@dataclass(frozen=True, eq=False)
class MatchedLayer:
    axis: int
    cells: np.ndarray
    """Marks the owned cells in it."""
    thickness: float
    side: float
    """The coordinate of its outer side along the axis."""

    def holds(self, point: np.ndarray) -> bool:
        return bool(abs(point[self.axis] - self.side) < (1 - 1e-6) * self.thickness)


def layers_inside(mesh: Mesh, site: Site, thickness: float) -> Iterator[MatchedLayer]:
    """One for each side of the bounding box that the site has facets on. Collective."""
    require_positive("the layer's thickness", thickness)
    facets, box = (
        np.concatenate(mesh.comm.allgather(facet_points(mesh, site)[1])),
        np.array(bounding_box(mesh)),
    )
    axes, corners = flat_axes(facets), cell_values(mesh.coordinates)
    gaps = np.abs(facets[np.arange(len(axes)), 0, axes % box.shape[1]] - box[:, axes % box.shape[1]])
    if (axes == OBLIQUE).any() or (gaps.min(axis=0) > 1e-9 * np.ptp(box, axis=0).max()).any():
        raise InputError(
            "a matched layer needs a side of the body's bounding box. Elsewhere use absorbing_layer."
        )
    for axis, end in sorted(set(zip(axes.tolist(), gaps.argmin(axis=0).tolist(), strict=True))):
        depths = np.abs(corners[..., axis] - box[end, axis])
        plane = _plane_near(mesh, depths, thickness)
        yield MatchedLayer(axis, depths.mean(axis=1) < plane, plane, float(box[end, axis]))


def _plane_near(mesh: Mesh, depths: np.ndarray, thickness: float) -> float:
    """The depth of the nearest plane that cuts no cell. `depths` are those of the cells' nodes."""
    spans = np.unique(np.column_stack([depths.min(axis=1), depths.max(axis=1)]), axis=0)
    lows, highs = (np.sort(each) for each in np.concatenate(mesh.comm.allgather(spans)).T)
    slack, planes = 1e-6 * thickness, np.unique(lows)
    planes = planes[np.searchsorted(lows, planes - slack) == np.searchsorted(highs, planes + slack)]
    planes = planes[(planes > thickness / 2) & (planes < 2 * thickness)]
    if not len(planes):
        raise InputError(
            f"a matched layer must end on a plane of the mesh, and none lies near a depth of {thickness:g}. "
            "Draw the layer as a part of the geometry, or use absorbing_layer."
        )
    plane = float(planes[np.abs(planes - thickness).argmin()])
    if abs(plane - thickness) > _MOST_ROUNDING * thickness and mesh.comm.rank == 0:
        warnings.warn(
            f"a matched layer is {plane:g} thick in place of {thickness:g}, to end between cells.",
            stacklevel=1,
        )
    return plane


def with_layers(equations: Equations, layers: Sequence[MatchedLayer], body: Body) -> Equations:
    """Collective."""
    if not layers:
        return equations
    mesh, stretch = body.mesh, _Stretch(layers, body)
    _check(equations, body, stretch)
    added: dict[tuple[float | None, Integral], np.ndarray] = {}
    for integral in (each for each in equations.integrals if each.site is None):
        if _reaches(mesh, integral.cells, stretch.inside):
            added |= {(pole, integral): factors for pole, factors in stretch.corrections(integral.block)}
    times = sorted({time for time, _ in added if time is not None})
    memories = {
        time: Memory(f"matched layers' pole {index + 1}", (time,), (time,), lossless=True, absorbs=True)
        for index, time in enumerate(times)
    }
    integrals = [
        replace(
            integral,
            block=replace(integral.block, power=VALUE, memory=memories[time] if time else None),
            integrand=functools.partial(
                _by_directions, mesh, integral, cellwise(mesh, factors[stretch.classes])
            ),
        )
        for (time, integral), factors in added.items()
        if factors.any()
    ]
    return replace(equations, integrals=(*equations.integrals, *integrals))


def _reaches(mesh: Mesh, cells: frozenset[int] | None, inside: np.ndarray) -> bool:
    return any(mesh.comm.allgather(bool(cell_mask(mesh, cells)[: len(inside)][inside].any())))


def _check(equations: Equations, body: Body, stretch: "_Stretch") -> None:
    others = [each for each in equations.general if each.site is None]
    at_rest, scalars = equations.equilibrium or equations.prestressed, equations.fields[1:]
    refused = {
        "no soil that yields, and no term that is nonlinear or unsymmetric": any(
            _reaches(body.mesh, cells, stretch.inside)
            for cells in [*(each.cells for each in others), *(each.cells for each in equations.laws)]
        ),
        "no pore pressure or temperature in place. Let them count from 0, and leave gravity out": any(
            each.cells != frozenset()
            and (each.given or at_rest and body.gravity is not None and body.material.diffusions)
            for each in scalars
        ),
        "gravity only after a start at rest. Give equilibrium = true": body.gravity is not None
        and not at_rest,
        "no side of a body of revolution but its top and its bottom": equations.axisymmetric
        and stretch.rates[0],
    }
    for words in (words for words, present in refused.items() if present):
        raise InputError(f"a matched layer takes {words}. A sponge, absorbing_layer, has no such limit.")


class _Stretch:
    """A cell's class has a bit for each axis that is stretched in it."""

    def __init__(self, layers: Sequence[MatchedLayer], body: Body) -> None:
        mesh, dimension, material = body.mesh, body.dimension, body.material
        space = fd.FunctionSpace(mesh, discontinuous_family(mesh), 0)
        slowness = np.sqrt(
            cell_values(fd.Function(space).interpolate(material.inertia / material.shear))[:, 0]
        )
        self.classes, self.rates = np.zeros(mesh.cell_set.size, dtype=int), np.zeros(dimension)
        for each in layers:
            self.classes[each.cells] |= 1 << each.axis
            own = np.concatenate(mesh.comm.allgather(np.unique(slowness[each.cells])))
            if not (own > 0).all():
                raise InputError("a matched layer needs ground with a density and inertia.")
            rate = _RATE / math.sqrt(own.min() * own.max()) / each.thickness
            self.rates[each.axis] = max(self.rates[each.axis], rate)
        self.inside, self._shifts = self.classes > 0, self.rates * _SHIFTS[:dimension]
        stretched = (np.arange(2**dimension)[:, None] >> np.arange(dimension) & 1) * (self.rates > 0)
        takes = np.eye(dimension + 1, dimension, -1)  # Direction 0 is the value itself.
        self._powers = stretched[:, None, None] * (1 - takes[:, None] - takes)
        """Of each axis's s in a term's factor, (class, direction, direction, axis)."""

    def _factors(self, z: float, left_out: int | None = None) -> np.ndarray:
        kept = [axis for axis in np.flatnonzero(self.rates) if axis != left_out]
        return np.prod((1 + self.rates[kept] / (self._shifts[kept] + z)) ** self._powers[..., kept], axis=-1)

    def corrections(self, block: Block) -> Iterator[tuple[float | None, np.ndarray]]:
        """What a block gains, as the sum of factors / (z + 1 / time), and at None a constant.

        The factors are (class, direction of the trial function, direction of the test function).
        """
        memory = block.memory
        own = (
            [(1 / time, weight / time) for time, weight in zip(memory.times, memory.weights, strict=True)]
            if memory
            else []
        )
        if block.power - bool(memory) == RATE:
            yield None, (sum(each for _, each in own) if memory else 1) * self._powers @ self.rates
        if block.power == INTEGRAL:
            yield FOREVER, self._factors(0.0) - 1
        for decay, residue in own:
            yield min(1 / decay, FOREVER), residue * (-decay) ** block.power * (self._factors(-decay) - 1)
        for axis, way in itertools.product(np.flatnonzero(self.rates).tolist(), (1, -1)):
            decay = float(self._shifts[axis] + self.rates[axis] * (way < 0))
            residues = way * self.rates[axis] * (self._powers[..., axis] == way) * self._factors(-decay, axis)
            yield 1 / decay, block.symbol(-decay).real * residues


def _by_directions(mesh: Mesh, integral: Integral, factors: Expr, trial: Expr, test: Expr) -> Expr:
    """An integrand with a factor for each pair of directions that it takes of the two functions."""
    u, w = (
        ufl.Coefficient((fd.VectorFunctionSpace if each.ufl_shape else fd.FunctionSpace)(mesh, "CG", 1))
        for each in (trial, test)
    )
    plain = ufl.algorithms.expand_derivatives(ufl.as_ufl(integral.integrand(u, w)))  # Leaves only gradients.
    axes = ufl.Identity(mesh.geometric_dimension)

    def only(direction: int, stand_in: Expr, function: Expr) -> dict[Expr, Expr]:
        if not direction:
            return {stand_in: function, ufl.grad(stand_in): ufl.zero(ufl.grad(function).ufl_shape)}
        slope, along = function.dx(direction - 1), axes[direction - 1, :]
        return {
            stand_in: ufl.zero(function.ufl_shape),
            ufl.grad(stand_in): ufl.outer(slope, along) if function.ufl_shape else slope * along,
        }

    pairs = itertools.product(range(mesh.geometric_dimension + 1), repeat=2)
    return sum(factors[i, j] * ufl.replace(plain, only(i, u, trial) | only(j, w, test)) for i, j in pairs)
