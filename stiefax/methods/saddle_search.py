"""The search for a saddle of index 1: up along the softest direction, and down along all others."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._values import value_class
from ..geometry.retractions import Polar
from ..geometry.vectors import Vector, add_scaled, scaled, select, zeros_like
from .base import Check, Method, Trial
from .krylov import truncated_cg
from .moves import attempt, move_along, ratio
from .problem import Iterate, Operator, Problem
from .trust_region import forcing

_STRIDE = 0.2  # the longest step, in radians
_REFINEMENTS = 7  # products spent on the softest direction in each step
_RELAXATIONS = 12  # and at most on the others


class _State(NamedTuple):
    mode: Vector  # the softest direction
    is_unstable: Array  # whether it is worth keeping
    radius: Array


@value_class
class SaddleSearch(Method):
    """Hybrid eigenvector following, on Hessian products."""

    retraction = Polar()
    check = Check.GRADIENT

    def start(self, problem: Problem, here: Iterate) -> _State:
        return _State(zeros_like(here.point), jnp.bool_(False), problem.number(_STRIDE))

    def advance(self, problem: Problem, here: Iterate, state: _State) -> tuple[Trial, _State]:
        space, hessian, g = problem.space, problem.hessian(here), here.gradient
        # The gradient has no part along a symmetry, so a search from it passes over those.
        seed = select(state.is_unstable, space.tangent(here.point, state.mode), g)
        gentle, mode, curvature = _softest(problem, hessian, seed)
        shift = here.grad_norm / space.size(here.point)
        is_unstable = curvature < -shift / 4  # a symmetry can feign a little
        mode = select(is_unstable, mode, gentle)
        slope = space.inner(g, mode)
        climb = jnp.where(
            is_unstable, slope / -curvature, jnp.where(slope < 0, -1, 1) * state.radius
        )

        def across(vector: Vector) -> Vector:
            return add_scaled(vector, -space.inner(vector, mode), mode)

        descent = truncated_cg(
            space,
            lambda vector: across(add_scaled(hessian(vector), shift, vector)),
            across(g),
            jnp.where(is_unstable, state.radius, state.radius / 4),
            forcing(problem, here),
            jnp.minimum(_RELAXATIONS + space.dimension // 4, problem.allowance - _REFINEMENTS - 1),
        )
        step = add_scaled(descent.step, jnp.clip(climb, -state.radius, state.radius), mode)
        move = move_along(problem, self.retraction, here, step, problem.number(1))
        outcome = attempt(problem, here, move)
        accept = outcome.trial.is_finite
        overshot = is_unstable & (
            slope * space.inner(outcome.trial.gradient, mode) < -(slope**2) / 2
        )
        radius = jnp.where(
            overshot | ~accept, state.radius / 2, jnp.minimum(1.5 * state.radius, _STRIDE)
        )
        trial = Trial(
            move, outcome, accept, move.distance, _REFINEMENTS + descent.products, forced=True
        )
        return trial, _State(mode, is_unstable, radius)


def _softest(problem: Problem, hessian: Operator, seed: Vector) -> tuple[Vector, Vector, Array]:
    """Lower the Rayleigh quotient by conjugate gradients.

    Returns the unit vector after two steps, that after all of them, and the latter's quotient.
    """
    space = problem.space

    def refine(turn: Array, state: tuple) -> tuple:
        early, v, Hv, search, squares = state
        d = add_scaled(search, -space.inner(search, v), v)
        d = scaled(ratio(1, space.norm(d), 0), d)
        Hd = hessian(d)
        # The least eigenvector of H within the plane of v and d.
        angle = jnp.arctan2(-2 * space.inner(v, Hd), space.inner(d, Hd) - space.inner(v, Hv)) / 2
        angle = jnp.where(turn == 0, jnp.pi / 2, jnp.where(space.norm(d) > 0.5, angle, 0))
        v, Hv = (
            add_scaled(scaled(jnp.cos(angle), a), jnp.sin(angle), b) for a, b in ((v, d), (Hv, Hd))
        )
        residual = add_scaled(Hv, -space.inner(v, Hv), v)
        new = space.inner(residual, residual)
        search = add_scaled(scaled(-1, residual), ratio(new, squares, 0), search)
        return (
            select(turn <= 2, v, early),
            v,
            Hv,
            scaled(new > problem.epsilon * space.inner(Hv, Hv), search),
            new,
        )

    start = seed, zeros_like(seed), zeros_like(seed), seed, problem.number(0)
    early, v, Hv, _, _ = lax.fori_loop(0, _REFINEMENTS, refine, start)
    return early, v, space.inner(v, Hv)
