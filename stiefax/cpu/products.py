"""Write small products in the one form that XLA vectorises without a library.

That form is (m×k)(k×n), real and with neither factor transposed. Inside a kernel, any other product
of matrices becomes three scalar loops.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from ..tracing.interpreter import bind, evaluate, retraced
from ..tracing.jaxprs import Equation, nested
from .equations import understood
from .jaxprs import callee, kept_axes

_LONG, _SHORT = 128, 32  # XLA's limits on all sides of such a product, and on one of m and n
_TINY = 400  # multiplications, which are quick in any form


def is_quick(product: Equation) -> bool:
    """Tell whether a `dot_general` is as fast inside a kernel as outside."""
    m, k, n = sides(product)
    return m * k * n <= _TINY or min(m, k, n) == 1 or _is_tiled(product)


def apply(equation: Equation, inputs: list) -> list:
    """Do an equation with the products in it, at any depth, in that form."""
    if _is_tiled(equation):
        return _tiled(equation, *inputs)
    if not understood(equation) or not any(map(_is_tiled, nested([equation]))):
        return bind(equation, inputs)
    if program := callee(equation):
        return evaluate(program, inputs, apply)
    keys = {"cond_jaxpr", "body_jaxpr", "jaxpr", "branches"} & equation.params.keys()
    bodies = {key: equation.params[key] for key in keys}
    return bind(equation, inputs, **jax.tree.map(lambda body: retraced(body, apply), bodies))


def sides(product: Equation) -> tuple[int, int, int]:
    """Return m, k and n."""
    left, right = (x.aval.shape for x in product.invars)
    (rows, columns), summed = kept_axes(product), product.params["dimension_numbers"][0][0]
    parts = (left, rows), (left, summed), (right, columns)
    m, k, n = (math.prod(shape[axis] for axis in axes) for shape, axes in parts)
    return m, k, n


def _is_tiled(equation: Equation) -> bool:
    if understood(equation) != "dot_general":
        return False
    m, k, n = sides(equation)
    dtypes = {x.aval.dtype.name for x in (*equation.invars, *equation.outvars)}
    fits = min(m, k, n) > 1 and min(m, n) <= _SHORT and max(m, k, n) <= _LONG
    return fits and dtypes in ({"float32"}, {"float64"})


def _tiled(product: Equation, X: jax.Array, Y: jax.Array) -> list:
    (m, k, n), (summed, stacked) = sides(product), product.params["dimension_numbers"]
    stack, (rows, columns) = [X.shape[axis] for axis in stacked[0]], kept_axes(product)

    def formed(factor: jax.Array, order: list[int], *shape: int) -> jax.Array:
        factor = lax.reshape(lax.transpose(factor, order), (*stack, *shape))
        return lax.optimization_barrier(factor)  # or XLA folds a transpose into the product

    X = formed(X, [*stacked[0], *rows, *summed[0]], m, k)
    Y = formed(Y, [*stacked[1], *summed[1], *columns], k, n)
    axes = tuple(range(len(stack)))
    numbers = ((len(stack) + 1,), (len(stack),)), (axes, axes)
    (result,) = bind(product, [X, Y], dimension_numbers=numbers)
    return [jnp.reshape(lax.optimization_barrier(result), product.outvars[0].aval.shape)]
