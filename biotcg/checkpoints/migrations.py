"""From each earlier format of checkpoints to the next. Without arrays, they convert `meta` alone."""

from typing import Any

import numpy as np

Archive = tuple[dict[str, Any], dict[str, np.ndarray]]


def _from_1(meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> Archive:
    """Format 1 has the displacement and one scalar, and does not say whether that is pressure or temperature.

    `vector_values` is (node, axis, column), with u, v, and then the stages of each entry of the history.
    `scalar_values` is (node, column), and lacks the first column. The case's notes stand in `meta` itself.
    """
    own = ("format", "time", "steps", "damped", "history", "energy", "pace", "pacing")
    new = {name: meta[name] for name in own} | {
        "format": 2,
        "references": [],
        "memories": [],
        "fields": ["displacement", None],
        "notes": {name: value for name, value in meta.items() if name not in own},
    }
    if not arrays:
        return new, {}
    vector, scalar = arrays["vector_values"], arrays["scalar_values"][:, None]
    stages = (vector.shape[2] - 2) // max(meta["history"], 1)
    new["columns"] = [
        "integral",
        "unknowns",
        *(f"history {i}" for i in range(meta["history"]) for _ in range(stages)),
    ]
    return new, {
        "keys_vector": arrays["vector_keys"],
        "keys_scalar": arrays["scalar_keys"],
        "values_0": vector,
        "values_1": np.pad(scalar, [(0, 0), (0, 0), (1, 0)]),
    }


MIGRATIONS = {1: _from_1}
