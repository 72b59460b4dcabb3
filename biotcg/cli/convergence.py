"""`biotcg convergence`."""

import argparse
import math
import textwrap
import warnings

import numpy as np

from biotcg.cases.case import Setup
from biotcg.cases.histories import ENERGY, Change, History, changes_of
from biotcg.cli.console import progress_bar, show
from biotcg.diagnostics.norms import NORMS, ErrorNorms, observed_orders
from biotcg.errors import InputError, require_integer

_WIDTH, _NAME_WIDTH = 80, 18
Errors = dict[str, dict[str, float]]
"""By norm and field."""


def run(arguments: argparse.Namespace) -> int:
    levels = sorted({require_integer("a level", level, 0) for level in arguments.levels})
    if levels[-1] > 30:
        raise InputError("a level counts refinements, and may be 30 at most.")
    # The finest comes first, so that one that is too large is refused before any work.
    cases = {level: Setup(arguments.case, arguments.set, level) for level in reversed(levels)}
    exact, probed = (
        cases[levels[0]].tables.exact is not None,
        bool(cases[levels[0]].probes or cases[levels[0]].tables.well),
    )
    if cases[levels[0]].tables.accuracy and cases[levels[0]].mesh.comm.rank == 0:
        warnings.warn(f"{arguments.case}: [accuracy] has no effect on `biotcg convergence`.", stacklevel=1)
    histories: list[History] = []
    errors: list[Errors] = []
    for level in levels:
        history, own = _measure(cases.pop(level), level, histories[0].times if histories else None)
        histories.append(history)
        errors.append(own)
    for norm in NORMS if exact else ():
        _show_errors(norm, levels, [each[norm] for each in errors])
    if probed or not exact:
        _show_histories(levels, histories)
    return 0


def _measure(case: Setup, level: int, times: list[float] | None) -> tuple[History, Errors]:
    simulation, schedule = case.simulation(), case.schedule
    norms = ErrorNorms() if case.tables.exact else None
    with progress_bar(schedule.end - simulation.time, f"level {level}") as bar, case.at():
        history = History(case, simulation, times)
        for step in simulation.steps(**vars(schedule)):
            if norms:
                norms.add(step)
            history.add(step)
            bar.update(min(step.size, bar.total - bar.n))
    simulation.close()
    history.finish()
    show(
        f"level {level}: {simulation.unknowns_per_step:,} unknowns a step, {simulation.steps_taken} steps, "
        f"solver {simulation.solver}"
    )
    return history, norms.values if norms else {}


def _order(coarse: float, fine: float, refinements: int) -> str:
    return f"{observed_orders([coarse, fine], 2**refinements)[0]:.2f}"


def _show_errors(norm: str, levels: list[int], errors: list[dict[str, float]]) -> None:
    width = min(18, (_WIDTH - 5) // len(errors[0]) - 7)
    show(f"\n{norm} errors\nlevel" + "".join(f"{field:>{width}}  order" for field in errors[0]))
    for row, level in enumerate(levels):
        line = f"{level:5}"
        for field, error in errors[row].items():
            order = _order(errors[row - 1][field], error, level - levels[row - 1]) if row else ""
            line += f"{error:{width}.{min(8, width - 7)}e}{order:>7}"
        show(line.rstrip())


def _show_histories(levels: list[int], histories: list[History]) -> None:
    valued = [name for name, values in histories[-1].columns.items() if np.isfinite(values).any()]
    changes = {name: changes_of(name, histories) for name in valued}
    settled = [name for name, own in changes.items() if own and all(each.is_noise for each in own)]
    _say(
        f"The histories are compared at the {len(histories[0].times):,} times of level {levels[0]}. A change "
        "is the largest difference from the level before; it is relative to the column's range."
        if len(levels) > 1
        else "One level has nothing to be compared with. Give more with --levels."
    )
    if any(np.isnan(each.columns[ENERGY]).any() for each in histories):
        _say("The finer steps do not end at all of these times, so their orders are only a rough guide.")
    absent = [name for name in histories[-1].columns if name not in valued]
    for title, names in (("Without values", absent), ("The same on all levels, to round-off", settled)):
        if names:
            _say(f"{title}: {', '.join(names)}.")
    last = {name: own[-1] for name, own in changes.items() if own and not own[-1].is_noise}
    if last:
        worst = max(last, key=lambda name: last[name].relative)
        _say(f"Level {levels[-1]} changes {worst} most, by {100 * last[worst].relative:.3g} %.")
    if shown := [name for name in valued if name not in settled]:
        show("\n" + _line("column", "level", "at the end", "change", "relative", "at t", "order"))
    for name in shown:
        _show_column(name, levels, [each.columns[name][-1] for each in histories], changes[name])


def _show_column(name: str, levels: list[int], ends: list[float], changes: list[Change]) -> None:
    if len(name) > _NAME_WIDTH:
        show(textwrap.fill(name, _WIDTH))
        name = ""
    for row, level in enumerate(levels):
        cells = [str(level), "absent" if math.isnan(ends[row]) else f"{ends[row]:.7e}"]
        if row and changes and changes[row - 1].is_noise:
            cells.append("round-off")
        elif row and changes:
            change = changes[row - 1]
            cells += [f"{change.size:.2e}", f"{change.relative:.1e}", f"{change.time:.4g}"]
            # Two changes give an order only if each spans as many refinements as the other.
            gap = level - levels[row - 1]
            if row > 1 and gap == levels[row - 1] - levels[row - 2] and not changes[row - 2].is_noise:
                cells.append(_order(changes[row - 2].size, change.size, gap))
        show(_line("" if row else name, *cells))


def _line(name: str, *cells: str) -> str:
    widths = (6, 16, 11, 10, 11, 7)
    return name.ljust(_NAME_WIDTH) + "".join(map(str.rjust, cells, widths))


def _say(text: str) -> None:
    show("\n" + textwrap.fill(text, _WIDTH, break_on_hyphens=False))
