"""The search for a saddle of index 1: up along the lowest eigenvector, and down along the rest."""

import math
from typing import NamedTuple

from jax import Array

from .. import _arrays as xp
from .._values import value_class
from ..geometry.linalg import ratio
from ..geometry.retractions import Polar
from ..geometry.vectors import Operator, Vector, add_scaled, scaled, zeros_like
from ..objectives.objective import Objective
from ..objectives.problem import Iterate, Problem
from .base import Attempt, Iteration, SecondOrderCheck
from .krylov import truncated_cg
from .line_search import try_step
from .trust_region import affordable_products, evaluations, forcing_term

_LONGEST = 0.2  # the longest step, in radians
_REFINEMENTS = 7  # products spent on the lowest eigenvector in each step
_RELAXATIONS = 12  # and at most on the others


class _State(NamedTuple):
    mode: Vector  # the lowest eigenvector
    is_unstable: Array  # whether it is worth keeping
    radius: Array


@value_class
class SaddleSearch(Iteration):
    """Hybrid eigenvector following, on Hessian products (Munro and Wales, 1999)."""

    retraction = Polar()
    second_order_check = SecondOrderCheck.NEVER

    def least_evaluations(self, objective: Objective) -> int:
        return 2 * objective.gradient_calls + _REFINEMENTS * objective.product_calls

    def init(self, problem: Problem, iterate: Iterate) -> _State:
        return _State(zeros_like(iterate.point), xp.FALSE, problem.number(_LONGEST))

    def step(self, problem: Problem, iterate: Iterate, state: _State) -> tuple[Attempt, _State]:
        space, hessian, g = problem.space, problem.hessian(iterate), iterate.gradient
        # The gradient has no part along a symmetry, so a search from it passes over those.
        seed = xp.select(state.is_unstable, space.tangent(iterate.point, state.mode), g)
        early, mode, curvature = _lowest_eigenpair(problem, hessian, seed)
        shift = iterate.grad_norm / space.size(iterate.point)
        is_unstable = curvature < -shift / 4  # a symmetry can cause a little
        mode = xp.select(is_unstable, mode, early)
        slope = space.inner(g, mode)
        climb = xp.where(is_unstable, slope / -curvature, xp.where(slope < 0, -1, 1) * state.radius)

        def across(vector: Vector) -> Vector:
            return add_scaled(vector, -space.inner(vector, mode), mode)

        descent = truncated_cg(
            problem,
            lambda vector: across(add_scaled(hessian(vector), shift, vector)),
            across(g),
            xp.where(is_unstable, state.radius, state.radius / 4),
            forcing_term(problem, iterate),
            xp.minimum(
                _RELAXATIONS + space.dimension // 4, affordable_products(problem) - _REFINEMENTS
            ),
        )
        step = add_scaled(descent.step, xp.clip(climb, -state.radius, state.radius), mode)
        trial = try_step(problem, self.retraction, iterate, step)
        accept = trial.iterate.is_finite
        overshot = is_unstable & (
            slope * space.inner(trial.iterate.gradient, mode) < -(slope**2) / 2
        )
        radius = xp.where(
            overshot | ~accept, state.radius / 2, xp.minimum(1.5 * state.radius, _LONGEST)
        )
        spent = evaluations(problem, _REFINEMENTS + descent.products)
        return Attempt(trial, accept, trial.norm, spent, True), _State(mode, is_unstable, radius)


def _lowest_eigenpair(
    problem: Problem, hessian: Operator, seed: Vector
) -> tuple[Vector, Vector, Array]:
    """Lower the Rayleigh quotient by conjugate gradients.

    Returns the unit vector after two steps, that after all of them, and the latter's quotient.
    """
    space = problem.space

    def refine(count: Array, state: tuple) -> tuple:
        early, v, Hv, search, squares = state
        d = add_scaled(search, -space.inner(search, v), v)
        d = scaled(ratio(1, space.norm(d), 0), d)
        Hd = hessian(d)
        # The least eigenvector of H within the plane of v and d.
        angle = xp.arctan2(-2 * space.inner(v, Hd), space.inner(d, Hd) - space.inner(v, Hv)) / 2
        angle = xp.where(count == 0, math.pi / 2, xp.where(space.norm(d) > 0.5, angle, 0))
        v, Hv = (
            add_scaled(scaled(xp.cos(angle), a), xp.sin(angle), b) for a, b in ((v, d), (Hv, Hd))
        )
        residual = add_scaled(Hv, -space.inner(v, Hv), v)
        new = space.inner(residual, residual)
        search = add_scaled(scaled(-1, residual), ratio(new, squares, 0), search)
        return (
            xp.select(count <= 2, v, early),
            v,
            Hv,
            scaled(new > problem.epsilon * space.inner(Hv, Hv), search),
            new,
        )

    start = seed, zeros_like(seed), zeros_like(seed), seed, problem.number(0)
    early, v, Hv, _, _ = xp.fori_loop(_REFINEMENTS, refine, start, like=seed[0])
    return early, v, space.inner(v, Hv)
