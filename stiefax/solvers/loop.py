"""The loop of a solve: a termination test and inner iterations in turn, until the test ends it.

A `Runner` decides where each of those steps runs. It may pause the inner iterations at any count,
which does not change the iterates.
"""

import dataclasses
import functools
from typing import NamedTuple

from jax import Array

from .. import _arrays as xp
from ..geometry.vectors import Vector
from ..objectives.problem import UNLIMITED
from .inner import InnerLoop, InnerState, Limits, Observer, is_due
from .result import Result
from .state import UNTESTED, SolverState, initial_state, packed_result
from .switching import first_review, next_review
from .task import Task
from .termination import InnerSetup, termination_test


class Position(NamedTuple):
    """All that a solve needs to go on."""

    state: SolverState
    setup: InnerSetup | None = None  # from the last termination test
    inner: InnerState | None = None  # of the iterations since then, if they can be resumed


class Runner:
    """Runs each step in place, as a traced program does. `observe` sees every inner iteration."""

    def __init__(self, observe: Observer | None = None) -> None:
        self.observe = observe

    def test(self, task: Task, state: SolverState) -> Position:
        return Position(*termination_test(task, state))

    def iterate(self, task: Task, stage: int, position: Position, limits: Limits) -> Position:
        """Run the inner iterations until the test is due, or at most up to the limits."""
        loop = InnerLoop(task, stage, *position[:2])
        inner = loop.run(loop.init(), limits.allow, self.observe)
        return position._replace(state=loop.finish(inner))


def outer_iteration(
    task: Task, position: Position, limits: Limits, runner: Runner, stages: int | None = None
) -> Position:
    """Test the point, unless the iterations were only paused, and run the stage that is due.

    A stage beyond the first `stages` is left out.
    """
    if xp.possibly(position.state.needs_test):
        position = runner.test(task, position.state)
    if xp.possibly(is_due(task, 0, position.state)):  # in a traced program, masks do as well
        position = runner.iterate(task, 0, position, limits)
    if len(task.stages[:stages]) == 1:
        return position
    last_stage = functools.partial(runner.iterate, task, 1, position, limits)
    return xp.cond(is_due(task, 1, position.state), last_stage, lambda: position)


def direct_solve(task: Task, state: SolverState, runner: Runner) -> SolverState:
    """Run the loop in Python, where it can also turn to Newton's method."""
    position, review = Position(state), first_review(task)
    while xp.fetched(position.state.status) < 0:
        if review.is_due(position.state):
            review = next_review(task, position.state, review)
            if review.successor is not None:
                state = position.state._replace(status=xp.integer(UNTESTED), is_hard=xp.FALSE)
                task, position = review.successor, Position(state)
        position = outer_iteration(task, position, Limits(evaluations=review.evaluations), runner)
    return position.state


def traced_solve(
    task: Task,
    start: Vector,
    budget: Array | int = UNLIMITED,
    stages: int | None = None,
    observe: Observer | None = None,
) -> Result:
    """Run the loop as one program. The result is still packed.

    A solve that spends the `budget` of evaluations, or needs more than the first `stages` and their
    usual test, is left with a negative status.
    """
    limits, runner = Limits(evaluations=budget), Runner(observe)
    task = dataclasses.replace(task, defers=stages is not None)
    state = xp.while_loop(
        lambda state: state.needs_test & (~state.is_soft | task.allows_dense_model),
        lambda state: outer_iteration(task, Position(state), limits, runner, stages).state,
        initial_state(task, start),
    )
    return packed_result(task, start, state)
