"""The diagrams of the forces in walls and linings, and the maps of interfaces in 3D."""

from typing import Any

import numpy as np

from biotcg.results.display import Unit, largest
from biotcg.results.layout import Drawing, legend, legend_height, panels
from biotcg.results.outcome import Outcome
from biotcg.results.plots import Floors, line_name, noise_levels, profile_drawing, shown_times

_FORCES = {"normal_force": "force", "shear_force": "force", "moment": "moment"}
_CURVED = 0.05
"""A member that leaves its chord by this share of its length has its diagrams drawn on its own line."""


def section_drawing(outcome: Outcome, table: str, floors: Floors) -> Drawing | None:
    times, points, columns = outcome.at_points(table)
    if "moment" not in columns:
        return None
    present = np.isfinite(columns["moment"]).any(axis=1)
    (rows, names, colours), distances = shown_times(outcome, times[present]), columns["distance"][0]
    chord = points[-1] - points[0]
    bulge = np.abs(points - points[0] - np.outer(distances / distances[-1], chord)).max()
    is_straight = bulge < _CURVED * distances[-1]
    is_upright = is_straight and abs(chord[-1]) > 0.7 * distances[-1]
    top = 0.35 + legend_height(names, 2.2)
    figure, all_axes = panels(3, (2.2, 3.0 if is_upright else 2.2), (0.75, 0.55, 0.1, top), 3)
    length, extremes = outcome.display.unit("coordinates", np.append(points, distances)), []
    for axes, (name, kind) in zip(all_axes, _FORCES.items(), strict=True):
        values, words = columns[name][present], name.replace("_", " ")
        unit = outcome.display.unit(kind, values, per_width="thickness" in columns)
        extremes.append(f"{words} {unit.text(values.flat[np.nanargmax(np.abs(values))])}")
        axes.set_prop_cycle(color=colours)
        if is_upright:
            lines = axes.plot(unit.of(values[rows]).T, length.of(points[:, -1]))
            axes.fill_betweenx(length.of(points[:, -1]), unit.of(values[-1]), color=colours[-1], alpha=0.12)
            axes.set(xlabel=unit.label(words), ylabel=length.label("xyz"[len(chord) - 1]))
        elif is_straight or len(chord) == 3:
            lines = axes.plot(length.of(distances), unit.of(values[rows]).T)
            axes.fill_between(length.of(distances), unit.of(values[-1]), color=colours[-1], alpha=0.12)
            axes.set(xlabel=length.label("distance"), ylabel=unit.label(words))
        else:
            lines = _on_its_line(axes, length.of(points), values[rows], unit)
            axes.set(xlabel=length.label("x"), ylabel=length.label("y"))
            axes.set_title(words, loc="right", size=9, weight="bold", y=0.98)
        axes.grid(True)
        axes.locator_params(nbins=5)
        if axes is all_axes[0]:
            legend(axes, lines, names)
    caption = f'The forces across "{line_name(table)}". The largest in its table: {", ".join(extremes)}.'
    return Drawing(table.removesuffix(".csv"), figure, caption)


def _on_its_line(axes: Any, points: np.ndarray, values: np.ndarray, unit: Unit) -> list[Any]:
    """Positive values stand on the right-hand side, which a positive moment stretches."""
    along = np.gradient(points, axis=0)
    right = along[:, ::-1] * [1, -1] / np.linalg.norm(along, axis=1, keepdims=True)
    curves = points + 0.2 * np.ptp(points, axis=0).max() / (largest(values) or 1) * values[..., None] * right
    lines = axes.plot(*curves.T)
    axes.plot(*points.T, color="black", linewidth=1)
    for foot, tip in list(zip(points, curves[-1], strict=True))[:: len(points) // 40 + 1]:
        axes.plot(*np.transpose([foot, tip]), color=lines[-1].get_color(), linewidth=0.4)
    for place in {np.nanargmin(values[-1]), np.nanargmax(values[-1])}:
        box = {"boxstyle": "round,pad=0.15", "color": "white", "alpha": 0.8, "linewidth": 0}
        axes.annotate(unit.text(values[-1, place]), curves[-1, place], size=7.5, ha="center", bbox=box)
    axes.margins(0.15)
    axes.set_aspect("equal", "datalim")
    return lines


def interface_drawing(outcome: Outcome, table: str, floors: Floors) -> Drawing | None:
    """In 3D it has the last time, and is seen along the axis that is most nearly normal to it."""
    times, points, columns = outcome.at_points(table)
    if "distance" in columns:
        return profile_drawing(outcome, table, floors)
    last = {outcome.column(title): values[-1] for title, values in columns.items()}
    levels = noise_levels(last, floors)
    last = {key: each for key, each in last.items() if not key.component and largest(each) > levels[key.name]}
    if not last:
        return None
    _, spreads, directions = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    seen, length = (
        np.delete(range(3), abs(directions[2]).argmax()),
        outcome.display.unit("coordinates", points),
    )
    figure, all_axes = panels(len(last), (3.0, 2.4), (0.7, 0.55, 0.95, 0.35))
    for axes, (column, values) in zip(all_axes, last.items(), strict=True):
        unit, known = outcome.display.unit(column.quantity.kind, values), np.isfinite(values)
        places, shown = length.of(points[known][:, seen]).T, unit.of(values[known])
        style = {"cmap": "RdBu_r", "vmin": -largest(shown), "vmax": largest(shown), "rasterized": True}
        # Triangles between the points would mix the front and the back of a curved one.
        if spreads[2] < _CURVED * spreads[1]:
            image = axes.tripcolor(*places, shown, shading="gouraud", **style)
        else:
            image = axes.scatter(*places, c=shown, s=10, **style)
        figure.colorbar(image, axes.inset_axes((1.04, 0, 0.04, 1)))
        axes.set(xlabel=length.label("xyz"[seen[0]]), ylabel=length.label("xyz"[seen[1]]))
        axes.set_title(unit.label(column.label), loc="left", size=9, weight="bold")
    caption = f'The interface "{line_name(table)}" at {outcome.time_unit.text(times[-1])}.'
    return Drawing(table.removesuffix(".csv"), figure, caption)
