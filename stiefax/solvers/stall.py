"""Notice a run that goes on taking steps but gets nowhere."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..geometry.vectors import select
from ..methods.base import Trial
from ..methods.problem import Iterate, Problem

_PATIENCE = 40  # steps at rounding level without a record; it grows with the length of the run
_LONG_STEP = 0.1  # what a longer step counts for: it may be leaving a saddle that values cannot see


class Watch(NamedTuple):
    """The records of a run, and how much patience is left until the next must come."""

    value: Array
    grad_norm: Array
    patience: Array
    blocked: Array  # since the last record: 1 if a gradient was not finite, 2 if a value was not

    @staticmethod
    def start(problem: Problem, here: Iterate, steps: Array) -> "Watch":
        patience = _PATIENCE + problem.number(steps) / 10
        return Watch(here.value, here.grad_norm, patience, jnp.int32(0))

    def after(self, problem: Problem, report: Trial, steps: Array) -> "Watch":
        move, outcome, accepted = report[:3]
        trial = outcome.trial
        lower = problem.number(self.value - trial.value) / problem.unit > outcome.noise
        flatter = trial.grad_norm < 0.99 * self.grad_norm
        renewed = Watch.start(problem, trial, steps)._replace(
            value=jnp.where(lower, trial.value, self.value),
            grad_norm=jnp.where(lower | flatter, trial.grad_norm, self.grad_norm),
        )
        tiny = move.distance <= 100 * problem.epsilon * problem.space.size(trial.point)
        spent = jnp.where(accepted, jnp.where(tiny, 1.0, 0.0 if report.forced else _LONG_STEP), 0.0)
        blocked = (
            2 - jnp.isfinite(trial.value).astype(jnp.int32) - trial.is_finite.astype(jnp.int32)
        )
        # A retraction gives NaN, in every entry of a matrix, for a step that is too long for it.
        blocked = jnp.where(
            problem.space.is_finite(tuple(x[..., :1, :1] for x in trial.point)), blocked, 0
        )
        waiting = self._replace(
            patience=self.patience - spent, blocked=jnp.maximum(self.blocked, blocked)
        )
        return select(accepted & (lower | flatter), renewed, waiting)
