"""The load vectors at any time, from a few vectors that are assembled once."""

import dataclasses

import firedrake as fd
import numpy as np
import ufl
from ufl import Form, classes
from ufl.core.expr import Expr

from biotcg import _internals
from biotcg.discretisation.equations import Equations, Load
from biotcg.discretisation.gradients import gradient_weights
from biotcg.discretisation.spaces import Spaces
from biotcg.discretisation.weak_form import load_form
from biotcg.discretisation.wells import load_weights
from biotcg.errors import InputError
from biotcg.formulas.evaluation import Formulas, set_time, signals_in
from biotcg.formulas.separation import separate
from biotcg.mesh.points import position


class Loads:
    """The right side, in the order of the unknowns. Every method is collective."""

    def __init__(self, equations: Equations, spaces: Spaces) -> None:
        self._equations, self._spaces, self._time = equations, spaces, equations.time
        loads = equations.loads
        self.points = PointLoads(equations, spaces)
        self._spread = [load for load in loads if load.point is None]
        scalars = [scalar for load in self._spread for scalar in load.scalars]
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
        self._remainder = self._forms(parts.remainder) if parts.remainder else []
        self.separate = not self._remainder
        """Whether each is a sum of products of a function of x and a function of t."""
        self._signals = [signal for scalar in parts.remainder or [] for signal in signals_in(scalar)]
        filled = [form for form in self._separated if not form.empty()]
        self._functions = [function for form in filled for function in form.coefficients()]
        self._constants = [constant for form in filled for constant in _internals.constants_in(form)]
        self.standing: np.ndarray | None = None
        """A further load that stays the same."""
        self._assemble_terms()

    def at(self, times: np.ndarray, mix: np.ndarray | None = None) -> np.ndarray:
        """The load vectors, (unknown, time); or their combinations by a (time, column) matrix."""
        mix = np.eye(len(times)) if mix is None else mix
        vectors = self.of_forms(times, mix)
        self.points.add_to(vectors, times, mix)
        if self.standing is not None:
            vectors += np.outer(self.standing, mix.sum(axis=0))
        return vectors

    def of_forms(self, times: np.ndarray, mix: np.ndarray) -> np.ndarray:
        """Their part that acts over volumes and facets, and so can be stated in UFL."""
        if any(self._spaces.comm.allgather(self._inputs() != self._assembled_with)):
            self._assemble_terms()
        factors = self._factors(t=times)
        for t in times[~np.isfinite(factors).all(axis=0)][:1]:
            raise _not_finite(f"at t = {t:g}")
        vectors = self._terms @ (factors @ mix)
        for t, shares in zip(times, mix, strict=True) if self._remainder else ():
            set_time(self._time, self._signals, t)
            vector = self._assemble(self._remainder)
            if not all(self._spaces.comm.allgather(np.isfinite(vector).all())):
                raise _not_finite(f"at t = {t:g}")
            vectors += np.outer(vector, shares)
        return vectors

    def totals(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loads' totals are the product of these: (component of a field, term) and (term, time).

        They leave out the standing load, and those in which x and t do not separate.
        """
        return self._totals, np.vstack([self._factors(t=times), *self.points.values(times)])

    def _forms(self, scalars: list[Expr]) -> list[Form]:
        """The form of each field's equation, with the loads' components replaced by these."""
        supply, spaces = iter(scalars), self._spaces
        loads: list[list[Load]] = [[] for _ in spaces.of_fields]
        for load in self._spread:
            entries = np.empty(load.value.ufl_shape, dtype=object)
            for index in np.ndindex(entries.shape):
                entries[index] = next(supply)
            value = ufl.as_tensor(entries.tolist()) if entries.shape else entries[()]
            loads[load.field].append(dataclasses.replace(load, value=value))
        tests = [fd.TestFunction(space) for space in spaces.of_fields]
        return [load_form(self._equations, own, spaces, tests) for own in loads]

    def _assemble(self, forms: list[Form]) -> np.ndarray:
        vector = np.zeros(self._spaces.size)
        for form, part in zip(forms, self._spaces.slices, strict=True):
            if not form.empty():
                vector[part] = fd.assemble(form).dat.data_ro.reshape(-1)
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
        self._totals = np.hstack([self._spaces.summed_by_component(self._terms), *self.points.totals])

    def _inputs(self) -> list[object]:
        """Changes when the user's loop assigns to a Constant or Function in a load."""
        versions: list[object] = [_internals.data_version(function) for function in self._functions]
        return versions + [constant.values().tobytes() for constant in self._constants]


class PointLoads:
    """Loads at points. Each is located on one rank, so that it counts once."""

    def __init__(self, equations: Equations, spaces: Spaces) -> None:
        self._loads, self.totals, self._labels = [], [], []
        for load in equations.loads:
            if load.point is not None:
                if load.screen:
                    weights = load_weights(load.screen, spaces, load.of_heads)
                elif len(load.value.ufl_shape) == 2:
                    weights = gradient_weights(
                        spaces, load.point, equations.cells_of(load), len(load.value[0, :])
                    )
                else:
                    living = [each.cells for each in equations.fields]
                    weights = spaces.point_weights([load.point], living)[spaces.components(load.field)]
                touched = np.unique(weights.indices)
                formulas = Formulas(load.scalars, equations.time)
                point = position(spaces.mesh, load.point)
                self._loads.append((point, formulas, touched, weights[:, touched].toarray().T))
                totals = np.zeros((spaces.slot_components[-1] + 1, weights.shape[0]))
                if len(load.value.ufl_shape) < 2:
                    totals[spaces.components(load.field)] = np.eye(weights.shape[0])
                totals *= spaces.comm.allreduce(weights.sum()) if load.screen else 1
                self.totals.append(totals)
                self._labels.append(None if load.screen else load.label)

    def reach(self, marked: np.ndarray) -> list[tuple[str, bool]]:
        """The label of each but the wells, and whether it acts on any of the marked unknowns of this rank."""
        found = [(np.abs(weights[marked[touched]]) > 1e-9).any() for _, _, touched, weights in self._loads]
        return [
            (label, bool(acts)) for label, acts in zip(self._labels, found, strict=True) if label is not None
        ]

    def values(self, times: np.ndarray) -> list[np.ndarray]:
        return [formulas(point, times) for point, formulas, _, _ in self._loads]

    def add_to(self, vectors: np.ndarray, times: np.ndarray, mix: np.ndarray) -> None:
        for (point, _, touched, weights), values in zip(self._loads, self.values(times), strict=True):
            if not np.isfinite(values).all():
                raise _not_finite(f"at the point {tuple(point.tolist())} near t = {times[0]:g}")
            vectors[touched] += weights @ (values @ mix)


def _as_data(factor: Expr) -> Expr:
    """A plain number as a Constant, so that a load of another size needs no new kernel."""
    return fd.Constant(float(factor)) if isinstance(factor, classes.ScalarValue) else factor


def _not_finite(where: str) -> InputError:
    return InputError(
        f"a load is not finite {where}. Check it for a division by zero or the root of a negative number."
    )
