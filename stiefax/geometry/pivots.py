"""Choose, take and put the pivot rows of one tall matrix, in array operations.

On a GPU, jaxlib factorises a batch of tall matrices with one library call for each. For a small
matrix, comparisons with the row numbers also replace a gather and a scatter, so that all fuses.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _arrays as xp
from .._scan import scan
from .._tuning import tunable
from .linalg import scale

_ENTRIES, _COLUMNS = 1024, 8  # of a small matrix, for which the work on each column is written out


def is_small(X: Array) -> bool:
    return X.size <= _ENTRIES and X.shape[1] <= _COLUMNS and not xp.is_host(X)


@tunable
def partial_pivots(U: Array) -> Array:
    """Eliminate as LAPACK does, which swaps rows and takes the first of equal candidates."""
    n, p = U.shape
    if xp.is_host(U):
        from scipy.linalg import lu

        return xp.integer(np.argsort(lu(U, p_indices=True, check_finite=False)[0])[:p])
    numbers = places = jnp.arange(n, dtype=jnp.int32)

    def eliminate(k: Array | int, column: Array, places: Array) -> tuple[Array, Array, Array]:
        """Return which row is the pivot, the multipliers, and where the rows are after the swap."""
        size = abs(column.real) + abs(column.imag) if xp.is_complex(U) else abs(column)
        size = jnp.where(places >= k, size, -1)
        place = jnp.min(jnp.where(size == size.max(), places, n))
        chosen = places == place
        pivot = jnp.sum(jnp.where(chosen, column, 0))
        places = jnp.where(chosen, k, jnp.where(places == k, place, places))
        return chosen, scale(1 / jnp.where(pivot == 0, 1, pivot), column), places

    def number(chosen: Array) -> Array:
        return jnp.sum(jnp.where(chosen, numbers, 0), dtype=jnp.int32)

    if not is_small(U):

        def step(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
            chosen, multipliers, places = eliminate(k, state[0][:, k], state[1])
            row = jnp.sum(jnp.where(chosen[:, None], state[0], 0), axis=0, keepdims=True)
            return (state[0] - multipliers[:, None] * row, places), number(chosen)

        return scan(step, (U, places), np.arange(p, dtype=np.int32))[1]
    columns, rows = [U[:, k] for k in range(p)], []
    for k in range(p):
        chosen, multipliers, places = eliminate(k, columns[k], places)
        rows.append(number(chosen)[None])
        columns[k + 1 :] = [
            x - jnp.sum(jnp.where(chosen, x, 0)) * multipliers for x in columns[k + 1 :]
        ]
    return jnp.concatenate(rows)


def take_rows(X: Array, rows: Array) -> Array:
    if not is_small(X):
        return X[rows]
    matches = jnp.arange(len(X), dtype=rows.dtype)[:, None] == rows[None, :]
    return jnp.sum(jnp.where(matches[:, :, None], X[:, None, :], 0), axis=0)


def put_rows(X: Array, rows: Array, block: Array) -> Array:
    if not is_small(X):
        return xp.set_at(X, rows, block)
    numbers = jnp.arange(len(X), dtype=rows.dtype)[:, None]
    for k in range(len(rows)):
        X = jnp.where(numbers == rows[k], block[k : k + 1], X)
    return X
