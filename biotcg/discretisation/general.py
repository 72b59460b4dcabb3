"""The terms that no block can hold, such as a flow whose permeability depends on the pressure.

They are assembled anew for each state. Their derivatives act on vectors, and form no matrix.
The term by which wells join the unknowns around them is added to theirs.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Zero
from ufl.core.expr import Expr

from biotcg import _internals
from biotcg.discretisation.equations import (
    INTEGRAL,
    VALUE,
    VECTOR,
    Arguments,
    Block,
    Contact,
    Equations,
    GeneralTerm,
    Integral,
)
from biotcg.discretisation.openings import opening_of
from biotcg.discretisation.spaces import Spaces
from biotcg.discretisation.wells import Wells
from biotcg.formulas.evaluation import depends_on_time, set_time, signals_in, time_derivative
from biotcg.formulas.inputs import Inputs
from biotcg.formulas.timeline import parts_in_time
from biotcg.mesh.elements import scalar_space, set_values
from biotcg.mesh.names import Mesh

References = Mapping[float | None, np.ndarray]
"""For the cells that came at each time, the fields that they count from, as an array of unknowns."""
Assemblies = list[tuple[slice, int, Callable[[], np.ndarray]]]
"""Rows and a column of a result, and what gives their entries."""


def general_form(term: GeneralTerm, spaces: Spaces, arguments: Arguments, test: Expr) -> Form:
    integrand = ufl.as_ufl(term.integrand(arguments, test))
    if isinstance(integrand, Zero):
        return Form([])
    if term.across:
        return spaces.integral_across(integrand, term.site, term.cells)
    return spaces.integral(integrand, term.site, term.cells, term.at_nodes)


def derivative_of(form: Form, functions: Sequence[fd.Function], directions: Sequence[Expr]) -> Form:
    """The change of a form when each function changes by its direction."""
    pairs = [
        pair
        for pair in zip(functions, directions, strict=True)
        if not form.empty() and pair[0] in form.coefficients()
    ]
    return sum((ufl.derivative(form, *pair) for pair in pairs), Form([]))


def change_of(value: Expr, functions: Sequence[Expr], directions: Sequence[Expr]) -> Expr:
    """The same for an expression."""
    held = extract_coefficients(value)
    pairs = (pair for pair in zip(functions, directions, strict=True) if pair[0] in held)
    changes = (expand_derivatives(ufl.derivative(value, *pair)) for pair in pairs)
    return sum(changes, ufl.zero(*value.ufl_shape))


def plain_arguments(mesh: Mesh, scalars: int, time: Expr) -> tuple[Arguments, list[Expr]]:
    """Arguments and test functions of the lowest degrees, by which a term can be looked at."""
    spaces = [fd.VectorFunctionSpace(mesh, "CG", 2), *[fd.FunctionSpace(mesh, "CG", 1)] * scalars]
    state = tuple(fd.Function(space) for space in (spaces[0], *spaces))
    arguments = Arguments(time, state, (state[0], *state[2:]), fd.Function(scalar_space(spaces[0])))
    return arguments, [fd.TestFunction(space) for space in spaces]


def times_in(term: GeneralTerm, equations: Equations) -> list[Expr]:
    """The largest parts of a term that depend on the time alone."""
    arguments, tests = plain_arguments(equations.mesh, len(equations.fields) - 1, equations.time)
    return parts_in_time(ufl.as_ufl(term.integrand(arguments, tests[term.rows])), equations.time)


class GeneralTerms:
    """Those of one phase. Every method is collective.

    Results are (unknown, 2), with each equation's own sign: the terms that act as they stand, and the stored
    amounts, whose rates act.
    """

    def __init__(self, equations: Equations, spaces: Spaces) -> None:
        self.terms, self._equations, self._spaces = equations.general, equations, spaces
        self.wells, self._unknowns, self._time = Wells(equations, spaces), np.empty(0), 0.0
        self.act = bool(self.terms or self.wells)
        """Whether there is anything to add to the blocks."""
        counts_from_start = equations.equilibrium or equations.prestressed
        self.groups = {
            time: cells for time, cells in equations.placed if counts_from_start or time is not None
        }
        """The cells that count from references, by when they came."""
        self.references: References = {}
        widening = [each.faces for each in equations.joints if isinstance(each, Contact) and each.widens]
        self._opening = opening_of(equations, spaces, sum(widening, ())) if widening else None
        self.functions, self.arguments = self.new_arguments(equations.time)
        """The parts of a state, the references of each group of cells, and any interfaces' opening."""
        tests = [fd.TestFunction(space) for space in spaces.of_fields]
        self.integrands = [
            ufl.as_ufl(term.integrand(self.arguments, tests[term.rows])) for term in self.terms
        ]
        self._forms = self.forms(tests)
        held = {each for integrand in self.integrands for each in extract_coefficients(integrand)}
        self._used = [index for index, each in enumerate(self.functions) if each in held]
        self.signals = [signal for each in self.integrands for signal in signals_in(each)]
        self.inputs = Inputs(spaces.comm, self.integrands, equations.time, self.functions)
        self.is_linear = self.wells.is_linear and all(term.linear for term in self.terms)
        self.is_constant = self.is_linear and not any(
            depends_on_time(each, equations.time) for each in self.integrands
        )
        """Whether their derivatives stay the same."""
        self.is_rough = any(term.rough for term in self.terms)
        self.has_loads = not self.wells.is_linear or any(term.is_load for term in self.terms)
        self.take_rate = self.functions[1] in held
        """Whether the velocity is among their arguments."""

    def new_arguments(self, time: Expr) -> tuple[list[fd.Function], Arguments]:
        """New Functions in the order of `functions`, and the arguments that they make."""
        spaces = self._spaces
        functions = [fd.Function(space) for space in (spaces.vector, *spaces.of_fields)]
        state, counted = tuple(functions), [functions[0], *functions[2:]]
        for cells in self.groups.values():
            there = 1 if len(self._equations.placed) == 1 else spaces.indicator(cells)
            functions += (own := [fd.Function(space) for space in spaces.of_fields])
            counted = [field - there * reference for field, reference in zip(counted, own, strict=True)]
        functions += (opening := [fd.Function(scalar_space(spaces.vector))] if self._opening else [])
        return functions, Arguments(time, state, tuple(counted), *opening)

    def forms(
        self, tests: Sequence[Expr], terms: Sequence[GeneralTerm] | None = None
    ) -> dict[tuple[int, int], Form]:
        """By the field whose equation they go into, and the column of a result."""
        forms: dict[tuple[int, int], Form] = {}
        for term in self.terms if terms is None else terms:
            form = general_form(term, self._spaces, self.arguments, tests[term.rows])
            forms[term.rows, int(term.stored)] = forms.get((term.rows, int(term.stored)), Form([])) + form
        return {key: form for key, form in forms.items() if not form.empty()}

    def parts(self, state: np.ndarray, references: References) -> list[np.ndarray | float]:
        """The values for `functions`. References that are missing are 0."""
        slices = self._spaces.slices
        counted = [
            references[time][part] if time in references else 0.0 for time in self.groups for part in slices
        ]
        opening = [self._opening(state[: self._spaces.size])] if self._opening else []
        return [*self._spaces.split(state), *counted, *opening]

    def move_to(
        self, state: np.ndarray, time: float, references: References | None = None, node: int | None = None
    ) -> None:
        """Give the arguments these values, at which all that follows is taken.

        `node` says which of an equation's new states it is. Only terms that are linearised about a run care.
        """
        self._fill(self.functions, self.parts(state, self.references if references is None else references))
        set_time(self._equations.time, self.signals, time)
        if self.wells:
            self._unknowns, self._time = self._spaces.unknowns(state).copy(), time

    def _fill(self, functions: Sequence[fd.Function], values: Sequence[np.ndarray | float]) -> None:
        for index in self._used:
            set_values(functions[index], values[index])

    def forces(self) -> np.ndarray:
        result, wells = _gathered(self._of_forces, self._spaces.size, 2), self.wells
        if wells:
            result[:, 0] += wells.forces(self._unknowns) + wells.nonlinear_forces(self._unknowns, self._time)
        return result

    def assembly(self, terms: Sequence[GeneralTerm]) -> Callable[[], np.ndarray]:
        """As `forces`, for other terms of the same arguments."""
        forms = self.forms([fd.TestFunction(space) for space in self._spaces.of_fields], terms)
        return functools.partial(_gathered, self._assemblies(forms), self._spaces.size, 2)

    def of_loads(self) -> np.ndarray:
        """The forces of the terms that stand for loads, and those of wells that are not linear."""
        forces = self._of_loads()[:, 0]
        return (
            forces
            if self.wells.is_linear
            else forces + self.wells.nonlinear_forces(self._unknowns, self._time)
        )

    @functools.cached_property
    def _of_loads(self) -> Callable[[], np.ndarray]:
        return self.assembly([term for term in self.terms if term.is_load])

    def slopes(self, state: np.ndarray, references: References | None = None) -> np.ndarray:
        """The change of `forces` for this change of the state, and of the references."""
        self._fill(self._directions, self.parts(state, references or {}))
        result, change = _gathered(self._of_slopes, self._spaces.size, 2), self._spaces.unknowns(state)
        if self.wells:
            result[:, 0] += self.wells.forces(change)
        if not self.wells.is_linear:
            result[:, 0] += self.wells.nonlinear_slopes(self._unknowns, self._time, change)
        return result

    def flushing(self, field: int) -> np.ndarray:
        """As `Wells.flushing`."""
        return self.wells.flushing(field, self._unknowns, self._time)

    def acting(self, rates: Sequence[Expr]) -> list[Expr]:
        """The integrands, with a stored amount's rate in its place. `rates` are those of a state's parts."""

        def rate_of(amount: Expr) -> Expr:
            change = change_of(amount, self.arguments.state, rates)
            return change + time_derivative(amount, self._equations.time)

        pairs = zip(self.terms, self.integrands, strict=True)
        return [rate_of(integrand) if term.stored else integrand for term, integrand in pairs]

    @functools.cached_property
    def _directions(self) -> list[fd.Function]:
        return [fd.Function(each.function_space()) for each in self.functions]

    @functools.cached_property
    def _of_forces(self) -> Assemblies:
        return self._assemblies(self._forms)

    @functools.cached_property
    def _of_slopes(self) -> Assemblies:
        changes = {
            key: derivative_of(form, self.functions, self._directions) for key, form in self._forms.items()
        }
        return self._assemblies({key: expand_derivatives(form) for key, form in changes.items()})

    def _assemblies(self, forms: Mapping[tuple[int, int], Form]) -> Assemblies:
        return [
            (self._spaces.slices[field], column, _internals.repeated_assembly(form))
            for (field, column), form in forms.items()
            if not form.empty()
        ]

    @functools.cached_property
    def stand_ins(self) -> tuple[Integral, ...]:
        """Symmetric integrals near the terms' derivatives, at the arguments' values when they are read.

        Each has the part of a term that acts within its own field, and within single cells.
        """
        terms = (term for term in self.terms if term.stands_in and not term.across)
        return (*(each for term in terms for each in self._stand_ins_of(term)), *self.wells.stand_ins())

    def _stand_ins_of(self, term: GeneralTerm) -> Iterator[Integral]:
        space = self._spaces.of_fields[term.rows]
        left, right = fd.Function(space), fd.Function(space)
        integrand = ufl.as_ufl((term.simplified or term.integrand)(self.arguments, right))
        for part, power in (
            {0: INTEGRAL, 1: VALUE}.items() if term.rows == VECTOR else [(term.rows + 1, VALUE)]
        ):
            if self.functions[part] not in extract_coefficients(integrand):
                continue
            tangent = expand_derivatives(ufl.derivative(integrand, self.functions[part], left))
            tangent = tangent if term.rows == VECTOR else _without_drift(tangent, left, right)
            if not isinstance(tangent, Zero):
                block = Block(term.rows, term.rows, power + term.stored)
                symmetric = functools.partial(_symmetric_part, tangent, left, right)
                yield Integral(block, symmetric, term.site, term.cells, False, term.label, term.at_nodes)


def _without_drift(tangent: Expr, left: fd.Function, right: fd.Function) -> Expr:
    """Without the products of a value and a gradient, as in advection. They would make it indefinite."""
    gradients = [ufl.classes.Grad(each) for each in (left, right)]
    of_values = {each: ufl.zero(*each.ufl_shape) for each in gradients}
    of_gradients = {each: each for each in gradients} | {left: ufl.zero(), right: ufl.zero()}
    return sum(ufl.replace(tangent, each) for each in (of_values, of_gradients))


def _symmetric_part(tangent: Expr, left: fd.Function, right: fd.Function, trial: Expr, test: Expr) -> Expr:
    return sum(ufl.replace(tangent, {left: a, right: b}) for a, b in ((trial, test), (test, trial))) / 2


def _gathered(assemblies: Assemblies, *shape: int) -> np.ndarray:
    result = np.zeros(shape)
    for rows, column, assemble in assemblies:
        result[rows, column] = assemble().ravel()
    return result
