"""The user's hold on a direct solve: callback, clock, progress bar and Ctrl-C."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator

import jax
import numpy as np

from .._values import check_number
from ..solvers.result import Result, Status, trim_history
from ..solvers.state import SolverState
from ..solvers.task import Task
from ..tracing.callbacks import original_exceptions
from ..tracing.host import to_device
from .progress import StepBar


def deadline_after(max_time: float | None) -> float:
    if max_time is None:
        return math.inf
    check_number("max_time", max_time, "a non-negative number of seconds or None", lambda x: x >= 0)
    if jax.process_count() > 1:
        raise ValueError("max_time cannot stop several processes alike. Use max_evaluations.")
    return time.perf_counter() + float(max_time)


def refuse_when_traced(**options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise TypeError(
                f"{name} needs Python during the solve, so it does not work under jit, vmap or "
                "grad. Call the solve directly, or use max_evaluations and history."
            )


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
    """Return the result in JAX arrays, with this status for each solve that has none yet."""
    codes = np.asarray(result.status)
    if (codes < 0).any():
        codes = np.where(codes < 0, np.int32(status), codes)
        if isinstance(result.status, jax.Array):
            codes = jax.device_put(codes, result.status.sharding)
        result = dataclasses.replace(result, status=codes)
    return to_device(trim_history(result))


def unstarted(task: Task, arrays: list, status: Status) -> Result:
    """Return the result of a solve that was ended before the cost was evaluated."""
    nan, zero = np.array(np.nan, task.space.dtype), np.int32(0)
    point = task.space.structure.unflatten(arrays)
    return Result(point, nan, None, nan, nan, zero, zero, np.int32(status), None, task.method)  # type: ignore[arg-type]


class Monitor:
    """Sees a solve between its steps, and may stop it. It never changes the path."""

    def __init__(
        self,
        deadline: float = math.inf,
        callback: Callable[[Result], object] | None = None,
        bar: StepBar | None = None,
    ) -> None:
        self.deadline, self.callback, self.bar = deadline, callback, bar
        self.steps_shown, self.errors = 0, np.geterr()

    def review(self, state: SolverState, result: Callable[[], Result]) -> Status | None:
        """Return the status with which to stop, if any. `result` gives that of the solve so far."""
        if self.bar:
            shown = result()
            self.bar.show(shown.steps, shown.value, shown.grad_norm)
        if self.callback is not None and (steps := int(state.steps)) > self.steps_shown:
            self.steps_shown, so_far = steps, ended(result(), Status.STOPPED)
            try:
                with np.errstate(**self.errors):
                    if self.callback(so_far):
                        return Status.STOPPED
            except StopIteration:
                return Status.STOPPED
        return Status.MAX_TIME if time.perf_counter() >= self.deadline else None
