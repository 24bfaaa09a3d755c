"""Let `max_time` and Ctrl-C break off long work on the host, however deep inside a solve it is."""

import contextlib
import contextvars
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import TypeVar

T = TypeVar("T")

_PAUSE = 0.1  # seconds between looks at the clock
_deadline = contextvars.ContextVar("deadline", default=math.inf)


class OutOfTime(BaseException):
    """Like `KeyboardInterrupt`, it must pass the handlers of ordinary errors."""


@contextlib.contextmanager
def time_limit(deadline: float) -> Iterator[None]:
    """Set the time, on `time.perf_counter`, after which `check_time` raises."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def check_time() -> None:
    if time.perf_counter() > _deadline.get():
        raise OutOfTime


def in_background(function: Callable[[], T]) -> T:
    """Wait for a call that cannot be interrupted itself. If the wait is, it ends on its own."""
    outcome: futures.Future[T] = futures.Future()

    def run() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)

    check_time()
    # The threads of an executor would keep the process from exiting.
    threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True).start()
    while not futures.wait([outcome], _PAUSE).done:
        check_time()
    return outcome.result()
