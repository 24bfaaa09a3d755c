"""Problem scaling: the units of a problem at a point, and the scale on which its gradient is small.

Nothing here depends on the user's units, on constants added to the cost or on how the point was
reached, so a solve, its restart and `check_critical` all test a point alike.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .. import _arrays as xp
from ..geometry.linalg import least_normal, ratio
from ..geometry.vectors import Operator, Vector, add, subtract
from .lengths import free_lengths, power_of_two
from .objective import Objective
from .problem import UNLIMITED, Iterate, Problem

_CANCELLATION = 8  # rounding in ∇f − UΣ alone leaves a gradient of this many ε times ‖Σ‖
# The default tolerance asks for about as much as the dtype gives, so a run that rounding stalls
# within this factor of it may still have converged. IPOPT calls this the acceptable tolerance.
ACCEPTABLE = 20
_FLUSHED = 1e-4  # of a gradient's scale: the most that underflow may take, as the step tolerance is
_FARTHER = 16  # times the probe distance: noise seldom grows by half as much
_STEEPER = 10  # than the Hessian says: more than its random probes could have missed


def default_rtol(objective: Objective) -> xp.Number:
    """Return a tolerance that leaves room for a condition number of 1e6 or 40 above rounding."""
    return xp.where(objective.is_double, 1e-9, 5e-6)


def probe_distance(objective: Objective) -> xp.Number:
    """Return a relative distance at which differences are local, yet far above rounding."""
    return xp.where(objective.is_double, 1e-4, 2e-3)


class ScaledPoint(NamedTuple):
    """An iterate, in the units that suit the problem there.

    The gradient scale of a leaf is the change in its gradient that the local curvature would bring
    about over a distance of the leaf's size. Unlike the Euclidean gradient, it does not vanish at a
    zero-residual solution. What was not asked for is empty.
    """

    problem: Problem
    iterate: Iterate
    euclidean_gradient: Vector  # in the user's units
    hessian: Operator  # Riemannian
    gradient_scales: tuple[Array, ...]
    gradient_errors: tuple[Array, ...]  # from rounding, in each leaf
    mismatch: Array  # of the values and the slopes, between here and a nearby point
    underflows: xp.Flag  # whether the cost is so small that its gradient is flushed to zero
    variation: Array  # of the cost over a long way, which sets the lengths of free entries
    evaluations: Array | int  # that were made

    @staticmethod
    def at(
        objective: Objective,
        point: Vector,
        *,
        measure_scales: bool = True,
        with_hessian: bool = False,
        rescale_free: bool = True,
        variation: xp.Number = 0.0,
        budget: Array | int = UNLIMITED,
    ) -> "ScaledPoint":
        """Evaluate the cost. It is known to change by `variation` or more over a long way."""
        space = objective.space
        rescale_free = rescale_free and space.free_leaves > 0
        if with_hessian or rescale_free:
            evaluation, euclidean_hessian = objective.linearize(point)
        else:
            evaluation, euclidean_hessian = objective.evaluate(point), _not_asked_for
        gradient, problem = evaluation.gradient, Problem(objective, xp.astype(1, space.dtype))
        evaluations: Array | int = ScaledPoint.least_evaluations(objective, measure_scales)
        if rescale_free:
            hessian = problem.riemannian_hessian(point, gradient, euclidean_hessian)
            spare = (budget - evaluations) // objective.product_calls
            lengths, variation, more = free_lengths(
                space, point, gradient, hessian, variation, spare
            )
            evaluations += more * objective.product_calls
            problem = dataclasses.replace(problem, lengths=xp.stop_gradient(lengths))
            if not objective.has_hessian:
                euclidean_hessian = functools.partial(
                    objective.difference, point, lengths=problem.lengths
                )
        point = problem.rescale(point, -1)
        largest = space.largest([abs(g).max(initial=0) for g in problem.rescale(gradient)])
        problem = dataclasses.replace(problem, unit=power_of_two(largest))
        scales, errors, mismatch = (), (), problem.number(0)
        if measure_scales:
            rough = problem.unit
            expected = variation / rough * space.size(point) if rescale_free else None
            changes = _changes_nearby(problem, problem.iterate(point, evaluation), expected)
            largest = xp.maximum(largest, space.largest(changes[0]) * rough / space.size(point))
            unit = power_of_two(largest)
            scales, errors, mismatch = jax.tree.map(lambda x: x * rough / unit, changes)
            noise = space.total(errors) if space.amplifies else None
            problem = dataclasses.replace(problem, unit=unit, noise=noise)
        hessian = _not_asked_for
        if with_hessian:
            hessian = problem.riemannian_hessian(point, gradient, euclidean_hessian)
        iterate = problem.iterate(point, evaluation)
        magnitude = variation if rescale_free else largest
        varies = (magnitude > 0) | (space.largest([abs(g).max(initial=0) for g in gradient]) > 0)
        least = xp.where(objective.is_double, least_normal(np.float64), least_normal(np.float32))
        underflows = varies & (magnitude < least / _FLUSHED)
        return ScaledPoint(
            problem,
            iterate,
            gradient,
            hessian,
            scales,
            errors,
            mismatch,
            underflows,
            problem.number(variation),
            evaluations,
        )

    @staticmethod
    def least_evaluations(objective: Objective, measure_scales: bool = True) -> int:
        """Return how many `at` makes. If its `budget` allows, it may make more for free leaves."""
        space = objective.space
        gradients = objective.gradient_calls * (1 + measure_scales * (1 + space.amplifies))
        return gradients + (space.free_leaves and (space.free_leaves + 1) * objective.product_calls)

    def scaled_residual(self, rtol: xp.Number, floor: float) -> Array:
        """Return the gradient norm over its tolerance, in the leaf where that ratio is largest.

        The tolerance is `rtol` times the gradient scale, plus `floor` times the rounding error.
        """
        space = self.problem.space
        leaves = space.norms(self.iterate.gradient), self.gradient_scales, self.gradient_errors
        return space.largest(
            [
                xp.where(norm == 0, 0, norm / (rtol * scale + floor * error))
                for norm, scale, error in zip(*leaves, strict=True)
            ]
        )

    def has_wrong_gradient(self, wanted: Array) -> tuple[Array, Array]:
        """Tell whether the values contradict the slopes, and return the evaluations that this took.

        Where the gradient is monotone, the mismatch is at most its change times the distance. Where
        it is linear, there is none. A farther point shows which holds, and that it is not noise.
        """
        if not self.gradient_scales:
            return xp.FALSE, xp.integer(0)
        problem, iterate, space = self.problem, self.iterate, self.problem.space
        distance, size = probe_distance(problem.objective), space.size(iterate.point)
        scale = space.total(self.gradient_scales)
        bound = distance**2 * size * scale
        terms = size * (scale + space.total(iterate.normal_norms) + iterate.grad_norm)
        terms += abs(problem.number(iterate.value)) / problem.unit
        mismatch = abs(self.mismatch) - 2 * _CANCELLATION * problem.epsilon * terms

        def is_confirmed() -> Array:
            far = _sample(problem, iterate, _FARTHER * distance)
            is_linear = abs(space.total(far.changes) / (_FARTHER * distance * scale) - 1) < 0.1
            return (far.mismatch / self.mismatch > _FARTHER / 2) & (is_linear | (mismatch > bound))

        is_suspect = wanted & (mismatch > bound / 100)
        evaluations = problem.objective.gradient_calls * xp.integer(is_suspect)
        return xp.when(is_suspect, is_confirmed, xp.FALSE), evaluations


def _not_asked_for(_: Vector) -> Vector:
    raise AssertionError("Pass with_hessian=True.")


class _Sample(NamedTuple):
    """The cost at a nearby point."""

    changes: tuple[Array, ...]  # the norm of the gradient's, in each leaf
    mismatch: Array  # the change in value, less what the trapezoid rule makes of the two slopes


def _sample(problem: Problem, iterate: Iterate, distance: xp.Number) -> _Sample:
    space = problem.space
    point = problem.nudge(iterate.point, distance, space.generic_tangent(iterate.point))
    nearby, step = problem.evaluate(point, iterate)[0], subtract(point, iterate.point)
    changes = space.norms(subtract(nearby.gradient, iterate.gradient))
    rise = problem.number(nearby.value - iterate.value) / problem.unit
    mismatch = rise - space.inner(add(iterate.gradient, nearby.gradient), step) / 2
    return _Sample(changes, mismatch)


def _changes_nearby(
    problem: Problem, iterate: Iterate, expected: xp.Number | None
) -> tuple[tuple, tuple, Array]:
    """Return the gradient scale of each leaf, its rounding error, and the sample's mismatch.

    A metric B can multiply that error by its condition number, so then it is measured too. With
    free leaves the sample may lie far off, and then the scale `expected` from the Hessian is taken.
    """
    distance = probe_distance(problem.objective)
    sample = functools.partial(_sample, problem, iterate)
    errors = tuple(_CANCELLATION * problem.epsilon * normal for normal in iterate.normal_norms)
    if problem.space.amplifies:
        distances = xp.stack([distance, 4 * problem.epsilon])  # the latter only rounds anew
        both = xp.map_rows(sample, problem.number(distances), like=iterate.grad_norm)
        errors = tuple(
            error + 2 * ratio(x[1], 1, 0) for error, x in zip(errors, both.changes, strict=True)
        )
        found = jax.tree.map(lambda x: x[0], both)
    else:
        found = sample(distance)
    scales = [x / distance for x in found.changes]
    if expected is None:
        return tuple(ratio(x, 1, 0) for x in scales), errors, found.mismatch
    most = _STEEPER * problem.space.radius * ratio(expected, 1, np.inf)
    is_near = problem.space.total(scales) < most
    scales = [xp.where(is_near, x, ratio(expected, 1, 0)) for x in scales]
    return tuple(scales), errors, xp.where(is_near, found.mismatch, 0)
