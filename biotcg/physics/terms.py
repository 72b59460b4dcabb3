"""A term of the equations, as the physics and its users write it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import ufl
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from biotcg.discretisation.equations import (
    INTEGRAL,
    RATE,
    VECTOR,
    Arguments,
    Block,
    Field,
    GeneralTerm,
    Integral,
    Memory,
    sign,
)
from biotcg.errors import InputError, require_integer, suggestion
from biotcg.mesh.names import Mesh, Place, common_cells, find_cells, find_surface
from biotcg.physics.periods import Temporary


@dataclass(frozen=True, eq=False)
class Term(Temporary):
    """A linear term on the left side of the weak form. Symmetric ones cost least.

    trial: the name of the field that acts: "displacement", "pressure", "temperature", or a `ScalarField`'s.
    test: the name of the field into whose equation the term goes.
    integrand: builds UFL from the trial field and the test function, as ``lambda p, q: 3 * p * q``.
        With `jump` or `avg` it lies on the inner facets that `on` names, or else on all of them.
        If your loop assigns to a Constant or Function in it, the solver is set up anew.
    derivative: how often the trial field is differentiated in time: up to 2 for the displacement, and
        up to 1 for a scalar.
    on: the facets to integrate over, in place of the cells.
    regions: limits it to these. It never acts where one of its fields does not live.
    mutual: adds the partner of a term between two fields, with their places changed. Between the
        displacement and a scalar the partner has the opposite sign, as in Biot's coupling.
    from_, until: it is active for from_ < t <= until.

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


class TermState:
    """What a `NonlinearTerm` may depend on, in UFL and in the units of a `State`."""

    def __init__(self, arguments: Arguments, fields: Sequence[Field]) -> None:
        self.time, (self.displacement, self.velocity, *_) = arguments.time, arguments.state
        self._arguments, self._fields = arguments, fields

    def field(self, name: str) -> Expr:
        """A scalar field by its name."""
        if (index := field_number(name, self._fields)) == VECTOR:
            raise InputError("the displacement is no scalar field. Use state.displacement.")
        return self._arguments.state[1 + index] + self._fields[index].offset

    @property
    def pressure(self) -> Expr:
        """In Pa."""
        return self.field("pressure")

    @property
    def temperature(self) -> Expr:
        """In kelvin."""
        return self.field("temperature")


def opening_in(state: TermState) -> Expr:
    """That of the interfaces that widen. Not public."""
    return state._arguments.opening  # noqa: SLF001


def fields_of(state: TermState) -> tuple[dict[str, Expr], dict[str, Expr]]:
    """The fields by name, without their offsets; and the same as they make stress. Not public."""
    arguments, names = state._arguments, [field.name for field in state._fields]  # noqa: SLF001
    present = (arguments.state[0], *arguments.state[2:])
    return dict(zip(names, present, strict=True)), dict(zip(names, arguments.counted, strict=True))


@dataclass(frozen=True, eq=False)
class NonlinearTerm(Temporary):
    """Any term on the left side of the weak form. Steps with one are solved by Newton's method.

    test: the name of the field into whose equation it goes. That of the temperature is divided by T0.
    integrand: builds UFL from a state and the test function, as ``lambda state, q: state.pressure**3 * q``.
        The state has `time`, `displacement`, `velocity`, `pressure`, `temperature` in kelvin, and
        `field(name)`. In the displacement's own equation, the displacement includes that of an equilibrium,
        and in a region that came later it counts from then.
    derivative: 1 for a stored amount, whose rate in time goes into the equation.
    on, regions, from_, until: as for a `Term`, and so are `jump` and `avg`.
    """

    test: str
    integrand: Callable[[TermState, Expr], Expr]
    _: KW_ONLY
    derivative: int = 0
    on: Place | None = None
    regions: Place | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class BuiltInTerm(Term):
    componentwise: bool = False
    """Whether it treats all components of the displacement alike, and its integrand also takes scalars."""
    memory: Memory | None = None
    gives_way: bool = False
    """Whether a condition may prescribe its field on the same facets."""
    one_way: bool = False
    """Whether it joins two fields without a partner, and so is not symmetric."""


@dataclass(frozen=True, eq=False, kw_only=True)
class BuiltInNonlinearTerm(NonlinearTerm):
    """These are as a `GeneralTerm` or a `BuiltInTerm` has them."""

    rough: bool = False
    at_nodes: bool = False
    is_load: bool = False
    stands_in: bool = True
    gives_way: bool = False
    simplified: Callable[[TermState, Expr], Expr] | None = None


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
    elif power > RATE:
        raise InputError(f"derivative may be at most {RATE + (columns == VECTOR)} for the {term.trial}.")
    if term.mutual and block.skew and power == INTEGRAL:
        raise InputError("its partner would take a scalar's integral in time. Leave out mutual.")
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


def in_general(integral: Integral) -> list[GeneralTerm]:
    """A linear term, with its partner if it has one, as terms that are assembled for each state."""
    block, factor = integral.block, sign(integral.block.rows) * sign(integral.block.columns)

    def general(block: Block, integrand: Callable[[Expr, Expr], Expr]) -> GeneralTerm:
        # The velocity acts as the displacement's rate, so that a sudden strain counts too.
        derivative = block.power + (block.columns == VECTOR)

        def of_arguments(arguments: Arguments, test: Expr) -> Expr:
            if derivative == 2:
                return integrand(arguments.state[1], test)
            fields = (
                arguments.counted
                if block.static and block.rows == VECTOR
                else arguments.state[:1] + arguments.state[2:]
            )
            return integrand(fields[block.columns], test)

        return GeneralTerm(
            block.rows, of_arguments, derivative > 0, integral.site, integral.cells, integral.label, True
        )

    partners = [general(block.partner, lambda u, w: factor * integral.integrand(w, u))] * integral.mutual
    return [general(block, integral.integrand), *partners]


def as_general(term: NonlinearTerm, mesh: Mesh, fields: Sequence[Field]) -> GeneralTerm:
    """Collective."""
    rows = field_number(term.test, fields)
    if require_integer("derivative", term.derivative, 0) > 1:
        raise InputError("derivative may be at most 1. For an acceleration, store state.velocity.")

    def of_arguments(given: Callable[[TermState, Expr], Expr], arguments: Arguments, test: Expr) -> Expr:
        if rows == VECTOR:
            arguments = replace(arguments, state=(arguments.counted[VECTOR], *arguments.state[1:]))
        return _with_tame_tanh(ufl.as_ufl(given(TermState(arguments, fields), test)))

    general = GeneralTerm(
        rows,
        functools.partial(of_arguments, term.integrand),
        term.derivative == 1,
        None if term.on is None else find_surface(mesh, term.on),
        common_cells(fields[rows].cells, find_cells(mesh, term.regions)),
        f"the nonlinear term in the equation of the {term.test}",
    )
    if not isinstance(term, BuiltInNonlinearTerm):
        return general
    simplified = functools.partial(of_arguments, term.simplified) if term.simplified else None
    return replace(
        general,
        rough=term.rough,
        at_nodes=term.at_nodes,
        is_load=term.is_load,
        stands_in=term.stands_in,
        simplified=simplified,
    )


def _with_tame_tanh(integrand: Expr) -> Expr:
    """UFL's derivative of tanh overflows far from 0, where tanh itself is 1 or -1 to the last digit."""
    tamed = {
        each: ufl.tanh(ufl.max_value(ufl.min_value(each.ufl_operands[0], 20), -20))
        for each in extract_type(integrand, ufl.classes.Tanh)
    }
    return ufl.replace(integrand, tamed) if tamed else integrand
