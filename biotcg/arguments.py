"""Parts a command line into a program's own arguments and PETSc's options."""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path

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
    for option, value in zip(petsc, [*petsc[1:], ""], strict=False):
        if option == "-options_file" and not Path(value).is_file():
            parser.error(f'-options_file: there is no file "{value}"')
    # PETSc reads the command line when Firedrake is imported.
    sys.argv[1:] = petsc
    return parsed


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
