"""Draws the last fields of a run, and saves its pictures."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from biotcg.diagnostics.state import State, solution_of
from biotcg.files import replacing
from biotcg.mesh.elements import cellwise
from biotcg.mesh.names import region_cells
from biotcg.mesh.parallel import on_first_rank
from biotcg.results.drawing import draw_field, draw_outlines, region_outlines
from biotcg.results.file_list import FileList
from biotcg.results.file_names import RECEIVERS
from biotcg.results.plots import (
    energy_figure,
    figure_with,
    gather_figure,
    probes_figure,
    profile_figure,
    spectra_figure,
)


def write_pictures(
    state: State, files: FileList, inside_steps: Sequence[Mapping[str, float]], lines: Sequence[str]
) -> None:
    """`inside_steps` has rows of the probes between the steps' ends, and `lines` names tables. Collective."""
    context, directory = solution_of(state).context, files.directory
    scalars, fields = [field.name for field in context.equations.fields[1:]], _fields(state)

    def save() -> None:
        figures = {
            "fields": fields,
            "energy": energy_figure(directory),
            "probes": probes_figure(directory, scalars, inside_steps),
            "spectrum": spectra_figure(directory),
        }
        for name, figure in figures.items():
            save_picture(figure, files, name)
        for table in lines:
            draw = gather_figure if table.startswith(f"{RECEIVERS}/") else profile_figure
            save_picture(draw(directory / table, scalars), files, table)

    on_first_rank(context.spaces.comm, save)


def save_picture(figure: Figure | None, files: FileList, subject: str) -> None:
    """Save a figure, if there is one, among a run's files and under the name of its subject or table."""
    if figure is not None:
        save_figure(figure, files.reserve(f"{subject.removesuffix('.csv')}.png"))


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(stream, format="png", dpi=100)


def _fields(state: State) -> Figure:
    context = solution_of(state).context
    mesh, regions, outlines = context.spaces.mesh, list(context.model.regions), None
    shown = {field.name: state.field(field.name) for field in context.equations.fields[1:]}
    shown["length of the displacement"] = state.displacement
    if len(regions) > 1:
        outlines = region_outlines(
            cellwise(mesh, np.argmax([region_cells(mesh, each) for each in regions], axis=0))
        )
    figure, panels = figure_with(
        len(shown), (5.5, 4.4), {"projection": "3d"} if mesh.geometric_dimension == 3 else {}
    )
    if mesh.geometric_dimension == 2:
        figure.set_layout_engine("compressed")  # A flat body's colour bars are then as low as it is.
    for axes, (label, field) in zip(panels, shown.items(), strict=True):
        draw_field(axes, field, label)
        if outlines is not None:
            draw_outlines(axes, outlines)
    figure.suptitle(f"t = {state.time:g}")
    return figure
