"""Checkpoints: one NumPy archive, replaced atomically, that any number of ranks can read.

Format 1 holds `meta` (JSON) and, for the nodes of u and v ("vector") and of p ("scalar"), the arrays
`KIND_keys` and `KIND_values`, with a row for each node. A key is the node's position followed by the
mean centre of its cells, which tells the two sides of a crack apart. The mesh is not stored: it is
built again from the case, hierarchy and all, and its nodes find their rows by their keys.
"""

import dataclasses
import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from biotcg.diagnostics.energy import Energy
from biotcg.errors import InputError
from biotcg.files import replacing
from biotcg.mesh.elements import cell_values
from biotcg.mesh.parallel import on_all_ranks, on_first_rank
from biotcg.simulation import Simulation, Snapshot
from biotcg.timestepping.control import Pace
from biotcg.timestepping.stepper import Position

FORMAT = 1
_KINDS = ("vector", "scalar")


def read_archive(path: Path, *names: str) -> dict[str, Any]:
    """The named arrays, with `meta` parsed. The archive's checksums find any damage in what is read."""
    try:
        with zipfile.ZipFile(path) as archive:
            meta = json.loads(_array(archive, "meta").tobytes())
            if meta["format"] == FORMAT:
                return {"meta": meta} | {name: _array(archive, name) for name in names}
    except MemoryError:
        raise
    # Damage in the archive's directory can select any decompressor, and each has errors of its own.
    except Exception as error:
        raise InputError(
            f"the checkpoint {path} is damaged ({error}). Restore a copy, or start anew with --overwrite."
        ) from None
    raise InputError(
        f"the checkpoint {path} has format {meta['format']}, and this biotcg reads format {FORMAT}. "
        "Upgrade biotcg."
    )


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # A checksum is tested at its member's end, which `np.load` alone never reaches after a damaged header.
    return np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)


class Checkpoints:
    """Saves and restores a simulation. Every method is collective."""

    def __init__(self, simulation: Simulation, path: Path) -> None:
        self._simulation, self._path = simulation, path
        self._spaces = spaces = simulation._stepper.spaces
        local = spaces.halo.local(spaces.layout.unknowns)
        centres = cell_values(spaces.mesh.coordinates).mean(axis=1)
        sums = [spaces.halo.accumulate(local, np.repeat(axis, local.shape[1])) for axis in centres.T]
        means = np.column_stack(sums) / spaces.halo.accumulate(local)[:, None]
        by_node = means[: spaces.vector_size : spaces.dimension], means[spaces.vector_size :]
        self._keys = [
            np.hstack(pair) for pair in zip(simulation._stepper.constraints.points, by_node, strict=True)
        ]

    def save(self, extra: dict[str, Any]) -> None:
        """`extra` goes into `meta`."""
        snapshot, spaces = self._simulation._snapshot(), self._spaces
        position, cut = snapshot.position, spaces.vector_size
        u, v, p = spaces.split(position.state)
        vector = np.column_stack([u, v, *(each[:cut] for each in position.history)])
        values = (
            vector.reshape(-1, spaces.dimension, vector.shape[1]),
            np.column_stack([p, *(each[cut:] for each in position.history)]),
        )
        meta = extra | {
            "format": FORMAT,
            "time": position.time,
            "steps": position.number,
            "damped": position.damped,
            "history": len(position.history),
            "energy": dataclasses.asdict(snapshot.energy),
            "pace": snapshot.pace and dataclasses.asdict(snapshot.pace),
        }
        arrays: dict[str, Any] = {}
        for kind, keys, rows in zip(_KINDS, self._keys, values, strict=True):
            arrays |= {f"{kind}_keys": self._gathered(keys), f"{kind}_values": self._gathered(rows)}

        def write() -> None:
            with replacing(self._path) as stream:
                np.savez(stream, meta=np.frombuffer(json.dumps(meta).encode(), dtype=np.uint8), **arrays)

        on_first_rank(spaces.comm, write)

    def _gathered(self, rows: np.ndarray) -> Any:
        comm = self._spaces.comm
        if comm.size == 1:
            return rows
        sizes = comm.allgather(rows.size)
        whole = np.empty(sum(sizes) if comm.rank == 0 else 0)
        comm.Gatherv(np.ascontiguousarray(rows), (whole, sizes) if comm.rank == 0 else None)
        return whole.reshape(-1, *rows.shape[1:])

    def restore(self) -> None:
        names = [f"{kind}_{part}" for kind in _KINDS for part in ("keys", "values")]
        archive = on_all_ranks(self._spaces.comm, lambda: read_archive(self._path, *names))
        meta = archive["meta"]
        vector, scalar = (
            archive[f"{kind}_values"][self._rows(keys, archive[f"{kind}_keys"])]
            for kind, keys in zip(_KINDS, self._keys, strict=True)
        )
        vector = vector.reshape(-1, vector.shape[2])
        past = np.vstack([vector[:, 2:], scalar[:, 1:]])
        history = (
            tuple(each.copy() for each in np.split(past, meta["history"], axis=1)) if meta["history"] else ()
        )
        state = np.concatenate([vector[:, 0], vector[:, 1], scalar[:, 0]])
        position = Position(meta["time"], meta["steps"], state, meta["damped"], history)
        self._simulation._restore(
            Snapshot(position, Energy(**meta["energy"]), meta["pace"] and Pace(**meta["pace"]))
        )

    def _rows(self, keys: np.ndarray, stored: np.ndarray) -> np.ndarray:
        """The stored row of each own node. Every node must have one, and every row a node on some rank."""
        comm, uses = self._spaces.comm, np.zeros(len(stored), dtype=np.intc)
        matched = keys.shape[1] == stored.shape[1]
        if matched:
            distances, nearest = KDTree(stored, balanced_tree=False).query(keys)
            matched = distances.max(initial=0) <= 1e-10 * np.abs(stored).max()
            uses[nearest] = 1
        comm.Allreduce(MPI.IN_PLACE, uses)
        if not all(comm.allgather(matched)) or not uses.all():
            raise InputError(
                f"cannot resume, since [mesh] changed: the nodes in {self._path} are not this mesh's. "
                "Restore the earlier mesh, or start anew with --output or --overwrite."
            )
        return nearest
