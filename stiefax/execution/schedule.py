"""The order in which a direct `multistart` hands its starts to the host or to compiled programs.

A batch runs at least as long as its slowest member. So the first block shows how many evaluations
a solve usually needs, and a later solve that exceeds this budget is broken off, to be run again
among others as slow. A solve that outlasts every batch, or whose steps are too heavy to gain by
one, is run alone, as `minimize` would run it.
"""

import contextlib
import dataclasses
import functools
import math
import operator
import queue
import time
from collections.abc import Callable, Iterator
from concurrent import futures

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from .._clock import OutOfTime, time_limit
from .._devices import platform
from .._types import PyTree
from .._values import is_key
from ..objectives.problem import UNLIMITED
from ..solvers.result import Result, Status
from ..solvers.switching import earliest_turn
from ..solvers.task import Task
from ..tracing.compiling import Work, run_compiled
from .blocks import Plan, fitted, solve_block
from .compiled import compile_inner_loops
from .controls import Controls
from .direct import solve_directly
from .monitor import Monitor, interruptible
from .placement import Placement, seconds_per_evaluation
from .results import Results, as_slice, empty_rows
from .threads import as_configured
from .watching import Stop, Watch

_BRIEF = 1.0  # seconds that a call on a CPU may take at worst, by the guess of its speed
_LEAST_BUDGET = 200  # evaluations: with fewer, too many solves would outlast their batch
_GROWTH = 8  # of the budget from pass to pass, so that the repeated work is a small part
# The guessed seconds of a step, from which a solve takes as long as its 2 ms of calls from Python.
# Alone it then runs about as fast as in a batch, and compiles in half the time.
_LIGHT = 4e-5
_MANY = 1000  # starts, from which the few hard ones among them repay a batch program of their own
_ROUND = 2.0  # seconds
_PAUSE = 0.5  # seconds between reviews, so that a finished start need not wait for the next
_GRACE = 0.25  # seconds after max_time, to evaluate the starts that were not reached


class Schedule:
    def __init__(
        self, plan: Plan, controls: Controls, atol: np.ndarray, results: Results, watch: Watch
    ) -> None:
        self.task, self.starts = results.task, results.starts
        self.results, self.watch = results, watch
        self.plan, self.controls, self.atol, self.deadline = plan, controls, atol, controls.deadline
        # A solve stays in a batch if the user or the device asks for batches.
        self.stays = bool(plan.mesh or controls.batch_size or platform() != "cpu")
        self.end = len(atol)  # of the rows of this round
        self.alone: dict[int, Monitor] = {}  # the solves under way, by row
        self.fitted: dict[Plan, Plan] = {}  # to the memory of an accelerator
        self.pool = futures.ThreadPoolExecutor(plan.threads)
        # The evaluations that each lane gets through in a brief call. An accelerator's lanes do not
        # wait for each other.
        in_turn = plan.width if platform() == "cpu" else 1
        self.brief = int(_BRIEF / (in_turn * seconds_per_evaluation(self.task.cost)))

    def run(self, planned: int) -> Result:
        """Solve from all starts, compiled if that would pay for the `planned` number of them."""
        with interruptible(lambda: self._close(Status.STOPPED)):
            try:
                self.watch.review()
                if self._suits_batches(0):
                    self._on_host(Placement(self.controls, self.task, self.starts, planned, True))
                    self._in_rounds(planned)
                else:
                    self._one_by_one(planned)
                self.watch.review(at_once=True)
            except Stop:
                return self._close(Status.STOPPED)
            finally:
                self._cancel()
                self.watch.save()
            return self._close(Status.MAX_TIME)

    def _suits_batches(self, stage: int) -> bool:
        """Tell whether a stage's steps are so light that Python would take most of the time."""
        memory = getattr(self.task.stages[stage], "memory", 0)
        return self.stays or seconds_per_evaluation(self.task.cost, memory) < _LIGHT

    def _cancel(self) -> None:
        self.pool.shutdown(wait=False, cancel_futures=True)
        self.deadline = -math.inf
        for monitor in list(self.alone.values()):
            monitor.deadline = -math.inf

    def _close(self, status: Status) -> Result:
        self._cancel()
        for row, monitor in list(self.alone.items()):
            if monitor.has_begun and not self.results.finished[row]:
                self.results.enter_one(row, monitor.result())
        return self.results.close(status)

    @property
    def _pending(self) -> np.ndarray:
        """The starts to solve from: after the deadline, only those that have no value yet."""
        is_late = time.perf_counter() > self.deadline
        return np.flatnonzero(
            ~self.results.begun if is_late else ~self.results.finished[: self.end]
        )

    @property
    def _has_work(self) -> bool:
        return time.perf_counter() < self.deadline + _GRACE and self._pending.size > 0

    def _on_host(self, placement: Placement) -> None:
        """Solve from one start after another, until that has cost as much as a compilation."""
        for row in self._pending if placement.on_host else ():
            if not placement.on_host or time.perf_counter() > self.deadline + _GRACE:
                return
            self._solve_alone(placement, row)
            self.watch.review()

    def _one_by_one(self, planned: int) -> None:
        if not self._has_work:
            return
        placement = Placement(self.controls, self.task, self.starts, planned)
        self._on_host(placement)
        if not self._has_work:
            return
        jobs = [functools.partial(self._solve_alone, placement, row) for row in self._pending]
        if self.plan.threads > 1 and len(jobs) > 1:  # beside the first termination test
            jobs.insert(0, functools.partial(compile_inner_loops, *self._single(0)))
        self._in_threads(operator.call, jobs, self.deadline + _GRACE)

    def _single(self, row: int) -> tuple[Task, list]:
        return self.task.with_settings(atol=self.atol[row]), [x[row] for x in self.starts]

    def _solve_alone(self, placement: Placement, row: int) -> None:
        monitor = self.alone[row] = Monitor(self.deadline)
        result = solve_directly(*self._single(row), placement, monitor)
        if monitor.deadline > -math.inf:  # or it was cancelled, and gets the status of the call
            self.results.enter_one(row, result)
            del self.alone[row]

    def _in_rounds(self, planned: int) -> None:
        """A watched run finishes some starts before it begins more, so that a kill loses little."""
        count, least = len(self.atol), 2 * self.plan.threads * self.plan.lanes * self.plan.depth
        size = least if self.watch.is_active else count
        while self._has_work and (rows := self._pending[:size]).size:
            began, self.end = time.perf_counter(), rows[-1] + 1
            self._in_batches(planned)
            self._one_by_one(self._pending.size)
            self.end = count
            if jax.process_count() == 1:  # several must agree, and so cannot go by the clock
                size = max(int(size * min(_ROUND / (time.perf_counter() - began), _GROWTH)), least)

    def _in_batches(self, planned: int) -> None:
        """Run the first stage, and then all of them for the starts that need more."""
        # A solve must leave before it could turn to Newton's method, which a batch cannot do.
        most = 0
        with contextlib.suppress(OutOfTime), time_limit(self.deadline):
            most = min(UNLIMITED if self.stays else self.brief, earliest_turn(self.task))
        if most < _LEAST_BUDGET:
            return
        first = dataclasses.replace(self.plan, stages=1)
        budget = self._pilot(first, min(max(self.brief, _LEAST_BUDGET), most))
        budget = self._passes(first, self._pending, budget, min(most, self.task.switch_after + 1))
        is_wanted = self.stays or self.controls.jit is True or planned >= _MANY
        if is_wanted and self._suits_batches(-1) and (rows := self._pending).size:
            whole = dataclasses.replace(self.plan, depth=1, many=False)
            budget = min(max(_GROWTH * budget, self.brief), most)
            self._passes(whole, rows[self.results.evaluations(rows) < most], budget, most)
        if time.perf_counter() > self.deadline:
            self._pass(first, self._pending, 0, self.deadline + _GRACE)

    def _passes(self, plan: Plan, rows: np.ndarray, budget: int, most: int) -> int:
        """Raise the budget from pass to pass for the solves that spend it, and return the last."""
        while rows.size and time.perf_counter() < self.deadline:
            self._pass(plan, rows, budget, self.deadline)
            rows = rows[~self.results.finished[rows] & (self.results.evaluations(rows) >= budget)]
            if budget >= most:
                break
            are_few = rows.size <= plan.threads * plan.lanes
            budget = min(max(_GROWTH * budget, self.brief * are_few), most)
        return budget

    def _pilot(self, plan: Plan, most: int) -> int:
        """Solve from a few starts if there are many, and return the budget for the others."""
        if self._pending.size <= plan.threads * plan.lanes * plan.depth and plan.threads > 1:
            return most
        rows = self._pending[: min(plan.block, 4 * plan.lanes)]
        if not rows.size:  # the deadline has just passed
            return most
        self._in_threads(functools.partial(self._solve_block, plan, most), [rows], self.deadline)
        if not self.results.begun[rows].all():
            return most
        used = self.results.table.evaluations[rows]
        usual = np.quantile(used[used > 2] if used.max() > 2 else used, [0.5, 0.9])
        return min(math.ceil(min(4 * usual[0], usual[1] if plan.depth == 1 else np.inf)) + 1, most)

    def _pass(self, plan: Plan, rows: np.ndarray, budget: int, deadline: float) -> None:
        """Send blocks partly empty, at next to no cost, so that they are brief and even."""
        batch, share = plan.lanes * plan.depth, math.ceil(rows.size / plan.threads)
        brief = 4 * self.brief // (max(budget, 1) * plan.depth)
        size = min(batch * max(min(plan.chunks, brief, share // (2 * batch)), 1), max(share, 1))
        blocks = [rows[i : i + size] for i in range(0, rows.size, size)]
        self._in_threads(functools.partial(self._solve_block, plan, budget), blocks, deadline)

    def _in_threads(self, work: Callable, items: list, deadline: float) -> None:
        """Do the work on each item, up to the deadline. This thread only watches."""
        work = as_configured(work)
        # Several processes must stop after the same block, so none may run ahead.
        for group in [items] if jax.process_count() == 1 else [[item] for item in items]:
            jobs = [self.pool.submit(work, item) for item in group]
            for _ in _waiting(jobs, deadline):
                self.watch.review()

    def _solve_block(self, plan: Plan, budget: int, rows: np.ndarray) -> None:
        if platform() != "cpu" and not self.controls.batch_size:
            if plan not in self.fitted:
                self.fitted[plan] = fitted(plan, *self._arguments(plan, budget, rows[:1]))
            plan = self.fitted[plan]
        work: Work = "many" if plan.many else "once"
        for part in np.split(rows, range(plan.block, rows.size, plan.block)):
            arguments = self._arguments(plan, budget, part)
            self.results.enter(part, run_compiled(solve_block, plan, *arguments, work=work))

    def _arguments(self, plan: Plan, budget: int, rows: np.ndarray) -> tuple:
        """Return those of `solve_block`, with the rows padded to a whole block."""

        def padded(array: np.ndarray, padding: np.ndarray | float) -> np.ndarray:
            block = empty_rows(plan.block, array)
            block[: rows.size], block[rows.size :] = array[as_slice(rows)], padding
            return block

        batch = [padded(x, x[rows[0]]) for x in self.starts], padded(self.atol, -1)
        starts, atol = self._place(batch, PartitionSpec("starts"))
        return starts, atol, self._placed_task, np.array(budget, np.int32)

    @functools.cached_property
    def _placed_task(self) -> Task:
        return self._place(self.task, PartitionSpec())

    def _place(self, tree: PyTree, spec: PartitionSpec) -> PyTree:
        """Put the arrays of a tree on the mesh, or on the default device."""
        sharding = None if self.plan.mesh is None else NamedSharding(self.plan.mesh, spec)

        def place(x: PyTree) -> PyTree:
            if sharding is None or not isinstance(x, jax.Array | np.ndarray):
                return jax.device_put(x) if isinstance(x, np.ndarray) else x
            if is_key(x.dtype):
                return jax.device_put(x, sharding)
            whole = np.asarray(x)
            return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

        return jax.tree.map(place, tree)


def _waiting(jobs: list[futures.Future], deadline: float) -> Iterator[None]:
    """Yield when a job ends, and now and then between. At the deadline, cancel the others."""
    ended: queue.SimpleQueue[futures.Future] = queue.SimpleQueue()
    for job in jobs:
        job.add_done_callback(ended.put)
    running = len(jobs)
    while running and (left := deadline - time.perf_counter()) > 0:
        try:
            job = ended.get(timeout=min(left, _PAUSE))
        except queue.Empty:
            pass
        else:
            job.result()
            running -= 1
        yield
    for job in jobs:
        job.cancel()
