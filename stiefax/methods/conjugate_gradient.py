"""Nonlinear conjugate gradients."""

from typing import NamedTuple

from jax import Array

from .. import _arrays as xp
from .._types import Preconditioner
from .._values import value_class
from ..geometry.linalg import ratio
from ..geometry.retractions import Cayley, Retraction
from ..geometry.vectors import Vector, add_scaled, scaled, subtract
from ..objectives.problem import Iterate, Problem
from .base import Attempt, Preconditioned
from .line_search import initial_length, try_step

_CURVATURE = 0.2  # c₂ of the strong Wolfe conditions, which must be below ½ for this method
_REFINEMENTS = 2  # trials spent on that condition, after which any sufficient decrease will do
_SECANT_RANGE = 0.1, 10  # how far the secant rule may shorten or lengthen a step
_DESCENT = 0.1  # the share of the steepest slope that a direction must keep


class _State(NamedTuple):
    direction: Vector
    length: Array
    square: Array  # ⟨gradient, preconditioned gradient⟩
    rejections: Array


@value_class
class ConjugateGradient(Preconditioned):
    """Polak–Ribière conjugate gradients, with a secant line search and automatic restarts.

    It stores one direction and nothing else. See Nocedal and Wright, section 5.2, and Absil, Mahony
    and Sepulchre, section 8.3.

    Args:
        retraction: The way back to the manifold.
        preconditioner: As for `LBFGS`.

    Example:
        >>> result = sx.minimize(jnp.sum, jnp.eye(4, 1), method=sx.ConjugateGradient())
        >>> print(f"{result.value:.4f}")
        -2.0000
    """

    retraction: Retraction = Cayley()
    preconditioner: Preconditioner | None = None

    def init(self, problem: Problem, iterate: Iterate) -> _State:
        ascent = self.precondition(problem, iterate.point, iterate.gradient)
        length = initial_length(problem, iterate, ascent)
        square = problem.space.inner(iterate.gradient, ascent)
        return _State(scaled(-1, ascent), length, square, xp.integer(0))

    def step(self, problem: Problem, iterate: Iterate, state: _State) -> tuple[Attempt, _State]:
        trial = try_step(problem, self.retraction, iterate, state.direction, state.length)
        space, new, is_lower = problem.space, trial.iterate, trial.satisfies_armijo()
        is_flat = abs(trial.final_slope) <= -_CURVATURE * trial.initial_slope
        is_longest = (trial.length < state.length) & (trial.final_slope < 0)
        accept = is_lower & (is_flat | is_longest | (state.rejections >= _REFINEMENTS))
        secant = trial.length * xp.clip(trial.secant_factor(4), *_SECANT_RANGE)
        following = state._replace(
            length=xp.where(is_lower, secant, trial.backtracked()), rejections=state.rejections + 1
        )
        if xp.possibly(accept):
            ascent = self.precondition(problem, new.point, new.gradient)
            square = space.inner(new.gradient, ascent)
            change = subtract(new.gradient, iterate.gradient)
            beta = ratio(space.inner(ascent, change), state.square, 0)
            beta = xp.where(beta * trial.final_slope < (1 - _DESCENT) * square, beta, 0)
            transported = space.tangent(new.point, trial.direction)
            direction = add_scaled(scaled(-1, ascent), beta, transported)
            # Expect the curvature of the last line again.
            slope = beta * trial.final_slope - square
            squares = (trial.norm / trial.length) ** 2 / space.inner(direction, direction)
            length = ratio(secant * slope * squares, trial.initial_slope, trial.length)
            following = xp.select(
                accept, _State(direction, length, square, xp.integer(0)), following
            )
        return Attempt(trial, accept, trial.norm), following
