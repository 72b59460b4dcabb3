"""What may not change between a checkpoint and its resumption."""

import base64
from typing import Any

import numpy as np

from biotcg.cases.case import CaseInputError, Setup
from biotcg.errors import InputError
from biotcg.formulas.signals import TimeSeries

_FREE_TABLES = ("solver", "output", "picture", "harmonic", "accuracy", "parameter", "observation")
_FREE_TIME_KEYS = ("end", "times", "step", "tolerance", "growth", "max_step")
_FREE_FILE_KEYS = ("time_column", "decimal", "date_format")
"""They only settle how a file is read, and what is read is compared by itself."""
_READERS = 3
"""Raise it whenever the same mesh file comes to give other arrays or names. Version 0.1.0 stored none."""
# A spreadsheet that saves a file anew may round its numbers.
_ROUNDING = 1e-9


class Identity:
    """A case's tables, its mesh, and the past of its time series."""

    def __init__(self, case: Setup) -> None:
        self._case = case
        # Defaults are left out, so that keys which later versions add do not count as changes.
        given = case.tables.model_dump(exclude_defaults=True, exclude={"time": set(_FREE_TIME_KEYS)})
        names = [name for name in type(case.tables).model_fields if name not in _FREE_TABLES]
        self._tables = {name: _settled(given.get(name)) for name in names} | {"mesh": case.mesh_digest()}

    def until(self, time: float) -> dict[str, Any]:
        """The entries for a checkpoint at this time."""
        series = {where: _packed(each, time) for where, each in self._case.values.series.items()}
        return {
            "identity": self._tables,
            "series": series,
            "data": self._case.values.data_digests,
            "readers": _READERS,
        }

    def check(self, saved: dict[str, Any], until: float) -> None:
        """Refuse a checkpoint of another case, by its notes and its time."""
        case = self._case
        if "identity" not in saved:
            raise CaseInputError(
                f"{case.path}: cannot resume a run that a script recorded. Resume it from the script."
            )
        changed = [name for name, value in saved["identity"].items() if self._tables.get(name) != value]
        if self.mesh_is_in_doubt(saved):
            changed.remove("mesh")
        if changed:
            raise self._refusal(" and ".join(f"[{name}]" for name in changed))
        for where, digest in saved.get("data", {}).items():
            if case.values.data_digests.get(where) != digest:
                raise self._refusal(f"the data of {where.rstrip(': ')}")
        for where, packed in saved.get("series", {}).items():
            time = first_difference(_unpacked(packed), case.values.series[where], case.span.start, until)
            if time is not None:
                raise self._refusal(
                    f"the time series of {where.rstrip(': ')}, used until t = {until:g},",
                    f" It differs from t = {time:g} on.",
                )

    def mesh_is_in_doubt(self, saved: dict[str, Any]) -> bool:
        """Whether the digests differ, but may do so only because another reader took the same file.

        The stored nodes then decide, when they are restored.
        """
        differs = saved["identity"]["mesh"] != self._tables["mesh"]
        return differs and self._case.tables.mesh.file is not None and saved.get("readers") != _READERS

    def _refusal(self, what: str, detail: str = "") -> InputError:
        return CaseInputError(
            f"{self._case.path}: cannot resume, since {what} changed after the checkpoint was written."
            f"{detail} Restore the earlier values, or start anew with --output or --overwrite."
        )


def _settled(value: Any) -> Any:
    """A case's tables without the keys that settle how its files are read."""
    if isinstance(value, list):
        return [_settled(each) for each in value]
    if isinstance(value, dict):
        free = _FREE_FILE_KEYS if "file" in value else ()
        return {key: _settled(each) for key, each in value.items() if key not in free}
    return value


def first_difference(old: TimeSeries, new: TimeSeries, start: float, end: float) -> float | None:
    """The time from which two series part, if they do between `start` and `end`."""
    knots = np.unique(np.clip(np.concatenate([[start, end], old.times, new.times]), start, end))
    # Rounding may move a jump by a sliver, in which the series are far apart.
    wide = np.diff(knots) > 1e-13 * np.abs(knots[1:])
    lefts, lengths = np.append(start, knots[:-1][wide]), np.append(0.0, np.diff(knots)[wide])
    # Between two knots both are straight, so two points tell.
    samples = lefts[:, None] + lengths[:, None] * [0.25, 0.75]  # (interval, point)
    before, after = (np.interp(samples, each.times, each.values) for each in (old, new))
    differs = (np.abs(after - before) > _ROUNDING * np.abs(before).max()).any(axis=1)
    return float(lefts[differs.argmax()]) if differs.any() else None


def _packed(series: TimeSeries, time: float) -> str:
    """The rows up to the first after `time`."""
    count = np.searchsorted(series.times, time, side="right") + 1
    rows = np.array([series.times[:count], series.values[:count]], dtype="<f8")
    return base64.b64encode(rows.tobytes()).decode()


def _unpacked(text: str) -> TimeSeries:
    times, values = np.frombuffer(base64.b64decode(text), dtype="<f8").reshape(2, -1)
    return TimeSeries(times, values)
