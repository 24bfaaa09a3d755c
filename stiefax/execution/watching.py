"""Show the starts that have finished to the user's callback, and to the checkpoint."""

import time
from collections.abc import Callable

import jax
import numpy as np

from ..solvers.result import Result
from .checkpoints import Checkpoint
from .results import Results

_SHARE = 0.05  # of a run's time, for each of the two
_LEAST_PAUSE = 1.0  # seconds between two files, which spares a shared disk
_LONGEST_PAUSE = 2.0  # seconds between two callbacks, however slow they are


class Stop(Exception):
    """The callback has asked for the end."""


class _Rationed:
    """Work on the finished starts that is left out while nothing is new, or it was done lately."""

    def __init__(self, results: Results, work: Callable, pauses: tuple[float, float]) -> None:
        self.results, self.work, self.pauses = results, work, pauses
        self.seen, self.due = 0, 0.0

    def __call__(self, at_once: bool) -> object:
        began = time.perf_counter()
        if not (at_once or began >= self.due) or self.results.complete.sum() == self.seen:
            return None
        rows, result = self.results.completed()
        answer, self.seen = self.work(rows, result), rows.size
        ended = time.perf_counter()
        self.due = ended + np.clip((ended - began) / _SHARE, *self.pauses)
        return answer


class Watch:
    """Only the calling thread uses it. It first enters the starts that the checkpoint holds."""

    def __init__(
        self,
        results: Results,
        callback: Callable[[Result], object] | None,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.callback, self._save, self._show = callback, None, None
        self.is_active = callback is not None or checkpoint is not None
        if callback is not None:
            self._show = _Rationed(results, self._wants_to_stop, (0, _LONGEST_PAUSE))
        if checkpoint is not None:
            self._save = _Rationed(results, checkpoint.save, (_LEAST_PAUSE, np.inf))
            if stored := checkpoint.load():
                results.restore(*stored)
                self._save.seen = stored[0].size

    def review(self, at_once: bool = False) -> None:
        """Raise `Stop` if the callback asks for it. Several processes must all review alike."""
        self.save(at_once=False)
        if self._show and self._show(at_once or jax.process_count() > 1):
            raise Stop

    def save(self, at_once: bool = True) -> None:
        if self._save:
            self._save(at_once)

    def _wants_to_stop(self, _: np.ndarray, result: Result) -> bool:
        try:
            stops = bool(self.callback and self.callback(jax.device_put(result)))
        except StopIteration:
            stops = True
        if jax.process_count() == 1:
            return stops
        from jax.experimental.multihost_utils import process_allgather

        return bool(process_allgather(np.array(stops)).any())
