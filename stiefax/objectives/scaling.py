"""Problem scaling: the units of a problem at a point, and the scale on which its gradient is small.

Nothing here depends on the user's units, on constants added to the cost or on how the point was
reached, so a solve, its restart and `check_critical` all test a point alike.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _arrays as xp
from ..geometry.linalg import least_normal, ratio
from ..geometry.space import Lengths
from ..geometry.vectors import Operator, Vector, subtract
from .objective import Objective
from .problem import Iterate, Problem

_CANCELLATION = 8  # rounding in ∇f − UΣ alone leaves a gradient of this many ε times ‖Σ‖
# The default tolerance asks for about as much as the dtype gives, so a run that rounding stalls
# within this factor of it may still have converged. IPOPT calls this the acceptable tolerance.
ACCEPTABLE = 20
_FLUSHED = 1e-4  # of a gradient's scale: the most that underflow may take, as the step tolerance is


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
    underflows: xp.Flag  # whether the cost is so small that its gradient is flushed to zero

    @staticmethod
    def at(
        objective: Objective,
        point: Vector,
        *,
        measure_scales: bool = True,
        with_hessian: bool = False,
        rescale_free: bool = True,
        variation: xp.Number = 0.0,
    ) -> "ScaledPoint":
        """Evaluate the cost. It is known to change by `variation` or more over a long way."""
        space = objective.space
        rescale_free = rescale_free and space.free_leaves > 0
        if with_hessian or rescale_free:
            evaluation, euclidean_hessian = objective.linearize(point)
        else:
            evaluation, euclidean_hessian = objective.evaluate(point), _not_asked_for
        gradient, problem = evaluation.gradient, Problem(objective, xp.astype(1, space.dtype))
        if rescale_free:
            hessian = problem.riemannian_hessian(point, gradient, euclidean_hessian)
            lengths, variation = _free_lengths(problem, point, gradient, hessian, variation)
            problem = dataclasses.replace(problem, lengths=xp.stop_gradient(lengths))
        point = problem.rescale(point, -1)
        largest = space.largest([abs(g).max(initial=0) for g in problem.rescale(gradient)])
        problem = dataclasses.replace(problem, unit=_power_of_two(largest))
        scales = errors = ()
        if measure_scales:
            rough, changes = (
                problem.unit,
                _changes_nearby(problem, problem.iterate(point, evaluation)),
            )
            largest = xp.maximum(largest, space.largest(changes[0]) * rough / space.size(point))
            unit = _power_of_two(largest)
            scales, errors = jax.tree.map(lambda x: x * rough / unit, changes)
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
        return ScaledPoint(problem, iterate, gradient, hessian, scales, errors, underflows)

    @staticmethod
    def evaluations(objective: Objective, measure_scales: bool = True) -> int:
        """Return how many `at` makes."""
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


def _not_asked_for(_: Vector) -> Vector:
    raise AssertionError("Pass with_hessian=True.")


def _changes_nearby(problem: Problem, iterate: Iterate) -> tuple[tuple, tuple]:
    """Return the gradient scale of each leaf, from a gradient nearby, and its rounding error.

    A metric B can multiply that error by its condition number, so then it is measured too.
    """
    space, direction = problem.space, problem.space.generic_tangent(iterate.point)

    def change(distance: xp.Number) -> tuple[Array, ...]:
        nearby, _ = problem.evaluate(problem.nudge(iterate.point, distance, direction), iterate)
        norms = space.norms(subtract(nearby.gradient, iterate.gradient))
        return tuple(xp.where(xp.isfinite(norm), norm, 0) for norm in norms)

    distance = probe_distance(problem.objective)
    errors = tuple(_CANCELLATION * problem.epsilon * normal for normal in iterate.normal_norms)
    if not space.amplifies:
        return tuple(x / distance for x in change(distance)), errors
    distances = problem.number(xp.stack([distance, 4 * problem.epsilon]))  # the latter re-rounds
    both = xp.map_rows(change, distances, like=iterate.grad_norm)
    errors = tuple(error + 2 * x[1] for error, x in zip(errors, both, strict=True))
    return tuple(x[0] / distance for x in both), errors


def _free_lengths(
    problem: Problem, point: Vector, gradient: Vector, hessian: Operator, variation: xp.Number
) -> tuple[Lengths, Array]:
    """Return for each free leaf the length over which the cost changes as it does in a radian.

    That change, which is returned too, is the curvature of the constrained leaves. If they have
    none, it is the most that a free leaf can bring about, but at least `variation`.
    """
    space = problem.space
    free = [not stack.form.constrained for stack in space.stacks]
    probe = space.generic_tangent(point)
    probe = space.scale([ratio(1, norm, 0) for norm in space.norms(probe)], probe)
    # One product for each free leaf, since their units may differ, and one for all the others.
    products, count = [], 1
    for stack, is_free in zip(space.stacks, free, strict=True):
        numbers = count + np.arange(len(stack.members), dtype=np.int32).reshape(stack.axes)
        products.append(numbers * is_free)
        count += len(stack.members) * is_free

    def measure(number: Array, curvatures: list) -> list:
        chosen = [number == product for product in products]
        images = space.norms(hessian(space.scale(chosen, probe)))
        return list(map(xp.where, chosen, images, curvatures))

    zeros = [xp.full(stack.axes, 0, space.dtype, like=point[0]) for stack in space.stacks]
    curvatures = map(xp.nan_to_num, xp.fori_loop(count, measure, zeros, like=point[0]))
    slopes, norms = space.norms(space.tangent(point, gradient)), space.norms(point)
    leaves = list(zip(curvatures, slopes, norms, strict=True))

    def largest(formula: Callable, among_free: bool) -> Array:
        pairs = zip(leaves, free, strict=True)
        return space.largest([formula(*x) for x, is_free in pairs if is_free == among_free])

    of_constrained = largest(lambda c, g, x: c + g / x, False)
    of_free = largest(lambda c, g, x: xp.maximum(g * ratio(g, c, 0), c * x * x), True)
    variation = xp.where(of_constrained > 0, of_constrained, xp.maximum(of_free, variation))

    def length(curvature: Array, slope: Array, norm: Array) -> Array:
        fallback = ratio(variation, slope, norm)
        return _power_of_two(ratio(xp.sqrt(variation), xp.sqrt(curvature), fallback))

    pairs = zip(leaves, free, strict=True)
    return tuple(length(*x) if is_free else None for x, is_free in pairs), variation


def _power_of_two(x: Array) -> Array:
    """Round x ≥ 0 down to a power of two, by which division is exact. Zero gives 1."""
    x, info = xp.stop_gradient(x), jnp.finfo(x.dtype)
    bits = x.view(f"uint{info.bits}")
    rounded = (bits >> int(info.nmant) << int(info.nmant)).view(x.dtype)
    return xp.where((rounded > 0) & xp.isfinite(x), rounded, 1)
