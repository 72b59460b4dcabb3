"""The quantities whose error is asked for: how a run reads each, and the load that stands for it."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from biotcg.diagnostics.solution import Context
from biotcg.diagnostics.state import State, solution_of
from biotcg.discretisation.equations import VECTOR
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError, suggestion
from biotcg.inverse.objectives import FormObjective, Functional, Piece
from biotcg.mesh.elements import basis
from biotcg.mesh.geometry import bounding_box
from biotcg.mesh.names import find_site
from biotcg.mesh.nodes import NodesOn, owned
from biotcg.mesh.points import Point, is_inside, locate, position
from biotcg.physics.conditions.anchor import Anchor
from biotcg.physics.conditions.point_force import PointForce
from biotcg.physics.conditions.point_source import PointHeatSource, PointSource
from biotcg.physics.conditions.well import Well
from biotcg.physics.model import Model
from biotcg.results.probes import (
    AnyProbe,
    BoundaryProbe,
    InterfaceProbe,
    PointProbe,
    Probes,
    field_places,
    keys_of,
    with_own_probes,
)
from biotcg.results.wishes import is_same_time
from biotcg.simulation import Simulation

SAFETY, FUNCTIONAL = "safety", "functional"


class Push(NamedTuple):
    """By reciprocity, the body's answer to this says how much an error in each place changes a goal."""

    loads: np.ndarray
    """An array of unknowns."""
    held: np.ndarray
    """The same for the values of prescribed fields."""
    is_to_scale: bool = False
    """Whether it is the goal's own derivative, and not merely like that."""


class Goal(Protocol):
    """One serves for one run. Every method is collective."""

    names: list[str]

    def read(self, simulation: Simulation, state: State) -> Sequence[float]:
        """At the start and after each step. A value that is not asked for then is NaN."""

    def push(self, name: str, context: Context) -> Push: ...


def goals_of(
    of: Sequence[str] | Functional,
    probes: Sequence[AnyProbe],
    model: Model,
    times: Sequence[float],
    pushes: bool,
) -> list[Goal]:
    """`times` are those of the factors of safety, and the last is the run's end."""
    if isinstance(of, Functional):
        return [_OfForm(of, times[-1], pushes)]
    if (
        isinstance(of, str)
        or not np.iterable(of)
        or not len(of)
        or not all(isinstance(each, str) for each in of)
    ):
        raise InputError('of must be a list of columns, such as ["top.u_y"], or a biotcg.Functional.')
    columns = [each for each in dict.fromkeys(of) if each != SAFETY]
    goals: list[Goal] = [Columns(columns, probes, model)] if columns else []
    return goals + [OfSafety(times)] * (SAFETY in of)


class Columns:
    def __init__(self, names: list[str], probes: Sequence[AnyProbe], model: Model) -> None:
        known = {
            f"{probe.name}.{key}": (probe, key)
            for probe in with_own_probes(probes, model)
            for key in keys_of(probe, model.body)
        }
        for name in (name for name in names if name not in known):
            raise InputError(f'no probe has the column "{name}". {suggestion(name, [*known, SAFETY])}')
        self.names, self._known, self._model = names, known, model
        self._probes = Probes(list({known[name][0].name: known[name][0] for name in names}.values()))

    def read(self, simulation: Simulation, state: State) -> list[float]:
        row = self._probes.row(state)
        return [row[name] for name in self.names]

    def push(self, name: str, context: Context) -> Push:
        (probe, key), spaces, model = self._known[name], context.spaces, self._model
        is_own = (
            isinstance(probe, BoundaryProbe)
            or isinstance(probe, PointProbe)
            and key in field_places(model.body)
        )
        found, width = (
            Push(np.zeros(spaces.size), np.zeros(spaces.size), is_own and key[:2] != "v_"),
            spaces.dimension,
        )
        if isinstance(probe, BoundaryProbe):
            place = keys_of(probe, model.body).index(key)
            field, component = (VECTOR, place) if place < width else (1 + place - width, 0)
            nodes = owned(NodesOn(find_site(spaces.mesh, probe.on)), spaces.of_fields[field])
            found.held[spaces.unknowns_at(field, nodes, component)] = 1
            return found
        points = [probe.at] if isinstance(probe, PointProbe | InterfaceProbe) else self._ends_of(probe.name)
        field, components, is_slope = self._reads(key)
        for point in (each for each in points if isinstance(each, str) or is_inside(spaces.mesh, each)):
            found.loads[:] += _point_load(spaces, point, field, components, is_slope)
        return found

    def _ends_of(self, name: str) -> list[Point]:
        """Of a well or an anchor."""
        own = [
            each for each in self._model.conditions if isinstance(each, Well | Anchor) and each.name == name
        ]
        ends = (
            [each.start for each in own]
            + [each.end for each in own]
            + [getattr(each, "at", None) for each in own]
        )
        return [each for each in ends if each is not None]

    def _reads(self, key: str) -> tuple[int, list[int], bool]:
        """The field that a column follows, its components, and whether it follows their slopes."""
        width, places = self._model.body.dimension, field_places(self._model.body)
        place = places.get(
            {"rate": "p", "saturation": "p"}.get(key, key.replace("a_", "u_", key.startswith("a_")))
        )
        if place is None:
            return VECTOR, list(range(width)), not key.startswith(("slip", "opening", "force"))
        return (
            (VECTOR, [place[0] % width], False)
            if place[0] < 2 * width
            else (1 + place[0] - 2 * width, [0], False)
        )

    def at_point_load(self, name: str) -> bool:
        """Whether it reads a field at the very point at which a load on that field acts."""
        (probe, key), mesh = self._known[name], self._model.body.mesh
        kinds = {"p": PointSource, "T": PointHeatSource}.get(key, PointForce)
        if not isinstance(probe, PointProbe) or key not in ("p", "T") and self._reads(key)[0] != VECTOR:
            return False
        near = 1e-9 * np.linalg.norm(np.subtract(*bounding_box(mesh)))
        return any(
            np.linalg.norm(position(mesh, each.at) - position(mesh, probe.at)) <= near
            for each in self._model.conditions
            if type(each) is kinds and getattr(each, "field", None) is None
        )


def _point_load(
    spaces: Spaces, point: Point, field: int, components: list[int], is_slope: bool
) -> np.ndarray:
    """An array of unknowns. That of a slope has a part along each of the cell's axes."""
    space, found = spaces.of_fields[field], locate(spaces.mesh, point)
    cells = [found[0]] if found else []
    local = np.zeros((len(cells), space.block_size, space.cell_node_map().arity))
    for component in components if found else ():
        assert found
        weights = (
            sum(
                (1 + axis + component) ** 0.5
                * (-1) ** (axis * component)
                * basis(space, found[1][None], axis)
                for axis in range(spaces.dimension)
            )
            if is_slope
            else basis(space, found[1][None])
        )
        local[0, component] = np.ravel(weights)[spaces.layout.orders[field][found[0]]]
    unknowns = spaces.local_unknowns()[cells][:, spaces.cell_slices[field]]
    return spaces.halo.accumulate(unknowns, local.reshape(unknowns.shape))


class OfSafety:
    """A mechanism is its own answer to the push."""

    def __init__(self, times: Sequence[float]) -> None:
        self.names, self._times = [SAFETY], times
        self.mechanisms: dict[float, np.ndarray] = {}

    def read(self, simulation: Simulation, state: State) -> list[float]:
        if not any(is_same_time(state.time, each) for each in self._times):
            return [math.nan]
        found = simulation.safety()
        self.mechanisms[state.time] = np.nan_to_num(found.mechanism.dat.data_ro.ravel())
        return [found.factor]

    def push(self, name: str, context: Context) -> Push:
        return Push(np.zeros(context.spaces.size), np.zeros(context.spaces.size))


class _OfForm:
    def __init__(self, functional: Functional, end: float, pushes: bool) -> None:
        self.names, self._functional, self._end, self._pushes = [FUNCTIONAL], functional, end, pushes
        self._sum, self._is_read = 0.0, False

    def read(self, simulation: Simulation, state: State) -> list[float]:
        solution, times = solution_of(state), self._functional.times
        if solution.slab is None:
            self._form = FormObjective(self._functional, solution.context, state.time, self._end)
            self._slopes = np.zeros(len(solution.values))
        piece = Piece.until(solution)
        self._sum += self._form.value(piece)
        if self._pushes:
            self._slopes += self._form.slopes(piece).sum(axis=1)
        last = self._end if times is None else max(times)
        is_due = not self._is_read and (state.time >= last or is_same_time(state.time, last))
        self._is_read |= is_due
        return [self._sum if is_due else math.nan]

    def push(self, name: str, context: Context) -> Push:
        spaces = context.spaces
        loads = spaces.unknowns(self._slopes).copy()
        loads[: spaces.vector_size] += self._slopes[: spaces.vector_size]
        return Push(loads, 0 * loads)
