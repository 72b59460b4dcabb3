"""A run's pictures: the last fields, the probes, the energy and the profiles."""

import csv
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from biotcg.diagnostics.state import State, solution_of
from biotcg.files import replacing
from biotcg.mesh.elements import cellwise
from biotcg.mesh.names import region_cells
from biotcg.mesh.parallel import on_first_rank
from biotcg.results.directory import PROFILES
from biotcg.results.drawing import draw_field, draw_outlines, region_outlines

_MOST_LABELS, _MOST_TIMES = 12, 8
_TITLES = {"p": "pressure", "T": "temperature", "u": "displacement", "v": "velocity"}


def write_pictures(
    state: State, directory: Path, inside_steps: Sequence[Mapping[str, float]], profiles: Sequence[str]
) -> None:
    """`inside_steps` has rows of the probes between the steps' ends. Collective."""
    context = solution_of(state).context
    scalars, fields = [field.name for field in context.equations.fields[1:]], _fields(state)

    def save() -> None:
        figures = {
            "fields": fields,
            "energy": _energy(directory),
            "probes": _probes(directory, scalars, inside_steps),
        }
        figures |= {
            f"{PROFILES}/{name}": _profile(directory / PROFILES / f"{name}.csv", scalars) for name in profiles
        }
        for name, each in figures.items():
            if each is not None:
                with replacing(directory / f"{name}.png") as stream, warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Glyph")
                    each.savefig(stream, format="png", dpi=100)

    on_first_rank(context.spaces.comm, save)


def _fields(state: State) -> Figure:
    context = solution_of(state).context
    mesh, regions, outlines = context.spaces.mesh, list(context.model.regions), None
    shown = {field.name: state.field(field.name) for field in context.equations.fields[1:]}
    shown["length of the displacement"] = state.displacement
    if len(regions) > 1:
        outlines = region_outlines(
            cellwise(mesh, np.argmax([region_cells(mesh, each) for each in regions], axis=0))
        )
    figure, panels = _panels(
        len(shown), (5.5, 4.4), {"projection": "3d"} if mesh.geometric_dimension == 3 else {}
    )
    for axes, (label, field) in zip(panels, shown.items(), strict=True):
        draw_field(axes, field, label)
        if outlines is not None:
            draw_outlines(axes, outlines)
    figure.suptitle(f"t = {state.time:g}")
    return figure


def _panels(count: int, size: tuple[float, float], options: dict[str, str]) -> tuple[Figure, list[Any]]:
    """A figure with this many axes, up to three in a row."""
    columns = min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1, **options) for place in range(count)]


def _columns(path: Path) -> dict[str, np.ndarray]:
    with path.open(encoding="utf-8", newline="") as stream:
        header = next(csv.reader(stream))
        return dict(zip(header, np.loadtxt(stream, delimiter=",", ndmin=2).T, strict=True))


def _energy(directory: Path) -> Figure:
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


def _probes(
    directory: Path, scalars: Sequence[str], inside_steps: Sequence[Mapping[str, float]]
) -> Figure | None:
    columns = _columns(directory / "probes.csv")
    panels: dict[str, list[str]] = {}
    for name, values in list(columns.items())[1:]:
        quantity = re.sub(r"^([uv]|force|stress)_[xyz]+$", r"\1", name.rpartition(".")[2])
        if _is_shown(quantity, values, scalars):
            panels.setdefault(_TITLES.get(quantity, quantity), []).append(name)
    if not panels:
        return None
    figure, all_axes = _panels(len(panels), (4.3, 4), {})
    for axes, (title, names) in zip(all_axes, panels.items(), strict=True):
        lines = []
        for name in names:
            between = [(row["t"], row[name]) for row in inside_steps if name in row]
            samples = np.array(
                sorted([*zip(columns["t"], columns[name], strict=True), *between], key=lambda each: each[0])
            )
            lines += axes.plot(*samples.T)
        axes.set(xlabel="t", ylabel=title)
        # Probes' names are plain text, also with a dollar sign or a leading underscore.
        legend = axes.legend(lines[:_MOST_LABELS], ["probe"] * len(lines[:_MOST_LABELS]), fontsize="small")
        for text, name in zip(legend.get_texts(), names, strict=False):
            text.set(text=name, parse_math=False)
    return figure


def _profile(path: Path, scalars: Sequence[str]) -> Figure | None:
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
    figure, all_axes = _panels(len(names), (4.3, 3.2), {})
    for axes, name in zip(all_axes, names, strict=True):
        for time, colour in zip(times, colormaps["viridis"](np.linspace(0, 0.9, len(times))), strict=True):
            rows = columns["t"] == time
            axes.plot(columns["distance"][rows], columns[name][rows], color=colour, label=f"t = {time:.4g}")
        axes.set(xlabel="distance", ylabel=_TITLES.get(name, name))
    all_axes[0].legend(fontsize="small")
    return figure
