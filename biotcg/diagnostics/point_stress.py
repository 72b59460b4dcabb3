"""The total stress at points, from a polynomial in each of the few cells that hold them."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
import ufl

from biotcg import _internals
from biotcg.diagnostics.stresses import Stresses
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.elements import basis, cell_nodes, discontinuous_family
from biotcg.mesh.names import Cells
from biotcg.mesh.points import Point, all_holding, lies_in


class PointStresses:
    """Where cells meet, the stress is the mean of theirs. Collective."""

    def __init__(self, spaces: Spaces, stresses: Stresses, cells: Cells) -> None:
        self._mesh, self._living = spaces.mesh, cells
        self._space = fd.VectorFunctionSpace(
            self._mesh, discontinuous_family(self._mesh), spaces.vector_degree, dim=9
        )
        self._values, self._stresses = fd.Function(self._space), stresses
        self._points: dict[Point, tuple[np.ndarray, np.ndarray] | None] = {}
        self._cells = np.empty(0, dtype=int)
        self._computed_for: object = None

    def at(self, fields: Mapping[str, fd.Function], point: Point) -> np.ndarray:
        """With three rows and columns; NaN where the solid is absent. `point` is a name or a tuple."""
        if point not in self._points:
            self._points[point] = self._weights(point)
        if (found := self._points[point]) is None:
            return np.full((3, 3), np.nan)
        if self._computed_for is not fields:
            stress = self._stresses.total(fields, in_space=True)
            entries = ufl.as_vector([stress[index] for index in np.ndindex(3, 3)])
            self._values.interpolate(entries, subset=_internals.some_cells(self._mesh, self._cells))
            self._computed_for = fields
        nodes, weights = found
        return self._mesh.comm.allreduce(weights @ self._values.dat.data_ro[nodes]).reshape(3, 3)

    def _weights(self, point: Point) -> tuple[np.ndarray, np.ndarray] | None:
        if not lies_in(self._mesh, point, self._living):
            return None
        cells, references = all_holding(self._mesh, point, self._living)
        self._cells, self._computed_for = np.union1d(self._cells, cells), None
        count = self._mesh.comm.allreduce(len(cells))
        return cell_nodes(self._space)[cells].ravel(), basis(self._space, references).ravel() / count if len(
            cells
        ) else np.empty(0)
