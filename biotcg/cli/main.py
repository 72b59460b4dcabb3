"""The commands, their arguments and the exit codes."""

import argparse
import gc
import importlib
import io
import re
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

from biotcg import __version__
from biotcg.arguments import parse_arguments
from biotcg.cli.cores import require_all_ranks, spread_over
from biotcg.errors import InputError, SolverError
from biotcg.install.log import InstallError
from biotcg.install.system import has_module
from biotcg.solvers.kinds import CHOICES

_WITHOUT_FIREDRAKE = ("setup", "doctor", "example")
_EPILOG = (
    "Options with one dash go to PETSc's stage solver: -ksp_monitor, -mg_levels_ksp_max_it 3, "
    "-options_file FILE, -log_view. Exit status: 0 done, 1 the computation failed, 2 bad input, "
    "75 out of time."
)


def _seconds(text: str) -> float:
    if not (found := re.fullmatch(r"(\d+):([0-5]\d):([0-5]\d)", text)):
        raise argparse.ArgumentTypeError(f'give hours, minutes and seconds, as 11:50:00, not "{text}"')
    return float(3600 * int(found[1]) + 60 * int(found[2]) + int(found[3]))


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="biotcg", description="Waves and consolidation in porous or heated solids.", epilog=_EPILOG
    )
    parser.add_argument("--version", action="version", version=f"biotcg {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        epilog = None if name in _WITHOUT_FIREDRAKE else _EPILOG
        return commands.add_parser(name, help=summary, description=summary, epilog=epilog, allow_abbrev=False)

    setup = command("setup", "install the Firedrake stack into this virtual environment")
    setup.add_argument(
        "--development", action="store_true", help="also install pytest, xdist, hypothesis, ruff and mypy"
    )
    setup.add_argument(
        "--cached", action="store_true", help="build the environment that ./run shares; print its path"
    )

    command("doctor", "report the stack's versions, and what is wrong with it")

    def case_command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = command(name, summary)
        sub.add_argument("case", type=Path, metavar="CASE.toml")
        sub.add_argument(
            "--set", action="append", default=[], metavar="table.key=value", help="change a key of the case"
        )
        sub.add_argument("--solver", choices=CHOICES, help="in place of the case's [solver] preset")
        return sub

    for name, summary, default, source in (
        ("run", "run a case", "[output] directory, or CASE-results", "checkpoint"),
        ("fit", "fit a case's parameters to its observations", "CASE-fit", "best values"),
        ("sweep", "run each combination of some values, and compare the runs", "CASE-sweep", "runs"),
        ("safety", "run a case, and find its factor of safety", "CASE-safety", "checkpoint"),
    ):
        sub = case_command(name, summary)
        sub.add_argument("--output", type=Path, metavar="DIR", help=f"by default {default}")
        earlier = sub.add_mutually_exclusive_group()
        earlier.add_argument("--resume", action="store_true", help=f"go on from the directory's {source}")
        earlier.add_argument("--overwrite", action="store_true", help="replace earlier results")
        sub.add_argument("--cores", type=int, metavar="N", help="use so many cores, as mpiexec -n N would")
        if name == "run":
            sub.add_argument(
                "--time-limit",
                type=_seconds,
                metavar="H:MM:SS",
                help="stop with a checkpoint within this time",
            )
        if name == "safety":
            sub.add_argument(
                "--time",
                action="append",
                default=[],
                metavar="T",
                help='as "30 d", and again for more; by default the end',
            )
        if name == "sweep":
            sub.add_argument(
                "--vary", action="append", required=True, metavar="KEY=A,B,C", help="a key and its values"
            )
    case_command("check", "validate a case without solving it; show its names, unknowns and memory")
    convergence = case_command(
        "convergence", "refine a case in space and time; show errors and observed orders"
    )
    convergence.add_argument(
        "--levels", type=int, nargs="+", default=(0, 1, 2), help="refinements beyond the case's own"
    )

    report = command("report", "write the pictures and report.html of a finished run or fit again")
    report.add_argument("directory", type=Path, metavar="DIR")

    example = command("example", "list the bundled cases, or write one here")
    example.add_argument("name", nargs="?")

    paper = command("paper", "recompute the paper's tables beside the published values")
    paper.add_argument("--tables", type=int, nargs="+", choices=(1, 2, 3), default=(1, 2, 3))
    paper.add_argument("--levels", type=int, nargs="+", choices=(0, 1, 2, 3), default=(0, 1, 2, 3))
    paper.add_argument("--solver", choices=CHOICES, default="auto")
    paper.add_argument("--output", type=Path, default=Path("paper-results"), metavar="DIR")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    parsed = parse_arguments(build_parser(), arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Importing Firedrake and compiling forms make many small objects, among which there is little garbage.
    gc.set_threshold(100_000)
    warnings.formatwarning = lambda message, *_, **__: f"biotcg: warning: {message}\n"
    try:
        if parsed.command not in _WITHOUT_FIREDRAKE and not has_module("firedrake"):
            raise InstallError(
                "Firedrake is not installed in this environment. Run `biotcg setup` to install it."
            )
        if getattr(parsed, "cores", None) is not None:
            spread_over(parsed.cores, words)
        if parsed.command not in _WITHOUT_FIREDRAKE:
            # Before all else, so that it is there when one rank fails.
            require_all_ranks(importlib.import_module("firedrake").COMM_WORLD.size)
            importlib.import_module("biotcg.cli.console")
        if getattr(parsed, "set", None) is not None and parsed.solver:
            parsed.set.append(f"solver.preset={parsed.solver}")
        parsed.words = words
        command = importlib.import_module(f"biotcg.cli.{parsed.command}")
        if arguments is None:
            gc.freeze()  # What was imported stays to the end, and one search of it would take 0.3 s.
        return command.run(parsed)
    except InputError as error:
        return _fail(str(error), 2)
    except OSError as error:
        advice = (
            " Mend that, and go on with --resume." if parsed.command in ("run", "sweep", "safety") else ""
        )
        return _fail(f"{error.filename or 'a file'}: {error.strerror or error}.{advice}", 1)
    except (SolverError, InstallError) as error:
        return _fail(str(error), 1)
    except MemoryError:
        return _fail("memory ran out. Use fewer cells or lower degrees, or try --solver multigrid.", 1)
    except ModuleNotFoundError as error:
        return _fail(f"{error}. Run `biotcg setup` to complete this environment.", 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except Exception:
        return _fail(f"unexpected failure\n{traceback.format_exc()}", 1)


def _fail(message: str, status: int) -> int:
    """Report once. If other ranks do not share the failure, end them too."""
    if "biotcg.cli.console" in sys.modules:
        from biotcg.cli.console import fail_on_all_ranks

        fail_on_all_ranks(f"biotcg: {message}", status)
    else:
        print(f"biotcg: {message}", file=sys.stderr)
    return status
