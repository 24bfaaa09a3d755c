"""The driver: outer iterations of a termination test and inner iterations, until the test ends it.

As written here it can be traced into one program. `direct.DirectDriver` runs the same loop in
Python, with its parts on the host or compiled.
"""

from collections.abc import Callable
from typing import TypeVar

from jax import Array

from .. import _arrays as xp
from .._tuning import tunable
from ..execution.progress import StepBar
from ..geometry.vectors import Vector
from ..objectives.problem import UNLIMITED
from .inner import InnerLoop, Limits, is_due
from .result import Result
from .state import SolverState, initial_state, packed_result
from .task import Task
from .termination import InnerSetup, termination_test

T = TypeVar("T")


class Driver:
    """A solve that spends the `budget`, or needs more than the first `stages`, is left unended."""

    def __init__(
        self, task: Task, budget: Array | int = UNLIMITED, stages: int | None = None
    ) -> None:
        self.task, self.limits, self.stages = task, Limits(evaluations=budget), stages
        self.bar = StepBar() if task.settings.progress else None

    def run(self, state: SolverState) -> SolverState:
        def going(state: SolverState) -> Array:
            return state.needs_test.any() & self.may_go_on()

        return xp.while_loop(going, self._outer_iteration, state)

    def may_go_on(self) -> bool:
        return True

    def _outer_iteration(self, state: SolverState) -> SolverState:
        state, setup = self.test(state)
        if xp.possibly(is_due(self.task, 0, state).any()):  # when traced, masks do as well
            state = self.iterate(0, state, setup)
        if len(self.task.stages[: self.stages]) == 1:
            return state
        is_hard = is_due(self.task, 1, state).any()
        return xp.cond(is_hard, lambda: self.iterate(1, state, setup), lambda: state)

    def test(self, state: SolverState) -> tuple[SolverState, InnerSetup]:
        return termination_test(self.task, state)

    def iterate(self, stage: int, state: SolverState, setup: InnerSetup) -> SolverState:
        loop = InnerLoop(self.task, stage, state, setup)
        return loop.finish(loop.run(loop.init(), self.limits.allow, self.bar))


def traced_solve(
    task: Task, start: Vector, budget: Array | int = UNLIMITED, stages: int | None = None
) -> Result:
    """Solve from `start` with at most `budget` evaluations. The result is still packed."""
    driver = Driver(task, budget, stages)
    state = as_tuned(task, lambda: driver.run(initial_state(task, start)))
    if driver.bar:
        value = task.outer.objective(state.outer).reported(state.value, state.aux)
        driver.bar.close(state.steps, value, state.grad_norm)
    return packed_result(task, start, state)


def as_tuned(task: Task, loop: Callable[[], T]) -> T:
    """Trace a loop over the points of a task. It must not be differentiated."""
    return run_loop(loop, [x.shape for x in task.space.stacks if x.form.constrained])


@tunable
def run_loop(loop: Callable[[], T], shapes: list[tuple[int, ...]]) -> T:
    return loop()
