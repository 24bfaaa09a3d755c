"""The search for critical points of every index."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._values import value_class
from ..geometry.retractions import Cayley, Retraction
from ..methods.base import Check, Method, Trial
from ..methods.krylov import truncated_cg
from ..methods.moves import attempt, move_along
from ..methods.problem import Iterate, Problem
from ..methods.trust_region import forcing, judge
from ..solvers.result import Cause, Result, Status
from .basins import refuse_terms, survey
from .symmetry import euler_characteristic, orbit_dimension
from .table import Landscape


def critical_points(
    cost: Callable,
    starts: Any,
    args: Any = (),
    *,
    symmetry: Any = None,
    tolerance: float | None = None,
    **options: Any,
) -> Landscape:
    """Find the minima, saddles and maxima that a safeguarded Newton method reaches from `starts`.

    The table also compares the alternating sum of the indices with the Euler characteristic. If
    they differ, points are missing. Agreement is no proof, since two omissions can cancel.

    The arguments are those of `map_basins`, without `method`; `max_steps` defaults to 200.
    """
    refuse_terms("critical_points", options)
    if options.pop("method", None) is not None:
        raise TypeError(
            "critical_points takes no method: it needs one that saddles and maxima attract. "
            "To find where a descent ends, use stiefax.map_basins."
        )
    options = {"max_steps": 200, **options, "method": GaussNewton()}
    objective, landscape = survey(cost, starts, args, symmetry, tolerance, options)
    landscape = dataclasses.replace(landscape, result=_with_traps_named(landscape.result))
    degenerate = (landscape.nullity != orbit_dimension(objective.space, symmetry)).any()
    if degenerate or landscape.partial or not len(landscape):
        return landscape
    expected = euler_characteristic(objective.space, symmetry)
    return dataclasses.replace(landscape, euler_characteristic=expected)


def _with_traps_named(result: Result) -> Result:
    """Explain the starts that ended with a gradient which is more than rounding."""
    status, values = np.asarray(result.status), np.asarray(result.value)
    size = np.abs(values[np.isfinite(values)]).max(initial=0)
    is_large = np.asarray(result.grad_norm) > 100 * np.finfo(values.dtype).eps * size
    trapped = np.isin(status, [Status.STALLED, Status.MAX_STEPS]) & is_large
    causes = np.where(trapped, np.int32(Cause.NO_ZERO), result.cause)
    return dataclasses.replace(result, cause=jnp.asarray(causes))


@value_class
class GaussNewton(Method):
    """Minimise ½‖∂G‖² in a trust region. Near a critical point this is Newton's method on ∂G = 0.

    Its state is the radius.
    """

    retraction: Retraction = Cayley()
    check = Check.GRADIENT

    def start(self, problem: Problem, here: Iterate) -> Array:
        return problem.space.size(here.point) / 4

    def advance(self, problem: Problem, here: Iterate, state: Array) -> tuple[Trial, Array]:
        hessian = problem.hessian(here)
        uphill = hessian(here.gradient)
        reduction = jnp.maximum(forcing(problem, here) ** 2, 10 * problem.epsilon)
        newton = truncated_cg(
            problem.space,
            lambda z: hessian(hessian(z)),
            uphill,
            state,
            reduction,
            (problem.allowance - 2) // 2,
        )
        move = move_along(problem, self.retraction, here, newton.step, problem.number(1))
        outcome = attempt(problem, here, move)
        change = (outcome.trial.grad_norm**2 - here.grad_norm**2) / 2
        change = jnp.where(outcome.trial.is_finite, change, jnp.nan)
        accept, radius = judge(
            state, newton, move, problem.space.inner(uphill, newton.step), change
        )
        return Trial(move, outcome, accept, move.distance, 2 * newton.products + 1), radius
