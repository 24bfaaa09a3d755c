"""A solve outside any JAX transformation, in short stretches between which Python has the word.

That lets it be watched, timed and interrupted. A stretch ends by counts that are data of the same
compiled program, so the path does not depend on them. A stage is compiled only if it is needed.
"""

import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ..methods.objective import Objective
from ..tracing.compiling import run_compiled
from .batches import with_atol
from .loop import Leg, Pause, State
from .record import RUNNING, Record
from .result import Result
from .rounds import looping
from .settings import UNLIMITED
from .task import Task
from .verdict import Footing, judge

STRETCH = 0.15  # seconds


def stretches(
    task: Task, arrays: list, stepwise: bool = False, batched: bool = False
) -> Iterator[Result]:
    """Yield the result so far after each stretch, or `stepwise` after each step too.

    With `batched`, the arrays and `atol` have a leading axis.
    """
    call = _Caller(task, batched)
    state = None
    if task.measures or task.objective.minds_nan:
        record = call(_opening, arrays)
        if task.objective.minds_nan and (np.asarray(record.result.status) >= 0).all():
            yield call(_closing, arrays, record)
            return
        record, footing = call(_judge, record)
    else:  # then the first verdict is mostly the only one, and calls are worth saving
        record, footing, state = call(_begin, arrays)
    pace, stages, steps, spent = _Pace(task.objective, len(arrays[0]) if batched else 1), [0], 0, 0
    while True:
        for stage in stages:
            state, ended = state or call(_start, record, footing, stage=stage), False
            while not ended:
                began = time.perf_counter()
                pause = Pause(
                    _count(steps + 1 if stepwise else UNLIMITED), _count(spent + pace.evaluations)
                )
                state, after, result = call(
                    _run, arrays, record, footing, state, pause, stage=stage, work="solve"
                )
                status = np.asarray(jax.block_until_ready(result.status))
                counts = np.asarray(result.evaluations)
                going = status == RUNNING
                if len(task.stages) > 1 and going.any():
                    going &= np.asarray(after.hard) == bool(stage)
                ended = not going.any()
                if not ended:
                    pace.learn(time.perf_counter() - began)
                if (status < 0).any():
                    steps = int(np.max(np.asarray(result.steps)))
                    spent = int(counts[status < 0 if ended else going].min())
                yield result
            record, state = after, None
        if (status >= 0).all():
            return
        record, footing = call(_judge, record)
        hard = np.asarray(jax.block_until_ready(record.hard))[
            np.asarray(record.result.status) == RUNNING
        ]
        stages = sorted(set(np.minimum(hard, len(task.stages) - 1).tolist())) or stages[-1:]


def seconds_per_evaluation(objective: Objective) -> float:
    """Guess from its sizes how long a step takes. Foreign code and open loops are unknown."""
    program = objective.function.program
    if program.leaves_jax or "while" in program.operations:
        return STRETCH
    data = sum(np.size(x) for x in objective.function.data)
    return 2e-9 * (data + 4 * objective.intermediates + 20 * objective.space.entries)


class _Pace:
    """The evaluations that fill a stretch."""

    def __init__(self, objective: Objective, width: int) -> None:
        # Processes that share a solve must pause at the same counts, so they go by the guess.
        self.adapts = jax.process_count() == 1
        self.evaluations = int(min(STRETCH / (width * seconds_per_evaluation(objective)), 2000)) + 1

    def learn(self, seconds: float) -> None:
        if self.adapts:
            self.evaluations = int(self.evaluations * min(STRETCH / seconds, 4)) + 1


def _count(number: int) -> np.ndarray:
    return np.array(min(number, UNLIMITED), np.int32)


@dataclasses.dataclass
class _Caller:
    task: Task
    batched: bool

    def __call__(self, function: Callable, *args: Any, stage: int = 0, work: Any = "once") -> Any:
        if self.batched:
            return run_compiled(_for_each, function, self.task, stage, *args)
        return run_compiled(function, self.task, stage, *args, work=work)


def _for_each(function: Callable, task: Task, stage: int, *args: Any) -> Any:
    def one(atol: Any, *args: Any) -> Any:
        return function(with_atol(task, atol), stage, *args)

    axes = [None if isinstance(x, Pause) else 0 for x in args]
    return jax.vmap(one, (0, *axes))(task.settings.atol, *args)


def _opening(task: Task, _: int, arrays: list) -> Record:
    return task.opening(task.objective.space.pack(arrays))


def _judge(task: Task, _: int, record: Record) -> tuple[Record, Footing]:
    return looping(task, lambda: judge(task, record)) if task.looks else judge(task, record)


def _start(task: Task, stage: int, record: Record, footing: Footing) -> State:
    return Leg(task, stage, record, footing).start()


def _begin(task: Task, _: int, arrays: list) -> tuple[Record, Footing, State]:
    record, footing = judge(task, _opening(task, 0, arrays))
    return record, footing._replace(ambient=()), _start(task, 0, record, footing)


def _closing(task: Task, _: int, arrays: list, record: Record) -> Result:
    return task.presented(task.closing(task.objective.space.pack(arrays), record))


def _run(
    task: Task,
    stage: int,
    arrays: list,
    record: Record,
    footing: Footing,
    state: State,
    pause: Pause,
) -> tuple[State, Record, Result]:
    leg = Leg(task, stage, record, footing)
    state = looping(task, lambda: leg.run(state, pause))
    after = leg.finish(state)
    return state, after, _closing(task, stage, arrays, after)
