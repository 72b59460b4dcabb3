"""The Constants and Functions in expressions, to which a user's loop may assign between steps."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import ufl
from mpi4py import MPI
from ufl.core.expr import Expr

from biotcg import _internals
from biotcg.formulas.signals import series_behind

Captured: TypeAlias = tuple[np.ndarray, ...]


class Inputs:
    """Remembers their values, so that an earlier step can be read with the loads that it had."""

    def __init__(
        self, comm: MPI.Comm, expressions: Sequence[Expr], time: Expr, own: Sequence[Expr] = ()
    ) -> None:
        """`own` are Functions that the package itself assigns to."""
        found = [each for value in expressions for each in _internals.constants_in(value)]
        found += [
            each
            for value in expressions
            for each in ufl.algorithms.extract_coefficients(value)
            if each not in own
        ]
        self.comm = comm
        self._items: list[Any] = [each for each in found if each is not time and not series_behind(each)]
        self._last: Captured = tuple(item.dat.data_ro.copy() for item in self._items)

    def capture(self) -> Captured:
        """The present values. Those that have not changed share their memory with the last ones."""
        self._last = tuple(
            last if np.array_equal(last, item.dat.data_ro, equal_nan=True) else item.dat.data_ro.copy()
            for item, last in zip(self._items, self._last, strict=True)
        )
        return self._last

    def changed_since(self, captured: Captured) -> bool:
        """Collective."""
        if not captured:
            return False
        pairs = zip(captured, self.capture(), strict=True)
        return any(self.comm.allgather(any(old is not new for old, new in pairs)))

    @contextlib.contextmanager
    def as_of(self, captured: Captured) -> Iterator[None]:
        """Put earlier values in place for a while. Collective."""
        changed, present = self.changed_since(captured), self.capture()
        try:
            if changed:
                self._assign(captured)
            yield
        finally:
            if changed:
                self._assign(present)

    def _assign(self, captured: Captured) -> None:
        for item, values in zip(self._items, captured, strict=True):
            item.dat.data[...] = values
