"""Figures of a run's tables: probes and their spectra, energy, profiles, gathers and responses."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.ticker import LogLocator

from biotcg.results.display import Unit, largest
from biotcg.results.file_names import INTERFACES, TABLES
from biotcg.results.layout import Drawing, chart_panels, legend, level_out, panels, plain
from biotcg.results.maps.colours import Scale
from biotcg.results.maps.survey import NOISE
from biotcg.results.outcome import Outcome
from biotcg.results.quantities import Column
from biotcg.results.spectra import response_spectrum

_MOST_SPECTRA, _MOST_TIMES = 12, 8
Curves = dict[Column, np.ndarray]
Floors = Mapping[str, float]
"""By the name of a quantity: what is smaller than this is noise."""


def noise_levels(columns: Curves, floors: Floors) -> dict[str, float]:
    """By quantity, from the frames' floors and from the largest of these columns."""
    levels = dict(floors)
    for column, values in columns.items():
        levels[column.name] = max(levels.get(column.name, 0.0), NOISE * largest(values))
    # A contact that holds has jumps as small as its springs allow, and the slip is all but the whole jump.
    jumps = [largest(values) for column, values in columns.items() if column.name in ("opening", "slip")]
    levels |= dict.fromkeys(
        ("opening", "slip"), max(1e-3 * max(jumps, default=0), floors.get("displacement", 0))
    )
    # Where nothing moves, its rates are noise as well.
    moved = [largest(values) for column, values in columns.items() if column.name == "displacement"]
    if moved and max(moved) <= levels["displacement"]:
        levels |= {"velocity": np.inf, "acceleration": np.inf}
    return levels


def _worth_showing(outcome: Outcome, columns: Curves, floors: Floors) -> dict[tuple[str, bool], Curves]:
    """The columns that share a panel, by their quantity and by whether they now hold its change.

    Their first axis is the time.
    """
    levels, groups = noise_levels(columns, floors), dict[tuple[str, bool], Curves]()
    for column, values in columns.items():
        if (
            column.name == "velocity"
            and not outcome.about.has_inertia
            or column.name == "slip"
            and column.component
        ):
            continue
        if change := column.name in outcome.about.in_place:
            values = values - np.nan_to_num(values[0], nan=outcome.about.scalars.get(column.name, 0.0))
        if largest(values) > levels[column.name]:
            groups.setdefault((column.name, change), {})[column] = values
    return groups


def quantity_axis(outcome: Outcome, axis: Any, column: Column, size: float, prefix: str = "") -> Unit:
    """Label an axis for values up to this size, and give their unit. With a prefix they are differences."""
    unit = outcome.display.unit(column.quantity.kind, size, bool(prefix))
    axis.set_label_text(plain(unit.label(f"{prefix} {column.quantity.label}".strip())))
    return unit


def curve_name(column: Column) -> str:
    return ", ".join(filter(None, (column.probe, column.component)))


def logarithmic(axes: Any, which: str) -> None:
    axes.set(**{f"{which}scale": "log"})
    axis, (low, high) = getattr(axes, f"{which}axis"), getattr(axes, f"get_{which}lim")()
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("{x:g}" if high < 2.5 * low else "")
    if high < 200 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))


def _time_axis(outcome: Outcome, axes: Any) -> None:
    axes.set_xlabel(outcome.time_unit.label("time"))
    level_out(axes)
    for time in outcome.stage_ends[:-1]:
        axes.axvline(outcome.time_unit.of(time), color="0.5", linewidth=0.7, linestyle=":", zorder=1)


def _stage_words(outcome: Outcome) -> str:
    return " Dotted lines part the stages." if len(outcome.stage_ends) > 1 else ""


def energy_drawing(outcome: Outcome, floors: Floors) -> Drawing | None:
    table = outcome.table(TABLES[1])
    curves = {name: table[name] for name in ("kinetic", "elastic", "storage", "dissipated", "work")}
    if "plastic" in table:
        curves["plastic"] = table["plastic"]
    if outcome.about.has_inertia:
        curves["total"] = table["kinetic"] + table["elastic"] + table["storage"]
    size = largest(list(curves.values()))
    floor = max(NOISE * size, floors.get("energy", 0.0))
    if not (names := [name for name, values in curves.items() if largest(values) > floor]):
        return None
    figure, (axes,) = chart_panels([names])
    unit, times = outcome.display.unit("energy", size), outcome.time_unit.of(table["t"])
    legend(axes, [axes.plot(times, unit.of(curves[name]))[0] for name in names], names)
    axes.set_ylabel(unit.label("energy"))
    _time_axis(outcome, axes)
    caption = "The energy in the body, what has been dissipated, and the work of the loads."
    if "plastic" in names:
        caption += f" Of what was dissipated, {unit.text(table['plastic'][-1])} is plastic work."
    return Drawing("energy", figure, caption + _stage_words(outcome))


def probes_drawing(
    outcome: Outcome, floors: Floors, inside_steps: Sequence[Mapping[str, float]]
) -> Drawing | None:
    """`inside_steps` has rows of the probes between the steps' ends."""
    times = np.append(outcome.times, [row["t"] for row in inside_steps])
    inside = {outcome.column(title): title for title in (inside_steps[0] if inside_steps else ())}
    columns = {
        column: np.append(values, [row.get(inside.get(column, ""), np.nan) for row in inside_steps])
        for column, values in outcome.probes.items()
    }
    if not (groups := _worth_showing(outcome, columns, floors)):
        return None
    figure, all_axes = chart_panels([list(map(curve_name, curves)) for curves in groups.values()])
    for axes, ((_, change), curves) in zip(all_axes, groups.items(), strict=True):
        size, lines = largest(list(curves.values())), []
        unit = quantity_axis(outcome, axes.yaxis, next(iter(curves)), size, "change of" * change)
        for column, values in curves.items():
            rows = np.argsort(times if column in inside else outcome.times, kind="stable")
            lines += axes.plot(outcome.time_unit.of(times[rows]), unit.of(values[rows]))
            if column in outcome.errors:
                errors = np.interp(times[rows], outcome.times, outcome.errors[column])
                edges = (unit.of(values[rows] + each) for each in (-errors, errors))
                axes.fill_between(
                    outcome.time_unit.of(times[rows]),
                    *edges,
                    color=lines[-1].get_color(),
                    alpha=0.25,
                    linewidth=0,
                )
        legend(axes, lines, list(map(curve_name, curves)))
        _time_axis(outcome, axes)
    return Drawing(
        "probes",
        figure,
        "The probes over time."
        + " A band is the estimated error." * bool(outcome.errors)
        + _stage_words(outcome),
    )


def spectra_drawing(outcome: Outcome, floors: Floors) -> Drawing | None:
    times, groups = outcome.times, _worth_showing(outcome, outcome.probes, floors)
    records = dict(list(groups.get(("acceleration", False), {}).items())[:_MOST_SPECTRA])
    if not records or len(times) < 16:
        return None
    periods = np.geomspace(4 * np.median(np.diff(times)), np.ptp(times) / 2, 100)
    spectra = [response_spectrum(times, np.nan_to_num(values), periods) for values in records.values()]
    figure, (axes,) = chart_panels([names := list(map(curve_name, records))])
    across, up = outcome.display.unit("time", periods), outcome.display.unit("acceleration", spectra)
    legend(axes, [axes.plot(across.of(periods), up.of(each))[0] for each in spectra], names)
    axes.set(xlabel=across.label("period"), ylabel=up.label("pseudo-spectral acceleration"))
    logarithmic(axes, "x")
    return Drawing("spectrum", figure, "Response spectra of the probes, for 5 % damping.")


def _along_line(outcome: Outcome, name: str) -> tuple[np.ndarray, np.ndarray, Curves]:
    """A profile's times and distances, and its columns as (time, point)."""
    times, _, table = outcome.at_points(name)
    distances = table.pop("distance")[0]
    return times, distances, {outcome.column(key): table[key] for key in table}


def line_name(table: str) -> str:
    return table.partition("/")[2].removesuffix(".csv")


def shown_times(outcome: Outcome, times: np.ndarray) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Up to eight: the stages' ends, and others from the first to the last. Their rows, names and colours."""
    ends = np.flatnonzero(np.isin(times, outcome.stage_ends))[-_MOST_TIMES:]
    rows = np.union1d(ends, np.linspace(0, len(times) - 1, _MOST_TIMES + 1 - len(ends)).round().astype(int))
    names = [outcome.time_unit.text(time) for time in times[rows]]
    return rows, names, colormaps["viridis"](np.linspace(0.9, 0, len(rows)) * (len(rows) > 1))


def profile_drawing(outcome: Outcome, table: str, floors: Floors) -> Drawing | None:
    """That of a profile, or of an interface in 2D."""
    times, distances, columns = _along_line(outcome, table)
    groups = _worth_showing(
        outcome, {key: each for key, each in columns.items() if key.name != "velocity"}, floors
    )
    # A stress that a free surface makes 0 comes out as the mesh's error, far below the other components.
    curves = [
        (change, column, values)
        for (_, change), group in groups.items()
        for column, values in group.items()
        if largest(values) > 1e-3 * largest(list(group.values()))
    ]
    if not curves:
        return None
    rows, names, colours = shown_times(outcome, times)
    figure, all_axes = chart_panels([names] * len(curves))
    length = outcome.display.unit("coordinates", distances)
    for axes, (change, column, values) in zip(all_axes, curves, strict=True):
        unit = outcome.display.unit(column.quantity.kind, values[rows], change)
        axes.set_prop_cycle(color=colours)
        lines = axes.plot(length.of(distances), unit.of(values[rows]).T)
        axes.set(
            xlabel=length.label("distance"), ylabel=plain(unit.label("change of " * change + column.label))
        )
        level_out(axes)
        if axes is all_axes[0]:
            legend(axes, lines, names)
    kind = "interface" if table.startswith(INTERFACES) else "profile"
    return Drawing(table.removesuffix(".csv"), figure, f'Along the {kind} "{line_name(table)}".')


def gather_drawing(outcome: Outcome, table: str, floors: Floors) -> Drawing | None:
    """Each velocity and each scalar over distance and time. Without inertia, the displacement."""
    times, distances, columns = _along_line(outcome, table)
    levels, left_out = (
        noise_levels(columns, floors),
        "displacement" if outcome.about.has_inertia else "velocity",
    )
    changes = {key: each - np.nan_to_num(each[0]) for key, each in columns.items() if key.name != left_out}
    changes = {key: each for key, each in changes.items() if largest(each) > levels[key.name]}
    if not changes:
        return None
    figure, all_axes = panels(len(changes), (3.1, 3.1), (0.7, 0.55, 0.9, 0.35))
    length, down = outcome.display.unit("coordinates", distances), outcome.time_unit.of(times)
    for axes, (column, values) in zip(all_axes, changes.items(), strict=True):
        # Clipped, or the traces beside a source would leave all others blank.
        limit = float(np.nanpercentile(np.abs(values), 99.5)) or largest(values)
        unit = outcome.display.unit(column.quantity.kind, limit, change=True)
        colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "shading": "nearest", "rasterized": True}
        axes.pcolormesh(length.of(distances), down, values, **colours)
        axes.set(xlabel=length.label("distance"), ylabel=outcome.time_unit.label("time"), ylim=down[[-1, 0]])
        words = "change of " * bool(np.nan_to_num(columns[column][0]).any()) + column.label
        axes.set_title(plain(unit.label(words)), loc="left", size=9, weight="bold")
        Scale(-limit, limit, diverging=True, clipped=True).draw_bar(axes, unit)
    return Drawing(table.removesuffix(".csv"), figure, f'The receivers "{line_name(table)}" over time.')


def response_drawing(outcome: Outcome, floors: Floors) -> Drawing | None:
    """Amplitude and phase over frequency."""
    if not (groups := list(_worth_showing(outcome, outcome.probes, floors).values())):
        return None
    figure, all_axes = chart_panels([list(map(curve_name, curves)) for curves in groups for _ in range(2)])
    across, style = outcome.time_unit.of(outcome.times), {"marker": "." if len(outcome.times) < 30 else ""}
    for left, right, curves in zip(all_axes[::2], all_axes[1::2], groups, strict=True):
        values = np.array(list(curves.values())).T
        unit = quantity_axis(outcome, left.yaxis, next(iter(curves)), largest(values), "amplitude of")
        legend(left, left.plot(across, unit.of(np.abs(values)), **style), list(map(curve_name, curves)))
        logarithmic(left, "y")
        right.plot(across, np.degrees(np.unwrap(np.angle(values), axis=0)), **style)
        right.set_ylabel("phase (degrees)")
    for axes in all_axes:
        axes.set_xlabel(outcome.time_unit.label("frequency"))
    return Drawing("response", figure, "The probes' amplitudes and phases over frequency.")
