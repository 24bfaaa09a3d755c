"""Size up a problem at a point: its units there, and the scale on which its gradient is small.

Nothing here depends on the user's units, on constants added to the cost or on how the point was
reached, so a solve, its restart and `check_critical` all judge a point alike.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..geometry.vectors import Vector, subtract
from ..methods.moves import ratio
from ..methods.objective import Objective
from ..methods.problem import Iterate, Operator, Problem

# Rounding in ∇G − UΣ alone leaves a gradient of this many ε times ‖Σ‖.
_CANCELLATION = 8

# The default tolerance asks for about as much as the dtype gives, so a run that rounding stalls
# within this factor of it may still have converged.
GRACE = 20


def default_rtol(objective: Objective) -> float:
    return 1e-9 if objective.is_double else 5e-6


class Site(NamedTuple):
    """A point of a problem.

    The scale of a leaf is the change in its ∂G that the local curvature would bring about over a
    distance of the leaf's size. Unlike ‖∇G‖, it does not vanish at a zero-residual solution.
    """

    problem: Problem
    here: Iterate
    ambient: Vector  # ∇G in the user's units
    scales: Any  # of each leaf, if measured
    hessian: Any  # if wanted
    noises: Any  # the rounding error of each leaf's ∂G, if the scales are measured

    @staticmethod
    def at(
        objective: Objective,
        point: Vector,
        *,
        measured: bool = True,
        curved: bool = False,
        energy: Any = 0.0,
        rescaled: bool = True,
    ) -> "Site":
        """Evaluate the cost. Free leaves are `rescaled` by `_free_lengths`, which see."""
        space, derivative = objective.space, None
        rescaled = rescaled and space.free_leaves > 0
        if curved or rescaled:
            found, derivative = objective.linearize(point)
        else:
            found = objective.differentiate(point)
        ambient, problem = found[2], Problem(objective, jnp.ones((), space.dtype))
        if rescaled:
            hessian = problem.hessian_from(point, ambient, derivative)  # type: ignore[arg-type]
            lengths = _free_lengths(problem, point, ambient, hessian, energy)
            problem = dataclasses.replace(problem, lengths=lax.stop_gradient(lengths))
        point = problem.stretched(point, -1)
        largest = space.largest([jnp.abs(g).max(initial=0) for g in problem.stretched(ambient)])
        scales = noises = product = None
        if measured:
            rough = dataclasses.replace(problem, unit=_power_of_two(lax.stop_gradient(largest)))
            changes = _changes_nearby(rough, rough.iterate(point, *found))
            scales, noises = jax.tree.map(lambda x: x * rough.unit, changes)
            largest = jnp.maximum(largest, space.largest(scales) / space.size(point))
        problem = dataclasses.replace(problem, unit=_power_of_two(lax.stop_gradient(largest)))
        if measured:
            scales, noises = jax.tree.map(lambda x: x / problem.unit, (scales, noises))
            if space.amplifies:
                problem = dataclasses.replace(problem, noise=space.total(noises))
        if curved:
            product = problem.hessian_from(point, ambient, derivative)  # type: ignore[arg-type]
        return Site(problem, problem.iterate(point, *found), ambient, scales, product, noises)

    @staticmethod
    def evaluations(objective: Objective, measured: bool) -> int:
        """Return what `at` spends."""
        free = objective.space.free_leaves
        return objective.price * (
            1 + measured * (1 + objective.space.amplifies) + free + bool(free)
        )

    def excess(self, rtol: Array | float, floor: float) -> Array:
        """Return ‖∂G‖ over its tolerance, rtol·scale, in the leaf where that ratio is largest.

        The tolerance is raised by `floor` times the gradient's rounding error.
        """
        problem, ratios = self.problem, []
        norms = problem.space.norms(self.here.gradient)
        for norm, scale, noise in zip(norms, self.scales, self.noises, strict=True):
            tolerance = rtol * scale + floor * noise
            ratios.append(jnp.where(norm == 0, 0, norm / tolerance))
        return problem.space.largest(ratios)


def _changes_nearby(problem: Problem, here: Iterate) -> tuple[Any, Any]:
    """Return the scale of each leaf, from a gradient nearby, and its rounding error.

    A metric B can multiply that error by its condition number, so then it is measured too.
    """
    space, direction = problem.space, problem.space.generic_tangent(here.point)

    def change(distance: Any) -> tuple[Array, ...]:
        nearby = problem.evaluate(problem.nudge(here.point, distance, direction), here)
        norms = space.norms(subtract(nearby.gradient, here.gradient))
        return tuple(jnp.where(jnp.isfinite(norm), norm, 0) for norm in norms)

    distance = 1e-4 if problem.objective.is_double else 2e-3
    noises = [_CANCELLATION * problem.epsilon * normal for normal in here.normal_norms]
    if not space.amplifies:
        return tuple(x / distance for x in change(distance)), noises
    both = lax.map(change, problem.number([distance, 4 * problem.epsilon]))
    return tuple(x[0] / distance for x in both), [
        a + 2 * x[1] for a, x in zip(noises, both, strict=True)
    ]


def _free_lengths(
    problem: Problem, point: Vector, ambient: Vector, hessian: Operator, energy: Any
) -> tuple:
    """Return for each free leaf the length over which the cost changes as it does in a radian.

    That change is the curvature of the constrained leaves. If they have none, it is the most that
    a free leaf can bring about, but at least `energy`.
    """
    space = problem.space
    free = [not stack.form.constrained for stack in space.stacks]
    probe = space.generic_tangent(point)
    probe = space.scale([ratio(1, norm, 0) for norm in space.norms(probe)], probe)
    # One product for each free leaf, since their units may differ, and one for all the others.
    owners, count = [], 1
    for stack, is_free in zip(space.stacks, free, strict=True):
        turns = count + np.arange(len(stack.members), dtype=np.int32).reshape(stack.axes)
        owners.append(turns * is_free)
        count += len(stack.members) * is_free

    def measure(turn: Array, curvatures: list) -> list:
        chosen = [turn == owner for owner in owners]
        images = space.norms(hessian(space.scale(chosen, probe)))
        return jax.tree.map(jnp.where, chosen, list(images), curvatures)

    blank = [jnp.zeros(stack.axes, space.dtype) for stack in space.stacks]
    curvatures = lax.fori_loop(jnp.int32(0), jnp.int32(count), measure, blank)
    slopes, norms = space.norms(space.tangent(point, ambient)), space.norms(point)
    leaves = list(zip(map(jnp.nan_to_num, curvatures), slopes, norms, strict=True))

    def most(formula: Callable, of_free: bool) -> Array:
        return space.largest(
            [formula(*x) for x, kind in zip(leaves, free, strict=True) if kind == of_free]
        )

    turning = most(lambda c, g, x: c + g / x, False)
    moving = most(lambda c, g, x: jnp.maximum(g * ratio(g, c, 0), c * x * x), True)
    energy = jnp.where(turning > 0, turning, jnp.maximum(moving, energy))
    return tuple(
        _power_of_two(ratio(jnp.sqrt(energy), jnp.sqrt(c), ratio(energy, g, x))) if kind else None
        for (c, g, x), kind in zip(leaves, free, strict=True)
    )


def _power_of_two(x: Array) -> Array:
    """Round x ≥ 0 down to a power of two, by which division is exact. Zero gives 1."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(x, jnp.dtype(f"uint{info.bits}"))
    rounded = lax.bitcast_convert_type(bits >> info.nmant << info.nmant, x.dtype)
    return jnp.where((rounded > 0) & jnp.isfinite(x), rounded, 1)
