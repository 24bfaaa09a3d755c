"""Keep the derivative of a largest or smallest entry right, however XLA fuses the program.

JAX finds the entry by comparing the array with the result. XLA may compute the array anew for that
comparison, with other products merged into their sums, and so with other last bits. Then no entry
matches, and the derivative is wrong or NaN.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .jaxprs import Equation

_SEARCHES: dict[str, tuple[Callable, Callable]] = {
    "reduce_max": (lax.reduce_max, jnp.argmax),
    "reduce_min": (lax.reduce_min, jnp.argmin),
}


def safe_extreme(equation: Equation) -> Callable[..., Array] | None:
    """Return the operation with the safe derivative, if the equation takes an extreme."""
    name = equation.primitive.name
    if name not in (*_SEARCHES, "max", "min"):
        return None
    form = equation.outvars[0].aval
    if not jnp.issubdtype(form.dtype, jnp.floating):
        return None
    if name in _SEARCHES:
        return lambda x: _extreme(x, name, tuple(equation.params["axes"]))

    def of_two(*operands: Array) -> Array:
        x, y = (jnp.broadcast_to(jnp.asarray(x, form.dtype), form.shape) for x in operands)
        return _of_two(x, y, name)

    return of_two


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _of_two(x: Array, y: Array, name: str) -> Array:
    return getattr(lax, name)(x, y)


@_of_two.defjvp
def _derivative_of_two(name: str, primals: tuple, tangents: tuple) -> tuple:
    """Compare the operands with each other, and not with the result. A tie gives each a half."""
    (x, y), (dx, dy) = primals, tangents
    is_first, is_second = (x > y, x < y) if name == "max" else (x < y, x > y)
    share = jnp.where(is_first, 1, jnp.where(is_second, 0, jnp.asarray(0.5, x.dtype)))
    return _of_two(x, y, name), share * dx + (1 - share) * dy


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _extreme(x: Array, name: str, axes: tuple[int, ...]) -> Array:
    best, _ = _SEARCHES[name]
    return best(x, axes)


@_extreme.defjvp
def _derivative(name: str, axes: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple:
    """Average over the entries that tie, as JAX does, but always count one found by its index."""
    (x,), (dx,), (best, place) = primals, tangents, _SEARCHES[name]
    found, rest = jnp.ones_like(x, bool), lax.stop_gradient(x)
    for axis in axes:
        found &= lax.broadcasted_iota(int, x.shape, axis) == place(rest, axis, keepdims=True)
        rest = jnp.expand_dims(best(rest, (axis,)), axis)
    weights = (found | (x == rest)).astype(x.dtype)
    return _extreme(x, name, axes), jnp.sum(weights * dx, axes) / jnp.sum(weights, axes)
