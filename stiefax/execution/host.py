"""The steps of a solve in NumPy, with only the cost and its derivatives compiled."""

import contextlib
import dataclasses
import math
import time
import weakref
from collections.abc import Iterator
from concurrent import futures

import jax
import numpy as np

from .. import _arrays as xp
from .._devices import cores
from .._sharding import unsharded
from ..geometry.vectors import Vector
from ..solvers.inner import InnerLoop, InnerState, Limits
from ..solvers.loop import Position, Runner
from ..solvers.result import Result
from ..solvers.state import SolverState, initial_state, result_of
from ..solvers.task import Task
from ..solvers.termination import termination_test
from ..tracing.host import run_on_host, suits_host, to_host
from ..tracing.programs import Program
from .monitor import Monitor
from .placement import CHUNK
from .threads import as_configured

_begun: weakref.WeakSet[Program] = weakref.WeakSet()  # costs whose product has been compiled


class HostRunner(Runner):
    def __init__(self, arrays: list, monitor: Monitor) -> None:
        self.arrays, self.monitor = arrays, monitor
        self._tasks: tuple[Task, Task] | None = None  # the last one, and its copy on the host
        self._after_run: Task | None = None  # that copy, with what its last run leaves for a test

    def start(self, task: Task) -> Position:
        task, arrays = self._placed(task), jax.tree.map(np.array, self.arrays)
        with np.errstate(all="ignore"):
            return self._kept(task, Position(initial_state(task, task.space.pack(arrays))))

    def test(self, task: Task, state: SolverState) -> Position:
        task, state = self._placed(task), jax.tree.map(unsharded, state)
        informed, deadline = self._after_run or task, self.monitor.deadline
        with _compiling_product(task, state.point):
            tested = run_on_host(lambda state: termination_test(informed, state, deadline), state)
        return self._kept(task, Position(*tested))

    @np.errstate(all="ignore")
    def iterate(self, task: Task, stage: int, position: Position, limits: Limits) -> Position:
        task, monitor = self._placed(task), self.monitor
        loop = InnerLoop(task, stage, *position[:2])
        first = position.inner or loop.init()
        pause = time.perf_counter() + CHUNK if monitor.bar else math.inf

        def may_go_on(inner: InnerState) -> xp.Flag:
            monitor.keep(lambda: self._result(task, run_on_host(loop.finish, inner)))  # for Ctrl-C
            has_time = time.perf_counter() < min(pause, monitor.deadline)
            return limits.allow(inner) and (has_time or inner is first)

        inner = loop.run(first, may_go_on, deadline=monitor.deadline)
        stages = loop.method.after(loop.problem, inner.method), *task.stages[1:]
        self._after_run = None if stage else dataclasses.replace(task, stages=stages)
        return self._kept(task, Position(loop.finish(inner), position.setup, inner))

    def _placed(self, task: Task) -> Task:
        """Return the same copy each time, since it holds the compiled cost."""
        if self._tasks is None or self._tasks[0] is not task:
            self._tasks, self._after_run = (task, to_host(jax.tree.map(unsharded, task))), None
        return self._tasks[1]

    def _kept(self, task: Task, position: Position) -> Position:
        self.monitor.keep(lambda: self._result(task, position.state))
        return position

    def _result(self, task: Task, state: SolverState) -> Result:
        arrays = jax.tree.map(unsharded, self.arrays)
        return run_on_host(lambda *inputs: result_of(task, *inputs), arrays, state)


@contextlib.contextmanager
def _compiling_product(task: Task, point: Vector) -> Iterator[None]:
    """The first test needs the Hessian product to scale free leaves. Compile it beside the cost."""
    cost = task.cost
    program, is_needed = cost.function.program, task.space.free_leaves and not task.has_terms
    is_pure = not (program.leaves_jax or program.jaxpr.effects)
    if program in _begun or not (is_needed and is_pure and suits_host(point) and cores() > 1):
        yield
        return
    _begun.add(program)
    with futures.ThreadPoolExecutor(1) as pool:
        # Any error comes up again in the test itself.
        pool.submit(as_configured(run_on_host), cost.hessian_product, point, point)
        yield
