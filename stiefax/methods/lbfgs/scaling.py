"""A diagonal initial inverse Hessian, estimated from the curvature pairs (s, y).

Each entry of a rotation has a weight. An entry of a shift has that of its row times that of its
column, but many short vectors have one weight each. A weight is the root of Σs²/Σy² over recent
steps, which estimates 1/curvature: the geometric mean of the two Barzilai–Borwein lengths, entry
by entry.
"""

import math
from typing import NamedTuple, cast

from jax import Array

from ... import _arrays as xp
from ...geometry.linalg import (
    adjugate,
    epsilon,
    eye_like,
    gram,
    hermitian,
    inner,
    inverse,
    matmul,
    matrix_sums,
    paired_sums,
    products,
    ratio,
    root_of_determinant,
    scale,
)
from ...geometry.split import SplitVector

_SPREAD = 1e3  # how far a weight may differ from γ, which keeps H₀ well within float32
_MEAN_STEPS = 5  # they bring a p×p weight within a few per cent, even if its spread is 1e12
_NOISE = 3  # the relative error of a weight that rests on one entry
_MOST_FULL_ENTRIES = 4096  # of all p×p weights of a leaf, up to which they are worth their time
# A weight that rests on few entries is noisy, so its sums get this share of their mean added.
_ROTATION_PRIOR = 0.02
_ROW_PRIOR = 0.3  # divided by the length of a row


class PairWeight(NamedTuple):
    """How a pair enters the running sums."""

    keep: Array
    sy: Array
    gamma: Array  # ⟨s, y⟩/⟨y, y⟩ of the last pair kept, which a flat direction cannot inflate
    fading: float

    def added(self, total: Array, term: Array) -> Array:
        return self.fading * total + xp.where(self.keep, scale(1 / self.sy, term), 0)


class _Diagonal(NamedTuple):
    ss: Array
    yy: Array
    weight: Array

    @staticmethod
    def init(shape: tuple[int, ...], like: Array) -> "_Diagonal":
        return _Diagonal(*(xp.full(shape, x, like.real.dtype, like) for x in (0, 0, 1)))

    def update(
        self, ss: Array, yy: Array, weight: PairWeight, prior: float, relative: bool
    ) -> "_Diagonal":
        """Add a pair's sums. A `relative` weight leaves the overall size to the columns."""
        top, bottom = ss, yy = weight.added(self.ss, ss), weight.added(self.yy, yy)
        factor = weight.gamma**2
        if prior:
            ss_mean, yy_mean = _matrix_means(ss), _matrix_means(yy)
            top, bottom = ss + prior * ss_mean, yy + prior * yy_mean
            factor = ss_mean / yy_mean if relative else factor
        return _Diagonal(ss, yy, _root(top, scale(factor, bottom)))

    def pooled(self, weight: PairWeight, entries: int) -> "_Diagonal":
        """In a stack, drop what a weight of so many `entries` differs by chance from the others."""
        if self.ss.ndim == 2:
            return self
        common = _root(self.ss.sum(), scale(weight.gamma**2, self.yy.sum()))
        margin = 1 + _NOISE / math.sqrt(entries)
        return self._replace(weight=xp.clip(common, self.weight / margin, self.weight * margin))


def _matrix_means(X: Array) -> Array:
    return matrix_sums(X) / (X.shape[-2] * X.shape[-1])


def _root(top: Array, bottom: Array) -> Array:
    return xp.sqrt(xp.clip(ratio(top, bottom, 1), _SPREAD**-2, _SPREAD**2))


class _Full(NamedTuple):
    """A p×p weight C in place of one for each column. It solves C(ΣYᴴY)C = ΣSᴴS.

    It finds the stiff and the soft combinations of columns where a cost fixes only their span.
    """

    sums: Array  # ΣSᴴS and ΣYᴴY, stacked
    weights: Array  # C and C⁻¹, stacked

    def update(self, S: Array, Y: Array, weight: PairWeight) -> "_Full":
        sums = weight.added(self.sums, xp.stack([gram(S, S), gram(Y, Y)]))
        SS, YY = scale(1 / weight.gamma, sums[0]), scale(weight.gamma, sums[1])
        weights = _geometric_means(_definite(xp.stack([SS, YY])))
        is_known = xp.isfinite(weights).all(axis=(0, -2, -1), keepdims=True)
        return _Full(sums, xp.where(is_known, weights, self.weights))


def _traces(X: Array) -> Array:
    return matrix_sums(products(X, eye_like(X)))


def _definite(G: Array) -> Array:
    """Add a little of the trace, as a few steps leave some combinations unseen."""
    share = max(_SPREAD**-4 / G.shape[-1], 30 * epsilon(G.dtype))
    return G + scale(share * _traces(G), eye_like(G))


def _geometric_means(pair: Array) -> Array:
    """Turn positive definite A and B, stacked, into the C with CBC = A and its inverse.

    This is the scaled iteration of Denman and Beavers (Higham, 2008, sections 6.3 and 6.5). It
    needs only inverses, which fuse where an eigendecomposition would call a library.
    """
    if pair.shape[-1] == 2:  # then it ends in a closed form (Bhatia, 2007, proposition 4.1.12)
        roots = root_of_determinant(pair)
        unit = scale(1 / roots, pair)
        sums = unit + adjugate(unit)[::-1]
        return scale(xp.sqrt(roots / roots[::-1]) / root_of_determinant(sums), sums)

    def step(_: Array, pair: Array) -> Array:
        inverses = inverse(pair)[::-1]
        trace, of_inverses = (matrix_sums(products(*X)) for X in (pair, inverses))
        factor = xp.sqrt(xp.sqrt(of_inverses / trace))
        return hermitian(scale(factor / 2, pair) + scale(0.5 / factor, inverses))

    return xp.fori_loop(_MEAN_STEPS, step, pair, like=pair)


class Scaling(NamedTuple):
    """The weights of one stack. A part that its vectors lack has none."""

    rotation: _Diagonal | None
    columns: _Diagonal | _Full | None
    rows: _Diagonal | None

    @staticmethod
    def init(gradient: SplitVector, long_memory: bool) -> "Scaling":
        like, (*stack, n, p) = gradient.whole, gradient.whole.shape
        rotation = None
        if gradient.rotation is not None:
            rotation = _Diagonal.init(gradient.rotation.shape, like)
        if gradient.shift is None:
            return Scaling(rotation, None, None)
        columns, rows = (_Diagonal.init((*stack, *x), like) for x in ((1, p), (n, 1)))
        # Among many short vectors, a weight for each entry is only noise.
        if p == 1 and math.prod(stack) > n:
            return Scaling(rotation, columns, None)
        if not (long_memory and 1 < p <= n / 2 and math.prod(stack) * p * p <= _MOST_FULL_ENTRIES):
            return Scaling(rotation, columns, rows)
        zeros = xp.full((2, *stack, p, p), 0, like.dtype, like)
        return Scaling(rotation, _Full(zeros, eye_like(zeros)), rows)

    def apply(self, x: SplitVector, factor: xp.Number = 1) -> SplitVector:
        """Multiply by the weights and a factor, which goes into the smallest of them."""
        rotation, columns, rows = self
        turned = None
        if rotation is not None:
            turned = scale(scale(factor, rotation.weight), cast(Array, x.rotation))
        if columns is None:
            return SplitVector(turned, None)
        if isinstance(columns, _Full):
            C = scale(factor, columns.weights[0])
            return SplitVector(turned, scale(cast(_Diagonal, rows).weight, matmul(x.whole, C)))
        weight = scale(factor, columns.weight)
        return SplitVector(turned, scale(weight if rows is None else rows.weight * weight, x.whole))

    def column_pairs(self, s: SplitVector, y: SplitVector) -> list[tuple[Array, Array]]:
        """Return the pairs of arrays whose column products `update` needs."""
        if self.rows is None or isinstance(self.columns, _Full):
            return []
        S, Y, weight = s.whole, y.whole, self.rows.weight
        return [(S, scale(1 / weight, S)), (Y, scale(weight, Y))]

    def update(
        self,
        s: SplitVector,
        y: SplitVector,
        g: SplitVector,
        column_sums: list[Array],
        weight: PairWeight,
    ) -> tuple["Scaling", Array, Array]:
        """Add a pair. Return the new weights H, and ⟨y, Hy⟩ and ⟨y, Hg⟩ with them."""
        rotation, columns, rows = self
        yHy = yHg = xp.astype(0, s.whole.real.dtype)
        if rotation is not None:
            S, Y, G = (cast(Array, x.rotation) for x in (s, y, g))
            yy = products(Y, Y)
            rotation = rotation.update(products(S, S), yy, weight, _ROTATION_PRIOR, relative=False)
            rotation = rotation.pooled(weight, math.prod(S.shape[-2:]))
            yHy, yHg = inner(rotation.weight, yy), inner(rotation.weight, products(Y, G))
        if isinstance(columns, _Diagonal) and rows is None:
            S, Y, G = s.whole, y.whole, g.whole
            ss, yy, yg = paired_sums([(S, S), (Y, Y), (Y, G)], -2)
            columns = columns.update(ss, yy, weight, 0, relative=False).pooled(weight, S.shape[-2])
            yHy, yHg = yHy + inner(columns.weight, yy), yHg + inner(columns.weight, yg)
        elif columns is not None and rows is not None:
            S, Y, G = s.whole, y.whole, g.whole
            if isinstance(columns, _Full):
                root = xp.sqrt(rows.weight)
                columns = columns.update(scale(1 / root, S), scale(root, Y), weight)
                YC, SC_inverse = matmul(Y, columns.weights[0]), matmul(S, columns.weights[1])
            else:
                ss, yy = column_sums or paired_sums(self.column_pairs(s, y), -2)
                columns = columns.update(ss, yy, weight, 0, relative=False)
                columns = columns.pooled(weight, S.shape[-2])
                YC, SC_inverse = scale(columns.weight, Y), scale(1 / columns.weight, S)
            ss, yy, yg = paired_sums([(S, SC_inverse), (YC, Y), (YC, G)], -1)
            rows = rows.update(ss, yy, weight, _ROW_PRIOR / S.shape[-1], relative=True)
            yHy, yHg = yHy + inner(rows.weight, yy), yHg + inner(rows.weight, yg)
        return Scaling(rotation, columns, rows), yHy, yHg
