"""Finds the cells whose matrices are equal."""

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from biotcg.discretisation.equations import Equations, Integral
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.elements import cell_values, scalar_space
from biotcg.mesh.geometry import facet_points
from biotcg.mesh.names import cell_mask
from biotcg.mesh.similarity import close_classes, coordinate_noise, equal_classes


def bilinear(integral: Integral, spaces: Spaces) -> Expr:
    """The integrand, of a trial and a test function."""
    trial, test = (spaces.of_fields[field] for field in (integral.block.columns, integral.block.rows))
    if integral.block.componentwise:
        trial = test = scalar_space(trial)
    return spaces.weighted(ufl.as_ufl(integral.integrand(fd.TrialFunction(trial), fd.TestFunction(test))))


def classify_cells(equations: Equations, spaces: Spaces) -> tuple[np.ndarray, np.ndarray]:
    """A number that cells with equal matrices share, and one cell for each number. Collective."""
    mesh, count = spaces.mesh, spaces.mesh.cell_set.size
    centres, noise = cell_values(mesh.coordinates).mean(axis=1), coordinate_noise(mesh)
    columns = [spaces.layout.shapes]  # Each has a number for each cell; together they fix its matrices.
    for integral in equations.integrals:
        inside, data = cell_mask(mesh, integral.cells), _varying(bilinear(integral, spaces), count)
        if integral.site is None:
            columns += [inside[:count], *(column * inside[:count] for column in data)]
            continue
        cells, points = facet_points(mesh, integral.site)
        sides = np.column_stack(
            [
                close_classes(points.mean(axis=1) - centres[cells], noise),
                integral.site.sides(mesh).shares(mesh, integral.cells),
                *(column[cells] for column in data),
            ]
        )
        # A random tag for each kind of facet makes the sum tell which facets a cell has.
        tags = np.random.default_rng(0).integers(1, 2**48, len(cells))[equal_classes(sides)[0]]
        columns.append(np.bincount(cells, tags, count))
    return equal_classes(np.column_stack(columns).astype(float))


def _varying(integrand: Expr, count: int) -> list[np.ndarray]:
    """Columns of cell data that, with a cell's shape, determine the integrand on it."""
    alone = np.arange(1, count + 1)
    columns = [alone] if ufl.algorithms.analysis.has_type(integrand, ufl.SpatialCoordinate) else []
    for function in ufl.algorithms.extract_coefficients(integrand):
        element = function.ufl_element()
        if element.degree() != 0:
            values = cell_values(function)
            columns.append(alone * values.any(axis=tuple(range(1, values.ndim))))
        elif element.family() != "Real":
            columns += list(cell_values(function).reshape(count, function.function_space().block_size).T)
    return columns
