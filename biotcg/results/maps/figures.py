"""Which pictures of fields a run gets: the model, the stages' ends, and the user's own."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import color_sequences
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from biotcg.errors import InputError
from biotcg.results.file_names import INTERFACES, PICTURES
from biotcg.results.layout import Drawing, legend
from biotcg.results.maps.painter import Painter, Panel, blank
from biotcg.results.maps.survey import Shown, Survey
from biotcg.results.maps.views import Cut, View
from biotcg.results.outcome import Outcome
from biotcg.results.wishes import Picture, find_field

_MOST_ROWS, _MOST_SLICES, _MOST_MESHED = 4, 3, 12_000
Moments = dict[float, tuple[str, list[Shown]]]


def model_drawing(painter: Painter) -> Drawing:
    """All regions, also those that come or go, with the mesh where its cells can be told apart."""
    first, view = painter.survey.frames.first, painter.view(None, True)
    names, count = painter.survey.outcome.about.regions, len(first.regions)
    sheet, raster = view.at_rest(np.ones(count, dtype=bool))
    palette = np.array([to_rgb(each) for each in np.roll(color_sequences["Set3"], -4, axis=0)])
    colours = np.vstack([palette[first.regions[sheet.cells] % len(palette)], np.ones(3)])[raster.owners]
    if has_mesh := len(np.unique(sheet.cells)) <= _MOST_MESHED:
        colours[raster.borders(sheet.cells)] *= 0.75
    colours[view.outlines(sheet, raster, first.regions)] = 0.15
    figure, (axes,) = blank([view], 1, legend_for=names)
    view.draw(axes, (255 * colours).astype(np.uint8))
    joints = _draw_joints(painter.survey.outcome, view, axes)
    view.mark(axes, painter.marks)
    if names:
        legend(axes, [Patch(color=palette[index % len(palette)]) for index in range(len(names))], names)
    marks = [
        words
        for key, words in (("probes", "Circles are probes."), ("wells", "Triangles are sources."))
        if painter.marks[key]
    ]
    subject = ", ".join(["The body and its mesh" if has_mesh else "The body", *view.words()])
    return Drawing("model", figure, " ".join([f"{subject}.", *marks, *joints]))


def _draw_joints(outcome: Outcome, view: View, axes: Any) -> list[str]:
    """Returns what the caption says of them. In 3D they shine through the body."""
    interfaces = [each for each in outcome.about.lines if each.startswith(INTERFACES)]
    for _, points, columns in map(outcome.at_points, interfaces):
        if "distance" not in columns:
            axes.plot(*view.place(points).T, ".", color="crimson", markersize=1.5)
            continue
        # The distance stands still from the end of one branch to the start of the next.
        for branch in np.split(points, 1 + np.flatnonzero(np.diff(columns["distance"][0]) == 0)):
            axes.plot(*view.place(branch).T, "-", color="crimson", linewidth=1.2, solid_capstyle="round")
    for ends in outcome.about.anchors:
        axes.plot(*view.place(np.array(ends)).T, ".-", color="navy", linewidth=1.2)
    return ["Interfaces are red."] * bool(interfaces) + ["Anchors are blue."] * bool(outcome.about.anchors)


def slices(survey: Survey) -> list[Cut]:
    """Upright planes through the probes of a 3D body, or else through its middle."""
    if survey.frames.box.shape[1] == 2:
        return []
    about = survey.outcome.about
    points = [point for _, point in (*about.probes, *about.wells)] or [survey.frames.box.mean(axis=0)]
    cuts = [(axis, float(point[axis])) for axis in (1, 0) for point in points]
    return list(dict.fromkeys(cuts))[:_MOST_SLICES]


def stage_drawings(painter: Painter) -> Iterator[Drawing]:
    """The fields at the end of each stage. `fields` has the last ones, and in 3D `slices` goes with it."""
    survey = painter.survey
    moments = _moments(survey)
    views: dict[str, list[Cut | None]] = {"fields": [None], "slices": [*slices(survey)]}
    for stem, cuts in views.items():
        rows = [
            [
                Panel(shown, time, cut, _magnification(painter, shown, moments, cut), remark)
                for shown in fields
            ]
            for time, (remark, fields) in moments.items()
            for cut in cuts
        ]
        pages = [rows[max(end - _MOST_ROWS, 0) : end] for end in range(len(rows), 0, -_MOST_ROWS)][::-1]
        for index, page in enumerate(pages, start=1):
            grid = [panel for row in page for panel in row]
            figure = painter.figure(grid, 3 if {len(row) for row in page} == {3} else 2)
            yield Drawing(stem if index == len(pages) else f"{stem}-{index}", figure, _caption(painter, grid))


def _moments(survey: Survey) -> Moments:
    """The times to show, each with a remark and with the fields that are more than noise then."""
    ends = survey.outcome.stage_ends
    remarks = {
        survey.nearest(time): f"end of stage {index}" if len(ends) > 1 else ""
        for index, time in enumerate(ends, start=1)
        if survey.has(time)
    }
    if survey.outcome.is_harmonic:
        remarks = {}
    for shown in (each for each in survey.fields if each in survey.sizes):
        sizes = survey.sizes[shown]
        # By the end a field may have died away, and its picture would then miss the event.
        if max((sizes[time] for time in remarks), default=0.0) < 0.05 * survey.peak(shown):
            remarks[max(sizes, key=sizes.__getitem__)] = "at the peak"
    moments: Moments = {}
    for time in sorted(remarks):
        fields = [
            shown
            for shown in survey.fields
            if shown not in survey.sizes or survey.sizes[shown][time] > survey.floors[shown.array]
        ]
        moments |= {time: (remarks[time], fields)} if fields else {}
    return moments


def _magnification(painter: Painter, shown: Shown, times: Moments, cut: Cut | None) -> float:
    """The displacement is shown on the deformed body, with one factor for all times."""
    if shown.array != "displacement" or cut:
        return 0.0
    largest_at = max(times, key=painter.survey.sizes[shown].__getitem__)
    return painter.view(None).magnification(painter.survey.frame(largest_at))


def _caption(painter: Painter, grid: list[Panel]) -> str:
    times = ", ".join(dict.fromkeys(painter.when(panel.time).removeprefix("t = ") for panel in grid))
    words = [f"{'Slices' if grid[0].cut else 'The fields'} at {times}."]
    if len(grid) > 1:
        words.append("Each panel has its own scale.")
    if any(panel.shown.change for panel in grid):
        words.append("A change counts from the state at the start: red is a rise, and blue a fall.")
    if any(panel.magnified for panel in grid):
        words.append("The grey outline is the undeformed body.")
    return " ".join(words)


def own_drawing(painter: Painter, picture: Picture, index: int) -> Drawing:
    survey = painter.survey
    widths = {name: values.shape[2] for name, values in survey.frames.first.arrays.items()}
    array, component = find_field(picture.of, widths)
    shown = Shown(array, component, survey.is_in_place(array) if picture.change is None else picture.change)
    time = survey.outcome.times[-1] if picture.time is None else picture.time
    if survey.outcome.is_harmonic:
        sizes = survey.sizes.get(Shown(array)) or survey.sizes[Shown("displacement")]
        time = max(sizes, key=sizes.__getitem__)
    if not survey.has(time) or shown.change and not survey.has_start:
        raise InputError(f"picture {index + 1} is not drawn, since the run has no frame for it.")
    time, factor = survey.nearest(time), float(picture.deformed)
    if picture.deformed is True:
        factor = painter.view(picture.cut, True).magnification(survey.frame(time))
    panel = Panel(shown, time, picture.cut, factor)
    return Drawing(
        f"{PICTURES}/{picture.file_stem(index)}", painter.figure([panel], 1), _caption(painter, [panel])
    )
