"""Runs the installer's commands: their output goes to a log, their progress to the terminal."""

import contextlib
import os
import shlex
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

# These would lead the build to another PETSc, or pip to packages outside the target environment.
_HIDDEN = ("PYTHONPATH", "PETSC_DIR", "PETSC_ARCH", "PETSC_OPTIONS")


class InstallError(RuntimeError):
    """The stack could not be installed."""


def say(message: str) -> None:
    """Progress goes to standard error, which leaves standard output to the command that `run` starts."""
    print(f"biotcg setup: {message}", file=sys.stderr, flush=True)


class Job:
    """A command that runs in the background from its creation until `wait` returns."""

    def __init__(
        self, title: str, command: Sequence[str | Path], log: Path, variables: Mapping[str, str]
    ) -> None:
        self.title, self.log, self.began = title, log, time.monotonic()
        say(f"{title} (log: {log})")
        words = [str(word) for word in command]
        with log.open("a") as stream:
            print(f"\n### {time.ctime()}: {shlex.join(words)}", file=stream, flush=True)
            self.process = subprocess.Popen(
                words,
                stdin=subprocess.DEVNULL,
                stdout=stream,
                stderr=subprocess.STDOUT,
                cwd=log.parent,
                env={name: value for name, value in os.environ.items() if name not in _HIDDEN}
                | {**variables},
                process_group=None if words[0] == "sudo" else 0,
            )

    def wait(self) -> None:
        interactive = sys.stderr.isatty()
        try:
            while self.process.poll() is None:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    self.process.wait(1 if interactive else 60)
                minutes, seconds = divmod(int(time.monotonic() - self.began), 60)
                if interactive:
                    line = f"  {minutes}:{seconds:02} {self._last_lines(1)[:60]}"
                    print(f"\r\033[K{line}\r", end="", file=sys.stderr, flush=True)
                elif self.process.returncode is None:
                    say(f"{self.title}: {minutes} min so far")
        finally:
            self.cancel()
        if self.process.returncode:
            raise InstallError(
                f"{self.title} failed:\n{self._last_lines(15)}\n"
                f"The whole log is {self.log}. Run the same command again to resume at this step."
            )

    def cancel(self) -> None:
        """Stop the command and the compilers that it started."""
        if self.process.poll() is None:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGTERM)

    def _last_lines(self, count: int) -> str:
        with self.log.open("rb") as stream:
            stream.seek(max(0, self.log.stat().st_size - 4000))
            return "\n".join(stream.read().decode(errors="replace").strip().splitlines()[-count:]).strip()
