"""Rows of vertex numbers, compared as sets. NumPy's own `unique` of rows takes ten times as long."""

import numpy as np


def row_keys(rows: np.ndarray) -> np.ndarray:
    """A number for each row, equal for rows with the same vertices, and ordered as the sorted rows are."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in np.sort(rows, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def distinct_rows(rows: np.ndarray) -> np.ndarray:
    """Each set of vertices once, sorted."""
    return np.sort(rows[np.unique(row_keys(rows), return_index=True)[1]], axis=1)


def find_rows(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """For each row, the first row of the table with the same vertices, or -1."""
    _, first, same = np.unique(row_keys(np.vstack([table, rows])), return_index=True, return_inverse=True)
    found = first[same[len(table) :]]
    return np.where(found < len(table), found, -1)


def count_vertices(rows: np.ndarray) -> np.ndarray:
    """How many different vertices each row has."""
    return 1 + np.count_nonzero(np.diff(np.sort(rows, axis=-1), axis=-1), axis=-1)
