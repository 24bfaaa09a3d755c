"""The method of multipliers: what it keeps from round to round, and how it raises the penalties."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .tuning import Tuning

_ENOUGH = 0.25  # a round must cut a part's gap to this share, or its penalty rises
_HEADWAY = 0.9  # a round that does not cut the widest gap to this share is idle
_WIDE = 1e-3  # a gap that rounding cannot explain
_MOST_ROUNDS = 100


class Course(NamedTuple):
    """The gap of a part is the largest |c − z| over its spread, where the dual belongs to z."""

    tuning: Tuning
    stale: Array  # whether it must be tuned anew, whatever the gaps
    boosts: Array  # of the penalty of each part
    ceiling: Array  # on these
    caution: Array  # the factor on the lengths of the proximal steps
    gaps: Array  # after the last round, or infinite for a part that was within its tolerance
    idle: Array  # rounds in a row
    rounds: Array
    nearest: Any  # the result with the least violation
    was_feasible: Array

    @staticmethod
    def start(tuning: Tuning, result: Any, is_double: bool) -> "Course":
        one, zero = jnp.ones_like(result.grad_norm), jnp.int32(0)
        ones = jnp.ones(len(tuning.duals), one.dtype)
        ceiling = one * (1e8 if is_double else 1e4)
        yes, no = jnp.bool_(True), jnp.bool_(False)
        return Course(tuning, yes, ones, ceiling, one, ones * jnp.inf, zero, zero, result, no)

    def after(self, gaps: Array, is_met: Array, overlong: Array) -> "Course":
        """Return the course for the next round, but for its tuning."""
        is_slow = ~is_met & (gaps > _ENOUGH * self.gaps) & ~overlong
        is_idle = (is_slow & (gaps > _HEADWAY * self.gaps))[jnp.argmax(jnp.where(is_met, 0, gaps))]
        return self._replace(
            stale=jnp.bool_(False),
            boosts=jnp.minimum(jnp.where(is_slow, 10 * self.boosts, self.boosts), self.ceiling),
            caution=jnp.where(overlong, self.caution / 2, self.caution),
            gaps=jnp.where(is_met | overlong, jnp.inf, gaps),
            idle=jnp.where(is_idle, self.idle + 1, 0),
            rounds=self.rounds + 1,
        )

    def softened(self) -> "Course":
        """Lower the penalties, whose rounding errors keep the gradient from getting small."""
        return self._replace(stale=jnp.bool_(True), ceiling=jnp.maximum(self.boosts.max() / 10, 1))

    @property
    def is_spent(self) -> Array:
        return ((self.idle >= 3) & (self.boosts.max() >= self.ceiling)) | (
            self.rounds >= _MOST_ROUNDS
        )

    @property
    def is_walled(self) -> Array:
        """Whether even rising penalties have not narrowed the gap."""
        is_wide = jnp.any((self.gaps > _WIDE) & jnp.isfinite(self.gaps))
        return self.idle >= jnp.where(is_wide, 3, 4)
