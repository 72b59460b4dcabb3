"""Parts a command line into a program's own arguments and PETSc's options."""

import argparse
import atexit
import re
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from biotcg.errors import InputError
from biotcg.text import read_text

_MOST_BYTES = 2**20
_OPTIONS_LINE = re.compile(r"[ \t]*($|#|-[A-Za-z]|alias )")
_PETSC_OPTION = re.compile(r"-[A-Za-z]\w+")
# PETSc cannot tell whether an option takes a value. These usual ones need none, so a file name may follow.
_FLAGS = re.compile(r"-\w*(monitor|view|converged_reason|options_left)\w*")


def parse_arguments(
    parser: argparse.ArgumentParser, arguments: Sequence[str] | None = None
) -> argparse.Namespace:
    """`parser.parse_args` for a script that also takes PETSc options, such as ``-ksp_monitor``.

    Words with one dash and two or more letters, with their values, are left for the stage solver.
    """
    own, petsc = split_arguments(sys.argv[1:] if arguments is None else arguments)
    parsed = parser.parse_args(own)
    for index in (index + 1 for index, word in enumerate(petsc) if word == "-options_file"):
        try:
            petsc[index] = str(_plain_options_file(Path(petsc[index])))
        except IndexError:
            parser.error("-options_file needs a file's name")
        except InputError as error:
            parser.error(f"-options_file: {error}")
    # PETSc reads the command line when Firedrake is imported.
    sys.argv[1:] = petsc
    return parsed


def _plain_options_file(path: Path) -> Path:
    """A copy as plain text. PETSc would crash on other encodings, or on a line that is no option."""
    text = read_text(path, _MOST_BYTES)
    if path.suffix not in (".yaml", ".yml"):
        for number, line in enumerate(text.split("\n"), start=1):
            if not _OPTIONS_LINE.match(line):
                raise InputError(f"{path}: line {number} must begin with a plain - and an option, or with #.")
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    copy = Path(folder, f"options{path.suffix}")
    copy.write_text(text + "\n", encoding="utf-8")
    return copy


def split_arguments(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    own: list[str] = []
    petsc: list[str] = []
    option = None
    for word in arguments:
        if _PETSC_OPTION.fullmatch(word):
            petsc.append(option := word)
            continue
        is_value = option and not word.startswith("--") and word != "-h"
        if is_value and option and _FLAGS.fullmatch(option):
            is_value = ":" in word or word in ("ascii", "draw", "true", "false", "0", "1")
        (petsc if is_value else own).append(word)
        option = None
    return own, petsc
