"""How starts are divided into blocks, and the compiled program that solves a block."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from .._devices import cores, platform
from .._scan import map_in_turn
from .._tuning import tunable
from .._types import PyTree
from ..solvers.loop import traced_solve
from ..solvers.result import Result
from ..solvers.state import presented
from ..solvers.task import Task
from ..tracing.compiling import merge, reported_bytes, split
from ..tracing.jaxprs import Jaxpr
from .batches import batch_bytes, best_width, fitting, power_of_two_below, side_by_side
from .traced import solve_in_a_program

_BLOCK_STARTS = 512  # for each lane in a call from Python
_MARGIN = 4  # a cost whose size cannot be read may take several times the guess
_SPARE_THREADS = 2  # to keep the cores busy while others are in Python


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """A block is `chunks` batches, one after another, on each device.

    A batch has `depth` starts for each of its `width` lanes, and runs the first `stages`.
    """

    width: int
    depth: int
    chunks: int
    mesh: Mesh | None
    threads: int = 1
    many: bool = False  # whether the work repays a long compilation
    stages: int | None = None

    @property
    def lanes(self) -> int:
        return self.width * (self.mesh.size if self.mesh else 1)

    @property
    def block(self) -> int:
        return self.lanes * self.depth * self.chunks


def make_plan(task: Task, count: int, width: int | None, mesh: Mesh | None, traced: bool) -> Plan:
    """Size the batches for the device. Under a JAX transformation one block holds all starts."""
    # XLA runs the small kernels of one program on one core, and separate calls side by side.
    # With a callback on every core, JAX 0.10 has no thread left to hand over their arrays.
    threads = cores() if platform() == "cpu" and not (mesh or traced or task.leaves_jax) else 1
    share = math.ceil(count / (mesh.size if mesh else threads))
    if platform() != "cpu":
        # Inside a user's program the compiler cannot be asked, so the guess needs a margin.
        width = width or max(best_width(task, traced) // (_MARGIN if traced else 1), 1)
        chunks = math.ceil(share / width)
        if traced:
            return Plan(math.ceil(share / chunks), 1, chunks, mesh)
        width = min(width, power_of_two_below(2 * share - 1))  # few counts, so few programs
        chunks = min(power_of_two_below(chunks), fitting(task) // width, _BLOCK_STARTS)
        return Plan(width, 1, 1 if task.settings.history else max(chunks, 1), mesh)
    width = width or best_width(task, False)
    if traced:
        width = min(width, power_of_two_below(2 * share - 1))
        return Plan(width, 1, math.ceil(share / width), mesh)
    turns = 1 if task.settings.history else max(min(fitting(task) // width, _BLOCK_STARTS), 1)
    jaxpr = task.cost.function.program.jaxpr
    depth = (
        0 if mesh or task.leaves_jax else min(lane_depth(task.space.entries, width, jaxpr), turns)
    )
    if not depth:
        return Plan(width, 1, turns, mesh, threads)
    return Plan(width, depth, turns // depth, mesh, threads + _SPARE_THREADS, many=True)


def fitted(plan: Plan, *arguments: PyTree) -> Plan:
    """Narrow an accelerator's batches if `solve_block` needs too much memory, by the compiler's
    report. If it does not, the program that was compiled for the report is the one that runs."""
    needed = reported_bytes(solve_block, plan, *arguments)
    if needed <= batch_bytes():
        return plan
    return dataclasses.replace(plan, width=power_of_two_below(plan.width * batch_bytes() // needed))


@tunable
def lane_depth(entries: int, width: int, cost: Jaxpr) -> int:
    """Return the starts to queue for each lane, or 0 if a lane cannot take one when it is done."""
    return 0


def solve_block(plan: Plan, starts: list, atol: Array, task: Task, budget: Array) -> Result:
    """Solve from `plan.block` starts, each with its tolerance, which is negative for padding."""

    def on_device(batch: PyTree, shared: tuple[Task, Array]) -> Result:
        task, budget = shared
        space = task.space

        def one(start: list, atol: Array) -> Result:
            max_steps = jnp.where(atol >= 0, task.settings.max_steps, 0)
            own = task.with_settings(atol=jnp.abs(atol), max_steps=max_steps)
            return presented(task, traced_solve(own, space.pack(start), budget, plan.stages))

        def batched(*batch: PyTree) -> Result:
            return side_by_side(one, plan.width, space.entries, *batch)

        return _by_chunks(plan, _map_until_padding, one, batched, batch)

    return _on_each_device(plan.mesh, on_device, (starts, atol), (task, budget))


def solve_traced(plan: Plan, starts: list, atol: Array, task: Task) -> Result:
    """Do the same in a way that JAX can transform, with neither padding nor a budget."""

    def on_device(batch: PyTree, task: Task) -> Result:
        def one(start: list, atol: Array) -> Result:
            return solve_in_a_program(task.with_settings(atol=atol), start)

        return _by_chunks(plan, map_in_turn, one, jax.vmap(one), batch)

    return _on_each_device(plan.mesh, on_device, (starts, atol), task)


def _by_chunks(
    plan: Plan, each: Callable, one: Callable, batched: Callable, batch: PyTree
) -> Result:
    if plan.width == 1:
        return each(lambda x: one(*x), batch)
    shape = plan.chunks, plan.width * plan.depth
    chunks = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), batch)
    results = each(lambda x: batched(*x), chunks)
    return jax.tree.map(lambda x: x.reshape(math.prod(shape), *x.shape[2:]), results)


def _on_each_device(mesh: Mesh | None, function: Callable, batch: PyTree, shared: PyTree) -> Result:
    if mesh is None:
        return function(batch, shared)
    data, structure, fixed = split(shared)

    def gathered(batch: PyTree, data: list) -> Result:
        result = function(batch, merge(data, structure, fixed))
        return lax.all_gather(result, mesh.axis_names, tiled=True)

    each, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    return jax.shard_map(
        gathered, mesh=mesh, in_specs=(each, whole), out_specs=whole, check_vma=False
    )(batch, data)


def _map_until_padding(solve: Callable, chunks: tuple[list, Array]) -> Result:
    """Do as `lax.map`, but leave out the last chunks if they are padding."""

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
    wanted = jnp.sum(atol.reshape(len(atol), -1)[:, 0] >= 0, dtype=jnp.int32)
    return lax.fori_loop(zero, wanted, store, blank)
