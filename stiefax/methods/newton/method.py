"""Newton's method with the damping of Levenberg and Marquardt."""

import functools
import math
from typing import NamedTuple, cast

from jax import Array

from ... import _arrays as xp
from ..._values import static, value_class
from ...geometry import stiefel
from ...geometry.retractions import Polar, Retraction
from ...geometry.vectors import Operator, Vector, scaled
from ...objectives.convexified import Convexified, can_be_convexified
from ...objectives.objective import Objective, TracedCost
from ...objectives.problem import Iterate, Problem
from ...objectives.squares import LeastSquaresCost, gauss_newton_product
from ..base import Attempt, Iteration, Method, SecondOrderCheck
from ..line_search import try_step
from .selection import Model, TooLarge, choose_system, has_constant_hessian
from .systems import DenseSystem, Linearisation, NewtonSystem

_FIRST_DAMPING = 1e-8  # so that the first step is Gauss–Newton's, if that has a minimum
_INDEFINITE_DAMPING = 1e-2  # an indefinite matrix takes the geometric mean of this and the damping
_GAUGE_DAMPING = 1e-9  # below the softest curvature of a graph of some thousand poses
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
        is_constant = has_constant_hessian(objective)
        convexifies = not isinstance(system, DenseSystem) and can_be_convexified(objective)
        return DampedNewton(self.retraction, system, self.model, is_constant, convexifies)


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


class _State(NamedTuple):
    terms: Linearisation
    has_moved: Array  # since the terms were found
    is_assembled: Array
    damping: Array
    is_exact: Array  # whether to take in the curvature term
    is_convex: Array  # whether the matrix may be positive definite without it, and will do so
    last_norm: Array  # of an accepted step
    is_settled: Array


class _Search(NamedTuple):
    direction: Vector
    weight: Array  # ⟨z, Dz⟩, or NaN
    damping: Array
    is_exact: Array
    is_convex: Array


@value_class
class DampedNewton(Iteration):
    retraction: Retraction
    system: NewtonSystem = static()
    model: Model = static()
    is_constant: bool = static()  # whether the Euclidean Hessian is
    convexifies: bool = static()  # whether a step that is not exact takes the `Convexified` one

    second_order_check = SecondOrderCheck.ALWAYS

    @property
    def calls_numpy(self) -> bool:
        return self.system.calls_numpy

    def least_evaluations(self, objective: Objective) -> int:
        assembly = objective.gradient_calls + self.system.products * objective.product_calls
        return objective.gradient_calls + (1 + self.convexifies) * assembly

    def init(self, problem: Problem, iterate: Iterate) -> _State:
        point = iterate.point
        multipliers = problem.space.map(stiefel.multipliers, lambda *_: None, point, point)
        terms = Linearisation(point, self.system.blank(point[0]), multipliers)
        damping, size = problem.number(_FIRST_DAMPING), problem.space.size(point)
        return _State(terms, xp.TRUE, xp.FALSE, damping, xp.FALSE, xp.TRUE, size, xp.TRUE)

    def is_settled(self, state: _State) -> Array:
        return state.is_settled

    def _linearised(
        self, problem: Problem, iterate: Iterate, state: _State
    ) -> tuple[Linearisation, Array]:
        """Return the terms at an iterate, and the evaluations made."""
        objective, point = problem.objective.near(iterate.aux), problem.rescale(iterate.point)
        evaluation, hessian = objective.linearize(point)
        if self.model is not Objective.hessian_product:
            hessian = functools.partial(self.model, objective, point)
        gradient = scaled(1 / problem.unit, evaluation.gradient)
        multipliers = problem.space.map(stiefel.multipliers, lambda *_: None, point, gradient)

        def assembled(hessian: Operator) -> Array:
            def product(vector: Vector) -> Vector:
                return scaled(1 / problem.unit, problem.rescale(hessian(problem.rescale(vector))))

            return self.system.assemble(product, point)

        def convexified() -> Array:
            cost = Convexified(cast(TracedCost, objective))
            return assembled(functools.partial(cost.hessian_product, point))

        is_kept = state.is_assembled & self.is_constant
        if self.convexifies:
            entries = xp.cond(state.is_exact, lambda: assembled(hessian), convexified)
        else:
            entries = xp.cond(is_kept, lambda: state.terms.entries, lambda: assembled(hessian))
        products = self.system.products * objective.product_calls * xp.integer(~is_kept)
        terms = Linearisation(iterate.point, entries, multipliers)
        return terms, objective.gradient_calls + products

    def _direction(
        self, problem: Problem, iterate: Iterate, terms: Linearisation, state: _State
    ) -> _Search:
        """Factorise until the matrix is positive definite: without the curvature term if that may
        do, and otherwise with more damping."""
        target = scaled(-1, iterate.gradient)

        def attempt(s: _Search) -> _Search:
            direction, weight = self.system.solve(terms, s.damping, s.is_exact, target)
            drops = s.is_exact & s.is_convex
            raised = xp.maximum(_FACTOR * s.damping, xp.sqrt(_INDEFINITE_DAMPING * s.damping))
            raised = xp.where(s.is_convex, s.damping, raised)
            failed = _Search(direction, weight, raised, ~drops, drops)
            return xp.select(weight >= 0, s._replace(direction=direction, weight=weight), failed)

        def going(s: _Search) -> Array:
            needs_other_terms = state.is_exact & ~s.is_exact & self.convexifies
            return ~(s.weight >= 0) & (s.damping < _MOST_DAMPING) & ~needs_other_terms

        unknown = problem.number(math.nan)
        damping = state.damping
        if self.convexifies:  # along a gauge the curvature is only zero at the solution
            damping = xp.where(state.is_exact, xp.maximum(damping, _GAUGE_DAMPING), damping)
        first = _Search(target, unknown, damping, state.is_exact, state.is_convex)
        return xp.while_loop(going, attempt, first)

    def _search(
        self, problem: Problem, iterate: Iterate, state: _State
    ) -> tuple[_Search, Linearisation, Array]:
        terms, evaluations = xp.cond(
            state.has_moved,
            lambda: self._linearised(problem, iterate, state),
            lambda: (state.terms, xp.integer(0)),
        )
        return self._direction(problem, iterate, terms, state), terms, evaluations

    def step(self, problem: Problem, iterate: Iterate, state: _State) -> tuple[Attempt, _State]:
        search, terms, evaluations = self._search(problem, iterate, state)
        if self.convexifies:
            inexact = state._replace(has_moved=xp.TRUE, is_exact=xp.FALSE)
            search, terms, more = xp.cond(
                state.is_exact & ~search.is_exact,
                lambda: self._search(problem, iterate, inexact),
                lambda: (search, terms, xp.integer(0)),
            )
            evaluations += more
        trial = try_step(problem, self.retraction, iterate, search.direction)
        # As (H + λD)z = −g, the model's curvature along z is −⟨g, z⟩ − λ⟨z, Dz⟩.
        curvature = -trial.initial_slope - search.damping * search.weight
        rho = trial.change / (trial.length * trial.initial_slope + trial.length**2 * curvature / 2)
        accept = (trial.initial_slope < 0) & (rho > _POOR)
        lowered = xp.maximum(search.damping / _FACTOR, _least_damping(problem))
        damping = xp.where(rho > _GOOD, lowered, search.damping)
        raised = xp.minimum(_FACTOR * search.damping, _MOST_DAMPING / _FACTOR)
        damping = xp.where(accept & (rho > _FAIR), damping, raised)
        size = problem.space.size(iterate.point)
        is_near = trial.norm < _NEAR * size
        is_slow = is_near & accept & ~search.is_exact & (rho > _SLOW) & (not self.convexifies)
        is_convex = (search.is_convex | ((damping < _SLIGHT_DAMPING) & ~is_near)) & ~is_slow
        is_exact = ~is_convex | search.is_exact | (accept & is_near)
        # If the steps go on shrinking at this rate, they add up to ‖z‖²/(last − ‖z‖).
        is_settled = ~accept | (trial.norm**2 <= _SETTLED * size * (state.last_norm - trial.norm))
        last_norm = xp.where(accept, trial.norm, state.last_norm)
        state = _State(terms, accept, xp.TRUE, damping, is_exact, is_convex, last_norm, is_settled)
        return Attempt(trial, accept, trial.norm, evaluations), state


def _least_damping(problem: Problem) -> float:
    """A gauge leaves the matrix singular, so some damping must stay above its rounding errors."""
    return 100 * problem.epsilon
