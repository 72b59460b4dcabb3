"""The spatial blocks as cell matrices, computed by the weak form's kernels once for each kind of cell."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from ufl import Form

from biotcg import _internals
from biotcg.mesh.elements import cell_values
from biotcg.mesh.geometry import facet_points
from biotcg.mesh.similarity import close_classes, coordinate_noise, equal_classes
from biotcg.model import forms
from biotcg.model.problem import Problem
from biotcg.model.spaces import Spaces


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
        rows, columns = (_local_order(spaces, argument, examples) for argument in parts[0].arguments())
        block = blocks[name] = np.zeros((len(examples), rows.shape[1], columns.shape[1]))
        for form in parts:
            cells, facets = examples, None
            if markers := _markers(form):
                cells, facets = _internals.exterior_facets(spaces.mesh, markers)
                chosen = np.isin(cells, examples)
                cells, facets = cells[chosen], facets[chosen]
            for chunk, matrices in _internals.local_tensors(form, cells, facets):
                own = kinds[cells[chunk]]
                ordered = matrices[
                    np.arange(len(own))[:, None, None], rows[own, :, None], columns[own, None, :]
                ]
                np.add.at(block, own, ordered)
    return CellMatrices(spaces, kinds, blocks)


def _integrals(problem: Problem, spaces: Spaces) -> dict[str, list[Form]]:
    material, dx = problem._coefficients, spaces.dx
    component = fd.FunctionSpace(spaces.mesh, "CG", spaces.vector_degree)
    v, w = fd.TrialFunction(spaces.vector), fd.TestFunction(spaces.vector)
    p, q = fd.TrialFunction(spaces.scalar), fd.TestFunction(spaces.scalar)
    integrals = {
        "mass": [forms.inertia(fd.TrialFunction(component), fd.TestFunction(component), material) * dx],
        "stiffness": [forms.elasticity(v, w, material) * dx],
        "damping": forms.damping_forms(problem, spaces, v, w),
        "coupling": [forms.coupling(v, q, material) * dx],
        "storage": [forms.storage(p, q, material) * dx],
        "flow": [forms.darcy_flow(p, q, material) * dx, *forms.exchange_forms(problem, spaces, p, q)],
    }
    return {name: [form for form in parts if not form.empty()] for name, parts in integrals.items() if parts}


def _markers(form: Form) -> tuple[int, ...]:
    ids = (integral.subdomain_id() for integral in form.integrals_by_type("exterior_facet"))
    return tuple(marker for entry in ids for marker in np.atleast_1d(entry).tolist())


def _local_order(spaces: Spaces, argument: ufl.Argument, cells: np.ndarray) -> np.ndarray:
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
    for markers, coefficient in [*terms.exchanges, *((markers, ufl.zero()) for markers, _ in terms.dashpots)]:
        cells, points = facet_points(mesh, markers)
        sides = np.column_stack(
            [close_classes(points.mean(axis=1) - centres[cells], noise)]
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
