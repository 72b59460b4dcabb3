"""What may be nonlinear in a run, linearised about it: the general terms, and the stresses and fluxes.

With these in their place, the code that solves and reads a run does the same for its derivative.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import cast

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from biotcg.diagnostics.solution import Solution
from biotcg.diagnostics.stresses import Stresses
from biotcg.discretisation.equations import Equations, GeneralTerm
from biotcg.discretisation.general import GeneralTerms, References, change_of
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError
from biotcg.formulas.parameters import derivative
from biotcg.mesh.elements import set_values
from biotcg.physics.body import Body
from biotcg.timestepping.schemes import Scheme
from biotcg.timestepping.slab import Instant
from biotcg.timestepping.stages import StageSystem
from biotcg.timestepping.stepper import Stepper


class _LinearisedTerms:
    """Serves as `GeneralTerms`. Its states and references are the derivatives of the run's. Collective."""

    def __init__(self, base: GeneralTerms, spaces: Spaces, name: str) -> None:
        self._base, self._spaces, self._name = base, spaces, name
        self.terms, self.integrands, self.functions = base.terms, base.integrands, base.functions
        self.is_linear, self.is_constant, self.take_rate = base.is_linear, base.is_constant, base.take_rate
        self.act, self.wells, self.is_rough = base.act, base.wells, base.is_rough
        self.references: References = {}
        self.old = self.new = np.empty(0)
        """The run's state before an equation, and its new ones as (entry, node)."""
        self.instant: Callable[[], Instant] | None = None
        """The run's, while forces are read."""
        self._of_facets: list[fd.Function] = []
        """The directions in `acting`, and then the run's rates."""

    @functools.cached_property
    def _explicit(self) -> Callable[[], np.ndarray]:
        return self._base.assembly([_derived(term, self._name) for term in self.terms])

    def move_to(
        self, state: np.ndarray, time: float, references: References | None = None, node: int | None = None
    ) -> None:
        self._base.move_to(self.old if node is None else self.new[:, node], time)
        self._change = state, self.references if references is None else references
        if self.instant and self._of_facets:
            rates = np.append(self._spaces.split(self.old)[1], self.instant().rates)
            values = [*self._base.parts(*self._change), *self._spaces.split(rates)]
            for function, part in zip(self._of_facets, values, strict=True):
                set_values(function, part)

    def forces(self) -> np.ndarray:
        return self._base.slopes(*self._change) + self._explicit()

    def slopes(self, state: np.ndarray, references: References | None = None) -> np.ndarray:
        return self._base.slopes(state, references)

    def acting(self, rates: Sequence[Expr]) -> list[Expr]:
        directions = [fd.Function(each.function_space()) for each in self.functions]
        of_run = [fd.Function(each.function_space()) for each in self.functions[: len(rates)]]
        self._of_facets = directions + of_run
        return [
            change_of(each, [*self.functions, *of_run], [*directions, *rates]) + derivative(each, self._name)
            for each in self._base.acting(of_run)
        ]


def _derived(term: GeneralTerm, name: str) -> GeneralTerm:
    return replace(term, integrand=lambda arguments, test: derivative(term.integrand(arguments, test), name))


class LinearisedStepper(Stepper):
    """Steps the derivative by one parameter, under the data of `equations`, with the run's own solvers."""

    def __init__(self, base: Stepper, equations: Equations, start: float, name: str) -> None:
        vars(self).update(vars(base.with_data(equations, start)))
        self._base, self._terms = base, _LinearisedTerms(base.general, base.spaces, name)
        self.general, self.drifts = cast(GeneralTerms, self._terms), base.drifts

    def about(self, old: np.ndarray, new: np.ndarray) -> None:
        """The next equation is the derivative of one that led from a state to these, (entry, node)."""
        self._terms.old, self._terms.new, self._terms.instant = old, new, None

    def read_about(self, base: Solution) -> None:
        """The next forces are the derivatives of this solution's."""
        self._terms.old, self._terms.instant = base.values, base.instant

    def system(self, scheme: Scheme, size: float) -> StageSystem:
        return self._base.system(scheme, size)

    def renew_stand_in(self, state: np.ndarray, time: float) -> None:
        self._base.renew_stand_in(self._terms.new.mean(axis=1), time)
        self.stand_in = self._base.stand_in

    def reconsider(
        self, state: np.ndarray, time: float, iterations: int, digits: float, failed: bool
    ) -> bool:
        return failed and self._base.reconsider(self._terms.new.mean(axis=1), time, iterations, digits, True)

    def linearise(self, scheme: Scheme, size: float, states: np.ndarray, times: np.ndarray) -> None:
        self._base.linearise(scheme, size, self._terms.new[:, -len(times) :], times)


class LinearisedStresses(Stresses):
    """Their change when the fields of the run's solution `base` change by the given ones."""

    base: Solution

    def __init__(self, body: Body, of_run: Stepper, own: Stepper) -> None:
        # The derivative's own fields have no offset, such as the reference temperature.
        super().__init__(replace(body, fields=own.equations.fields), own)
        self._plain = Stresses(body, of_run)
        self._fields = self._plain.functions()

    def fill(
        self, fields: dict[str, fd.Function], state: np.ndarray, instant: Callable[[], Instant]
    ) -> dict[str, fd.Function]:
        self._plain.fill(self._fields, self.base.values, self.base.instant)
        return super().fill(fields, state, instant)

    def _change(self, value: Expr, fields: Mapping[str, Expr]) -> Expr:
        functions = [*self._fields.values(), *self._plain.origins.values()]
        return change_of(value, functions, [*(fields[name] for name in self._fields), *self.origins.values()])

    def total(self, fields: Mapping[str, Expr], in_space: bool = False) -> Expr:
        return self._change(self._plain.total(self._fields, in_space), fields)

    def fluxes(self, fields: Mapping[str, Expr]) -> list[Expr | None]:
        fluxes = self._plain.fluxes(self._fields)
        return [None if each is None else self._change(each, fields) for each in fluxes]


class DerivedStresses(Stresses):
    """Their change with a parameter, while the fields stay as they are."""

    def __init__(self, body: Body, stepper: Stepper, name: str) -> None:
        super().__init__(body, stepper)
        self._name, self._plain = name, Stresses(body, stepper)

    def total(self, fields: Mapping[str, Expr], in_space: bool = False) -> Expr:
        return derivative(self._plain.total(fields, in_space), self._name)

    def fluxes(self, fields: Mapping[str, Expr]) -> list[Expr | None]:
        return [None if each is None else derivative(each, self._name) for each in self._plain.fluxes(fields)]


def check_forces_at_start(stepper: Stepper, state: np.ndarray) -> None:
    """Before the first step, a stored amount's rate comes from the velocity alone. Collective."""
    moves = any(stepper.spaces.comm.allgather(stepper.spaces.split(state)[1].any()))
    if moves and any(term.stored for term in stepper.general.terms):
        raise InputError(
            "a force or an outflow at the very start has no derivative if there are both an initial velocity "
            "and a nonlinear or unsymmetric term with a time derivative. Leave out that reading."
        )
