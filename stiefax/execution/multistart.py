"""Many solves of one problem."""

import contextlib
import dataclasses
import inspect
from collections.abc import Iterator, Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .. import _arrays as xp
from .._devices import platform
from .._types import Args, Cost, Jit, Mask, Point, PyTree, Scalar
from .._values import check_count, check_number, is_traced
from ..methods.base import Method
from ..objectives.entry import takes_cost
from ..objectives.external import ExternalCost
from ..objectives.preparation import prepare
from ..solvers.result import Result, Status
from ..solvers.settings import check_history_size, make_settings
from ..solvers.task import Task
from ..terms.kinds import Term
from ..tracing.compiling import is_direct, run_compiled
from .blocks import make_plan, solve_traced
from .direct import DirectSolve
from .monitor import Monitor, deadline_after, ended, refuse_when_traced
from .placement import Placement, check_jit
from .progress import open_bar
from .schedule import Schedule


@takes_cost
def multistart(
    cost: Cost,
    starts: Point,
    args: Args = (),
    *,
    method: Method | None = None,
    constrained: Mask = None,
    terms: Sequence[Term] = (),
    rtol: Scalar | None = None,
    atol: Scalar = 0.0,
    max_steps: int = 10_000,
    max_evaluations: int | None = None,
    max_time: float | None = None,
    callback: None = None,
    has_aux: bool = False,
    history: bool | Literal["points"] = False,
    progress: bool = False,
    jit: Jit = "auto",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Run `minimize` from many starts, in batches, on all CPU cores or on a mesh of devices.

    A start that fails gets its own status and affects no other.

    Args:
        cost: As for `minimize`.
        starts: Points stacked along a leading axis, such as `random_point(key, (1000, n, p))`.
        args: As for `minimize`; all starts share them.
        method: As for `minimize`.
        constrained: As for `minimize`.
        terms: As for `minimize`.
        rtol: As for `minimize`.
        atol: As for `minimize`, or one number for each start.
        max_steps: The most steps from each start.
        max_evaluations: The most evaluations from each start.
        max_time: The most seconds, for all starts together.
        callback: Refused, since a batch has no steps in common.
        has_aux: As for `minimize`.
        history: As for `minimize`.
        progress: Whether to show a bar that counts the starts.
        jit: As for `minimize`. With `"auto"`, a few starts run on the host, one after another.
        batch_size: The solves that run side by side on a core or device. By default it is chosen
            from the size of the problem.
        mesh: A `jax.sharding.Mesh` to spread the starts over. With several processes, each makes
            the same call and receives the whole result.

    Returns:
        A `Result` with a leading axis, in the order of `starts`. Its `best()` picks one solve.
        If `max_time` or Ctrl-C comes before a start was reached, its value is NaN.

    Raises:
        KeyboardInterrupt: On Ctrl-C. Its attribute `result` holds all starts, with the status
            `STOPPED` for those that had not finished.

    Example:
        >>> starts = sx.random_point(jax.random.key(0), (8, 5))
        >>> batch = sx.multistart(lambda u: jnp.arange(1.0, 6) @ -(u**4), starts)
        >>> print(batch.value.shape, f"{batch.best().value:.4f}")
        (8,) -5.0000
    """
    with job_of(locals()) as job:
        return job.run()


@dataclasses.dataclass(frozen=True)
class Job:
    """The checked arguments of `multistart`."""

    task: Task
    starts: list
    atol: Scalar
    jit: Jit
    batch_size: int | None
    mesh: Mesh | None
    deadline: float
    progress: bool
    traced: bool

    def run(self, planned: int | None = None) -> Result:
        """Solve from all starts. Jobs `planned` for the same number of them compile only once."""
        task, space, count = self.task, self.task.space, len(self.starts[0])
        plan = make_plan(task, planned or count, self.batch_size, self.mesh, self.traced)
        if self.traced:
            rows = np.minimum(np.arange(plan.block), count - 1)
            atols = jnp.broadcast_to(jnp.asarray(self.atol, space.dtype), count)
            padded = [jnp.asarray(x)[rows] for x in self.starts]
            result = run_compiled(solve_traced, plan, padded, atols[rows], task)
            return jax.tree.map(lambda x: x[:count], result)
        if (
            platform() != "cpu"
            and self.jit
            and plan.width >= count > 1
            and not (self.mesh or planned or self.progress)
        ):
            return self._as_one_batch()
        starts = [
            np.asarray(x, leaf.dtype) for x, leaf in zip(self.starts, space.leaves, strict=True)
        ]
        atol = np.broadcast_to(np.asarray(self.atol, space.dtype), count)
        jit = True if isinstance(self.jit, str) and self.mesh is not None else self.jit
        placement = Placement(jit, task, self.starts, None, planned or count)
        bar = open_bar(total=count, desc="multistart", unit=" starts") if self.progress else None
        with contextlib.nullcontext() if bar is None else bar:
            report = (lambda finished: None) if bar is None else bar.update
            return Schedule(task, plan, placement, starts, atol, report).run(self.deadline)

    def _as_one_batch(self) -> Result:
        """Leave the starts and the results on the accelerator."""
        atol = jnp.broadcast_to(jnp.asarray(self.atol, self.task.space.dtype), len(self.starts[0]))
        task = self.task.with_settings(atol=atol)
        solve = DirectSolve(
            task, self.starts, Placement(True, task, (), None), Monitor(self.deadline)
        )
        return ended(solve.run(), Status.MAX_TIME)


@contextlib.contextmanager
def job_of(arguments: dict[str, PyTree]) -> Iterator[Job]:
    """Check the arguments of `multistart`, given among others, and leave the caller's mesh."""
    # Every solve needs all of the data, wherever the caller had placed it.
    options = {name: arguments[name] for name in inspect.signature(multistart).parameters}
    cost, starts, args = data = tuple(map(options.pop, ("cost", "starts", "args")))
    if any(map(_is_on_a_mesh, jax.tree.leaves(data))):
        cost, starts, args = jax.tree.map(_unsharded, data)
    stays = jax.sharding.get_abstract_mesh().empty or not is_direct((cost, starts, args))
    with contextlib.nullcontext() if stays else jax.set_mesh(None):
        yield _checked(cost, starts, args, **options)


def _checked(
    cost: Cost,
    starts: Point,
    args: Args,
    *,
    batch_size: int | None,
    mesh: Mesh | None,
    method: Method | None,
    constrained: Mask,
    terms: Sequence[Term],
    has_aux: bool,
    progress: bool,
    atol: Scalar,
    max_time: float | None,
    callback: None,
    jit: Jit,
    **settings: PyTree,
) -> Job:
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
    checked = make_settings(space, atol=_largest_tolerance(atol, count), **settings)
    check_history_size(space, checked, count)
    first = [xp.fetched(x)[0] for x in arrays] if isinstance(objective, ExternalCost) else []
    task = Task.of(objective, checked, method, terms, args, first)
    traced = not is_direct((arrays, atol, task))
    if mesh is not None and jax.sharding.get_abstract_mesh().empty:  # one axis is all it takes
        mesh = Mesh(mesh.devices.ravel(), ("starts",))
    check_jit(jit, traced)
    if mesh is not None and not jit:
        raise ValueError("jit=False runs on the host, so it takes no mesh.")
    if traced:
        refuse_when_traced(max_time=max_time)
    return Job(
        task, arrays, atol, jit, batch_size and int(batch_size), mesh, deadline, progress, traced
    )


def _largest_tolerance(atol: Scalar, count: int) -> Scalar:
    if np.ndim(atol) == 0:
        return atol
    if np.shape(atol) != (count,):
        raise ValueError(f"atol must be one number or {count}, but its shape is {np.shape(atol)}.")
    if is_traced(atol):
        return jnp.max(atol)
    check_number("atol", np.min(atol), "non-negative", lambda x: x >= 0)
    return np.max(np.asarray(atol))


def _is_on_a_mesh(x: object) -> bool:
    return isinstance(x, jax.Array) and not is_traced(x) and not jax.typeof(x).sharding.mesh.empty


def _unsharded(x: PyTree) -> PyTree:
    """Return an array that lies on a mesh as a plain one, fetching what other processes hold."""
    if not _is_on_a_mesh(x):
        return x
    if x.is_fully_addressable:
        return np.asarray(x)
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(x, tiled=True))
