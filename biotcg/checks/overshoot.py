"""Warnings that a pressure or a temperature overshoots what its data allow, because the cells are too wide.

A pressure may rightly exceed all its data, as in Mandel's slab. So it is judged where the cause is certain:
in cells beside a drained face or a quick layer, which diffusion has not had the time to cross. A temperature
is judged there too, and where the flow carries it also against the range of its data. All here is collective.
"""

import itertools
import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl

from biotcg.diagnostics.solution import Solution
from biotcg.discretisation.clouds import CellSearch
from biotcg.mesh.elements import cell_values, discontinuous_family
from biotcg.mesh.nodes import NodesOn, owned
from biotcg.physics.advection import Transport
from biotcg.physics.coefficients import PRESSURE, TEMPERATURE
from biotcg.solvers.operator.blocks import Mode, reciprocal
from biotcg.timestepping.interval import is_among
from biotcg.timestepping.moves import Move
from biotcg.timestepping.stepper import Stepper

MOST_OVERSHOOT = 0.05
"""Of the range of a field's changes over the run."""
_CROSSED = 0.5
"""For each axis: diffusion has crossed a cell once its matrix of flow is this share of that of storage."""
_QUICK = 30.0
"""A layer drains its neighbours like a face if it is crossed so many times over."""
_FOLLOWED = 2.0
"""The Peclet number of a spacing of the nodes up to which a front does not overshoot."""
_UNITS = {PRESSURE: "Pa", TEMPERATURE: "K"}


class Finding(NamedTuple):
    excess: float
    time: float
    place: tuple[float, ...]
    cause: str
    """With the way out."""


class Overshoots:
    """Keeps the worst of each field, and tells of it once."""

    def __init__(self) -> None:
        self._worst: dict[str, Finding] = {}
        self._changes: dict[str, float] = {}
        """The widest range of each field's change from a sudden event."""
        self._noises: dict[str, float] = {}
        """Changes below these may be the solver's own."""
        self._allowed: np.ndarray | None = None
        """The least and the largest temperature of the data so far."""
        self._told: set[str] = set()
        self._event: tuple[float, int, np.ndarray] | None = None
        """The time of the last sudden change, the steps before it, and the unknowns then."""

    def look(self, move: Move, solution: Solution) -> None:
        stepper, before = move.stepper, move.entered or move.before
        if (
            self._event is None
            or move.entered
            or move.abrupt
            or is_among(before.time, stepper.data.series_jumps)
        ):
            self._event = before.time, before.number, stepper.spaces.unknowns(before.state)
        began, number, earlier = self._event
        count, unknowns = move.after.number - number, stepper.spaces.unknowns(move.after.state)
        for field, each in enumerate(stepper.equations.fields):
            if each.name not in _UNITS or each.name in self._told or stepper.equations.exact:
                continue
            low, high = _range(stepper, field, unknowns - earlier)
            self._changes[each.name] = max(self._changes.get(each.name, 0.0), max(high, 0) - min(low, 0))
            size = max(map(abs, _range(stepper, field, unknowns))) + each.offset
            self._noises[each.name] = max(self._noises.get(each.name, 0.0), 1e-7 * size)
            found = [self._worst[each.name]] if each.name in self._worst else []
            if count.bit_count() == 1 and count <= 64:
                found += _beside_a_face(
                    stepper, field, earlier, unknowns, began, move.after.time, move.slab.size
                )
            if each.name == TEMPERATURE and solution.context.body.material.carriers:
                found += self._beyond_the_data(move, solution, field, began)
            if found:
                self._worst[each.name] = max(found)

    def tell(self, stepper: Stepper) -> None:
        """Only now is it known whether an early overshoot matters beside all that came after it."""
        for name, (excess, time, place, cause) in self._worst.items():
            if name not in self._told and excess > MOST_OVERSHOOT * self._changes[name] > self._noises[name]:
                self._told.add(name)
                if stepper.spaces.comm.rank == 0:
                    warnings.warn(
                        f"at t = {time:g} the {name} overshoots by {excess:.3g} {_UNITS[name]}, "
                        f"{100 * excess / self._changes[name]:.0f} % of its change, near "
                        f"({', '.join(f'{x:.4g}' for x in place)}): {cause}",
                        stacklevel=3,
                    )

    def _beyond_the_data(self, move: Move, solution: Solution, field: int, began: float) -> Iterator[Finding]:
        stepper, spaces = move.stepper, move.stepper.spaces
        unknowns, held = spaces.unknowns(move.after.state), stepper.constraints.holds.along_axes
        data = [*_range(stepper, field, unknowns, held)]
        if self._allowed is None or move.entered:
            data += _range(stepper, field, spaces.unknowns((move.entered or move.before).state))
        for bore, time in itertools.product(
            stepper.general.wells.bores, move.slab.interval.times(move.slab.table.nodes)
        ):
            data += [] if (brought := bore.brought(time)) is None else [brought]
        data = [
            each for each in (*data, *(() if self._allowed is None else self._allowed)) if math.isfinite(each)
        ]
        self._allowed = np.array([min(data), max(data)])
        loads = (each for each in stepper.equations.loads if each.field == field)
        if any(not isinstance(each.value, ufl.classes.Zero) for each in loads) or min(data) == max(data):
            return
        values = unknowns[spaces.slices[field]]
        excess = (
            np.maximum(values - max(data), min(data) - values)
            * stepper.constraints.alive[spaces.slices[field]]
        )
        points = stepper.constraints.points[field]
        worst, place = max(
            spaces.comm.allreduce([(excess[i], tuple(points[i].tolist())) for i in excess.argsort()[-1:]])
        )
        known = self._worst.get(TEMPERATURE)
        if worst > MOST_OVERSHOOT * self._changes[TEMPERATURE] and (known is None or worst > known.excess):
            yield Finding(float(worst), move.after.time, place, _too_fast(solution, place, began))


def _range(
    stepper: Stepper, field: int, unknowns: np.ndarray, among: np.ndarray | bool = True
) -> tuple[float, float]:
    part = stepper.spaces.slices[field]
    values = unknowns[part][(stepper.constraints.alive & among)[part]]
    ends = np.max(
        stepper.spaces.comm.allgather([each.max(initial=-math.inf) for each in (-values, values)]), axis=0
    )
    return -float(ends[0]), float(ends[1])


def _beside_a_face(
    stepper: Stepper, field: int, earlier: np.ndarray, now: np.ndarray, began: float, time: float, size: float
) -> Iterator[Finding]:
    """The changes there should lie between the face's and those of the cells behind."""
    spaces, operator, halo = stepper.spaces, stepper.stand_in, stepper.spaces.halo
    whole, in_step = (
        Mode({key: key.symbol(1 / span) for key in operator.keys}, 0, 1) for span in (time - began, size)
    )
    if stepper.equations.fields[field].name == PRESSURE and operator.has_waves([in_step]):
        return
    steady = Mode({key: whole.weight(key) for key in operator.keys if key.steady}, 0, 1)
    flows, totals = (
        operator.cell_magnitudes([mode])[:, spaces.cell_slices[field]].sum(axis=1) for mode in (steady, whole)
    )
    crossed = (flows / np.maximum(totals - flows, 1e-30 * flows + 1e-300))[operator.cells.kinds] / (
        _CROSSED * spaces.dimension
    )
    nodes, living = spaces.local_unknowns()[:, spaces.cell_slices[field]], stepper.constraints.living[field]
    faces = stepper.constraints.holds.along_axes | (halo.accumulate(nodes[living & (crossed > _QUICK)]) > 0)
    for site in (
        term.site for term in stepper.general.terms if term.rows == field and term.rough and term.site
    ):
        faces[spaces.unknowns_at(field, owned(NodesOn(site), spaces.scalar))] = True
    values, on_face = halo.extended(now - earlier)[nodes], halo.extended(faces)[nodes] > 0  # (cell, node)
    behind = living & ~on_face.any(axis=1)
    counts, means = halo.accumulate(nodes[behind]), np.repeat(values[behind].mean(axis=1), nodes.shape[1])
    means = halo.extended(halo.accumulate(nodes[behind], means) * reciprocal(counts))[nodes]
    has_mean = halo.extended(counts)[nodes] > 0
    bounds = np.where(on_face, values, np.where(has_mean, means, np.nan))
    if (steep := stepper.equations.steep) and steep.field == field:
        # Under suction the front is steep by nature, and the matrices say nothing of its speed.
        living = living & (halo.extended(earlier)[nodes].min(axis=1) >= 0)
    judged = np.flatnonzero(living & ~behind & (crossed < 1) & has_mean.any(axis=1))
    values, bounds = values[judged], bounds[judged]
    excess = np.maximum(
        values.max(axis=1) - np.nanmax(bounds, axis=1), np.nanmin(bounds, axis=1) - values.min(axis=1)
    )
    corners, worst = cell_values(spaces.mesh.coordinates), []
    for index in excess.argsort()[-1:]:
        own, share = corners[judged[index]], crossed[judged[index]]
        width = 2 * math.sqrt(np.linalg.eigvalsh(np.cov(own.T, bias=True))[0])
        worst.append((float(excess[index]), tuple(own.mean(axis=0).tolist()), width, share))
    for largest, place, width, share in sorted(spaces.comm.allreduce(worst))[-1:]:
        way_out = (
            f"Cells of {width * math.sqrt(share):.2g} m would do there. Or take no results from before "
            f"t = {began + (time - began) / share:.2g}."
            if share
            else "No cell size would do, since nothing flows there."
        )
        yield Finding(
            largest, time, place, f"the change has not yet spread across cells of {width:.2g} m. {way_out}"
        )


def _too_fast(solution: Solution, place: tuple[float, ...], began: float) -> str:
    """Why a front overshoots there, from the flow's speed."""
    context, body = solution.context, solution.context.body
    cloud = CellSearch(body.mesh, body.field(TEMPERATURE).cells).find(np.array([place]))
    moment = context.stresses.moment(solution.functions)
    heat = Transport.at(body, moment)
    conductivity = heat.conductivity
    conductivity = ufl.tr(conductivity) / body.dimension if conductivity.ufl_shape else conductivity
    values = fd.Function(fd.VectorFunctionSpace(body.mesh, discontinuous_family(body.mesh), 0, dim=3))
    stored = body.material.diffusions[TEMPERATURE].storage
    values.interpolate(ufl.as_vector([ufl.sqrt(ufl.dot(heat.stream, heat.stream)), conductivity, stored]))
    stream, conducted, capacity = cloud.values(values)[0]
    if not conducted:
        return "nothing is conducted there, so the front is a jump, and no cell size would do."
    if not stream:
        width = 1.5 * context.spaces.degree * math.sqrt(conducted / capacity * (solution.time - began))
        return f"the change has not yet spread across the cells. Cells of {width:.2g} m would do there."
    width = _FOLLOWED * context.spaces.degree * conducted / stream
    return (
        f"the front is steeper than the cells or the steps can follow. Cells of {width:.2g} m would do "
        f"there, with steps of {width * capacity / stream:.2g} s. Any finer ones lessen it."
    )
