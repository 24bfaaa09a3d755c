"""Nonlinear conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._values import value_class
from ..geometry.retractions import Cayley, Retraction
from ..geometry.vectors import Vector, add_scaled, scaled, select, subtract
from .base import PreconditionedMethod, Trial
from .moves import attempt, backtrack, decreases, first_length, move_along, ratio
from .problem import Iterate, Problem

_FLATNESS = 0.2  # share of the slope that may remain at the end of a line search
_REFINEMENTS = 2  # trials spent on flatness, after which any decrease will do


class _State(NamedTuple):
    direction: Vector
    length: Array
    energy: Array  # ⟨∂G, preconditioned ∂G⟩
    rejections: Array


@value_class
class ConjugateGradient(PreconditionedMethod):
    """Polak–Ribière conjugate gradients, with a secant line search and automatic restarts.

    It stores one direction and nothing else.

    Args:
        retraction: The way back to the manifold.
        preconditioner: As for `LBFGS`.
    """

    retraction: Retraction = Cayley()
    preconditioner: Callable | None = None

    def start(self, problem: Problem, here: Iterate) -> _State:
        uphill = self.precondition(problem, here.point, here.gradient)
        energy = problem.space.inner(here.gradient, uphill)
        return _State(scaled(-1, uphill), first_length(problem, here, uphill), energy, jnp.int32(0))

    def advance(self, problem: Problem, here: Iterate, state: _State) -> tuple[Trial, _State]:
        move = move_along(problem, self.retraction, here, state.direction, state.length)
        outcome = attempt(problem, here, move)
        space, trial = problem.space, outcome.trial
        lower = decreases(move, outcome, 1e-4)
        flat = jnp.abs(outcome.slope) <= -_FLATNESS * move.slope
        at_limit = (move.length < state.length) & (outcome.slope < 0)
        accept = lower & (flat | at_limit | (state.rejections >= _REFINEMENTS))
        secant = move.length * jnp.clip(ratio(-move.slope, outcome.slope - move.slope, 4), 0.1, 10)
        retry = state._replace(
            length=jnp.where(lower, secant, backtrack(move, outcome)),
            rejections=state.rejections + 1,
        )

        uphill = self.precondition(problem, trial.point, trial.gradient)
        energy = space.inner(trial.gradient, uphill)
        beta = ratio(space.inner(uphill, subtract(trial.gradient, here.gradient)), state.energy, 0)
        beta = jnp.where(beta * outcome.slope < 0.9 * energy, beta, 0)  # keep it a descent
        direction = add_scaled(scaled(-1, uphill), beta, space.tangent(trial.point, move.direction))
        # Expect the curvature of the last line again.
        slope = beta * outcome.slope - energy
        squares = (move.distance / move.length) ** 2 / space.inner(direction, direction)
        length = ratio(secant * slope * squares, move.slope, move.length)
        state = select(accept, _State(direction, length, energy, jnp.int32(0)), retry)
        return Trial(move, outcome, accept, move.distance), state
