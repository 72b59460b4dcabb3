"""`biotcg example`."""

import argparse
from importlib import resources
from pathlib import Path

from biotcg.errors import InputError, suggestion


def run(arguments: argparse.Namespace) -> int:
    files = sorted(resources.files(__package__).joinpath("examples").iterdir(), key=lambda file: file.name)
    cases = {file.name.removesuffix(".toml"): file for file in files if file.name.endswith(".toml")}
    if arguments.name is None:
        for name, file in cases.items():
            print(f"{name:15}{file.read_text(encoding='utf-8').splitlines()[0].removeprefix('# ')}")
        return 0
    name = arguments.name.casefold().removesuffix(".toml").replace("_", "-")
    if name not in cases:
        raise InputError(f'there is no example "{arguments.name}". {suggestion(name, cases)}')
    wanted = {Path(file.name): file.read_bytes() for file in files if file.name.partition(".")[0] == name}
    for path, content in wanted.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path} exists and differs from the example. Rename or delete it first.")
    for path, content in wanted.items():
        path.write_bytes(content)
    print(f"Wrote {', '.join(map(str, wanted))}. Next: biotcg check {name}.toml, then biotcg run {name}.toml")
    return 0
