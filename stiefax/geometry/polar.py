"""The polar factor, which is the nearest orthonormal matrix, by Newton–Schulz iteration.

Unlike an SVD the iteration uses products alone: it keeps zero rows zero, leaves a matrix sharded
by rows, and costs nothing under vmap when no member of the batch needs it.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from .linalg import (
    adjoint,
    epsilon,
    eye_like,
    gram,
    hermitian,
    matmul,
    safe_norms,
    scale,
    squared_norms,
)
from .stiefel import defect


def polishable(X: Array) -> float:
    """Return the ‖XᴴX − I‖² that one Newton–Schulz step brings down to rounding level."""
    return epsilon(X.dtype) * math.sqrt(X.shape[-1]) / 4


@jax.jit
def _iterate(X: Array, needed: Array) -> Array:
    """Return the polar factor of X if it is `needed`, and NaN for a rank-deficient matrix."""
    # A small singular value grows by half in each step. One that is still small after this many
    # began within some 16 roundings of zero.
    limit = round(math.log(1 / epsilon(X.dtype), 1.5)) - 2

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        X, count, _ = state
        norms = safe_norms(X)
        far = (count == 0) & ~(squared_norms(defect(X)) < 0.25)
        X = X / jnp.where(far, norms, 1).astype(X.dtype)
        E = defect(X)
        error = squared_norms(E)
        unfinished = error > polishable(X)
        X = jnp.where(unfinished & (count >= limit), jnp.nan, X - matmul(X, E) / 2)
        return X, count + 1, jnp.any(unfinished)

    return lax.while_loop(lambda state: state[2], step, (X, jnp.int32(0), needed))[0]


@jax.custom_jvp
def polar(X: Array) -> Array:
    """Return the Q of X = QH with H positive definite, or NaN where X is rank-deficient."""
    rounding = (4 * epsilon(X.dtype)) ** 2 * X.shape[-1]
    return _iterate(X, ~jnp.all(squared_norms(defect(X)) <= rounding))


@polar.defjvp
def _polar_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (X,), (dX,) = primals, tangents
    Q = polar(X)
    H = hermitian(gram(Q, X))
    # The eigenvectors only solve the equation, so repeated eigenvalues do no harm at any order.
    values, V = jnp.linalg.eigh(lax.stop_gradient(H))
    sums = (values[..., :, None] + values[..., None, :]).astype(X.dtype)

    def solve(_: object, R: Array) -> Array:
        return matmul(matmul(V, matmul(gram(V, R), V) / sums), adjoint(V))

    dH = lax.custom_linear_solve(
        lambda S: matmul(H, S) + matmul(S, H),
        2 * hermitian(gram(X, dX)),
        solve,
        transpose_solve=lambda _, R: solve(_, R.conj()).conj(),
    )
    return Q, matmul(dX - matmul(Q, dH), jnp.linalg.inv(H))


@jax.custom_jvp
def repair(U: Array, needed: Array) -> Array:
    """Remove rounding error from a U that is orthonormal in exact arithmetic, if `needed`."""
    return _iterate(U, needed)


@repair.defjvp
def _repair_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return repair(*primals), tangents[0]


def near_polar(X: Array) -> Array:
    """Return X(XᴴX)^(−1/2), the polar factor, in two passes over X.

    Forming XᴴX squares the condition number, so a singular value far below 1 gives NaN.
    """
    M = _inverse_root(gram(X, X))
    return matmul(X, jnp.where(squared_norms(M) <= X.shape[-1] + 16, M, jnp.nan))


def _inverse_root(G: Array) -> Array:
    """Return G^(−1/2) for a positive definite G that is not far from I."""
    identity = eye_like(G)
    if G.shape[-1] == 1:
        return 1 / jnp.sqrt(G)
    if G.shape[-1] == 2:  # Cayley–Hamilton gives a closed form
        a, b, d = G[..., :1, :1].real, G[..., :1, 1:], G[..., 1:, 1:].real
        root = jnp.sqrt(a * d - (b * b.conj()).real)
        return scale(1 / (root * jnp.sqrt(a + d + 2 * root)), scale(a + d + root, identity) - G)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        G, M, count, _ = state
        T = (3 * identity - G) / 2
        unfinished = jnp.any(squared_norms(G - identity) > polishable(G))
        return matmul(T, matmul(G, T)), matmul(M, T), count + 1, unfinished & (count < 40)

    # The iteration needs the eigenvalues below 3, and they are within ‖G − I‖ of 1.
    shrink = (1 / (1 + jnp.sqrt(squared_norms(G - identity)) / 2)).astype(G.dtype)
    start: tuple[Array, ...] = (
        shrink * G,
        jnp.sqrt(shrink) * identity,
        jnp.int32(0),
        jnp.bool_(True),
    )
    return lax.while_loop(lambda state: state[3], step, start)[1]
