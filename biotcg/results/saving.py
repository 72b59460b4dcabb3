"""When a run writes its checkpoints."""

import contextlib
import time
from collections import deque
from collections.abc import Iterator

PERIOD_SECONDS = 120.0
SLOW_SECONDS = 0.4
"""`mpiexec` follows SIGTERM with SIGKILL after a second. Quicker work ends, and is saved, before that."""
_SLOW_SECONDS_ALONE = 4.0
"""The same for a lone process, which containers and batch systems give ten seconds or more."""
MOST_SHARE = 0.2
"""Of a run's time, for the checkpoints that guard against SIGKILL."""


class SavingClock:
    """Asks for a checkpoint now and then, and before any step that is likely to be slow.

    Nothing can be written during such a step: PETSc holds the interpreter's lock, so neither a signal's
    handler nor a thread runs. The last finished step must be on disk before the next begins.
    """

    def __init__(self, every: int | None, began: float, ranks: int) -> None:
        """`every` counts steps; None goes by the clock. `began` is a value of `time.perf_counter`."""
        self._every, self._began = every, began
        self._slow = SLOW_SECONDS if ranks > 1 else _SLOW_SECONDS_ALONE
        self._saved_at = self._lap_began = began
        self._last_save = self._all_saves = 0.0
        # Step control takes the time of two steps for the first of them.
        self._laps: deque[float] = deque(maxlen=2)
        self._lap_has_set_up, self._set_up_lap = True, 0.0

    def due_after(self, number: int) -> bool:
        """Note that this step is finished and recorded. The first also bears the time of the set-up."""
        now = time.perf_counter()
        self._laps.append(now - self._lap_began)
        self._lap_began = now
        if self._lap_has_set_up:
            self._lap_has_set_up, self._set_up_lap = False, self._laps[-1]
        if self._every is None:
            regular = now - self._saved_at > PERIOD_SECONDS
        else:
            regular = self._every > 0 and number % self._every == 0
        return regular or self._due_before(max(self._laps))

    def due_before_set_up(self) -> bool:
        """Note that the step at hand needs a new set-up, which will take as long as the last."""
        self._lap_has_set_up = True
        return self._due_before(self._set_up_lap)

    def _due_before(self, seconds: float) -> bool:
        """Whether to save before work that takes this long."""
        affordable = self._all_saves <= MOST_SHARE * (time.perf_counter() - self._began)
        return seconds + self._last_save > self._slow and affordable

    @contextlib.contextmanager
    def saving(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._saved_at = time.perf_counter()
        self._last_save = self._saved_at - began
        self._all_saves += self._last_save
        self._lap_began += self._last_save
