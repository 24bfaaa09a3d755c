"""The steps of a solve as compiled programs, each compiled when it is first needed."""

import dataclasses
import time
import weakref

import jax
import numpy as np
from jax import Array

from .. import _arrays as xp
from ..solvers.inner import InnerLoop, InnerState, Limits, is_due
from ..solvers.loop import Position, Runner, traced_solve
from ..solvers.result import Result
from ..solvers.state import SolverState, initial_state, presented, result_of
from ..solvers.task import Task
from ..solvers.termination import termination_test
from ..tracing.compiling import run_compiled
from ..tracing.host import Account, to_device
from ..tracing.programs import Program
from .monitor import Monitor
from .placement import ChunkSize

_outlasted: weakref.WeakSet[Program] = weakref.WeakSet()  # costs of which a solve was not brief


class CompiledRunner(Runner):
    """The inner iterations go in chunks, so that Python sees the clock and Ctrl-C."""

    def __init__(self, task: Task, arrays: list, monitor: Monitor) -> None:
        self.arrays, self.monitor, self.chunk = arrays, monitor, ChunkSize(task.cost)

    def at_once(self, task: Task, budget: int) -> Result | None:
        """Try the whole solve as one call, and return its result if it ends within a chunk.

        That spares a brief solve most of its time in Python, but pays only if the test is short.
        """
        program = task.cost.function.program
        if task.measures_scales or task.needs_finite_input or program in _outlasted:
            return None
        most = np.array(min(budget, self.chunk.evaluations), np.int32)
        result = run_compiled(_whole, task, self.arrays, most, work="solve")
        if xp.fetched(result.status) >= 0:
            return result
        _outlasted.add(program)
        return None

    def start(self, task: Task) -> Position:
        return self._kept(task, Position(run_compiled(_initial, task, self.arrays)))

    def test(self, task: Task, state: SolverState) -> Position:
        tested = dataclasses.replace(task, defers=not xp.fetched(state.is_soft))
        return self._kept(task, *run_compiled(_test, tested, self.arrays, state))

    def iterate(self, task: Task, stage: int, position: Position, limits: Limits) -> Position:
        most = min(limits.evaluations, int(position.state.evaluations) + self.chunk.evaluations)
        # As arrays, since a compiled program takes integers for constants.
        limits = Limits(np.array(limits.steps, np.int32), np.array(most, np.int32))
        if xp.is_host(position.state.status):  # the solve comes from the host
            position = to_device(position)
        inner = position.inner or run_compiled(_init, task, stage, position)
        began = time.perf_counter()
        state, inner = run_compiled(
            _iterate, task, stage, position[:2], inner, limits, work="solve"
        )
        if is_due(task, stage, state):
            self.chunk.adapt(began)
        return self._kept(task, Position(state, position.setup, inner))

    def _kept(self, task: Task, position: Position, result: Result | None = None) -> Position:
        xp.fetched(position.state.status)  # Ctrl-C must not leave a result that is still to come
        self.monitor.keep(
            lambda: result or run_compiled(result_of, task, self.arrays, position.state)
        )
        return position


def compile_inner_loops(task: Task, arrays: list) -> None:
    """Run each stage from a state in which none is due, so that it takes no step."""
    account = Account.of(compile_inner_loops, task)
    if account.spent or not task.measures_scales:  # without, a solve is mostly one program
        return
    account.spent = 1
    runner = CompiledRunner(task, arrays, Monitor())
    state = runner.start(task).state
    tested = dataclasses.replace(task, defers=True)
    forms = jax.eval_shape(lambda: termination_test(tested, state)[1])
    setup = jax.device_put(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), forms))
    for stage in range(len(task.stages)):
        runner.iterate(task, stage, Position(state, setup), Limits(0, 0))


def _initial(task: Task, arrays: list) -> SolverState:
    return initial_state(task, task.space.pack(arrays))


def _test(task: Task, arrays: list, state: SolverState) -> tuple[Position, Result]:
    state, setup = termination_test(task, state)
    return Position(state, setup), result_of(task, arrays, state)


def _init(task: Task, stage: int, position: Position) -> InnerState:
    return InnerLoop(task, stage, *position[:2]).init()


def _iterate(
    task: Task, stage: int, tested: tuple, inner: InnerState, limits: Limits
) -> tuple[SolverState, InnerState]:
    loop = InnerLoop(task, stage, *tested)
    inner = loop.run(inner, limits.allow)
    return loop.finish(inner), inner


def _whole(task: Task, arrays: list, budget: Array) -> Result:
    return presented(task, traced_solve(task, task.space.pack(arrays), budget, stages=1))
