"""Speed up the product of a large matrix and a thin one, which is most of many costs, on a CPU.

XLA multiplies fastest when the thin factor comes first and is held as rows. Left to itself it
computes the gradient of AU as AᵀX instead, which can take three times as long.
"""

from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Literal

_THIN = 32  # the most columns of a thin matrix
_LARGE = 256  # the fewest rows and columns of a large one


def has_thin_product(jaxpr: Any) -> bool:
    return jax.default_backend() == "cpu" and any(map(_thin_operand, jaxpr.eqns))


def evaluate(jaxpr: Any, *inputs: Any) -> list:
    """Evaluate a jaxpr, its constants first, with each thin product in the fast form."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(name: Any) -> Any:
        return name.val if isinstance(name, Literal) else values[name]

    for equation in jaxpr.eqns:
        primitive, arrays = equation.primitive, [read(name) for name in equation.invars]
        with equation.ctx.manager:
            if side := _thin_operand(equation):
                result = _product(equation, arrays, side == "right")
            else:
                result = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
        results = result if primitive.multiple_results else [result]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(name) for name in jaxpr.outvars]


def _thin_operand(equation: Any) -> str | None:
    """Return the side of the thin factor, if this is a product of a large and a thin matrix."""
    if equation.primitive.name != "dot_general" or equation.params["out_sharding"] is not None:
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
    options, order = equation.params, -1 if thin_is_right else 1
    (thin, large), ((axis,), large_axes) = arrays[::order], options["dimension_numbers"][0][::order]
    # The barriers keep XLA from folding the transposes back in, here and in the derivatives.
    rows = lax.dot_general(
        lax.optimization_barrier(thin if axis == 1 else thin.T),
        large,
        (((1,), large_axes), ((), ())),
        precision=options["precision"],
        preferred_element_type=options["preferred_element_type"],
    )
    rows = lax.optimization_barrier(rows)
    return rows.T if thin_is_right else rows
