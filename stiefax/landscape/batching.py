"""How many solves to run side by side, and the compiled program that runs a block of them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from .._tuning import platform, tunable, tuned_versions
from ..methods.base import Method
from ..methods.objective import Objective
from ..solvers.implicit import differentiable_solve
from ..solvers.loop import Settings
from ..solvers.minimize import history_bytes
from ..solvers.result import Result
from ..tracing.compiling import Work, merge, split
from ..tracing.jaxprs import derived_entries
from .threads import cores

_POINTS_PER_SOLVE = 40  # working memory of a solve, in points
_CPU_BYTES = 2**28  # for one batch
_CPU_ENTRIES = 2048  # in the points of all lanes, so that its working set stays in the cache
_CPU_WIDTH = 24
_TINY = 128  # entries of a point, up to which a lane can take the next start when it is done
_MANY = 1000  # starts, from which refilled lanes in large kernels are worth the longer compilation
_DEPTH = 15  # so that few lanes idle at the end of a batch; odd, which a cache prefers
_BLOCK_STARTS = 512  # for each lane in a call from Python
_SPARE_THREADS = 2  # to keep the cores busy while others are in Python


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """A block is `chunks` batches, one after another, on each device.

    A batch has `depth` starts for each of its `width` lanes.
    """

    width: int
    depth: int
    chunks: int
    work: Work | None  # None under a JAX transformation
    mesh: Mesh | None
    threads: int

    @property
    def block(self) -> int:
        return self.width * self.depth * self.chunks * (self.mesh.size if self.mesh else 1)


def make_plan(
    objective: Objective,
    settings: Settings,
    count: int,
    width: int | None,
    mesh: Mesh | None,
    traced: bool,
) -> Plan:
    """Size the batches for the device. Under a JAX transformation one block holds all starts."""
    on_cpu = platform() == "cpu"
    # XLA runs the small kernels of one program on one core, and separate calls side by side.
    threads = cores() if on_cpu and mesh is None and not traced else 1
    share = math.ceil(count / (mesh.size if mesh else threads))
    entries = objective.space.entries
    per_solve = 8 * (_POINTS_PER_SOLVE * entries + _intermediates(objective))
    per_solve += history_bytes(objective.space, settings)
    if width is None:
        if objective.function.program.leaves_jax:  # then no lane idles, nor repeats a start
            width = 1
        elif on_cpu:
            width = min(_CPU_BYTES // per_solve, max(_CPU_ENTRIES // entries, 4))
            width = min(power_of_two_below(width), _CPU_WIDTH)
        else:
            memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**33)
            width = power_of_two_below(min(memory // 8 // per_solve, 2**16))
    width = min(width, power_of_two_below(2 * share - 1))
    turns = math.ceil(share / width)  # starts for each lane
    if traced:
        return Plan(width, 1, turns, None, mesh, threads)
    # Several blocks for each thread, so that they even out. Powers of two limit compilations.
    turns = 1 if settings.history else min(power_of_two_below(turns // 4), _BLOCK_STARTS)
    tiny = entries <= _TINY and width >= 8 and "side_by_side" in tuned_versions()
    if not tiny or mesh is not None or count < _MANY:
        return Plan(width, 1, turns, "batch", mesh, threads)
    depth = max(min(turns, _DEPTH, _CPU_BYTES // (per_solve * width)), 1)
    return Plan(width, depth, turns // depth, "many", mesh, threads + _SPARE_THREADS)


def solve_block(
    plan: Plan, starts: list, atol: Array, objective: Objective, method: Method, settings: Settings
) -> Result:
    """Solve from `plan.block` starts, each with its own absolute tolerance."""

    def on_device(batch: Any, shared: tuple) -> Result:
        objective, method, settings = shared

        def one(start: list, atol: Array) -> Result:
            own = dataclasses.replace(settings, atol=atol)
            return differentiable_solve(objective, start, method, own)

        def chunk(batch: Any) -> Result:
            if plan.width == 1:
                return jax.tree.map(lambda x: x[None], one(*jax.tree.map(lambda x: x[0], batch)))
            if plan.work is None:
                return jax.vmap(one)(*batch)
            return side_by_side(one, plan.width, objective.space.entries, *batch)

        shape = plan.chunks, plan.width * plan.depth
        chunks = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), batch)
        results = (_map_until_padding if plan.work else lax.map)(chunk, chunks)
        return jax.tree.map(lambda x: x.reshape(math.prod(shape), *x.shape[2:]), results)

    inputs = (starts, atol), (objective, method, settings)
    if plan.mesh is None:
        return on_device(*inputs)
    axes = plan.mesh.axis_names

    data, structure, fixed = split(inputs[1])

    def gathered(batch: Any, data: list) -> Result:
        return lax.all_gather(on_device(batch, merge(data, structure, fixed)), axes, tiled=True)

    each, whole = PartitionSpec(axes), PartitionSpec()
    return jax.shard_map(
        gathered, mesh=plan.mesh, in_specs=(each, whole), out_specs=whole, check_vma=False
    )(inputs[0], data)


@tunable
def side_by_side(function: Callable, width: int, entries: int, *args: Any) -> Any:
    """Map a solve over points of so many `entries`, `width` at a time. It has no derivative."""
    return jax.vmap(function)(*args)


def _map_until_padding(solve: Callable, chunks: tuple[list, Array]) -> Result:
    """Do as `lax.map`, but leave out the last chunks of padding, which has a negative `atol`."""

    @jax.jit  # so that it is traced once
    def result(index: Array) -> Result:
        return solve(jax.tree.map(lambda x: x[index], chunks))

    def store(index: Array, results: Result) -> Result:
        return jax.tree.map(
            lambda a, x: lax.dynamic_update_index_in_dim(a, x, index, 0), results, result(index)
        )

    atol, zero = chunks[1], jnp.int32(0)
    blank = jax.tree.map(
        lambda x: jnp.zeros((len(atol), *x.shape), x.dtype), result.eval_shape(zero)
    )
    return lax.fori_loop(zero, jnp.sum(atol[:, 0] >= 0, dtype=jnp.int32), store, blank)


def power_of_two_below(count: int) -> int:
    return 1 << (max(count, 1).bit_length() - 1)


def _intermediates(objective: Objective) -> int:
    """Count the entries that one evaluation of the cost computes from the point."""
    jaxpr = objective.function.program.jaxpr
    return derived_entries(jaxpr, jaxpr.invars[-len(objective.space.leaves) :])
