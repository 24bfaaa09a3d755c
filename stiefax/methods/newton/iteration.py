"""Damped Newton steps in a scaled trust region (Moré, 1978), with a watchdog.

A step along a curved valley leaves its floor, and so can raise the cost however right it is. The
watchdog technique (Nocedal and Wright, section 15.6) takes a few more steps from there before it
gives the first one up. The solver sees only the points that are accepted.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

from jax import Array

from ... import _arrays as xp
from ..._clock import check_time
from ..._types import PyTree
from ..._values import static, value_class
from ...geometry import stiefel
from ...geometry.linalg import ratio
from ...geometry.retractions import Retraction
from ...geometry.vectors import Operator, Vector, scaled
from ...objectives.objective import Objective
from ...objectives.problem import Iterate, Problem
from ..base import Attempt, Iteration, SecondOrderCheck
from ..line_search import Trial, try_step
from .selection import Model
from .systems import ROUNDINGS, DampedStep, Linearisation, NewtonSystem

_FIRST_DAMPING = 1e-8  # so that the first step is Gauss–Newton's, if that has a minimum
_INDEFINITE_DAMPING = 1e-2  # an indefinite matrix takes the geometric mean of this and the damping
_SLIGHT_DAMPING = 1e-5  # below which the matrix may be definite again without the curvature term
_MOST_DAMPING = 1e20  # at which a step is below rounding
_FACTOR = 10  # by which the damping rises and falls, as in Marquardt (1963)
_OVERSHOOT = 1.1  # of the radius by a step, as in MINPACK
# Ratios of actual to predicted decrease, at which the region grows or shrinks, and a step fails.
_GOOD, _FAIR, _POOR = 0.75, 0.25, 1e-4
_CREEP = 1.1  # of the radius after a fair step, or it would stay too small to call the watchdog
_NEAR = 0.01  # of the point's size: after so short a step, the curvature term is taken in
_SLOW = 1.5  # the ratio of decreases if the error falls by half a step, for want of that term
# Each of the watchdog's steps is at most this share of the last, and must cut the rise of the cost
# to this share. With 0.25, some of NIST's regressions jump to another minimum.
_CORRECTION = 0.1


class _Search(NamedTuple):
    """The search for a positive definite matrix at one point, and for a step within the radius."""

    terms: Linearisation
    is_stale: Array  # whether they are of another point, or of the other model
    is_assembled: Array  # at any point
    damping: Array
    is_exact: Array  # whether to take the exact model, with the curvature term
    is_convex: Array  # whether the convex model may be positive definite, and will do so


class _Step(NamedTuple):
    """A step from the last accepted point, with the watchdog's corrections so far."""

    search: _Search  # that gave it
    trial: Trial  # its change is that of the whole step, and its iterate the last one
    length: Array  # in the metric D
    predicted: Array  # change in the cost
    room: Array  # for the next correction, in the metric D


class _State(NamedTuple):
    search: _Search
    radius: Array  # NaN before the first step
    last: _Step
    is_watching: Array  # whether `last` is still to be corrected
    last_decrease: Array  # that the model promised for an accepted step
    is_settled: Array


@value_class
class DampedNewton(Iteration):
    retraction: Retraction
    system: NewtonSystem = static()
    models: tuple[Model, ...] = static()  # the convex and the exact one, or one that serves as both
    is_constant: bool = static()  # whether the Euclidean Hessian is
    last_inverse: Operator | None = static(default=None)  # in the user's lengths; see `after`

    second_order_check = SecondOrderCheck.ALWAYS

    @property
    def calls_numpy(self) -> bool:
        return self.system.calls_numpy

    def least_evaluations(self, objective: Objective) -> int:
        assembly = objective.gradient_calls + self.system.products * objective.product_calls
        return objective.gradient_calls + len(self.models) * assembly

    def init(self, problem: Problem, iterate: Iterate) -> _State:
        point, zero = iterate.point, problem.number(0)
        multipliers = problem.space.map(stiefel.multipliers, lambda *_: None, point, point)
        terms = Linearisation(point, self.system.blank(point[0]), multipliers)
        damping = problem.number(_FIRST_DAMPING)
        search = _Search(terms, xp.TRUE, xp.FALSE, damping, xp.FALSE, xp.TRUE)
        trial = Trial(point, zero, zero, iterate, xp.integer(0), zero, zero, zero, zero)
        last = _Step(search, trial, zero, zero, zero)
        return _State(
            search, problem.number(math.nan), last, xp.FALSE, problem.number(math.inf), xp.TRUE
        )

    def is_settled(self, state: _State) -> Array:
        return state.is_settled

    def _linearised(self, problem: Problem, iterate: Iterate, s: _Search) -> tuple[_Search, Array]:
        """Return the search with the terms at an iterate, and the evaluations made."""
        objective, point = problem.objective.near(iterate.aux), problem.rescale(iterate.point)
        evaluation, exact = objective.linearize(point)
        gradient = scaled(1 / problem.unit, evaluation.gradient)
        multipliers = problem.space.map(stiefel.multipliers, lambda *_: None, point, gradient)

        def assembled(model: Model) -> PyTree:
            is_hessian = model is Objective.hessian_product
            hessian = exact if is_hessian else functools.partial(model, objective, point)

            def product(vector: Vector) -> Vector:
                check_time()
                return scaled(1 / problem.unit, problem.rescale(hessian(problem.rescale(vector))))

            return self.system.assemble(problem, iterate.point, product, s.terms.entries)

        def entries() -> PyTree:
            *convex, exact = (functools.partial(assembled, model) for model in self.models)
            return xp.cond(s.is_exact, exact, *convex) if convex else exact()

        is_kept = s.is_assembled & self.is_constant
        terms = Linearisation(
            iterate.point, xp.cond(is_kept, lambda: s.terms.entries, entries), multipliers
        )
        products = self.system.products * objective.product_calls * xp.integer(~is_kept)
        found = s._replace(terms=terms, is_stale=xp.FALSE, is_assembled=xp.TRUE)
        return found, objective.gradient_calls + products

    def _direction(
        self, iterate: Iterate, radius: Array, search: _Search, step: DampedStep
    ) -> tuple[_Search, DampedStep]:
        """Factorise until the matrix is positive definite, and the step is within the radius.

        An indefinite matrix gives way to the convex model if that may do, and otherwise gets more
        damping. The search breaks off if that model needs terms of its own.
        """
        target = scaled(-1, iterate.gradient)

        def is_within(step: DampedStep) -> Array:
            return xp.sqrt(step.square) <= _OVERSHOOT * radius

        def attempt(found: tuple[_Search, DampedStep]) -> tuple[_Search, DampedStep]:
            s = found[0]
            step = self.system.solve(s.terms, s.damping, s.is_exact, target)
            drops = s.is_exact & s.is_convex
            raised = xp.maximum(_FACTOR * s.damping, xp.sqrt(_INDEFINITE_DAMPING * s.damping))
            failed = s._replace(
                is_stale=drops & (len(self.models) > 1),
                damping=xp.where(s.is_convex, s.damping, raised),
                is_exact=~drops,
                is_convex=drops,
            )
            # Newton's iteration on 1/‖z‖ = 1/radius (Nocedal and Wright, Algorithm 4.3).
            rise = step.square / step.decay * (xp.sqrt(step.square) / radius - 1)
            damping = s.damping + xp.where(is_within(step), 0, ratio(rise, 1, _FACTOR * s.damping))
            return xp.select(step.square >= 0, s._replace(damping=damping), failed), step

        def going(found: tuple[_Search, DampedStep]) -> Array:
            return ~is_within(found[1]) & (found[0].damping < _MOST_DAMPING) & ~found[0].is_stale

        return xp.while_loop(going, attempt, (search, step))

    def _solved(
        self, problem: Problem, origin: Iterate, state: _State
    ) -> tuple[_Search, DampedStep, Array, Array]:
        """Return a step with its search, the radius, and the evaluations that the matrix took."""

        def with_terms(s: _Search) -> tuple[_Search, Array]:
            renew = functools.partial(self._linearised, problem, origin, s)
            return xp.cond(s.is_stale, renew, lambda: (s, xp.integer(0)))

        search, radius, nan = state.search, state.radius, problem.number(math.nan)
        step, evaluations = DampedStep(origin.gradient, nan, nan), xp.integer(0)
        for _ in self.models:  # the search may turn from the exact model to the convex one
            search, more = with_terms(search)
            radius = xp.where(radius >= 0, radius, problem.number(self.system.size(search.terms)))
            bound = xp.where(state.is_watching, state.last.room, radius)
            search, step = self._direction(origin, bound, search, step)
            evaluations += more
        return search, step, radius, evaluations

    def after(self, problem: Problem, state: _State) -> "DampedNewton":
        """Keep the last sparse factorisation, if its matrix was next to the Hessian."""
        s = state.last.search
        if not (self.calls_numpy and state.last.length > 0 and s.damping <= _FIRST_DAMPING):
            return self
        solve = self.system.inverse(s.terms, s.damping, s.is_exact)
        return dataclasses.replace(
            self, last_inverse=lambda x: problem.rescale(solve(problem.rescale(x)))
        )

    def preconditioner_at(self, problem: Problem, iterate: Iterate) -> tuple[Operator, Array]:
        if (inverse := self.last_inverse) is not None:

            def precondition(vector: Vector) -> Vector:
                step = problem.rescale(inverse(problem.rescale(vector, -1)), -1)
                return problem.space.tangent(iterate.point, step)

            return precondition, xp.integer(0)

        def solved() -> tuple[_Search, Array]:
            search, _, _, evaluations = self._solved(problem, iterate, state)
            return search, evaluations

        state = self.init(problem, iterate)
        # The check shifts its Hessian by about as much.
        shift = ratio(iterate.grad_norm, problem.gradient_scale, 0)
        least = problem.number(ROUNDINGS * problem.epsilon + shift)
        first = state.search._replace(damping=least)
        state = state._replace(search=first, radius=problem.number(math.inf))
        is_paid = problem.budget >= self.least_evaluations(problem.objective)
        s, evaluations = xp.cond(is_paid, solved, lambda: (first, xp.integer(0)))
        return self.system.inverse(s.terms, s.damping, s.is_exact), evaluations

    def _tried(self, problem: Problem, origin: Iterate, search: _Search, step: DampedStep) -> _Step:
        trial = try_step(problem, self.retraction, origin, step.direction)
        trial = trial._replace(evaluations=xp.integer(trial.evaluations))
        # As (H + λD)z = −g, the model's curvature along z is −⟨g, z⟩ − λ⟨z, Dz⟩.
        curvature = -trial.initial_slope - search.damping * step.square
        predicted = trial.length * trial.initial_slope + trial.length**2 * curvature / 2
        length = trial.length * xp.sqrt(step.square)
        return _Step(search, trial, length, predicted, _CORRECTION * length)

    def step(self, problem: Problem, iterate: Iterate, state: _State) -> tuple[Attempt, _State]:
        last, is_watching = state.last, state.is_watching
        origin = xp.select(is_watching, last.trial.iterate, iterate)
        search, solution, radius, evaluations = self._solved(problem, origin, state)
        new = self._tried(problem, origin, search, solution)
        change = problem.number(new.trial.iterate.value - iterate.value) / problem.unit
        whole = new.trial._replace(norm=last.trial.norm, change=change)
        corrected = last._replace(trial=whole, room=new.room)
        search, trial, length, predicted, _ = step = xp.select(is_watching, corrected, new)

        rho = xp.where(predicted < 0, trial.change / predicted, math.nan)
        accept = (rho > xp.where(is_watching, _FAIR, _POOR)) & trial.iterate.is_finite
        recovers = ~is_watching | (abs(trial.change) < _CORRECTION * last.trial.change)
        watches = ~accept & (rho > -math.inf) & recovers & trial.iterate.is_finite

        # The radius follows MINPACK, and the damping falls until the next search raises it.
        shrunk = length * xp.clip(ratio(0.5, 1 - rho / 2, 0), 1 / _FACTOR, 0.5)
        grown = xp.where((rho > _GOOD) & (radius < math.inf), 2 * length, _CREEP * radius)
        resized = xp.where(rho > _FAIR, grown, shrunk)
        value = problem.number(iterate.value) / problem.unit
        least = self.system.least_damping(problem, search.terms, value)
        damping = xp.where(rho > _FAIR, xp.maximum(search.damping / _FACTOR, least), search.damping)
        size = problem.space.size(iterate.point)
        is_near = trial.norm < _NEAR * size
        is_slow = is_near & accept & ~search.is_exact & (rho > _SLOW)
        is_convex = (search.is_convex | ((damping < _SLIGHT_DAMPING) & ~is_near)) & ~is_slow
        is_exact = ~is_convex | search.is_exact | (accept & is_near)

        # If the decreases go on shrinking at this rate, the next is near the value's rounding.
        rate = xp.where(accept, xp.minimum(ratio(-predicted, state.last_decrease, 1), 1), 1)
        is_settled = -predicted * rate <= problem.epsilon**0.75 * abs(value)
        is_settled |= trial.norm <= problem.epsilon**0.75 * size
        is_inside = length < radius / 2
        is_settled &= ~accept | is_inside
        # Steps that no longer shrink, and that neither values nor slopes confirm, follow rounding
        # errors. Such a one is reported as of no length, which ends the run.
        is_lower = trial.iterate.value < iterate.value
        is_noise = (
            accept & is_inside & ~is_lower & (rho < _GOOD) & (-predicted > state.last_decrease)
        )
        trial = trial._replace(norm=xp.where(is_noise, 0, trial.norm))
        accept &= ~is_noise
        search = _Search(search.terms, accept, xp.TRUE, damping, is_exact, is_convex)
        return Attempt(trial, accept, trial.norm, evaluations), _State(
            search=xp.select(watches, new.search._replace(is_stale=xp.TRUE), search),
            radius=xp.where(watches, radius, resized),
            last=step,
            is_watching=watches,
            last_decrease=xp.where(accept, -predicted, state.last_decrease),
            is_settled=is_settled,
        )
