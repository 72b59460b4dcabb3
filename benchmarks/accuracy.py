"""What an estimate costs, and what adaptivity saves. Each public function gives a block of the page."""

import itertools

from launch import result_of
from page import table
from sites import warm_run


def estimates():
    rows = []
    for name, fineness, at, column in (
        ("tunnel-tri", 0.6, [0, 0], "u_y"),
        ("footing-tet", 0.45, [0, 0, 0], "u_z"),
    ):
        own = warm_run(
            name, fineness, tables=f'\n[[probe]]\nname = "a"\nat = {at}\n[accuracy]\nof = ["a.{column}"]'
        )
        seconds = own["accuracy_seconds"]
        rows.append(
            [
                f"{name}, {fineness}",
                own["unknowns_per_step"],
                own["total"],
                seconds,
                f"**{seconds / own['total']:.1f}**",
            ]
        )
    return table(["site, fineness", "unknowns", "the run, s", "its estimate, s", "ratio"], rows)


def adaptivity():
    rows = []
    for dimension, name in itertools.product((2, 3), ("well", "corner", "edge")):
        ours, (_, *theirs) = result_of("adapted_runs.py", {"name": name, "dimension": dimension})
        over = "over " * (theirs[2] > 1e-3 >= ours[2])
        ratios = [f"**{over}{theirs[each] / ours[each]:.3g}**" for each in range(2)]
        rows.append([f"{name}, {dimension}D", ours[0], f"{ours[2]:.0e}", *ratios])
    return table(["", "all rounds, s", "error", "uniform: times the seconds", "the unknowns"], rows)
