"""The report's account of the estimated errors: their table, the rounds, and the map of where they arise."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from scipy.spatial import KDTree

from biotcg.results.display import Display, Unit, number
from biotcg.results.file_names import ERROR_MAP
from biotcg.results.layout import Drawing
from biotcg.results.maps.painter import Painter, blank, heading
from biotcg.results.outcome import Outcome
from biotcg.results.quantities import Column
from biotcg.results.report.page import Html, block, note, table

_DECADES = 4


def give_or_take(display: Display, title: str, found: Mapping[str, Any]) -> tuple[str, str]:
    """A column's last value and its error, each with its unit."""
    kind, size = Column.titled(title).quantity.kind, [found["value"], found["change"]]
    unit, of_error = (
        display.unit(kind, size, change) if "." in title else Unit() for change in (False, True)
    )
    return unit.text(found["value"]), f"{number(of_error.of(found['error']), 2)} {of_error.name}".strip()


def in_a_line(display: Display, title: str, found: Mapping[str, Any]) -> str:
    value, error = give_or_take(display, title, found)
    source = "mesh" if found["space"] >= found["time"] else "steps"
    share = _percent(found["relative"])
    return f"{title} ends at {value}, give or take {error} ({share}, mostly from the {source})."


def _percent(share: float) -> str:
    return f"{number(100 * share, 2)} %"


def accuracy_parts(outcome: Outcome) -> Iterator[Html]:
    rows = [
        [
            title,
            *give_or_take(outcome.display, title, each),
            _percent(each["relative"]),
            *(_percent(round(each[part] / (each["error"] or 1), 2)) for part in ("space", "time")),
        ]
        for title, each in outcome.summary.get("accuracy", {}).items()
    ]
    if rows:
        yield table(
            ["of", "at the end", "largest error", "of its change", "from the mesh", "from the steps"], rows, 1
        )
        yield note(
            "These are estimates of how far the run is from the true solution of the model as it is given."
        )
    if rounds := outcome.summary.get("rounds"):
        keys = {
            "number": "round",
            "cells": "cells",
            "space_degree": "degree",
            "steps": "steps",
            "scheme": "scheme",
            "unknowns": "unknowns",
        }
        rows = [[*(each[key] for key in keys), _percent(max(each["errors"].values()))] for each in rounds]
        yield block("Rounds", table([*keys.values(), "largest error"], rows, 0))


def error_map(painter: Painter | None) -> Drawing | None:
    """In 3D it is a slice through the cell that has the largest share."""
    if painter is None or "accuracy" not in painter.survey.outcome.summary:
        return None
    outcome, frame = painter.survey.outcome, painter.survey.frames.first
    (_, times), *places, (title, shares) = outcome.table(ERROR_MAP).items()
    centres = np.column_stack([each for _, each in places])
    view = painter.view((1, float(centres[shares.argmax(), 1])) if len(places) == 3 else None, True)
    sheet, raster = view.at_rest(np.ones(len(frame.regions), dtype=bool))
    shares = 100 * shares[KDTree(centres).query(frame.points.mean(axis=1))[1]]
    largest = shares.max() or 1.0
    scale = ScalarMappable(LogNorm(largest / 10**_DECADES, largest, clip=True), colormaps["magma_r"])
    colours = np.vstack([scale.to_rgba(np.maximum(shares, 1e-300))[sheet.cells, :3], np.ones(3)])[
        raster.owners
    ]
    colours[raster.borders(sheet.cells)] *= 0.85
    figure, (axes,) = blank([view], 1)
    view.draw(axes, (255 * colours).astype(np.uint8))
    view.mark(axes, painter.marks)
    figure.colorbar(scale, axes.inset_axes((1.02, 0, 0.025, 1)), format="{x:g}")
    heading(axes, f"Share of the error of {title} (%)", ", ".join([painter.when(times[0]), *view.words()]))
    return Drawing(
        ERROR_MAP.removesuffix(".csv"), figure, "The cells in which the mesh's part of the error arises."
    )
