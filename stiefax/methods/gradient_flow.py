"""The gradient flow, U′ = −∂G."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._values import check_number, value_class
from ..geometry.retractions import Polar
from ..geometry.vectors import Vector, add_scaled, scaled, select, subtract, zeros_like
from .base import Check, Method, Trial
from .moves import attempt, decreases, move_along, ratio
from .problem import Iterate, Problem

_STRIDE = 0.02  # the first step's share of the point's size, and the most for a step near the end


class _State(NamedTuple):
    time: Array  # the length of the next step
    drift: Vector  # the derivative of ∂G along the last step


@value_class
class GradientFlow(Method):
    """Follow U′ = −∂G with error control, so that basins belong to the cost and not to a step rule.

    It takes Adams–Bashforth steps of order two, at one evaluation each. Once the gradient is so
    small that the end is in sight, it goes down by the longer steps of steepest descent.

    Args:
        tolerance: The error allowed in a step, relative to the step's length.
    """

    tolerance: Any = 0.015
    retraction = Polar()
    check = Check.GRADIENT

    def __post_init__(self) -> None:
        check_number("tolerance", self.tolerance, "between 0 and 1", lambda x: 0 < x < 1)

    @property
    def rescales(self) -> bool:
        return False

    def start(self, problem: Problem, here: Iterate) -> _State:
        time = _STRIDE * problem.space.size(here.point) / problem.scale
        return _State(ratio(time, problem.number(1), 1), zeros_like(here.gradient))

    def advance(self, problem: Problem, here: Iterate, state: _State) -> tuple[Trial, _State]:
        space, tolerance = problem.space, problem.number(self.tolerance)
        near_end = here.grad_norm < tolerance * problem.scale / 2
        longest = _STRIDE * space.size(here.point) / here.grad_norm
        time = jnp.where(near_end, jnp.minimum(state.time, longest), state.time)
        velocity = scaled(
            -1, add_scaled(here.gradient, jnp.where(near_end, 0, time / 2), state.drift)
        )
        move = move_along(problem, self.retraction, here, velocity, time)
        outcome = attempt(problem, here, move)

        # The trapezoid rule is of the same order, and six times as exact.
        change = subtract(outcome.trial.gradient, here.gradient)
        error = space.norm(add_scaled(add_scaled(velocity, 1, here.gradient), 0.5, change))
        slack = ratio(tolerance * space.norm(velocity), error, 4)
        lower = decreases(move, outcome, 1e-4)
        accept = lower & (near_end | (slack >= 1))
        growth = jnp.where(
            near_end,
            ratio(-move.slope, outcome.slope - move.slope, 2),
            jnp.clip(0.85 * jnp.sqrt(slack), 0.2, 2),
        )
        drift = select(accept, scaled(1 / move.length, change), state.drift)
        state = _State(move.length * jnp.where(lower, growth, 0.3), drift)
        return Trial(move, outcome, accept, move.length / problem.unit), state
