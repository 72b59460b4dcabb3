"""The weak form in UFL, from the list of terms."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import ufl
from ufl import Form, inner
from ufl.core.expr import Expr

from biotcg import _internals
from biotcg.discretisation.equations import INTEGRAL, RATE, Block, Equations, Integral, Load, sign
from biotcg.discretisation.spaces import Spaces

Operand = Callable[[Block], Expr]
"""Gives what a block takes of its field."""


def integrands(integral: Integral, operand: Operand, tests: Sequence[Expr]) -> Iterator[Expr]:
    """The integrand, and that of its partner if it has one."""
    block = integral.block
    yield integral.integrand(operand(block), tests[block.rows])
    if integral.mutual:
        partner = integral.integrand(tests[block.columns], operand(block.partner))
        yield sign(block.rows) * sign(block.columns) * partner


def form_of(integrals: Iterable[Integral], spaces: Spaces, operand: Operand, tests: Sequence[Expr]) -> Form:
    forms = [
        spaces.integral(integrand, integral.site, integral.cells)
        for integral in integrals
        for integrand in integrands(integral, operand, tests)
    ]
    return sum(forms, Form([]))


def semi_discrete_form(
    equations: Equations, spaces: Spaces, state: Sequence[Expr], tests: Sequence[Expr]
) -> Form:
    """The left side but for memory, with `irksome.Dt` for derivatives. Both lists have a state's parts."""
    Dt = _internals.import_irksome().Dt
    integrated, *unknowns = state

    def operand(block: Block) -> Expr:
        unknown = unknowns[block.columns]
        return integrated if block.power == INTEGRAL else Dt(unknown) if block.power == RATE else unknown

    plain = [integral for integral in equations.integrals if not integral.block.memory]
    definition = inner(Dt(integrated) - unknowns[0], tests[0]) * spaces.dx
    return definition + form_of(plain, spaces, operand, tests[1:])


def load_integrand(load: Load, tests: Sequence[Expr]) -> Expr:
    return inner(load.value, load.against(tests[load.field]) if load.against else tests[load.field])


def load_form(equations: Equations, loads: Sequence[Load], spaces: Spaces, tests: Sequence[Expr]) -> Form:
    """The right side, without the point loads."""
    integrals = [
        spaces.integral(load_integrand(load, tests), load.site, equations.cells_of(load))
        for load in loads
        if load.point is None and not isinstance(load.value, ufl.classes.Zero)
    ]
    return sum(integrals, Form([]))
