"""The steps of a solve as compiled programs, each compiled when it is first needed."""

import time

import numpy as np

from .. import _arrays as xp
from ..solvers.inner import InnerLoop, InnerState, Limits, is_due
from ..solvers.loop import Position, Runner
from ..solvers.result import Result
from ..solvers.state import SolverState, initial_state, result_of
from ..solvers.task import Task
from ..solvers.termination import termination_test
from ..tracing.compiling import run_compiled
from ..tracing.host import to_device
from .monitor import Monitor
from .placement import ChunkSize


class CompiledRunner(Runner):
    """The inner iterations go in chunks, so that Python sees the clock and Ctrl-C."""

    def __init__(self, task: Task, arrays: list, monitor: Monitor) -> None:
        self.arrays, self.monitor, self.chunk = arrays, monitor, ChunkSize(task.cost)

    def start(self, task: Task, limits: Limits) -> Position:
        if task.measures_scales or task.needs_finite_input:
            return self._kept(task, Position(run_compiled(_initial, task, self.arrays)))
        limits = self._bounded(limits, task.test_evaluations)
        return self._kept(task, *run_compiled(_begin, task, self.arrays, limits, work="solve"))

    def test(self, task: Task, state: SolverState) -> Position:
        return self._kept(task, *run_compiled(_test, task, self.arrays, state))

    def iterate(self, task: Task, stage: int, position: Position, limits: Limits) -> Position:
        limits = self._bounded(limits, int(xp.fetched(position.state.evaluations)))
        if xp.is_host(position.state.status):  # the solve comes from the host
            position = to_device(position)
        if position.inner is None:
            position = position._replace(inner=run_compiled(_init, task, stage, position))
        began = time.perf_counter()
        state, inner = run_compiled(_iterate, task, stage, position, limits, work="solve")
        if is_due(task, stage, state):
            self.chunk.adapt(began)
        return self._kept(task, Position(state, position.setup, inner))

    def _bounded(self, limits: Limits, evaluations: int) -> Limits:
        most = min(limits.evaluations, evaluations + self.chunk.evaluations)
        # As arrays, since a compiled program takes integers for constants.
        return Limits(np.array(limits.steps, np.int32), np.array(most, np.int32))

    def _kept(self, task: Task, position: Position, result: Result | None = None) -> Position:
        xp.fetched(position.state.status)  # Ctrl-C must not leave a result that is still to come
        self.monitor.keep(
            lambda: result or run_compiled(result_of, task, self.arrays, position.state)
        )
        return position


def _initial(task: Task, arrays: list) -> SolverState:
    return initial_state(task, task.space.pack(arrays))


def _test(task: Task, arrays: list, state: SolverState) -> tuple[Position, Result]:
    state, setup = termination_test(task, state)
    return Position(state, setup), result_of(task, arrays, state)


def _init(task: Task, stage: int, position: Position) -> InnerState:
    return InnerLoop(task, stage, *position[:2]).init()


def _iterate(
    task: Task, stage: int, position: Position, limits: Limits
) -> tuple[SolverState, InnerState]:
    loop = InnerLoop(task, stage, *position[:2])
    inner = loop.run(position.inner or loop.init(), limits.allow)
    return loop.finish(inner), inner


def _begin(task: Task, arrays: list, limits: Limits) -> tuple[Position, Result]:
    """Do all the steps of a brief solve in one call. That pays only where the test is short.

    The second test is discarded unless it ends the solve.
    """
    position = Runner().test(task, _initial(task, arrays))
    state, inner = _iterate(task, 0, position, limits)
    tested = termination_test(task, state)[0]
    state = tested.only_if(tested.status >= 0, state)
    return Position(state, position.setup, inner), result_of(task, arrays, state)
