"""The gradient flow, U′ = −grad f(U)."""

from typing import NamedTuple

from jax import Array

from .. import _arrays as xp
from .._types import Scalar
from .._values import check_number, value_class
from ..geometry.linalg import ratio
from ..geometry.retractions import Polar
from ..geometry.vectors import Vector, add, add_scaled, scaled, subtract, zeros_like
from ..objectives.problem import Iterate, Problem
from .base import Attempt, Iteration, SecondOrderCheck
from .line_search import try_step

_SHORT = 0.02  # of the point's size: the first step, and the longest near the end
# Step size control as in Hairer, Nørsett and Wanner, section II.4: a safety factor, and limits.
_SAFETY, _GROWTH = 0.85, (0.2, 2)
_AFTER_A_RISE = 0.3  # the factor on a step that did not lower the cost


class _State(NamedTuple):
    time: Array  # the length of the next step
    derivative: Vector  # of the gradient along the last step


@value_class
class GradientFlow(Iteration):
    """Follow the gradient flow with error control, so that basins do not depend on a step rule.

    It takes Adams–Bashforth steps of order two, at one evaluation each, with the polar retraction.
    Once the gradient is so small that the end is in sight, it takes the longer steps of steepest
    descent. See Hairer, Nørsett and Wanner, section III.1.

    Args:
        tolerance: The error allowed in a step, relative to the step's length.

    Example:
        >>> result = sx.minimize(jnp.sum, jnp.eye(4, 1), method=sx.GradientFlow())
        >>> print(f"{result.value:.4f}")
        -2.0000
    """

    tolerance: Scalar = 0.015

    retraction = Polar()
    second_order_check = SecondOrderCheck.NEVER

    def __post_init__(self) -> None:
        check_number("tolerance", self.tolerance, "between 0 and 1", lambda x: 0 < x < 1)

    @property
    def allows_rescaling(self) -> bool:
        return False

    def init(self, problem: Problem, iterate: Iterate) -> _State:
        time = ratio(_SHORT * problem.space.size(iterate.point), problem.gradient_scale, 1)
        return _State(time, zeros_like(iterate.gradient))

    def step(self, problem: Problem, iterate: Iterate, state: _State) -> tuple[Attempt, _State]:
        space, tolerance, gradient = problem.space, problem.number(self.tolerance), iterate.gradient
        near_end = iterate.grad_norm < tolerance * problem.gradient_scale / 2
        longest = _SHORT * space.size(iterate.point) / iterate.grad_norm
        time = xp.where(near_end, xp.minimum(state.time, longest), state.time)
        velocity = scaled(
            -1, add_scaled(gradient, xp.where(near_end, 0, time / 2), state.derivative)
        )
        trial = try_step(problem, self.retraction, iterate, velocity, time)

        # The trapezoid rule is of the same order, and six times as exact.
        change = subtract(trial.iterate.gradient, gradient)
        error = space.norm(add_scaled(add(velocity, gradient), 0.5, change))
        margin = ratio(tolerance * space.norm(velocity), error, 4)
        is_lower = trial.satisfies_armijo()
        accept = is_lower & (near_end | (margin >= 1))
        controlled = xp.clip(_SAFETY * xp.sqrt(margin), *_GROWTH)
        growth = xp.where(near_end, trial.secant_factor(2), controlled)
        state = _State(
            trial.length * xp.where(is_lower, growth, _AFTER_A_RISE),
            xp.select(accept, scaled(1 / trial.length, change), state.derivative),
        )
        return Attempt(trial, accept, trial.length / problem.unit), state
