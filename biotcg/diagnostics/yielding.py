"""How far soil has yielded and how near it is to yielding, between the points at which its law holds."""

from typing import NamedTuple

import firedrake as fd
import numpy as np

from biotcg.discretisation.laws import Laws
from biotcg.discretisation.point_laws import PointStates
from biotcg.discretisation.points import QuadraturePoints, broken_function
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError
from biotcg.mesh.elements import Space, basis, cell_nodes, cell_values, discontinuous_family, reference_nodes
from biotcg.mesh.names import Cells
from biotcg.mesh.points import Points, all_holding
from biotcg.physics.body import Body
from biotcg.physics.parts.strength import can_yield

PLASTIC_STRAIN, UTILISATION = MEASURES = ("plastic_strain", "utilisation")


def has_strength(body: Body) -> bool:
    return any(can_yield(each.region.material) for each in body.material.laws)


def measures_of(body: Body) -> tuple[str, ...]:
    """The names of those that the results of this body have."""
    if not has_strength(body):
        return ()
    for name in (field.name for field in body.fields if field.name in MEASURES):
        raise InputError(f'soil that yields has its own "{name}" among the results. Rename your field.')
    return MEASURES


class Fitted(NamedTuple):
    """A polynomial in each owned cell, cut off at the range of the cell's points. It is NaN without any."""

    space: Space
    nodal: np.ndarray
    """(cell, node)."""
    ranges: np.ndarray
    """(least or greatest, cell)."""

    def in_all_cells(self, references: np.ndarray) -> np.ndarray:
        """(cell, point), at the same reference points in each."""
        return np.clip(self.nodal @ basis(self.space, references).T, *self.ranges[..., None])

    def function(self, name: str) -> fd.Function:
        """With nodes at the corners too, where a polynomial overshoots most. Collective."""
        mesh, degree = self.space.mesh(), self.space.ufl_element().degree()
        space = fd.FunctionSpace(mesh, discontinuous_family(mesh), degree, variant="equispaced")
        function = fd.Function(space, name=name)
        function.dat.data_wo[cell_nodes(space)] = self.in_all_cells(reference_nodes(space))
        return function


def fitted(spaces: Spaces, parts: list[tuple[QuadraturePoints, np.ndarray]]) -> Fitted:
    """From a value at each point of some regions. Collective."""
    function, ranges = broken_function(spaces), np.full((2, spaces.mesh.cell_set.size), np.nan)
    for points, values in parts:
        points.fit_into(function, values)
        by_cell = values.reshape(-1, points.count)
        ranges[:, points.cells] = by_cell.min(axis=1), by_cell.max(axis=1)
    return Fitted(function.function_space(), cell_values(function), ranges)


def measured(laws: Laws, states: PointStates) -> dict[str, Fitted]:
    """Each of `MEASURES`. Collective."""
    regions = [(region, states[region.name]) for region in laws.regions if region.law.yields]
    strains = [(region.points, own.plastic_strain) for region, own in regions]
    shares = [(region.points, region.law.utilisation(own.stress, own.variables)) for region, own in regions]
    return {PLASTIC_STRAIN: fitted(laws.spaces, strains), UTILISATION: fitted(laws.spaces, shares)}


class Sampler:
    """Reads fitted values at some points. Where cells meet it takes the mean of those that have one."""

    def __init__(self, spaces: Spaces, points: Points, living: Cells) -> None:
        """Collective, as is `at`."""
        found = [all_holding(spaces.mesh, point, living) for point in points]
        self._cells, references = map(np.concatenate, zip(*found, strict=True))
        self._rows = np.repeat(np.arange(len(points)), [len(cells) for cells, _ in found])
        space = broken_function(spaces).function_space()
        self._basis = basis(space, references) if len(references) else np.empty((0, 1))
        self._comm, self._count = spaces.comm, len(points)

    def at(self, field: Fitted) -> np.ndarray:
        values = np.clip((field.nodal[self._cells] * self._basis).sum(axis=1), *field.ranges[:, self._cells])
        known = np.isfinite(values)
        shares = [np.bincount(self._rows[known], each, self._count) for each in (values[known], None)]
        sums, counts = self._comm.allreduce(np.array(shares, dtype=float))
        return np.divide(sums, counts, np.full(self._count, np.nan), where=counts > 0)
