"""A move along a direction, what it did to the cost, and the tests of it that methods share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..geometry.linalg import epsilon
from ..geometry.retractions import Retraction
from ..geometry.vectors import Vector, scaled
from .problem import Iterate, Problem


class Move(NamedTuple):
    """A trial point, retracted from length·direction."""

    point: Vector
    direction: Vector
    length: Array
    slope: Array  # ⟨∂G, direction⟩ before the move
    distance: Array  # length·‖direction‖


class Outcome(NamedTuple):
    """What a move did to the cost."""

    trial: Iterate
    change: Array  # NaN if the trial is not finite, so that it fails every comparison
    slope: Array  # ⟨∂G, direction⟩ after the move
    noise: Array  # the rounding error of a difference of two values


def move_along(
    problem: Problem,
    retraction: Retraction,
    here: Iterate,
    direction: Vector,
    length: Array,
    short: bool = True,
) -> Move:
    """Return the move along `direction`. A `short` one turns no leaf by more than its norm."""
    space = problem.space
    if short:
        length = jnp.minimum(length, 1 / space.overshoot(direction))
    point = problem.retract(retraction, here.point, scaled(length, direction), short)
    slope = space.inner(here.gradient, direction)
    return Move(point, direction, length, slope, length * space.norm(direction))


def attempt(problem: Problem, here: Iterate, move: Move) -> Outcome:
    """Evaluate the cost at the end of a move."""
    trial = problem.evaluate(move.point, here)
    return outcome_of(
        problem, here, move, trial, problem.space.inner(trial.gradient, move.direction)
    )


def outcome_of(
    problem: Problem, here: Iterate, move: Move, trial: Iterate, slope: Array
) -> Outcome:
    """Return the change in the cost, even where rounding hides it in the values.

    The trapezoid rule on the two slopes stays accurate for short moves, so it takes over whenever
    the values cannot tell it from the truth. This gives the approximate Wolfe conditions.
    """
    space = problem.space
    observed = problem.number(trial.value - here.value) / problem.unit
    estimated = move.length * (move.slope + slope) / 2
    # A small value may be the difference of terms as large as the gradient or the curvature.
    size = space.size(here.point)
    curvature = ratio(move.length * jnp.abs(slope - move.slope), move.distance**2, 0)
    terms = size * (problem.scale + space.total(here.normal_norms) + size * curvature)
    rounding = max(problem.epsilon, epsilon(problem.objective.dtype))
    noise = 16 * rounding * (problem.number(jnp.abs(here.value)) / problem.unit + terms)
    if problem.noise is not None:
        noise += 4 * size * problem.noise
    blind = (jnp.abs(observed - estimated) <= noise) | (observed == 0)
    change = jnp.where(blind, estimated, observed) / problem.number(
        jnp.where(trial.is_finite, 1, jnp.nan)
    )
    return Outcome(trial, change, slope, noise)


def decreases(move: Move, outcome: Outcome, fraction: Array | float, slack: Any = 0.0) -> Array:
    """Armijo's test: did the cost fall by this fraction of what the slope promised?"""
    return (move.slope < 0) & (outcome.change <= slack + fraction * move.length * move.slope)


def backtrack(move: Move, outcome: Outcome) -> Array:
    """Return a shorter length: the minimum of the parabola through the move, kept in bounds."""
    promised = -move.length * move.slope
    return move.length * jnp.clip(ratio(promised, 2 * (outcome.change + promised), 0.25), 0.1, 0.5)


def first_length(problem: Problem, here: Iterate, direction: Vector) -> Array:
    """Return a length that does not depend on the units of the cost: half the size of the point.

    A run that is taken up again is nearer its end, by as much as its gradient has shrunk.
    """
    share = jnp.where(problem.steps > 0, jnp.minimum(here.grad_norm / problem.scale, 0.5), 0.5)
    return ratio(share * problem.space.size(here.point), problem.space.norm(direction), 1)


def ratio(numerator: Array | float, denominator: Array | float, otherwise: Array | float) -> Array:
    """Return the quotient where it is positive and finite."""
    quotient = numerator / denominator
    return jnp.where((quotient > 0) & jnp.isfinite(quotient), quotient, otherwise)
