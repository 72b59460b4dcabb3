"""What the readers of all formats have in common.

A checkpoint holds `meta` (JSON) and these arrays, with a row for each node:

    keys_vector, keys_scalar   the node's position, and then the mean centre of its cells, which tells the
                               two sides of a crack apart
    values_N                   of the field N in `meta["fields"]`, as (node, component, column)

`meta["columns"]` names the columns. Field 0 is the vector. `meta["balances"]` may be missing.

For the region N in `meta["laws"]` it also holds two arrays with a row for each quadrature point:

    keys_points_N              the point's position, and then the centre of its cell
    values_points_N            the arrays of a `PointState` side by side, as that entry's `widths` lists them

An interface or an anchor has such an entry too. Its keys are a point and the mean centre of its facets, or
the two ends.

The mesh is not stored: it is built again, hierarchy and all, and its nodes and points find their rows by
their keys. So the rows may stand in any order.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from biotcg.errors import InputError

FORMAT = 4
KINDS = ("vector", "scalar")

NodeRows = list[np.ndarray]
"""For nodes of one kind: their keys, and then the values of each of their fields."""


@dataclass(frozen=True)
class Chunk:
    """Some rows of a table, which are read and checked together."""

    rows: int
    box: np.ndarray
    """The least and the greatest of the keys, (2, entry)."""
    read: Callable[[], NodeRows]


@dataclass(frozen=True)
class Stored:
    meta: dict[str, Any]
    blocks: Mapping[str, list[Chunk]]
    """By the kind of node, or the region of points."""


def array_names(meta: Mapping[str, Any]) -> dict[str, list[str]]:
    """Those of each kind's table."""
    values = [f"values_{index}" for index in range(len(meta["fields"]))]
    nodes = {"vector": ["keys_vector", *values[:1]], "scalar": ["keys_scalar", *values[1:]]}
    points = map(points_kind, range(len(meta.get("laws", ()))))
    return nodes | {kind: [f"keys_{kind}", f"values_{kind}"] for kind in points}


def points_kind(region: int) -> str:
    return f"points_{region}"


def box_of(keys: np.ndarray) -> np.ndarray:
    return np.array([keys.min(axis=0, initial=np.inf), keys.max(axis=0, initial=-np.inf)])


def require_known_format(path: Path, meta: Mapping[str, Any]) -> None:
    if meta["format"] > FORMAT:
        raise InputError(
            f"the checkpoint {path} has format {meta['format']}, and this biotcg reads formats up to "
            f"{FORMAT}. Upgrade biotcg."
        )


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report as damage whatever a library raises, since damage can lead it anywhere."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"cannot read the checkpoint {path}: {error.strerror}.") from None
    except Exception as error:
        raise InputError(
            f"the checkpoint {path} is damaged ({error}). Restore a copy, or start anew with --overwrite."
        ) from None
