"""Newton's method with the damping of Levenberg and Marquardt."""

import functools
import math
from typing import NamedTuple

from jax import Array

from ... import _arrays as xp
from ..._values import static, value_class
from ...geometry import stiefel
from ...geometry.retractions import Polar, Retraction
from ...geometry.vectors import Vector, scaled
from ...objectives.convexified import can_be_convexified, convexified_product
from ...objectives.objective import Objective, TracedCost
from ...objectives.problem import Iterate, Problem
from ...objectives.squares import LeastSquaresCost, gauss_newton_product
from ..base import Attempt, Iteration, Method, SecondOrderCheck
from ..line_search import try_step
from .selection import Model, TooLarge, choose_system, has_constant_hessian
from .systems import DenseSystem, Linearisation, NewtonSystem

_FIRST_DAMPING = 1e-8  # so that the first step is Gauss–Newton's, if that has a minimum
_INDEFINITE_DAMPING = 1e-2  # an indefinite matrix takes the geometric mean of this and the damping
_SLIGHT_DAMPING = 1e-5  # below which the matrix may be definite again without the curvature term
_FACTOR = 10  # by which the damping rises and falls, as in Marquardt (1963)
# Ratios of actual to predicted decrease, at which it falls, it rises, and a step is rejected.
_GOOD, _FAIR, _POOR = 0.5, 0.25, 1e-3
_NEAR = 0.01  # of the point's size: after so short a step, the curvature term is taken in
_SLOW = 1.5  # the ratio of decreases if the error falls by half a step, for want of that term
_SETTLED = 1e-5  # of the point's size: a tenth of the second-order check's step tolerance
_MOST_DAMPING = 1e20  # at which a step is below rounding


@value_class
class Newton(Method):
    """Damped Newton steps with a factorised Hessian: dense if it is small, and otherwise sparse.

    The sparsity is read off the traced cost, and the matrix comes from one Hessian product for each
    colour of its columns. Far from a solution it leaves out the curvature of the manifold, which
    for a sum of squares gives the method of Gauss and Newton. Steps are accepted by the true cost.
    See Nocedal and Wright, sections 3.4, 8.1 and 10.3.

    A solve raises a `ValueError` at once if the factor would not fit in memory.

    Args:
        retraction: The way back to the manifold.

    Example:
        >>> result = sx.minimize(jnp.sum, jnp.eye(4, 1), method=sx.Newton())
        >>> print(f"{result.value:.4f}")
        -2.0000
    """

    retraction: Retraction = Polar()

    @property
    def model(self) -> Model:
        return Objective.hessian_product

    def stages(self, cost: TracedCost, subproblem: Objective) -> tuple[Iteration, ...]:
        return (self.with_system(subproblem, choose_system(subproblem, self.model)),)

    def with_system(self, objective: Objective, system: NewtonSystem) -> "DampedNewton":
        is_large = not isinstance(system, DenseSystem)
        convex = convexified_product if is_large and can_be_convexified(objective) else self.model
        models = tuple(dict.fromkeys([convex, self.model]))
        return DampedNewton(self.retraction, system, models, has_constant_hessian(objective))


@value_class
class LevenbergMarquardt(Newton):
    """The same steps with the Gauss–Newton matrix of a sum of squares."""

    @property
    def model(self) -> Model:
        return gauss_newton_product

    @staticmethod
    def suits(cost: LeastSquaresCost) -> bool:
        """Tell whether JAX can multiply by the Jacobian, and the matrix can be factorised."""
        if not cost.squares.residual.program.has_forward_derivative:
            return False
        try:
            choose_system(cost, gauss_newton_product)
        except TooLarge:
            return False
        return True


class _Search(NamedTuple):
    """The search for a positive definite matrix at one point."""

    terms: Linearisation
    is_stale: Array  # whether they are of another point, or of the other model
    is_assembled: Array  # at any point
    damping: Array
    is_exact: Array  # whether to take the exact model, with the curvature term
    is_convex: Array  # whether the convex model may be positive definite, and will do so


_Found = tuple[_Search, Vector, Array]  # with a step z, and ⟨z, Dz⟩ or NaN if there is none yet


class _State(NamedTuple):
    search: _Search
    last_norm: Array  # of an accepted step
    is_settled: Array


@value_class
class DampedNewton(Iteration):
    retraction: Retraction
    system: NewtonSystem = static()
    models: tuple[Model, ...] = static()  # the convex and the exact one, or one that serves as both
    is_constant: bool = static()  # whether the Euclidean Hessian is

    second_order_check = SecondOrderCheck.ALWAYS

    @property
    def calls_numpy(self) -> bool:
        return self.system.calls_numpy

    def least_evaluations(self, objective: Objective) -> int:
        assembly = objective.gradient_calls + self.system.products * objective.product_calls
        return objective.gradient_calls + len(self.models) * assembly

    def init(self, problem: Problem, iterate: Iterate) -> _State:
        point = iterate.point
        multipliers = problem.space.map(stiefel.multipliers, lambda *_: None, point, point)
        terms = Linearisation(point, self.system.blank(point[0]), multipliers)
        damping = problem.number(_FIRST_DAMPING)
        search = _Search(terms, xp.TRUE, xp.FALSE, damping, xp.FALSE, xp.TRUE)
        return _State(search, problem.space.size(point), xp.TRUE)

    def is_settled(self, state: _State) -> Array:
        return state.is_settled

    def _linearised(self, problem: Problem, iterate: Iterate, s: _Search) -> tuple[_Search, Array]:
        """Return the search with the terms at an iterate, and the evaluations made."""
        objective, point = problem.objective.near(iterate.aux), problem.rescale(iterate.point)
        evaluation, exact = objective.linearize(point)
        gradient = scaled(1 / problem.unit, evaluation.gradient)
        multipliers = problem.space.map(stiefel.multipliers, lambda *_: None, point, gradient)

        def assembled(model: Model) -> Array:
            is_hessian = model is Objective.hessian_product
            hessian = exact if is_hessian else functools.partial(model, objective, point)

            def product(vector: Vector) -> Vector:
                return scaled(1 / problem.unit, problem.rescale(hessian(problem.rescale(vector))))

            return self.system.assemble(product, point)

        def entries() -> Array:
            *convex, exact = (functools.partial(assembled, model) for model in self.models)
            return xp.cond(s.is_exact, exact, *convex) if convex else exact()

        is_kept = s.is_assembled & self.is_constant
        terms = Linearisation(
            iterate.point, xp.cond(is_kept, lambda: s.terms.entries, entries), multipliers
        )
        products = self.system.products * objective.product_calls * xp.integer(~is_kept)
        found = s._replace(terms=terms, is_stale=xp.FALSE, is_assembled=xp.TRUE)
        return found, objective.gradient_calls + products

    def _direction(self, iterate: Iterate, found: _Found) -> _Found:
        """Factorise until the matrix is positive definite: with the convex model if that may do,
        and otherwise with more damping. Break off if that model needs terms of its own."""
        target = scaled(-1, iterate.gradient)

        def attempt(found: _Found) -> _Found:
            s = found[0]
            direction, weight = self.system.solve(s.terms, s.damping, s.is_exact, target)
            drops = s.is_exact & s.is_convex
            raised = xp.maximum(_FACTOR * s.damping, xp.sqrt(_INDEFINITE_DAMPING * s.damping))
            failed = s._replace(
                is_stale=drops & (len(self.models) > 1),
                damping=xp.where(s.is_convex, s.damping, raised),
                is_exact=~drops,
                is_convex=drops,
            )
            return xp.select(weight >= 0, s, failed), direction, weight

        def going(found: _Found) -> Array:
            return ~(found[2] >= 0) & (found[0].damping < _MOST_DAMPING) & ~found[0].is_stale

        return xp.while_loop(going, attempt, found)

    def step(self, problem: Problem, iterate: Iterate, state: _State) -> tuple[Attempt, _State]:
        def with_terms(s: _Search) -> tuple[_Search, Array]:
            renew = functools.partial(self._linearised, problem, iterate, s)
            return xp.cond(s.is_stale, renew, lambda: (s, xp.integer(0)))

        found = state.search, iterate.gradient, problem.number(math.nan)
        evaluations = xp.integer(0)
        for _ in self.models:  # the search may turn from the exact model to the convex one
            search, more = with_terms(found[0])
            found, evaluations = self._direction(iterate, (search, *found[1:])), evaluations + more
        search, direction, weight = found
        trial = try_step(problem, self.retraction, iterate, direction)
        # As (H + λD)z = −g, the model's curvature along z is −⟨g, z⟩ − λ⟨z, Dz⟩.
        curvature = -trial.initial_slope - search.damping * weight
        rho = trial.change / (trial.length * trial.initial_slope + trial.length**2 * curvature / 2)
        accept = (trial.initial_slope < 0) & (rho > _POOR)
        lowered = xp.maximum(search.damping / _FACTOR, _least_damping(problem))
        damping = xp.where(rho > _GOOD, lowered, search.damping)
        raised = xp.minimum(_FACTOR * search.damping, _MOST_DAMPING / _FACTOR)
        damping = xp.where(accept & (rho > _FAIR), damping, raised)
        size = problem.space.size(iterate.point)
        is_near = trial.norm < _NEAR * size
        is_slow = is_near & accept & ~search.is_exact & (rho > _SLOW)
        is_convex = (search.is_convex | ((damping < _SLIGHT_DAMPING) & ~is_near)) & ~is_slow
        is_exact = ~is_convex | search.is_exact | (accept & is_near)
        # If the steps go on shrinking at this rate, they add up to ‖z‖²/(last − ‖z‖).
        is_settled = ~accept | (trial.norm**2 <= _SETTLED * size * (state.last_norm - trial.norm))
        last_norm = xp.where(accept, trial.norm, state.last_norm)
        search = _Search(search.terms, accept, xp.TRUE, damping, is_exact, is_convex)
        return Attempt(trial, accept, trial.norm, evaluations), _State(
            search, last_norm, is_settled
        )


def _least_damping(problem: Problem) -> float:
    """A gauge leaves the matrix singular, so some damping must stay above its rounding errors."""
    return 100 * problem.epsilon
