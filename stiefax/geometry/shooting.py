"""Geodesics of one tall matrix: where they lead, and which one leads to a given point.

The metric is β‖A‖² + ‖W‖² for Z = UA + W with UᴴW = 0. It is Euclidean for β = 1, and canonical
for β = ½. A search that fails gives NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from .linalg import epsilon, eye_like, gram, hermitian, inner, matmul, scale, skew
from .polar import polar
from .stiefel import defect, polish, tangent
from .vectors import from_real, scrambled, select, to_real

_MOST_STEPS = 200
_DEGREE, _HALVINGS = 18, 12  # of the Taylor series, for a norm of 1; and the most
_SHORT = 1.5  # a length below which no geodesic has a rival


def squared_length(U: Array, Z: Array, beta: float) -> Array:
    A = gram(U, Z)
    return inner(Z, Z) - (1 - beta) * inner(A, A)


def expm(X: Array) -> Array:
    """Return exp(X) by scaling and squaring. JAX's own makes `log` far slower to compile."""
    halvings = jnp.maximum(jnp.ceil(jnp.log2(jnp.abs(lax.stop_gradient(X)).sum(axis=0).max())), 0)
    identity, small = eye_like(X), scale(0.5**halvings, X)

    def horner(E: Array, k: Array) -> tuple[Array, None]:
        return identity + scale(1 / k, matmul(small, E)), None

    def square(E: Array, k: Array) -> tuple[Array, None]:
        return jnp.where(k < halvings, matmul(E, E), E), None

    E = lax.scan(horner, identity, jnp.arange(_DEGREE, 0, -1, dtype=halvings.dtype))[0]
    E = lax.scan(square, E, jnp.arange(_HALVINGS, dtype=halvings.dtype))[0]
    return jnp.where(halvings > _HALVINGS, jnp.nan, E)


def exp(U: Array, Z: Array, beta: float) -> Array:
    """Return exp(Ω)·U·exp((1 − 2β)A), where Ω = 2βUAUᴴ + WUᴴ − UWᴴ.

    Ω acts within the span of U and W. Unlike an orthonormal basis of it, [U, W] is smooth in Z.
    """
    B = gram(U, Z)
    A, W, p = skew(B), Z - matmul(U, B), U.shape[-1]
    size = jnp.sqrt(1 + lax.stop_gradient(inner(W, W)))  # to balance the two corners
    corners = scale(-1 / size, gram(W, W)), scale(size, eye_like(A))
    E = expm(jnp.block([[2 * beta * A, corners[0]], [corners[1], jnp.zeros_like(A)]]))
    V = matmul(U, E[:p, :p]) + matmul(W, scale(1 / size, E[p:, :p]))
    return V if beta == 0.5 else matmul(V, expm((1 - 2 * beta) * A))


def are_apart(U: Array, V: Array) -> Array:
    """Tell whether two points lie in different components of the orthogonal group."""
    if U.shape[-2] > U.shape[-1] or jnp.iscomplexobj(U):
        return jnp.zeros(U.shape[:-2], bool)
    return jnp.linalg.det(gram(U, V)) < 0


def log(U: Array, V: Array, beta: float) -> Array:
    """Return a tangent Z with exp(U, Z) = V. The search runs in the span of U and V."""
    fixed = lax.stop_gradient((U, V))
    Q = jnp.linalg.qr(jnp.concatenate(fixed, axis=-1))[0]
    Z = matmul(Q, _shortest(gram(Q, fixed[0]), gram(Q, fixed[1]), beta))
    root = _as_root(lambda Z: exp(U, Z, beta) - V + matmul(V, hermitian(gram(U, Z))), Z)
    return tangent(U, root)


def _shortest(U: Array, V: Array, beta: float) -> Array:
    """A long geodesic may have a shorter rival that mostly turns the columns, so look for both."""

    def again(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        best, least, ease = state
        Z = _shot(U, V, beta, ease)
        square = squared_length(U, Z, beta)
        return *select(square < least, (Z, square), (best, least)), ease / 4

    one, last = jnp.ones((), U.real.dtype), 1 if U.shape[0] == U.shape[1] else 1 / 4
    start = jnp.full_like(U, jnp.nan), jnp.inf * one, one
    return lax.while_loop(lambda s: (s[1] > _SHORT**2) & (s[2] >= last), again, start)[0]


class _Shot(NamedTuple):
    Z: Array
    miss: Array  # ‖exp(U, Z) − V‖
    damping: Array
    steps: Array


def _shot(U: Array, V: Array, beta: float, ease: Array) -> Array:
    """Levenberg and Marquardt's method from next to 0, with its steps in W eased by a factor."""
    rounding = epsilon(U.dtype) * U.shape[-1] ** 0.5

    def residual(Z: Array) -> Array:
        return exp(U, Z, beta) - V

    def eased(X: Array) -> Array:
        return tangent(U, scale(ease, X) + scale(1 - ease, matmul(U, gram(U, X))))

    def improve(s: _Shot) -> _Shot:
        shift = s.damping * s.miss**2 / U.shape[-1]
        error, derivative = jax.linearize(residual, s.Z)
        Z = s.Z - eased(_least_squares(lambda X: derivative(eased(X)), error, shift, 1e-3))
        miss = jnp.linalg.norm(residual(Z))
        better = _Shot(Z, miss, jnp.maximum(s.damping / 2, 0.02), s.steps + 1)
        is_over = s.miss < 1000 * rounding
        worse = _Shot(s.Z, s.miss, 8 * s.damping, jnp.where(is_over, _MOST_STEPS, s.steps + 1))
        return select(miss < s.miss, better, worse)

    chord = jnp.linalg.norm(V - U)
    # Between opposite points the slope at 0 is zero, so the start is a little off it.
    nudge = scale(0.02 * chord / U.size**0.5, tangent(U, scrambled(U, 0)))
    steps = jnp.where(are_apart(U, V), jnp.int32(_MOST_STEPS), 0)
    start = _Shot(nudge, 2 * chord, jnp.full_like(chord, 0.1), steps)
    end = lax.while_loop(lambda s: (s.miss > rounding) & (s.steps < _MOST_STEPS), improve, start)
    return jnp.where(end.miss < 1000 * rounding, end.Z, jnp.nan)


def mean(Us: Array, beta: float) -> Array:
    """Return a point at which the logarithms of `Us` cancel, starting from their nearest sum."""
    rounding = epsilon(Us.dtype) * Us.shape[-1] ** 0.5

    def pull(M: Array, Us: Array) -> Array:
        return jax.vmap(lambda U: log(M, U, beta))(Us).mean(axis=0)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        Z = pull(state[0], fixed)
        return polish(exp(state[0], Z, beta)), jnp.linalg.norm(Z), state[2] + 1

    def going(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > 20 * rounding) & (state[2] < _MOST_STEPS)

    fixed = lax.stop_gradient(Us)
    first = polar(fixed.sum(axis=0))
    first = jnp.where(jnp.isfinite(first).all() & ~are_apart(first, fixed[0]), first, fixed[0])
    M, left, _ = lax.while_loop(
        going, improve, (first, jnp.ones((), first.real.dtype), jnp.int32(0))
    )
    M = jnp.where(left < 1000 * rounding, M, jnp.nan)
    return _as_root(lambda M: pull(M, Us) + matmul(M, defect(M)), M)


def _least_squares(
    linear: Callable, target: Array, shift: Array | float, tolerance: float
) -> Array:
    """Minimise ‖linear(X) − target‖² + shift·‖X‖², for a map that is linear over the reals."""

    def on_pairs(parts: list) -> list:
        return to_real((linear(*from_real(parts)),))

    pairs = to_real((target,))
    transposed = jax.vjp(on_pairs, jax.tree.map(jnp.zeros_like, pairs))[1]

    def normal(parts: list) -> list:
        return jax.tree.map(lambda a, x: a + shift * x, transposed(on_pairs(parts))[0], parts)

    def solve(operator: Callable, parts: list) -> list:
        return cg(operator, parts, tol=tolerance, maxiter=_MOST_STEPS)[0]

    return from_real(lax.custom_linear_solve(normal, transposed(pairs)[0], solve, symmetric=True))[
        0
    ]


def _as_root(function: Callable, X: Array) -> Array:
    """Return X, with the derivatives that it has as a zero of `function`."""

    def solve(linear: Callable, target: Array) -> Array:
        return _least_squares(linear, target, 0.0, 10 * epsilon(X.dtype))

    return lax.custom_root(function, X, lambda _, X: X, solve)
