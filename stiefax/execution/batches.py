"""Solves side by side: how many at a time, and the rule by which `vmap` keeps to that."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from .._devices import memory, platform
from .._tuning import tunable
from .._types import PyTree
from ..geometry.vectors import Vector
from ..solvers.loop import traced_solve
from ..solvers.result import Result
from ..solvers.settings import history_bytes
from ..solvers.task import Task

_POINTS_PER_SOLVE = 40  # working memory of a solve, in points
_CPU_BYTES = 2**28  # for one batch
_CPU_ENTRIES = 2048  # in the points of all lanes, so that their working set stays in the cache
_TRACED_ENTRIES = 2**12  # the same under a user's jit, where an operation takes longer to start
_CPU_WIDTH = 24  # lanes at most: they fill the vector registers, and more would idle at the end


def power_of_two_below(count: int) -> int:
    return 1 << (max(count, 1).bit_length() - 1)


def fitting(task: Task) -> int:
    """Return how many solves fit in the memory that a batch may take."""
    program, space = task.cost.function.program, task.space
    points = _POINTS_PER_SOLVE + 4 * getattr(task.stages[-1], "memory", 0)
    each = 8 * (points * space.entries + program.intermediates)
    each += history_bytes(space, task.settings)
    return max((_CPU_BYTES if platform() == "cpu" else memory() // 8) // each, 1)


def best_width(task: Task, traced: bool) -> int:
    """Return how many solves to run side by side on one core or device."""
    if any(program.leaves_jax for program in task.programs):
        # Alone, a solve makes no call for a lane that is idle.
        return 1
    if platform() != "cpu":
        return power_of_two_below(fitting(task))
    cached = (_TRACED_ENTRIES if traced else _CPU_ENTRIES) // max(task.space.entries, 1)
    width = power_of_two_below(min(fitting(task), max(cached, 4)))
    return width if traced else min(width, _CPU_WIDTH)


@tunable
def side_by_side(function: Callable, width: int, entries: int, *args: PyTree) -> PyTree:
    """Map a solve over points of so many `entries`, `width` at a time. It has no derivative."""
    return jax.vmap(function)(*args)


def solve_in_chunks(task: Task, start: Vector) -> Result:
    """Do as `traced_solve`. On a CPU, `vmap` then runs chunks that fit the cache, in turn."""
    is_pure = not any(program.jaxpr.effects or program.leaves_jax for program in task.programs)
    if platform() != "cpu" or not is_pure or task.settings.progress:
        return traced_solve(task, start)
    leaves, structure = jax.tree.flatten((task, start))
    # With jit it is traced once, for the whole chunks and for the rest.
    single = jax.jit(lambda leaves: traced_solve(*jax.tree.unflatten(structure, leaves)))
    chunked = jax.custom_batching.custom_vmap(single)
    width, entries = best_width(task, traced=True), task.space.entries

    @chunked.def_vmap
    def rule(count: int, flags: list, leaves: list) -> tuple[Result, Result]:
        (flags,) = flags
        own = [x for x, flag in zip(leaves, flags, strict=True) if flag]

        def one(own: list) -> Result:
            parts = iter(own)
            return single(
                [next(parts) if flag else x for x, flag in zip(leaves, flags, strict=True)]
            )

        on_a_mesh = any(not jax.typeof(x).sharding.mesh.empty for x in leaves)
        if on_a_mesh or not isinstance(count, int) or count <= width:
            result = jax.vmap(one)(own)
        else:
            result = _in_chunks(
                lambda own: side_by_side(one, width, entries, own), own, count, width
            )
        return result, jax.tree.map(lambda _: True, result)

    return chunked(leaves)


def _in_chunks(function: Callable, arrays: list, count: int, width: int) -> PyTree:
    """Apply a function of `width` rows to all rows. The last chunk overlaps the one before it."""
    firsts = jnp.minimum(jnp.arange(0, count, width, dtype=jnp.int32), count - width)

    def chunk(first: jax.Array) -> PyTree:
        return function([lax.dynamic_slice_in_dim(x, first, width) for x in arrays])

    def joined(x: jax.Array) -> jax.Array:
        whole = x[:-1].reshape((len(x) - 1) * width, *x.shape[2:])
        return jnp.concatenate([whole, x[-1, len(x) * width - count :]])

    return jax.tree.map(joined, lax.map(chunk, firsts))
