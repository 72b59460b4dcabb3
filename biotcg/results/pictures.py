"""A run's pictures: the last fields, the probes and the energy."""

import csv
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from biotcg.diagnostics.state import State, solution_of
from biotcg.files import replacing
from biotcg.mesh.parallel import on_first_rank
from biotcg.results.drawing import draw_field

_MOST_LABELS = 12


def write_pictures(state: State, directory: Path) -> None:
    """Collective."""
    context = solution_of(state).context
    mesh, scalars = context.spaces.mesh, [field.name for field in context.equations.fields[1:]]
    shown = {name: state.field(name) for name in scalars} | {"length of the displacement": state.displacement}
    figure, panels = _panels(
        len(shown), (5.5, 4.4), {"projection": "3d"} if mesh.geometric_dimension == 3 else {}
    )
    for axes, (label, field) in zip(panels, shown.items(), strict=True):
        draw_field(axes, field, label)
    figure.suptitle(f"t = {state.time:g}")

    def save() -> None:
        figures = {
            "fields": figure,
            "energy": _energy(directory),
            "probes": _probes(directory, scalars),
        }
        for name, each in figures.items():
            if each is not None:
                with replacing(directory / f"{name}.png") as stream, warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Glyph")
                    each.savefig(stream, format="png", dpi=100)

    on_first_rank(mesh.comm, save)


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


def _probes(directory: Path, scalars: list[str]) -> Figure | None:
    columns = _columns(directory / "probes.csv")
    titles = {"p": "pressure", "T": "temperature", "u": "displacement", "v": "velocity"}
    panels: dict[str, list[str]] = {}
    for name, values in list(columns.items())[1:]:
        quantity = re.sub(r"^([uv]|force)_[xyz]$", r"\1", name.rpartition(".")[2])
        if np.isfinite(values).any() and (quantity != "p" or "pressure" in scalars):
            panels.setdefault(titles.get(quantity, quantity), []).append(name)
    if not panels:
        return None
    figure, all_axes = _panels(len(panels), (4.3, 4), {})
    for axes, (title, names) in zip(all_axes, panels.items(), strict=True):
        lines = [axes.plot(columns["t"], columns[name])[0] for name in names]
        axes.set(xlabel="t", ylabel=title)
        # Probes' names are plain text, also with a dollar sign or a leading underscore.
        for text in axes.legend(
            lines[:_MOST_LABELS], ["probe"] * len(lines[:_MOST_LABELS]), fontsize="small"
        ).get_texts():
            text.set(text=names.pop(0), parse_math=False)
    return figure
