"""The order in which a direct `multistart` hands its starts to the compiled programs.

A batch runs at least as long as its slowest member. So the first block shows how many evaluations
a solve usually needs, and a later solve that exceeds this budget is broken off, to be run again
among others as slow. Solves too long for that to be brief go in stretches, as a single one does.
The results do not depend on any of this.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from .._devices import platform
from ..solvers.batches import with_atol
from ..solvers.direct import stretches
from ..solvers.pace import seconds_per_evaluation
from ..solvers.result import Result, Status
from ..solvers.settings import UNLIMITED
from ..solvers.task import Task
from ..solvers.watching import interruptible
from ..tracing.compiling import run_compiled
from .blocks import Plan, solve_block
from .ledger import Ledger, as_slice, empty_rows, is_key
from .threads import as_configured

_BRIEF = 1.0  # seconds that a call may take at worst, by the guess of its speed
_LEAST_BUDGET = 200  # evaluations; if they take longer than that, all solves go in stretches
_GRACE = 0.25  # seconds after max_time, to evaluate the starts that were not reached


class Schedule:
    def __init__(
        self, task: Task, plan: Plan, starts: list, atol: np.ndarray, report: Callable[[int], Any]
    ) -> None:
        self.plan, self.starts, self.atol = plan, starts, atol
        self.task = self._place(task, PartitionSpec())
        self.ledger = Ledger(task, starts, report)
        self.timed_out = False
        self.pool = futures.ThreadPoolExecutor(plan.threads)
        # The evaluations that each lane gets through in a brief call.
        self.brief = int(_BRIEF / (plan.width * seconds_per_evaluation(task.objective)))
        if plan.mesh is not None or platform() != "cpu":
            self.brief = max(self.brief * (1 if plan.mesh else plan.width), _LEAST_BUDGET)

    def run(self, deadline: float) -> Result:
        with interruptible(lambda: self.ledger.close(Status.STOPPED)):
            try:
                self._solve(deadline)
            except TimeoutError:
                self._evaluate_the_rest(time.perf_counter() + _GRACE)
            finally:
                self.ledger.closed = True
                self.pool.shutdown(wait=False, cancel_futures=True)
            return self.ledger.close(Status.MAX_TIME)

    @property
    def _pending(self) -> np.ndarray:
        return np.flatnonzero(~self.ledger.finished)

    def _solve(self, deadline: float) -> None:
        plan, budget = dataclasses.replace(self.plan, stages=1), self.brief
        if budget >= _LEAST_BUDGET:
            if len(self.atol) > plan.threads * plan.block or plan.threads == 1:
                budget = self._pilot(plan, deadline)
            while self._pending.size and (budget <= self.brief or plan.mesh):
                self._pass(plan, self._pending, budget, deadline)
                if len(self.task.stages) > 1 and plan.stages and budget > self.task.patience:
                    plan = dataclasses.replace(plan, depth=1, many=False, stages=None)
                    budget = min(8 * budget, self.brief)
                elif budget < self.brief and self._pending.size <= plan.threads * plan.lanes:
                    budget = self.brief
                else:
                    budget = min(8 * budget, self.brief if budget < self.brief else UNLIMITED)
        self._each(self._in_stretches, self._pending, plan.width, deadline)

    def _pilot(self, plan: Plan, deadline: float) -> int:
        """Solve from a few starts, and return the budget for the others."""
        rows = self._pending[: min(plan.block, 4 * plan.lanes)]
        self._each(
            lambda rows: self._in_one_call(plan, rows, self.brief), rows, rows.size, deadline
        )
        used = self.ledger.results.evaluations[rows]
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
        rest, plan = np.flatnonzero(~self.ledger.begun), dataclasses.replace(self.plan, stages=1)
        self.timed_out = True
        try:
            if self.brief < _LEAST_BUDGET:
                self._each(self._in_stretches, rest, plan.width, deadline)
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

        def padded(array: np.ndarray, padding: Any) -> np.ndarray:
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
        work: Any = "many" if plan.many else "once"
        self.ledger.enter(rows, run_compiled(solve_block, plan, *arguments, work=work))

    def _in_stretches(self, rows: np.ndarray) -> None:
        batched = self.plan.width > 1
        if batched:
            starts, atol = self._padded(rows, self.plan.width, self.atol[rows[0]])
        else:
            starts, atol = [x[rows[0]] for x in self.starts], self.atol[rows[0], ...]
        for result in stretches(with_atol(self.task, atol), starts, batched=batched):
            self.ledger.enter(rows, result if batched else jax.tree.map(lambda x: x[None], result))
            if self.ledger.closed or self.timed_out:
                return

    def _place(self, tree: Any, spec: PartitionSpec) -> Any:
        """Put the arrays of a tree on the mesh, or on the default device."""
        sharding = None if self.plan.mesh is None else NamedSharding(self.plan.mesh, spec)

        def place(x: Any) -> Any:
            if sharding is None or not isinstance(x, jax.Array | np.ndarray):
                return jax.device_put(x) if isinstance(x, np.ndarray) else x
            if is_key(x.dtype):
                return jax.device_put(x, sharding)
            whole = np.asarray(x)
            return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

        return jax.tree.map(place, tree)
