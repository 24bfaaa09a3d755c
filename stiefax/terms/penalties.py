"""The state of the method of multipliers, and its rule for raising the penalties.

A dual is a subgradient of h at some z. The residual of a part is |c(x) − z|, and its gap is the
largest residual over the slope of c: the distance to where the constraint holds, relative to the
point. The rule is that of Birgin and Martínez (2014), Algorithm 4.1.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .. import _arrays as xp
from ..objectives.outer import Solution
from .interior import Interior
from .parameters import Parameters

_ENOUGH = 0.25  # an outer iteration must cut a part's gap to this share, or its penalty rises
_RISE = 10  # the usual factor (Birgin and Martínez, 2014)
_MOST_RISE = 1e8, 1e4  # in float64 and in float32: about 1/√ε
_PROGRESS = 0.9  # one that does not cut the widest gap to this share is idle
_MOST_IDLE = 3  # in a row, at the highest penalty
_WIDE = 1e-3  # a gap that rounding cannot explain
_MOST_ITERATIONS = 200  # at `_ENOUGH` each, they cover over 100 orders of magnitude


class MultiplierState(NamedTuple):
    parameters: Parameters
    is_stale: Array  # whether they must be chosen anew, whatever the gaps
    penalty_factors: Array  # for each part
    largest_factor: Array
    length_factor: Array  # on the proximal steps
    residuals: tuple  # after the last outer iteration; infinite for a part within its tolerance
    has_wide_gap: Array
    idle: Array  # outer iterations in a row
    iterations: Array
    least_violation: Solution
    was_feasible: Array
    interior: Interior | None  # if there are inequalities

    @staticmethod
    def init(
        parameters: Parameters, start: Solution, interior: Interior | None
    ) -> "MultiplierState":
        one, zero = xp.ones_like(start.grad_norm)[()], xp.integer(0)
        return MultiplierState(
            parameters=parameters,
            is_stale=xp.TRUE,
            penalty_factors=xp.full((len(parameters.duals),), 1, one.dtype, like=one),
            largest_factor=one * np.inf,
            length_factor=one,
            residuals=tuple(xp.full_like(y.real, np.inf) for y in parameters.duals),
            has_wide_gap=xp.FALSE,
            idle=zero,
            iterations=zero,
            least_violation=start,
            was_feasible=xp.FALSE,
            interior=interior,
        )

    def at_precision(self, is_double: xp.Flag) -> "MultiplierState":
        """Keep the penalties to what the precision of the cost can bear."""
        most = xp.where(is_double, *_MOST_RISE)
        return self._replace(largest_factor=xp.minimum(self.largest_factor, most))

    def updated(
        self, residuals: tuple, gaps: Array, last_gaps: Array, is_met: Array, is_too_long: Array
    ) -> "MultiplierState":
        """Return the state for the next outer iteration, but for its parameters.

        `last_gaps` are the last residuals over the present slopes, so that the two compare.
        """
        is_open = ~is_met & ~is_too_long
        is_slow = is_open & (gaps > _ENOUGH * last_gaps)
        is_idle = (is_slow & (gaps > _PROGRESS * last_gaps))[xp.where(is_met, 0, gaps).argmax()]
        factors = xp.where(is_slow, _RISE * self.penalty_factors, self.penalty_factors)
        return self._replace(
            is_stale=xp.FALSE,
            penalty_factors=xp.minimum(factors, self.largest_factor),
            length_factor=xp.where(is_too_long, self.length_factor / 2, self.length_factor),
            residuals=tuple(xp.where(is_open[i], x, np.inf) for i, x in enumerate(residuals)),
            has_wide_gap=(is_open & (gaps > _WIDE)).any(),
            idle=xp.where(is_idle, self.idle + 1, 0),
            iterations=self.iterations + 1,
        )

    def stiffened(self, which: np.ndarray) -> "MultiplierState":
        """Raise the penalties of some parts, and choose the parameters anew."""
        factors = xp.where(
            which, _RISE * xp.maximum(self.penalty_factors, _RISE), self.penalty_factors
        )
        residuals = tuple(xp.full_like(x, np.inf) for x in self.residuals)
        return self._replace(is_stale=xp.TRUE, penalty_factors=factors, residuals=residuals)

    @property
    def margins(self) -> tuple:
        return () if self.interior is None else self.interior.margins

    def softened(self) -> "MultiplierState":
        """Lower the penalties, whose rounding errors keep the gradient from getting small."""
        largest = xp.maximum(self.penalty_factors.max() / _RISE, 1)
        return self._replace(is_stale=xp.TRUE, largest_factor=largest)

    @property
    def is_exhausted(self) -> Array:
        is_highest = self.penalty_factors.max() >= self.largest_factor
        return ((self.idle >= _MOST_IDLE) & is_highest) | (self.iterations >= _MOST_ITERATIONS)

    @property
    def gap_persists(self) -> Array:
        """Whether even rising penalties have not narrowed it."""
        return self.idle >= _MOST_IDLE + xp.integer(~self.has_wide_gap)
