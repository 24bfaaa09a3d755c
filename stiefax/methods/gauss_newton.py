"""The search for a critical point of any index."""

import math

from jax import Array

from .. import _arrays as xp
from .._values import value_class
from ..geometry.retractions import Cayley, Retraction
from ..objectives.objective import Objective
from ..objectives.problem import Iterate, Problem
from .base import Attempt, Iteration, SecondOrderCheck
from .krylov import truncated_cg
from .line_search import try_step
from .trust_region import affordable_products, evaluations, forcing_term, update_radius


@value_class
class GaussNewton(Iteration):
    """Minimise ½‖grad f‖² in a trust region (Nocedal and Wright, section 11.2).

    Near a critical point this is Newton's method on grad f = 0. Its state is the radius.
    """

    retraction: Retraction = Cayley()

    second_order_check = SecondOrderCheck.NEVER

    def least_evaluations(self, objective: Objective) -> int:
        return 2 * objective.gradient_calls + 3 * objective.product_calls

    def init(self, problem: Problem, iterate: Iterate) -> Array:
        return problem.space.size(iterate.point) / 4

    def step(self, problem: Problem, iterate: Iterate, state: Array) -> tuple[Attempt, Array]:
        hessian = problem.hessian(iterate)
        ascent = hessian(iterate.gradient)
        reduction = xp.maximum(forcing_term(problem, iterate) ** 2, 10 * problem.epsilon)
        most = (affordable_products(problem) - 1) // 2
        newton = truncated_cg(
            problem, lambda z: hessian(hessian(z)), ascent, state, reduction, most
        )
        trial = try_step(problem, self.retraction, iterate, newton.step)
        change = (trial.iterate.grad_norm**2 - iterate.grad_norm**2) / 2
        change = xp.where(trial.iterate.is_finite, change, math.nan)
        slope = problem.space.inner(ascent, newton.step)
        accept, radius = update_radius(state, newton, trial, slope, change)
        spent = evaluations(problem, 2 * newton.products + 1)
        return Attempt(trial, accept, trial.norm, spent), radius
