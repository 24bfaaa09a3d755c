"""Alternating measurements, and their summary."""

import dataclasses
import json
import pathlib
import statistics
import subprocess
import sys
import time
from collections.abc import Callable

import jax

from stiefax.tracing import compiling, host, programs

SLOW = 20.0  # seconds beyond which a contender runs only once
BRIEF = 0.1  # seconds below which a timing mostly shows the caches and cores waking up


@dataclasses.dataclass(frozen=True)
class Effort:
    """`toy` shrinks every problem, to check the harness rather than to measure."""

    toy: bool = False
    data: pathlib.Path | None = None  # the folder of public files
    repeats: int = 5

    @property
    def rounds(self) -> int:
        return 1 if self.toy else self.repeats

    def some(self, work: dict) -> list:
        return list(work.items())[: 1 if self.toy else None]


def forget() -> None:
    """Drop all that has been traced or compiled."""
    jax.clear_caches()
    compiling._compiled.cache_clear()
    programs._programs.clear()
    programs._self_contained.cache_clear()
    host._accounts.clear()


def clock(function: Callable) -> tuple[float, object]:
    begin = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - begin, result


def repeated(function: Callable) -> list:
    """Return the results of as many calls as fill `BRIEF` seconds, and of at least one."""
    begin, results = time.perf_counter(), [function()]
    while time.perf_counter() - begin < BRIEF:
        results.append(function())
    return results


def alternate(
    contenders: dict[str, Callable[[], float | None]], rounds: int, solves: int = 1
) -> dict[str, list]:
    """Let the contenders take turns. Each returns its mean time over `solves`, or None."""
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, contender in contenders.items():
            if not times[name] or (times[name][0] or SLOW) * solves < SLOW:
                time.sleep(0.15)  # until the last contender's threads have stopped spinning
                times[name].append(contender())
    return times


def summary(values: list) -> list[float] | None:
    """Return the median, the least and the greatest, or None if there was a miss."""
    if not values or None in values:
        return None
    return [statistics.median(values), min(values), max(values)]


def ratios(theirs: list, ours: list) -> list[float] | None:
    """Summarise the ratios of the times, round by round."""
    if None in theirs + ours:
        return None
    return summary([a / b for a, b in zip(theirs, ours, strict=False)])


def in_new_process(function: Callable, *args: object) -> object:
    """Return `function(*args)` from a process with nothing compiled and nothing allocated."""
    code = (
        "import json, jax; jax.config.update('jax_enable_x64', True); "
        f"from {function.__module__} import {function.__name__} as f; print(json.dumps(f(*{args})))"
    )
    done = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])
