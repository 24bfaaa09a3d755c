"""Choose, take and put rows of a small matrix without LAPACK, a gather or a scatter.

None of those can join a kernel or run in vector lanes. Comparisons with the row numbers can.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ..geometry.linalg import scale

_ENTRIES, _COLUMNS = 1024, 8  # of a small matrix


def _is_small(n: int, p: int) -> bool:
    return n * p <= _ENTRIES and p <= _COLUMNS


def partial_pivots(plain: Callable, U: Array) -> Array:
    """Eliminate as LAPACK does, which swaps rows and takes the first of equal candidates."""
    n, p = U.shape
    if not _is_small(n, p):
        return plain(U)
    numbers = places = jnp.arange(n, dtype=jnp.int32)
    columns, rows = [U[:, k] for k in range(p)], []
    for k in range(p):
        column = columns[k]
        size = (
            jnp.abs(column.real) + jnp.abs(column.imag) if jnp.iscomplexobj(U) else jnp.abs(column)
        )
        size = jnp.where(places >= k, size, -1)
        place = jnp.min(jnp.where(size == size.max(), places, n))
        chosen = places == place
        rows.append(jnp.sum(jnp.where(chosen, numbers, 0), dtype=jnp.int32))
        places = jnp.where(chosen, k, jnp.where(places == k, place, places))
        pivot, *rest = (jnp.sum(jnp.where(chosen, x, 0)) for x in columns[k:])
        multipliers = scale(1 / jnp.where(pivot == 0, 1, pivot), column)
        columns[k + 1 :] = [
            x - entry * multipliers for x, entry in zip(columns[k + 1 :], rest, strict=True)
        ]
    return jnp.concatenate([row[None] for row in rows])


def _matches(X: Array, rows: Array) -> Array:
    return (jnp.arange(len(X), dtype=rows.dtype)[:, None] == rows[None, :])[:, :, None]


def take_rows(plain: Callable, X: Array, rows: Array) -> Array:
    if not _is_small(*X.shape):
        return plain(X, rows)
    return jnp.sum(jnp.where(_matches(X, rows), X[:, None, :], 0), axis=0)


def put_rows(plain: Callable, X: Array, rows: Array, block: Array) -> Array:
    if not _is_small(*X.shape):
        return plain(X, rows, block)
    numbers = jnp.arange(len(X), dtype=rows.dtype)[:, None]
    for k in range(len(rows)):
        X = jnp.where(numbers == rows[k], block[k : k + 1], X)
    return X
