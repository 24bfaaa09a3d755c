"""Newton's method within a trust region."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array

from .._values import value_class
from ..geometry.retractions import Cayley, Retraction
from ..geometry.vectors import add_scaled
from .base import Check, PreconditionedMethod, Trial
from .krylov import Truncated, truncated_cg
from .moves import Move, attempt, move_along
from .problem import Iterate, Problem


@value_class
class TrustRegion(PreconditionedMethod):
    """Newton steps by truncated conjugate gradients on Hessian products from autodiff.

    Before it reports convergence it searches for negative curvature, so it leaves a strict saddle
    even where the gradient is zero. If JAX cannot differentiate the gradient, it uses differences.

    Args:
        retraction: The way back to the manifold.
        preconditioner: As for `LBFGS`.
    """

    retraction: Retraction = Cayley()
    preconditioner: Callable | None = None
    check = Check.CURVATURE

    def start(self, problem: Problem, here: Iterate) -> Array:
        """The state is the radius."""
        return problem.space.size(here.point) / 2

    def advance(self, problem: Problem, here: Iterate, state: Array) -> tuple[Trial, Array]:
        # Along a symmetry of the cost the curvature is of the order of the gradient, with either
        # sign. Without a shift above that, the steps run off to the boundary along it.
        hessian = problem.hessian(here)
        shift = here.grad_norm / problem.space.size(here.point)
        newton = truncated_cg(
            problem.space,
            lambda vector: add_scaled(hessian(vector), shift, vector),
            here.gradient,
            state,
            forcing(problem, here),
            problem.allowance - 1,
            partial(self.precondition, problem, here.point),
        )
        move = move_along(problem, self.retraction, here, newton.step, problem.number(1))
        outcome = attempt(problem, here, move)
        accept, radius = judge(state, newton, move, move.slope, outcome.change)
        return Trial(move, outcome, accept, move.distance, newton.products), radius


def forcing(problem: Problem, here: Iterate) -> Array:
    """Return how far to shrink the residual of a Newton equation: more, the nearer the solution."""
    superlinear = jnp.clip(jnp.sqrt(here.grad_norm / problem.scale), problem.epsilon**0.4, 0.1)
    return jnp.clip(problem.aim / (2 * here.grad_norm), superlinear, 0.5)


def judge(
    radius: Array, newton: Truncated, move: Move, slope: Array, change: Array
) -> tuple[Array, Array]:
    """Compare a change with the promise of a model that has this `slope` along its step.

    Returns whether to accept, and the next radius.
    """
    promised = move.length * slope + move.length**2 * (newton.model - slope)
    agreement = jnp.where(promised < 0, change / promised, 0)
    grown = jnp.where((agreement > 0.75) & newton.on_boundary, 2 * move.distance, radius)
    return agreement > 0.1, jnp.where(agreement > 0.25, grown, move.distance / 4)
