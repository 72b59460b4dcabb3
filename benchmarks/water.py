"""Water tables and carried heat, beside OpenGeoSys: the seconds in which each reaches an error of 1 %.

Each code climbs a ladder of meshes and steps until it gets there. The error is the largest over the case's
times and its two quantities, each as a share of its largest change, against a far finer run of biotcg.
"""

import json
import math

import numpy as np
from launch import result_of
from page import table
from sites import run_tool
from water_cases import DAM, DOUBLET, GRAVITY

_ITERATIVE = {"solver": "BiCGSTAB", "preconditioner": "DIAGONAL"}
_STARTS = {"dam": 1000 * GRAVITY * DAM["level"], "doublet": DOUBLET["temperatures"][0], "column": 0}
_REFERENCES = {
    "dam": {"cells": 32, "steps": 32, "rtol": 1e-8},
    "doublet": {"cells": (1.5, 15), "steps": 48, "rtol": 1e-6},
    "column": {"cells": 20, "steps": 240, "rtol": 1e-8},
}
# The doublet's cells are how slowly they grow, and their width at the wells. On its finer mesh the peer's
# iterative solver fails.
_OWN = {
    "dam": [{"cells": cells, "steps": 8} for cells in (4, 6, 8, 12)],
    "doublet": [
        {"cells": cells, "steps": steps} for cells, steps in (((1, 60), 12), ((1, 30), 18), ((1, 20), 18))
    ],
}
_PEER = {
    "dam": [
        {"cells": cells, "steps": steps}
        for cells, steps in ((12, 80), (16, 160), (20, 160), (24, 160), (32, 160))
    ],
    "doublet": [
        {"cells": (1, 30), "steps": 12, **_ITERATIVE},
        {"cells": (1, 10), "steps": 102},
    ],
}


def _own(case, setting):
    return result_of("water_own.py", {"case": case, **setting})


def _peer(case, setting):
    return json.loads(run_tool("water_peer.py", json.dumps({"case": case, **setting})).splitlines()[-1])


def _error(case, result, reference):
    changes = np.abs(np.array(reference["values"]) - [[_STARTS[case]], [0]]).max(axis=1, keepdims=True)
    return 100 * float((np.abs(np.subtract(result["values"], reference["values"])) / changes).max())


def _climb(case, run, ladder, reference):
    """The first rung that gets there, or else the last: its seconds and error."""
    for setting in ladder:
        result = run(case, setting)
        print(
            case,
            run.__name__,
            setting,
            result["seconds"],
            error := _error(case, result, reference),
            flush=True,
        )
        if error <= 1:
            break
    return result["seconds"], error


def water():
    rows = []
    for case, ladder in _OWN.items():
        _own(case, ladder[0])  # Fills the compilers' caches.
        reference = _own(case, _REFERENCES[case])
        theirs, ours = _climb(case, _peer, _PEER[case], reference), _climb(case, _own, ladder, reference)
        ratio = theirs[0] / ours[0] if ours[1] <= 1 else math.nan
        rows.append([case, *theirs, *ours, f"**{'over ' * (theirs[1] > 1)}{ratio:.0f}**"])
    header = ["", "OpenGeoSys, s", "error, %", "biotcg, s", "error, %", "ratio"]
    gap = _error(
        "column", _peer("column", {"cells": 40, "steps": 2400}), _own("column", _REFERENCES["column"])
    )
    return f"{table(header, rows)}\n\nOn Liakopoulos's column the two differ by {gap:.2f} %."
