"""The part of a field in each cell that a lower degree lacks."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from scipy import linalg

from biotcg.diagnostics.solution import Solution
from biotcg.discretisation.equations import VECTOR
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.elements import Space, basis, cell_values, reference_nodes, set_values
from biotcg.mesh.geometry import cell_frames, edge_lengths
from biotcg.mesh.names import cell_mask
from biotcg.timestepping.phases import references_by_cells

LAST, BEFORE, LOW, HIGH = range(4)
"""The parts that are measured: that of the last degree, that of the one before, and both at either end."""
_MOST_SAMPLES = 48
_Squares = Callable[[np.ndarray], np.ndarray]
"""From values as (cell, component, node) to (part, cell, axis)."""


class Surpluses:
    """Keeps the size of the fields' highest parts in each cell, at some times of a run. Collective.

    A quadrilateral or hexahedron has them for each of its axes. A simplex counts as one axis without ends.
    """

    def __init__(self, spaces: Spaces, rows: int) -> None:
        self._spaces, self._functions = spaces, [fd.Function(each) for each in spaces.of_fields]
        mesh, both = spaces.mesh, (spaces.vector, spaces.scalar)
        if mesh.ufl_cell().is_simplex:
            lengths = np.outer(edge_lengths(mesh).mean(axis=1), np.ones(spaces.dimension))
            self._squares = [_on_simplices(each) for each in both]
        else:
            lengths = np.linalg.norm(cell_frames(mesh)[1], axis=2)
            self._squares = [_on_boxes(each, lengths) for each in both]
        self.areas = lengths.prod(axis=1) / lengths.min(axis=1)
        """Of each cell's largest side, roughly."""
        self._stride, self._row, self._last = -(-rows // _MOST_SAMPLES), 0, rows - 1
        self.kept: dict[float, np.ndarray] = {}

    def of(self, fields: np.ndarray) -> np.ndarray:
        """The squares for an array of unknowns, (part, field, cell, axis)."""
        found = []
        for field, (function, part) in enumerate(zip(self._functions, self._spaces.slices, strict=True)):
            set_values(function, fields[part])
            values = np.atleast_3d(cell_values(function)).swapaxes(1, 2)  # (cell, component, node)
            found.append(self._squares[field != VECTOR](values))
        return np.swapaxes(found, 0, 1)

    def watch(self, solution: Solution) -> None:
        """Call it at the start and after each step."""
        row, self._row, spaces, stepper = self._row, self._row + 1, self._spaces, solution.context.stepper
        if row > 2 and (self._last - row) % self._stride:
            return
        fields = spaces.undifferentiated(solution.values)
        self.kept[solution.time] = found = self.of(fields)
        for time, cells, reference in references_by_cells(stepper.equations, stepper.references):
            if time is not None:
                own = cell_mask(spaces.mesh, cells)[: found.shape[2]]
                found[:, VECTOR, own] = self.of(fields - reference)[:, VECTOR, own]

    def between(self, start: float, end: float) -> np.ndarray:
        """The largest that it has kept there, or else the nearest."""
        nearest = min(self.kept, key=lambda time: abs(time - end))
        return np.max(
            [each for time, each in self.kept.items() if start < time <= end or time == nearest], axis=0
        )


def _on_simplices(space: Space) -> _Squares:
    degree, nodes = space.ufl_element().degree(), reference_nodes(space)
    lower, lowest = (
        linalg.orth(
            basis(fd.FunctionSpace(space.mesh(), "CG", each), nodes) if each else np.ones((len(nodes), 1))
        )
        for each in (degree - 1, degree - 2)
    )
    parts = [linalg.null_space(lower.T), lower @ linalg.null_space(lowest.T @ lower)]

    def squares(values: np.ndarray) -> np.ndarray:
        found = np.zeros((4, len(values), 1))
        found[[LAST, BEFORE], :, 0] = [((values @ each) ** 2).sum(axis=(1, 2)) for each in parts]
        return found

    return squares


def _on_boxes(space: Space, lengths: np.ndarray) -> _Squares:
    """In orthonormal polynomials along each axis. `lengths` are the cells', (cell, axis)."""
    degree, nodes, dimension = space.ufl_element().degree(), reference_nodes(space), lengths.shape[1]
    line, places = np.unique(nodes.round(12), return_inverse=True)
    modes = np.linalg.qr(np.polynomial.legendre.legvander(2 * line - 1, degree))[0]
    degrees = np.indices([degree + 1] * dimension).reshape(dimension, -1)
    to_modes = (modes * np.sign(modes[-1]))[places.reshape(nodes.shape)[:, :, None], degrees].prod(axis=1)
    # A thin cell is stiff only for what changes across it.
    stiffness = lengths**-2 / (lengths**-2).mean(axis=1, keepdims=True)
    scale = np.sqrt(stiffness @ (degrees > 0))[:, None]

    def squares(values: np.ndarray) -> np.ndarray:
        sizes, found = scale * (values @ to_modes), []
        for along in degrees:
            last, before = sizes[..., along == degree], sizes[..., along == degree - 1]
            found.append(
                [(each**2).sum(axis=(1, 2)) for each in (last, before, last - before, last + before)]
            )
        return np.stack(found, axis=2)

    return squares
