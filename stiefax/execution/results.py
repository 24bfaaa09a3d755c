"""The results of many starts, collected on the host as they come in from several threads."""

import dataclasses
import threading
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._types import PyTree
from .._values import is_key, with_key_dtype
from ..solvers.joining import alike
from ..solvers.result import Result, Status, trim_history, with_true_method
from ..solvers.task import Task
from ..tracing.host import aligned_empty, to_host
from .monitor import unstarted


class Results:
    """A row for each start. `report` is told how many more have finished."""

    def __init__(self, task: Task, starts: list, report: Callable[[int], object]) -> None:
        self.task, self.starts, self.report = task, starts, report
        self.begun = np.zeros(len(starts[0]), bool)
        self.finished, self.has_turned = self.begun.copy(), self.begun.copy()
        self.complete = self.begun.copy()  # finished, and not by the clock
        self.table: PyTree = None
        self.closed = False
        self._dtypes: PyTree = None
        self._lock = threading.Lock()

    def enter(self, rows: np.ndarray, result: Result) -> None:
        """Store the first entries of a batch in these rows, where they have got further."""
        dtypes = jax.tree.map(lambda x: x.dtype, result)
        result = jax.tree.map(lambda x: _on_host(x)[: rows.size], result)
        finished = np.asarray(result.status) >= 0
        with self._lock:
            if self.closed:
                return
            if self.table is None:
                self.table = jax.tree.map(lambda x: empty_rows(len(self.begun), x), result)
                self._dtypes = dtypes
            where = as_slice(rows)
            if self.begun[where].any():  # a repeated solve that is cut short can be behind
                is_cut = ~finished | (result.status == Status.MAX_TIME.value)
                is_behind = is_cut & (result.evaluations < self.table.evaluations[where])
                kept = ~(self.begun[where] & is_behind) & ~self.finished[where]
                where, result = rows[kept], jax.tree.map(lambda x: x[kept], result)
                finished = finished[kept]
            for store, part in zip(*map(jax.tree.leaves, (self.table, result)), strict=True):
                store[where] = part
            self.begun[where], self.finished[where] = True, finished
            self.complete[where] = finished & (result.status != Status.MAX_TIME.value)
            self.report(int(finished.sum()))

    def enter_one(self, row: int, result: Result) -> None:
        self.has_turned[row] = result.method != self.task.method
        result = dataclasses.replace(to_host(result), method=self.task.method)
        self.enter(np.array([row]), jax.tree.map(lambda x: x[None], result))

    def evaluations(self, rows: np.ndarray) -> np.ndarray:
        return 0 * rows if self.table is None else self.table.evaluations[rows] * self.begun[rows]

    def restore(self, rows: np.ndarray, result: Result) -> None:
        """Enter what `completed` gave in an earlier run."""
        result = alike(to_host(result), self.task.method, self.task.settings.capacity)
        self.has_turned[rows] = result.has_turned
        self.enter(rows, dataclasses.replace(result, has_turned=None))

    def completed(self) -> tuple[np.ndarray, Result]:
        """Return the rows that are complete, of which there must be one, and their results."""
        with self._lock:
            rows = np.flatnonzero(self.complete)
            return rows, self._presented(jax.tree.map(lambda x: x[rows], self.table), rows)

    def _presented(self, results: Result, rows: np.ndarray | slice) -> Result:
        results = jax.tree.map(with_key_dtype, trim_history(results), self._dtypes)
        return with_true_method(dataclasses.replace(results, has_turned=self.has_turned[rows]))

    def close(self, status: Status) -> Result:
        """Return all results, with this status for the solves that have not finished."""
        with self._lock:
            self.closed = True
        results = self.table
        if results is None:
            blank = dataclasses.replace(unstarted(self.task, self.starts, status), point=None)
            results = jax.tree.map(lambda x: np.full(self.begun.shape, x), blank)
            point = self.task.space.structure.unflatten(self.starts)
            return jax.device_put(dataclasses.replace(results, point=point))
        if (waiting := np.flatnonzero(~self.begun)).size:
            for store in jax.tree.leaves(results):
                store[waiting] = np.nan if jnp.issubdtype(store.dtype, jnp.inexact) else 0
            for store, start in zip(jax.tree.leaves(results.point), self.starts, strict=True):
                store[waiting] = start[waiting]
        results.status[~self.finished] = status
        return jax.device_put(self._presented(results, slice(None)))


def as_slice(rows: np.ndarray) -> np.ndarray | slice:
    """Return rising rows as a slice if they are adjacent, since that copies much faster."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == rows.size - 1 else rows


def empty_rows(count: int, like: np.ndarray) -> np.ndarray:
    return aligned_empty((count, *like.shape[1:]), like.dtype)


def _on_host(x: jax.Array) -> np.ndarray:
    return np.asarray(jax.random.key_data(x) if is_key(x.dtype) else x)
