"""What the points of laws and joints remember, as rows with keys that are free of the number of ranks."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from biotcg.checkpoints.archive import open_archive
from biotcg.checkpoints.layout import NodeRows, Stored, points_kind
from biotcg.checkpoints.nodes import fill_from
from biotcg.discretisation.point_laws import PointLaw, PointState, PointStates
from biotcg.errors import InputError
from biotcg.mesh.elements import cell_values
from biotcg.mesh.parallel import on_all_ranks
from biotcg.timestepping.stepper import Stepper

_ADVICE = "Restore the earlier material, or start anew."


class _Holder(NamedTuple):
    """A region with a law, or a joint."""

    name: str
    label: str
    keys: np.ndarray
    law: PointLaw | None
    """None for a joint, whose points all ranks have."""


def _holders(stepper: Stepper) -> list[_Holder]:
    found = [_Holder(each.name, each.label, each.keys, None) for each in stepper.joints.all]
    for region in stepper.laws.regions:
        centres, points = cell_values(stepper.spaces.mesh.coordinates).mean(axis=1), region.points
        keys = np.hstack([points.x, np.repeat(centres[points.cells], points.count, axis=0)])
        found.append(_Holder(region.name, region.term.label, keys, region.law))
    return found


def point_tables(stepper: Stepper, states: PointStates) -> tuple[list[dict[str, Any]], dict[str, NodeRows]]:
    """The entry "laws" of `meta`, and this rank's rows for each of its entries. Collective."""
    described, tables = [], {}
    for index, holder in enumerate(_holders(stepper)):
        arrays, own = (
            states[holder.name].arrays(),
            slice(None if holder.law or not stepper.spaces.comm.rank else 0),
        )
        widths = {name: each.shape[1] for name, each in arrays.items()}
        described.append({"region": holder.name, "label": holder.label, "widths": widths})
        tables[points_kind(index)] = [holder.keys[own], np.hstack(list(arrays.values()))[own]]
    return described, tables


def read_points(path: Path, stepper: Stepper) -> PointStates:
    """For the stepper of the checkpoint's phase. Collective."""
    comm, holders = stepper.spaces.comm, _holders(stepper)
    totals = [comm.allreduce(len(each.keys)) if each.law else len(each.keys) for each in holders]

    def read() -> PointStates:
        with open_archive(path) as stored:
            _require_same(path, stored.meta["laws"], holders)
            return {
                each.name: _state(path, stored, each, total)
                for each, total in zip(holders, totals, strict=True)
            }

    return on_all_ranks(comm, read)


def _require_same(path: Path, described: list[Mapping[str, Any]], holders: list[_Holder]) -> None:
    stored = {each["region"]: each["label"] for each in described}
    for each in (each for each in holders if each.name not in stored):
        what = f"{each.label} has a law or k0" if each.law else f"the problem has the {each.label}"
        raise InputError(f"cannot resume, since {what}, and {path} has no state for it. {_ADVICE}")
    for name in sorted(stored.keys() - {each.name for each in holders}):
        raise InputError(
            f"cannot resume, since {path} has the state of a law for {stored[name]}, which has none now. "
            + _ADVICE
        )


def _state(path: Path, stored: Stored, holder: _Holder, total: int) -> PointState:
    index = [each["region"] for each in stored.meta["laws"]].index(holder.name)
    widths, blocks = stored.meta["laws"][index]["widths"], stored.blocks[points_kind(index)]
    values = np.empty((len(holder.keys), sum(widths.values())))
    if sum(block.rows for block in blocks) != total or not fill_from([holder.keys, values], blocks):
        raise InputError(
            f"cannot resume, since {holder.label} has other {'cells' if holder.law else 'points'} than it "
            f"had in {path}. Restore the earlier regions, or start anew."
        )
    arrays = np.split(values, np.cumsum(list(widths.values()))[:-1], axis=1)
    state = PointState(**dict(zip(widths, map(np.ascontiguousarray, arrays), strict=True)))
    if holder.law and (count := holder.law.start(state.stress)[0].shape[1]) != widths["variables"]:
        raise InputError(
            f"cannot resume, since the law of {holder.label} has {count} variables, and that in {path} "
            f"had {widths['variables']}. {_ADVICE}"
        )
    return state
