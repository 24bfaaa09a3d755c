"""The paper's step: a choice of full-rank rows, the permuted block solve, the Cayley transform.

These kernels take one tall matrix. Index 1 marks the chosen rows and index 2 the others, which
stay in place with the chosen rows zeroed, so no permutation is ever carried out.
"""

import jax.numpy as jnp
from jax import Array, lax

from .linalg import epsilon, eye_like, gram, inverse, matmul, safe_norms, scale, shortening, skew


def pivot_rows(U: Array, rows: Array | None = None) -> Array:
    """Return p well-conditioned rows, or the given ones, in the order of partial pivoting.

    In this order U[rows] can be inverted without further pivoting.
    """
    if rows is not None:
        return rows[pivot_rows(U[rows])]
    return lax.linalg.lu(lax.stop_gradient(U))[2][: U.shape[1]]


def _chosen(U: Array, rows: Array) -> Array:
    """Return a column that is true in the chosen rows."""
    indices = jnp.arange(U.shape[0], dtype=rows.dtype)
    return jnp.any(indices[:, None] == rows[None, :], axis=1, keepdims=True)


def blocks(U: Array, Z: Array, rows: Array) -> tuple[Array, Array]:
    """Return A and K such that Ω = [[A, −Kᴴ], [K, 0]] solves ΩU = Z."""
    U1_inverse = inverse(U[rows])
    K = matmul(jnp.where(_chosen(U, rows), 0, Z), U1_inverse)
    return skew(matmul(Z[rows] + gram(K, U), U1_inverse)), K


def block_step(U: Array, Z: Array, rows: Array) -> Array:
    """Return (I + Ω/2)(I − Ω/2)⁻¹U by a Schur complement, in O(np²)."""
    A, K = blocks(U, Z, rows)
    shorten = shortening(safe_norms(A) + safe_norms(K), longest_step(U))
    A, K, U1 = scale(shorten, A), scale(shorten, K), U[rows]
    Y = matmul(inverse(eye_like(A) - A / 2 + gram(K, K) / 4), U1 - gram(K, U) / 2)
    return (U + matmul(K, Y)).at[rows].set(2 * Y - U1, unique_indices=True)


def longest_step(U: Array) -> float:
    """Return the length beyond which rounding in a Cayley step's square swamps the identity."""
    return epsilon(U.dtype) ** -0.5 / 4
