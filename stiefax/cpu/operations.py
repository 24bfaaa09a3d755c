"""Forms of the basic operations that a CPU runs faster. Each takes the plain one first."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..geometry import linalg
from ..geometry.householder import library_qr
from ..geometry.pivots import Pivots, is_small, pivot_size, swapped

_LONG_STACK, _UNROLLED_SUM = 64, 7  # matrices, and terms, for products that are written out
_SEPARATE_SUMS = 128  # entries, up to which arrays summed one by one vectorise better in a batch
_LONG_COLUMN = 256  # entries, beyond which a column is summed in blocks that stay in the cache
_MANY_SLICES = 6  # fewer compile quickly as they are
_LARGE = 64  # rows, from which AU is faster as (UᴴA)ᴴ


def matrix_product(plain: Callable, X: Array, Y: Array) -> Array:
    (m, k), n, count = X.shape[-2:], Y.shape[-1], math.prod(X.shape[:-2])
    if not isinstance(count, int) or count < _LONG_STACK:
        return plain(X, Y)
    # Without barriers, XLA would compute each factor of a chain again for every use, or fold a
    # transpose into the product, which JAX 0.10 then runs up to ten times slower.
    X, Y = lax.optimization_barrier((X, Y))
    if not 0 < k <= _UNROLLED_SUM or m * k * n > 3 * linalg.FUSED:
        return jnp.matmul(X, Y, precision=linalg.PRECISION)
    terms = (X[..., :, j : j + 1] * Y[..., j : j + 1, :] for j in range(k))
    return lax.optimization_barrier(functools.reduce(jnp.add, terms))


def hermitian_product(plain: Callable, A: Array, U: Array) -> Array:
    """The barriers keep XLA from folding the transposes back in, here and in the derivatives."""
    if A.shape[-1] < _LARGE:
        return plain(A, U)
    rows = lax.optimization_barrier(linalg.adjoint(U))
    return linalg.adjoint(lax.optimization_barrier(linalg.matmul(rows, A)))


def sums(plain: Callable, arrays: list[Array], axis: int) -> list[Array]:
    """Take all the sums in one pass."""

    def together(arrays: list[Array]) -> list[Array]:
        zeros, axes = [jnp.zeros((), X.dtype) for X in arrays], (arrays[0].ndim + axis,)
        return lax.reduce(arrays, zeros, lambda a, b: jax.tree.map(jnp.add, a, b), axes)

    *stack, n, p = arrays[0].shape
    if arrays[0].size <= _SEPARATE_SUMS:
        return plain(arrays, axis)
    if axis == -1 or n <= _LONG_COLUMN:
        return [jnp.expand_dims(X, axis) for X in together(arrays)]
    rows = n // math.gcd(n, jax.device_count())  # no block may straddle two devices
    block = max(k for k in range(1, 65) if rows % k == 0)
    return plain(together([X.reshape(*stack, n // block, block, p) for X in arrays]), axis)


def unstacked(plain: Callable, X: Array) -> list[Array]:
    """With its index hidden from XLA, every slice is the same kernel, which compiles once."""
    if len(X) < _MANY_SLICES or not jax.typeof(X).sharding.mesh.empty:
        return plain(X)
    indices = lax.optimization_barrier([np.int32(i) for i in range(len(X))])
    return [lax.dynamic_index_in_dim(X, i, 0, False, allow_negative_indices=False) for i in indices]


def partial_pivots(plain: Callable, U: Array) -> Pivots:
    """Work only on the columns that are left, which takes more kernels but less arithmetic."""
    (n, p), fixed = U.shape, lax.stop_gradient(U)
    if not is_small(U):
        return Pivots.at(U, lax.linalg.lu(fixed)[2][:p])
    places, rest = jnp.arange(n, dtype=jnp.int32), [fixed[:, k] for k in range(p)]
    for k in range(p):
        column, *rest = rest
        size = jnp.where(places >= k, pivot_size(column), -1)
        place = jnp.min(jnp.where(size == size.max(), places, n))
        pivot, *row = (jnp.where(places == place, x, 0).sum() for x in (column, *rest))
        rest = [x - entry * (column / pivot) for x, entry in zip(rest, row, strict=True)]
        places = swapped(places, k, place)
    pivots = Pivots.placed(jnp.broadcast_to(places[:, None], U.shape), U)
    return pivots._replace(inverse=linalg.inverse(pivots.take(U)))


def qr(plain: Callable, X: Array) -> tuple[Array, Array]:
    return library_qr(X)
