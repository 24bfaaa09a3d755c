"""A solve outside any JAX transformation, in short stretches between which Python has the word.

That lets it be watched, timed and interrupted. A stretch ends by counts that are data of the same
compiled program, so the path does not depend on them. A stage is compiled only if it is needed.
"""

import functools
import itertools
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any

import jax
import numpy as np

from ..tracing.compiling import Work, run_compiled
from .batches import with_atol
from .loop import Leg, Pause, State
from .pace import Pace, seconds_per_evaluation
from .record import RUNNING, Record
from .result import Result
from .rounds import looping
from .settings import UNLIMITED
from .task import Task
from .verdict import Footing, judge

_BRIEF = 0.01  # seconds, by the guess, up to which a leg costs no more than a few calls


def stretches(
    task: Task, arrays: list, stepwise: bool = False, batched: bool = False
) -> Iterator[Result]:
    """Yield the result so far after each stretch, or `stepwise` after each step too.

    With `batched`, the arrays and `atol` have a leading axis.
    """
    return _Solve(task, arrays, stepwise, batched).run()


class _Solve:
    def __init__(self, task: Task, arrays: list, stepwise: bool, batched: bool) -> None:
        self.task, self.arrays, self.stepwise, self.batched = task, arrays, stepwise, batched
        self.pace = Pace(task.objective, len(arrays[0]) if batched else 1)
        self.steps, self.spent = 0, task.verdict_evaluations  # after the first verdict

    def run(self) -> Iterator[Result]:
        task = self.task
        if task.measures or task.objective.minds_nan:
            record = self._call(_opening, self.arrays)
            if _has_ended(record):  # the start is bad
                yield self._call(_closing, self.arrays, record)
                return
        elif self._is_brief:  # without a scale to measure, the first verdict is mostly the only one
            record = yield from self._brief_leg()
        else:
            record = yield from self._leg(0, *self._call(_begin, self.arrays))
        while not _has_ended(record):
            record, footing, result = self._call(_judge, self.arrays, record)
            running = _status(record) == RUNNING
            self._note(record, running)
            if not running.any():
                yield result
            del result  # it holds a point
            stages = np.minimum(np.asarray(record.hard)[running], len(task.stages) - 1)
            for stage in sorted(set(stages.tolist())):
                record = yield from self._leg(stage, record, footing)

    def _leg(
        self, stage: int, record: Record, footing: Footing, state: State | None = None
    ) -> Generator[Result, None, Record]:
        state = state or self._call(_start, record, footing, stage=stage)
        while True:
            steps = self.steps + 1 if self.stepwise else UNLIMITED
            pause = Pause(_count(steps), _count(self.spent + self.pace.evaluations))
            began = time.perf_counter()
            state, after, result = self._call(
                _run, self.arrays, record, footing, state, pause, stage=stage, work="solve"
            )
            going = _status(after) == RUNNING
            if len(self.task.stages) > 1 and going.any():
                going &= np.asarray(after.hard) == bool(stage)
            if going.any():
                self.pace.learn(time.perf_counter() - began)
            self._note(after, going)
            yield result
            if not going.any():
                return after
            del after

    @property
    def _is_brief(self) -> bool:
        """Whether the first leg, which hands over when patience runs out, is sure to be brief."""
        seconds = self.task.patience * seconds_per_evaluation(self.task.objective)
        return len(self.task.stages) > 1 and not self.batched and seconds <= _BRIEF

    def _brief_leg(self) -> Generator[Result, None, Record]:
        """Run the first leg in one call that keeps no state. To show a step, it starts again."""
        start = [x.copy() for x in self.arrays] if self.stepwise else self.arrays  # x0 may change
        for steps in itertools.count(1) if self.stepwise else [UNLIMITED]:
            record, result = self._call(_first_leg, start, _count(steps), work="solve")
            going = _status(record) == RUNNING
            self._note(record, going)
            yield result
            if not going:
                break
        return record

    def _note(self, record: Record, going: np.ndarray) -> None:
        """Keep the counts from which the next stretch is measured."""
        if (waiting := _status(record) < 0).any():
            self.steps = int(np.max(np.asarray(record.result.steps)))
            counts = np.asarray(record.result.evaluations)
            self.spent = int(counts[going if going.any() else waiting].min())

    def _call(self, function: Callable, *args: Any, stage: int = 0, work: Work = "once") -> Any:
        if self.batched:
            return run_compiled(_for_each, function, self.task, stage, *args)
        return run_compiled(function, self.task, stage, *args, work=work)


def _status(record: Record) -> np.ndarray:
    """Wait for the status in a way that Ctrl-C can break off."""
    return np.asarray(record.result.status.block_until_ready())


def _has_ended(record: Record) -> bool:
    return bool((_status(record) >= 0).all())


def _count(number: int) -> np.ndarray:
    return np.array(min(number, UNLIMITED), np.int32)


def _for_each(function: Callable, task: Task, stage: int, *args: Any) -> Any:
    def one(atol: Any, *args: Any) -> Any:
        return function(with_atol(task, atol), stage, *args)

    axes = [None if isinstance(x, Pause) else 0 for x in args]
    return jax.vmap(one, (0, *axes))(task.settings.atol, *args)


def _opening(task: Task, _: int, arrays: list) -> Record:
    return task.opening(task.objective.space.pack(arrays))


def _judge(task: Task, _: int, arrays: list, record: Record) -> tuple[Record, Footing, Result]:
    verdict = functools.partial(judge, task, record)
    record, footing = looping(task, verdict) if task.looks else verdict()
    return record, footing, _closing(task, 0, arrays, record)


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


def _first_leg(task: Task, _: int, arrays: list, steps: jax.Array) -> tuple[Record, Result]:
    return _run(task, 0, arrays, *_begin(task, 0, arrays), Pause(steps))[1:]
