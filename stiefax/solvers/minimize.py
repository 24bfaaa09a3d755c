"""The public entry to the loop: check the arguments, run, and report a bad start."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._values import check_count, check_instance, check_number, is_traced
from ..geometry.points import check_projectable
from ..geometry.retractions import Polar
from ..geometry.space import Space
from ..methods.base import Method
from ..methods.lbfgs.ring import LBFGS
from ..tracing.compiling import run_compiled
from .implicit import differentiable_solve
from .loop import Settings
from .preparation import prepare
from .result import Result, Status, trim_history
from .sharding import partitioned_by_compiler

DEFAULT_METHOD = LBFGS(memory=1, retraction=Polar())
HISTORY_BYTES = 4 * 2**30


@partitioned_by_compiler
def minimize(
    cost: Callable,
    x0: Any,
    args: Any = (),
    *,
    method: Method | None = None,
    constrained: Any = None,
    rtol: Any = None,
    atol: Any = 0.0,
    max_steps: Any = 10_000,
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
            `LBFGS(memory=1, retraction=Polar())`.
        constrained: Which leaves are constrained: a pytree prefix of `x0` with leaves `True`,
            `False` or `Flattened()`, or a function from `x0` to one. By default all are.
        rtol: Stop when ‖∂G‖ is this small a part of the gradient's own scale at the point, which
            makes it roughly the relative distance to the critical point. The default is 1e-9 in
            float64 and 5e-6 in float32, or 0 if `atol` is given.
        atol: Stop when ‖∂G‖_F ≤ atol. With `rtol=0, atol=0` the solve takes `max_steps` steps.
        max_steps: The most steps to accept.
        has_aux: Whether the cost returns a pair `(value, aux)`.
        history: `True` records each step in `Result.history`; `"points"` adds the iterates.
        progress: Whether to show a progress bar.

    Raises:
        ValueError: If the start is empty, not finite or rank-deficient. Under `jit` or `vmap`
            the last two give `Status.INVALID_START` instead.
    """
    objective, arrays = prepare(cost, x0, args, constrained, has_aux)
    space = objective.space
    settings = make_settings(space, rtol, atol, max_steps, history, progress)
    method = choose_method(space, method)
    result = run_compiled(differentiable_solve, objective, arrays, method, settings, work="solve")
    if not is_traced(result.status) and np.asarray(result.status) == Status.INVALID_START:
        check_projectable(space, arrays, "x0")
    return trim_history(result)


def choose_method(space: Space, method: Method | None) -> Method:
    if method is None:
        method = DEFAULT_METHOD
    check_instance("method", method, Method, "LBFGS() or stiefax.SteepestDescent()")
    return method.traced(space)


def checked_rtol(rtol: Any) -> Any:
    if rtol is not None:
        check_number("rtol", rtol, "a non-negative number or None", lambda x: x >= 0)
    return rtol


def make_settings(
    space: Space,
    rtol: Any = None,
    atol: Any = 0.0,
    max_steps: Any = 10_000,
    history: bool | str = False,
    progress: bool = False,
) -> Settings:
    """Check the options of a solve."""
    check_number("atol", atol, "a non-negative number", lambda x: x >= 0)
    if checked_rtol(rtol) is None and (is_traced(atol) or atol > 0):
        rtol = 0.0
    check_count("max_steps", max_steps, 0)
    if history not in (False, True, "points"):
        raise ValueError(f'history must be False, True or "points", but it is {history!r}.')
    if history and is_traced(max_steps):
        raise ValueError("A history needs a max_steps that is not traced, to fix its length.")
    settings = Settings(
        rtol=rtol if rtol is None or is_traced(rtol) else float(rtol),
        atol=atol if is_traced(atol) else float(atol),
        max_steps=max_steps if is_traced(max_steps) else np.array(min(max_steps, 2**31 - 1), "i4"),
        relative=rtol is None or is_traced(rtol) or bool(rtol > 0),
        history=history,
        capacity=int(max_steps) + 1 if history else 0,
        progress=bool(progress),
    )
    check_history_size(space, settings, 1)
    return settings


def history_bytes(space: Space, settings: Settings) -> int:
    point = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in space.leaves)
    return settings.capacity * (3 * space.dtype.itemsize + point * (settings.history == "points"))


def check_history_size(space: Space, settings: Settings, solves: int) -> None:
    if settings.history and (size := solves * history_bytes(space, settings)) > HISTORY_BYTES:
        raise ValueError(
            f"The history would take {size / 2**30:.0f} GiB, because it has room for "
            f"max_steps={settings.capacity - 1} steps. Lower max_steps."
        )
