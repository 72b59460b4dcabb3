"""A simulation's snapshot to a checkpoint, and back."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from biotcg.checkpoints.archive import open_archive, write_archive
from biotcg.checkpoints.nodes import NodeTable
from biotcg.checkpoints.points import point_tables, read_points
from biotcg.diagnostics.energy import Energy
from biotcg.discretisation.spaces import Spaces
from biotcg.errors import InputError
from biotcg.mesh.parallel import on_all_ranks
from biotcg.timestepping.control import Pace
from biotcg.timestepping.moves import Position
from biotcg.timestepping.stepper import Stepper


@dataclass(frozen=True)
class Snapshot:
    """All that a simulation needs to go on exactly as it would have."""

    position: Position
    rates: Mapping[str | None, np.ndarray]
    """Of the unknowns at None, and of memories by their names."""
    energy: Energy
    pace: Pace | None
    pacing: list[Any] | None
    """The request for steps that `pace` belongs to."""
    notes: Any
    balances: Mapping[str, Any] | None
    """A checkpoint may lack them, and then they count from its time."""


class Checkpoints:
    """Every method is collective."""

    def __init__(self, spaces: Spaces, fields: Sequence[str]) -> None:
        self._spaces, self._fields, self._nodes = spaces, list(fields), NodeTable(spaces)

    def save(self, path: Path, snapshot: Snapshot, stepper: Stepper) -> None:
        """`stepper` is that of the phase that led to its position."""
        spaces, position = self._spaces, snapshot.position
        described, points = point_tables(stepper, position.points)
        named = {
            "integral": np.pad(position.state[: spaces.vector_size], (0, spaces.size - spaces.vector_size)),
            "unknowns": spaces.unknowns(position.state),
            **{_rate_name(name): each for name, each in snapshot.rates.items()},
            **position.copies,
            **{f"history {index}": each for index, each in enumerate(position.history)},
            **position.references,
        }
        meta = {
            "fields": self._fields,
            "columns": [
                name for name, each in named.items() for _ in range(each.shape[1] if each.ndim > 1 else 1)
            ],
            "time": position.time,
            "steps": position.number,
            "damped": position.damped,
            "history": len(position.history),
            "references": list(position.references),
            "memories": list(position.copies),
            "energy": dataclasses.asdict(snapshot.energy),
            "pace": snapshot.pace and dataclasses.asdict(snapshot.pace),
            "pacing": snapshot.pacing,
            "notes": snapshot.notes,
            "balances": snapshot.balances,
            "laws": described,
        }
        nodes = self._nodes.tables(np.column_stack(list(named.values())))
        write_archive(spaces.comm, path, meta, nodes | points)

    def load(self, path: Path, stepper_until: Callable[[float], Stepper]) -> Snapshot:
        spaces = self._spaces
        meta, columns = on_all_ranks(spaces.comm, lambda: self._read(path))
        if any(spaces.comm.allgather(columns is None)):
            raise InputError(
                f"cannot resume, since [mesh] changed: the nodes in {path} are not this mesh's, at this "
                "space degree. Restore the earlier mesh, or start anew with --output or --overwrite."
            )

        def named(name: str) -> np.ndarray:
            """(unknown, column); without columns if the checkpoint has none of that name."""
            return np.ascontiguousarray(columns[:, np.array(meta["columns"]) == name])

        state = np.concatenate([named("integral")[: spaces.vector_size, 0], named("unknowns")[:, 0]])
        history = tuple(named(f"history {index}") for index in range(meta["history"]))
        references = {name: named(name)[:, 0] for name in meta["references"]}
        copies = {name: named(name) for name in meta["memories"]}
        rates = (
            named(_rate_name(None))[:, 0] if meta["steps"] and _rate_name(None) in meta["columns"] else None
        )
        position = Position(
            meta["time"], meta["steps"], state, meta["damped"], history, references, copies, rates
        )
        return Snapshot(
            dataclasses.replace(position, points=read_points(path, stepper_until(position.time))),
            {name: named(_rate_name(name)).sum(axis=1) for name in (None, *copies)},
            Energy(**meta["energy"]),
            meta["pace"] and Pace(**meta["pace"]),
            meta["pacing"],
            meta["notes"],
            meta.get("balances"),
        )

    def _read(self, path: Path) -> tuple[dict[str, Any], Any]:
        """`meta`, and this rank's (unknown, column) or None."""
        with open_archive(path) as stored:
            fields = stored.meta["fields"]
            if len(fields) != len(self._fields) or any(
                old not in (None, new) for old, new in zip(fields, self._fields, strict=True)
            ):
                names = ", ".join(name or "one scalar" for name in fields)
                raise InputError(
                    f"cannot resume, since {path} has the fields {names}, "
                    f"and this problem has {', '.join(self._fields)}."
                )
            return stored.meta, self._nodes.columns(stored.blocks, len(stored.meta["columns"]))


def _rate_name(memory: str | None) -> str:
    return "rates" if memory is None else f"rate of the {memory}"
