"""The proximal step of one leaf, kept tangent; and the way back to the manifold that keeps zeros.

The step leads to Y = prox(U − t(G − NΛ)), where N = BU spans the normal space. The Hermitian Λ must
make Y − U tangent, which is to minimise a convex, piecewise quadratic function of p×p unknowns.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..geometry import stiefel
from ..geometry.leaves import Leaf
from ..geometry.linalg import epsilon, gram, hermitian, inner, matmul, products, scale
from ..geometry.metrics import Metric
from ..geometry.vectors import select
from ..methods.moves import ratio
from .kinds import Term

_ACCURACY = 0.1  # of the step, relative to its length
_DAMPING = 1e-7  # two columns that barely overlap have a multiplier that barely matters
_MOST_TRIES = 60
_MOST_PRODUCTS = 60


class Step(NamedTuple):
    target: Array  # W = U − t(G − NΛ)
    shrunk: Array  # Y = prox(W)
    normal: Array  # Λ


class _Search(NamedTuple):
    """Conjugate gradients on S = tΛ, whose gradient is the normal part of the step."""

    S: Array
    W: Array
    Y: Array
    residual: Array
    damping: Array
    energy: Array  # ⟨residual, preconditioned residual⟩, about the squared error of Y
    direction: Array
    caution: Array  # the share of Newton's length to try
    tries: Array


@dataclasses.dataclass(frozen=True)
class Stepper:
    """A leaf at its folded point U, with the norms that act on it and the length t."""

    leaf: Leaf
    metric: Metric
    terms: list[Term]  # those of single entries first
    U: Array
    t: Array

    def times(self, X: Array, Lambda: Array) -> Array:
        """Return BXΛ."""
        return matmul(self.metric.times(X), Lambda) if self.leaf.constrained else 0 * X

    def excesses(self, W: Array) -> tuple[Array, list[Array]]:
        """Return prox(W), and what each term took off."""
        w, taken = self.leaf.unfold(W), []
        for term in self.terms:
            taken.append(term.excess(w, self.t))
            w -= taken[-1]
        return self.leaf.fold(w), taken

    def prox(self, W: Array) -> Array:
        return self.excesses(W)[0]

    def step(self, G: Array, guess: Array) -> Step:
        """Take the step against the gradient G, starting the search for Λ from a guess."""
        U, W = self.U, self.U - scale(self.t, G - self.times(self.U, guess))
        Y = self.prox(W)
        if not self.leaf.constrained:
            return Step(W, Y, guess)
        N, unit = self._normals(U)
        rounding = (2 * epsilon(U.dtype)) ** 2 * inner(U, U)
        reach = jnp.sqrt(inner(W - Y, W - Y))  # a change of W that crosses many kinks

        def at(W: Array, Y: Array) -> tuple[Array, Array, Array]:
            residual = hermitian(gram(N, Y - U))
            size = jnp.sqrt(inner(residual, residual))
            damping = size / (size + reach + rounding) + _DAMPING
            return residual, damping, _diagonal(N, Y) + damping.astype(U.dtype)

        def improve(s: _Search) -> _Search:
            move, slope = matmul(N, s.direction), inner(s.residual, s.direction)
            curvature = inner(move, jax.jvp(self.prox, (s.W,), (move,))[1])
            length = -s.caution * slope / (curvature + s.damping * inner(move, move))
            W = s.W + scale(length, move)
            Y = self.prox(W)
            residual, damping, diagonal = at(W, Y)
            uphill, after = residual / diagonal, inner(residual, s.direction)
            beta = ratio(inner(residual - s.residual, uphill), s.energy, 0)
            energy = inner(residual, uphill)
            beta = jnp.where(beta * after < energy / 2, beta, 0)
            direction, S = scale(beta, s.direction) - uphill, s.S + scale(length, s.direction)
            taken = _Search(S, W, Y, residual, damping, energy, direction, whole, s.tries)
            shorter = s._replace(caution=s.caution * jnp.clip(slope / (slope - after), 0.1, 0.7))
            return select(after <= -slope / 2, taken, shorter)._replace(tries=s.tries + 1)

        def going(s: _Search) -> Array:
            is_rough = s.energy > _ACCURACY**2 * inner(s.Y - U, s.Y - U)
            return is_rough & (inner(s.residual, s.residual) > rounding) & (s.tries < _MOST_TRIES)

        residual, damping, diagonal = at(W, Y)
        uphill, whole = residual / diagonal, jnp.ones_like(damping)
        energy = inner(residual, uphill)
        start = _Search(0 * guess, W, Y, residual, damping, energy, -uphill, whole, jnp.int32(0))
        end = lax.while_loop(going, improve, start)
        return Step(end.W, end.Y, guess + scale(1 / (unit * self.t), end.S))

    def response(self, step: Step, dU: Array, dG: Array) -> Array:
        """Return the change of a short step, when U and G − NΛ change at a fixed Λ."""
        shrink = jax.linearize(self.prox, step.target)[1]
        dV = shrink(dU - scale(self.t, dG)) - dU
        if not self.leaf.constrained:
            return dV
        N = self._normals(self.U)[0]
        return dV - _cancelling(N, step.shrunk, shrink, hermitian(gram(N, dV)))

    def restored(self, Y: Array) -> tuple[Array, Array]:
        """Return a point near Y with its zeros, by Newton's method, and whether it is feasible."""
        if not self.leaf.constrained:
            return Y, jnp.isfinite(Y).all()

        def defect(Y: Array) -> Array:
            return hermitian(stiefel.defect(Y, self.metric.times(Y)))

        def correct(_: Array, X: Array) -> Array:
            N, unit = self._normals(X)
            target = scale(0.5 / unit, defect(X))
            return X - _cancelling(N, Y, lambda Z: jnp.where(Y == 0, 0, Z), target)

        X = lax.fori_loop(0, 6, correct, Y)
        errors = [jnp.abs(defect(x)).max() for x in (X, self.U)]
        return X, errors[0] <= 100 * epsilon(X.dtype) + 10 * errors[1]

    def _normals(self, U: Array) -> tuple[Array, Array]:
        """Return BU over the typical norm of its columns, and that norm."""
        N = self.metric.times(U)
        unit = jnp.sqrt(inner(N, N) / self.leaf.columns)
        return scale(1 / unit, N), unit


def _least_curvature(X: Array) -> float:
    """Two columns whose supports do not meet leave their multiplier undetermined."""
    return epsilon(X.dtype) ** 0.75


def _diagonal(N: Array, Y: Array) -> Array:
    """Return the diagonal of S ↦ sym(Nᴴ·mask(NS)), with the mask of Y's nonzero entries."""
    squares = products(N, N)
    return hermitian(gram(squares, (Y != 0).astype(squares.dtype))).astype(N.dtype)


def _cancelling(N: Array, Y: Array, mask: Callable, target: Array) -> Array:
    """Return the Z = mask(NS) with sym(NᴴZ) = target."""
    shift = _least_curvature(N)
    diagonal = _diagonal(N, Y) + shift

    def operator(S: Array) -> Array:
        return hermitian(gram(N, mask(matmul(N, S)))) + shift * S

    S, _ = jax.scipy.sparse.linalg.cg(
        operator, target, tol=shift, maxiter=_MOST_PRODUCTS, M=lambda R: R / diagonal
    )
    return mask(matmul(N, S))
