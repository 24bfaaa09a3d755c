"""What a solve returns."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .. import _arrays as xp
from .._types import Point, PyTree
from .._values import is_key, is_traced, static, value_class
from ..tracing.host import run_on_host, suits_host, to_device
from .history import History
from .status import Cause, Status, message

if TYPE_CHECKING:
    import pandas

__all__ = ["Cause", "History", "Result", "Status"]  # stored results name them here

TURNED = ", then Newton"  # ends the name of a method that has turned to Newton's


@value_class
class Result:
    """The outcome of a solve, or of a batch of solves along leading axes. It is a pytree.

    Attributes:
        point: The last good iterate, with the structure and dtype of the start.
        value: The cost at `point`, with the terms.
        aux: The cost's auxiliary output at `point`, or `None`.
        grad_norm: The norm of the Riemannian gradient there; with terms, of the Lagrangian's.
        feasibility: ‖UᴴU − I‖_F at `point`.
        steps: The number of accepted steps.
        evaluations: The calls of the cost with its gradient, and of its Hessian product.
        status: A `Status` code, as an integer array.
        history: A `History`, or `None`.
        method: The name of the method that ran. That of a batch ends in ", then Newton" if any
            start turned to Newton's method, and `batch[i].method` is that of one start.
        duals: The multipliers of each term, in the shape of what it applies to.

    Example:
        >>> result = sx.minimize(jnp.sum, jnp.eye(4, 1))
        >>> print(result.converged, f"{result.value:.4f}")
        True -2.0000
    """

    point: Point
    value: Array
    aux: PyTree
    grad_norm: Array
    feasibility: Array
    steps: Array
    evaluations: Array
    status: Array
    history: History | None
    method: str = static()
    cause: Array | None = None  # a `Cause`, for the message
    duals: tuple = ()
    breach: Array | None = None  # the violation, if there are terms
    has_turned: Array | None = None  # to Newton's method, in a batch where only some starts have

    @property
    def violation(self) -> Array:
        """The largest violation of a constraint in `terms`, in that constraint's units."""
        return xp.zeros_like(self.feasibility) if self.breach is None else self.breach

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`, as a boolean array."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """The cause of the status and its remedy; for a batch, one line for each status."""
        if is_traced(self.status):
            return "The status is not known under jit or vmap. Return the result, and ask then."
        dtypes = {jnp.finfo(x.dtype).bits for x in jax.tree.leaves((self.point, self.value))}
        causes = np.broadcast_to(0 if self.cause is None else self.cause, np.shape(self.status))
        codes, counts = np.unique(256 * np.asarray(self.status) + causes, return_counts=True)
        lines = [message(*divmod(int(code), 256), dtypes == {64}) for code in codes]
        if np.ndim(self.status) == 0:
            return lines[0]
        total = np.size(self.status)
        return "\n".join(f"{n} of {total}: {line}" for n, line in zip(counts, lines, strict=True))

    def __getitem__(self, which: ArrayLike | slice | tuple) -> "Result":
        """Return members of a batch, with NumPy's indexing on its leading axes."""
        shape, axes = np.shape(self.status), np.ndim(self.status)
        if not axes:
            raise TypeError("This is the result of one solve. Only a batch can be indexed.")
        numbers = np.arange(np.size(self.status)).reshape(shape)
        rows = jnp.asarray(numbers)[which] if is_traced(which) else numbers[which]  # type: ignore[index]
        flat = jax.tree.map(lambda x: x.reshape(numbers.size, *x.shape[axes:]), self)
        return with_true_method(trim_history(jax.tree.map(lambda x: x[rows], flat)))

    def best(self) -> "Result":
        """Return the solve of a batch with the lowest value, skipping those that failed.

        A solve that stalled or was cut short still holds a good point, so it takes part; a
        converged one is preferred when the values agree to rounding, or if the other violates a
        constraint. If all failed this raises a `ValueError`, or under `jit` returns the first with
        its status.
        """
        if not xp.is_host(self.status) and suits_host(self):  # or each operation would be compiled
            return to_device(run_on_host(Result.best, self))
        axes = np.ndim(self.status)
        flat = jax.tree.map(lambda x: x.reshape(np.size(self.status), *x.shape[axes:]), self)
        failed = (flat.status > Status.STALLED.value) & (flat.status < Status.STOPPED.value)
        usable = ~failed & (flat.status != Status.INFEASIBLE.value) & xp.isfinite(flat.value)
        if not is_traced(usable) and not usable.any():
            raise ValueError(f"All {usable.size} starts failed, so none is best.\n{self.message}")
        rounding = 100 * float(jnp.finfo(flat.value.dtype).eps) * abs(flat.value)
        score = xp.where(flat.converged, flat.value, flat.value + rounding)
        sound = usable & (flat.converged | (flat.violation == 0))
        score = xp.where(
            sound.any(), xp.where(sound, score, jnp.inf), flat.violation.astype(score.dtype)
        )
        index = xp.where(usable, score, jnp.inf).argmin()
        return with_true_method(trim_history(jax.tree.map(lambda x: x[index], flat)))

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a row for each solve, with a column for each number, also for those in `aux`."""
        names = "value grad_norm feasibility violation steps evaluations converged".split()  # noqa: SIM905
        columns = {name: np.ravel(getattr(self, name)) for name in names}
        columns["status"] = np.array([x.name for x in Status])[np.ravel(self.status)]
        for path, x in jax.tree.leaves_with_path({"aux": self.aux}):
            if np.shape(x) == np.shape(self.status) and not is_key(x.dtype):
                columns[jax.tree_util.keystr(path, simple=True, separator=".")] = np.ravel(x)
        return data_frame(columns, "start")

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray | np.generic):
            return f"Result({self.method}, status={self.status})"
        if np.ndim(self.status) == 0:
            breach = "" if self.breach is None else f", violation {float(self.breach):.2g}"
            return (
                f"Result of {self.method}: {self.message}\n"
                f"  value {float(self.value):.10g}, grad_norm {float(self.grad_norm):.2g}, "
                f"feasibility {float(self.feasibility):.2g}{breach}\n"
                f"  {self.steps} steps, {self.evaluations} evaluations"
            )
        lines = [f"Result of {self.method} for a batch of shape {np.shape(self.status)}:"]
        lines += self.message.splitlines()
        values = np.asarray(self.value)[np.isfinite(self.value)]
        if values.size:
            lines.append(f"values from {values.min():.10g} to {values.max():.10g}")
        return "\n  ".join(lines)


def data_frame(columns: dict[str, np.ndarray], index: str) -> "pandas.DataFrame":
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_pandas needs pandas: pip install pandas") from error
    return pandas.DataFrame({key: np.array(x) for key, x in columns.items()}).rename_axis(index)


def with_true_method(result: Result) -> Result:
    """Name the method of solves that have all turned to Newton's, or of which none has."""
    if result.has_turned is None or is_traced(result):
        return result
    flags = np.asarray(result.has_turned)
    method = result.method.removesuffix(TURNED) + TURNED * bool(flags.any())
    is_mixed = flags.any() and not flags.all()
    return dataclasses.replace(
        result, method=method, has_turned=result.has_turned if is_mixed else None
    )


def trim_history(result: Result) -> Result:
    """Cut off the entries of the history that no solve used, if the steps are known."""
    if result.history is None or is_traced(result):
        return result
    used = (slice(None),) * np.ndim(result.steps) + (
        slice(np.max(np.asarray(result.steps), initial=0) + 1),
    )
    # Slicing in JAX would compile a program for each new length.
    history = jax.tree.map(lambda x: np.array(np.asarray(x)[used]), result.history)
    history = history if xp.is_host(result.steps) else jax.device_put(history)
    return dataclasses.replace(result, history=history)
