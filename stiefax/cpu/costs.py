"""In a user's function, multiply a large matrix by a thin one in transposed form."""

import functools
from collections.abc import Callable

import jax
from jax import Array, lax

from ..tracing.extremes import safe_extreme
from ..tracing.interpreter import bind, evaluate, substituted
from ..tracing.jaxprs import Equation, Jaxpr
from .equations import understood
from .jaxprs import kept_axes

_LARGE = 128  # rows and columns of a matrix, up to which `products` has a faster form
_THIN = 8  # times as many rows as columns, from which the gain outweighs two transposes


def run_jaxpr(plain: Callable, jaxpr: Jaxpr, inputs: list) -> list:
    rule = functools.partial(substituted, lambda x: _by_rows(x) or safe_extreme(x))
    return evaluate(jaxpr, inputs, rule)


def _by_rows(equation: Equation) -> Callable[..., Array] | None:
    """Return a product of a large matrix A and a thin U as (UᵀAᵀ)ᵀ, if the equation is one.

    XLA's library runs that two or three times as fast, and its derivative too. The barriers keep
    XLA from folding the transposes back in.
    """
    if understood(equation) != "dot_general" or not jax.sharding.get_abstract_mesh().empty:
        return None
    shapes, kept = [x.aval.shape for x in equation.invars], kept_axes(equation)
    summed, stacked = equation.params["dimension_numbers"]
    if stacked[0] or any(len(x) != 2 for x in shapes) or len(summed[0]) != 1:
        return None
    sides = [shape[axis] for shape, (axis,) in zip(shapes, kept, strict=True)]
    thin, length = int(sides[1] < sides[0]), shapes[0][summed[0][0]]
    shortest = min(length, sides[1 - thin])  # of the other factor's sides
    if shortest <= _LARGE or not 1 < sides[thin] <= shortest / _THIN:
        return None

    def product(*factors: Array) -> Array:
        rows = lax.optimization_barrier(factors[thin].transpose(*kept[thin], *summed[thin]))
        axes = ((1,), summed[1 - thin]), ((), ())
        (result,) = bind(equation, [rows, factors[1 - thin]], dimension_numbers=axes)
        return lax.optimization_barrier(result).T if thin else lax.optimization_barrier(result)

    return product
