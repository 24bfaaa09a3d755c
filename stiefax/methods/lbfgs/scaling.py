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
from ..._devices import platform
from ...geometry.linalg import (
    adjoint,
    epsilon,
    eye_like,
    gram,
    inner,
    matmul,
    matrix_sums,
    paired_sums,
    products,
    ratio,
    scale,
)
from ...geometry.split import SplitVector

_SPREAD = 1e3  # how far a weight may differ from γ, which keeps H₀ well within float32
_MOST_BATCHED = 32  # rows, beyond which jaxlib's eigh on a GPU may loop over a batch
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
    """A p×p weight C = FFᴴ in place of one for each column. It solves C(ΣYᴴY)C = ΣSᴴS.

    It finds the stiff and the soft combinations of columns where a cost fixes only their span.
    """

    SS: Array
    YY: Array
    F: Array
    F_inverse: Array

    def update(self, S: Array, Y: Array, weight: PairWeight) -> "_Full":
        SS, YY = weight.added(self.SS, gram(S, S)), weight.added(self.YY, gram(Y, Y))
        L = xp.cholesky(scale(weight.gamma**2, _definite(YY)))
        squares, V = xp.eigh(gram(L, matmul(_definite(SS), L)))
        least = 10 * epsilon(S.dtype) * squares[..., -1:]
        roots = xp.maximum(squares, least)[..., None, :] ** 0.25
        F = scale(roots, xp.solve_triangular(L, V, adjoint=True))
        F_inverse = adjoint(scale(1 / roots, matmul(L, V)))
        known = xp.isfinite(F + F_inverse).all(axis=(-2, -1), keepdims=True)
        F, F_inverse = xp.where(known, F, self.F), xp.where(known, F_inverse, self.F_inverse)
        return _Full(SS, YY, F, F_inverse)


def _definite(G: Array) -> Array:
    """Add a little of the mean eigenvalue, as a few steps leave some combinations unseen."""
    mean = G.trace(axis1=-2, axis2=-1)[..., None, None] / G.shape[-1]
    return G + max(_SPREAD**-4, 10 * epsilon(G.dtype)) * mean * eye_like(G)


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
        most = n if platform() == "cpu" else _MOST_BATCHED
        if not (
            long_memory
            and 1 < p <= min(n / 2, most)
            and math.prod(stack) * p * p <= _MOST_FULL_ENTRIES
        ):
            return Scaling(rotation, columns, rows)
        zeros = xp.full((*stack, p, p), 0, like.dtype, like)
        return Scaling(rotation, _Full(zeros, zeros, eye_like(zeros), eye_like(zeros)), rows)

    def apply(self, x: SplitVector, factor: xp.Number = 1) -> SplitVector:
        """Multiply by the weights and a factor, which goes into the smallest of them."""
        rotation, columns, rows = self
        turned = None
        if rotation is not None:
            turned = scale(scale(factor, rotation.weight), cast(Array, x.rotation))
        if columns is None:
            return SplitVector(turned, None)
        if isinstance(columns, _Full):
            C = scale(factor, matmul(columns.F, adjoint(columns.F)))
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
                S, Y, G = (
                    matmul(S, adjoint(columns.F_inverse)),
                    matmul(Y, columns.F),
                    matmul(G, columns.F),
                )
                pairs = (S, S), (Y, Y), (Y, G)
            else:
                ss, yy = column_sums or paired_sums(self.column_pairs(s, y), -2)
                columns = columns.update(ss, yy, weight, 0, relative=False)
                columns = columns.pooled(weight, S.shape[-2])
                weighted = scale(columns.weight, Y)
                pairs = (S, scale(1 / columns.weight, S)), (weighted, Y), (weighted, G)
            ss, yy, yg = paired_sums(pairs, -1)
            rows = rows.update(ss, yy, weight, _ROW_PRIOR / S.shape[-1], relative=True)
            yHy, yHg = yHy + inner(rows.weight, yy), yHg + inner(rows.weight, yg)
        return Scaling(rotation, columns, rows), yHy, yHg
