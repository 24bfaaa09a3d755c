"""Why a solve ended, and what to do about it."""

import enum

from ..geometry.points import ENABLE_FLOAT64


class Status(enum.IntEnum):
    """Why a solve ended. `Result.message` gives the remedy.

    Attributes:
        CONVERGED: The point is within the tolerance.
        MAX_STEPS: The steps ran out.
        STALLED: No step makes progress, mostly because the dtype cannot reach the tolerance.
        NON_FINITE: The cost or its gradient is NaN or infinite at the start or along every step.
        INVALID_START: The start is rank-deficient or not finite.
        INVALID_OPTION: A traced option, weight or mark is out of its range.
        STOPPED: The callback or Ctrl-C ended it. A callback sees this status until the end.
        MAX_TIME: The time ran out.
        MAX_EVALUATIONS: The evaluations ran out.
        INFEASIBLE: No point that meets the constraints in `terms` was found.

    Example:
        >>> result = sx.minimize(jnp.sum, jnp.eye(4, 1), max_steps=1)
        >>> print(result.status == sx.Status.MAX_STEPS)
        True
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NON_FINITE = 3
    INVALID_START = 4
    INVALID_OPTION = 5
    STOPPED = 6
    MAX_TIME = 7
    MAX_EVALUATIONS = 8
    INFEASIBLE = 9


class Cause(enum.IntEnum):
    """What is known beyond the status. Results store these numbers."""

    NONE = 0
    NAN_GRADIENT = 1
    CRITICAL_START = 2
    PRECISION = 3
    NO_HESSIAN = 4
    NO_ZERO = 5
    MULTIPLIERS = 6
    METRIC = 7
    UNDERFLOW = 8
    WRONG_GRADIENT = 9
    NO_SADDLE = 10
    REGULAR = 11
    SINGULAR = 12
    MAYBE_SINGULAR = 13
    GRADIENT_ONLY = 14
    NAN_DATA = 15
    # Added to any other if the cost may not be smooth. As a static field, it would keep the results
    # of two costs from being stacked.
    KINKS = 64


_GO_ON = "continue from result.point, or try another method or a preconditioner."
_STATUSES = {
    Status.CONVERGED: "Converged: the gradient is within the tolerance.",
    Status.MAX_STEPS: f"Reached max_steps before the tolerance. Raise max_steps, {_GO_ON}",
    Status.STALLED: (
        "Stalled: no step makes progress. If grad_norm is small, {rounding}. "
        "If it is not, check that the cost is smooth, and test its gradient with "
        "stiefax.check_gradient."
    ),
    Status.NON_FINITE: (
        "The cost or its gradient is not finite (NaN or infinity) at the start, or along every "
        "step from the last good point. Look for a log, square root or division out of its domain."
    ),
    Status.INVALID_START: (
        "The start is rank-deficient or not finite. Use a finite start of full rank, "
        "such as stiefax.random_point(key, shape)."
    ),
    Status.INVALID_OPTION: (
        "rtol, atol, max_steps or max_evaluations is negative or NaN: pass numbers of 0 or more. "
        "Or a term's weight is negative, a mark's scale is not positive, or its B is not "
        "symmetric positive definite."
    ),
    Status.STOPPED: "Stopped before the tolerance, by the callback or by Ctrl-C.",
    Status.MAX_TIME: f"Reached max_time before the tolerance. Raise max_time, {_GO_ON}",
    Status.MAX_EVALUATIONS: f"Reached max_evaluations before the tolerance. Raise it, {_GO_ON}",
    Status.INFEASIBLE: (
        "Infeasible: no point that meets the constraints was found. The point is the one with the "
        "least violation. Check that the constraints agree, or try other starts."
    ),
}
_NO_ZERO = (
    "a local minimum of ‖∂G‖ that is not zero. Newton's method meets such traps in any "
    "precision, and no critical point lies in them: to find more, use more starts."
)
_AGREES = "Converged: the gradient is small, and Newton's model finds no lower point nearby."
_WRONG = (
    "the values of the cost contradict its gradient. Test that with stiefax.check_gradient, and "
    "look for a stop_gradient, an index out of range or a mistake in a gradient of your own."
)
_CAUSES = {
    (Status.STALLED, Cause.NO_ZERO): f"Ended in {_NO_ZERO}",
    (Status.MAX_STEPS, Cause.NO_ZERO): f"Reached max_steps, mostly on the way to {_NO_ZERO}",
    (Status.NON_FINITE, Cause.NAN_GRADIENT): (
        "The cost is finite, but its gradient is not finite (NaN or infinity). The usual causes "
        "are norm or sqrt at 0 (write a squared norm as a sum of squares), arccos at 1, repeated "
        "eigenvalues or singular values, and a NaN in the branch that jnp.where does not take."
    ),
    (Status.NON_FINITE, Cause.NAN_DATA): (
        "The cost or its gradient is not finite, and the cost's data hold NaN or infinity. Leave "
        "those entries out, or replace them before any arithmetic: jnp.where afterwards does not "
        "keep them out of the gradient. If they are meant, look for a log, root or division."
    ),
    (Status.CONVERGED, Cause.CRITICAL_START): (
        "Converged at the start, where the gradient is within the tolerance. These settings cannot "
        "rule out a saddle or a maximum: ask stiefax.classify, or use the default method and "
        "tolerance."
    ),
    (Status.CONVERGED, Cause.REGULAR): _AGREES,
    (Status.CONVERGED, Cause.MAYBE_SINGULAR): (
        f"{_AGREES} The Hessian may be singular, as a symmetry of the cost would make it."
    ),
    (Status.CONVERGED, Cause.SINGULAR): (
        f"{_AGREES} The Hessian is singular, as a symmetry of the cost makes it. If "
        "the cost has none, centre or scale the data."
    ),
    (Status.CONVERGED, Cause.GRADIENT_ONLY): (
        "Converged: the gradient is within the tolerance. Nothing else was checked."
    ),
    (Status.CONVERGED, Cause.NO_SADDLE): (
        "Converged: the gradient is within the tolerance, and no negative curvature was found. "
        "The distance to the minimum is checked only with the default rtol or a tighter one."
    ),
    (Status.STALLED, Cause.WRONG_GRADIENT): f"Stalled: {_WRONG}",
    (Status.MAX_STEPS, Cause.WRONG_GRADIENT): f"Reached max_steps, and {_WRONG}",
    (Status.CONVERGED, Cause.NO_HESSIAN): (
        "Converged: the gradient is within the tolerance. The Hessian is not finite there, so a "
        "saddle could not be ruled out."
    ),
    (Status.STALLED, Cause.MULTIPLIERS): (
        "Stalled: the duals of the terms do not settle. A constraint whose gradient vanishes where "
        "it holds has none: write Equal(c) for Equal(c²). If the violation is small, {rounding}."
    ),
    (Status.STALLED, Cause.METRIC): (
        "Stalled: B is ill-conditioned and was not factorised, so a small gradient does not show "
        "that the minimum is near. Pass B as a dense matrix or a sparse one with a narrow band, or "
        "change variables with a factor of your own."
    ),
    (Status.STALLED, Cause.UNDERFLOW): (
        "Stalled: the cost varies so little that its gradient underflows in {dtype}. Multiply the "
        "data by a large factor{remedy}."
    ),
    (Status.STALLED, Cause.PRECISION): (
        "Stalled: the gradient is small, but the cost is too ill-conditioned to pin the minimum "
        "down in {dtype}: centre or scale the data{remedy}."
    ),
    (Status.MAX_STEPS, Cause.PRECISION): (
        "Reached max_steps on a cost that is ill-conditioned for {dtype}: a small gradient did not "
        "pin the minimum down. Raise max_steps, or centre or scale the data{remedy}."
    ),
}
_KINKS = (
    " The cost calls abs, max or norm: if its minimum lies on such a kink, pass that part in "
    "terms=[...], as stiefax.terms.L1, Max or L21."
)


def message(status: int, cause: int, is_double: bool) -> str:
    has_kinks, cause = divmod(cause, Cause.KINKS)
    text = _CAUSES.get((status, cause), _STATUSES[Status(status)])  # type: ignore[arg-type]
    if has_kinks and status in (Status.STALLED, Status.MAX_STEPS) and cause != Cause.NO_ZERO:
        text += _KINKS
    dtype = "float64" if is_double else "float32"
    remedy = "" if is_double else f", or use float64 ({ENABLE_FLOAT64})"
    rounding = f"the tolerance is beyond the precision of {dtype}: loosen rtol or atol{remedy}"
    return text.format(dtype=dtype, remedy=remedy, rounding=rounding)
