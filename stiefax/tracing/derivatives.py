"""Trace the derivatives of a program, to see whether JAX can take them and whether they change."""

import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp

from .._types import PyTree
from .fingerprint import fingerprint
from .hints import hint
from .jaxprs import Jaxpr, can_be_lowered, without_constants


def has_derivative(jaxpr: Jaxpr, inputs: int, kind: Callable) -> bool:
    """Tell whether JAX can take a `tangent` or a `hessian_product` by the last `inputs`."""
    arrays = [x.aval for x in jaxpr.invars]
    return _derivative(jaxpr, arrays, len(arrays) - inputs, kind) is not None


def key_of_derivatives(closed: Jaxpr, data_count: int, by_data: bool) -> Hashable:
    """Return a key for the first two derivatives by the inputs and, `by_data`, by all else."""
    jaxpr, arrays = without_constants(closed), [*closed.consts, *closed.in_avals]

    def key(start: int) -> Hashable:
        traced = _derivative(jaxpr, arrays, start, hessian_product)
        traced = traced or _derivative(jaxpr, arrays, start, _gradient)
        return traced and fingerprint(traced, traced.consts)

    return tuple(map(key, [len(closed.consts) + data_count] + [0] * by_data))


@hint(otherwise=None)
def _derivative(jaxpr: Jaxpr, arrays: list, start: int, kind: Callable) -> Jaxpr | None:
    """Trace a derivative by the inputs from `start` on, or return None if JAX cannot take it."""
    moving = [i for i, x in enumerate(arrays) if i >= start and _is_inexact(x)]

    def derivative(arrays: list) -> PyTree:
        def outputs(values: list) -> list:
            new = dict(zip(moving, values, strict=True))
            results = jax.core.eval_jaxpr(jaxpr, [], *(new.get(i, x) for i, x in enumerate(arrays)))
            return [jnp.asarray(x) for x in results if _is_inexact(jax.typeof(x))]

        return kind(outputs, [arrays[i] for i in moving])

    traced = jax.make_jaxpr(derivative)(arrays)
    return traced if can_be_lowered(traced) else None


def tangent(function: Callable, values: list) -> PyTree:
    return jax.jvp(function, (values,), (values,))


def _gradient(function: Callable, values: list) -> PyTree:
    results, backward = jax.vjp(function, values)
    return backward(results)[0]


def hessian_product(function: Callable, values: list) -> PyTree:
    return tangent(functools.partial(_gradient, function), values)


def _is_inexact(array: jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)
