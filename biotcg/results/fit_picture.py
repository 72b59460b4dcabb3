"""The picture of a fit."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from biotcg.results.plots import plain_legend, quantity_of


def fit_figure(
    names: Sequence[str], times: Sequence[np.ndarray], data: Sequence[np.ndarray], model: Sequence[np.ndarray]
) -> Figure:
    """For each quantity, data as dots and the model as lines, above the residuals."""
    panels: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        panels.setdefault(quantity_of(name), []).append(index)
    figure = Figure(figsize=(6 * len(panels), 6), layout="constrained")
    grid = figure.subplots(2, len(panels), sharex=True, squeeze=False, height_ratios=(2, 1)).T
    for (above, below), (title, own) in zip(grid, panels.items(), strict=True):
        lines = []
        for index in own:
            lines += above.plot(times[index], model[index])
            style = {"color": lines[-1].get_color(), "marker": ".", "linestyle": ""}
            above.plot(times[index], data[index], **style)
            below.plot(times[index], model[index] - data[index], **style)
        above.set(ylabel=title)
        below.set(xlabel="t", ylabel="model - data")
        below.axhline(0, color="black", linewidth=0.6)
        plain_legend(above, lines, [names[index] for index in own])
    every = np.concatenate(times)
    if every.min() > 0 and np.median(every) < 0.2 * every.max():
        grid[0, 0].set_xscale("log")
    return figure
