"""Keep the derivative of a largest or smallest entry right, however XLA fuses the program.

JAX finds the entry by comparing the array with the result. XLA may compute the array anew for that
comparison, with other products merged into their sums, and so with other last bits. Then no entry
matches, and the derivative is wrong or NaN. The rewrites and options here make that more frequent.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from ..tracing.jaxprs import nested
from .equations import understood
from .jaxprs import bind, evaluate

_SEARCHES: dict[str, tuple[Callable, Callable]] = {
    "reduce_max": (lax.reduce_max, jnp.argmax),
    "reduce_min": (lax.reduce_min, jnp.argmin),
}
_PROGRAMS = {"jit": "jaxpr", "scan": "jaxpr", "cond": "branches"}


def run_jaxpr(plain: Callable, jaxpr: Any, inputs: list) -> list:
    if not _has_extremes(jaxpr.eqns):
        return plain(jaxpr, inputs)
    return evaluate(ClosedJaxpr(jaxpr, []), inputs, apply)


def _has_extremes(equations: Iterable) -> bool:
    return any(map(_is_extreme, nested(equations)))


def _is_extreme(equation: Any) -> bool:
    return understood(equation) in _SEARCHES and jnp.issubdtype(
        equation.invars[0].aval.dtype, jnp.floating
    )


def apply(equation: Any, inputs: Sequence) -> list:
    """Do an equation, with the safe derivative for each extreme in it."""
    name = understood(equation)
    if _is_extreme(equation):
        return [_extreme(inputs[0], name, tuple(equation.params["axes"]))]
    if name in _PROGRAMS and _has_extremes([equation]):
        key = _PROGRAMS[name]
        return bind(equation, inputs, **{key: jax.tree.map(_retraced, equation.params[key])})
    return bind(equation, inputs)


def _retraced(program: Any) -> Any:
    return jax.make_jaxpr(lambda *inputs: evaluate(program, inputs, apply))(*program.in_avals)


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
