"""A checkpoint's file: one NumPy archive, replaced atomically, that any number of ranks can read.

Format 2 holds `meta` (JSON) and these arrays, with a row for each node:

    keys_vector, keys_scalar   the node's position, and then the mean centre of its cells, which tells the
                               two sides of a crack apart
    values_N                   of the field N in `meta["fields"]`, as (node, component, column)

`meta["columns"]` names the columns. The mesh is not stored: it is built again, hierarchy and all, and its
nodes find their rows by their keys. `migrations.py` turns earlier formats into this one.
"""

import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from biotcg.checkpoints.migrations import MIGRATIONS
from biotcg.errors import InputError
from biotcg.files import replacing

FORMAT = 2


def write_archive(path: Path, meta: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    text = json.dumps({**meta, "format": FORMAT})
    with replacing(path) as stream:
        np.savez(stream, meta=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)


def read_archive(path: Path, with_arrays: bool = True) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """`meta` and the arrays, in today's format. The archive's checksums find any damage in what is read."""
    if not path.is_file():
        raise InputError(f"there is no checkpoint {path}.")
    try:
        with zipfile.ZipFile(path) as archive:
            meta = json.loads(_array(archive, "meta").tobytes())
            if meta["format"] <= FORMAT:
                arrays = {name: _array(archive, name) for name in _array_names(meta) if with_arrays}
                for old in range(meta["format"], FORMAT):
                    meta, arrays = MIGRATIONS[old](meta, arrays)
                return meta, arrays
    except MemoryError:
        raise
    # Damage in the archive's directory can select any decompressor, and each has errors of its own.
    except Exception as error:
        raise InputError(
            f"the checkpoint {path} is damaged ({error}). Restore a copy, or start anew with --overwrite."
        ) from None
    raise InputError(
        f"the checkpoint {path} has format {meta['format']}, and this biotcg reads formats up to {FORMAT}. "
        "Upgrade biotcg."
    )


def _array_names(meta: Mapping[str, Any]) -> list[str]:
    """From `meta`, since no checksum covers the archive's own list."""
    if meta["format"] == 1:
        return ["vector_keys", "vector_values", "scalar_keys", "scalar_values"]
    return ["keys_vector", "keys_scalar", *(f"values_{index}" for index in range(len(meta["fields"])))]


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # A checksum is tested at its member's end, which `np.load` alone never reaches after a damaged header.
    return np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
