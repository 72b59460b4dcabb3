"""Adds libraries beside a Firedrake that someone else has built, such as a cluster's with its own MPI."""

import os
import site
import sys
import sysconfig
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from biotcg.install import pins, report
from biotcg.install.log import Job, say


def add_libraries(wanted: Sequence[str], cache: Path) -> None:
    """Into this environment or, if that is read-only, into a new one that sees its packages too."""
    missing = [wish for wish in wanted if not report.version(pins.package_name(wish))]
    # A cluster's modules often give their packages by this variable, which pip must then see.
    variables, log = {"PYTHONPATH": os.environ.get("PYTHONPATH", "")}, cache / "install.log"
    python, own = Path(sys.executable), None
    if missing and not os.access(sysconfig.get_path("purelib"), os.W_OK):
        own = cache / f"beside-{pins.digest(sys.prefix)}"
        python = _layered_environment(own, log)
    if missing:
        # Another NumPy or mpi4py would no longer fit what was compiled against the present ones.
        constraints = cache / "present.txt"
        constraints.write_text("".join(f"{name}=={version}\n" for name, version in _present().items()))
        command = [str(python), "-m", "pip", "install", *missing, "--constraint", str(constraints)]
        Job("adding libraries beside the present Firedrake", command, log, variables).wait()
    if own:
        say(f"{sys.prefix} is read-only, so they are in a new environment. Use\n    . {own}/bin/activate")
    else:
        say(f"the stack in {sys.prefix} is ready")


def _present() -> dict[str, str | None]:
    names = {each.metadata["Name"] for each in metadata.distributions()} - {
        None,
        "biotcg",
        "pip",
        "setuptools",
    }
    return {name: report.version(name) for name in sorted(names)}


def _layered_environment(folder: Path, log: Path) -> Path:
    """Returns its interpreter."""
    Job("creating an environment", [sys.executable, "-m", "venv", folder], log, {}).wait()
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
    lines = [f"import site; site.addsitedir({path!r})\n" for path in site.getsitepackages()]
    (packages / "biotcg-beside.pth").write_text("".join(lines))
    return folder / "bin" / "python"
