"""The load vectors at any time, from a few vectors that are assembled once."""

import dataclasses
import itertools

import firedrake as fd
import numpy as np
import ufl
from ufl import Form, classes
from ufl.core.expr import Expr

from biotcg import _internals
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError
from biotcg.formulas.evaluation import Formulas, components, may_jump, set_time, signals_in
from biotcg.formulas.inputs import Inputs
from biotcg.formulas.separation import separate
from biotcg.mesh.geometry import position
from biotcg.physics.forms import load_form
from biotcg.physics.problem import Problem
from biotcg.physics.terms import Load


class Loads:
    """F and G, in the order of the unknowns. Every method is collective."""

    def __init__(self, problem: Problem, spaces: Spaces) -> None:
        self._spaces, self._time = spaces, problem._time
        loads = problem._terms.loads
        self._points = PointLoads(problem, spaces)
        self.may_jump = any(may_jump(load.value, self._time) for load in loads)
        self._spread = [load for load in loads if load.point is None]
        self.inputs = Inputs(spaces.comm, [load.value for load in loads if load.site], self._time)
        scalars = [scalar for load in self._spread for scalar in components(load.value)]
        parts = separate(scalars, self._time)
        self._factors = Formulas(parts.in_time, self._time)

        # One kernel serves all terms: each is assembled with its own switch at 1 and the others at 0.
        self._switches = [fd.Constant(0.0) for _ in parts.in_time]
        self._separated = self._forms(
            [
                sum(
                    (
                        switch * _as_data(term[i])
                        for switch, term in zip(self._switches, parts.in_space, strict=True)
                    ),
                    ufl.zero(),
                )
                for i in range(len(scalars))
            ]
        )
        self._remainder = self._forms(parts.remainder) if parts.remainder else None
        self._signals = [signal for scalar in parts.remainder or [] for signal in signals_in(scalar)]
        filled = [form for form in self._separated if not form.empty()]
        self._functions = [function for form in filled for function in form.coefficients()]
        self._constants = [constant for form in filled for constant in _internals.constants_in(form)]
        self._assemble_terms()

    def at(self, times: np.ndarray) -> np.ndarray:
        """The load vectors, (unknown, time)."""
        if any(self._spaces.comm.allgather(self._inputs() != self._assembled_with)):
            self._assemble_terms()
        factors = self._factors(t=times)
        vectors = self._terms @ factors
        finite = np.isfinite(factors).all(axis=0)
        if self._remainder:
            for column, t in enumerate(times):
                set_time(self._time, self._signals, t)
                vectors[:, column] += self._assemble(self._remainder)
            finite = np.all(self._spaces.comm.allgather(np.isfinite(vectors).all(axis=0)), axis=0)
        if not finite.all():
            raise _not_finite(f"at t = {times[finite.argmin()]:g}")
        self._points.add_to(vectors, times)
        return vectors

    def profiles(self, times: np.ndarray) -> np.ndarray:
        """A few functions of time that jump where the loads do, (function, time)."""
        rows = [self._factors(t=times), *self._points.values(times)]
        if self._remainder:
            rows.append(self._spaces.comm.allreduce(np.abs(self.at(times)).sum(axis=0)))
        return np.vstack(rows)

    def _forms(self, scalars: list[Expr]) -> tuple[Form, Form]:
        """The forms for the two equations, with the loads' components replaced by these."""
        supply, spaces = iter(scalars), self._spaces
        loads: dict[bool, list[Load]] = {True: [], False: []}
        for load in self._spread:
            vector = bool(load.value.ufl_shape)
            value = (
                ufl.as_vector(list(itertools.islice(supply, spaces.dimension))) if vector else next(supply)
            )
            loads[vector].append(dataclasses.replace(load, value=value))
        tests = fd.TestFunction(spaces.vector), fd.TestFunction(spaces.scalar)
        return load_form(loads[True], spaces, *tests), load_form(loads[False], spaces, *tests)

    def _assemble(self, forms: tuple[Form, Form]) -> np.ndarray:
        vector = np.zeros(self._spaces.size)
        for form, part in zip(forms, np.split(vector, [self._spaces.vector_size]), strict=True):
            if not form.empty():
                part[:] = fd.assemble(form).dat.data_ro.reshape(-1)
        return vector

    def _assemble_terms(self) -> None:
        self._terms = np.empty((self._spaces.size, len(self._switches)))
        for column, switch in enumerate(self._switches):
            switch.assign(1.0)
            self._terms[:, column] = self._assemble(self._separated)
            switch.assign(0.0)
        if not all(self._spaces.comm.allgather(np.isfinite(self._terms).all())):
            raise _not_finite("in a part of the body")
        self._assembled_with = self._inputs()

    def _inputs(self) -> list[object]:
        """Changes when the user's loop assigns to a Constant or Function in a load."""
        versions: list[object] = [_internals.data_version(function) for function in self._functions]
        return versions + [constant.values().tobytes() for constant in self._constants]


class PointLoads:
    """Point forces and wells. Each is located on one rank, so that it counts once."""

    def __init__(self, problem: Problem, spaces: Spaces) -> None:
        self._loads = []
        for load in problem._terms.loads:
            if load.point is not None:
                weights = spaces.point_weights(load.point)[
                    slice(-1) if load.value.ufl_shape else slice(-1, None)
                ]
                touched = np.unique(weights.indices)
                formulas = Formulas(components(load.value), problem._time)
                point = position(spaces.mesh, load.point)
                self._loads.append((point, formulas, touched, weights[:, touched].toarray().T))

    def __bool__(self) -> bool:
        return bool(self._loads)

    def values(self, times: np.ndarray) -> list[np.ndarray]:
        return [formulas(point, times) for point, formulas, _, _ in self._loads]

    def add_to(self, vectors: np.ndarray, times: np.ndarray) -> None:
        for (point, _, touched, weights), values in zip(self._loads, self.values(times), strict=True):
            if not np.isfinite(values).all():
                raise _not_finite(f"at the point {tuple(point.tolist())} near t = {times[0]:g}")
            vectors[touched] += weights @ values


def _as_data(factor: Expr) -> Expr:
    """A plain number as a Constant, so that a load of another size needs no new kernel."""
    return fd.Constant(float(factor)) if isinstance(factor, classes.ScalarValue) else factor


def _not_finite(where: str) -> InputError:
    return InputError(
        f"a load is not finite {where}. Check it for a division by zero or the root of a negative number."
    )
