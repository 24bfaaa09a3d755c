"""What Python does between the stretches of a direct solve: callback, clock, bar and Ctrl-C."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._values import check_number
from .direct import stretches
from .progress import StepBar
from .result import Result, Status, trim_history
from .task import Task


def deadline_after(max_time: Any) -> float:
    if max_time is None:
        return float("inf")
    check_number("max_time", max_time, "a non-negative number of seconds or None", lambda x: x >= 0)
    if jax.process_count() > 1:
        raise ValueError("max_time cannot stop several processes alike. Use max_evaluations.")
    return time.perf_counter() + float(max_time)


def refuse_when_traced(**options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise TypeError(
                f"{name} needs Python during the solve, so it does not work under jit, vmap or "
                "grad. Call the solve directly, or use max_evaluations and history."
            )


@contextlib.contextmanager
def interruptible(so_far: Callable[[], Any]) -> Iterator[None]:
    """Give a `KeyboardInterrupt` the attribute `result`, even if it struck inside a callback."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        interrupt.result = so_far()  # type: ignore[attr-defined]
        raise
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "KeyboardInterrupt" not in str(error):
            raise
        again = KeyboardInterrupt()
        again.result = so_far()  # type: ignore[attr-defined]
        raise again from None


def ended(result: Result, status: Status) -> Result:
    """Return the result with this status for each solve that has none yet."""
    codes = np.asarray(result.status)
    if (codes < 0).any():
        codes = np.where(codes < 0, np.int32(status), codes)
        result = dataclasses.replace(result, status=jax.device_put(codes, result.status.sharding))
    return trim_history(result)


def unstarted(task: Task, arrays: list, status: Status) -> Result:
    """Return the result of a solve that was ended before the cost was evaluated."""
    space = task.objective.space
    unknown, zero, code = jax.device_put(
        (np.array(np.nan, space.dtype), np.int32(0), np.int32(status))
    )
    point, name = space.structure.unflatten(arrays), task.stages[0].name
    return Result(point, unknown, None, unknown, unknown, zero, zero, code, None, name)


def watched(task: Task, arrays: list, callback: Any, deadline: float, progress: bool) -> Result:
    """Solve directly, and let the user see and stop it."""
    bar, shown = StepBar() if progress else None, 0
    result: Any = None

    def so_far() -> Result:
        return (
            unstarted(task, arrays, Status.STOPPED)
            if result is None
            else ended(result, Status.STOPPED)
        )

    with interruptible(so_far), bar or contextlib.nullcontext():
        for result in stretches(task, arrays, stepwise=callback is not None):
            if bar:
                bar.show(result.steps, result.value, result.grad_norm)
            if callback is not None and (steps := int(result.steps)) > shown:
                shown = steps
                if _asks_to_stop(callback, so_far()):
                    return so_far()
            if time.perf_counter() >= deadline:
                break
    return ended(result, Status.MAX_TIME)


def _asks_to_stop(callback: Callable, result: Result) -> bool:
    try:
        return bool(callback(result))
    except StopIteration:
        return True
