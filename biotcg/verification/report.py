"""The recomputed tables as text, CSV, LaTeX and plots."""

import csv
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from biotcg.diagnostics.norms import FIELDS, observed_orders
from biotcg.verification.paper import Row, Verdict, step_count

_SYMBOLS = (r"\nabla (u - u_{\tau,h})", r"v - v_{\tau,h}", r"p - p_{\tau,h}")
_NORMS = {"L2": "L^2(L^2)", "Linf": r"L^\infty(L^2)", "nodal": r"\ell^\infty(L^2)"}


def _by_norm(rows: Sequence[Row]) -> dict[str, list[Row]]:
    return {norm: [row for row in rows if row.norm == norm] for norm in rows[0].table.errors}


def _with_orders(rows: Sequence[Row]) -> Iterator[tuple[Row, list[str]]]:
    yield rows[0], ["--"] * len(FIELDS)
    for coarse, fine in itertools.pairwise(rows):
        pairs = zip(coarse.computed, fine.computed, strict=True)
        yield fine, [f"{observed_orders(pair, 2 ** (fine.level - coarse.level))[0]:.2f}" for pair in pairs]


def as_text(rows: Sequence[Row]) -> str:
    """The rows of one table beside the published values."""
    table = rows[0].table
    lines = [
        f"Table {table.number}: k = {table.time_degree}, r = {table.space_degree}",
        f"{'norm':6}{'field':7}{'level':>5}{'computed':>18}{'published':>18}{'deviation':>11}{'order':>7}"
        + (f"{'100 samples':>13}" if "Linf" in table.errors else ""),
    ]
    for group in _by_norm(rows).values():
        for (i, field), (row, orders) in itertools.product(enumerate(FIELDS), _with_orders(group)):
            ours, theirs = row.computed[i], row.published[i]
            line = f"{row.norm:6}{field:7}{row.level:5}{ours:18.10e}{theirs:18.10e}"
            line += f"{row.deviations[i]:11.1e}{orders[i]:>7}"
            line += f"{row.dense[i]:13.4e}" if row.dense else ""
            lines.append(line + row.verdicts[i].value)
    return "\n".join(lines)


def count(rows: Sequence[Row]) -> str:
    """How many values agree and how closely, how many lie at round-off, and how many miss."""
    deviations: dict[Verdict, list[float]] = {verdict: [] for verdict in Verdict}
    for row in rows:
        for verdict, deviation in zip(row.verdicts, row.deviations, strict=True):
            deviations[verdict].append(abs(deviation))
    agreeing = deviations[Verdict.AGREES]
    text = f"{len(agreeing)} of {len(rows) * len(FIELDS)} published values agree to four digits"
    if agreeing:
        text += f" (largest relative deviation {max(agreeing):.1e})"
    for verdict, words in ((Verdict.ROUND_OFF, "lie at round-off"), (Verdict.MISS, "miss")):
        if deviations[verdict]:
            text += f", {len(deviations[verdict])} {words}"
    return text


def write_csv(rows: Sequence[Row], path: Path) -> None:
    with path.open("w", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(
            ["table", "k", "r", "level", "norm", *FIELDS, *(f"{field}_100_samples" for field in FIELDS)]
        )
        for row in sorted(rows, key=lambda row: (row.table.number, row.norm, row.level)):
            place = [row.table.number, row.table.time_degree, row.table.space_degree, row.level, row.norm]
            dense = map(str, row.dense) if row.dense else [""] * len(FIELDS)
            writer.writerow([*place, *row.computed, *dense])


def write_latex(rows: Sequence[Row], path: Path) -> None:
    """One table, for a document that loads `booktabs`."""
    lines = [r"\begin{tabular}{cc" + "cc" * len(FIELDS) + "}"]
    for norm, group in _by_norm(rows).items():
        heads = [rf"$\|{symbol}\|_{{{_NORMS[norm]}}}$ & EOC" for symbol in _SYMBOLS]
        lines += [r"\toprule", " & ".join([r"$\tau$", "$h$", *heads]) + r" \\", r"\midrule"]
        for row, orders in _with_orders(group):
            cells = [f"{value:.10e} & {order}" for value, order in zip(row.computed, orders, strict=True)]
            lines.append(" & ".join([rf"$\tau_0/2^{row.level}$", f"$h_0/2^{row.level}$", *cells]) + r" \\")
    path.write_text("\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""]))


def write_plot(rows: Sequence[Row], path: Path) -> None:
    """One table's errors against the step size."""
    table, figure = rows[0].table, Figure(figsize=(10, 4.2), layout="constrained")
    for axes, (norm, group) in zip(figure.subplots(1, 2), _by_norm(rows).items(), strict=True):
        sizes = np.array([1 / step_count(row.level) for row in group])
        for i, symbol in enumerate(_SYMBOLS):
            axes.loglog(sizes, [row.computed[i] for row in group], ".-", color=f"C{i}", label=f"${symbol}$")
        axes.loglog(
            np.repeat(sizes, 3),
            np.ravel([row.published for row in group]),
            "ko",
            fillstyle="none",
            label="published",
        )
        order = 2 * table.time_degree if norm == "nodal" else table.time_degree + 1
        axes.loglog(
            sizes, 0.4 * min(group[0].computed) * (sizes / sizes[0]) ** order, "k:", label=f"order {order}"
        )
        axes.set(xlabel=r"step size $\tau$", ylabel=f"error in ${_NORMS[norm]}$")
        axes.set_xticks(sizes, [f"1/{step_count(row.level)}" for row in group])
        axes.set_xticks([], minor=True)
        axes.legend()
    figure.suptitle(f"Table {table.number}: k = {table.time_degree}, r = {table.space_degree}")
    figure.savefig(path, dpi=110)
