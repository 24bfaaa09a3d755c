"""Newton's method within a trust region."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._values import value_class
from ..geometry.retractions import Cayley, Retraction
from ..geometry.vectors import Vector, add_scaled, scaled, select, zeros_like
from .base import PreconditionedMethod, Trial
from .krylov import Truncated, truncated_cg
from .moves import Move, attempt, move_along, ratio
from .problem import Iterate, Problem


class _State(NamedTuple):
    radius: Array
    way_out: Vector  # a unit direction of negative curvature, to be followed from a saddle
    curvature: Array  # along `way_out`; zero when there is none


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

    def start(self, problem: Problem, here: Iterate) -> _State:
        return _State(problem.space.size(here.point) / 2, zeros_like(here.point), problem.number(0))

    def advance(self, problem: Problem, here: Iterate, state: _State) -> tuple[Trial, _State]:
        escaping = state.curvature < 0
        newton = truncated_cg(
            problem.space,
            problem.hessian(here.point),
            select(escaping, zeros_like(here.point), here.gradient),
            state.radius,
            forcing(problem, here),
            partial(self.precondition, problem, here.point),
        )
        way_out = scaled(state.radius, state.way_out)
        fall = problem.space.inner(here.gradient, way_out) + state.curvature * state.radius**2 / 2
        escape = newton._replace(step=way_out, model=fall, on_boundary=jnp.bool_(True))
        newton = select(escaping, escape, newton)
        move = move_along(problem, self.retraction, here, newton.step, problem.number(1))
        outcome = attempt(problem, here, move)
        accept, radius = judge(state.radius, newton, move, move.slope, outcome.change)
        state = _State(radius, state.way_out, jnp.where(accept, 0, state.curvature))
        return Trial(move, outcome, accept, move.distance, newton.products), state

    def escape(self, problem: Problem, here: Iterate, state: _State) -> tuple[Array, _State, Array]:
        """Run conjugate gradients on a generic vector: they converge only if H + shift is positive.

        The shift passes over curvature that is only rounding, or the remaining gradient's doing.
        """
        space, hessian = problem.space, problem.hessian(here.point)
        size, generic = space.size(here.point), space.generic_tangent(here.point)
        typical = space.norm(hessian(generic))
        rounding = 100 * problem.epsilon * (typical + space.total(here.normal_norms))
        shift = (problem.epsilon**0.6 * typical + rounding) / size + 4 * here.grad_norm
        search = truncated_cg(
            space,
            lambda vector: add_scaled(hessian(vector), shift, vector),
            generic,
            jnp.inf,
            max(problem.epsilon**0.5 / 10, 100 * problem.epsilon),
            partial(self.precondition, problem, here.point),
        )
        direction = space.tangent(here.point, search.direction)
        shrink = ratio(problem.number(1), space.norm(direction), 0)
        downhill = space.inner(here.gradient, direction) <= 0
        way_out = scaled(jnp.where(downhill, shrink, -shrink), direction)
        curvature = space.inner(way_out, hessian(way_out))
        found = search.curves_down & (curvature < -shift / 2)
        return found, _State(size / 2, way_out, curvature), search.products + 2


def forcing(problem: Problem, here: Iterate) -> Array:
    """Return how far to shrink the residual of a Newton equation: more, the nearer the solution."""
    return jnp.clip(jnp.sqrt(here.grad_norm), problem.epsilon**0.4, 0.1)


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
