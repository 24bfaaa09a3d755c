"""A solve outside any JAX transformation, whose outer loop runs in Python.

Its parts run on the host or compiled. Either way the inner iterations pause now and then, so that
the solve can be watched, timed and interrupted. A pause does not change the path.
"""

import functools
import math
import time
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from .. import _arrays as xp
from .._types import PyTree
from ..objectives.precision import with_measured_precision
from ..objectives.problem import UNLIMITED
from ..tracing.compiling import Work, run_compiled
from ..tracing.host import to_device, to_host
from .driver import Driver, as_tuned
from .execution import CHUNK, ChunkSize, Placement
from .inner import InnerLoop, InnerState, Limits, is_due
from .monitor import Monitor, ended, interruptible, unstarted
from .result import Result, Status
from .state import UNTESTED, SolverState, initial_state, result_of
from .task import Task
from .termination import InnerSetup, termination_test


def solve_directly(task: Task, arrays: list, placement: Placement, monitor: Monitor) -> Result:
    """Solve from the arrays of a user's start. One that grows long on the host moves to XLA."""
    driver: DirectDriver | None = None

    def so_far(status: Status | None = None) -> Result:
        status = status or Status.STOPPED
        return ended(driver.result() if driver else unstarted(task, arrays, status), status)

    with interruptible(so_far):
        cost, evaluations = with_measured_precision(task.cost, arrays)
        task = task.with_cost(cost) if evaluations else task
        if not placement.on_host:
            driver = CompiledDriver(task, arrays, monitor)
            driver.solve(evaluations)
            return so_far(driver.stop)
        driver = host = HostDriver(task, arrays, monitor, placement.most_evaluations)
        state = host.solve(evaluations)
        placement.charge(int(state.evaluations))
        if state.status < 0 and host.stop is None:
            driver = CompiledDriver(task, host.arrays, monitor)
            driver.result = host.result
            driver.run(to_device(state._replace(status=xp.integer(UNTESTED))))
        return so_far(driver.stop)


class DirectDriver(Driver):
    """`result` gives that of the last pause. `stop` is the monitor's status, if it has stopped."""

    def __init__(self, task: Task, arrays: list, monitor: Monitor) -> None:
        super().__init__(task)
        self.arrays, self.monitor = arrays, monitor
        self.stop: Status | None = None
        self.result: Callable[[], Result] = lambda: unstarted(task, arrays, Status.STOPPED)

    def may_go_on(self) -> bool:
        return self.stop is None

    def _pause(self, steps: Array, result: Callable[[], Result]) -> None:
        self.result = result
        self.stop = self.monitor.review(int(xp.fetched(steps).max()), result)


class HostDriver(DirectDriver):
    """Only the cost and its derivatives are compiled. It breaks off at `most_evaluations`."""

    def __init__(
        self, task: Task, arrays: list, monitor: Monitor, most_evaluations: int = UNLIMITED
    ) -> None:
        super().__init__(to_host(task), [np.array(x) for x in arrays], monitor)
        self.most_evaluations, self.has_begun = most_evaluations, False

    def solve(self, evaluations: int) -> SolverState:
        with np.errstate(all="ignore"):
            state = initial_state(self.task, self.task.space.pack(self.arrays), evaluations)
            self.result, self.has_begun = self._result_of(lambda: state), True
            return self.run(state)

    def _result_of(self, state: Callable[[], SolverState]) -> Callable[[], Result]:
        """A result takes as long as a step, so it is made only if it is asked for."""

        def result() -> Result:
            with np.errstate(all="ignore"):
                return result_of(self.task, self.arrays, state())

        return result

    def test(self, state: SolverState) -> tuple[SolverState, InnerSetup]:
        tested, setup = termination_test(self.task, state, self.monitor.deadline)
        self._pause(tested.steps, self._result_of(lambda: tested))
        return tested, setup

    def iterate(self, stage: int, state: SolverState, setup: InnerSetup) -> SolverState:
        loop, monitor = InnerLoop(self.task, stage, state, setup), self.monitor
        inner = loop.init()

        def may_go_on(limits: Limits, until: float, latest: InnerState) -> xp.Flag:
            self.result = self._result_of(lambda: loop.finish(latest))  # for Ctrl-C
            return limits.allow(latest) and time.perf_counter() < until

        while self.may_go_on() and is_due(self.task, stage, state):
            if state.evaluations >= self.most_evaluations:
                break
            steps = inner.steps + 1 if monitor.callback else UNLIMITED
            limits = Limits(steps, self.most_evaluations)
            until = min(monitor.deadline, time.perf_counter() + CHUNK if monitor.bar else math.inf)
            going = functools.partial(may_go_on, limits, until)
            inner = loop.run(inner, going, deadline=monitor.deadline)
            state = loop.finish(inner)
            self._pause(state.steps, self._result_of(lambda state=state: state))  # type: ignore[misc]
        return state


class CompiledDriver(DirectDriver):
    """A stage is compiled when it is first needed. If `batched`, the arrays and `atol` have a
    leading axis."""

    def __init__(self, task: Task, arrays: list, monitor: Monitor, batched: bool = False) -> None:
        super().__init__(task, arrays, monitor)
        self.batched, self.chunk = batched, ChunkSize(task.cost, len(arrays[0]) if batched else 1)

    def solve(self, evaluations: int = 0) -> None:
        task, spent = (
            self.task,
            np.full(len(self.arrays[0]) if self.batched else (), evaluations, np.int32),
        )
        if task.measures_scales or task.needs_finite_input:
            state = self._call(_initial, self.arrays, spent)
            if not state.needs_test.any():  # the start is bad
                result = self._call(_result, self.arrays, state)
                self.result = lambda: result
        else:  # a small solve is brief, and without scales to measure it needs only two calls
            state, setup, inner = self._call(_begin, self.arrays, spent)
            state = self._chunks(0, state, setup, inner, evaluations + task.test_evaluations, 0)
        self.run(state)

    def test(self, state: SolverState) -> tuple[SolverState, InnerSetup]:
        state, setup, result = self._call(_test, self.arrays, state)
        self._pause(state.steps, lambda: result)
        return state, setup

    def iterate(self, stage: int, state: SolverState, setup: InnerSetup) -> SolverState:
        if not self.may_go_on():
            return state
        inner = self._call(_init, state, setup, stage=stage)
        return self._chunks(stage, state, setup, inner, *self._counts(stage, state))

    def _counts(self, stage: int, state: SolverState) -> tuple[int, int]:
        going = is_due(self.task, stage, state)
        return int(np.asarray(state.evaluations)[going].min()), int(np.asarray(state.steps).max())

    def _chunks(
        self,
        stage: int,
        state: SolverState,
        setup: InnerSetup,
        inner: InnerState,
        evaluations: int,
        steps: int,
    ) -> SolverState:
        """Run the inner iterations, which have come to these counts."""
        while True:
            counts = (
                steps + 1 if self.monitor.callback else UNLIMITED,
                evaluations + self.chunk.evaluations,
            )
            limits, began = (
                Limits(*(np.array(min(x, UNLIMITED), np.int32) for x in counts)),
                time.perf_counter(),
            )
            inner, after, result = self._call(
                _iterate, self.arrays, state, setup, inner, limits, stage=stage, work="solve"
            )
            if goes_on := is_due(self.task, stage, after).any():
                self.chunk.adapt(began)
            self._pause(after.steps, lambda result=result: result)  # type: ignore[misc]
            if not (goes_on and self.may_go_on()):
                return after
            evaluations, steps = self._counts(stage, after)
            del after, result  # each holds a point

    def _call(
        self, function: Callable, *args: PyTree, stage: int = 0, work: Work = "once"
    ) -> PyTree:
        if self.batched:
            return run_compiled(_for_each, function, self.task, stage, *args)
        return run_compiled(function, self.task, stage, *args, work=work)


def _for_each(function: Callable, task: Task, stage: int, *args: PyTree) -> PyTree:
    def one(atol: Array, *args: PyTree) -> PyTree:
        return function(task.with_settings(atol=atol), stage, *args)

    axes = [None if isinstance(x, Limits) else 0 for x in args]
    return jax.vmap(one, (0, *axes))(task.settings.atol, *args)


def _initial(task: Task, _: int, arrays: list, evaluations: Array) -> SolverState:
    return initial_state(task, task.space.pack(arrays), evaluations)


def _result(task: Task, _: int, arrays: list, state: SolverState) -> Result:
    return result_of(task, arrays, state)


def _test(task: Task, _: int, arrays: list, state: SolverState) -> tuple:
    test = functools.partial(termination_test, task, state)
    state, setup = as_tuned(task, test) if task.checks_second_order else test()
    return state, setup, result_of(task, arrays, state)


def _init(task: Task, stage: int, state: SolverState, setup: InnerSetup) -> InnerState:
    return InnerLoop(task, stage, state, setup).init()


def _begin(task: Task, _: int, arrays: list, evaluations: Array) -> tuple:
    state, setup = termination_test(task, _initial(task, 0, arrays, evaluations))
    return state, setup._replace(euclidean_gradient=()), _init(task, 0, state, setup)


def _iterate(
    task: Task,
    stage: int,
    arrays: list,
    state: SolverState,
    setup: InnerSetup,
    inner: InnerState,
    limits: Limits,
) -> tuple[InnerState, SolverState, Result]:
    loop = InnerLoop(task, stage, state, setup)
    inner = as_tuned(task, lambda: loop.run(inner, limits.allow))
    state = loop.finish(inner)
    return inner, state, result_of(task, arrays, state)
