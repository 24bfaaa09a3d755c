"""Many solves of one problem."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._values import check_count, check_number, is_traced
from ..methods.base import Method
from ..solvers.minimize import minimize
from ..solvers.preparation import prepare
from ..solvers.progress import open_bar
from ..solvers.result import Result
from ..solvers.settings import check_history_size, make_settings
from ..solvers.task import Task
from ..solvers.watching import deadline_after, refuse_when_traced
from ..terms.task import task_with
from ..tracing.compiling import is_direct, run_compiled
from .blocks import make_plan, solve_traced
from .schedule import Schedule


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
        **options: Those of `minimize`, but for `callback`. `atol` may also hold one number for
            each start. `max_time` is for all starts together, and the other limits for each.

    Returns:
        A `Result` with a leading axis, in the order of `starts`. Its `best()` picks one solve.
        If `max_time` or Ctrl-C comes before a start was reached, its value is NaN.

    Raises:
        KeyboardInterrupt: On Ctrl-C. Its attribute `result` holds all starts, with the status
            `STOPPED` for those that had not finished.
    """
    with job_of(cost, starts, args, batch_size=batch_size, mesh=mesh, **options) as job:
        return job.run()


@dataclasses.dataclass(frozen=True)
class Job:
    """The checked arguments of `multistart`."""

    task: Task
    starts: list
    atol: Any
    batch_size: int | None
    mesh: Mesh | None
    deadline: float
    progress: bool
    traced: bool

    def run(self, planned: int | None = None) -> Result:
        """Solve from all starts. Jobs `planned` for the same number of them compile only once."""
        task, space, count = self.task, self.task.objective.space, len(self.starts[0])
        plan = make_plan(task, planned or count, self.batch_size, self.mesh, self.traced)
        if self.traced:
            rows = np.minimum(np.arange(plan.block), count - 1)
            atols = jnp.broadcast_to(jnp.asarray(self.atol, space.dtype), count)
            padded = [jnp.asarray(x)[rows] for x in self.starts]
            result = run_compiled(solve_traced, plan, padded, atols[rows], task)
            return jax.tree.map(lambda x: x[:count], result)
        starts = [
            np.asarray(x, leaf.dtype) for x, leaf in zip(self.starts, space.leaves, strict=True)
        ]
        atol = np.broadcast_to(np.asarray(self.atol, space.dtype), count)
        if not self.progress:
            return Schedule(task, plan, starts, atol, lambda finished: None).run(self.deadline)
        with open_bar(total=count, desc="multistart", unit=" starts") as bar:
            return Schedule(task, plan, starts, atol, bar.update).run(self.deadline)


@contextlib.contextmanager
def job_of(cost: Callable, starts: Any, args: Any, **options: Any) -> Iterator[Job]:
    """Check the arguments of `multistart`, and leave the caller's mesh while the job runs."""
    # Every solve needs all of the data, wherever the caller had placed it.
    cost, starts, args = jax.tree.map(_unsharded, (cost, starts, args))
    stays = jax.sharding.get_abstract_mesh().empty or not is_direct((cost, starts, args))
    with contextlib.nullcontext() if stays else jax.set_mesh(None):
        yield _checked(cost, starts, args, **options)


def _checked(
    cost: Callable,
    starts: Any,
    args: Any,
    *,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    method: Method | None = None,
    constrained: Any = None,
    terms: Any = (),
    has_aux: bool = False,
    progress: bool = False,
    atol: Any = 0.0,
    max_time: float | None = None,
    callback: None = None,
    **options: Any,
) -> Job:
    known = [*list(inspect.signature(minimize).parameters)[3:], "batch_size", "mesh"]
    if unknown := set(options) - set(known):
        raise TypeError(f"Unknown option {min(unknown)}. The options are {', '.join(known)}.")
    if callback is not None:
        raise TypeError(
            "callback is for one solve: a batch has no steps in common. Use progress=True, "
            "history=True or max_time, or call stiefax.minimize on each start."
        )
    deadline = deadline_after(max_time)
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
    task = task_with(terms, objective, args, method, settings)
    traced = not is_direct((arrays, atol, task))
    if mesh is not None and jax.sharding.get_abstract_mesh().empty:  # one axis is all it takes
        mesh = Mesh(mesh.devices.ravel(), ("starts",))
    if traced:
        refuse_when_traced(max_time=max_time)
    return Job(task, arrays, atol, batch_size and int(batch_size), mesh, deadline, progress, traced)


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
