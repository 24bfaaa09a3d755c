"""Forms of the basic operations that a CPU runs faster. Each takes the plain one first."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _arrays as xp
from ..geometry import linalg
from ..geometry.householder import library_qr
from ..geometry.pivots import is_small

_FUSED = 400  # multiplications, up to which a product that XLA can fuse beats a call to a library
_LONG_STACK, _UNROLLED_SUM = 64, 7  # matrices, and terms, for products that are written out
_SEPARATE_SUMS = 128  # entries, up to which arrays summed one by one vectorise better in a batch
_LONG_COLUMN = 256  # entries, beyond which a column is summed in blocks that stay in the cache
_INLINE_INVERSE = 40  # rows, up to which elimination in XLA beats LAPACK, above all in a batch
_UNROLLED_INVERSE = 5  # rows
_MANY_SLICES = 6  # fewer compile quickly as they are
_LARGE = 64  # rows, from which AU is faster as (UᴴA)ᴴ


def matrix_product(plain: Callable, X: Array, Y: Array) -> Array:
    (m, k), n, count = X.shape[-2:], Y.shape[-1], math.prod(X.shape[:-2])
    if not isinstance(count, int) or count < _LONG_STACK:
        fuses = m * k * n <= _FUSED
        return jnp.sum(X[..., :, :, None] * Y[..., None, :, :], axis=-2) if fuses else plain(X, Y)
    # Without barriers, XLA would compute each factor of a chain again for every use, or fold a
    # transpose into the product, which JAX 0.10 then runs up to ten times slower.
    X, Y = lax.optimization_barrier((X, Y))
    if not 0 < k <= _UNROLLED_SUM or m * k * n > 3 * _FUSED:
        return plain(X, Y)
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


def inverse(plain: Callable, X: Array) -> Array:
    return plain(X) if X.shape[-1] > _INLINE_INVERSE else _eliminated(X)


@jax.jit  # or its loop would be compiled again in every call that is not jitted
def _eliminated(X: Array) -> Array:
    rows = lax.broadcasted_iota(jnp.int32, X.shape, X.ndim - 2)
    columns = lax.broadcasted_iota(jnp.int32, X.shape, X.ndim - 1)

    def eliminate(k: int | Array, X: Array) -> Array:
        """Do one Gauss–Jordan step in place: column k turns into that of the inverse."""
        row, column = _line(X, k, -2), _line(X, k, -1)
        row = jnp.where(columns == k, 1, row) / _line(row, k, -1)
        return jnp.where(rows == k, row, jnp.where(columns == k, 0, X) - column * row)

    if X.shape[-1] > _UNROLLED_INVERSE:
        return xp.fori_loop(X.shape[-1], eliminate, X, like=X)
    return functools.reduce(lambda X, k: eliminate(k, X), range(X.shape[-1]), X)


def _line(X: Array, k: int | Array, axis: int) -> Array:
    if isinstance(k, int):
        return lax.slice_in_dim(X, k, k + 1, axis=axis)
    return lax.dynamic_slice_in_dim(X, k, 1, axis=axis)


def partial_pivots(plain: Callable, U: Array) -> Array:
    return plain(U) if is_small(U) else lax.linalg.lu(U)[2][: U.shape[1]]


def qr(plain: Callable, X: Array) -> tuple[Array, Array]:
    return library_qr(X)
