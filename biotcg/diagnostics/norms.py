"""Errors in space and time against an exact solution, and observed orders."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from biotcg.diagnostics.solution import Context
from biotcg.diagnostics.state import Step, solution_of
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError, require_integer
from biotcg.formulas.evaluation import Formulas, components, gradient
from biotcg.formulas.separation import separate
from biotcg.mesh.elements import basis, basis_gradients, cell_nodes, cell_values, quadrature
from biotcg.mesh.geometry import jacobians
from biotcg.mesh.names import cell_mask
from biotcg.timestepping.schemes import gauss_rule, lagrange
from biotcg.timestepping.slab import Slab

FIELDS = ("grad_u", "v", "p")
"""With heat but no pore fluid, "p" is the temperature. With both, "T" follows. A dry solid has no "p"."""
NORMS = ("L2", "Linf", "nodal")

_CHUNK_POINTS = 2**13
_KEPT_POINTS = 2**20


class ErrorNorms:
    """Collects the L2 errors in space of grad u (no unit), v (m/s) and p (Pa) over the steps given to `add`.

    With both pore fluid and heat it also has those of T (K). The problem must come from `manufactured`.
    `points` Gauss points per axis integrate in space, r + 4 by default. In time, "L2" uses k + 2 Gauss
    points per step, "Linf" is the maximum over `samples` Gauss points per step, and "nodal" the maximum
    over the steps' ends.
    """

    def __init__(self, points: int | None = None, samples: int = 20) -> None:
        self._points = points if points is None else require_integer("points", points, 1)
        self._samples = gauss_rule(require_integer("samples", samples, 1))[0]
        self._integrator: _Integrator | None = None
        self._squares = np.zeros((len(NORMS), len(FIELDS)))

    def add(self, step: Step) -> None:
        """Include a step. Collective."""
        context, slab = solution_of(step).context, solution_of(step).slab
        assert slab is not None
        if self._integrator is None:
            self._integrator = _Integrator(context, self._points or context.spaces.degree + 4)
            self._squares = np.zeros((len(NORMS), 2 + context.spaces.scalars))
        points, weights = gauss_rule(slab.table.scheme.degree + 2)
        squares = self._integrator.squares(slab, np.concatenate([points, self._samples, [1.0]]))
        self._squares[0] += step.size * squares[:, : len(points)] @ weights
        self._squares[1] = np.maximum(self._squares[1], squares[:, len(points) : -1].max(axis=1))
        self._squares[2] = np.maximum(self._squares[2], squares[:, -1])

    @property
    def values(self) -> dict[str, dict[str, float]]:
        """The errors so far, as ``values["L2"]["grad_u"]``."""
        return named_errors(self._squares)


def named_errors(squares: np.ndarray) -> dict[str, dict[str, float]]:
    """From their squares as (norm, field)."""
    rows = np.sqrt(squares).tolist()
    return {norm: dict(zip((*FIELDS, "T"), row, strict=False)) for norm, row in zip(NORMS, rows, strict=True)}


def observed_orders(errors: Sequence[float], ratio: float = 2.0) -> list[float]:
    """The orders of convergence, without unit, between errors whose resolutions differ by `ratio`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return (-np.diff(np.log(errors)) / np.log(ratio)).tolist()


@dataclass
class _Chunk:
    """Some cells' quadrature points. Every array ends in (cell, point)."""

    cells: slice
    x: np.ndarray
    root_weights: np.ndarray
    inverse_jacobians: np.ndarray
    """(reference axis, axis, ...)."""
    terms: np.ndarray
    """The exact solution's factors in space, (term, component, ...)."""


class _Integrator:
    """The error on a step is a combination of a few fields, so their Gram matrix gives it at any time.

    The fields are the errors at the step's nodes and the exact solution's factors in space, the latter
    weighted by what interpolation in time misses. All parts are small: nothing cancels in the squares.
    """

    def __init__(self, context: Context, points_per_axis: int) -> None:
        equations, spaces = context.equations, context.spaces
        if not equations.exact:
            raise InputError("errors need an exact solution: make the problem with `biotcg.manufactured`.")
        u, *others = (each for field in equations.fields for each in field.initial)
        fields = [components(each) for each in (gradient(u, spaces.mesh), *others)]
        self._living = [
            cell_mask(spaces.mesh, field.cells) for field in (equations.fields[0], *equations.fields)
        ]
        bounds = np.cumsum([0, *map(len, fields)])
        self._fields = [slice(*pair) for pair in itertools.pairwise(bounds)]
        parts = separate([scalar for field in fields for scalar in field], equations.time)
        self._in_time = Formulas(parts.in_time, equations.time)
        self._in_space = Formulas([scalar for term in parts.in_space for scalar in term], None)
        self._remainder = Formulas(parts.remainder, equations.time) if parts.remainder else None
        self._ring = equations.axisymmetric
        self._spaces, self._shape = spaces, (len(parts.in_time), bounds[-1])
        self._rule = points, _ = quadrature(spaces.scalar, points_per_axis)
        self._gradients = np.moveaxis(basis_gradients(spaces.vector, points), 0, 2)
        self._bases = basis(spaces.vector, points).T, basis(spaces.scalar, points).T
        self._corners = cell_values(spaces.mesh.coordinates)
        self._kept = list(self._chunks()) if len(self._corners) * len(points) <= _KEPT_POINTS else None

    def _chunks(self) -> Iterator[_Chunk]:
        mesh, (points, weights) = self._spaces.mesh, self._rule
        shapes = basis(mesh.coordinates.function_space(), points)
        length = max(1, _CHUNK_POINTS // len(points))
        for first in range(0, len(self._corners), length):
            corners = self._corners[first : first + length]
            x, jacobian = np.moveaxis(shapes @ corners, 2, 0).copy(), jacobians(mesh, corners, points)
            if np.abs(jacobian - jacobian[:, :1]).max() <= 1e-14 * np.abs(jacobian).max():
                jacobian = jacobian[:, :1]
            yield _Chunk(
                slice(first, first + length),
                x,
                np.sqrt(np.abs(np.linalg.det(jacobian)) * weights * (2 * np.pi * x[0] if self._ring else 1)),
                np.moveaxis(np.linalg.inv(jacobian), (2, 3), (0, 1)).copy(),
                self._in_space(x).reshape(*self._shape, *x.shape[1:]),
            )

    def squares(self, slab: Slab, fractions: np.ndarray) -> np.ndarray:
        """The squared errors at these fractions of a step, (field, fraction)."""
        times, to_times = slab.start + slab.size * fractions, lagrange(slab.table.nodes, fractions)
        at_nodes = self._in_time(t=slab.start + slab.size * slab.table.nodes).T
        combinations = np.hstack([to_times, self._in_time(t=times).T - to_times @ at_nodes])
        nodal = _with_halos(self._spaces, slab.values)
        squares = np.zeros((len(self._fields), len(fractions)))
        for chunk in self._kept or self._chunks():
            errors = np.tensordot(at_nodes, chunk.terms, 1) - self._discrete(nodal, chunk)
            parts = np.concatenate([errors, chunk.terms])
            weights = self._root_weights(chunk)
            if self._remainder is not None:
                for column, (t, combination) in enumerate(zip(times, combinations, strict=True)):
                    error = (np.tensordot(combination, parts, 1) + self._remainder(chunk.x, t)) * weights
                    squares[:, column] += [np.vdot(error[field], error[field]) for field in self._fields]
                continue
            parts *= weights
            for row, field in zip(squares, self._fields, strict=True):
                flat = parts[:, field].reshape(len(parts), -1)
                row += ((combinations @ (flat @ flat.T)) * combinations).sum(axis=1)
        return np.abs(self._spaces.comm.allreduce(squares))

    def _root_weights(self, chunk: _Chunk) -> np.ndarray:
        """0 for the components of a field where it does not live."""
        if all(living.all() for living in self._living):
            return chunk.root_weights
        living = np.repeat(self._living, [field.stop - field.start for field in self._fields], axis=0)
        return living[:, : len(self._corners)][:, chunk.cells, None] * chunk.root_weights

    def _discrete(self, nodal: list[np.ndarray], chunk: _Chunk) -> np.ndarray:
        """grad u, v and the scalars at the points, (time node, component, cell, point)."""
        vector, scalar = (
            cell_nodes(space)[chunk.cells] for space in (self._spaces.vector, self._spaces.scalar)
        )
        u, v = (np.take(field, vector, axis=2) for field in nodal[:2])
        u -= u[..., :1].copy()
        slopes = [_times(u, table)[:, :, None] for table in self._gradients]
        grad_u = sum(slope * inverse for slope, inverse in zip(slopes, chunk.inverse_jacobians, strict=True))
        return np.concatenate(
            [
                np.reshape(grad_u, (len(u), -1, *chunk.x.shape[1:])),
                _times(v, self._bases[0]),
                *(_times(np.take(field, scalar, axis=2), self._bases[1]) for field in nodal[2:]),
            ],
            axis=1,
        )


def _times(values: np.ndarray, table: np.ndarray) -> np.ndarray:
    return (values.reshape(-1, len(table)) @ table).reshape(*values.shape[:-1], -1)


def _with_halos(spaces: Spaces, states: np.ndarray) -> list[np.ndarray]:
    """The parts of the states at all nodes of the owned cells, each as (time node, component, node)."""
    fields = []
    for space, values in zip((spaces.vector, *spaces.of_fields), spaces.split(states), strict=True):
        columns = [
            spaces.function(space, column).dat.data_ro_with_halos.reshape(-1, space.block_size).T
            for column in values.T
        ]
        fields.append(np.array(columns))
    return fields
