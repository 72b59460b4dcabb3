"""The part of a field in each cell that a lower degree lacks."""

import firedrake as fd
import numpy as np
from scipy import linalg

from biotcg.diagnostics.solution import Solution
from biotcg.discretisation.equations import VECTOR
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.elements import Space, basis, cell_values, reference_nodes, set_values
from biotcg.mesh.names import cell_mask
from biotcg.timestepping.phases import references_by_cells

_MOST_SAMPLES = 48


class Surpluses:
    """Keeps the size of the fields' highest parts in each cell, at some times of a run. Collective."""

    def __init__(self, spaces: Spaces, rows: int) -> None:
        self._spaces, self._functions = spaces, [fd.Function(each) for each in spaces.of_fields]
        self._parts = [_highest_parts(each) for each in (spaces.vector, spaces.scalar)]
        self._stride, self._row, self._last = -(-rows // _MOST_SAMPLES), 0, rows - 1
        self.kept: dict[float, np.ndarray] = {}

    def of(self, fields: np.ndarray) -> np.ndarray:
        """The squares for an array of unknowns, (the last degree or the one before, field, cell)."""
        found = []
        for field, (function, part) in enumerate(zip(self._functions, self._spaces.slices, strict=True)):
            set_values(function, fields[part])
            values = np.atleast_3d(cell_values(function)).swapaxes(1, 2)  # (cell, component, node)
            found.append([((values @ each) ** 2).sum(axis=(1, 2)) for each in self._parts[field != VECTOR]])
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


def _highest_parts(space: Space) -> list[np.ndarray]:
    """Orthonormal bases of what the last degree adds on a cell, and the one before: (node, direction)."""
    degree, nodes = space.ufl_element().degree(), reference_nodes(space)
    lower, lowest = (
        linalg.orth(
            basis(fd.FunctionSpace(space.mesh(), "CG", each), nodes) if each else np.ones((len(nodes), 1))
        )
        for each in (degree - 1, degree - 2)
    )
    return [linalg.null_space(lower.T), lower @ linalg.null_space(lowest.T @ lower)]
