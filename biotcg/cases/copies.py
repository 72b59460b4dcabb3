"""A case's text with changes, for a file in another directory."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import tomlkit

from biotcg.cases.case import Setup
from biotcg.cases.case_file import Setting, apply_setting

_NAMED_BY_USERS = {"regions", "boundaries", "interfaces", "petsc"}


def copy_of(case: Setup, text: str, settings: Iterable[Setting], directory: Path) -> str:
    """`text` is that of its file. The comments stay."""
    document = tomlkit.parse(text)
    for setting in (*case.settings, *settings):
        apply_setting(document, setting)
    _relocate(case, document, directory, ())
    return tomlkit.dumps(document)


def _relocate(case: Setup, holder: Any, directory: Path, path: tuple[str, ...]) -> None:
    """Let the names of files count from the new directory."""
    for key, value in list(holder.items() if isinstance(holder, dict) else enumerate(holder)):
        name = str(key).strip().casefold()
        if isinstance(value, dict | list):
            _relocate(case, value, directory, (*path, name))
        elif (
            name in ("file", "directory") and isinstance(value, str) and not _NAMED_BY_USERS & set(path[1:2])
        ):
            target = case.beside(value)
            holder[key] = (
                value if Path(value).is_absolute() else os.path.relpath(target.resolve(), directory.resolve())
            )
