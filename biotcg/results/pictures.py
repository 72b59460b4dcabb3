"""A run's pictures: the last fields, the probes and the energy."""

import csv
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from biotcg.diagnostics.state import State
from biotcg.results.drawing import draw_field
from biotcg.files import replacing
from biotcg.mesh.parallel import on_first_rank

_MOST_LABELS = 12


def write_pictures(state: State, directory: Path) -> None:
    """Collective."""
    mesh = state._spaces.mesh
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    left, right = figure.subplots(
        1, 2, subplot_kw={"projection": "3d"} if mesh.geometric_dimension == 3 else {}
    )
    scalar = state.pressure if state._material.reference_temperature is None else state.temperature
    draw_field(left, scalar, scalar.name())
    draw_field(right, state.displacement, "length of the displacement")
    figure.suptitle(f"t = {state.time:g}")

    def save() -> None:
        figures = {
            "fields": figure,
            "energy": _energy(directory),
            "probes": _probes(directory, scalar.name()),
        }
        for name, each in figures.items():
            if each is not None:
                with replacing(directory / f"{name}.png") as stream, warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Glyph")
                    each.savefig(stream, format="png", dpi=100)

    on_first_rank(mesh.comm, save)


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


def _probes(directory: Path, scalar: str) -> Figure | None:
    columns = _columns(directory / "probes.csv")
    if len(columns) == 1:
        return None
    titles = {"T" if scalar == "temperature" else "p": scalar, "u": "displacement", "v": "velocity"}
    panels = {
        title: names
        for quantity, title in (titles | {"force": "force", "outflow": "outflow"}).items()
        if (names := [name for name in columns if name.rpartition(".")[2].partition("_")[0] == quantity])
    }
    rows = -(-len(panels) // 3)
    figure = Figure(figsize=(4.3 * min(len(panels), 3), 4 * rows), layout="constrained")
    for place, (title, names) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, min(len(panels), 3), place)
        lines = [axes.plot(columns["t"], columns[name])[0] for name in names]
        axes.set(xlabel="t", ylabel=title)
        # Probes' names are plain text, also with a dollar sign or a leading underscore.
        for text in axes.legend(
            lines[:_MOST_LABELS], ["probe"] * len(lines[:_MOST_LABELS]), fontsize="small"
        ).get_texts():
            text.set(text=names.pop(0), parse_math=False)
    return figure
