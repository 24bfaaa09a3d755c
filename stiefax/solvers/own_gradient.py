"""A cost that brings its own gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..geometry.space import Space
from ..tracing.programs import Traced, trace
from .implicit import perturbed


def with_gradient(value_and_gradient: Callable) -> Callable:
    """Make a cost from a function that returns its own value and Euclidean gradient.

    Args:
        value_and_gradient: Maps `(point, *args)` to `(value, gradient)`, as
            `jax.value_and_grad(cost)` would. To run NumPy code, call it in `jax.pure_callback`.

    Returns:
        A cost for any function of stiefax.
    """
    return jax.tree_util.Partial(_own_gradient_cost, _as_pytree(value_and_gradient))


def _as_pytree(function: Callable) -> Callable:
    return jax.tree_util.Partial(function) if jax.tree.leaves(function) == [function] else function


def _own_gradient_cost(value_and_gradient: Callable, point: Any, *args: Any) -> Array:
    space, _ = Space.describe(point, False)
    function = trace(value_and_gradient, (space.example,), args)
    outputs = function.program.outputs
    if not (isinstance(outputs, tuple | list) and len(outputs) == 2):
        raise TypeError("The function given to with_gradient must return (value, gradient).")
    return _own_value(point, function)


@jax.custom_jvp
def _own_value(point: Any, function: Traced) -> Array:
    return function(point)[0]


def _own_value_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (point, function), (point_change, data_change) = primals, tangents
    value, gradient = function(point)
    space, _ = Space.describe(point, False)
    change = jnp.zeros_like(value)
    pairs = zip(
        space.arrays_like(gradient, "the gradient"), jax.tree.leaves(point_change), strict=True
    )
    for g, dx in pairs:
        if not isinstance(dx, SymbolicZero):
            change += jnp.sum(jnp.asarray(g).astype(dx.dtype) * dx).real.astype(value.dtype)
    of_data, data, changes = perturbed(lambda function: function(point)[0], function, data_change)
    if data:
        change += jax.jvp(of_data, (data,), (changes,))[1]
    return value, change


_own_value.defjvp(_own_value_jvp, symbolic_zeros=True)
