"""The checkpoint's file: its parts by rank, its checksums, and writes that fail."""

import errno
import io
import itertools
import os
import zipfile
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
from helpers import loaded_block, on_ranks, unit_mesh
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from runs import STORED, read_checkpoint

from biotcg import CG, InputError, Simulation
from biotcg.checkpoints import archive

pytestmark = pytest.mark.usefixtures("biotcg")


def same_tables(ours, theirs):
    pairs = (pair for kind in theirs for pair in zip(ours[kind], theirs[kind], strict=True))
    return all(np.array_equal(*pair) for pair in pairs)


def random_tables(rows, scalars, seed=0):
    normal = np.random.default_rng(seed).standard_normal
    return {"fields": [None] * (1 + scalars)}, {
        "vector": [normal((rows[0], 4)), normal((rows[0], 2, 3))],
        "scalar": [normal((rows[1], 4)), *(normal((rows[1], 1, 3)) for _ in range(scalars))],
    }


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=25)
@given(st.tuples(st.integers(1, 300), st.integers(1, 300)), st.integers(0, 40), st.integers(0, 10**5))
def test_any_tables_come_back_from_a_file_that_plain_hdf5_reads(rows, scalars, length):
    meta, tables = random_tables(rows, scalars)
    with mock.patch.object(archive, "BLOCK_ROWS", 16):
        archive.write_archive(MPI.COMM_SELF, Path("a.h5"), meta | {"notes": "x" * length}, tables)
    found, read = read_checkpoint("a.h5")
    assert len(found["notes"]) == length and same_tables(read, tables)
    with h5py.File("a.h5") as file:
        assert np.array_equal(file["values_0"], tables["vector"][1])


def count_damage(path, flips):
    """How many of the flips, as (byte, bit), are reported. The others must be harmless."""
    whole, (meta, tables), found = path.read_bytes(), read_checkpoint(path), 0
    with path.open("r+b", buffering=0) as stream:
        for place, bit in flips:
            os.pwrite(stream.fileno(), bytes([whole[place] ^ 1 << bit]), place)
            try:
                read = read_checkpoint(path)
                assert read[0] == meta and same_tables(read[1], tables)
            except InputError as error:
                found += "is damaged" in str(error)
            os.pwrite(stream.fileno(), whole[place : place + 1], place)
    return found


def test_a_flipped_bit_anywhere_is_found_or_harmless():
    path, (meta, tables) = Path("a.h5"), random_tables((3, 2), 1)
    archive.write_archive(MPI.COMM_SELF, path, meta, tables)
    whole = path.read_bytes()
    # Most of the room for HDF5's structures is unused, and all zeros.
    places = [place for place in range(len(whole)) if whole[place] or place % 16 == 0]
    found = count_damage(path, [(place, place % 8) for place in places])
    assert found >= 0.99 * np.count_nonzero(list(whole))


def test_a_flipped_bit_in_a_numpy_archives_structure_is_found_or_harmless():
    """Every bit of the members' headers and of the archive's directory."""
    path, whole = Path("flipped.npz"), (STORED / "checkpoint.npz").read_bytes()
    # A member that is longer than zipfile reads ahead, so that its checksum is not tested by chance.
    with np.load(io.BytesIO(whole)) as stored:
        np.savez(path, **dict(stored) | {"vector_values": np.resize(stored["vector_values"], (300, 2, 2))})
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as members:
        starts = [members.getinfo(f"{name}.npy").header_offset for name in ("meta", "vector_values")]
    headers = [range(start, whole.index(b" \n", start) + 2) for start in starts]
    directory = range(whole.rindex(b"PK\1\2", 0, whole.rindex(b"meta.npy")), len(whole))
    flips = itertools.product(itertools.chain(*headers, directory), range(8))
    assert count_damage(path, flips) >= 8 * 128 * len(headers)


@pytest.mark.parametrize("place", [0, -1])
def test_a_checkpoint_that_does_not_read_back_leaves_the_last_one(monkeypatch, place):
    path, fsync = Path("a.h5"), os.fsync
    archive.write_archive(MPI.COMM_SELF, path, *random_tables((3, 2), 1))
    last, (meta, tables) = path.read_bytes(), random_tables((3, 2), 1, seed=1)

    def spoiling(descriptor):
        content = Path("a.h5.partial").read_bytes()
        os.pwrite(descriptor, bytes(8), content.index(tables["scalar"][place].tobytes()))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", spoiling)
    with pytest.raises(OSError, match="the last one stays.*a.h5"):
        archive.write_archive(MPI.COMM_SELF, path, meta, tables)
    assert path.read_bytes() == last and list(Path().iterdir()) == [path]


def simulation():
    return Simulation(loaded_block(unit_mesh(cells=4, refine=2)), CG(2), 1, solver="direct")


def resumed_and_saved_in_parts():
    """Also the largest share of the rows that a rank has read, and the outcome of a write that fails."""
    own, read, comm = simulation(), [], MPI.COMM_WORLD
    checked = archive._checked
    with mock.patch.object(archive, "_checked", lambda *given: read.append(given[0]) or checked(*given)):
        own.resume("one.h5")
    share = sum(len(table[0]) for table in read if len(table) > 1) / (33**2 + 17**2)
    own.step(0.1)
    own.save("parts.h5")
    own.step(0.1)
    full = OSError(errno.ENOSPC, "No space left on device")
    with (
        mock.patch("os.fsync", side_effect=full if comm.rank == 2 else None),
        pytest.raises(OSError) as error,
    ):
        own.save("parts.h5")
    return max(comm.allgather(share)), comm.allgather(str(error.value))


@pytest.mark.slow
def test_ranks_read_and_write_their_own_parts_and_fail_together(monkeypatch):
    monkeypatch.setattr(archive, "BLOCK_ROWS", 16)
    whole, resumed = simulation(), simulation()
    whole.step(0.1)
    whole.save("one.h5")
    share, errors = on_ranks(4, resumed_and_saved_in_parts)
    assert share < 0.7 and errors == ["[Errno 28] No space left on device: 'parts.h5'"] * 4
    assert sorted(path.name for path in Path().iterdir()) == ["one.h5", "parts.h5"]
    resumed.resume("parts.h5")
    for ours, theirs in zip(resumed.state, whole.step(0.1), strict=True):
        assert ours.dat.data_ro == pytest.approx(theirs.dat.data_ro, rel=1e-9, abs=1e-13)
