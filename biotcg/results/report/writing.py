"""Writes the pictures and `report.html` of a run, a harmonic response or a fit, from its files alone."""

import dataclasses
import json
import time
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from biotcg.errors import InputError
from biotcg.files import replacing
from biotcg.results import plots
from biotcg.results.description import Description
from biotcg.results.directory import Results
from biotcg.results.file_list import FileList
from biotcg.results.file_names import (
    FIT,
    INTERFACES,
    MECHANISM,
    PROFILES,
    RECEIVERS,
    REPORT,
    SECTIONS,
    SUMMARY,
)
from biotcg.results.fit_picture import fit_drawing
from biotcg.results.layout import Drawing, encoded, house_style
from biotcg.results.maps import figures
from biotcg.results.maps.mechanism import mechanism_drawing
from biotcg.results.maps.painter import Painter
from biotcg.results.maps.survey import Survey
from biotcg.results.outcome import Outcome
from biotcg.results.report import findings, page, stability
from biotcg.results.report.accuracy import accuracy_parts, error_map
from biotcg.results.report.model import model_tables, settings, stage_table
from biotcg.results.report.page import Html
from biotcg.results.report.slider import slider
from biotcg.results.structure_plots import interface_drawing, section_drawing
from biotcg.results.unlisted import recorded_tally
from biotcg.results.wishes import Picture

Sections = dict[str, list[Html]]
_OF_TABLES = {
    SECTIONS: ("Forces in members", section_drawing),
    INTERFACES: ("Interfaces", interface_drawing),
    PROFILES: ("Along lines", plots.profile_drawing),
    RECEIVERS: ("Along lines", plots.gather_drawing),
}
"""By their folder: the heading under which tables of many points appear, and what draws them."""


def read_summary(directory: Path) -> dict[str, Any]:
    """The content of `summary.json` or `fit.json`, whichever is the later."""
    if not directory.is_dir():
        raise InputError(f"{directory} is no directory. Name that of a run's results, such as CASE-results.")
    if not (paths := [path for path in (directory / SUMMARY, directory / FIT) if path.is_file()]):
        raise InputError(
            f"{directory} has neither {SUMMARY} nor {FIT}, so no run has finished there. "
            "If one was stopped, finish it with --resume."
        )
    path = max(paths, key=lambda each: each.stat().st_mtime)
    try:
        summary = json.loads(path.read_bytes())
        summary["versions" if path.name == SUMMARY else "parameters"]
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{path} is damaged, or is not biotcg's.") from None
    return summary


def finish_directory(
    results: Results, summary: dict[str, Any], about: Description, drawn: bool
) -> dict[str, Any]:
    """Write `summary.json` and, if they are `drawn`, the pictures and the report. Returns the summary.

    A mechanism is drawn in any case, since no table has it.
    """
    summary = summary | {"report": json.loads(json.dumps(dataclasses.asdict(about)))}
    # First, so that no fault in a picture can cost a run its summary.
    results.write_summary(summary)
    if drawn:
        began = time.perf_counter()
        summary["report"]["files"] = write_report(results.files, summary)
        summary["seconds"]["diagnostics" if "steps" in summary else "total"] += time.perf_counter() - began
        results.write_summary(summary)
    elif MECHANISM in summary:
        writer = _Writer(Outcome(results.directory, summary), results.files)
        with house_style():
            writer.pictures([mechanism_drawing(writer.outcome)])
        summary["report"]["files"] = writer.written
        results.write_summary(summary)
    return summary


def write_report(files: FileList, summary: dict[str, Any]) -> list[str]:
    """Returns the names of the files that it wrote."""
    outcome = Outcome(files.directory, summary)
    writer = _Writer(outcome, files)
    with house_style():
        lead = _of_stability(writer)
        if "collapse" in summary and "steps" not in summary:
            subtitle, sections = "An analysis that could not start", {"Model": list(model_tables(outcome))}
        else:
            subtitle, sections = _of_fit(writer) if "parameters" in summary else _of_run(writer)
    subtitle += ": the ground collapses" * ("collapse" in summary)
    parts = lead | {
        "Warnings": _warnings(outcome, writer.failures),
        **sections,
        "Reproducing it": _origin(outcome),
    }
    title = outcome.about.title or files.directory.resolve().name
    writer.save(REPORT, page.page(title, subtitle, parts.items()))
    return writer.written


class _Writer:
    def __init__(self, outcome: Outcome, files: FileList) -> None:
        self.outcome, self._files = outcome, files
        self.written: list[str] = []
        self.failures: list[str] = []

    def save(self, name: str, content: bytes) -> None:
        with replacing(self._files.reserve(name)) as stream:
            stream.write(content)
        self.written.append(name)

    def pictures(self, drawings: Iterable[Drawing | None]) -> list[Html]:
        """Save each in all formats, and give it as a part of the page."""
        parts = []
        for stem, figure, caption in filter(None, drawings):
            contents = {form: encoded(figure, form) for form in {"png", *self.outcome.about.formats}}
            for form, content in sorted(contents.items()):
                self.save(f"{stem}.{form}", content)
            width = f"max-width:{round(100 * figure.get_figwidth())}px"
            parts.append(page.figure(contents["png"], caption, style=width))
        return parts


def _of_stability(writer: _Writer) -> Sections:
    """Whether it stands comes before all else."""
    outcome, collapse = writer.outcome, list(stability.collapse_parts(writer.outcome))
    pictures = writer.pictures([stability.safety_drawing(outcome), mechanism_drawing(outcome)])
    if "safety" in outcome.summary:
        return {"Collapse": collapse, "Factor of safety": [*stability.safety_parts(outcome), *pictures]}
    return {"Collapse": [*collapse, *pictures]}


def _of_run(writer: _Writer) -> tuple[str, Sections]:
    outcome, pictures = writer.outcome, writer.pictures
    painter = Painter(Survey(outcome, outcome.frames)) if outcome.frames else None
    floors = painter.survey.floors if painter else {}
    model = [*pictures([figures.model_drawing(painter)] if painter else []), *model_tables(outcome)]
    fields = pictures(figures.stage_drawings(painter)) if painter else []
    fields += pictures(_own_drawings(writer, painter))
    first, last = map(outcome.time_unit.text, outcome.times[[0, -1]])
    if outcome.is_harmonic:
        return f"Harmonic response from {first} to {last}", {
            "Model": model,
            "Probes": [
                *pictures([plots.response_drawing(outcome, floors)]),
                *findings.extremes(outcome, floors),
            ],
            "Fields": fields,
            "Over frequency": slider(painter) if painter else [],
        }
    inside_steps = recorded_tally(outcome.directory).get("inside_steps", [])
    curves = [plots.probes_drawing(outcome, floors, inside_steps), plots.spectra_drawing(outcome, floors)]
    lines: Sections = {heading: [] for heading, _ in _OF_TABLES.values()}
    for table in outcome.about.lines:
        heading, draw = _OF_TABLES[table.partition("/")[0]]
        lines[heading] += pictures([draw(outcome, table, floors)])
    kind = "Dynamic" if outcome.about.has_inertia else "Quasi-static"
    return f"{kind} analysis from t = {first} to {last}", {
        "Accuracy": [*accuracy_parts(outcome), *pictures([error_map(painter)])],
        "Model": [*model, *stage_table(outcome)],
        "Fields": fields,
        "Over time": slider(painter) if painter else [],
        "Probes": [*pictures(curves), *findings.extremes(outcome, floors)],
        **lines,
        "Errors": list(findings.errors(outcome)),
        "Balances": [*findings.balances(outcome), *pictures([plots.energy_drawing(outcome, floors)])],
    }


def _own_drawings(writer: _Writer, painter: Painter | None) -> Iterator[Drawing]:
    """One that lacks its frame costs a warning, and not the whole report."""
    for index, picture in enumerate(writer.outcome.about.pictures):
        try:
            if painter is None:
                raise InputError(f"picture {index + 1} is not drawn, since the run has no frames.")
            yield figures.own_drawing(painter, Picture(**picture), index)
        except InputError as error:
            writer.failures.append(str(error))
            warnings.warn(str(error), stacklevel=1)


def _of_fit(writer: _Writer) -> tuple[str, Sections]:
    outcome = writer.outcome
    readings, earlier = outcome.summary.get("report", {}).get("readings"), outcome.directory / "fit.png"
    if readings:
        picture = writer.pictures([fit_drawing(outcome, readings)])
    else:
        picture = (
            [page.figure(earlier.read_bytes(), "Data, model and residuals.")] if earlier.exists() else []
        )
    model = list(model_tables(outcome))
    model += [page.note("The fitted keys have the values from which the fit started.")] * bool(model)
    sections = {"Fit": [*findings.fitted_values(outcome), *picture], "Model": model}
    return "Parameters fitted to measurements", sections


def _warnings(outcome: Outcome, failures: list[str]) -> list[Html]:
    kept = outcome.about.warnings
    if messages := list(dict.fromkeys([*(kept or []), *failures])):
        return [page.warning_list(messages)]
    return [
        page.paragraph("The version that ran it kept no warnings." if kept is None else "There were none.")
    ]


def _origin(outcome: Outcome) -> list[Html]:
    summary, tables = outcome.summary, outcome.about.tables
    rows = settings({key: tables[key] for key in ("time", "space") if tables.get(key)})
    for key in ("steps", "unknowns_per_step", "unknowns", "solver", "ranks"):
        rows += (
            settings({key: f"{summary[key]:,}" if isinstance(summary[key], int) else summary[key]})
            if key in summary
            else []
        )
    for taken in summary.get("records", []):
        columns = ", ".join(f"{use} from {each}" for use, each in taken.items() if use not in ("key", "file"))
        rows.append([taken["file"], f"for {taken['key']}: {columns}"])
    if versions := summary.get("versions") or summary.get("report", {}).get("versions"):
        rows.append(["versions", ", ".join(f"{name} {each}" for name, each in versions.items() if each)])
    command = [page.tag("pre", outcome.about.command)] if outcome.about.command else []
    return [*command, page.table([], rows)]
