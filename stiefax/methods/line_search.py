"""Trial steps along a direction, and the tests of them that the methods share.

A method tries one length in each iteration and has no inner loop, because under `vmap` a nested
loop would wait for the slowest member of the batch.
"""

import math
from typing import NamedTuple

from jax import Array

from .. import _arrays as xp
from ..geometry.linalg import epsilon, ratio
from ..geometry.retractions import Retraction
from ..geometry.vectors import Vector, scaled
from ..objectives.problem import Iterate, Problem

SUFFICIENT_DECREASE = 1e-4  # c₁ of Nocedal and Wright, section 3.1
_BACKTRACKING = 0.1, 0.5  # the safeguards of Dennis and Schnabel, section 6.3.2
_FIRST_STEP = 0.5  # of the point's size: about half a radian for each column
_VALUE_ERROR = 16  # of a difference of two values, in ε times the terms that they are sums of


class Step(NamedTuple):
    """The retraction of length·direction, and the cost there."""

    direction: Vector
    length: Array
    norm: Array  # length·‖direction‖
    iterate: Iterate
    evaluations: Array | int


class Trial(NamedTuple):
    """A step, and what it did to the cost. Slopes are along `direction`."""

    direction: Vector
    length: Array
    norm: Array
    iterate: Iterate
    evaluations: Array | int
    initial_slope: Array
    final_slope: Array
    change: Array  # NaN if the iterate is not finite, so that it fails every comparison
    noise: Array  # the rounding error of a difference of two values

    def satisfies_armijo(
        self, fraction: xp.Number = SUFFICIENT_DECREASE, slack: xp.Number = 0.0
    ) -> Array:
        """Tell whether the cost fell by this fraction of what the slope predicted."""
        predicted = self.length * self.initial_slope
        return (self.initial_slope < 0) & (self.change <= slack + fraction * predicted)

    def backtracked(self) -> Array:
        """Return a shorter length: the safeguarded minimiser of the interpolating parabola."""
        predicted = -self.length * self.initial_slope
        factor = ratio(predicted, 2 * (self.change + predicted), 0.25)
        return self.length * xp.clip(factor, *_BACKTRACKING)

    def secant_factor(self, otherwise: float) -> Array:
        """Return the multiple of the length at which the interpolated slope is zero."""
        return ratio(-self.initial_slope, self.final_slope - self.initial_slope, otherwise)


def take_step(
    problem: Problem,
    retraction: Retraction,
    iterate: Iterate,
    direction: Vector,
    length: xp.Number,
    short: bool = True,
) -> Step:
    """Retract and evaluate. A `short` step moves no leaf by more than its norm."""
    space, length = problem.space, problem.number(length)
    if short and any(stack.form.constrained for stack in space.stacks):
        length = xp.minimum(length, 1 / space.overshoot(direction))
    point = problem.retract(retraction, iterate.point, scaled(length, direction), short)
    return Step(
        direction, length, length * space.norm(direction), *problem.evaluate(point, iterate)
    )


def try_step(
    problem: Problem,
    retraction: Retraction,
    iterate: Iterate,
    direction: Vector,
    length: xp.Number = 1.0,
    short: bool = True,
) -> Trial:
    step = take_step(problem, retraction, iterate, direction, length, short)
    slopes = (problem.space.inner(x.gradient, direction) for x in (iterate, step.iterate))
    return assess(problem, iterate, step, *slopes)


def assess(
    problem: Problem, iterate: Iterate, step: Step, initial_slope: Array, final_slope: Array
) -> Trial:
    """Find the change in the cost, even where rounding hides it in the values.

    The trapezoid rule on the two slopes stays accurate for short steps, so it takes over whenever
    the values cannot refute it. This gives Hager and Zhang's approximate Wolfe conditions (2005).
    """
    space = problem.space
    observed = problem.number(step.iterate.value - iterate.value) / problem.unit
    estimated = step.length * (initial_slope + final_slope) / 2
    # A small value may be the difference of terms as large as the gradient or the curvature.
    size = space.size(iterate.point)
    curvature = ratio(step.length * abs(final_slope - initial_slope), step.norm**2, 0)
    terms = size * (problem.gradient_scale + space.total(iterate.normal_norms) + size * curvature)
    of_value = epsilon(problem.objective.dtype)
    rounding = xp.where(problem.epsilon > of_value, problem.epsilon, of_value)
    noise = _VALUE_ERROR * rounding * (problem.number(abs(iterate.value)) / problem.unit + terms)
    if problem.noise is not None:
        noise += 4 * size * problem.noise  # two values, each with twice the measured error
    is_unresolved = (abs(observed - estimated) <= noise) | (observed == 0)
    change = xp.where(is_unresolved, estimated, observed)
    change = xp.where(step.iterate.is_finite, change, math.nan)
    return Trial(*step, initial_slope, final_slope, change, noise)


def initial_length(problem: Problem, iterate: Iterate, direction: Vector) -> Array:
    """Return a length that does not depend on the units of the cost.

    A run that is taken up again is nearer its end, by as much as its gradient has shrunk.
    """
    remaining = xp.minimum(iterate.grad_norm / problem.gradient_scale, _FIRST_STEP)
    share = xp.where(problem.steps > 0, remaining, _FIRST_STEP)
    return ratio(share * problem.space.size(iterate.point), problem.space.norm(direction), 1)
