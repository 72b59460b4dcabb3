"""The package's two kinds of failure, and the checks of input that all layers share."""

import contextlib
import difflib
import math
import numbers
from collections.abc import Iterable, Iterator
from typing import Any


class InputError(ValueError):
    """The problem or a setting is invalid. Commands exit with status 2."""


Location = tuple[Any, ...]


class ArgumentInputError(InputError):
    """Knows which argument of a problem is at fault, so that a case file can name its key."""

    def __init__(self, message: str, location: Location, reason: str) -> None:
        """`location` is the argument's name and then the index or key within it. `reason` names neither."""
        super().__init__(message, location, reason)
        self.location, self.reason = location, reason

    def __str__(self) -> str:
        return self.args[0]


@contextlib.contextmanager
def blaming(*location: Any, label: str = "") -> Iterator[None]:
    """Give an InputError this location, and put the label before its message."""
    try:
        yield
    except ArgumentInputError:
        raise
    except InputError as error:
        raise ArgumentInputError(f"{label}: {error}" if label else str(error), location, str(error)) from None


class SolverError(RuntimeError):
    """A computation on valid input failed, such as a solve that diverged. Commands exit with status 1."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: its nearest match, and all the choices."""
    choices = sorted(known)
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1)
    hint = f'Did you mean "{folded[nearest[0]]}"? ' if nearest else ""
    return f"{hint}It has: {', '.join(choices) or 'none'}."


def require_choice(name: str, value: str, choices: Iterable[str]) -> str:
    if value not in choices:
        raise InputError(f'{name} has no choice "{value}". {suggestion(str(value), choices)}')
    return value


def require_integer(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def require_finite(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def require_positive(name: str, value: object) -> float:
    number = require_finite(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {number:g}.")
    return number
