"""The sums that become a gradient: the derivatives of terms and loads by the controls, under multipliers."""

from collections.abc import Iterable, Sequence

import firedrake as fd
import numpy as np
import ufl

from biotcg.discretisation.equations import Block, Equations, Load
from biotcg.discretisation.kinds import bilinear
from biotcg.discretisation.spaces import Spaces
from biotcg.discretisation.weak_form import form_of, load_form
from biotcg.errors import InputError
from biotcg.formulas.evaluation import set_time, signals_in
from biotcg.inverse.forms import Slope, slopes_of
from biotcg.inverse.operands import Operands
from biotcg.mesh.elements import set_values
from biotcg.mesh.names import Cells


class Gradient:
    """A Cofunction for each control. Collective."""

    def __init__(self, spaces: Spaces, controls: Sequence[fd.Function]) -> None:
        self.spaces, self.controls = spaces, controls
        self.sums = [fd.Cofunction(each.function_space().dual()) for each in controls]
        self._slopes: dict[ufl.Form, list[Slope]] = {}
        self._phases: dict[Equations, PhaseGradient] = {}
        self._seen: set[fd.Function] = set()

    def of_phase(self, equations: Equations) -> "PhaseGradient":
        if equations not in self._phases:
            self._phases[equations] = PhaseGradient(self, equations)
        return self._phases[equations]

    def depends(self, value: ufl.core.expr.Expr | ufl.Form) -> bool:
        """Whether a control stands in it. That control then counts as used."""
        found = {each for each in ufl.algorithms.extract_coefficients(value) if each in self.controls}
        self._seen |= found
        return bool(found)

    def add_form(self, form: ufl.Form, factor: float) -> None:
        if form not in self._slopes:
            self.depends(form)
            self._slopes[form] = slopes_of(form, self.controls)
        self.add_slopes(self._slopes[form], factor)

    def add_slopes(self, slopes: Sequence[Slope], factor: float) -> None:
        for total, slope in zip(self.sums, slopes, strict=True):
            if slope is not None:
                total.dat.data[:] += factor * slope()

    def unused(self) -> list[fd.Function]:
        """The controls that none of the forms so far has held."""
        return [each for each in self.controls if each not in self._seen]


class PhaseGradient:
    """Adds what comes of the blocks and the loads of one phase. Collective.

    Multipliers are (unknown, column), and belong to equations with the blocks' signs.
    """

    def __init__(self, gradient: Gradient, equations: Equations) -> None:
        self._gradient, self._equations, self._spaces = gradient, equations, gradient.spaces
        given = [each.value for each in equations.prescribed]
        given += [each for field in equations.fields for each in field.initial]
        if any(map(gradient.depends, given)):
            raise InputError(
                "a control may stand in materials, terms and loads, but not in prescribed or initial values."
            )
        self._tests = [fd.Function(space) for space in self._spaces.of_fields]
        self._operands: dict[Block, fd.Function] = {}
        self._terms = [each for each in equations.integrals if gradient.depends(bilinear(each, self._spaces))]
        self._forms: dict[Cells, ufl.Form] = {}
        self._loads = self._of_loads(equations.loads)

    def _of_loads(self, loads: Iterable[Load]) -> tuple[ufl.Form, list[ufl.core.expr.Expr]]:
        own = [load for load in loads if self._gradient.depends(load.value)]
        signals = [signal for load in own for signal in signals_in(load.value)]
        return load_form(self._equations, own, self._spaces, self._tests), signals

    def _operand(self, block: Block) -> fd.Function:
        return self._operands.setdefault(block, fd.Function(self._spaces.of_fields[block.columns]))

    def _test_with(self, multipliers: np.ndarray) -> None:
        for function, part in zip(self._tests, self._spaces.slices, strict=True):
            set_values(function, self._spaces.signs[part] * multipliers[part])

    def add_terms(self, multipliers: np.ndarray, operands: Operands, cells: Cells = None) -> None:
        """Of the blocks on the left side, perhaps of some cells alone."""
        if cells not in self._forms:
            tests = self._tests if cells is None else [self._spaces.indicator(cells) * w for w in self._tests]
            self._forms[cells] = form_of(self._terms, self._spaces, self._operand, tests)
        values = {block: operands(block) for block in self._operands}
        for column in range(multipliers.shape[1] if values else 0):
            self._test_with(multipliers[:, column])
            for block, function in self._operands.items():
                own, part = values[block], self._spaces.slices[block.columns]
                set_values(function, 0 if own is None else own[part, column])
            self._gradient.add_form(self._forms[cells], -1.0)

    def add_loads(
        self, multipliers: np.ndarray, times: Iterable[float], loads: Iterable[Load] | None = None
    ) -> None:
        """Of all loads on the right side, or of these. Each column has its time."""
        form, signals = self._loads if loads is None else self._of_loads(loads)
        for column, time in enumerate(() if form.empty() else times):
            self._test_with(multipliers[:, column])
            set_time(self._equations.time, signals, time)
            self._gradient.add_form(form, 1.0)
