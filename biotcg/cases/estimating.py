"""The estimate of a recorded run: its two tables, and its entries of the summary."""

import dataclasses
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from biotcg.accuracy.estimates import Accuracy, History, findings, warn_of_doubts
from biotcg.accuracy.goals import SAFETY
from biotcg.cases.adapting import Adaptation
from biotcg.mesh.elements import cell_values
from biotcg.mesh.parallel import on_first_rank
from biotcg.results.directory import Results
from biotcg.results.file_names import ERROR_MAP, ERRORS, TABLES
from biotcg.results.outcome import read_table
from biotcg.results.wishes import is_same_time


def estimated(adaptation: Adaptation, results: Results, factors: Mapping[float, float]) -> dict[str, Any]:
    """`factors` are those of safety, by their times. Collective."""
    case, began, comm = adaptation.case, time.perf_counter(), adaptation.case.mesh.comm
    task, table = (
        case.task(list(factors)),
        on_first_rank(comm, lambda: read_table(results.directory / TABLES[0])),
    )
    table[SAFETY] = np.array(
        [next((factors[each] for each in factors if is_same_time(each, now)), np.nan) for now in table["t"]]
    )
    base = History(table["t"], {name: table[name] for goal in task.goals() for name in goal.names})
    with case.at("accuracy"):
        found = adaptation.accuracy or {name: each.accuracy for name, each in findings(task, base).items()}
    warn_of_doubts(found)
    worst = max(found, key=lambda name: found[name].relative)
    cells = np.column_stack(
        [
            cell_values(found[worst].cells.function_space().mesh().coordinates).mean(axis=1),
            cell_values(found[worst].cells),
        ]
    )
    gathered = comm.gather(cells)
    on_first_rank(comm, lambda: _write(results, found, worst, np.vstack(gathered)))
    keys = ("error", "space", "time", "relative", "value", "change", "doubt")
    return {
        "accuracy": {name: {key: getattr(each, key) for key in keys} for name, each in found.items()},
        "rounds": list(map(dataclasses.asdict, adaptation.rounds)),
        "accuracy_seconds": time.perf_counter() - began + sum(each.seconds for each in adaptation.rounds),
    }


def _write(results: Results, found: Mapping[str, Accuracy], worst: str, cells: np.ndarray) -> None:
    times = found[worst].times
    columns = {"t": times} | {name: each.errors for name, each in found.items()}
    results.append_rows(
        ERRORS, [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    )
    titles, when = ["t", *"xyz"[: cells.shape[1] - 1], worst], times[np.nanargmax(found[worst].errors)]
    results.append_rows(ERROR_MAP, [dict(zip(titles, (when, *row), strict=True)) for row in cells.tolist()])
