"""Solves side by side, and how many at a time."""

from collections.abc import Callable

import jax

from .._devices import memory, platform
from .._tuning import tunable
from .._types import PyTree
from ..solvers.settings import history_bytes
from ..solvers.task import Task

_POINTS_PER_SOLVE = 40  # working memory of a solve, in points
_CPU_BYTES = 2**28  # for one batch
_CPU_ENTRIES = 2048  # in the points of all lanes, so that their working set stays in the cache
_TRACED_ENTRIES = 2**12  # the same under a user's jit, where an operation takes longer to start
_CPU_WIDTH = 24  # lanes at most: they fill the vector registers, and more would idle at the end


def power_of_two_below(count: int) -> int:
    return 1 << (max(count, 1).bit_length() - 1)


def batch_bytes() -> int:
    """Return the memory that a batch may take. On a device, the rest is for the user's arrays."""
    return _CPU_BYTES if platform() == "cpu" else memory() // 2


def fitting(task: Task) -> int:
    """Guess how many solves fit in that memory."""
    program, space = task.cost.function.program, task.space
    points = _POINTS_PER_SOLVE + 4 * getattr(task.stages[-1], "memory", 0)
    each = 8 * (points * space.entries + program.intermediates)
    return max(batch_bytes() // (each + history_bytes(space, task.settings)), 1)


def best_width(task: Task, traced: bool) -> int:
    """Return how many solves to run side by side on one core or device."""
    if task.leaves_jax:  # alone, a solve makes no call for a lane that is idle
        return 1
    if platform() != "cpu":
        return power_of_two_below(fitting(task))
    cached = (_TRACED_ENTRIES if traced else _CPU_ENTRIES) // max(task.space.entries, 1)
    width = power_of_two_below(min(fitting(task), max(cached, 4)))
    return width if traced else min(width, _CPU_WIDTH)


@tunable
def side_by_side(function: Callable, width: int, entries: int, *args: PyTree) -> PyTree:
    """Map a solve over points of so many `entries`, `width` at a time. It has no derivative."""
    return jax.vmap(function)(*args)
