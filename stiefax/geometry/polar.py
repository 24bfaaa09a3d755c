"""The polar factor, which is the nearest orthonormal matrix, by Newton–Schulz iteration.

Unlike an SVD the iteration uses products alone: it keeps zero rows zero, leaves a matrix sharded
by rows, and costs nothing under vmap when no member of the batch needs it.
"""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax

from .. import _arrays as xp
from .linalg import (
    adjoint,
    adjugate,
    epsilon,
    eye_like,
    gram,
    hermitian,
    matmul,
    on_accelerator,
    root_of_determinant,
    safe_norms,
    scale,
    squared_norms,
)
from .stiefel import defect


def polishable(X: Array) -> float:
    """Return the ‖XᴴX − I‖² that one Newton–Schulz step brings down to rounding level."""
    return epsilon(X.dtype) * math.sqrt(X.shape[-1]) / 4


@xp.in_jax(jax.jit)
def _iterate(X: Array, needed: Array) -> Array:
    """Return the polar factor of X if it is `needed`, and NaN for a rank-deficient matrix."""
    # A small singular value grows by half in each step. One that is still small after this many
    # began within some 16 roundings of zero.
    limit = round(math.log(1 / epsilon(X.dtype), 1.5)) - 1

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        X, count, _ = state
        E = defect(X)
        error = squared_norms(E)
        far = (count == 0) & ~(error < 0.25)  # then the first step only scales X down
        unfinished = far | (error > polishable(X))
        X = xp.where(far, X / safe_norms(X).astype(X.dtype), X - matmul(X, E) / 2)
        return xp.where(unfinished & (count >= limit), np.nan, X), count + 1, unfinished.any()

    return xp.while_loop(lambda state: state[2], step, (X, xp.integer(0), needed))[0]


def _factor_jvp(Q: Array, X: Array, dX: Array) -> tuple[Array, Array]:
    """Differentiate the orthonormal Q of X = QH, where H is Hermitian."""
    H = hermitian(gram(Q, X))
    # The eigenvectors only solve the equation, so repeated eigenvalues do no harm at any order.
    values, V = xp.eigh(xp.stop_gradient(H))
    sums = (values[..., :, None] + values[..., None, :]).astype(X.dtype)

    def solve(_: object, R: Array) -> Array:
        return matmul(matmul(V, matmul(gram(V, R), V) / sums), adjoint(V))

    dH = lax.custom_linear_solve(
        lambda S: matmul(H, S) + matmul(S, H),
        2 * hermitian(gram(X, dX)),
        solve,
        transpose_solve=lambda _, R: solve(_, R.conj()).conj(),
    )
    return Q, matmul(dX - matmul(Q, dH), xp.inv(H))


@xp.with_jvp(lambda x, dx: _factor_jvp(polar(*x), *x, *dx))  # type: ignore[has-type]
def polar(X: Array) -> Array:
    """Return the Q of X = QH with H positive definite, or NaN where X is rank-deficient."""
    rounding = (4 * epsilon(X.dtype)) ** 2 * X.shape[-1]
    return _iterate(X, ~(squared_norms(defect(X)) <= rounding).all())


def is_reflection(Q: Array) -> Array:
    det = xp.namespace(Q).linalg.det  # which JAX writes out for up to three rows
    return (det(Q) if xp.is_host(Q) or Q.shape[-1] <= 3 else xp.on_stacks(det, Q)) < 0


@xp.with_jvp(lambda x, dx: _factor_jvp(nearest_rotation(*x), *x, *dx))  # type: ignore[has-type]
def nearest_rotation(X: Array) -> Array:
    """Return the polar factor, reflected along the least singular vector if it is no rotation."""
    Q = polar(X)
    flips = is_reflection(Q)[..., None, None]

    def reflected() -> Array:
        v = xp.eigh(hermitian(gram(Q, X)))[1][..., :1]
        return xp.where(flips, Q - 2 * matmul(matmul(Q, v), adjoint(v)), Q)

    return xp.cond(flips.any(), reflected, lambda: Q)


@xp.with_jvp(lambda primals, tangents: (repair(*primals), tangents[0]))  # type: ignore[has-type]
def repair(U: Array, needed: Array) -> Array:
    """Remove rounding error from a U that is orthonormal in exact arithmetic, if `needed`."""
    return _iterate(U, needed)


def near_polar(X: Array, T: Array | None = None) -> Array:
    """Return the polar factor of X or XT, for nearly orthonormal ones, in two passes over X.

    Forming XᴴX squares the condition number, so a singular value far below 1 gives NaN.
    """
    n, p = X.shape[-2:]
    if n == p > 2:
        return _orthonormalised(X if T is None else matmul(X, T), lambda M: gram(M, M))
    G = gram(X, X)
    if p > 2:
        M = _orthonormalised(eye_like(G) if T is None else T, lambda M: gram(M, matmul(G, M)))
    else:
        M = _inverse_root(G) if T is None else matmul(T, _inverse_root(gram(T, matmul(G, T))))
    return matmul(X, xp.where(squared_norms(M) <= p + 16, M, np.nan))


def _inverse_root(G: Array) -> Array:
    """Return G^(−1/2) for a positive definite G of size 1 or 2, by Cayley–Hamilton."""
    if G.shape[-1] == 1:
        return 1 / xp.sqrt(G)
    root = root_of_determinant(G)
    factor = 1 / (root * xp.sqrt((G[..., :1, :1] + G[..., 1:, 1:]).real + 2 * root))
    return scale(factor, adjugate(G) + scale(root, eye_like(G)))


def _orthonormalised(M: Array, gram_of: Callable[[Array], Array]) -> Array:
    """Return M·gram_of(M)^(−1/2), by an iteration that cubes the defect."""
    identity = eye_like(M)

    def step(state: tuple[Array, Array, Array], may_be_first: bool = True) -> tuple:
        M, count, _ = state
        H = gram_of(M)
        error = xp.sqrt(squared_norms(H - identity))
        # The eigenvalues must start below 7/3, and they are within `error` of 1.
        shrink = xp.where(may_be_first and count == 0, 2 / (1 + xp.maximum(error, 1)), 1)
        E = scale(shrink, H) - identity
        factor = scale(xp.sqrt(shrink), identity - E / 2 + 3 / 8 * matmul(E, E))
        return matmul(M, factor), count + 1, (error**3 > epsilon(M.dtype)).any() & (count < 30)

    start = M, xp.integer(0), xp.TRUE
    if not on_accelerator(M):
        return xp.while_loop(lambda state: state[2], step, start)[0]
    # An accelerator would wait for the host at each test, so there the count is fixed. After a
    # short step the eigenvalues lie between 1/16 and about 3p. The least grows 3.5 times in each
    # iteration, and from about ½ on three more bring it to rounding level.
    count = math.ceil(math.log(16 * M.shape[-1], 3.5)) + 3
    return xp.fori_loop(count - 1, lambda _, state: step(state, False), step(start), like=M)[0]
