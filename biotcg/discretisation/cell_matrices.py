"""The spatial blocks as cell matrices, computed by the weak form's kernels once for each kind of cell."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from ufl import Form

from biotcg import _internals
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.elements import cell_values
from biotcg.mesh.geometry import facet_points
from biotcg.mesh.names import Site
from biotcg.mesh.similarity import close_classes, coordinate_noise, equal_classes
from biotcg.physics import forms
from biotcg.physics.problem import Problem


@dataclass(frozen=True, eq=False)
class CellMatrices:
    """Unassembled blocks, each as (kind, row, column) in the order of the spaces' cell layout.

    `mass` acts alike on each component of the velocity; `stiffness` and `damping` (if any) on the whole
    velocity; `storage` and `flow` on the pressure. All are symmetric but `coupling`, whose rows belong
    to the pressure and whose columns to the velocity.
    """

    spaces: Spaces
    kinds: np.ndarray
    """For each owned cell, which matrix of each block is its own."""
    blocks: dict[str, np.ndarray]


def compute_cell_matrices(problem: Problem, spaces: Spaces) -> CellMatrices:
    integrals = _integrals(problem, spaces)
    kinds, examples = classify_cells(problem, spaces)
    blocks = {}
    for name, parts in integrals.items():
        rows, columns = (local_order(spaces, argument, examples) for argument in parts[0][0].arguments())
        block = blocks[name] = np.zeros((len(examples), rows.shape[1], columns.shape[1]))
        for form, site in parts:
            cells, facets, shares = examples, None, np.ones(len(examples))
            if site:
                sides = site.sides(spaces.mesh)
                cells, facets, shares = (each[np.isin(sides[0], examples)] for each in sides)
            for chunk, matrices in _internals.local_tensors(form, cells, facets):
                own = kinds[cells[chunk]]
                ordered = matrices[
                    np.arange(len(own))[:, None, None], rows[own, :, None], columns[own, None, :]
                ]
                np.add.at(block, own, ordered * shares[chunk, None, None] if site else ordered)
    return CellMatrices(spaces, kinds, blocks)


def _integrals(problem: Problem, spaces: Spaces) -> dict[str, list[tuple[Form, Site | None]]]:
    material = problem._coefficients
    component = fd.FunctionSpace(spaces.mesh, "CG", spaces.vector_degree)
    v, w = fd.TrialFunction(spaces.vector), fd.TestFunction(spaces.vector)
    p, q = fd.TrialFunction(spaces.scalar), fd.TestFunction(spaces.scalar)
    integrands: dict[str, list] = {
        "mass": [(forms.inertia(fd.TrialFunction(component), fd.TestFunction(component), material), None)],
        "stiffness": [(forms.elasticity(v, w, material), None)],
        "damping": forms.damping_terms(problem, v, w),
        "coupling": [(forms.coupling(v, q, material), None)],
        "storage": [(forms.storage(p, q, material), None)],
        "flow": [(forms.darcy_flow(p, q, material), None), *forms.exchange_terms(problem, p, q)],
    }
    return {
        name: [
            (form, site) for f, site in parts if not (form := f * (spaces.ds if site else spaces.dx)).empty()
        ]
        for name, parts in integrands.items()
        if parts
    }


def local_order(spaces: Spaces, argument: ufl.Argument, cells: np.ndarray) -> np.ndarray:
    """The kernel's row of each row of the layout. The kernel interleaves the components of a vector."""
    space = argument.function_space()
    nodes = spaces.layout.orders[space.ufl_element().degree() != spaces.vector_degree][cells].astype(int)
    return np.hstack([nodes * space.block_size + component for component in range(space.block_size)])


def classify_cells(problem: Problem, spaces: Spaces) -> tuple[np.ndarray, np.ndarray]:
    """A number that cells with equal matrices share, and one cell for each number. Collective."""
    mesh, terms = spaces.mesh, problem._terms
    expressions = [
        value for value in vars(problem._coefficients).values() if isinstance(value, ufl.core.expr.Expr)
    ]
    alone = np.arange(1, mesh.cell_set.size + 1)
    columns = [spaces.layout.shapes, *_varying(expressions, alone)]
    centres, noise = cell_values(mesh.coordinates).mean(axis=1), coordinate_noise(mesh)
    for site, coefficient in [*terms.exchanges, *((site, ufl.zero()) for site, _ in terms.dashpots)]:
        cells, points = facet_points(mesh, site)
        sides = np.column_stack(
            [close_classes(points.mean(axis=1) - centres[cells], noise), site.sides(mesh)[2]]
            + [column[cells] for column in _varying([coefficient], alone)]
        )
        # A random tag for each kind of facet makes the sum tell which facets a cell has.
        tags = np.random.default_rng(0).integers(1, 2**48, len(cells))[equal_classes(sides)[0]]
        columns.append(np.bincount(cells, tags, len(alone)))
    return equal_classes(np.column_stack(columns).astype(float))


def _varying(expressions: list[ufl.core.expr.Expr], alone: np.ndarray) -> list[np.ndarray]:
    """Columns of cell data that together determine the expressions on each cell."""
    columns = []
    for expression in expressions:
        if ufl.algorithms.analysis.has_type(expression, ufl.SpatialCoordinate):
            columns.append(alone)
        for function in ufl.algorithms.extract_coefficients(expression):
            element = function.ufl_element()
            if element.degree() != 0:
                columns.append(alone)
            elif element.family() != "Real":
                columns += list(
                    cell_values(function).reshape(len(alone), function.function_space().block_size).T
                )
    return columns
