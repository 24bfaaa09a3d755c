"""A solve outside any JAX transformation, whose outer loop runs in Python.

Its parts run on the host or compiled. Either way the inner iterations go in chunks, between which
the solve can be watched, timed, interrupted and revised. A pause does not change the path.
"""

import abc
import functools
import math
import time
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jax import Array

from .. import _arrays as xp
from .._types import PyTree
from ..objectives.problem import UNLIMITED
from ..solvers.inner import InnerLoop, InnerState, Limits, is_due
from ..solvers.loop import Driver, as_tuned
from ..solvers.result import Result, Status
from ..solvers.state import UNTESTED, SolverState, initial_state, result_of
from ..solvers.switching import Revision
from ..solvers.task import Task
from ..solvers.termination import InnerSetup, termination_test
from ..tracing.compiling import Work, run_compiled
from ..tracing.host import run_on_host, to_device, to_host
from .monitor import Monitor, ended, interruptible, unstarted
from .placement import CHUNK, ChunkSize, Placement

Chunk: TypeAlias = tuple[InnerState, SolverState, Callable[[], Result]]  # the state after one


class DirectSolve:
    """A solve from the arrays of a user's start. A new driver takes over whenever it is revised."""

    def __init__(self, task: Task, arrays: list, placement: Placement, monitor: Monitor) -> None:
        self.arrays, self.placement, self.monitor = arrays, placement, monitor
        self.revision = Revision(task, placement)
        self.result: Callable[[], Result] = lambda: unstarted(task, arrays, Status.STOPPED)
        self.stop: Status | None = None  # the monitor's reason to stop
        self.has_begun = False

    def run(self) -> Result:
        """Return the result, which has no final status if the monitor has stopped the solve."""
        state = None
        with interruptible(lambda: ended(self.result(), Status.STOPPED)):
            while state is None or (self.revision.is_pending and self.stop is None):
                self.revision.is_pending = False
                driver = (HostDriver if self.revision.on_host else CompiledDriver)(self)
                state = driver.begin() if state is None else driver.resume(state)
            if self.revision.is_charged:
                self.placement.charge(int(state.evaluations))
            return self.result()


class DirectDriver(Driver, abc.ABC):
    def __init__(self, solve: DirectSolve) -> None:
        super().__init__(solve.revision.task)
        self.solve, self.monitor, self.revision = solve, solve.monitor, solve.revision

    @abc.abstractmethod
    def begin(self) -> SolverState: ...

    @abc.abstractmethod
    def placed(self, tree: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def init(self, stage: int, state: SolverState, setup: InnerSetup) -> InnerState: ...

    @abc.abstractmethod
    def chunk(
        self, stage: int, state: SolverState, setup: InnerSetup, inner: InnerState, limits: Limits
    ) -> Chunk:
        """Run the inner iterations up to the limits, or for as long as suits this driver."""

    def resume(self, state: SolverState) -> SolverState:
        return self.run(
            self.placed(self.revision.restarted(state)._replace(status=xp.integer(UNTESTED)))
        )

    def may_go_on(self) -> bool:
        return self.solve.stop is None and not self.revision.is_pending

    def next_pause(self, steps: Array | int) -> Limits:
        """Return the counts of the next pause. A callback sees every step."""
        most = int(np.max(steps)) + 1 if self.monitor.callback else UNLIMITED
        return Limits(most, self.revision.next_review)

    def iterate(
        self, stage: int, state: SolverState, setup: InnerSetup, first: Chunk | None = None
    ) -> SolverState:
        if not self.may_go_on():
            return state
        inner, after = first[0] if first else self.init(stage, state, setup), state
        while True:
            limits = self.next_pause(after.steps)
            inner, after, result = first or self.chunk(stage, state, setup, inner, limits)
            first = None
            self.pause(after, result)
            if self.solve.stop is None and (extra := self.revision.review(after)):
                evaluations = self.placed(xp.fetched(after.evaluations) + extra)
                inner, after = (
                    inner._replace(evaluations=evaluations),
                    after._replace(evaluations=evaluations),
                )
            if not (self.may_go_on() and is_due(self.task, stage, after).any()):
                return after

    def pause(self, state: SolverState, result: Callable[[], Result]) -> None:
        self.solve.result = result
        self.solve.stop = self.monitor.review(state, result)


class HostDriver(DirectDriver):
    """Only the cost and its derivatives are compiled."""

    def __init__(self, solve: DirectSolve) -> None:
        super().__init__(solve)
        self.task = to_host(self.task)
        solve.arrays = [np.array(x) for x in solve.arrays]  # a callback may change the user's

    def placed(self, tree: PyTree) -> PyTree:
        return to_host(tree)

    def begin(self) -> SolverState:
        with np.errstate(all="ignore"):
            state = initial_state(self.task, self.task.space.pack(self.solve.arrays))
        self.solve.result, self.solve.has_begun = self._result_of(lambda: state), True
        return self.run(state)

    @np.errstate(all="ignore")
    def run(self, state: SolverState) -> SolverState:
        return super().run(state)

    def _result_of(self, state: Callable[[], SolverState]) -> Callable[[], Result]:
        """A result takes as long as a step, so it is made only if it is asked for."""

        def result() -> Result:
            with np.errstate(all="ignore"):
                return result_of(self.task, self.solve.arrays, state())

        return result

    def test(self, state: SolverState) -> tuple[SolverState, InnerSetup]:
        tested, setup = termination_test(self.task, state, self.monitor.deadline)
        self.pause(tested, self._result_of(lambda: tested))
        return tested, setup

    def init(self, stage: int, state: SolverState, setup: InnerSetup) -> InnerState:
        self.loop = InnerLoop(self.task, stage, state, setup)
        return self.loop.init()

    def chunk(
        self, stage: int, state: SolverState, setup: InnerSetup, inner: InnerState, limits: Limits
    ) -> Chunk:
        loop, deadline, first = self.loop, self.monitor.deadline, inner
        until = min(deadline, time.perf_counter() + CHUNK if self.monitor.bar else math.inf)

        def may_go_on(latest: InnerState) -> xp.Flag:
            self.solve.result = self._result_of(lambda: loop.finish(latest))  # for Ctrl-C
            return limits.allow(latest) and (latest is first or time.perf_counter() < until)

        inner = loop.run(inner, may_go_on, deadline=deadline)
        after = loop.finish(inner)
        return inner, after, self._result_of(lambda: after)


class CompiledDriver(DirectDriver):
    """A stage is compiled when it is first needed.

    It solves a batch if `atol` has a leading axis, as the arrays of the start then do.
    """

    def __init__(self, solve: DirectSolve) -> None:
        super().__init__(solve)
        self.arrays, self.width = solve.arrays, np.shape(self.task.settings.atol)
        self.size = ChunkSize(self.task.cost, math.prod(self.width))
        self.evaluations = 0  # from which the next chunk is measured

    def placed(self, tree: PyTree) -> PyTree:
        return to_device(tree)

    def begin(self) -> SolverState:
        if self.task.measures_scales or self.task.needs_finite_input:
            state = self._call(_initial, self.arrays)
            if not state.needs_test.any():  # the start is bad
                result = self._call(_result, self.arrays, state)
                self.solve.result = lambda: result
        else:  # without scales to measure, a brief solve needs only one call
            self.evaluations = self.task.test_evaluations
            limits = self._bounded(self.next_pause(0))
            state, setup, inner, after, result = self._call(
                _begin, self.arrays, limits, work="solve"
            )
            self._note(0, after)
            state = self.iterate(0, state, setup, (inner, after, lambda: result))
        return self.run(state)

    def test(self, state: SolverState) -> tuple[SolverState, InnerSetup]:
        if self.revision.tests_on_host:  # the few tests that are left do not repay a compilation
            state, setup = run_on_host(termination_test, self.task, state, self.monitor.deadline)
            state, setup, result = to_device(
                (state, setup, run_on_host(result_of, self.task, self.arrays, state))
            )
        else:
            state, setup, result = self._call(_test, self.arrays, state)
        self.pause(state, lambda: result)
        return state, setup

    def init(self, stage: int, state: SolverState, setup: InnerSetup) -> InnerState:
        self._note(stage, state)
        return self._call(_init, state, setup, stage=stage)

    def chunk(
        self, stage: int, state: SolverState, setup: InnerSetup, inner: InnerState, limits: Limits
    ) -> Chunk:
        limits, began = self._bounded(limits), time.perf_counter()
        inner, after, result = self._call(
            _iterate, self.arrays, state, setup, inner, limits, stage=stage, work="solve"
        )
        if self._note(stage, after):
            self.size.adapt(began)
        return inner, after, lambda: result

    def _bounded(self, limits: Limits) -> Limits:
        evaluations = min(limits.evaluations, self.evaluations + self.size.evaluations)
        # As arrays, since a compiled program takes integers for constants.
        return Limits(np.array(limits.steps, np.int32), np.array(evaluations, np.int32))

    def _note(self, stage: int, state: SolverState) -> bool:
        """Keep the count of the solve that is furthest behind, and tell whether any goes on."""
        going = is_due(self.task, stage, state)
        if going.any():
            self.evaluations = int(np.asarray(state.evaluations)[going].min())
        return bool(going.any())

    def _call(
        self, function: Callable, *args: PyTree, stage: int = 0, work: Work = "once"
    ) -> PyTree:
        if self.width:
            return run_compiled(_for_each, function, self.task, stage, *args)
        return run_compiled(function, self.task, stage, *args, work=work)


def _for_each(function: Callable, task: Task, stage: int, *args: PyTree) -> PyTree:
    def one(atol: Array, *args: PyTree) -> PyTree:
        return function(task.with_settings(atol=atol), stage, *args)

    axes = [None if isinstance(x, Limits) else 0 for x in args]
    return jax.vmap(one, (0, *axes))(task.settings.atol, *args)  # type: ignore[arg-type]


def _initial(task: Task, _: int, arrays: list) -> SolverState:
    return initial_state(task, task.space.pack(arrays))


def _result(task: Task, _: int, arrays: list, state: SolverState) -> Result:
    return result_of(task, arrays, state)


def _test(task: Task, _: int, arrays: list, state: SolverState) -> tuple:
    test = functools.partial(termination_test, task, state)
    state, setup = as_tuned(task, test) if task.checks_second_order else test()
    return state, setup, result_of(task, arrays, state)


def _init(task: Task, stage: int, state: SolverState, setup: InnerSetup) -> InnerState:
    return InnerLoop(task, stage, state, setup).init()


def _begin(task: Task, _: int, arrays: list, limits: Limits) -> tuple:
    state, setup = termination_test(task, _initial(task, 0, arrays))
    chunk = _iterate(task, 0, arrays, state, setup, _init(task, 0, state, setup), limits)
    return state, setup._replace(euclidean_gradient=()), *chunk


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
