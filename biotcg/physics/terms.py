"""A term of the equations, as the physics and its users write it."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace

from ufl.core.expr import Expr

from biotcg.discretisation.equations import INTEGRAL, RATE, VALUE, VECTOR, Block, Field, Integral, Memory
from biotcg.errors import InputError, require_integer, suggestion
from biotcg.mesh.names import Mesh, Place, common_cells, find_cells, find_surface


@dataclass(frozen=True, eq=False)
class Term:
    """A term on the left side of the weak form: linear, symmetric and constant in time.

    trial: the name of the field that acts: "displacement", "pressure", "temperature", or a `ScalarField`'s.
    test: the name of the field into whose equation the term goes.
    integrand: builds UFL from the trial field and the test function, as ``lambda p, q: 3 * p * q``.
    derivative: how often the trial field is differentiated in time: up to 2 for the displacement, and
        up to 1 for a scalar. A scalar's equation takes the displacement's first derivative.
    on: the facets to integrate over, in place of the cells.
    regions: limits it to these. It never acts where one of its fields does not live.
    mutual: adds the partner that a term between two fields needs, with their places changed. Between the
        displacement and a scalar the partner has the opposite sign, as in Biot's coupling.

    The temperature stands for T - T0, and its equation is divided by T0.
    """

    trial: str
    test: str
    integrand: Callable[[Expr, Expr], Expr]
    _: KW_ONLY
    derivative: int = 0
    on: Place | None = None
    regions: Place | None = None
    mutual: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class BuiltInTerm(Term):
    componentwise: bool = False
    """Whether it treats all components of the displacement alike, and its integrand also takes scalars."""
    memory: Memory | None = None
    gives_way: bool = False
    """Whether a condition may prescribe its field on the same facets."""


def field_number(name: str, fields: Sequence[Field]) -> int:
    names = [field.name for field in fields]
    if name not in names:
        raise InputError(f'the problem has no field "{name}". {suggestion(str(name), names)}')
    return names.index(name)


def as_integral(term: Term, mesh: Mesh, fields: Sequence[Field]) -> Integral:
    """Collective."""
    rows, columns = field_number(term.test, fields), field_number(term.trial, fields)
    power = require_integer("derivative", term.derivative, 0) - (columns == VECTOR)
    block = Block(rows, columns, power)
    if isinstance(term, BuiltInTerm):
        block = replace(block, componentwise=term.componentwise, memory=term.memory)
    elif block.skew and power != VALUE:
        raise InputError(
            "between the displacement and a scalar, only a term in the displacement's first derivative, or "
            "in the scalar itself, keeps the system symmetric."
        )
    elif power not in (INTEGRAL, VALUE, RATE):
        raise InputError(f"derivative may be at most {RATE + (columns == VECTOR)} for the {term.trial}.")
    if term.mutual and rows == columns:
        raise InputError("mutual is for a term between two different fields.")
    return Integral(
        block,
        term.integrand,
        None if term.on is None else find_surface(mesh, term.on),
        common_cells(fields[rows].cells, fields[columns].cells, find_cells(mesh, term.regions)),
        term.mutual,
        f"the term of the {term.trial} in the equation of the {term.test}",
    )
