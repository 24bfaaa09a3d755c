"""The public entry to the loop: check the arguments, run, and report a bad start."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._sharding import partitioned_by_compiler
from ..geometry.points import check_projectable
from ..methods.base import Method
from ..terms.kinds import Term
from ..terms.task import task_with
from ..tracing.compiling import is_direct, run_compiled
from .implicit import differentiable_solve
from .preparation import prepare
from .result import Result, Status
from .settings import make_settings
from .watching import deadline_after, refuse_when_traced, watched


@partitioned_by_compiler
def minimize(
    cost: Callable,
    x0: Any,
    args: Any = (),
    *,
    method: Method | None = None,
    constrained: Any = None,
    terms: Sequence[Term] = (),
    rtol: Any = None,
    atol: Any = 0.0,
    max_steps: Any = 10_000,
    max_evaluations: Any = None,
    max_time: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    has_aux: bool = False,
    history: bool | str = False,
    progress: bool = False,
) -> Result:
    """Minimise `cost(x, *args)` over points x with orthonormal columns.

    It works under `jit` and `vmap`. `jax.grad` and `jax.jvp` give the derivatives of `point`,
    `value` and `aux` with respect to the cost's data.

    Args:
        cost: A JAX function that returns a real scalar.
        x0: The start: an array or a pytree of arrays, real or complex. It is first projected on
            the manifold, so it only needs full rank.
        args: Further arguments of the cost. Anything but a tuple is taken as one argument.
        method: `LBFGS`, `ConjugateGradient`, `TrustRegion` or `SteepestDescent`. The default is
            an L-BFGS that takes a longer memory if the solve proves hard.
        constrained: Which leaves are constrained: a pytree prefix of `x0` with leaves `True`,
            `False` or a mark, or a function from `x0` to one. By default all are.
        terms: Non-smooth terms to add to the cost, and further constraints: see `stiefax.terms`.
        rtol: Stop when ‖∂G‖ is this small a part of the gradient's own scale at the point. The
            default is 1e-9 in float64 and 5e-6 in float32, with a check that the minimum is near;
            or 0 if `atol` is given.
        atol: Stop when ‖∂G‖_F ≤ atol. With `rtol=0, atol=0` the solve takes `max_steps` steps.
        max_steps: The most steps to accept.
        max_evaluations: The most evaluations of the cost, Hessian products included.
        max_time: The most seconds, compilation included. Only for a direct call.
        callback: Called with a `Result` after each accepted step. If it returns true or raises
            `StopIteration`, the solve ends as `Status.STOPPED`. Only for a direct call.
        has_aux: Whether the cost returns a pair `(value, aux)`.
        history: `True` records each step in `Result.history`; `"points"` adds the iterates.
        progress: Whether to show a progress bar.

    Raises:
        ValueError: If the start is empty, not finite or rank-deficient. Under `jit` or `vmap`
            the last two give `Status.INVALID_START` instead.
        KeyboardInterrupt: On Ctrl-C. Its attribute `result` holds the last good point.
    """
    deadline = deadline_after(max_time)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of a Result, but it is {callback!r}.")
    objective, arrays = prepare(cost, x0, args, constrained, has_aux)
    space = objective.space
    settings = make_settings(space, rtol, atol, max_steps, max_evaluations, history)
    task = task_with(terms, objective, args, method, settings)
    if not is_direct((task, arrays)):
        refuse_when_traced(callback=callback, max_time=max_time)
        settings = dataclasses.replace(settings, progress=bool(progress))
        task = dataclasses.replace(task, settings=settings)
        return run_compiled(differentiable_solve, task, arrays)
    result = watched(task, arrays, callback, deadline, progress)
    if np.asarray(result.status) == Status.INVALID_START:
        check_projectable(space, arrays, "x0")
    return result
