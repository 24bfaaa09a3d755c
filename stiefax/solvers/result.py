"""What a solve returns."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._values import is_traced, static, value_class
from ..geometry.points import ENABLE_FLOAT64


class Status(enum.IntEnum):
    """Why a solve ended. `Result.message` gives the remedy.

    Attributes:
        CONVERGED: The gradient is within the tolerance.
        MAX_STEPS: The steps ran out.
        STALLED: No step makes progress, mostly because the dtype cannot reach the tolerance.
        NON_FINITE: The cost or its gradient is NaN or infinite at the start or along every step.
        INVALID_START: The start is rank-deficient or not finite.
        INVALID_OPTION: A traced tolerance or `max_steps` is negative or NaN.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NON_FINITE = 3
    INVALID_START = 4
    INVALID_OPTION = 5


_MESSAGES = {
    Status.CONVERGED: "Converged: the gradient is within the tolerance.",
    Status.MAX_STEPS: (
        "Reached max_steps before the tolerance. Raise max_steps, continue from result.point, "
        "or try another method or a preconditioner."
    ),
    Status.STALLED: (
        "Stalled: no step makes progress. If grad_norm is small, {rounding}. "
        "If it is not, check that the cost is smooth and that its gradient is right."
    ),
    Status.NON_FINITE: (
        "The cost or its gradient is not finite (NaN or infinity) at the start, or along every "
        "step from the last good point. Look for a log, square root or division out of its domain."
    ),
    Status.INVALID_START: (
        "The start is rank-deficient or not finite. Use a finite start of full rank, "
        "such as stiefax.random_point(key, shape)."
    ),
    Status.INVALID_OPTION: "rtol, atol or max_steps is negative or NaN. Pass numbers of 0 or more.",
}


class History(NamedTuple):
    """The course of a solve. Entry k describes the iterate after k steps; entry 0 is the start.

    A direct call gives `steps + 1` entries. Under `jit` or `vmap` there are `max_steps + 1`, and
    in a batch as many as the longest run needs; the unused entries are NaN.

    Attributes:
        value: The cost.
        grad_norm: ‖∂G‖_F.
        step_size: The step that led here: λ for `SteepestDescent`, and its norm for other methods.
        point: The iterates with `history="points"`, and otherwise `None`.
    """

    value: Array
    grad_norm: Array
    step_size: Array
    point: Any


@value_class
class Result:
    """The outcome of a solve, or of a batch of solves along leading axes. It is a pytree.

    Attributes:
        point: The last good iterate, with the structure and dtype of the start.
        value: The cost at `point`.
        aux: The cost's auxiliary output at `point`, or `None`.
        grad_norm: ‖∂G‖_F at `point`.
        feasibility: ‖UᴴU − I‖_F at `point`.
        steps: The number of accepted steps.
        evaluations: Evaluations of the cost with its gradient. A Hessian product counts as one.
        status: A `Status` code, as an integer array.
        history: A `History`, or `None`.
        method: The name of the method that ran.
    """

    point: Any
    value: Array
    aux: Any
    grad_norm: Array
    feasibility: Array
    steps: Array
    evaluations: Array
    status: Array
    history: History | None
    method: str = static()

    @property
    def converged(self) -> Array:
        """Whether the gradient is within the tolerance, as a boolean array."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """The cause of the status and its remedy; for a batch, one line for each status."""
        if is_traced(self.status):
            return "The status is not known under jit or vmap. Return the result, and ask then."
        dtypes = {jnp.finfo(x.dtype).bits for x in jax.tree.leaves((self.point, self.value))}
        rounding = "the tolerance is beyond the precision of " + (
            "float64: loosen rtol or atol"
            if dtypes == {64}
            else f"float32: loosen it, or use float64 ({ENABLE_FLOAT64})"
        )
        codes, counts = np.unique(self.status, return_counts=True)
        lines = [_MESSAGES[Status(code)].format(rounding=rounding) for code in codes]
        if np.ndim(self.status) == 0:
            return lines[0]
        total = np.size(self.status)
        return "\n".join(f"{n} of {total}: {line}" for n, line in zip(counts, lines, strict=True))

    def best(self) -> "Result":
        """Return the solve of a batch with the lowest value, skipping those that failed.

        A solve that stalled or ran out of steps still holds a good point, so it takes part; a
        converged one is preferred when the values agree to rounding. If all failed this raises a
        `ValueError`, or under `jit` returns the first with its status.
        """
        axes = np.ndim(self.status)
        flat = jax.tree.map(lambda x: x.reshape(np.size(self.status), *x.shape[axes:]), self)
        usable = (flat.status <= Status.STALLED.value) & jnp.isfinite(flat.value)
        if not is_traced(usable) and not usable.any():
            raise ValueError(f"All {usable.size} starts failed, so none is best.\n{self.message}")
        rounding = 100 * float(jnp.finfo(flat.value.dtype).eps) * jnp.abs(flat.value)
        score = jnp.where(flat.converged, flat.value, flat.value + rounding)
        index = jnp.argmin(jnp.where(usable, score, jnp.inf))
        return trim_history(jax.tree.map(lambda x: x[index], flat))

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray | np.generic):
            return f"Result({self.method}, status={self.status})"
        if np.ndim(self.status) == 0:
            return (
                f"Result of {self.method}: {self.message}\n"
                f"  value {float(self.value):.10g}, grad_norm {float(self.grad_norm):.2g}, "
                f"feasibility {float(self.feasibility):.2g}\n"
                f"  {self.steps} steps, {self.evaluations} evaluations"
            )
        lines = [f"Result of {self.method} for a batch of shape {np.shape(self.status)}:"]
        lines += self.message.splitlines()
        values = np.asarray(self.value)[np.isfinite(self.value)]
        if values.size:
            lines.append(f"values from {values.min():.10g} to {values.max():.10g}")
        return "\n  ".join(lines)


def trim_history(result: Result) -> Result:
    """Cut off the entries of the history that no solve used, if the steps are known."""
    if result.history is None or is_traced(result):
        return result
    used = (slice(None),) * np.ndim(result.steps) + (slice(np.max(np.asarray(result.steps)) + 1),)
    # Slicing in JAX would compile a program for each new length.
    history = jax.tree.map(lambda x: jax.device_put(np.array(np.asarray(x)[used])), result.history)
    return Result(**{**vars(result), "history": history})
