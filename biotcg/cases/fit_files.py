"""What a fit leaves behind: its findings, the case with the values found, its picture and its report."""

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from biotcg.cases.case import Setup
from biotcg.cases.case_file import MOST_BYTES
from biotcg.cases.copies import copy_of
from biotcg.cases.described import describe_case, typed_unit, wishes_of
from biotcg.errors import InputError, Location
from biotcg.files import replacing
from biotcg.install.report import versions
from biotcg.inverse.fitting import Fit
from biotcg.results.directory import Results
from biotcg.results.file_names import FIT
from biotcg.results.journal import Journal
from biotcg.results.report.writing import write_report
from biotcg.text import read_text

FITTED, PICTURE = "fitted.toml", "fit.png"


class FitFiles:
    """Making it is collective. Only the first rank claims and writes them."""

    def __init__(self, case: Setup, directory: Path, places: Mapping[str, Location]) -> None:
        """`places` has that of each parameter in the case, by its key."""
        self._units = {key: dataclasses.asdict(typed_unit(case, place)) for key, place in places.items()}
        self._case, self._results = case, Results(directory)
        self._journal, self._description = Journal(), describe_case(case, wishes_of(case), "fit", directory)

    def claim(self, resume: bool, overwrite: bool) -> dict[str, float]:
        """Returns the values to start from."""
        self._results.claim()
        directory, self._text = self._results.directory, read_text(self._case.path, MOST_BYTES)
        if overwrite or not any(os.path.lexists(directory / name) for name in (FIT, FITTED, PICTURE)):
            return {}
        if not resume:
            raise InputError(
                f"{directory} holds an earlier fit. Go on from its values with --resume, replace it with "
                "--overwrite, or choose another directory with --output."
            )
        try:
            found = json.loads((directory / FIT).read_bytes())["parameters"]
            return {key: float(each["value"]) for key, each in found.items()}
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{directory / FIT} is missing or damaged. Start anew with --overwrite."
            ) from None

    def release(self) -> None:
        self._results.release()
        self._journal.close()

    def report(self, result: Fit) -> dict[str, Any]:
        def number(value: float) -> float | None:
            return value if math.isfinite(value) else None

        misses = [
            float(np.sqrt(np.mean((model - data) ** 2)))
            for model, data in zip(result.model, result.data, strict=True)
        ]
        return {
            "parameters": {
                key: {"value": value, "standard_error": number(result.standard_errors[key])}
                for key, value in result.values.items()
            },
            "correlation": [list(map(number, row)) for row in result.correlation.tolist()],
            "rmse": result.rmse,
            "records": self._case.values.files_read(),
            "observations": [
                {
                    "of": table.of,
                    "readings": len(data),
                    "rmse": miss,
                    "rmse_unscaled": miss / abs(table.data.scale),
                }
                for table, data, miss in zip(self._case.tables.observation, result.data, misses, strict=True)
            ],
        } | {
            key: getattr(result, key)
            for key in ("undetermined", "at_bounds", "iterations", "runs", "factorisations", "converged")
        }

    def _for_report(self, result: Fit) -> dict[str, Any]:
        """What `report.html` needs beyond the findings."""
        about = dataclasses.replace(self._description, warnings=self._journal.messages())
        series = zip(self._case.tables.observation, result.times, result.data, result.model, strict=True)
        readings = [
            {"of": table.of, "times": times.tolist(), "data": data.tolist(), "model": model.tolist()}
            for table, times, data, model in series
        ]
        extra = {"readings": readings, "versions": versions(), "parameter_units": self._units}
        return json.loads(json.dumps(dataclasses.asdict(about) | extra))

    def write(self, result: Fit, is_last: bool = False) -> dict[str, Any]:
        """Returns the content of `fit.json`. The last values also get their picture and the report."""
        directory = self._results.directory
        fitted = copy_of(self._case, self._text, result.values.items(), directory)
        found = self.report(result) | {"report": self._for_report(result)}
        for name, content in ((FIT, json.dumps(found, indent=2) + "\n"), (FITTED, fitted)):
            with replacing(directory / name) as stream:
                stream.write(content.encode())
        if is_last and self._case.tables.output.pictures:
            # By now an earlier picture is known to be a fit's, or may be overwritten.
            self._results.files.adopt([PICTURE])
            write_report(self._results.files, found)
        return found
