"""How many solves to run side by side, and the compiled program that runs a block of them."""

import dataclasses
import math
import os
from typing import Any

import jax
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ..solvers.compiling import merge, split
from ..solvers.implicit import differentiable_solve
from ..solvers.loop import Settings
from ..solvers.method import Method
from ..solvers.minimize import history_bytes
from ..solvers.objective import Objective
from ..solvers.result import Result
from .lanes import lanewise

_POINTS_PER_SOLVE = 40  # working memory of a solve, in points
_CPU_BYTES = 2**28  # for one chunk
_CPU_ENTRIES = 2048  # in the points of a chunk, so that its working set stays in the cache
_CPU_WIDTH = 48
_LANEWISE_ENTRIES = 128  # of a point, up to which the batch axis is better placed last
_ONE_KERNEL_STARTS = 1000  # from which one kernel is worth its longer compilation
_BLOCK_CHUNKS = 128  # chunks for each call from Python


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """A block is `chunks` batches of `width` starts, one after another, on each device."""

    width: int
    chunks: int
    lanewise: bool
    one_kernel: bool
    mesh: Mesh | None
    threads: int

    @property
    def block(self) -> int:
        return self.width * self.chunks * (self.mesh.size if self.mesh else 1)


def make_plan(
    objective: Objective,
    settings: Settings,
    count: int,
    width: int | None,
    mesh: Mesh | None,
    traced: bool,
) -> Plan:
    """Size the batches for the device. Under a JAX transformation one block holds all starts."""
    on_cpu = jax.default_backend() == "cpu"
    # XLA runs the small kernels of one program on one core, and separate calls side by side.
    threads = _cores() if on_cpu and mesh is None and not traced else 1
    share = math.ceil(count / (mesh.size if mesh else threads))
    entries = objective.space.entries
    if width is None:
        per_solve = 8 * (_POINTS_PER_SOLVE * entries + _intermediates(objective))
        per_solve += history_bytes(objective.space, settings)
        if on_cpu:
            width = min(_CPU_BYTES // per_solve, max(_CPU_ENTRIES // entries, 4))
            width = min(power_of_two_below(width), _CPU_WIDTH)
        else:
            memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**33)
            width = power_of_two_below(min(memory // 8 // per_solve, 2**16))
    width = min(width, power_of_two_below(2 * share - 1))
    chunks = math.ceil(share / width)
    if not traced:
        # Several blocks for each thread, so that they even out. Powers of two limit compilations.
        chunks = 1 if settings.history else min(power_of_two_below(chunks // 4), _BLOCK_CHUNKS)
    in_lanes = on_cpu and not traced and entries <= _LANEWISE_ENTRIES and width >= 8
    one_kernel = in_lanes and mesh is None and count >= _ONE_KERNEL_STARTS
    return Plan(width, chunks, in_lanes, one_kernel, mesh, threads)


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
            return lanewise(one, *batch) if plan.lanewise else jax.vmap(one)(*batch)

        shape = plan.chunks, plan.width
        results = lax.map(chunk, jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), batch))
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


def power_of_two_below(count: int) -> int:
    return 1 << (max(count, 1).bit_length() - 1)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _intermediates(objective: Objective) -> int:
    """Count the entries that one evaluation of the cost computes from the point."""
    jaxpr = objective.function.program.jaxpr
    varying = {id(name) for name in jaxpr.invars[-len(objective.space.leaves) :]}
    entries = 0
    for equation in jaxpr.eqns:
        if any(id(name) in varying for name in equation.invars):
            varying.update(map(id, equation.outvars))
            entries += sum(name.aval.size for name in equation.outvars)
    return entries
