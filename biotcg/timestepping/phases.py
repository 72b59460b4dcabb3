"""Steps through the phases of a problem, in each of which its cells, terms and constraints stay the same.

Cells that go simply lose their terms, which releases what they carried. Cells that come count the fields in
the vector field's equation from the values at that moment, and so do all cells of a body that starts in
equilibrium or with a given flux. Those values are a position's `references`, and act as a standing load.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from biotcg.discretisation.equations import INTEGRAL, Equations
from biotcg.discretisation.initial import inherited_cells, initial_state, later_projections
from biotcg.discretisation.point_laws import PointStates
from biotcg.discretisation.spaces import Spaces
from biotcg.mesh.names import Cells, cell_mask, names_of
from biotcg.mesh.nodes import NodesOutside, owned
from biotcg.solvers.options import StageOptions
from biotcg.timestepping.collapse import collapse
from biotcg.timestepping.data import DataInTime
from biotcg.timestepping.first_joints import (
    entered_joints,
    first_joints,
    forces_in_place,
    warn_of_release,
    with_first_tractions,
)
from biotcg.timestepping.first_points import elastic_states, started
from biotcg.timestepping.interval import is_among
from biotcg.timestepping.moves import Move, Position, StepFailed
from biotcg.timestepping.schemes import Scheme
from biotcg.timestepping.statics import (
    Equilibrium,
    answers_at_once,
    instantaneous_position,
    starts_at_once,
    static_keys,
    static_reactions,
)
from biotcg.timestepping.stepper import Stepper
from biotcg.timestepping.supports import arriving, borne_after, takes_over
from biotcg.timestepping.yielding_start import yielded

BORNE = "borne by supports"
_NEAR, _ROUGHLY = 0.005, 0.03
"""How closely a collapse is timed, of the time since its phase began: at best, and at worst."""


def reference_name(time: float | None) -> str:
    return "of the start" if time is None else f"placed at {time!r}"


def references_by_cells(
    equations: Equations, references: Mapping[str, np.ndarray]
) -> list[tuple[float | None, Cells, np.ndarray]]:
    """When they came, the cells, and the fields that they count from, for the cells that have such."""
    named = [(time, cells, reference_name(time)) for time, cells in equations.placed]
    return [(time, cells, references[name]) for time, cells, name in named if name in references]


class Phases:
    """Like a `Stepper`, it changes no position. Every method is collective."""

    def __init__(
        self,
        first: Equations,
        changes: Sequence[float],
        equations_after: Callable[[float], Equations],
        spaces: Spaces,
        scheme: Scheme,
        options: StageOptions,
        damped_steps: int | None,
        start: float,
        method: str,
    ) -> None:
        """`first` holds at the start, and `equations_after` gives those that hold just after a time.

        `method` says how initial values enter the spaces.
        """
        self.scheme, self.options, self.spaces, self.start = scheme, options, spaces, start
        self._first, self._after, self.method = first, equations_after, method
        self.changes = [time for time in changes if time >= start]
        self._damped_steps = damped_steps
        self.before_set_up: Callable[[], None] | None = None
        self.systems_wanted = self.room_for_systems = 1
        self.cuts = 0
        """How often a step has failed and was tried again with half its size."""
        self._data = functools.cache(functools.partial(DataInTime, start=start))
        self.current = self._stepper(first)
        self._entry: tuple[Position, Position] | None = None
        self._gives_way: tuple[float, np.ndarray] | None = None
        """The earliest time that is known to bring a collapse, and its mechanism."""
        self._sudden: tuple[Position, Position] | None = None

    @property
    def quasi_static(self) -> bool:
        return self.current.quasi_static

    def data_between(self, start: float, end: float) -> list[tuple[float, float, DataInTime]]:
        """For each phase in this span: when it begins and ends, and what its data do."""
        bounds = [start, *(time for time in self.changes if start < time < end), end]
        return [
            (begin, finish, self._data(self._from(begin))) for begin, finish in itertools.pairwise(bounds)
        ]

    def jumps(self, start: float, end: float, of_expressions: bool = False) -> set[float]:
        """The changes of phase, and the jumps of each phase's time series within it."""
        return set(self.changes) | {
            jump
            for begin, finish, data in self.data_between(start, end)
            for jump in (data.jumps(begin, finish) if of_expressions else data.series_jumps)
            if begin < jump < finish
        }

    def stepper_at(self, position: Position) -> Stepper:
        """That of the phase which led to a position."""
        adopt(self.stepper_until(position.time), position.references, position.points)
        return self.current

    def stepper_until(self, time: float) -> Stepper:
        """The same before the position is known, and so without its standing load."""
        self._switch(self._until(time))
        return self.current

    def prepare(self, position: Position, size: float) -> None:
        entered = self._enter(position)
        self.current.prepare(entered, size)

    def advance(self, position: Position, size: float, end: float) -> Move:
        entered = self._enter(position)
        move = self.current.advance(entered, size, end, self._after_sudden_change(entered, size, end))
        return move if entered is position else replace(move, before=position, entered=entered, abrupt=True)

    def _after_sudden_change(self, position: Position, size: float, end: float) -> Position | None:
        """Soil that yields at once under a change at a step's start takes that change in shares first."""
        stepper = self.current
        if not stepper.is_soft:
            return None
        interval = stepper.data.interval(position.time, size, end)
        begins = position.rates is None and (position.number or self._entry or not starts_at_once(stepper))
        if not (begins or stepper.data.jump_within(interval)) or not answers_at_once(stepper):
            return None
        if not self._sudden or self._sudden[0] is not position:
            at = position.time + interval.margin
            self._sudden = (
                position,
                instantaneous_position(stepper, position, at, change="the sudden change then"),
            )
        return self._sudden[1]

    def closes_in(self, position: Position, end: float, failure: StepFailed, last: bool) -> bool:
        """After a step to `end` has failed: whether shorter steps are closing in on a collapse.

        It raises that collapse once its time is known closely enough, or if this is the `last` try.
        """
        now, known = position.time, self._gives_way
        if failure.mechanism is not None:
            known = end, failure.mechanism
        if known is None or known[0] <= now:
            return False
        elapsed = end - max([self.start, *(time for time in self.changes if time <= now)])
        within = (_NEAR if failure.mechanism is not None else _ROUGHLY) * elapsed
        if known[0] - now > 1.01 * within and (last or end - now < _NEAR * elapsed):
            # So near to a collapse Newton's method may decide nothing, while a little further on it does.
            try:
                self.advance(position, within, now + within)
            except StepFailed as further:
                known = known if further.mechanism is None else (now + within, further.mechanism)
        self._gives_way = known
        if known[0] - now <= 1.01 * within:
            raise collapse(
                self.current, f"between t = {now:g} and {known[0]:g}", now, 0.0, known[1]
            ) from None
        return not last

    def reread(self, first: Equations, equations_after: Callable[[float], Equations]) -> None:
        """Go on with other equations, whose terms have the values that the user has assigned since."""
        self._first, self._after, self._entry = first, equations_after, None

    def _from(self, time: float) -> Equations:
        """Those of the step that begins at a time."""
        return self._after(max([time, *(change for change in self.changes if is_among(change, [time]))]))

    def _until(self, time: float) -> Equations:
        """Those of the step that ends at a time."""
        if time == self.start:
            return self._first
        return self._from(
            max([self.start, *(each for each in self.changes if each < time and not is_among(each, [time]))])
        )

    def _stepper(self, equations: Equations) -> Stepper:
        stepper = Stepper(equations, self.spaces, self.scheme, self.options, self._damped_steps, self.start)
        stepper.data = self._data(equations)
        return stepper

    def _switch(self, equations: Equations) -> None:
        if equations is not self.current.equations:
            self.current.release()
            self.current = self._stepper(equations)
        self.current.before_set_up = self.before_set_up
        self.current.systems_wanted, self.current.room_for_systems = (
            self.systems_wanted,
            self.room_for_systems,
        )

    def _enter(self, position: Position) -> Position:
        """The position as the next step's phase has it."""
        equations = self._from(position.time)
        if equations is self._until(position.time):
            entered = position
        elif self._entry and self._entry[0] is position:
            entered = self._entry[1]
        else:
            earlier = self.stepper_at(position)
            self._switch(equations)
            state = carried_state(earlier, self.current, position.state, self.start, self.method)
            entered = changed(earlier, self.current, position, state)
            adopt(self.current, entered.references, entered.points)
            entered = with_points(self.current, entered)
            if not self.current.ringing.is_possible or not _is_sudden(earlier, self.current, position):
                entered = replace(entered, damped=position.damped, rates=position.rates)
            self._entry = position, entered
        self._switch(equations)
        adopt(self.current, entered.references, entered.points)
        return entered


def _is_sudden(earlier: Stepper, later: Stepper, position: Position) -> bool:
    """Whether the body feels a change of phase at once: in what holds it, or in a force or a flow."""
    spaces, constraints, time = later.spaces, later.constraints, np.array([position.time])
    same = all(
        np.array_equal(getattr(earlier.constraints, name), getattr(constraints, name))
        for name in ("alive", "fixed", "bound")
    )
    if (
        position.rates is None
        or earlier.equations.memories != later.equations.memories
        or [each.name for each in earlier.equations.laws] != [each.name for each in later.equations.laws]
        or [each.label for each in earlier.laws.joints] != [each.label for each in later.laws.joints]
        or not all(spaces.comm.allgather(same))
    ):
        return True
    sides = [
        [
            each.left_side(position.state, position.rates, each.remembered(position, {}))
            + each.general_forces(position.state, position.time, position.rates),
            each.loads.at(time)[:, 0],
        ]
        for each in (earlier, later)
    ]
    forces = constraints.holds.basis.contract(np.subtract(*sides[1]) - np.subtract(*sides[0]))
    fields, gaps = spaces.undifferentiated(position.state), np.zeros(spaces.size)
    present = constraints.present(fields)
    gaps[constraints.fixed] = constraints.at(time, present, position.time)[:, 0] - present
    sizes = [
        [np.abs(each[part]).max(initial=0) for part in spaces.slices]
        for each in (forces * constraints.free, gaps, np.abs(sides).max(axis=(0, 1)), fields)
    ]
    found = np.max(spaces.comm.allgather(sizes), axis=0)
    return bool((found[:2] > 1e-9 * found[2:]).any())


def first_position(
    stepper: Stepper, start: float, given: np.ndarray, further: np.ndarray | float = 0.0
) -> Position:
    """From the given initial state. `further` adds to the right side of a static state that comes first."""
    equations, spaces, name, state = stepper.equations, stepper.spaces, reference_name(None), given.copy()
    if equations.equilibrium:
        equilibrium = Equilibrium(stepper, start)
        fields, borne = equilibrium.solve(state, further - forces_in_place(stepper, state)[:, None])
        state[2 * spaces.vector_size :] = fields[spaces.vector_size :]
        points: PointStates = first_joints(stepper, state, fields)
        fields[: spaces.vector_size] *= -1
        fields[spaces.vector_size :] *= equations.prestressed
        adopt(stepper, references := {name: fields, BORNE: borne}, points)
        if equations.laws:
            moved, residual, points = yielded(stepper, state, start, points)
            fields[: spaces.vector_size] -= moved
            adopt(
                stepper,
                references := {name: fields, BORNE: borne + residual * equilibrium.supported()},
                points,
            )
        warn_of_release(stepper, points, state, start)
        copies = stepper.copies_at(state, {})
        return with_first_tractions(
            stepper, Position(start, 0, state, None, (), references, copies, None, points)
        )
    references = {name: spaces.undifferentiated(state)} if equations.prestressed else {}
    adopt(stepper, references, points := first_joints(stepper, state))
    warn_of_release(stepper, points, state, start)
    copies = stepper.copies_at(state, {}, None if equations.prestressed else state)
    position = with_points(stepper, Position(start, 0, state, None, (), references, copies, None, points))
    if not starts_at_once(stepper):
        return position
    position = instantaneous_position(stepper, position, stepper.first_reading(start), further)
    moved = position.state - given if equations.prestressed else position.state
    return replace(position, copies=stepper.copies_at(position.state, {}, moved))


def with_points(stepper: Stepper, position: Position) -> Position:
    """With those of this phase's laws: as they are for a region that stays, and new for one that comes."""
    laws, known = stepper.laws, position.points
    of_joints = {each.name: known[each.name] for each in stepper.joints.all}
    if not laws:
        return replace(position, points=of_joints)
    new = elastic_states(laws, position.state, stepper.general.references, known)
    points = {**known, **started(laws, new, position.time)[0]}
    return replace(position, points={region.name: points[region.name] for region in laws.regions} | of_joints)


def inherited_unknowns(earlier: Stepper, later: Stepper) -> np.ndarray:
    """Marks those that keep their values at a change of phase. Collective."""
    spaces, kept = later.spaces, earlier.constraints.alive & later.constraints.alive
    for field, space in enumerate(spaces.of_fields):
        cells = inherited_cells(earlier.equations, later.equations, field)
        if cells != earlier.equations.fields[field].cells:
            fresh = owned(NodesOutside(cells), space)
            kept[spaces.unknowns_at(field, fresh[:, None], np.arange(space.block_size))] = False
    return kept


def carried_state(
    earlier: Stepper, later: Stepper, state: np.ndarray, start: float, method: str
) -> np.ndarray:
    """A state as the next phase has it. New cells start at rest, with the scalars' initial values."""
    spaces, cut = later.spaces, later.spaces.vector_size
    fresh = initial_state(later.equations, spaces, later.constraints, start, "interpolation")
    fresh[: 2 * cut] = 0
    kept = inherited_unknowns(earlier, later)
    carried = np.where(np.append(kept[:cut], kept), state, fresh)
    if names_of(spaces.mesh).faces:
        _share_with_twins(later, carried, kept)
    if method != "interpolation":
        for projection in later_projections(earlier.equations, later.equations, spaces, state, start):
            projection.correct(carried)
    return carried


def _share_with_twins(stepper: Stepper, state: np.ndarray, kept: np.ndarray) -> None:
    """A new node on an interface starts where the old one that faces it is, as if they were one."""
    holds, spaces = stepper.constraints.holds, stepper.spaces
    counts = holds.over_ties(kept * 1.0, facing=True)
    new = holds.alive & ~kept & (counts > 0)
    for values, own in ((state[: spaces.size], new & (spaces.signs > 0)), (spaces.unknowns(state), new)):
        values[own] = holds.over_ties(values * kept, facing=True)[own] / counts[own]


def changed(
    earlier: Stepper, later: Stepper, position: Position, state: np.ndarray, further: np.ndarray | float = 0.0
) -> Position:
    """As the next phase has it, with its state. `further` is as for `static_reactions`."""
    spaces, time = later.spaces, position.time
    arrivals = [time for time, _ in later.equations.placed if time is not None]
    references = {reference_name(time): spaces.undifferentiated(state) for time in arrivals}
    references |= position.references
    if BORNE in references or arriving(earlier.equations, later.equations):
        taken = takes_over(earlier, later)
        reactions = (
            static_reactions(earlier, position.state, time, further, position.points)[1] if taken else 0.0
        )
        borne = references.get(BORNE, np.zeros(spaces.size))
        references[BORNE] = borne_after(earlier, later, borne, reactions, time)
    copies = later.copies_at(state, position.copies)
    points = {**position.points, **entered_joints(earlier, later, position, state)}
    return Position(
        time, position.number, state, later.damped_after_jump, (), references, copies, None, points
    )


def adopt(stepper: Stepper, references: Mapping[str, np.ndarray], points: PointStates | None = None) -> None:
    """Turn the references, and what joints without a law carry, into the stepper's standing load."""
    if stepper.references is references or not (references or stepper.joints.all):
        return
    operator, spaces = stepper.operator.in_cells, stepper.spaces
    springs = [key for key in operator.keys if key.power == INTEGRAL]
    standing, later = references.get(BORNE, 0) * stepper.constraints.alive * 1.0, []
    for time, cells, fields in references_by_cells(stepper.equations, references):
        items = operator.cells_among(cell_mask(spaces.mesh, cells)[: spaces.mesh.cell_set.size])
        standing += operator.sum_of(static_keys(operator), 1, items)(fields)[:, 0]
        if time is not None:
            forces = operator.sum_of(springs, 1, items)(fields)[:, 0]
            later.append((forces, spaces.comm.allreduce(forces @ fields) / 2))
    if stepper.joints.all:
        stepper.joints.states = points or {}
        later.append(stepper.joints.standing())
        standing += later[-1][0]
    standing[spaces.vector_size :] = 0
    stepper.references, stepper.loads.standing = references, standing
    stepper.general.references = {
        time: fields for time, _, fields in references_by_cells(stepper.equations, references)
    }
    stepper.placed = None
    if later:
        stepper.placed = np.sum([each[0] for each in later], axis=0), sum(each[1] for each in later)
