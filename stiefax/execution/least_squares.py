"""Nonlinear least squares on the manifold."""

from collections.abc import Callable, Sequence
from typing import Literal

from .._sharding import partitioned_by_compiler
from .._types import Args, Jit, Mask, Point, PyTree, Scalar
from ..methods.base import Method
from ..objectives.entry import takes_cost
from ..objectives.preparation import prepare
from ..objectives.squares import Loss, SumOfSquares
from ..solvers.result import Result
from ..solvers.settings import Options
from ..terms.kinds import Term
from .controls import Controls
from .minimize import solve, task_in_time


@takes_cost
@partitioned_by_compiler
def least_squares(
    residual: Callable[..., PyTree],
    x0: Point,
    args: Args = (),
    *,
    loss: Loss = "linear",
    f_scale: Scalar = 1.0,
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
    """Minimise ½Σ s²ρ(|r|²/s²) over the entries r of `residual(x, *args)`, with s = `f_scale`.

    It takes the steps of Levenberg and Marquardt in a trust region (Moré, 1978), with a dense
    or a sparse matrix as `Newton` does. If neither is affordable, or JAX can differentiate the
    residual only in reverse mode, it takes those of `AdaptiveLBFGS`. Derivatives pass through it
    as through `minimize`.

    Args:
        residual: A JAX function that returns an array or a pytree of arrays, real or complex.
        x0: As for `minimize`.
        args: As for `minimize`.
        loss: ρ, as in SciPy: `"linear"`, `"soft_l1"`, `"huber"`, `"cauchy"` or `"arctan"`. A JAX
            function z ↦ ρ(z) will also do.
        f_scale: The residual at which a robust loss begins to give way.
        method: Any method of `minimize`, in place of that of Levenberg and Marquardt.
        constrained: As for `minimize`: by default every leaf is. `False` gives ordinary parameters.
        terms: As for `minimize`.
        rtol: As for `minimize`.
        atol: As for `minimize`.
        max_steps: As for `minimize`.
        max_evaluations: As for `minimize`.
        max_time: As for `minimize`.
        callback: As for `minimize`.
        has_aux: Whether the function returns a pair `(residual, aux)`.
        history: As for `minimize`.
        progress: As for `minimize`.
        jit: As for `minimize`.

    Returns:
        A `Result`, whose `value` is what SciPy calls the cost.

    Example:
        >>> result = sx.least_squares(lambda u: u - jnp.array([3.0, 4.0]), jnp.ones(2))
        >>> print(f"{result.point[0]:.4f} {result.value:.4f}")
        0.6000 8.0000
    """
    controls = Controls(jit, max_time, callback, progress)
    options = Options(method, terms, rtol, atol, max_steps, max_evaluations, history)
    cost, arrays = prepare(SumOfSquares.of(residual, loss, f_scale), x0, args, constrained, has_aux)
    return solve(task_in_time(cost, options, args, arrays, controls), arrays, controls)
