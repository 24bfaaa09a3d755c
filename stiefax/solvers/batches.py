"""Solves side by side: how many at a time, and the rule by which `vmap` keeps to that."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._devices import memory, platform
from .._tuning import tunable
from ..geometry.vectors import Vector
from .result import Result
from .rounds import solve
from .settings import history_bytes
from .task import Task

_POINTS_PER_SOLVE = 40  # working memory of a solve, in points
_CPU_BYTES = 2**28  # for one batch
_CPU_ENTRIES = 2048  # in the points of all lanes, so that their working set stays in the cache
_CPU_WIDTH = 24
_TRACED_ENTRIES = 2**12  # the same under a user's jit, where an operation takes longer to start


def power_of_two_below(count: int) -> int:
    return 1 << (max(count, 1).bit_length() - 1)


def fitting(task: Task) -> int:
    """Return how many solves fit in the memory that a batch may take."""
    program, space = task.objective.function.program, task.objective.space
    points = _POINTS_PER_SOLVE + 4 * getattr(task.stages[-1], "memory", 0)
    each = 8 * (points * space.entries + program.intermediates)
    each += history_bytes(space, task.settings)
    return max((_CPU_BYTES if platform() == "cpu" else memory() // 8) // each, 1)


def best_width(task: Task, traced: bool) -> int:
    """Return how many solves to run side by side on one core or device."""
    if task.objective.function.program.leaves_jax:  # then no lane idles, nor repeats a start
        return 1
    if platform() != "cpu":
        return power_of_two_below(min(fitting(task), 2**16))
    cached = (_TRACED_ENTRIES if traced else _CPU_ENTRIES) // max(task.objective.space.entries, 1)
    width = power_of_two_below(min(fitting(task), max(cached, 4)))
    return width if traced else min(width, _CPU_WIDTH)


@tunable
def side_by_side(function: Callable, width: int, entries: int, *args: Any) -> Any:
    """Map a solve over points of so many `entries`, `width` at a time. It has no derivative."""
    return jax.vmap(function)(*args)


def solve_in_chunks(task: Task, start: Vector) -> Result:
    """Do as `solve`. On a CPU, `vmap` then runs chunks that fit the cache, one after another."""
    program = task.objective.function.program
    if platform() != "cpu" or program.jaxpr.effects or program.leaves_jax or task.settings.progress:
        return solve(task, start)
    leaves, structure = jax.tree.flatten((task, start))
    single = jax.jit(lambda leaves: solve(*jax.tree.unflatten(structure, leaves)))  # traced once
    chunked = jax.custom_batching.custom_vmap(single)
    width, entries = best_width(task, traced=True), task.objective.space.entries

    @chunked.def_vmap
    def rule(count: Any, flags: list, leaves: list) -> tuple[Result, Result]:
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


def _in_chunks(function: Callable, arrays: list, count: int, width: int) -> Any:
    """Apply a function of `width` rows to all rows. The last chunk overlaps the one before it."""
    firsts = jnp.minimum(jnp.arange(0, count, width, dtype=jnp.int32), count - width)

    def chunk(first: jax.Array) -> Any:
        return function([lax.dynamic_slice_in_dim(x, first, width) for x in arrays])

    def joined(x: jax.Array) -> jax.Array:
        whole = x[:-1].reshape((len(x) - 1) * width, *x.shape[2:])
        return jnp.concatenate([whole, x[-1, len(x) * width - count :]])

    return jax.tree.map(joined, lax.map(chunk, firsts))


def with_atol(task: Task, atol: Any, **changes: Any) -> Task:
    return dataclasses.replace(
        task, settings=dataclasses.replace(task.settings, atol=atol, **changes)
    )
