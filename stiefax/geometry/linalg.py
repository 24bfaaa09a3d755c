"""Small-matrix kernels. Each acts on the last two axes; leading axes are a stack."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._tuning import tunable

# GPUs and TPUs multiply float32 at reduced precision unless told otherwise.
PRECISION = lax.Precision.HIGHEST


def epsilon(dtype: Any) -> float:
    """Return the spacing of the numbers of `dtype` at 1."""
    return float(jnp.finfo(dtype).eps)


def adjoint(X: Array) -> Array:
    """Return Xᴴ."""
    return X.mT.conj()


def hermitian(X: Array) -> Array:
    """Return (X + Xᴴ)/2."""
    return (X + adjoint(X)) / 2


def skew(X: Array) -> Array:
    """Return (X − Xᴴ)/2."""
    return (X - adjoint(X)) / 2


def eye_like(X: Array) -> Array:
    """Return the identity with the shape and dtype of the square matrices X."""
    return jnp.broadcast_to(jnp.eye(X.shape[-1], dtype=X.dtype), X.shape)


def scale(factor: Array | float, X: Array) -> Array:
    """Return factor·X in the dtype of X."""
    return jnp.asarray(factor).astype(X.dtype) * X


@tunable
def matmul(X: Array, Y: Array) -> Array:
    """Return XY at full precision."""
    return jnp.matmul(X, Y, precision=PRECISION)


@tunable
def hermitian_product(A: Array, U: Array) -> Array:
    """Return AU for a Hermitian A."""
    return matmul(A, U)


def gram(X: Array, Y: Array) -> Array:
    """Return XᴴY."""
    return matmul(adjoint(X), Y)


def matvec(X: Array, v: Array) -> Array:
    """Return Xv for one matrix and one vector."""
    return matmul(X, v[:, None])[:, 0]


def vecmat(v: Array, X: Array) -> Array:
    """Return vᵀX for one vector and one matrix."""
    return matmul(v[None, :], X)[0]


def products(X: Array, Y: Array) -> Array:
    """Return the terms of Re⟨X, Y⟩, entry by entry."""
    return (X.conj() * Y).real


def inner(X: Array, Y: Array) -> Array:
    """Return Re⟨X, Y⟩, summed over all axes."""
    return jnp.sum(products(X, Y))


def column_inners(X: Array, Y: Array) -> Array:
    """Return Re⟨x, y⟩ for each pair of columns, as a row."""
    return jnp.sum(products(X, Y), axis=-2, keepdims=True)


@tunable
def sums(arrays: list[Array], axis: int) -> list[Array]:
    """Return the sums of several like arrays along the axis −1 or −2, which is kept."""
    return [X.sum(axis, keepdims=True) for X in arrays]


@tunable
def replace_row(X: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(X, row, index, axis=0)


@tunable
def unstacked(X: Array) -> list[Array]:
    return list(jnp.unstack(X))


def squared_norms(X: Array) -> Array:
    """Return ‖X‖² for each matrix, with two trailing axes of length one."""
    return jnp.sum(products(X, X), axis=(-2, -1), keepdims=True)


def safe_norms(X: Array) -> Array:
    """Return ‖X‖ for each matrix, even where the squares would overflow or underflow."""
    size = jnp.max(lax.stop_gradient(jnp.abs(X)), axis=(-2, -1), keepdims=True, initial=0)
    size = jnp.where(size > 0, size, 1)
    return size * jnp.sqrt(squared_norms(X / size.astype(X.dtype)))


def shortening(length: Array, longest: float) -> Array:
    """Return the factor, mostly 1, that brings a length down to at most `longest`."""
    return longest / jnp.maximum(lax.stop_gradient(length), longest)


@tunable
def inverse(X: Array) -> Array:
    """Return X⁻¹ for a matrix that needs no pivoting, such as one with Hermitian part ⪰ I."""
    return jnp.linalg.inv(X)


def resolvent(D: Array) -> Array:
    """Return (I − D)⁻¹. For a D so small that D⁴ is rounding, (I + D)(I + D²) is much faster."""
    identity, square = eye_like(D), matmul(D, D)
    near = jnp.all(squared_norms(square) <= epsilon(D.dtype))
    return lax.cond(
        near, lambda: identity + D + square + matmul(D, square), lambda: inverse(identity - D)
    )
