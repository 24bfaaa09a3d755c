"""Speed up the product of a large matrix and a thin one, which is most of many costs, on a CPU.

XLA multiplies fastest when the thin factor comes first and is held as rows. Left to itself it
computes the gradient of AU as AᵀX instead, which can take three times as long.
"""

from collections.abc import Callable
from typing import Any

from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from .equations import understood
from .jaxprs import bind, evaluate
from .rolling import is_long, run_rolled

_THIN = 32  # the most columns of a thin matrix
_LARGE = 256  # the fewest rows and columns of a large one


def run_jaxpr(plain: Callable, jaxpr: Any, inputs: list) -> list:
    if is_long(jaxpr):
        return run_rolled(jaxpr, inputs, _apply)
    if not any(map(_thin_operand, jaxpr.eqns)):
        return plain(jaxpr, inputs)
    return evaluate(ClosedJaxpr(jaxpr, []), inputs, _apply)


def as_written(product: Callable[[Array], Array], rows: Array) -> Array:
    """Return `product(rows)`. XLA may fold no transpose into it, nor into its derivatives."""
    return lax.optimization_barrier(product(lax.optimization_barrier(rows)))


def _apply(equation: Any, arrays: list) -> list:
    """Do an equation, in the fast form if it is a thin product."""
    if side := _thin_operand(equation):
        return [_product(equation, arrays, side == "right")]
    return bind(equation, arrays)


def _thin_operand(equation: Any) -> str | None:
    """Return the side of the thin factor, if this is a product of a large and a thin matrix."""
    if understood(equation) != "dot_general":
        return None
    shapes = [x.aval.shape for x in equation.invars]
    summed, stacked = equation.params["dimension_numbers"]
    if stacked[0] or len(summed[0]) != 1 or any(len(shape) != 2 for shape in shapes):
        return None
    for side, thin, large in ("left", 0, 1), ("right", 1, 0):
        if 1 < shapes[thin][1 - summed[thin][0]] <= _THIN and min(shapes[large]) >= _LARGE:
            return side
    return None


def _product(equation: Any, arrays: list, thin_is_right: bool) -> Array:
    order = -1 if thin_is_right else 1
    thin, large = arrays[::order]
    (axis,), large_axes = equation.params["dimension_numbers"][0][::order]
    numbers = ((1,), large_axes), ((), ())
    rows = as_written(
        lambda rows: bind(equation, (rows, large), dimension_numbers=numbers)[0],
        thin if axis == 1 else thin.T,
    )
    return rows.T if thin_is_right else rows
