"""Many solves of one problem."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .. import _arrays as xp
from .._sharding import is_on_a_mesh, unsharded
from .._types import Args, Cost, Jit, Mask, Point, Scalar
from .._values import check_number, is_traced
from ..methods.base import Method
from ..objectives.entry import takes_cost
from ..objectives.external import ExternalCost
from ..objectives.preparation import prepare
from ..solvers.result import Result, Status
from ..solvers.settings import Options, check_history_size
from ..solvers.task import Task
from ..terms.kinds import Term
from ..tracing.compiling import is_direct, run_compiled
from ..tracing.host import snapshot
from .archive import Path
from .blocks import make_plan, solve_traced
from .checkpoints import Checkpoint
from .controls import Controls
from .minimize import task_in_time
from .progress import open_bar
from .results import Results
from .schedule import Schedule
from .watching import Watch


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
    callback: Callable[[Result], object] | None = None,
    has_aux: bool = False,
    history: bool | Literal["points"] = False,
    progress: bool = False,
    jit: Jit = "auto",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: Path | None = None,
) -> Result:
    """Run `minimize` from many starts, in batches, on all CPU cores or on a mesh of devices.

    Each start ends as `minimize` would end it, up to rounding. One that fails gets its own status
    and affects no other.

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
        callback: A function that sees a `Result` of the starts that have finished, at least every
            few seconds while any do. If it returns true, the others end as `STOPPED`.
        has_aux: As for `minimize`.
        history: As for `minimize`.
        progress: Whether to show a bar that counts the starts.
        jit: As for `minimize`. With `"auto"`, a few starts run on the host, one after another.
        batch_size: The solves that run side by side on a core or device. By default it is chosen
            from the size of the problem.
        mesh: A `jax.sharding.Mesh` to spread the starts over. With several processes, each makes
            the same call and receives the whole result.
        checkpoint: A file in which finished starts are kept as they come. The same call again goes
            on from there.

    Returns:
        A `Result` with a leading axis, in the order of `starts`. Its `best()` picks one solve.
        If `max_time` or Ctrl-C comes before a start was reached, its value is NaN.

    Raises:
        ValueError: If the checkpoint is damaged, or is from other starts, data or options.
        KeyboardInterrupt: On Ctrl-C. Its attribute `result` holds all starts, with the status
            `STOPPED` for those that had not finished.

    Example:
        >>> starts = sx.random_point(jax.random.key(0), (8, 5))
        >>> batch = sx.multistart(lambda u: jnp.arange(1.0, 6) @ -(u**4), starts)
        >>> print(batch.value.shape, f"{batch.best().value:.4f}")
        (8,) -5.0000
    """
    controls = Controls(jit, max_time, callback, progress, batch_size, mesh, checkpoint)
    options = Options(method, terms, rtol, atol, max_steps, max_evaluations, history)
    with job_of(cost, starts, args, constrained, has_aux, options, controls) as job:
        return job.run()


@dataclasses.dataclass(frozen=True)
class Job:
    """The checked arguments of `multistart`."""

    task: Task
    starts: list
    options: Options
    controls: Controls
    args: Args
    is_traced: bool

    def run(self, planned: int | None = None, progress: bool = True) -> Result:
        """Solve from all starts. Jobs `planned` for the same number of them compile only once."""
        task, controls, count = self.task, self.controls, len(self.starts[0])
        space = task.space
        mesh = controls.mesh
        if mesh is not None and jax.sharding.get_abstract_mesh().empty:  # one axis is all it takes
            mesh = Mesh(mesh.devices.ravel(), ("starts",))
        plan = make_plan(task, planned or count, controls.batch_size, mesh, self.is_traced)
        if self.is_traced:
            rows = np.minimum(np.arange(plan.block), count - 1)
            atols = jnp.broadcast_to(jnp.asarray(self.options.atol, space.dtype), count)
            padded = [jnp.asarray(x)[rows] for x in self.starts]
            result = run_compiled(solve_traced, plan, padded, atols[rows], task)
            return jax.tree.map(lambda x: x[:count], result)
        starts = [
            np.asarray(x, leaf.dtype) for x, leaf in zip(self.starts, space.leaves, strict=True)
        ]
        atol = np.broadcast_to(np.asarray(self.options.atol, space.dtype), count)
        has_bar = progress and controls.progress
        bar = open_bar(total=count, desc="multistart", unit=" starts") if has_bar else None
        with contextlib.nullcontext() if bar is None else bar:
            report = (lambda finished: None) if bar is None else bar.update
            task, checkpoint = snapshot(task), None
            if controls.checkpoint is not None:
                checkpoint = Checkpoint(controls.checkpoint, task, starts, self.args, self.options)
            results = Results(task, starts, report)
            watch = Watch(results, controls.callback, checkpoint)
            return Schedule(plan, controls, atol, results, watch).run(planned or count)


@contextlib.contextmanager
def job_of(
    cost: Cost,
    starts: Point,
    args: Args,
    constrained: Mask,
    has_aux: bool,
    options: Options,
    controls: Controls,
) -> Iterator[Job]:
    """Check the arguments of `multistart`, and leave the caller's mesh."""
    # Every solve needs all of the data, wherever the caller had placed it.
    if any(map(is_on_a_mesh, jax.tree.leaves((cost, starts, args)))):
        cost, starts, args = jax.tree.map(unsharded, (cost, starts, args))
    stays = jax.sharding.get_abstract_mesh().empty or not is_direct((cost, starts, args))
    with contextlib.nullcontext() if stays else jax.set_mesh(None):
        try:
            objective, arrays = prepare(
                cost, starts, args, constrained, has_aux, "starts", batched=True
            )
        except Exception as error:
            if isinstance(starts, list):
                error.add_note("A list counts as one pytree. Join a list of starts with jnp.stack.")
            raise
        count = len(arrays[0])
        first = [xp.fetched(x)[0] for x in arrays] if isinstance(objective, ExternalCost) else []
        widest = options._replace(atol=_largest_tolerance(options.atol, count))

        def if_stopped(task: Task) -> Result:
            results = Results(task, list(map(np.asarray, arrays)), lambda finished: None)
            return results.close(Status.STOPPED)

        task = task_in_time(objective, widest, args, first, controls, if_stopped)
        check_history_size(task.space, task.settings, count)
        if traced := not is_direct((arrays, options.atol, task)):
            controls.check_traced()
        yield Job(task, arrays, options, controls, args, traced)


def _largest_tolerance(atol: Scalar, count: int) -> Scalar:
    if np.ndim(atol) == 0:
        return atol
    if np.shape(atol) != (count,):
        raise ValueError(f"atol must be one number or {count}, but its shape is {np.shape(atol)}.")
    if is_traced(atol):
        return jnp.max(atol)
    check_number("atol", np.min(atol), "non-negative", lambda x: x >= 0)
    return np.max(np.asarray(atol))
