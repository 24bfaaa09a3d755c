"""A solve outside any JAX transformation, whose steps run on the host or compiled."""

import contextlib
import math

from .. import _arrays as xp
from .._clock import OutOfTime, time_limit
from ..solvers.inner import Limits
from ..solvers.loop import Position, Runner, direct_solve
from ..solvers.result import Result, Status
from ..solvers.state import SolverState
from ..solvers.switching import first_review
from ..solvers.task import Task
from .compiled import CompiledRunner
from .host import HostRunner
from .monitor import Monitor, ended
from .placement import Placement


def solve_directly(task: Task, arrays: list, placement: Placement, monitor: Monitor) -> Result:
    """Solve from the arrays of a user's start. The monitor holds the result so far."""
    runner = _DirectRunner(task, arrays, placement, monitor)
    if not (placement.on_host or monitor.callback or monitor.bar):
        result = runner.compiled.at_once(task, first_review(task).evaluations)
        if result is not None:
            return result
    start, status = runner.start(task), Status.MAX_TIME
    with contextlib.suppress(OutOfTime), time_limit(monitor.deadline):
        status = Status(int(direct_solve(task, start, runner).status))
    placement.charge(runner.host_evaluations)
    return ended(monitor.result(), status)


class _DirectRunner(Runner):
    """Hands each step to the host or to a compiled program, and then shows it to the monitor.

    A long solve that began on the host compiles its inner iterations, but not its few tests.
    """

    def __init__(self, task: Task, arrays: list, placement: Placement, monitor: Monitor) -> None:
        self.host = HostRunner(arrays, monitor)
        self.compiled = CompiledRunner(task, arrays, monitor)
        self.monitor, self.compile_at = monitor, placement.host_evaluations
        self.host_evaluations = 0  # that a compiled loop could have made

    def start(self, task: Task) -> SolverState:
        return (self.host if self.compile_at else self.compiled).start(task).state

    def test(self, task: Task, state: SolverState) -> Position:
        runner = self.host if self.compile_at or task.calls_numpy else self.compiled
        position = runner.test(task, state)
        if self.compile_at and not task.calls_numpy:
            self.host_evaluations = int(position.state.evaluations)
        return self._shown(position)

    def iterate(self, task: Task, stage: int, position: Position, limits: Limits) -> Position:
        if self.monitor.callback:  # it sees every step
            limits = limits._replace(steps=int(position.state.steps) + 1)
        if not task.calls_numpy:
            if xp.fetched(position.state.evaluations) >= self.compile_at:
                return self._shown(self.compiled.iterate(task, stage, position, limits))
            limits = limits._replace(evaluations=min(limits.evaluations, self.compile_at))
        return self._shown(self.host.iterate(task, stage, position, limits))

    def _shown(self, position: Position) -> Position:
        with time_limit(math.inf):  # the user's callback is not broken off
            stop = self.monitor.review(position.state.steps)
        if stop is None or xp.fetched(position.state.status) >= 0:
            return position
        return position._replace(state=position.state._replace(status=xp.integer(stop.value)))
