"""A whole solve as one program: rounds of a verdict and a leg, until the verdict is final."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import Array, lax

from .._tuning import tunable
from ..geometry.vectors import Vector
from .loop import Leg, Pause
from .progress import StepBar
from .record import RUNNING, Record
from .result import Result
from .task import Task
from .verdict import judge

T = TypeVar("T")


def solve(task: Task, start: Vector, budget: Any = None, stages: int | None = None) -> Result:
    """Solve from `start`. The point of the result is still packed.

    A solve that needs more than `budget` evaluations, or more than the first `stages`, is left with
    a negative status.
    """
    bar = StepBar() if task.settings.progress else None
    pause = Pause() if budget is None else Pause(evaluations=budget)

    def follow(leg: Leg) -> Record:
        return leg.finish(leg.run(leg.start(), pause))

    def one_round(record: Record) -> Record:
        record, footing = judge(task, record)
        first = follow(Leg(task, 0, record, footing, bar))
        if len(task.stages[:stages]) == 1:
            return first
        second = Leg(task, 1, first, footing, bar)
        return lax.cond(second.is_due, lambda: follow(second), lambda: first)

    def going(record: Record) -> Array:
        return (record.result.status < 0) & (record.result.status != RUNNING)

    record = looping(task, lambda: lax.while_loop(going, one_round, task.opening(start)))
    result = task.closing(start, record)
    if bar:
        bar.close(result.steps, task.objective.shown(result.value, result.aux), result.grad_norm)
    return result


def looping(task: Task, loop: Callable[[], T]) -> T:
    """Run a loop over the points of a task. It must not be differentiated."""
    return run_loop(loop, [x.shape for x in task.objective.space.stacks if x.form.constrained])


@tunable
def run_loop(loop: Callable[[], T], shapes: list[tuple[int, ...]]) -> T:
    return loop()
