"""Many solves of one problem."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._values import check_count, check_number, is_traced
from ..methods.base import Method
from ..methods.objective import Objective
from ..solvers.loop import RUNNING, Settings
from ..solvers.minimize import (
    check_history_size,
    choose_method,
    make_settings,
    minimize,
)
from ..solvers.preparation import prepare
from ..solvers.progress import open_bar
from ..solvers.result import Result, trim_history
from ..tracing.compiling import is_direct, run_compiled
from .batching import Plan, make_plan, solve_block
from .threads import as_configured

_UNLIMITED = 2**31 - 1
_ALIGNMENT = 64


def multistart(
    cost: Callable,
    starts: Any,
    args: Any = (),
    *,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    **options: Any,
) -> Result:
    """Run `minimize` from many starts, in batches, on all CPU cores or on a mesh of devices.

    A start that fails gets its own status and affects no other.

    Args:
        cost: As for `minimize`.
        starts: Points stacked along a leading axis, such as `random_point(key, (1000, n, p))`.
        args: As for `minimize`; all starts share them.
        batch_size: The solves that run side by side on a core or device. By default it is chosen
            from the size of the problem.
        mesh: A `jax.sharding.Mesh` to spread the starts over. With several processes, each makes
            the same call and receives the whole result.
        **options: Those of `minimize`. `atol` may also hold one number for each start.

    Returns:
        A `Result` with a leading axis, in the order of `starts`. Its `best()` picks one solve.
    """
    return solve_all(cost, starts, args, batch_size=batch_size, mesh=mesh, **options)[1]


def solve_all(cost: Callable, starts: Any, args: Any, **options: Any) -> tuple[Objective, Result]:
    """Do the work of `multistart`, and return the objective as well."""
    # Every solve needs all of the data, wherever the caller had placed it.
    cost, starts, args = jax.tree.map(_unsharded, (cost, starts, args))
    if jax.sharding.get_abstract_mesh().empty or not is_direct((cost, starts, args)):
        return _solve_all(cost, starts, args, **options)
    with jax.set_mesh(None):
        return _solve_all(cost, starts, args, **options)


def _solve_all(
    cost: Callable,
    starts: Any,
    args: Any,
    *,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    method: Method | None = None,
    constrained: Any = None,
    has_aux: bool = False,
    progress: bool = False,
    atol: Any = 0.0,
    **options: Any,
) -> tuple[Objective, Result]:
    known = [*list(inspect.signature(minimize).parameters)[3:], "batch_size", "mesh"]
    if unknown := set(options) - set(known):
        raise TypeError(f"Unknown option {min(unknown)}. The options are {', '.join(known)}.")
    if batch_size is not None:
        check_count("batch_size", batch_size, 1)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, but it is a {type(mesh).__name__}. "
            'Make one with jax.make_mesh((jax.device_count(),), ("starts",)).'
        )
    try:
        objective, arrays = prepare(
            cost, starts, args, constrained, has_aux, "starts", batched=True
        )
    except Exception as error:
        if isinstance(starts, list):
            error.add_note("A list counts as one pytree. Join a list of starts with jnp.stack.")
        raise
    space, count = objective.space, len(arrays[0])
    settings = make_settings(space, atol=_largest_tolerance(atol, count), **options)
    check_history_size(space, settings, count)
    shared = objective, choose_method(space, method), settings
    traced = not is_direct((arrays, atol, shared))
    if mesh is not None and jax.sharding.get_abstract_mesh().empty:  # one axis is all it takes
        mesh = Mesh(mesh.devices.ravel(), ("starts",))
    plan = make_plan(objective, settings, count, batch_size and int(batch_size), mesh, traced)
    if traced:
        rows = np.minimum(np.arange(plan.block), count - 1)
        atols = jnp.broadcast_to(jnp.asarray(atol, space.dtype), count)
        padded = [jnp.asarray(x)[rows] for x in arrays]
        result = run_compiled(solve_block, plan, padded, atols[rows], *shared)
        return objective, jax.tree.map(lambda x: x[:count], result)
    on_host = [np.asarray(x, leaf.dtype) for x, leaf in zip(arrays, space.leaves, strict=True)]
    run = _Run(plan, on_host, np.broadcast_to(np.asarray(atol, space.dtype), count), shared)
    if not progress:
        return objective, run.solve(lambda finished: None)
    with open_bar(total=count, desc="multistart", unit=" starts") as bar:
        return objective, run.solve(bar.update)


def _largest_tolerance(atol: Any, count: int) -> Any:
    if np.ndim(atol) == 0:
        return atol
    if np.shape(atol) != (count,):
        raise ValueError(f"atol must be one number or {count}, but its shape is {np.shape(atol)}.")
    if is_traced(atol):
        return jnp.max(atol)
    check_number("atol", np.min(atol), "non-negative", lambda x: x >= 0)
    return np.max(np.asarray(atol))


def _unsharded(x: Any) -> Any:
    """Return an array that lies on a mesh as a plain one, fetching what other processes hold."""
    if not isinstance(x, jax.Array) or is_traced(x) or jax.typeof(x).sharding.mesh.empty:
        return x
    if x.is_fully_addressable:
        return np.asarray(x)
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(x, tiled=True))


def _empty_rows(count: int, like: np.ndarray) -> np.ndarray:
    """Return room for rows like these, aligned so that JAX on a CPU takes it without a copy."""
    shape = count, *like.shape[1:]
    size = math.prod(shape) * like.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(like.dtype).reshape(shape)


def _on_host(x: jax.Array) -> np.ndarray:
    return np.asarray(jax.random.key_data(x) if _is_key(x.dtype) else x)


def _with_dtype(x: jax.Array, dtype: Any) -> jax.Array:
    return jax.random.wrap_key_data(x, dtype=dtype) if _is_key(dtype) else x


def _is_key(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


class _Run:
    """Feeds blocks of starts to the compiled program, and collects the results on the host.

    A batch runs at least as long as its slowest member. So the first block shows how many
    evaluations a solve usually needs, and a later solve that exceeds this budget is broken off, to
    be run again among others as slow. The results do not depend on the budget.
    """

    def __init__(
        self, plan: Plan, starts: list, atol: np.ndarray, shared: tuple[Objective, Method, Settings]
    ) -> None:
        self.plan, self.starts, self.atol = plan, starts, atol
        self.objective, self.method = self._place(shared[:2], PartitionSpec())
        self.settings = shared[2]
        self.results: Any = None
        self.types: Any = None

    def solve(self, advance: Callable[[int], Any]) -> Result:
        count, block = len(self.atol), self.plan.block
        pending, budget = np.arange(count), _UNLIMITED
        if count > self.plan.threads * block or self.plan.threads == 1:
            # The other threads wait for this first block, so it is kept short.
            pilot = block if self.plan.threads == 1 else min(block, 4 * self.plan.width)
            advance(self._solve_rows(pending[:pilot], budget))
            used, pending = self.results.evaluations[:pilot], pending[pilot:]
            usual = np.quantile(used[used > 1] if used.max() > 1 else used, [0.5, 0.9])
            budget = math.ceil(min(4 * usual[0], usual[1] if self.plan.depth == 1 else np.inf))
        else:  # compile before the threads start, so that they do not each do it
            self._solve_rows(pending[:0], budget)
        pool = ThreadPoolExecutor(self.plan.threads)
        try:
            while pending.size:
                if pending.size <= self.plan.threads * self.plan.width:
                    budget = _UNLIMITED
                # Short of work, send blocks partly empty: an empty chunk costs next to nothing.
                turns = math.ceil(pending.size / (block * self.plan.threads))
                share = math.ceil(pending.size / (turns * self.plan.threads))
                blocks = [pending[i : i + share] for i in range(0, pending.size, share)]
                for finished in pool.map(
                    as_configured(self._solve_rows), blocks, [budget] * len(blocks)
                ):
                    advance(finished)
                pending = pending[self.results.status[pending] == RUNNING]
                budget = min(8 * budget, _UNLIMITED)
        finally:
            pool.shutdown(cancel_futures=True)
        return jax.tree.map(_with_dtype, jax.device_put(trim_history(self.results)), self.types)

    def _solve_rows(self, rows: np.ndarray, budget: int) -> int:
        """Solve from these starts, store the results, and return how many finished."""
        adjacent = rows.size and rows[-1] - rows[0] == rows.size - 1
        where = slice(rows[0], rows[-1] + 1) if adjacent else rows  # a slice copies much faster

        def padded(array: np.ndarray, padding: Any) -> np.ndarray:
            block = _empty_rows(self.plan.block, array)
            block[: rows.size], block[rows.size :] = array[where], padding
            return block

        # A chunk of padding is skipped. The last one is filled with a start that ends at once.
        starts = [padded(x, x[rows[0] if rows.size else 0]) for x in self.starts]
        batch = self._place((starts, padded(self.atol, -1)), PartitionSpec("starts"))
        settings = dataclasses.replace(self.settings, budget=np.array(budget, np.int32))
        arguments = *batch, self.objective, self.method, settings
        result = run_compiled(solve_block, self.plan, *arguments, work=self.plan.work or "batch")
        self.types = jax.tree.map(lambda x: x.dtype, result)
        result = jax.tree.map(_on_host, result)
        if self.results is None:
            count = len(self.atol)
            self.results = jax.tree.map(lambda x: _empty_rows(count, x), result)
        for store, part in zip(*map(jax.tree.leaves, (self.results, result)), strict=True):
            store[where] = part[: rows.size]
        return int(np.sum(result.status[: rows.size] != RUNNING))

    def _place(self, tree: Any, spec: PartitionSpec) -> Any:
        """Put the arrays of a tree on the mesh, or on the default device."""
        if self.plan.mesh is None:
            return jax.tree.map(
                lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, tree
            )
        sharding = NamedSharding(self.plan.mesh, spec)

        def place(x: Any) -> Any:
            if not isinstance(x, jax.Array | np.ndarray):
                return x
            if _is_key(x.dtype):
                return jax.device_put(x, sharding)
            whole = np.asarray(x)
            return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

        return jax.tree.map(place, tree)
