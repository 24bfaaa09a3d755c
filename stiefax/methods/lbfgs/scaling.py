"""A diagonal inverse Hessian for motions, learnt from steps s and changes y of the gradient.

Each entry of a turn has a weight. An entry of a shift has that of its row times that of its
column. A weight is the root of Σs²/Σy² over recent steps, which estimates 1/curvature.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...geometry.linalg import products, scale, sums
from ...geometry.motion import Motion
from ..moves import ratio

_FADING = 0.7  # what is left of a step's say after the next
_SPREAD = 1e3  # how far a turn or column may differ from the curvature of the whole step

# A weight that rests on few entries is noisy, so its sums get this share of their mean added.
_TURN_PRIOR = 0.02
_ROW_PRIOR = 0.3  # divided by the length of a row


class Pair(NamedTuple):
    """What the weights need to know of a step as a whole."""

    keep: Array  # whether to learn from it
    sy: Array
    usual: Array  # ⟨s, y⟩/⟨y, y⟩ of the last pair kept, which a flat direction cannot inflate


class _Estimate(NamedTuple):
    ss: Array
    yy: Array
    weight: Array

    @staticmethod
    def start(shape: tuple[int, ...], dtype: Any) -> "_Estimate":
        return _Estimate(jnp.zeros(shape, dtype), jnp.zeros(shape, dtype), jnp.ones(shape, dtype))

    def after(self, ss: Array, yy: Array, pair: Pair, prior: float, relative: bool) -> "_Estimate":
        """Add a pair's sums. A `relative` weight leaves the overall size to the columns."""
        ss = _FADING * self.ss + jnp.where(pair.keep, scale(1 / pair.sy, ss), 0)
        yy = _FADING * self.yy + jnp.where(pair.keep, scale(1 / pair.sy, yy), 0)
        ss_mean, yy_mean = (x.mean(axis=(-2, -1), keepdims=True) for x in (ss, yy))
        top, bottom = (ss + prior * ss_mean, yy + prior * yy_mean) if prior else (ss, yy)
        bottom = scale(ss_mean / yy_mean if relative else pair.usual**2, bottom)
        return _Estimate(ss, yy, jnp.sqrt(jnp.clip(ratio(top, bottom, 1), _SPREAD**-2, _SPREAD**2)))


class Scaling(NamedTuple):
    """The weights of one leaf. A part that its motions lack has none."""

    turn: Any
    columns: Any
    rows: Any

    @staticmethod
    def start(like: Motion) -> "Scaling":
        dtype, (*stack, n, p) = like.whole.real.dtype, like.whole.shape
        turn = None if like.turn is None else _Estimate.start(like.turn.shape, dtype)
        if like.shift is None:
            return Scaling(turn, None, None)
        return Scaling(turn, *(_Estimate.start((*stack, *x), dtype) for x in ((1, p), (n, 1))))

    def apply(self, x: Motion) -> Motion:
        return Motion(
            None if x.turn is None else scale(self.turn.weight, x.turn),
            None if x.shift is None else scale(self.rows.weight * self.columns.weight, x.shift),
        )

    def column_terms(self, s: Array, y: Array) -> list[Array]:
        """Return the arrays whose column sums `after` needs, for the shifts of a pair."""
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
            turn = turn.after(ss, yy, pair, _TURN_PRIOR, relative=False)
            yHy, yHg = jnp.sum(turn.weight * yy), jnp.sum(turn.weight * yg)
        if columns is not None:
            columns = columns.after(*column_sums, pair, 0, relative=False)
            (ss, yy, yg), weight = _terms(s.shift, y.shift, g.shift), columns.weight
            ss, yy, yg = sums([ss * (1 / weight), yy * weight, yg * weight], -1)
            rows = rows.after(ss, yy, pair, _ROW_PRIOR / weight.shape[-1], relative=True)
            yHy, yHg = yHy + jnp.sum(rows.weight * yy), yHg + jnp.sum(rows.weight * yg)
        return Scaling(turn, columns, rows), yHy, yHg


def _terms(s: Any, y: Any, g: Any) -> tuple[Array, Array, Array]:
    return products(s, s), products(y, y), products(y, g)
