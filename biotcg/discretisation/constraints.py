"""The prescribed unknowns and their values at any time."""

import functools
import operator

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from biotcg.discretisation.equations import VECTOR, Equations, Plate, Seam, Tie, Wall
from biotcg.discretisation.holds import Holds, Normals
from biotcg.discretisation.slips import SlipValues
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError
from biotcg.formulas.evaluation import (
    Formulas,
    components,
    depends_on_time,
    is_formula,
    set_time,
    signals_in,
)
from biotcg.mesh.elements import Space, scalar_space
from biotcg.mesh.geometry import node_coordinates
from biotcg.mesh.names import cell_mask
from biotcg.mesh.nodes import NodesOutside, owned
from biotcg.mesh.normals import wall_normals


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
            self._buffer = fd.Function(scalar_space(space))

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
    """What is held, and its values. Where two boundaries meet, the condition that was given later holds."""

    def __init__(self, equations: Equations, spaces: Spaces, since: float | None = None) -> None:
        """With `since`, the vector field counts from the values that its conditions had at that time."""
        self._comm = spaces.comm
        self.points = [node_coordinates(spaces.vector)] + [node_coordinates(spaces.scalar)] * spaces.scalars
        """For each field, the positions of the owned nodes."""
        self.living = [
            cell_mask(spaces.mesh, each.cells)[: spaces.mesh.cell_set.size] for each in equations.fields
        ]
        """For each field, whether it lives in each owned cell."""
        alive, prescribed, absolute = (
            np.ones(spaces.size, dtype=bool),
            *np.zeros((2, spaces.size), dtype=bool),
        )
        for index, (field, space) in enumerate(zip(equations.fields, spaces.of_fields, strict=True)):
            absent = owned(NodesOutside(field.cells), space)
            alive[spaces.unknowns_at(index, absent[:, None], np.arange(space.block_size))] = False
        parts: list[tuple[np.ndarray, NodalValues | SlipValues, np.ndarray | float]] = []
        for data in equations.prescribed:
            space = spaces.of_fields[data.field]
            nodes = owned(equations.nodes(data), space)
            unknowns = spaces.unknowns_at(data.field, nodes, data.component)
            prescribed[unknowns], absolute[unknowns] = True, not data.relative
            values = NodalValues(data.value, equations.time, space, nodes, self.points[data.field][nodes])
            counts_from = since is not None and data.field == VECTOR and data.from_start
            parts.append((unknowns, values, values.at(np.array([since]))[0] if counts_from else 0.0))
        normals = None
        if walls := [wall.site for wall in equations.all_of(Wall)]:
            site = functools.reduce(operator.or_, walls)
            normals = Normals(*wall_normals(spaces.vector, site, equations.fields[VECTOR].cells))
        links: list[Plate | Tie | Seam] = [
            *equations.all_of(Plate),
            *equations.all_of(Tie),
            *equations.all_of(Seam),
        ]
        self.holds = Holds(spaces, alive, prescribed, normals, links)
        if equations.slips:
            slips = SlipValues(equations, spaces, self.holds.basis, since)
            absolute[slips.unknowns] = True
            parts.append((slips.unknowns, slips, 0.0))
        self.alive, self.free = alive, self.holds.free
        self.fixed = np.flatnonzero(self.holds.held)
        """The prescribed unknowns in increasing order, in the constraints' basis."""
        self.bound = np.flatnonzero(self.holds.bound)
        """The unknowns along the axes on which they may exert a force."""
        self.integrated = int(np.searchsorted(self.fixed, spaces.vector_size))
        """How many of the fixed ones belong to the vector field, whose data prescribe their integral."""
        self.stays = ~absolute[self.fixed] & (self.fixed < spaces.vector_size)
        """Those among them that go on from where they are."""
        self._moves = any(
            data.relative and depends_on_time(data.value, equations.time) for data in equations.prescribed
        )
        self._parts = [
            (np.searchsorted(self.fixed, where), values, origin) for where, values, origin in parts
        ]

    def present(self, values: np.ndarray) -> np.ndarray:
        """What an array of unknowns has at the fixed ones. Collective."""
        return self.holds.basis.local(values)[self.fixed]

    def at(self, times: np.ndarray, present: np.ndarray, now: float) -> np.ndarray:
        """The prescribed values, (fixed unknown, time), given those that the fields have now. Collective."""
        values = np.zeros((len(self.fixed), len(times) + self._moves))
        for rows, part, origin in self._parts:
            values[rows] = part.at(np.append(times, now) if self._moves else times)[0] - origin
        values[self.stays] += present[self.stays, None] - values[self.stays, -1:]
        values = values[:, : len(times)]
        if not all(self._comm.allgather(np.isfinite(values).all())):
            raise InputError(
                f"a prescribed boundary value is not finite between t = {times[0]:g} and {times[-1]:g}."
            )
        return values
