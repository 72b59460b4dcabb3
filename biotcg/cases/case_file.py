"""Reads a case file into its validated tables, and words the faults."""

import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from biotcg.cases.places import place
from biotcg.cases.schema import CaseFile
from biotcg.errors import InputError
from biotcg.text import read_text

MOST_BYTES = 2**20
Setting = str | tuple[str, Any]
"""A change of one key: "table.key=value" as it is typed, or the key and its value. None removes it."""


def read_case(path: Path, settings: Sequence[Setting] = ()) -> CaseFile:
    """The case, after `settings`."""
    text = read_text(path, MOST_BYTES)
    try:
        return parse_case(text, settings)
    except InputError as error:
        raise InputError("\n".join(f"{path}: {line}" for line in str(error).splitlines())) from None


def parse_case(text: str, settings: Sequence[Setting] = ()) -> CaseFile:
    try:
        tables = tomllib.loads(text)
        for setting in settings:
            apply_setting(tables, setting)
        return CaseFile.from_tables(tables)
    except InputError:
        raise
    except ValidationError as error:
        raise InputError("\n".join(map(_worded, error.errors()[:10]))) from None
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply.") from None
    except ValueError as error:
        raise InputError(f"this is not valid TOML: {error}. {_syntax_hint(text, str(error))}") from None


def _syntax_hint(text: str, message: str) -> str:
    found = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    if re.search("[\u2018\u2019\u201c\u201d\u00a0\u2212]", line):
        return "The line has a typographic quote, space or minus; type the plain character."
    if re.search(r"=\s*[-+]?\d+,\d", line):
        return "Write numbers with a decimal point."
    if "\\" in line:
        return "Write paths with forward slashes."
    return "Put names and expressions in quotes, write numbers as 0.5 or 1e-3, and give each key once."


def _worded(fault: Any) -> str:
    location, kind = fault["loc"], fault["type"]
    if kind == "missing":
        message = "is missing. Add it"
    elif kind == "value_error":
        message = str(fault["ctx"]["error"])
    elif kind == "list_type" and len(location) == 1:
        message = "write this table with double brackets"
    else:
        demand = (
            fault["msg"]
            .replace("Input should", "must")
            .replace("a valid i", "an i")
            .replace("a valid ", "a ")
        )
        message = f"{demand}, not {getattr(fault['input'], 'typed', fault['input'])!r:.60}"
    return " ".join(f"{place(location)}{message.rstrip('.')}.".split())


def _parsed(setting: str) -> tuple[str, Any]:
    path, equals, text = setting.partition("=")
    try:
        return path if equals else "", tomllib.loads(f"value = {text}")["value"]
    except ValueError:
        return path if equals else "", text.strip()


def apply_setting(tables: dict[str, Any], change: Setting) -> None:
    path, value = _parsed(change) if isinstance(change, str) else change
    keys = path.strip().split(".")
    setting = f"--set {change}" if isinstance(change, str) else f'the change of "{path}"'
    if len(keys) < 2 or not all(keys):
        raise InputError(
            f"{setting}: write it as table.key=value, or boundary.2.key=value for a list of tables."
        )
    holder: Any = tables
    for depth, key in enumerate(keys, start=1):
        slot: int | str
        if isinstance(holder, list):
            if not (key.isdecimal() and 1 <= int(key) <= len(holder)):
                raise InputError(f'{setting}: in place of "{key}" give a number from 1 to {len(holder)}.')
            slot = int(key) - 1
        elif isinstance(holder, dict):
            slot = (
                key
                if key in holder
                else next((known for known in holder if known.casefold() == key.casefold()), key)
            )
            holder.setdefault(slot, {})
        else:
            raise InputError(f'{setting}: "{keys[depth - 2]}" is a value, not a table.')
        if depth < len(keys):
            holder = holder[slot]
        elif value is None and isinstance(holder, dict):
            del holder[slot]
        else:
            holder[slot] = value
