"""Small-matrix kernels. Each acts on the last two axes; leading axes are a stack."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .. import _arrays as xp
from .._devices import platform
from .._tuning import tunable

Dense = TypeVar("Dense", Array, np.ndarray)

# OpenBLAS gives a longer dot product to its threads, and on busy cores waits milliseconds for them.
_UNTHREADED = 10_000
_SHORT_ROW = 256  # entries, up to which a select over all rows beats the scatter that vmap makes
_TINY, _LONG_STACK = 4, 64  # rows and matrices, for which a call to BLAS for each is far slower
FUSED = 400  # multiplications, up to which a product that fuses beats a library call on a CPU
FEW_COLUMNS = 8  # up to which an accelerator gains less from a library than it loses by the call
_INLINE_INVERSE = 40  # rows, up to which elimination in XLA beats LAPACK, above all in a batch
_UNROLLED_INVERSE = 5  # rows, beyond which a CPU runs a loop faster than its steps written out
# GPUs and TPUs multiply float32 at reduced precision unless told otherwise.
PRECISION = lax.Precision.HIGHEST


@functools.cache
def epsilon(dtype: DTypeLike) -> float:
    """Return the spacing of the numbers of `dtype` at 1."""
    return float(jnp.finfo(dtype).eps)


@functools.cache
def least_normal(dtype: DTypeLike) -> float:
    """Return the number below which XLA flushes to zero."""
    return float(jnp.finfo(dtype).tiny)


def adjoint(X: Dense) -> Dense:
    """Return Xᴴ."""
    return X.mT.conj() if X.dtype.kind == "c" else X.mT


def hermitian(X: Dense) -> Dense:
    """Return (X + Xᴴ)/2."""
    return (X + adjoint(X)) / 2


def skew(X: Array) -> Array:
    """Return (X − Xᴴ)/2."""
    return (X - adjoint(X)) / 2


def eye_like(X: Array) -> Array:
    """Return the identity with the shape and dtype of the square matrices X."""
    if xp.is_host(X):
        return _identities(X.shape, X.dtype)
    return jnp.broadcast_to(jnp.eye(X.shape[-1], dtype=X.dtype), X.shape)


@functools.lru_cache(maxsize=64)
def _identities(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return xp.broadcast_to(np.eye(shape[-1], dtype=dtype), shape)


def scale(factor: xp.Number, X: Array) -> Array:
    """Return factor·X in the dtype of X."""
    return (factor if type(factor) is X.dtype.type else xp.astype(factor, X.dtype)) * X  # type: ignore[return-value]


def matmul(X: Array, Y: Array) -> Array:
    """Return XY at full precision."""
    if type(X) is not np.ndarray or type(Y) is not np.ndarray:
        return matrix_product(jnp.asarray(X), jnp.asarray(Y))
    if X.shape[-1] == 1:  # NumPy would call BLAS once for each matrix of a stack
        return X * Y
    if X.ndim == Y.ndim == 2:
        return X.dot(Y)
    if max(*X.shape[-2:], Y.shape[-1]) > _TINY or math.prod(X.shape[:-2]) < _LONG_STACK:
        return X @ Y
    # With the stack innermost in memory, NumPy's loops run along it. Later operations keep that.
    X, Y = (A if A.strides[0] <= A.itemsize else np.asfortranarray(A) for A in (X, Y))
    return np.einsum("...ij,...jk->...ik", X, Y, order="F")


def on_accelerator(X: Array) -> bool:
    return not xp.is_host(X) and platform() != "cpu"


def is_thin(X: Array, columns: int) -> bool:
    """Tell whether X is on an accelerator, and its product with so many columns takes next to no
    arithmetic beside its launch and its memory. The 2p×2p matrices of few columns count too."""
    if not on_accelerator(X):
        return False
    _, middle, longest = sorted((*X.shape[-2:], columns))
    return middle <= FEW_COLUMNS or longest <= 2 * FEW_COLUMNS


@tunable
def matrix_product(X: Array, Y: Array) -> Array:
    """A small product is a sum over an array of its terms, which XLA fuses and never stores."""
    if is_thin(X, Y.shape[-1]) or math.prod(X.shape[-2:]) * Y.shape[-1] <= FUSED:
        return jnp.sum(X[..., :, :, None] * Y[..., None, :, :], axis=-2)
    return jnp.matmul(X, Y, precision=PRECISION)


@tunable
def hermitian_product(A: Array, U: Array) -> Array:
    """Return AU for a Hermitian A."""
    return matmul(A, U)


def gram(X: Array, Y: Array) -> Array:
    """Return XᴴY."""
    if is_thin(X, Y.shape[-1]):  # a transpose would take a kernel of its own
        return jnp.sum(X.conj()[..., :, :, None] * Y[..., :, None, :], axis=-3)
    return matmul(adjoint(X), Y)


def matvec(X: Array, v: Array) -> Array:
    """Return Xv for one matrix and one vector."""
    return matmul(X, v[:, None])[:, 0]


def vecmat(v: Array, X: Array) -> Array:
    """Return vᵀX for one vector and one matrix."""
    return matmul(v[None, :], X)[0]


def products(X: Array, Y: Array) -> Array:
    """Return the terms of Re⟨X, Y⟩, entry by entry."""
    return (X.conj() * Y).real if X.dtype.kind == "c" else X * Y.real


def inner(X: Array, Y: Array) -> Array:
    """Return Re⟨X, Y⟩, summed over all axes."""
    if type(X) is not np.ndarray or type(Y) is not np.ndarray:
        return products(X, Y).sum()
    if X.ndim > 2 and X.flags.f_contiguous and Y.flags.f_contiguous:
        X, Y = X.T, Y.T
    if X.size <= _UNTHREADED:
        return np.vdot(X, Y).real
    x, y, rest = X.ravel(), Y.ravel(), X.size % _UNTHREADED
    pieces = np.vecdot(x[rest:].reshape(-1, _UNTHREADED), y[rest:].reshape(-1, _UNTHREADED))
    return (pieces.sum() + np.vdot(x[:rest], y[:rest])).real


def column_inners(X: Array, Y: Array) -> Array:
    """Return Re⟨x, y⟩ for each pair of columns, as a row."""
    return products(X, Y).sum(axis=-2, keepdims=True)


def paired_sums(pairs: Sequence[tuple[Array, Array]], axis: int) -> list[Array]:
    """Return Re⟨x, y⟩ along the axis −1 or −2, which is kept, for several pairs of like arrays."""
    if xp.namespace(*(X for pair in pairs for X in pair)) is jnp:
        return sums([products(X, Y) for X, Y in pairs], axis)
    if axis == -2 and pairs[0][0].shape[-1] == 1 and pairs[0][0].ndim > 2:  # in one pass each
        return [gram(X, Y).real for X, Y in pairs]
    # NumPy multiplies by a vector of ones several times as fast as it sums along a short axis.
    terms = [products(X, Y) for X, Y in pairs]
    *stack, n, p = terms[0].shape
    if axis == -2 and p > 1:
        ones = np.ones((1, n), terms[0].dtype)
        return [ones @ X for X in terms]  # type: ignore[misc]
    length, shape = (p, (*stack, n, 1)) if axis == -1 else (n, (*stack, 1, 1))
    ones = np.ones(length, terms[0].dtype)
    return [(X.reshape(-1, length) @ ones if length != 1 else X).reshape(shape) for X in terms]


@tunable
def sums(arrays: list[Array], axis: int) -> list[Array]:
    """Return the sums of several like arrays along the axis −1 or −2, which is kept."""
    return [X.sum(axis, keepdims=True) for X in arrays]


def replace_row(X: Array, index: Array, row: Array) -> Array:
    """Return X with a new row, of shape (1, n). On the host X is overwritten."""
    if xp.namespace(X, index, row) is np:
        return xp.overwrite_row(X, True, index, row[0])
    if row.size <= _SHORT_ROW:
        return jnp.where(lax.broadcasted_iota(jnp.int32, X.shape, 0) == index, row, X)
    return lax.dynamic_update_slice_in_dim(X, row, index, axis=0)


@tunable
def unstacked(X: Array) -> list[Array]:
    return list(jnp.unstack(X))


def matrix_sums(X: Array) -> Array:
    """Return the sum of each matrix, with two trailing axes of length one."""
    if type(X) is not np.ndarray or X.ndim == 2 or X.strides[0] == X.itemsize:
        return X.sum(axis=(-2, -1), keepdims=True)
    entries = X.shape[-2] * X.shape[-1]
    return (X.reshape(-1, entries) @ np.ones(entries, X.dtype)).reshape(*X.shape[:-2], 1, 1)


def squared_norms(X: Array) -> Array:
    """Return ‖X‖² for each matrix, with two trailing axes of length one."""
    return matrix_sums(products(X, X))


def safe_norms(X: Array) -> Array:
    """Return ‖X‖ for each matrix, even where the squares would overflow or underflow."""
    size = xp.stop_gradient(abs(X)).max(axis=(-2, -1), keepdims=True, initial=0)
    size = xp.where(size > 0, size, 1)
    return size * xp.sqrt(squared_norms(X / size.astype(X.dtype)))


def shortening(length: Array, longest: float) -> Array:
    """Return the factor, mostly 1, that brings a length down to at most `longest`."""
    return longest / xp.maximum(xp.stop_gradient(length), longest)


def line(X: Array, index: Array, axis: int) -> Array:
    """Return a row or a column, and keep its axis."""
    if xp.is_host(index):
        return lax.slice_in_dim(X, int(index), int(index) + 1, axis=axis)
    return lax.dynamic_slice_in_dim(X, index, 1, axis=axis)


def inverse(X: Array) -> Array:
    """Return X⁻¹ for a matrix that needs no pivoting, such as one with Hermitian part ⪰ I."""
    if is_thin(X, rows := X.shape[-1]):
        return _eliminated(X, True)
    if xp.is_host(X) or on_accelerator(X) or rows > _INLINE_INVERSE:
        return xp.inv(X)
    return _eliminated(X, rows <= _UNROLLED_INVERSE)


@functools.partial(jax.jit, static_argnums=1)  # or a loop would be compiled in every direct call
def _eliminated(X: Array, unroll: bool) -> Array:
    rows = lax.broadcasted_iota(jnp.int32, X.shape, X.ndim - 2)
    columns = lax.broadcasted_iota(jnp.int32, X.shape, X.ndim - 1)

    def eliminate(k: Array, X: Array) -> Array:
        """Do one Gauss–Jordan step in place: column k turns into that of the inverse."""
        row, column = line(X, k, -2), line(X, k, -1)
        row = jnp.where(columns == k, 1, row) / line(row, k, -1)
        return jnp.where(rows == k, row, jnp.where(columns == k, 0, X) - column * row)

    return xp.fori_loop(X.shape[-1], eliminate, X, like=X, unroll=unroll)


def root_of_determinant(G: Array) -> Array:
    """Return √det G for positive definite 2×2 matrices, with two trailing axes of length one."""
    a, b, d = G[..., :1, :1].real, G[..., :1, 1:], G[..., 1:, 1:].real
    return xp.sqrt(a * d - products(b, b))


def adjugate(G: Array) -> Array:
    """Return det(G)·G⁻¹ for 2×2 matrices."""
    return (G[..., :1, :1] + G[..., 1:, 1:]) * eye_like(G) - G


def resolvent(D: Array) -> Array:
    """Return (I − D)⁻¹. For a D so small that D⁴ is rounding, (I + D)(I + D²) is much faster."""
    if is_thin(D, D.shape[-1]):  # to read a flag would take longer
        return inverse(eye_like(D) - D)
    identity, square = eye_like(D), matmul(D, D)
    near = (squared_norms(square) <= epsilon(D.dtype)).all()
    return xp.cond(
        near, lambda: identity + D + square + matmul(D, square), lambda: inverse(identity - D)
    )


def ratio(numerator: xp.Number, denominator: xp.Number, otherwise: xp.Number) -> Array:
    """Return the quotient where it is positive and finite."""
    quotient = numerator / denominator
    return xp.where((quotient > 0) & (quotient < np.inf), quotient, otherwise)


def conjugate_gradients(
    operator: Callable[[Array], Array],
    target: Array,
    tolerance: float,
    most_steps: int,
    precondition: Callable[[Array], Array] = lambda residual: residual,
) -> Array:
    """Solve operator(X) = target, until the residual has shrunk by the factor `tolerance`.

    The operator is positive definite in Re⟨·, ·⟩ (Nocedal and Wright, Algorithm 5.3).
    """

    def step(state: tuple) -> tuple:
        X, residual, direction, product, count = state
        image = operator(direction)
        length = product / inner(direction, image)
        residual = residual - scale(length, image)
        preconditioned = precondition(residual)
        following = inner(residual, preconditioned)
        onward = preconditioned + scale(following / product, direction)
        return X + scale(length, direction), residual, onward, following, count + 1

    def going(state: tuple) -> Array:
        return (inner(state[1], state[1]) > least) & (state[4] < most_steps)

    least, first = tolerance**2 * inner(target, target), precondition(target)
    start = xp.zeros_like(target), target, first, inner(target, first), xp.integer(0)
    return xp.while_loop(going, step, start)[0]
