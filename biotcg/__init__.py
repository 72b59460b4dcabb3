"""Space-time finite elements for dynamic poro- and thermoelasticity, on Firedrake.

The names in `__all__` are the whole public interface. They load on first use, so that importing the
package, `biotcg --help` and `biotcg setup` do not need Firedrake.
"""

import ast
import importlib
import os
import sys
from importlib import resources
from typing import TYPE_CHECKING, Any

from biotcg.arguments import parse_arguments
from biotcg.errors import InputError, SolverError
from biotcg.install.system import has_module as _has_module

if TYPE_CHECKING:
    from biotcg._api import *  # noqa: F403

__version__ = "0.1.0"


def _exported_names() -> list[str]:
    """Read from the source of `_api`, since importing it needs Firedrake."""
    source = ast.parse(resources.files(__name__).joinpath("_api.py").read_text(encoding="utf-8"))
    return [alias.name for node in source.body if isinstance(node, ast.ImportFrom) for alias in node.names]


__all__ = ["InputError", "SolverError", "parse_arguments"]
__all__ += _exported_names()

# Parallelism comes from MPI; BLAS threads beside it only compete for the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# PyOP2 keeps the code that loopy makes. Loopy's own database beneath that slows a first run by a tenth.
os.environ.setdefault("LOOPY_NO_CACHE", "1")

# Firedrake's kernels may have changed the process's arithmetic by now, which this module puts right.
if "firedrake" in sys.modules:
    importlib.import_module("biotcg._internals")


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'biotcg' has no attribute {name!r}")
    if not _has_module("firedrake"):
        raise ImportError("Firedrake is not installed in this environment. Run `biotcg setup` to install it.")
    return getattr(importlib.import_module("biotcg._api"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
