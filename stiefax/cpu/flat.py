"""Run a small program on flat arrays, with no operation that XLA would hand to a library.

Inside a kernel a loop over a short row becomes scalar code, and one over all entries is vectorised.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from . import unrolled
from .jaxprs import ELEMENTWISE, Loop, bind, callee, evaluate
from .products import sides
from .unrolled import flattened, integer, spread

_COMBINE = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}
_KNOWN = ELEMENTWISE.union(
    _COMBINE,
    """
    broadcast_in_dim closed_call cond custom_jvp_call dynamic_slice iota jit optimization_barrier
    reshape slice squeeze transpose while
    """.split(),  # noqa: SIM905
)


class _Value(NamedTuple):
    array: Array
    turned: Array | None = None  # the array with its last two axes swapped, if that is at hand


def suits(equations: list) -> bool:
    """Tell from all its equations, at every depth, whether `run` can do a program and gains by it.

    Without a product of matrices XLA calls no library, and does as well by itself.
    """
    return all(map(_is_known, equations)) and any(map(_is_matmul, equations))


def _is_known(equation: Any) -> bool:
    name = equation.primitive.name
    if _is_matmul(equation):
        result = equation.outvars[0].aval
        stack = math.prod(result.shape[:-2])
        return unrolled.fits_one_thread(stack, sides(equation), result.dtype.itemsize)
    if name == "scan":  # as a counted loop, which takes no slices and stacks no results
        body = equation.params["jaxpr"]
        outer, inner = (*equation.invars, *equation.outvars), (*body.in_avals, *body.out_avals)
        return all(x.aval.shape == y.shape for x, y in zip(outer, inner, strict=True))
    return name in _KNOWN or _is_matvec(equation)


def _is_matmul(equation: Any) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    rank = equation.outvars[0].aval.ndim
    numbers = ((rank - 1,), (rank - 2,)), (tuple(range(rank - 2)),) * 2
    same_rank = all(x.aval.ndim == rank for x in equation.invars)
    return same_rank and equation.params["dimension_numbers"] == numbers


def _is_matvec(equation: Any) -> bool:
    """Recognise two rows times a vector, which is how a lean norm takes its sum."""
    if equation.primitive.name != "dot_general":
        return False
    matrix, vector = (x.aval.shape for x in equation.invars)
    return matrix == (2, *vector) and equation.params["dimension_numbers"] == (
        ((1,), (0,)),
        ((), ()),
    )


def run(program: Any, inputs: Sequence[Array]) -> list[Array]:
    """Return the flat outputs of a closed jaxpr for flat inputs."""
    return [x.array for x in _run(program, list(map(_Value, inputs)))]


def _run(program: Any, inputs: list[_Value]) -> list[_Value]:
    return evaluate(program, inputs, _apply, _constant)


def _constant(x: Any) -> _Value:
    counts = jnp.ndim(x) == 0 and jnp.result_type(x) == jnp.int32 and int(x) in (0, 1)
    return _Value(integer(int(x)) if counts else flattened(x))


def _apply(equation: Any, inputs: list[_Value]) -> list[_Value]:
    name = equation.primitive.name
    if program := callee(equation):
        return _run(program, inputs)
    if name == "optimization_barrier":
        return inputs
    if _is_matmul(equation):
        X, Y = inputs
        left = X.array if X.turned is None else X.turned
        return [_Value(unrolled.product(left, Y.array, sides(equation), left is X.turned))]
    if name == "transpose":
        X, order = inputs[0], equation.params["permutation"]
        swaps = order == (*range(len(order) - 2), len(order) - 1, len(order) - 2)
        result = unrolled.transposed(X.array, equation.invars[0].aval.shape, order)
        return [_Value(result, X.array if swaps else None)]
    rule = _control if name in ("cond", "scan", "while") else _compute
    return list(map(_Value, rule(equation, [x.array for x in inputs])))


def _control(equation: Any, arrays: list[Array]) -> list[Array]:
    name, options = equation.primitive.name, equation.params
    if name == "cond":
        branches = [functools.partial(run, branch) for branch in options["branches"]]
        return lax.switch(arrays[0], branches, arrays[1:])
    if name == "while":
        return Loop.of(equation, arrays).run(run)
    split = len(arrays) - len(equation.outvars)
    return lax.while_loop(
        lambda state: state[0] < integer(options["length"]),
        lambda state: (state[0] + integer(1), run(options["jaxpr"], arrays[:split] + state[1])),
        (integer(0), arrays[split:]),
    )[1]


def _compute(equation: Any, arrays: list[Array]) -> list[Array]:
    name, result = equation.primitive.name, equation.outvars[0].aval
    shapes = [x.aval.shape for x in equation.invars]
    if _is_matvec(equation):
        terms = (flattened(row) * arrays[1] for row in jnp.split(arrays[0], 2))
        return [jnp.stack([unrolled.folded(lax.add, x, 1) for x in terms])]
    if name in _COMBINE:
        axes = equation.params["axes"]
        order = (*axes, *(axis for axis in range(len(shapes[0])) if axis not in axes))
        rows = unrolled.transposed(arrays[0], shapes[0], order)
        return [unrolled.folded(_COMBINE[name], rows, result.size)]
    if name == "broadcast_in_dim" and arrays[0].size == 1:
        return [spread(arrays[0], result.size)]
    shaped = [x.reshape(shape) for x, shape in zip(arrays, shapes, strict=True)]
    if name in ELEMENTWISE:
        return bind(equation, [_stretched(x, result.shape) for x in shaped])
    return list(map(flattened, bind(equation, shaped)))


def _stretched(X: Array, shape: tuple[int, ...]) -> Array:
    if X.size == 1:
        return spread(flattened(X), math.prod(shape))
    return flattened(jnp.broadcast_to(X, shape))
