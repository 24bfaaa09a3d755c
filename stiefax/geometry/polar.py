"""The polar factor, which is the nearest orthonormal matrix, by Newton–Schulz iteration.

Unlike an SVD the iteration uses products alone: it keeps zero rows zero, leaves a matrix sharded
by rows, and costs nothing under vmap when no member of the batch needs it.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from .linalg import adjoint, epsilon, eye_like, gram, hermitian, matmul, safe_norms, squared_norms
from .stiefel import defect


def polishable(X: Array) -> float:
    """Return the ‖XᴴX − I‖² that one Newton–Schulz step brings down to rounding level."""
    return epsilon(X.dtype) * math.sqrt(X.shape[-1]) / 4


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
    """Return the polar factor of a well-conditioned X in two passes over it, or else NaN.

    The iteration runs on p×p matrices, which squares the condition number.
    """
    G = gram(X, X)
    identity = eye_like(G)
    # The eigenvalues of G are within `spread` of 1, and the iteration needs them below 3.
    spread = jnp.sqrt(squared_norms(G - identity))
    shrink = (1 / (1 + spread / 2)).astype(X.dtype)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        G, M, count, _ = state
        T = (3 * identity - G) / 2
        unfinished = jnp.any(squared_norms(G - identity) > polishable(X))
        return matmul(T, matmul(G, T)), matmul(M, T), count + 1, unfinished & (count < 40)

    state: tuple[Array, ...] = (
        shrink * G,
        jnp.sqrt(shrink) * identity,
        jnp.int32(0),
        jnp.bool_(True),
    )
    G, M, _, _ = lax.while_loop(lambda state: state[3], step, state)
    sound = squared_norms(M) <= X.shape[-1] + 16  # no singular value of X is far below 1
    return matmul(X, jnp.where(sound, M, jnp.nan))
