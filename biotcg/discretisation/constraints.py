"""The prescribed unknowns and their values at any time."""

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError
from biotcg.formulas.evaluation import Formulas, components, is_formula, may_jump, set_time, signals_in
from biotcg.mesh.elements import Space
from biotcg.mesh.geometry import marked_nodes, node_coordinates
from biotcg.physics.problem import Problem
from biotcg.physics.terms import PRESSURE


class NodalValues:
    """An expression's values at some owned nodes of a space, for any times."""

    def __init__(
        self, expression: Expr, time: Expr, space: Space, nodes: np.ndarray, points: np.ndarray
    ) -> None:
        """`points` holds the positions of the `nodes`."""
        scalars = components(expression)
        self._time, self._nodes, self._points = time, nodes, points.T[..., None]
        self._formulas = Formulas(scalars, time) if all(map(is_formula, scalars)) else None
        self._scalars, self._signals = scalars, signals_in(expression)
        if self._formulas is None:
            self._buffer = fd.Function(fd.FunctionSpace(space.mesh(), "CG", space.ufl_element().degree()))

    def at(self, times: np.ndarray) -> np.ndarray:
        """The values, (component, node, time). Collective."""
        if self._formulas is not None:
            return self._formulas(self._points, times)
        values = np.empty((len(self._scalars), len(self._nodes), len(times)))
        for column, t in enumerate(times):
            set_time(self._time, self._signals, t)
            for row, scalar in enumerate(self._scalars):
                values[row, :, column] = self._buffer.interpolate(scalar).dat.data_ro[self._nodes]
        return values


class Constraints:
    """Dirichlet data. Where two boundaries meet, the condition that was given later holds."""

    def __init__(self, problem: Problem, spaces: Spaces) -> None:
        self._comm = spaces.comm
        self.points = node_coordinates(spaces.vector), node_coordinates(spaces.scalar)
        """The positions of the owned velocity nodes and pressure nodes."""
        self.may_jump = any(may_jump(data.value, problem._time) for data in problem._terms.prescribed)
        self.free = np.ones(spaces.size, dtype=bool)
        parts = []
        for data in problem._terms.prescribed:
            pressure = data.component == PRESSURE
            space = spaces.scalar if pressure else spaces.vector
            nodes = marked_nodes(space, data.markers)
            nodes = nodes[nodes < space.node_set.size]
            unknowns = spaces.vector_size + nodes if pressure else nodes * spaces.dimension + data.component
            self.free[unknowns] = False
            parts.append(
                (unknowns, NodalValues(data.value, problem._time, space, nodes, self.points[pressure][nodes]))
            )
        self.fixed = np.flatnonzero(~self.free)
        """The prescribed unknowns in increasing order: the displacement's, then the pressure's."""
        self.displacements = int(np.searchsorted(self.fixed, spaces.vector_size))
        """How many of them belong to the displacement."""
        self._parts = [(np.searchsorted(self.fixed, unknowns), values) for unknowns, values in parts]

    def at(self, times: np.ndarray) -> np.ndarray:
        """The prescribed displacements and pressures, (fixed unknown, time). Collective."""
        values = np.zeros((len(self.fixed), len(times)))
        for rows, part in self._parts:
            values[rows] = part.at(times)[0]
        if not all(self._comm.allgather(np.isfinite(values).all())):
            raise InputError(
                f"a prescribed boundary value is not finite between t = {times[0]:g} and {times[-1]:g}."
            )
        return values

    def profiles(self, times: np.ndarray) -> np.ndarray:
        """A function of time for each condition that jumps where it does, (condition, time). Collective."""
        return self._comm.allreduce(
            np.array([np.abs(part.at(times)[0]).sum(axis=0) for _, part in self._parts])
        )
