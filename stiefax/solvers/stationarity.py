"""When is a gradient small? Measured against the cost's own curvature at the point.

The scale of a leaf is the change in its ∂G that the local curvature would bring about over a
distance of the leaf's norm. It has the units of the cost, ignores added constants, does not vanish
at a zero-residual solution and does not depend on where the solve began.
"""

import jax.numpy as jnp
from jax import Array

from ..geometry.vectors import subtract
from ..methods.problem import Iterate, Problem

# Rounding in ∇G − UΣ alone leaves a gradient of this many ε times ‖Σ‖.
_CANCELLATION = 8

# The default tolerance asks for about as much as the dtype gives. If rounding stalls a run within
# this factor of it, the run has converged.
GRACE = 20


def is_double(problem: Problem) -> bool:
    return problem.epsilon < 1e-10


def default_rtol(problem: Problem) -> float:
    return 1e-9 if is_double(problem) else 5e-6


def gradient_scales(problem: Problem, here: Iterate) -> tuple[Array, ...]:
    """Return the scale of each leaf from one more gradient nearby, or 0 if that is not finite."""
    distance = 1e-4 if is_double(problem) else 2e-3
    direction = problem.space.generic_tangent(here.point)
    nearby = problem.evaluate(problem.nudge(here.point, distance, direction), here.point)
    differences = problem.sized(subtract(nearby.gradient, here.gradient))
    changes = [norm / distance for norm in problem.space.norms(differences)]
    return tuple(jnp.where(jnp.isfinite(change), change, 0) for change in changes)


def excess(
    problem: Problem, here: Iterate, scales: tuple[Array, ...], rtol: Array | float, floor: int
) -> Array:
    """Return ‖∂G‖ over its tolerance, rtol·scale, in the leaf where that ratio is largest.

    The tolerance is raised by `floor` times the rounding error of ∇G − UΣ.
    """
    ratios, norms = [], problem.space.norms(problem.sized(here.gradient))
    for norm, scale, normal in zip(norms, scales, here.normal_norms, strict=True):
        tolerance = rtol * scale + floor * _CANCELLATION * problem.epsilon * normal
        ratios.append(jnp.where(norm == 0, 0, norm / tolerance))
    return problem.space.largest(ratios)
