"""The order in which a direct `multistart` hands its starts to the host or to compiled programs.

A batch runs at least as long as its slowest member. So the first block shows how many evaluations
a solve usually needs, and a later solve that exceeds this budget is broken off, to be run again
among others as slow. Solves too long for that to be brief go in chunks, as a single one does.
The results do not depend on any of this.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from concurrent import futures

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from .._devices import platform
from .._types import PyTree
from ..objectives.problem import UNLIMITED
from ..solvers.result import Result, Status
from ..solvers.state import SolverState
from ..solvers.task import Task
from ..tracing.compiling import Work, run_compiled
from ..tracing.host import to_host
from .blocks import Plan, solve_block
from .direct import DirectSolve
from .monitor import Monitor, interruptible
from .placement import Placement, seconds_per_evaluation
from .results import Results, as_slice, empty_rows, is_key
from .threads import as_configured

_BRIEF = 1.0  # seconds that a call may take at worst, by the guess of its speed
_LEAST_BUDGET = 200  # evaluations; if they take longer than that, all solves go in chunks
_GRACE = 0.25  # seconds after max_time, to evaluate the starts that were not reached


class _Observer(Monitor):
    """Passes on the result at each pause, and stops the solve if the answer is true."""

    def __init__(self, observe: Callable[[Result], bool]) -> None:
        super().__init__()
        self.observe = observe

    def review(self, state: SolverState, result: Callable[[], Result]) -> Status | None:
        return Status.STOPPED if self.observe(result()) else None


class Schedule:
    def __init__(
        self,
        task: Task,
        plan: Plan,
        placement: Placement,
        starts: list,
        atol: np.ndarray,
        report: Callable[[int], object],
    ) -> None:
        self.plan, self.placement, self.starts, self.atol = plan, placement, starts, atol
        self.task = self._place(task, PartitionSpec())
        self.results = Results(task, starts, report)
        self.timed_out = False
        self.pool = futures.ThreadPoolExecutor(plan.threads)
        # The evaluations that each lane gets through in a brief call.
        self.brief = int(_BRIEF / (plan.width * seconds_per_evaluation(task.cost)))
        if plan.mesh is not None or platform() != "cpu":
            self.brief = max(self.brief * (1 if plan.mesh else plan.width), _LEAST_BUDGET)

    def run(self, deadline: float) -> Result:
        with interruptible(lambda: self.results.close(Status.STOPPED)):
            try:
                self._on_host(deadline)
                if self._pending.size and not self.placement.on_host:
                    self._solve(deadline)
            except TimeoutError:
                self._evaluate_the_rest(time.perf_counter() + _GRACE)
            finally:
                self.results.closed = True
                self.pool.shutdown(wait=False, cancel_futures=True)
            return self.results.close(Status.MAX_TIME)

    @property
    def _pending(self) -> np.ndarray:
        return np.flatnonzero(~self.results.finished)

    def _on_host(self, deadline: float) -> None:
        """Solve from one start after another, until that has cost as much as a compilation."""
        for row in range(len(self.atol)):
            if not self.placement.on_host or time.perf_counter() > deadline + _GRACE:
                return
            start, task = (
                [x[row] for x in self.starts],
                self.task.with_settings(atol=self.atol[row]),
            )
            solve = DirectSolve(task, start, self.placement, Monitor(deadline))
            try:
                solve.run()
            finally:
                if solve.has_begun:
                    self._enter_one(row, solve.result())

    def _enter_one(self, row: int, result: Result) -> None:
        result = dataclasses.replace(result, method=self.task.method)
        self.results.enter(np.array([row]), jax.tree.map(lambda x: x[None], to_host(result)))

    def _solve(self, deadline: float) -> None:
        plan, budget = dataclasses.replace(self.plan, stages=1), self.brief
        if budget >= _LEAST_BUDGET:
            if len(self.atol) > plan.threads * plan.block or plan.threads == 1:
                budget = self._pilot(plan, deadline)
            while self._pending.size and (budget <= self.brief or plan.mesh):
                self._pass(plan, self._pending, budget, deadline)
                if len(self.task.stages) > 1 and plan.stages and budget > self.task.switch_after:
                    plan = dataclasses.replace(plan, depth=1, many=False, stages=None)
                    budget = min(8 * budget, self.brief)
                elif budget < self.brief and self._pending.size <= plan.threads * plan.lanes:
                    budget = self.brief
                else:
                    budget = min(8 * budget, self.brief if budget < self.brief else UNLIMITED)
        self._each(self._in_chunks, self._pending, plan.width, deadline)

    def _pilot(self, plan: Plan, deadline: float) -> int:
        """Solve from a few starts, and return the budget for the others."""
        rows = self._pending[: min(plan.block, 4 * plan.lanes)]
        self._each(
            lambda rows: self._in_one_call(plan, rows, self.brief), rows, rows.size, deadline
        )
        used = self.results.table.evaluations[rows]
        usual = np.quantile(used[used > 2] if used.max() > 2 else used, [0.5, 0.9])
        return min(
            math.ceil(min(4 * usual[0], usual[1] if plan.depth == 1 else np.inf)) + 1, self.brief
        )

    def _pass(self, plan: Plan, rows: np.ndarray, budget: int, deadline: float) -> None:
        most = min(
            plan.block,
            plan.lanes * plan.depth * max(4 * self.brief // (max(budget, 1) * plan.depth), 1),
        )
        # Short of work, send blocks partly empty: an empty chunk costs next to nothing.
        share = math.ceil(rows.size / (plan.threads * math.ceil(rows.size / (most * plan.threads))))
        self._each(lambda rows: self._in_one_call(plan, rows, budget), rows, share, deadline)

    def _evaluate_the_rest(self, deadline: float) -> None:
        rest, plan = np.flatnonzero(~self.results.begun), dataclasses.replace(self.plan, stages=1)
        self.timed_out = True
        try:
            if self.brief < _LEAST_BUDGET:
                self._each(self._in_chunks, rest, plan.width, deadline)
            elif rest.size:
                self._pass(plan, rest, 0, deadline)
        except TimeoutError:
            pass

    def _each(self, work: Callable, rows: np.ndarray, share: int, deadline: float) -> None:
        """Do the work on `share` rows at a time. This thread only waits, so Ctrl-C reaches it."""
        work = as_configured(work)
        jobs = [self.pool.submit(work, rows[i : i + share]) for i in range(0, rows.size, share)]
        try:
            for job in jobs:
                job.result(None if deadline == math.inf else max(deadline - time.perf_counter(), 0))
        finally:
            for job in jobs:
                job.cancel()

    def _padded(self, rows: np.ndarray, count: int, padding: float) -> tuple[list, np.ndarray]:
        """Return starts and tolerances, filled up with the first start and with `padding`."""

        def padded(array: np.ndarray, padding: np.ndarray | float) -> np.ndarray:
            block = empty_rows(count, array)
            block[: rows.size], block[rows.size :] = array[as_slice(rows)], padding
            return block

        batch = [padded(x, x[rows[0]]) for x in self.starts], padded(self.atol, padding)
        return self._place(batch, PartitionSpec("starts"))

    def _in_one_call(self, plan: Plan, rows: np.ndarray, budget: int) -> None:
        arguments = (
            *self._padded(rows, plan.block, -1),
            self.task,
            np.array(min(budget, UNLIMITED), np.int32),
        )
        work: Work = "many" if plan.many else "once"
        self.results.enter(rows, run_compiled(solve_block, plan, *arguments, work=work))

    def _in_chunks(self, rows: np.ndarray) -> None:
        batched = self.plan.width > 1
        if batched:
            starts, atol = self._padded(rows, self.plan.width, self.atol[rows[0]])
        else:
            starts, atol = [x[rows[0]] for x in self.starts], self.atol[rows[0], ...]

        def enter(result: Result) -> bool:
            if batched:
                self.results.enter(rows, result)
            else:
                self._enter_one(rows[0], result)
            return self.results.closed or self.timed_out

        task = self.task.with_settings(atol=atol)
        enter(DirectSolve(task, starts, Placement(True, task, (), None), _Observer(enter)).run())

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
