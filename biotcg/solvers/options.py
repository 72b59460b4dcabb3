"""How the users' PETSc options reach the stage solver, and no other."""

import contextlib
import copy
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from firedrake.petsc import PETSc

from biotcg.errors import InputError, SolverError
from biotcg.solvers.kinds import DIRECT, SHORT_STEP, SOLVERS, Options

_OF_FACTORS = ("ksp_", "pc_factor_", "mat_mumps_")

_PATIENCE = 30
"""The iterations after which "auto" gives up on multigrid."""

_counter = itertools.count()


def flatten(options: Options, prefix: str = "") -> dict[str, Any]:
    """Nested dictionaries as one, with their keys joined by underscores and without leading dashes."""
    flat: dict[str, Any] = {}
    for key, value in options.items():
        name = prefix + key.lstrip("-")
        flat |= flatten(value, name + "_") if isinstance(value, Mapping) else {name: value}
    return flat


def process_options() -> dict[str, Any]:
    """The options from the command line, `-options_file` and `PETSC_OPTIONS`."""
    database = PETSc.Options()
    # Words with two dashes are a script's own arguments, which PETSc sees too.
    found = {
        name: value or None for name, value in database.getAll().items() if not database.hasName("--" + name)
    }
    return {name: value for name, value in found.items() if not name.startswith(("biotcg_", "firedrake_"))}


class StageOptions:
    """A preset, under the options given in Python, under those of the process."""

    def __init__(self, preset: str, degree: int, rtol: float, given: Options | None) -> None:
        """With `given` None the preset stands alone, without the options of the process."""
        self.prefix, self._degree, self._rtol = f"biotcg_{next(_counter)}_", degree, rtol
        self._users = {} if given is None else flatten(given) | process_options()
        self._read: set[str] = set()
        self._held: set[str] = set()
        self.for_long_steps, self.is_chosen = DIRECT.name, False
        """The solver that takes over from short-step, and whether "auto" chose that, and not the user."""
        self.switch(preset)

    def switch(self, preset: str, may_give_way: bool = False) -> None:
        """With `may_give_way`, multigrid soon gives way to the direct solver, unless users steer it."""
        self.solver = solver = SOLVERS[preset]
        self.may_give_way = (
            may_give_way and solver.iterative and not {"ksp_max_it", "pc_type"} & set(self._users)
        )
        self.values = flatten(solver.options) | flatten(solver.at_lowest_degree if self._degree == 1 else {})
        self.values |= (
            ({"ksp_max_it": _PATIENCE} if self.may_give_way else {}) | {"ksp_rtol": self._rtol} | self._users
        )

    def is_given(self, name: str) -> bool:
        return name in self._users

    @property
    def are_tuned(self) -> bool:
        """Whether users have given some for the Krylov loop, the factors or the levels."""
        return any(name.startswith(("ksp_", "pc_", "mg_", "mat_", "condensed_")) for name in self._users)

    @property
    def only_factorises(self) -> bool:
        """Whether they ask for nothing but the factors of one assembled matrix, inside a Krylov loop."""
        others = {key: value for key, value in self.values.items() if not key.startswith(_OF_FACTORS)}
        return others == {"mat_type": "aij", "pc_type": "lu"}

    def for_statics(self, degree: int, rtol: float | None = None) -> "StageOptions":
        """For a solve without stages, which is always a tuned one; perhaps to a tighter tolerance."""
        if not self.solver.tuned:
            return StageOptions(DIRECT.name, degree, rtol or 1e-10, None)
        options = copy.copy(self)
        if self.solver is SHORT_STEP:
            options.switch(self.for_long_steps)
        if rtol is not None:
            options._rtol = min(rtol, self._rtol)  # noqa: SLF001
            options.values = options.values | {"ksp_rtol": min(rtol, float(self.values["ksp_rtol"]))}
        return options

    @contextlib.contextmanager
    def active(self, defaults: Options | None = None) -> Iterator[None]:
        """Hold the options in PETSc's database under the prefix, and turn PETSc's errors into ours."""
        database, values = PETSc.Options(), dict(defaults or {}) | self.values
        # Newton's method calls the stage solver, which must leave the options as it found them.
        added = [name for name in values if name not in self._held]
        for name in added:
            database[self.prefix + name] = values[name]
        self._held.update(added)
        try:
            yield
        except PETSc.Error as error:
            raise self._explained(error) from error
        finally:
            self._read.update(name for name in self._users if database.used(self.prefix + name))
            for name in self._read:
                # PETSc would list the unprefixed original as unused when it exits.
                database.hasName(name)
            for name in added:
                del database[self.prefix + name]
            self._held.difference_update(added)

    def unread(self) -> list[str]:
        """The users' options that neither the stage solver nor PETSc itself has read."""
        database = PETSc.Options()
        names = [name for name in self._users if name not in self._read and not database.used(name)]
        for name in names:
            database.hasName(name)  # They are reported now, so PETSc need not repeat them when it exits.
        return [name for name in names if name not in _READ_AT_EXIT]

    def _explained(self, error: PETSc.Error) -> BaseException:
        cause = error.__cause__
        if isinstance(cause, InputError | SolverError | KeyboardInterrupt | MemoryError) or (
            cause and not self._users
        ):
            return cause
        lines = [
            line.partition("] ")[2]
            for line in str(error).splitlines()
            if "] " in line and "() at " not in line
        ]
        reason = " ".join(lines) or str(cause or error)
        if not self._users:
            return SolverError(f"PETSc failed in the {self.solver.name} solver: {reason}")
        listed = " ".join(
            f"-{name}" + ("" if value is None else f" {value}") for name, value in self._users.items()
        )
        hint = (
            " Options that need an assembled matrix suit reference-lu and reference-vanka."
            * self.solver.tuned
        )
        return InputError(
            f"the {self.solver.name} solver cannot use the PETSc options {listed}: {reason}{hint}"
        )


_READ_AT_EXIT = (
    "options_left",
    "options_view",
    "options_file",
    "log_view",
    "log_view_memory",
    "memory_view",
    "citations",
)
