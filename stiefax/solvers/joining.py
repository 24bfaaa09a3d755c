"""Make one batch of several results."""

import dataclasses
from collections.abc import Callable, Iterable

import jax
import numpy as np
from jax import Array

from .. import _arrays as xp
from .._types import Point
from ..tracing.host import to_host
from .result import TURNED, Result, with_true_method


def concatenate(results: Iterable[Result]) -> Result:
    """Join batches along their first axis. The result of one solve counts as a batch of one.

    Args:
        results: Those of one problem, such as the parts of a job array.

    Returns:
        One batch, in their order. Shorter histories are filled up with NaN.

    Example:
        >>> parts = [sx.multistart(jnp.sum, jnp.ones((count, 4))) for count in (2, 3)]
        >>> print(sx.concatenate(parts).value.shape)
        (5,)
    """
    parts = [results] if isinstance(results, Result) else list(results)
    if not parts or not all(isinstance(x, Result) for x in parts):
        found = sorted({type(x).__name__ for x in parts})
        raise (TypeError if parts else ValueError)(f"concatenate needs Results, but got {found}.")
    method = " or ".join(dict.fromkeys(x.method.removesuffix(TURNED) for x in parts))
    length = max(x.history.value.shape[-1] if x.history else 0 for x in parts)
    parts = [alike(to_host(x), method, length) for x in parts]
    forms = [jax.tree.map(lambda x: x.shape[1:], part) for part in parts]
    for i, form in enumerate(forms):
        if differing := [name for name, x in vars(form).items() if x != getattr(forms[0], name)]:
            raise ValueError(
                f"Results 0 and {i} differ in the structure or the shapes of their "
                f"{' and '.join(differing)}, so they cannot form one batch."
            )
    joined = with_true_method(jax.tree.map(lambda *x: xp.concatenate(list(x), axis=0), *parts))
    return jax.tree.map(_placed, joined)


def alike(result: Result, method: str, length: int) -> Result:
    """Return a batch with all optional fields, this name, and a history of this length."""
    status, history = result.status, result.history
    has_turned = xp.full(np.shape(status), result.method.endswith(TURNED), np.dtype(bool), status)

    def padded(x: Array) -> Array:
        widths = [(0, 0)] * x.ndim
        widths[np.ndim(status)] = 0, length - x.shape[np.ndim(status)]
        return xp.namespace(x).pad(x, widths, constant_values=np.nan)

    result = dataclasses.replace(
        result,
        method=method,
        history=jax.tree.map(padded, history),
        cause=0 * status if result.cause is None else result.cause,
        has_turned=has_turned if result.has_turned is None else result.has_turned,
    )
    return result if np.ndim(status) else jax.tree.map(lambda x: x[None], result)


def with_points(result: Result, change: Callable[[Point], Point]) -> Result:
    """Apply a function to the point, and to all else that has its structure."""
    history = result.history
    if history is not None and history.point is not None:
        history = history._replace(point=change(history.point))
    duals = tuple(
        x if isinstance(x, jax.Array | np.ndarray | np.generic) else change(x) for x in result.duals
    )
    return dataclasses.replace(result, point=change(result.point), history=history, duals=duals)


def _placed(x: Array) -> Array:
    """A float64 array that was loaded stays in NumPy if JAX would narrow it."""
    return jax.device_put(x) if jax.dtypes.canonicalize_dtype(x.dtype, True) == x.dtype else x
