"""Geodesics of one tall matrix: where they lead, and which one leads to a given point.

The metric is β‖A‖² + ‖W‖² for Z = UA + W with UᴴW = 0. It is Euclidean for β = 1, and canonical
for β = ½ (Hüper, Markina and Silva Leite, 2021). A search that fails gives NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from .. import _arrays as xp
from .._scan import scan
from .householder import qr
from .linalg import (
    adjoint,
    conjugate_gradients,
    epsilon,
    eye_like,
    gram,
    hermitian,
    inner,
    matmul,
    scale,
    skew,
    squared_norms,
)
from .polar import polar
from .stiefel import defect, polish, tangent
from .vectors import from_real, scrambled, to_real

_MOST_STEPS = 200  # of each iteration in this file; it only ends one that does not converge
_DEGREE, _HALVINGS = 18, 12  # of the Taylor series, for a norm of 1; and the most
_SHORT = 1.5  # a length below which no geodesic has a rival


def squared_length(U: Array, Z: Array, beta: float) -> Array:
    A = gram(U, Z)
    return (squared_norms(Z) - (1 - beta) * squared_norms(A))[..., 0, 0]


def expm(X: Array) -> Array:
    """Return exp(X) by scaling and squaring. JAX's own makes `log` far slower to compile."""
    if xp.is_host(X):
        import scipy.linalg

        is_fit = abs(X).sum(axis=0).max() <= 2**_HALVINGS
        return scipy.linalg.expm(X) if is_fit else X * np.nan
    halvings = xp.maximum(jnp.ceil(jnp.log2(abs(xp.stop_gradient(X)).sum(axis=0).max())), 0)
    identity, small = eye_like(X), scale(0.5**halvings, X)

    def horner(E: Array, k: Array) -> tuple[Array, None]:
        return identity + scale(1 / k, matmul(small, E)), None

    def square(E: Array, k: Array) -> tuple[Array, None]:
        return xp.where(k < halvings, matmul(E, E), E), None

    E = scan(horner, identity, jnp.arange(_DEGREE, 0, -1, dtype=halvings.dtype))[0]
    E = scan(square, E, jnp.arange(_HALVINGS, dtype=halvings.dtype))[0]
    return xp.where(halvings > _HALVINGS, np.nan, E)


def _linearized_expm(X: Array) -> tuple[Array, Callable[[Array], Array]]:
    """Return exp(X) and its Fréchet derivative, for a skew-Hermitian X."""
    if not xp.is_host(X):
        return jax.linearize(expm, X)
    angles, V = xp.eigh(-1j * X)  # the formula of Daleckii and Krein (Higham, 2008, section 3.2)
    sums, differences = angles[:, None] + angles, angles[:, None] - angles
    slopes = np.exp(0.5j * sums) * np.sinc(differences / (2 * np.pi))

    def back(M: Array) -> Array:
        M = V @ M @ adjoint(V)
        return M if xp.is_complex(X) else M.real

    return back(np.diag(np.exp(1j * angles))), lambda E: back(slopes * (adjoint(V) @ E @ V))  # type: ignore[arg-type]


def _norm(X: Array) -> Array:
    return xp.sqrt(inner(X, X))


def exp(U: Array, Z: Array, beta: float) -> Array:
    """Return exp(Ω)·U·exp((1 − 2β)A), where Ω = 2βUAUᴴ + WUᴴ − UWᴴ.

    Ω acts within the span of U and W. Unlike an orthonormal basis of it, [U, W] is smooth in Z.
    """
    B = gram(U, Z)
    A, W, p = skew(B), Z - matmul(U, B), U.shape[-1]
    size = xp.sqrt(1 + xp.stop_gradient(inner(W, W)))  # to balance the two corners
    corners = scale(-1 / size, gram(W, W)), scale(size, eye_like(A))
    E = expm(xp.namespace(A).block([[2 * beta * A, corners[0]], [corners[1], xp.zeros_like(A)]]))
    V = matmul(U, E[:p, :p]) + matmul(W, scale(1 / size, E[p:, :p]))
    return V if beta == 0.5 else matmul(V, expm((1 - 2 * beta) * A))


def are_apart(U: Array, V: Array) -> Array:
    """Tell whether two points lie in different components of the orthogonal group."""
    if U.shape[-2] > U.shape[-1] or xp.is_complex(U):
        return xp.full(U.shape[:-2], False, bool, like=U)
    return xp.namespace(U, V).linalg.det(gram(U, V)) < 0


def log(U: Array, V: Array, beta: float) -> Array:
    """Return a tangent Z with exp(U, Z) = V. The search runs in the span of U and V."""
    fixed = xp.stop_gradient((U, V))
    Q = qr(xp.concatenate(fixed, axis=-1))[0]
    Z = matmul(Q, _shortest(gram(Q, fixed[0]), gram(Q, fixed[1]), beta))
    root = _as_root(lambda Z: exp(U, Z, beta) - V + matmul(V, hermitian(gram(U, Z))), Z)
    return tangent(U, root)


def _shortest(U: Array, V: Array, beta: float) -> Array:
    """A long geodesic may have a shorter rival that mostly turns the columns, so look for both."""

    def again(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        best, least, factor = state
        Z = _shot(U, V, beta, factor)
        square = squared_length(U, Z, beta)
        return *xp.select(square < least, (Z, square), (best, least)), factor / 4

    one, last = xp.astype(1, U.real.dtype), 1 if U.shape[0] == U.shape[1] else 1 / 4
    start = xp.full_like(U, np.nan), np.inf * one, one
    return xp.while_loop(lambda s: (s[1] > _SHORT**2) & (s[2] >= last), again, start)[0]


def _linearized_exp(U: Array, Z: Array, beta: float) -> tuple[Array, Callable, Callable]:
    """Return exp(U, Z) for few rows, its derivative in a tangent Z, and the adjoint of that."""

    def generators(Z: Array) -> tuple[Array, Array]:
        A = skew(gram(U, Z))
        return 2 * skew(matmul(Z - (1 - beta) * matmul(U, A), adjoint(U))), (1 - 2 * beta) * A

    (E, of_left), (R, of_right) = map(_linearized_expm, generators(Z))
    EU, UR = matmul(E, U), matmul(U, R)

    def derivative(X: Array) -> Array:
        left, right = generators(X)
        return matmul(of_left(left), UR) + matmul(EU, of_right(right))

    def transposed(Y: Array) -> Array:
        """The adjoint of a Fréchet derivative L of exp is M ↦ L(Mᴴ)ᴴ."""
        left = -2 * matmul(skew(of_left(matmul(UR, adjoint(Y)))), U)
        right = -(1 - 2 * beta) * skew(of_right(gram(Y, EU)))
        return left + matmul(U, right - (1 - beta) * skew(gram(U, left)))

    return matmul(EU, R), derivative, transposed


class _Shot(NamedTuple):
    Z: Array
    miss: Array  # ‖exp(U, Z) − V‖
    damping: Array
    steps: Array


def _shot(U: Array, V: Array, beta: float, factor: Array) -> Array:
    """Levenberg and Marquardt's method from next to 0, with its steps in W damped by a factor."""
    rounding = epsilon(U.dtype) * U.shape[-1] ** 0.5

    def residual(Z: Array) -> Array:
        return exp(U, Z, beta) - V

    def damped(X: Array) -> Array:
        return tangent(U, scale(factor, X) + scale(1 - factor, matmul(U, gram(U, X))))

    def improve(s: _Shot) -> _Shot:
        shift = s.damping * s.miss**2 / U.shape[-1]
        end, derivative, transposed = _linearized_exp(U, s.Z, beta)

        def normal(X: Array) -> Array:
            return damped(transposed(derivative(damped(X)))) + scale(shift, X)

        Z = s.Z - damped(
            conjugate_gradients(normal, damped(transposed(end - V)), 1e-3, _MOST_STEPS)
        )
        miss = _norm(residual(Z))
        better = _Shot(Z, miss, xp.maximum(s.damping / 2, 0.02), s.steps + 1)
        is_over = s.miss < 1000 * rounding
        worse = _Shot(s.Z, s.miss, 8 * s.damping, xp.where(is_over, _MOST_STEPS, s.steps + 1))
        return xp.select(miss < s.miss, better, worse)

    chord = _norm(V - U)
    # Between opposite points the slope at 0 is zero, so the start is a little off it.
    nudge = scale(0.02 * chord / U.size**0.5, tangent(U, scrambled(U, 0)))
    steps = xp.where(are_apart(U, V), xp.integer(_MOST_STEPS), 0)
    start = _Shot(nudge, 2 * chord, xp.astype(0.1, chord.dtype), steps)
    end = xp.while_loop(lambda s: (s.miss > rounding) & (s.steps < _MOST_STEPS), improve, start)
    return xp.where(end.miss < 1000 * rounding, end.Z, np.nan)


def mean(Us: Array, weights: Array, beta: float) -> Array:
    """Return a point at which the weighted logarithms of `Us` cancel (Karcher, 1977).

    The weights sum to 1. The search starts from the point nearest to the weighted sum.
    """
    rounding = epsilon(Us.dtype) * Us.shape[-1] ** 0.5

    def gradient(M: Array, Us: Array, weights: Array) -> Array:
        logs = xp.map_rows(lambda U: log(M, U, beta), Us, like=M, vectorised=True)
        weights = weights[:, None, None]
        return scale(weights, xp.where((weights == 0) & ~xp.isfinite(logs), 0, logs)).sum(axis=0)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        Z = gradient(state[0], *fixed)
        return polish(exp(state[0], Z, beta)), _norm(Z), state[2] + 1

    def going(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > 20 * rounding) & (state[2] < _MOST_STEPS)

    fixed = xp.stop_gradient((Us, weights))
    first, heaviest = (
        polar(scale(fixed[1][:, None, None], fixed[0]).sum(0)),
        fixed[0][weights.argmax()],
    )
    first = xp.where(xp.isfinite(first).all() & ~are_apart(first, heaviest), first, heaviest)
    M, left, _ = xp.while_loop(
        going, improve, (first, xp.astype(1, first.real.dtype), xp.integer(0))
    )
    M = xp.where(left < 1000 * rounding, M, np.nan)
    return _as_root(lambda M: gradient(M, Us, weights) + matmul(M, defect(M)), M)


def _least_squares(linear: Callable, target: Array, tolerance: float) -> Array:
    """Minimise ‖linear(X) − target‖², for a map that is linear over the reals."""

    def on_pairs(parts: list) -> list:
        return to_real((linear(*from_real(parts)),))

    pairs = to_real((target,))
    transposed = jax.vjp(on_pairs, jax.tree.map(jnp.zeros_like, pairs))[1]

    def normal(parts: list) -> list:
        return transposed(on_pairs(parts))[0]

    def solve(operator: Callable, parts: list) -> list:
        return cg(operator, parts, tol=tolerance, maxiter=_MOST_STEPS)[0]

    return from_real(lax.custom_linear_solve(normal, transposed(pairs)[0], solve, symmetric=True))[
        0
    ]


def _as_root(function: Callable, X: Array) -> Array:
    """Return X, with the derivatives that it has as a zero of `function`."""

    def solve(linear: Callable, target: Array) -> Array:
        return _least_squares(linear, target, 10 * epsilon(X.dtype))

    return X if xp.is_host(X) else lax.custom_root(function, X, lambda _, X: X, solve)
