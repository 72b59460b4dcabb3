"""Places in a case file, as messages name them."""

from collections.abc import Sequence

LISTS = (
    "boundary",
    "point",
    "well",
    "interface",
    "anchor",
    "probe",
    "profile",
    "section",
    "receivers",
    "picture",
    "parameter",
    "observation",
)


def place(location: Sequence[str | int]) -> str:
    """A place in the file as users see it, such as ``[[boundary]] 2: traction``."""
    if not location:
        return ""
    table, *rest = location
    if table in LISTS:
        head = f"[[{table}]] {int(rest.pop(0)) + 1}" if rest else f"[[{table}]]"
    else:
        head = f"[{table}.{rest.pop(0)}]" if table == "materials" and rest else f"[{table}]"
    keys = " ".join(f"entry {key + 1}" if isinstance(key, int) else key for key in rest)
    return f"{head}: {keys}: " if keys else f"{head}: "
