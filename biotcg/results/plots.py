"""Figures of a run's tables: probes and their spectra, energy, profiles, gathers and responses."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from biotcg.results.spectra import response_spectrum

_MOST_LABELS, _MOST_TIMES = 12, 8
_TITLES = {"p": "pressure", "T": "temperature", "u": "displacement", "v": "velocity", "a": "acceleration"}


def plain_legend(axes: Any, lines: Sequence[Any], names: Sequence[str]) -> None:
    """Probes' names are plain text, also with a dollar sign or a leading underscore."""
    legend = axes.legend(lines[:_MOST_LABELS], ["probe"] * len(lines[:_MOST_LABELS]), fontsize="small")
    for text, name in zip(legend.get_texts(), names, strict=False):
        text.set(text=name, parse_math=False)


def figure_with(count: int, size: tuple[float, float], options: dict[str, str]) -> tuple[Figure, list[Any]]:
    """A figure with this many axes, up to three in a row."""
    columns = min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1, **options) for place in range(count)]


def _columns(path: Path) -> dict[str, np.ndarray]:
    with path.open(encoding="utf-8", newline="") as stream:
        header = next(csv.reader(stream))
        return dict(zip(header, np.loadtxt(stream, delimiter=",", ndmin=2).T, strict=True))


def energy_figure(directory: Path) -> Figure:
    columns = _columns(directory / "energy.csv")
    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for name in ("kinetic", "elastic", "storage", "dissipated", "work"):
        axes.plot(columns["t"], columns[name], label=name)
    axes.set(xlabel="t", ylabel="energy")
    axes.legend()
    return figure


def _is_shown(quantity: str, values: np.ndarray, scalars: Sequence[str]) -> bool:
    """With heat alone, p only repeats the temperature."""
    return bool(np.isfinite(values).any()) and (quantity != "p" or "pressure" in scalars)


def quantity_of(column: str) -> str:
    quantity = re.sub(r"^([uva]|force|stress)_[xyz]+$", r"\1", column.rpartition(".")[2])
    return _TITLES.get(quantity, quantity)


def _by_quantity(columns: Mapping[str, np.ndarray], scalars: Sequence[str]) -> dict[str, list[str]]:
    """The probes' columns that share a panel, by its title."""
    panels: dict[str, list[str]] = {}
    for name, values in columns.items():
        if _is_shown(name.rpartition(".")[2], values, scalars):
            panels.setdefault(quantity_of(name), []).append(name)
    return panels


def probes_figure(
    directory: Path, scalars: Sequence[str], inside_steps: Sequence[Mapping[str, float]]
) -> Figure | None:
    columns = _columns(directory / "probes.csv")
    panels = _by_quantity(dict(list(columns.items())[1:]), scalars)
    if not panels:
        return None
    figure, all_axes = figure_with(len(panels), (4.3, 4), {})
    for axes, (title, names) in zip(all_axes, panels.items(), strict=True):
        lines = []
        for name in names:
            between = [(row["t"], row[name]) for row in inside_steps if name in row]
            samples = np.array(
                sorted([*zip(columns["t"], columns[name], strict=True), *between], key=lambda each: each[0])
            )
            lines += axes.plot(*samples.T)
        axes.set(xlabel="t", ylabel=title)
        plain_legend(axes, lines, names)
    return figure


def profile_figure(path: Path, scalars: Sequence[str]) -> Figure | None:
    """Up to eight of its times, from the first to the last."""
    columns = _columns(path)
    places = ("t", "distance", "x", "y", "z", "v_x", "v_y", "v_z")
    names = [
        name for name, values in columns.items() if name not in places and _is_shown(name, values, scalars)
    ]
    if not names:
        return None
    times = np.unique(columns["t"])
    times = times[np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int))]
    figure, all_axes = figure_with(len(names), (4.3, 3.2), {})
    for axes, name in zip(all_axes, names, strict=True):
        for time, colour in zip(times, colormaps["viridis"](np.linspace(0, 0.9, len(times))), strict=True):
            rows = columns["t"] == time
            axes.plot(columns["distance"][rows], columns[name][rows], color=colour, label=f"t = {time:.4g}")
        axes.set(xlabel="distance", ylabel=_TITLES.get(name, name))
    all_axes[0].legend(fontsize="small")
    return figure


def spectra_figure(directory: Path) -> Figure | None:
    columns = _columns(directory / "probes.csv")
    names, times = [name for name in columns if re.search(r"\.a_[xyz]$", name)][:_MOST_LABELS], columns["t"]
    if not names or len(times) < 16:
        return None
    periods = np.geomspace(4 * np.median(np.diff(times)), np.ptp(times) / 2, 100)
    figure, (axes,) = figure_with(1, (6.5, 4.2), {})
    lines = [
        axes.semilogx(periods, response_spectrum(times, np.nan_to_num(columns[name]), periods))[0]
        for name in names
    ]
    axes.set(xlabel="period", ylabel="pseudo-spectral acceleration, 5 % damping")
    plain_legend(axes, lines, names)
    return figure


def gather_figure(path: Path, scalars: Sequence[str]) -> Figure | None:
    """Each velocity and each scalar over distance and time."""
    columns = _columns(path)
    times = np.unique(columns["t"])
    distances = columns["distance"][columns["t"] == times[0]]
    places = ("t", "distance", "x", "y", "z", "u_x", "u_y", "u_z")
    names = [
        name for name, values in columns.items() if name not in places and _is_shown(name, values, scalars)
    ]
    # A panel of zeros, such as the pressure along a drained surface, would say nothing.
    names = [name for name in names if np.nan_to_num(columns[name]).any()] or names
    if len(times) < 2 or not names:
        return None
    figure, all_axes = figure_with(len(names), (4.8, 5), {})
    for axes, name in zip(all_axes, names, strict=True):
        values = columns[name].reshape(len(times), -1)
        values = values - np.nan_to_num(values[0])
        # Clipped, or the traces beside a source would leave all others blank.
        limit = np.nanpercentile(np.abs(values), 99.5) or 1
        image = axes.pcolormesh(
            distances, times, values, cmap="RdBu_r", vmin=-limit, vmax=limit, shading="nearest"
        )
        axes.set(xlabel="distance", ylabel="t", ylim=times[[-1, 0]])
        figure.colorbar(image, ax=axes, label=f"change of {_TITLES.get(name, name)}", shrink=0.8)
    return figure


def response_figure(path: Path, scalars: Sequence[str]) -> Figure | None:
    """Amplitude and phase over frequency."""
    table = _columns(path)
    order = np.argsort(frequencies := table.pop("frequency"))
    columns = {
        name[:-3]: (table[name] + 1j * table[f"{name[:-3]}.im"])[order]
        for name in table
        if name.endswith(".re")
    }
    if not (panels := _by_quantity(columns, scalars)):
        return None
    figure = Figure(figsize=(4.3 * len(panels), 6), layout="constrained")
    grid = figure.subplots(2, len(panels), sharex=True, squeeze=False).T
    style = {"marker": "." if len(order) < 30 else ""}
    for (above, below), (title, names) in zip(grid, panels.items(), strict=True):
        largest = max(np.nanmax(np.abs(columns[name])) for name in names)
        # What is mere round-off has no phase.
        names = [name for name in names if np.nanmax(np.abs(columns[name])) >= 1e-8 * largest]
        lines = [above.plot(frequencies[order], np.abs(columns[name]), **style)[0] for name in names]
        for name in names:
            below.plot(frequencies[order], np.degrees(np.unwrap(np.angle(columns[name]))), **style)
        above.set(ylabel=f"amplitude of the {title}", yscale="log" if largest else "linear")
        below.set(xlabel="frequency", ylabel="phase, degrees")
        plain_legend(above, lines, names)
    return figure
