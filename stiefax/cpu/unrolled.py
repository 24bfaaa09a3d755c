"""Products, sums and transposes of flat arrays, for a kernel that XLA compiles with its defaults.

With those XLA hands a product or a sum to a library, which a kernel cannot call. So each is written
out term by term, in a call of its own: XLA would otherwise merge it with its neighbours, and
compute those again for every term.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

_TERMS = 16  # that are written out side by side, or up to twice as many if that is all of them
_SHARED = 200_000  # operations plus ten times the bytes, from which XLA uses a second thread


def flattened(X: Any) -> Array:
    """Return the entries of X as a vector, or as a scalar if there is only one."""
    return lax.reshape(X, _flat_shape(jnp.size(X)))


def spread(X: Array, size: int) -> Array:
    """Return a flat array of `size` copies of a scalar."""
    return lax.broadcast(X, _flat_shape(size))


def _flat_shape(size: int) -> tuple[int, ...]:
    return () if size == 1 else (size,)


def _apart(function: Callable) -> Callable:
    """Make a function a call that XLA does not look into. Its keyword arguments are static."""

    @functools.partial(jax.jit, static_argnums=0)
    def call(options: tuple, *arrays: Array) -> Array:
        return function(*arrays, **dict(options))

    def marked(*arrays: Array, **options: Any) -> Array:
        return set_xla_metadata(call(tuple(options.items()), *arrays), inlineable="false")

    return marked


def _flattening(function: Callable) -> Callable:
    """Do the same, and flatten the result in a call around that.

    If XLA saw the reshape from either side, it would divide to find the index of each entry.
    """
    inner = _apart(function)
    return _apart(lambda *arrays, **options: flattened(inner(*arrays, **options)))


def integer(value: int) -> Array:
    """Return an int32 that is no constant to XLA. A constant in a loop costs each run a buffer."""
    return _counted(count=value + 2)[value]


@_apart
def _counted(*, count: int) -> Array:
    return lax.iota(jnp.int32, count)


def transposed(X: Array, shape: tuple[int, ...], order: tuple[int, ...]) -> Array:
    """Return `X.reshape(shape).transpose(order)`, flat."""
    long_axes = [axis for axis in order if shape[axis] > 1]
    return X if long_axes == sorted(long_axes) else _transposed(X, shape=shape, order=order)


@_flattening
def _transposed(X: Array, *, shape: tuple[int, ...], order: tuple[int, ...]) -> Array:
    return X.reshape(shape).transpose(order)


def folded(combine: Callable, X: Array, width: int) -> Array:
    """Combine the rows of `X.reshape(-1, width)` pairwise into one."""
    while (rows := X.size // width) > 1:
        terms = rows if rows <= 2 * _TERMS else _TERMS
        length = rows // terms * width
        head = _folded(X, combine=combine, terms=terms, length=length)
        X = jnp.append(head, X[terms * length :]) if rows % terms else head
    return X


@_apart
def _folded(X: Array, *, combine: Callable, terms: int, length: int) -> Array:
    parts = [lax.slice_in_dim(X, i * length, (i + 1) * length) for i in range(terms)]
    while len(parts) > 1:
        parts = [functools.reduce(combine, parts[i : i + 2]) for i in range(0, len(parts), 2)]
    return flattened(parts[0])


def fits_one_thread(stack: int, sides: tuple[int, int, int], itemsize: int) -> bool:
    """Tell whether XLA leaves a product whole. One that it splits may not compile in a kernel."""
    m, k, n = sides
    blocks = _blocks(k)
    k += -k % blocks
    return stack * (2 * m * k * n + 10 * itemsize * (m * k + k * n + blocks * m * n)) < _SHARED


def _blocks(terms: int) -> int:
    return 1 if terms <= 2 * _TERMS else math.ceil(terms / _TERMS)


def product(X: Array, Y: Array, sides: tuple[int, int, int], turned: bool) -> Array:
    """Return XY for stacks of m×k and k×n matrices. If `turned`, those of X are given as k×m."""
    (m, k, n), blocks = sides, _blocks(sides[1])
    stack = Y.size // (k * n)
    if blocks > 1 and not turned:
        X, turned = transposed(X, (stack, m, k), (0, 2, 1)), True
    if missing := -k % blocks:
        X = _padded(X, length=k * m, zeros=missing * m)
        Y = _padded(Y, length=k * n, zeros=missing * n)
    sums = _products(X, Y, sides=(m, (k + missing) // blocks, n), turned=turned)
    return folded(lax.add, transposed(sums, (stack, blocks, m * n), (1, 0, 2)), stack * m * n)


@_flattening
def _padded(X: Array, *, length: int, zeros: int) -> Array:
    return jnp.pad(X.reshape(-1, length), ((0, 0), (0, zeros)))


@_flattening
def _products(X: Array, Y: Array, *, sides: tuple[int, int, int], turned: bool) -> Array:
    m, k, n = sides
    X, Y = X.reshape((-1, k, m) if turned else (-1, m, k)), Y.reshape(-1, k, n)
    shape = len(Y), m, n

    def term(i: int) -> Array:
        column = lax.index_in_dim(X, i, 1 if turned else 2, keepdims=False)
        row = lax.index_in_dim(Y, i, 1, keepdims=False)
        return lax.mul(
            lax.broadcast_in_dim(column, shape, (0, 1)), lax.broadcast_in_dim(row, shape, (0, 2))
        )

    # Two running sums keep the processor busy, and let each addition join its multiplication.
    halves = (functools.reduce(lax.add, map(term, range(i, k, 2))) for i in range(min(k, 2)))
    return functools.reduce(lax.add, halves)
