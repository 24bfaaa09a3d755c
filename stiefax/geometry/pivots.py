"""Choose, take and put the pivot rows of one tall matrix, in array operations.

On a GPU, jaxlib factorises a batch of tall matrices with one library call for each. For a small
matrix, comparisons with the row numbers also replace a gather and a scatter, so that all fuses.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _arrays as xp
from .._tuning import tunable
from .linalg import FEW_COLUMNS, inverse, line, matmul

_ENTRIES = 1024  # of a small matrix, for which the work on each column is written out


class Pivots(NamedTuple):
    """Well-conditioned rows in the order of partial pivoting, which inverts them stably."""

    rows: Array
    inverse: Array  # of U[rows]
    places: Array | None = None  # in the shape of a small U: k throughout the k-th pivot row

    @staticmethod
    def at(U: Array, rows: Array) -> "Pivots":
        return Pivots(rows, inverse(U[rows]))

    @staticmethod
    def placed(places: Array, inverse: Array) -> "Pivots":
        numbers = lax.broadcasted_iota(jnp.int32, places.shape, 0)
        rows = jnp.where(_matches(places)[..., 0], numbers, 0).sum(0, jnp.int32)
        return Pivots(rows, inverse, places if is_small(places) else None)

    def take(self, X: Array) -> Array:
        """Return X[rows]."""
        if self.places is None:
            return X[self.rows]
        return jnp.where(_matches(self.places), X[:, None], 0).sum(0)

    def put(self, X: Array, block: Array | None) -> Array:
        """Return X with a block, or with zeros, in place of X[rows]."""
        if self.places is None:
            return xp.set_at(X, self.rows, 0 if block is None else block)
        new = 0 if block is None else jnp.where(_matches(self.places), block[None], 0).sum(1)
        return jnp.where(self.places < len(self.rows), new, X)


def _matches(places: Array) -> Array:
    """Tell at [i, k, 0] whether row i is the k-th pivot."""
    return (places == lax.broadcasted_iota(places.dtype, places.shape, 1))[..., None]


def is_small(X: Array) -> bool:
    return X.size <= _ENTRIES and X.shape[1] <= FEW_COLUMNS and not xp.is_host(X)


@tunable
def partial_pivots(U: Array) -> Pivots:
    """Choose the rows as LAPACK does, which swaps rows and takes the first of equal candidates.

    Column operations turn those rows into the identity, and so an identity into their inverse.
    """
    n, p = U.shape
    if xp.is_host(U):
        from scipy.linalg import lu

        order = np.argsort(lu(U, p_indices=True, check_finite=False)[0])
        return Pivots.at(U, xp.integer(order[:p]))
    # With one shape for all arrays, a step takes two kernels on a GPU.
    numbers, columns = (lax.broadcasted_iota(jnp.int32, (n + p, p), axis) for axis in (0, 1))
    nothing = U.real.dtype.type(-1), np.int32(n), U.dtype.type(0)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """No row moves: `places` holds where LAPACK's swaps would have put each."""
        X, places = state
        column = jnp.broadcast_to(line(X, k, 1), X.shape)
        size = jnp.where((places >= k) & (numbers < n), pivot_size(column), -1)
        _, place, row = (x[None] for x in lax.reduce((size, places, X), nothing, _larger, (0,)))
        column /= line(row, k, 1)
        return jnp.where(columns == k, column, X - column * row), swapped(places, k, place)

    X = jnp.where(numbers == columns + n, 1, jnp.pad(lax.stop_gradient(U), ((0, p), (0, 0))))
    X, places = xp.fori_loop(p, eliminate, (X, numbers), like=U, unroll=is_small(U))
    pivots = Pivots.placed(places[:n], X[n:])
    return pivots._replace(inverse=_inverse_of(pivots.take(U), pivots.inverse))


def _inverse_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    T = _inverse_of(*primals)
    return T, -matmul(T, matmul(tangents[0], T))


@xp.with_jvp(_inverse_jvp)
def _inverse_of(X: Array, known: Array) -> Array:
    """Give a known X⁻¹ its derivative. JAX has none for a reduction that carries integers."""
    return known


def pivot_size(x: Array) -> Array:
    """Return the size by which LAPACK compares candidates."""
    return abs(x.real) + abs(x.imag) if xp.is_complex(x) else abs(x)


def swapped(places: Array, first: Array | int, second: Array) -> Array:
    return jnp.where(places == second, first, jnp.where(places == first, second, places))


def _larger(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
    """Choose the candidate with the larger size, or else with the earlier place."""
    return xp.select((a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1])), a, b)
