"""The total stress at points, from a polynomial in each of the few cells that hold them."""

import functools
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy import sparse

from biotcg import _internals
from biotcg.diagnostics.stresses import Stresses
from biotcg.discretisation.clouds import Cloud
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.elements import basis, cell_nodes, discontinuous_family
from biotcg.mesh.names import Cells
from biotcg.mesh.points import Points, all_holding, lies_in


class PointStresses:
    """Where cells meet, the stress is the mean of theirs. Collective."""

    def __init__(self, spaces: Spaces, stresses: Stresses, cells: Cells) -> None:
        self._mesh, self._living = spaces.mesh, cells
        self._space = fd.VectorFunctionSpace(
            self._mesh, discontinuous_family(self._mesh), spaces.vector_degree, dim=9
        )
        self._values, self._stresses = fd.Function(self._space), stresses
        self._samplers = functools.lru_cache(maxsize=4096)(self._sampler)

    def at(self, fields: Mapping[str, fd.Function], points: Points) -> np.ndarray:
        """With three rows and columns; NaN where the solid is absent."""
        cells, weights, present = self._samplers(points)
        self._interpolate(self._values, fields, cells)
        found = self._mesh.comm.allreduce(weights @ self._values.dat.data_ro)
        return np.where(present[:, None], found, np.nan).reshape(-1, 3, 3)

    def in_cloud(self, fields: Mapping[str, fd.Function], cloud: Cloud) -> np.ndarray:
        """The same at many points, without the highest degree, which has no part in a cell's balance."""
        self._interpolate(self._lower, fields, _internals.some_cells(self._mesh, np.unique(cloud.cells)))
        return cloud.values(self._lower).reshape(-1, 3, 3)

    @functools.cached_property
    def _lower(self) -> fd.Function:
        element = self._space.ufl_element()
        return fd.Function(
            fd.VectorFunctionSpace(self._mesh, discontinuous_family(self._mesh), element.degree() - 1, dim=9)
        )

    def _interpolate(self, target: fd.Function, fields: Mapping[str, fd.Function], cells: Any) -> None:
        stress = self._stresses.total(fields, in_space=True)
        target.interpolate(ufl.as_vector([stress[index] for index in np.ndindex(3, 3)]), subset=cells)

    def _sampler(self, points: Points) -> tuple[Any, sparse.csr_array, np.ndarray]:
        mesh, size = self._mesh, len(self._values.dat.data_ro)
        present = np.array([lies_in(mesh, point, self._living) for point in points])
        found = [all_holding(mesh, point, self._living) for point in points]
        cells, references = map(np.concatenate, zip(*found, strict=True))
        own = np.array([len(each) for each, _ in found])
        rows, counts = np.repeat(np.arange(len(points)), own), mesh.comm.allreduce(own)
        nodes = cell_nodes(self._space)[cells]
        weights = basis(self._space, references) / counts[rows, None] if len(cells) else np.empty(0)
        matrix = sparse.csr_array(
            (weights.ravel(), (np.repeat(rows, nodes.shape[1]), nodes.ravel())), shape=(len(points), size)
        )
        return _internals.some_cells(mesh, np.unique(cells)), matrix, present
