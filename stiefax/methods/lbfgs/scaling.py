"""An inverse Hessian of few weights for motions, learnt from steps s and changes y of the gradient.

Each entry of a turn has a weight. An entry of a shift has that of its row times that of its
column. A weight is the root of Σs²/Σy² over recent steps, which estimates 1/curvature.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...geometry.linalg import adjoint, epsilon, eye_like, gram, matmul, products, scale, sums
from ...geometry.motion import Motion
from ..moves import ratio

_FADING = 0.7  # what is left of a step's say after the next
_SLOW_FADING = 0.97
_SPREAD = 1e3  # how far a turn or column may differ from the curvature of the whole step
_NOISE = 3  # the relative error of a weight that rests on one entry
_MIXED = 4096  # entries of all p×p weights of a leaf, up to which they are worth their time

# A weight that rests on few entries is noisy, so its sums get this share of their mean added.
_TURN_PRIOR = 0.02
_ROW_PRIOR = 0.3  # divided by the length of a row


class Pair(NamedTuple):
    """What the weights need to know of a step as a whole."""

    keep: Array  # whether to learn from it
    sy: Array
    usual: Array  # ⟨s, y⟩/⟨y, y⟩ of the last pair kept, which a flat direction cannot inflate
    fading: float

    def added(self, total: Array, term: Array) -> Array:
        return self.fading * total + jnp.where(self.keep, scale(1 / self.sy, term), 0)


def fading(patient: bool) -> float:
    return _SLOW_FADING if patient else _FADING


class _Weights(NamedTuple):
    ss: Array
    yy: Array
    weight: Array

    @staticmethod
    def start(shape: tuple[int, ...], dtype: Any) -> "_Weights":
        return _Weights(jnp.zeros(shape, dtype), jnp.zeros(shape, dtype), jnp.ones(shape, dtype))

    def after(self, ss: Array, yy: Array, pair: Pair, prior: float, relative: bool) -> "_Weights":
        """Add a pair's sums. A `relative` weight leaves the overall size to the columns."""
        ss, yy = pair.added(self.ss, ss), pair.added(self.yy, yy)
        ss_mean, yy_mean = (x.mean(axis=(-2, -1), keepdims=True) for x in (ss, yy))
        top, bottom = (ss + prior * ss_mean, yy + prior * yy_mean) if prior else (ss, yy)
        bottom = scale(ss_mean / yy_mean if relative else pair.usual**2, bottom)
        return _Weights(ss, yy, _root(top, bottom))

    def pooled(self, pair: Pair, entries: int) -> "_Weights":
        """In a stack, drop what a weight of so many `entries` differs by chance from the others."""
        if self.ss.ndim == 2:
            return self
        common = _root(self.ss.mean(), scale(pair.usual**2, self.yy.mean()))
        margin = 1 + _NOISE / math.sqrt(entries)
        return self._replace(weight=jnp.clip(common, self.weight / margin, self.weight * margin))


def _root(top: Array, bottom: Array) -> Array:
    return jnp.sqrt(jnp.clip(ratio(top, bottom, 1), _SPREAD**-2, _SPREAD**2))


class _Mixing(NamedTuple):
    """A p×p weight C = FFᴴ in place of one for each column. It solves C(ΣYᴴY)C = ΣSᴴS.

    It finds the stiff and the soft combinations of columns where a cost fixes only their span.
    """

    SS: Array
    YY: Array
    F: Array
    F_inverse: Array

    def after(self, S: Array, Y: Array, pair: Pair) -> "_Mixing":
        SS, YY = pair.added(self.SS, gram(S, S)), pair.added(self.YY, gram(Y, Y))
        L = jnp.linalg.cholesky(scale(pair.usual**2, _definite(YY)))
        squares, V = jnp.linalg.eigh(gram(L, matmul(_definite(SS), L)))
        least = 10 * epsilon(S.dtype) * squares[..., -1:]
        roots = jnp.maximum(squares, least)[..., None, :] ** 0.25
        F = scale(roots, jnp.linalg.solve(adjoint(L), V))
        F_inverse = adjoint(scale(1 / roots, matmul(L, V)))
        known = jnp.isfinite(F + F_inverse).all(axis=(-2, -1), keepdims=True)
        return _Mixing(
            SS, YY, jnp.where(known, F, self.F), jnp.where(known, F_inverse, self.F_inverse)
        )


def _definite(G: Array) -> Array:
    """Add a little of the mean eigenvalue, as a few steps leave some combinations unseen."""
    mean = jnp.trace(G, axis1=-2, axis2=-1)[..., None, None] / G.shape[-1]
    return G + max(_SPREAD**-4, 10 * epsilon(G.dtype)) * mean * eye_like(G)


class Scaling(NamedTuple):
    """The weights of one stack. A part that its motions lack has none."""

    turn: Any
    columns: Any
    rows: Any

    @staticmethod
    def start(like: Motion, patient: bool) -> "Scaling":
        dtype, (*stack, n, p) = like.whole.real.dtype, like.whole.shape
        turn = None if like.turn is None else _Weights.start(like.turn.shape, dtype)
        if like.shift is None:
            return Scaling(turn, None, None)
        columns, rows = (_Weights.start((*stack, *x), dtype) for x in ((1, p), (n, 1)))
        if not (patient and 1 < p <= n / 2 and math.prod(stack) * p * p <= _MIXED):
            return Scaling(turn, columns, rows)
        zeros = jnp.zeros((*stack, p, p), like.shift.dtype)
        return Scaling(turn, _Mixing(zeros, zeros, eye_like(zeros), eye_like(zeros)), rows)

    @property
    def mixes(self) -> bool:
        return isinstance(self.columns, _Mixing)

    def apply(self, x: Motion) -> Motion:
        turn = None if x.turn is None else scale(self.turn.weight, x.turn)
        if x.shift is None:
            return Motion(turn, None)
        if self.mixes:
            C = matmul(self.columns.F, adjoint(self.columns.F))
            return Motion(turn, scale(self.rows.weight, matmul(x.shift, C)))
        return Motion(turn, scale(self.rows.weight * self.columns.weight, x.shift))

    def column_terms(self, s: Array, y: Array) -> list[Array]:
        """Return the arrays whose column sums `after` needs, for the shifts of a pair."""
        if self.mixes:
            return []
        return [products(s, s) * (1 / self.rows.weight), products(y, y) * self.rows.weight]

    def after(
        self, s: Motion, y: Motion, g: Motion, column_sums: list[Array], pair: Pair
    ) -> tuple["Scaling", Array, Array]:
        """Learn from a pair. Return the new weights H, and ⟨y, Hy⟩ and ⟨y, Hg⟩ with them."""
        turn, columns, rows = self
        yHy: Any = 0
        yHg: Any = 0
        if turn is not None:
            ss, yy, yg = _terms(s.turn, y.turn, g.turn)
            turn = turn.after(ss, yy, pair, _TURN_PRIOR, relative=False).pooled(
                pair, math.prod(ss.shape[-2:])
            )
            yHy, yHg = jnp.sum(turn.weight * yy), jnp.sum(turn.weight * yg)
        if columns is not None:
            S, Y, G = s.whole, y.whole, g.whole
            if self.mixes:
                root = jnp.sqrt(rows.weight)
                columns = columns.after(scale(1 / root, S), scale(root, Y), pair)
                terms = _terms(
                    matmul(S, adjoint(columns.F_inverse)),
                    matmul(Y, columns.F),
                    matmul(G, columns.F),
                )
            else:
                columns = columns.after(*column_sums, pair, 0, relative=False).pooled(
                    pair, S.shape[-2]
                )
                (ss, yy, yg), weight = _terms(S, Y, G), columns.weight
                terms = ss * (1 / weight), yy * weight, yg * weight
            ss, yy, yg = sums(list(terms), -1)
            rows = rows.after(ss, yy, pair, _ROW_PRIOR / S.shape[-1], relative=True)
            yHy, yHg = yHy + jnp.sum(rows.weight * yy), yHg + jnp.sum(rows.weight * yg)
        return Scaling(turn, columns, rows), yHy, yHg


def _terms(s: Any, y: Any, g: Any) -> tuple[Array, Array, Array]:
    return products(s, s), products(y, y), products(y, g)
