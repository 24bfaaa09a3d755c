"""A solve inside the user's own `jit`, `vmap` or `grad`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from .._devices import platform
from .._scan import map_in_turn
from .._types import PyTree
from ..geometry.vectors import Vector
from ..solvers.implicit import differentiable_solve
from ..solvers.loop import traced_solve
from ..solvers.result import Result
from ..solvers.state import presented
from ..solvers.task import Task
from .batches import best_width, side_by_side
from .progress import StepBar


def solve_in_a_program(task: Task, arrays: list, progress: bool = False) -> Result:
    """Solve from the arrays of a user's start, in a way that JAX can transform."""
    return differentiable_solve(_solve_with_a_bar if progress else _solve_in_chunks, task, arrays)


def _solve_with_a_bar(task: Task, start: Vector) -> Result:
    bar = StepBar()
    result = traced_solve(task, start, observe=bar.report)
    bar.close(result.steps, presented(task, result).value, result.grad_norm)
    return result


def _solve_in_chunks(task: Task, start: Vector) -> Result:
    """Do as `traced_solve`. On a CPU, `vmap` then runs chunks that fit the cache, in turn."""
    if platform() != "cpu" or task.leaves_jax or any(x.jaxpr.effects for x in task.programs):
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

    return jax.tree.map(joined, map_in_turn(chunk, firsts))
