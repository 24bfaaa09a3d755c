"""Stall detection: notice a run that goes on taking steps but gets nowhere."""

from typing import NamedTuple

from jax import Array

from .. import _arrays as xp
from ..methods.base import Attempt
from ..objectives.problem import Iterate, Problem

_IDLE_STEPS = 40  # at rounding level, without progress. A tenth of the run's length is added
_LONG_STEP = 0.1  # what a longer step counts for: it may be leaving a saddle that values cannot see
_SMALLER = 0.99  # the factor on the least gradient norm that counts as progress
_TINY = 100  # times ε and the point's size: a step at rounding level
NAN_GRADIENT, NAN_VALUE = 1, 2


class StallDetector(NamedTuple):
    """The best value and gradient norm so far, and the steps left in which to improve on them."""

    value: Array
    grad_norm: Array
    steps_left: Array
    obstacle: Array  # since the last progress: 0, `NAN_GRADIENT` or `NAN_VALUE`

    @staticmethod
    def init(problem: Problem, iterate: Iterate, steps: Array) -> "StallDetector":
        steps_left = _IDLE_STEPS + problem.number(steps) / 10
        return StallDetector(iterate.value, iterate.grad_norm, steps_left, xp.integer(0))

    def update(
        self, problem: Problem, attempt: Attempt, accepted: Array, steps: Array
    ) -> "StallDetector":
        trial, space = attempt.trial, problem.space
        new = trial.iterate
        is_lower = problem.number(self.value - new.value) / problem.unit > trial.noise
        progresses = accepted & (is_lower | (new.grad_norm < _SMALLER * self.grad_norm))
        renewed = StallDetector.init(problem, new, steps)
        renewed = renewed._replace(value=xp.where(is_lower, new.value, self.value))
        if not xp.possibly(~progresses):
            return renewed
        is_tiny = trial.norm <= _TINY * problem.epsilon * space.size(new.point)
        weight = xp.where(is_tiny, problem.number(1), 0.0 if attempt.unconditional else _LONG_STEP)
        # A retraction gives NaN, in every entry of a matrix, for a step that is too long for it.
        obstacle = xp.first_of(
            (new.is_finite | ~space.is_finite(tuple(x[..., :1, :1] for x in new.point)), 0),
            (xp.isfinite(new.value), NAN_GRADIENT),
            otherwise=NAN_VALUE,
        )
        waiting = self._replace(
            steps_left=self.steps_left - xp.where(accepted, weight, 0),
            obstacle=xp.maximum(self.obstacle, obstacle),
        )
        return xp.select(progresses, renewed, waiting)
