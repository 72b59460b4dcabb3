"""The weak form in UFL, from the list of terms."""

from collections.abc import Callable, Iterator, Sequence

import ufl
from ufl import Form, inner
from ufl.core.expr import Expr

from biotcg import _internals
from biotcg.discretisation.equations import INTEGRAL, RATE, Equations, Integral, Load, sign
from biotcg.discretisation.spaces import Spaces

Operand = Callable[[int, int], Expr]
"""Gives what a term takes, from a field's number and the power of z."""


def integrands(integral: Integral, operand: Operand, tests: Sequence[Expr]) -> Iterator[Expr]:
    """The integrand, and that of its partner if it has one."""
    rows, columns, power = integral.block.rows, integral.block.columns, integral.block.power
    yield integral.integrand(operand(columns, power), tests[rows])
    if integral.mutual:
        yield sign(rows) * sign(columns) * integral.integrand(tests[columns], operand(rows, power))


def semi_discrete_form(
    equations: Equations, spaces: Spaces, state: Sequence[Expr], tests: Sequence[Expr]
) -> Form:
    """The left side, with `irksome.Dt` for the time derivatives. Both lists have the parts of a state."""
    Dt = _internals.import_irksome().Dt
    integrated, *unknowns = state

    def operand(field: int, power: int) -> Expr:
        return integrated if power == INTEGRAL else Dt(unknowns[field]) if power == RATE else unknowns[field]

    form = inner(Dt(integrated) - unknowns[0], tests[0]) * spaces.dx
    for integral in equations.integrals:
        for integrand in integrands(integral, operand, tests[1:]):
            form += spaces.integral(integrand, integral.site, integral.cells)
    return form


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
