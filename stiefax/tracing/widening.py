"""Redo a traced function in float64, without calling the user's code again.

A second trace with float64 switched on could be another function: it draws other random numbers,
and mixes new dtypes with those of arrays that it closes over.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._types import PyTree
from .hints import hint
from .interpreter import bind, evaluate
from .jaxprs import Equation, Jaxpr, callee, is_jaxpr, is_ref, opened
from .programs import Traced, trace


class _Value(NamedTuple):
    array: Array
    varies: bool = False  # with the function's inputs


def widened(function: Traced, example: PyTree) -> Traced:
    """Return a function that was traced for `example` as one of the same arrays in float64.

    What does not depend on them is computed as before. Custom derivatives are dropped. Where the
    program cannot be read, only its input and its output are converted.
    """
    # Under the user's setting, which decides what the data were when they were traced.
    function = Traced(function.program, list(map(jnp.asarray, function.data)))

    def converted(point: PyTree, function: Traced) -> Array:
        return _wide(function(jax.tree.map(lambda x, y: x.astype(y.dtype), point, example)))

    forms = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, wide_dtype(x.dtype)), example)
    with jax.enable_x64(True):
        return _rewritten(function, forms) or trace(converted, (forms,), (function,))


@hint(otherwise=None)
def _rewritten(function: Traced, forms: PyTree) -> Traced:
    def call(point: PyTree, data: list) -> Array:
        values = [*map(_Value, data), *(_Value(x, True) for x in jax.tree.leaves(point))]
        return _run(function.program.jaxpr, values)[0]

    return trace(call, (forms,), (function.data,))


def wide_dtype(dtype: np.dtype) -> np.dtype:
    if not jnp.issubdtype(dtype, jnp.inexact):
        return dtype
    return np.dtype(complex if dtype.kind == "c" else float)


def _wide(x: Array) -> Array:
    form = jax.typeof(x)
    is_float = not is_ref(form) and jnp.issubdtype(form.dtype, jnp.inexact)
    return lax.convert_element_type(x, wide_dtype(form.dtype)) if is_float else x


def _run(program: Jaxpr, inputs: list[_Value]) -> list[Array]:
    return [_wide(x.array) for x in evaluate(program, inputs, _rule, _Value)]


def _rule(equation: Equation, inputs: list[_Value]) -> list[_Value]:
    if (program := callee(equation)) is not None:
        return evaluate(program, inputs, _rule, _Value)
    if not (any(x.varies for x in inputs) or any(is_ref(x.aval) for x in equation.outvars)):
        return list(map(_Value, bind(equation, [x.array for x in inputs])))
    changes = {name: _parameter(value) for name, value in equation.params.items()}
    return [_Value(x, True) for x in bind(equation, [_wide(x.array) for x in inputs], **changes)]


def _parameter(value: PyTree) -> PyTree:
    """Widen the dtypes and the inner programs among an operation's parameters."""
    if isinstance(value, np.dtype):
        return wide_dtype(value)
    if isinstance(value, tuple) and any(is_jaxpr(opened(x)) for x in value):
        return getattr(value, "_make", tuple)(map(_parameter, value))
    if not is_jaxpr(opened(value)):
        return value
    forms = [_form(name.aval) for name in opened(value).invars]
    closed = jax.make_jaxpr(functools.partial(_body, value))(*forms)
    return closed if hasattr(value, "consts") else closed.jaxpr


def _body(program: Jaxpr, *arrays: Array) -> list[Array]:
    """What is computed from keys and integers alone, such as a random draw, stays as it was."""
    forms = map(jax.typeof, arrays)
    flags = (is_ref(x) or jnp.issubdtype(x.dtype, jnp.inexact) for x in forms)
    return _run(program, list(map(_Value, arrays, flags)))


def _form(form: PyTree) -> PyTree:
    if is_ref(form):
        return form.update(inner_aval=_form(form.inner_aval))
    if not jnp.issubdtype(form.dtype, jnp.inexact):
        return form
    return form.update(dtype=wide_dtype(form.dtype), weak_type=False)
