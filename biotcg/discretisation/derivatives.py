"""The general terms' whole derivatives as cell matrices, for solvers that factorise them."""

import functools
from collections import defaultdict

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr

from biotcg.discretisation.cell_matrices import CellMatrices, SignedMatrices
from biotcg.discretisation.equations import INTEGRAL, VALUE, VECTOR, Block, Integral
from biotcg.discretisation.general import GeneralTerms
from biotcg.discretisation.spaces import Spaces


class Derivatives:
    """Terms across facets are left out, and wells have their stand-ins. Every method is collective."""

    def __init__(self, general: GeneralTerms, spaces: Spaces) -> None:
        self._spaces, self._cells = spaces, np.arange(spaces.mesh.cell_set.size, dtype=np.int32)
        alike = defaultdict(list)
        for term in (term for term in general.terms if not term.across):
            alike[term.rows, term.stored, term.site, term.cells, term.at_nodes].append(term)
        integrals = list(general.wells.stand_ins())
        for (rows, stored, site, cells, at_nodes), terms in alike.items():
            test = fd.Function(spaces.of_fields[rows])
            integrand = sum(ufl.as_ufl(term.integrand(general.arguments, test)) for term in terms)
            for part, function in enumerate(general.arguments.state):
                if function in extract_coefficients(integrand):
                    power = (VALUE if part else INTEGRAL) + stored
                    block = Block(rows, max(part - 1, VECTOR), power, one_way=True)
                    change = functools.partial(_change, integrand, function, test)
                    integrals.append(Integral(block, change, site, cells, False, "", at_nodes))
        self._parts = [SignedMatrices(each, spaces, self._cells) for each in integrals]

    def matrices(self) -> CellMatrices:
        """Where the general terms' arguments are now. Each cell is a kind of its own."""
        spaces, blocks = self._spaces, {}
        for part in self._parts:
            key = Block(part.block.rows, part.block.columns, part.block.power, one_way=True)
            if key not in blocks:
                sides = (spaces.cell_slices[field] for field in (key.rows, key.columns))
                blocks[key] = np.zeros((len(self._cells), *(each.stop - each.start for each in sides)))
            for cells, matrices in part:
                if len(np.unique(cells)) < len(cells):
                    np.add.at(blocks[key], cells, matrices)
                else:
                    blocks[key][cells] += matrices
        return CellMatrices(spaces, self._cells, {**blocks})


def _change(integrand: Expr, function: fd.Function, tested: fd.Function, trial: Expr, test: Expr) -> Expr:
    direction = fd.Function(function.function_space())
    change = expand_derivatives(ufl.derivative(integrand, function, direction))
    return ufl.replace(change, {direction: trial, tested: test})
