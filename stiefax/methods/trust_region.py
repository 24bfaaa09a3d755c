"""Newton's method within a trust region."""

from functools import partial

from jax import Array

from .. import _arrays as xp
from .._types import Preconditioner
from .._values import value_class
from ..geometry.retractions import Cayley, Retraction
from ..geometry.vectors import add_scaled
from ..objectives.objective import Objective
from ..objectives.problem import Iterate, Problem
from .base import Attempt, Preconditioned, SecondOrderCheck
from .krylov import Truncated, truncated_cg
from .line_search import Trial, try_step

# The thresholds on the ratio of actual to predicted decrease: Nocedal and Wright, Algorithm 4.1.
_ACCEPT, _SHRINK, _EXPAND = 0.1, 0.25, 0.75


@value_class
class TrustRegion(Preconditioned):
    """Newton steps by truncated conjugate gradients on Hessian products from autodiff.

    Before it reports convergence it searches for negative curvature, so it leaves a strict saddle
    even where the gradient is zero. If JAX cannot differentiate the gradient, it uses differences.
    See Absil, Baker and Gallivan (2007).

    Args:
        retraction: The way back to the manifold.
        preconditioner: As for `LBFGS`.

    Example:
        >>> result = sx.minimize(jnp.sum, jnp.eye(4, 1), method=sx.TrustRegion())
        >>> print(f"{result.value:.4f}")
        -2.0000
    """

    retraction: Retraction = Cayley()
    preconditioner: Preconditioner | None = None

    second_order_check = SecondOrderCheck.ALWAYS

    def least_evaluations(self, objective: Objective) -> int:
        return 2 * objective.gradient_calls + objective.product_calls

    def init(self, problem: Problem, iterate: Iterate) -> Array:
        """The state is the radius."""
        return problem.space.size(iterate.point) / 2

    def step(self, problem: Problem, iterate: Iterate, state: Array) -> tuple[Attempt, Array]:
        # Along a symmetry of the cost the curvature is of the order of the gradient, with either
        # sign. Without a shift above that, the steps run off to the boundary along it.
        hessian = problem.hessian(iterate)
        shift = iterate.grad_norm / problem.space.size(iterate.point)
        newton = truncated_cg(
            problem,
            lambda vector: add_scaled(hessian(vector), shift, vector),
            iterate.gradient,
            state,
            forcing_term(problem, iterate),
            affordable_products(problem),
            partial(self.precondition, problem, iterate.point),
        )
        trial = try_step(problem, self.retraction, iterate, newton.step)
        accept, radius = update_radius(state, newton, trial, trial.initial_slope, trial.change)
        return Attempt(trial, accept, trial.norm, evaluations(problem, newton.products)), radius


def affordable_products(problem: Problem) -> Array:
    """Return the Hessian products that the budget allows, beside the Hessian and a trial point."""
    objective = problem.objective
    return xp.integer((problem.budget - 2 * objective.gradient_calls) // objective.product_calls)


def evaluations(problem: Problem, products: Array) -> Array:
    """Return those that `problem.hessian` and so many products make."""
    return problem.objective.gradient_calls + problem.objective.product_calls * products


def forcing_term(problem: Problem, iterate: Iterate) -> Array:
    """Return how far to shrink the residual of a Newton equation (Nocedal and Wright, section 7.1).

    It is small enough for superlinear convergence, but aims no lower than half the tolerance.
    """
    root = xp.sqrt(iterate.grad_norm / problem.gradient_scale)
    superlinear = xp.clip(root, problem.epsilon**0.4, 0.1)
    return xp.clip(problem.tolerance / (2 * iterate.grad_norm), superlinear, 0.5)


def update_radius(
    radius: Array, newton: Truncated, trial: Trial, slope: Array, change: Array
) -> tuple[Array, Array]:
    """Compare a change with the prediction of a model that has this `slope` along its step.

    Returns whether to accept, and the next radius.
    """
    predicted = trial.length * slope + trial.length**2 * (newton.model - slope)
    rho = xp.where(predicted < 0, change / predicted, 0)
    grown = xp.where((rho > _EXPAND) & newton.on_boundary, 2 * trial.norm, radius)
    return rho > _ACCEPT, xp.where(rho > _SHRINK, grown, trial.norm / 4)
