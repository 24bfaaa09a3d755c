"""The public entry to the solver: check the arguments, run, and report a bad start."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Literal

import jax

from .. import _arrays as xp
from .._clock import OutOfTime, time_limit
from .._sharding import is_on_a_mesh, partitioned_by_compiler
from .._types import Args, Cost, Jit, Mask, Point, Scalar
from ..geometry.points import check_projectable
from ..methods.base import Method
from ..methods.lbfgs.adaptive import AdaptiveLBFGS
from ..methods.newton.method import LevenbergMarquardt
from ..objectives.entry import takes_cost
from ..objectives.objective import TracedCost
from ..objectives.preparation import prepare
from ..solvers.result import Result, Status
from ..solvers.settings import Options
from ..solvers.task import Task
from ..terms.kinds import Term
from ..tracing.compiling import is_direct, run_compiled
from ..tracing.host import snapshot
from .controls import Controls
from .direct import solve_directly
from .monitor import Monitor, ended, for_the_user, interruptible, unstarted
from .placement import Placement
from .progress import StepBar
from .traced import solve_in_a_program


@takes_cost
@partitioned_by_compiler
def minimize(
    cost: Cost,
    x0: Point,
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
) -> Result:
    """Minimise `cost(x, *args)` over points x with orthonormal columns.

    It works under `jit` and `vmap`. `jax.grad` and `jax.jvp` give the derivatives of `point`,
    `value` and `aux` with respect to the cost's data.

    Args:
        cost: A JAX function that returns a real scalar, or a cost from `external`.
        x0: The start: an array or a pytree of arrays, real or complex. It is first projected on
            the manifold, so it only needs full rank.
        args: Further arguments of the cost. Anything but a tuple is taken as one argument.
        method: The method, such as `TrustRegion()`. The default is `AdaptiveLBFGS()`.
        constrained: Which leaves are constrained: a pytree prefix of `x0` with leaves `True`,
            `False` or a mark, or a function from `x0` to one. By default all are.
        terms: Non-smooth terms to add to the cost, and further constraints: see `stiefax.terms`.
        rtol: Stop when the norm of the Riemannian gradient is this small a part of its own scale
            at the point. The default is 1e-9 in float64 and 5e-6 in float32, with a check that the
            minimum is near; or 0 if `atol` is given.
        atol: Stop when that norm is at most `atol`. With `rtol=0, atol=0` the solve takes
            `max_steps` steps.
        max_steps: The most steps to accept.
        max_evaluations: The most evaluations of the cost, Hessian products included.
        max_time: The most seconds, compilation included. Only for a direct call.
        callback: Called with a `Result` after each accepted step. If it returns true or raises
            `StopIteration`, the solve ends as `Status.STOPPED`. Only for a direct call.
        has_aux: Whether the cost returns a pair `(value, aux)`.
        history: `True` records each step in `Result.history`; `"points"` adds the iterates.
        progress: Whether to show a progress bar.
        jit: `True` compiles the solver's loop, which takes seconds and then runs fastest. `False`
            steps in Python, and compiles only the cost and its derivatives. `"auto"` steps in
            Python until solves of this problem have cost about one compilation. In a direct call,
            an external cost and a sparse factorisation always step in Python.

    Returns:
        A `Result`. Check its `converged` before you use its `point`.

    Raises:
        ValueError: If the start is empty, not finite or rank-deficient. Under `jit` or `vmap`
            the last two give `Status.INVALID_START` instead.
        KeyboardInterrupt: On Ctrl-C. Its attribute `result` holds the last good point.

    Example:
        >>> A = jnp.diag(jnp.arange(1.0, 6))
        >>> result = sx.minimize(lambda U: jnp.trace(U.T @ A @ U), jnp.tri(5, 2))
        >>> print(result.converged, f"{result.value:.4f}")
        True 3.0000
    """
    controls = Controls(jit, max_time, callback, progress)
    options = Options(method, terms, rtol, atol, max_steps, max_evaluations, history)
    objective, arrays = prepare(cost, x0, args, constrained, has_aux)
    return solve(task_in_time(objective, options, args, arrays, controls), arrays, controls)


def task_in_time(
    cost: TracedCost,
    options: Options,
    args: Args,
    arrays: list,
    controls: Controls,
    if_stopped: Callable[[Task], Result] | None = None,
) -> Task:
    """Do as `Task.of`, whose analysis of a Hessian can outlast `max_time` or meet Ctrl-C.

    Then a task that needs no analysis stands in, so that the start is evaluated or returned.
    """

    def stand_in() -> Task:
        task = Task.of(cost, options._replace(method=AdaptiveLBFGS(newton=False)), args, arrays)
        return dataclasses.replace(task, method=(options.method or LevenbergMarquardt()).name)

    def so_far() -> Result:
        if if_stopped is not None:
            return if_stopped(stand_in())
        return for_the_user(unstarted(stand_in(), arrays, Status.STOPPED))

    try:
        with interruptible(so_far), time_limit(controls.deadline):
            return Task.of(cost, options, args, arrays)
    except OutOfTime:
        return stand_in()


def solve(task: Task, arrays: list, controls: Controls) -> Result:
    """Do as `minimize`, from the arrays of a user's start."""
    if not is_direct((task, arrays)):
        controls.check_traced()
        return run_compiled(solve_in_a_program, task, arrays, controls.progress)
    bar = StepBar() if controls.progress else None
    monitor = Monitor(controls.deadline, controls.callback, bar)

    def so_far() -> Result:
        result = monitor.result() if monitor.has_begun else unstarted(task, arrays, Status.STOPPED)
        return for_the_user(ended(result, Status.STOPPED))

    with bar or contextlib.nullcontext(), interruptible(so_far):
        placement = Placement(controls, task, arrays)
        result = solve_directly(snapshot(task), arrays, placement, monitor)
    status = xp.fetched(result.status)
    if status == Status.INVALID_START:
        check_projectable(task.space, arrays, "x0")
    if status == Status.NON_FINITE and (jax.debug_nans.value or jax.debug_infs.value):
        # The solver's own programs run without those checks. Here JAX can name the operation.
        jax.grad(lambda x: task.cost(x)[0])(task.space.pack(jax.tree.leaves(result.point)))
    if xp.is_host(result.status) and any(map(is_on_a_mesh, arrays)):
        places = task.space.structure.unflatten(getattr(x, "sharding", None) for x in arrays)
        result = dataclasses.replace(result, point=jax.device_put(result.point, places))
    return for_the_user(result)
