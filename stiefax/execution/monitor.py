"""The user's hold on a direct solve: callback, clock, progress bar and Ctrl-C."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator

import jax
import numpy as np

from .. import _arrays as xp
from ..solvers.result import Result, Status, trim_history
from ..solvers.task import Task
from ..tracing.callbacks import original_exceptions
from ..tracing.host import to_device
from .progress import StepBar


@contextlib.contextmanager
def interruptible(so_far: Callable[[], Result]) -> Iterator[None]:
    """Give a `KeyboardInterrupt` the attribute `result`, even if it struck inside a callback."""
    try:
        with original_exceptions():
            yield
    except KeyboardInterrupt as interrupt:
        interrupt.result = so_far()  # type: ignore[attr-defined]
        raise


def ended(result: Result, status: Status) -> Result:
    """Return the result of one solve, with this status if it has none yet."""
    if xp.fetched(result.status) >= 0:
        return result
    code = xp.integer(status.value)
    if isinstance(result.status, jax.Array):
        code = jax.device_put(code, result.status.sharding)
    return dataclasses.replace(result, status=code)


def for_the_user(result: Result) -> Result:
    """Return a result in JAX arrays, without the unused entries of its history."""
    return to_device(trim_history(result))


def unstarted(task: Task, arrays: list, status: Status) -> Result:
    """Return the result of a solve that was ended before the cost was evaluated."""
    nan, zero = np.array(np.nan, task.space.dtype), np.int32(0)
    point = task.space.structure.unflatten(arrays)
    return Result(point, nan, None, nan, nan, zero, zero, np.int32(status), None, task.method)  # type: ignore[arg-type]


class Monitor:
    """Sees one solve between its steps, and may stop it. It never changes the iterates."""

    def __init__(
        self,
        deadline: float = math.inf,
        callback: Callable[[Result], object] | None = None,
        bar: StepBar | None = None,
    ) -> None:
        self.deadline, self.callback, self.bar = deadline, callback, bar
        self._steps_shown = 0
        self._latest: Callable[[], Result] | None = None

    @property
    def has_begun(self) -> bool:
        return self._latest is not None

    def keep(self, result: Callable[[], Result]) -> None:
        """A result takes as long as a step, so it is made only if it is asked for."""
        self._latest = result

    def result(self) -> Result:
        """Return that of a solve that `has_begun`. Its status is negative until the end."""
        assert self._latest is not None
        return self._latest()

    def review(self, steps: xp.Array) -> Status | None:
        """Return the status with which to stop, if any."""
        if self.bar:
            shown = self.result()
            self.bar.show(shown.steps, shown.value, shown.grad_norm)
        if self.callback is not None and int(steps) > self._steps_shown:
            self._steps_shown = int(steps)
            try:
                if self.callback(for_the_user(ended(self.result(), Status.STOPPED))):
                    return Status.STOPPED
            except StopIteration:
                return Status.STOPPED
        return Status.MAX_TIME if time.perf_counter() >= self.deadline else None
