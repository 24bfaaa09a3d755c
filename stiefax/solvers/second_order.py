"""Second-order check: does Newton's model agree that a point is a minimum?

Where it does not, it suggests points that should be lower, and the cost is evaluated there.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from .. import _arrays as xp
from ..geometry.linalg import ratio
from ..geometry.retractions import Polar
from ..geometry.vectors import Vector, add_scaled, scaled, subtract
from ..methods.line_search import Trial, try_step
from ..methods.newton.selection import TINY
from ..objectives.objective import TracedCost
from ..objectives.problem import UNLIMITED, Iterate
from ..objectives.scaling import ScaledPoint, default_rtol, probe_distance
from .dense_model import DenseModel
from .krylov_model import FEW_DIMENSIONS, KrylovModel
from .model import SOFT, Model, Prediction
from .state import SolverState
from .status import Cause
from .task import Task

# The trial points, in order. Along negative curvature or Newton's step each is a quarter as far as
# the last, down to the step tolerance. A flat direction gets one to each side.
_SHRINKING, _TRIALS = 6, 8
_FLAT_STEP = 0.1  # long enough for a cubic or quartic term to show in float32
_MOST_SAMPLES = 12  # of the gradient around a kink: each can uncover one more of its faces
_MOST_NORMAL = 30  # times the gradient scale, at which the error of differences is the tolerance
_LONG_SOLVE = 1000  # steps, after which a check takes so many products that compiling them pays
_MOST_PRODUCTS = 5000  # of a run of conjugate gradients: enough for a condition number of 1e6


class CheckOutcome(NamedTuple):
    passed: Array
    is_acceptable: Array  # if nothing better can be had
    is_complete: Array  # False if the evaluations or the time ran out
    is_over_budget: Array
    cause: (
        Array  # what it found of the Hessian. If that is not finite, it passes for want of evidence
    )
    moved: Array
    found_lower: Array  # whether the values confirm the step, and not just the slopes
    iterate: Iterate
    step_size: Array
    shortfall: Array  # how many times too far the minimum seemed
    evaluations: Array

    @staticmethod
    def skipped(iterate: Iterate) -> "CheckOutcome":
        yes, no, zero = xp.TRUE, xp.FALSE, xp.astype(0, iterate.grad_norm.dtype)
        cause, none = xp.integer(Cause.GRADIENT_ONLY.value), xp.integer(0)
        return CheckOutcome(yes, yes, yes, no, cause, no, no, iterate, zero, zero, none)


class _Search(NamedTuple):
    """The search for a lower point."""

    iterate: Iterate
    step_size: Array
    moved: Array
    found_lower: Array
    evaluations: Array

    def after(self, trial: Trial, found_lower: Array, seems_lower: Array) -> "_Search":
        moved = (found_lower | seems_lower) & trial.iterate.is_finite
        iterate = xp.select(moved, trial.iterate, self.iterate)
        return _Search(
            iterate, trial.norm, moved, found_lower, self.evaluations + trial.evaluations
        )


def second_order_check(
    task: Task, local: ScaledPoint, wanted: Array, exact: Array, state: SolverState
) -> CheckOutcome:
    """Do the check if it is `wanted`. Only an `exact` one asks how near the minimum is."""
    objective, outcome = local.problem.objective, CheckOutcome.skipped(local.iterate)
    reserve = (_TRIALS + 2 * _may_jump(local)) * objective.gradient_calls
    budget = xp.integer(local.problem.budget - reserve)
    is_dense = task.uses_dense_model(state.is_soft)
    if xp.possibly(by_products := wanted & ~is_dense):
        model, spent = _krylov_model(task, local, by_products, exact, state)
        found = _check(model, by_products, exact, state, budget - spent)
        outcome = xp.select(
            by_products, found._replace(evaluations=found.evaluations + spent), outcome
        )
    if task.allows_dense_model and xp.possibly(is_dense := wanted & is_dense):
        is_paid = budget > DenseModel.evaluations(objective)
        unpaid = outcome._replace(passed=xp.FALSE, is_complete=xp.FALSE, is_over_budget=xp.TRUE)
        outcome = xp.when(
            is_dense & is_paid,
            lambda: _check(DenseModel(local), xp.TRUE, exact, state, budget),
            xp.select(is_dense, unpaid, outcome),
        )
    return outcome


def is_near_critical(local: ScaledPoint) -> Array:
    """Tell whether Newton's model puts a critical point of any kind near a small gradient.

    It is as lenient as the check is with a solve that can get no nearer.
    """
    problem, space, iterate = local.problem, local.problem.space, local.iterate
    # Methods without the check leave about so much. Constrained leaves need only a short step.
    resolution = 10 * default_rtol(problem.objective) if space.free_leaves else SOFT
    model: Model
    if space.real_entries <= TINY:
        model = DenseModel(local, resolution)
    else:
        gain = iterate.grad_norm * space.size(iterate.point) * problem.unit
        most = xp.where(
            gain > default_rtol(problem.objective) ** 0.5 * abs(iterate.value), _MOST_PRODUCTS, 0
        )
        limits = xp.integer(0), xp.integer(most)
        model = KrylovModel(
            local, limits, None, not problem.objective.has_hessian, True, resolution
        )
    found = model.predict(xp.integer(UNLIMITED), problem.number(model.tolerances.usual))
    is_unknown = ~found.is_finite | found.is_indefinite | (found.evaluations == 0)
    return (found.distance <= 2 * model.tolerances.acceptable) | is_unknown


def _may_jump(local: ScaledPoint) -> bool:
    return any(program.has_branches for program in local.problem.objective.programs)


def _krylov_model(
    task: Task, local: ScaledPoint, wanted: Array, exact: Array, state: SolverState
) -> tuple[KrylovModel, Array | int]:
    """Also return the evaluations that its preconditioner took."""
    suffice = _differences_suffice(local, state)
    if xp.is_host(local.iterate.grad_norm) and suffice and state.steps < _LONG_SOLVE:
        local = _with_differences(local)  # which spares the host the compilation of the product
    preconditioner, spent = task.stages[0].preconditioner_at(local.problem, local.iterate)
    probe, newton = _product_limits(local, state)
    limits = xp.where(wanted, probe, 0), xp.where(wanted & exact, newton, 0)
    is_differenced = suffice | (not local.problem.objective.has_hessian)
    return KrylovModel(local, limits, preconditioner, is_differenced, not task.is_small), spent


def _check(
    model: Model, wanted: Array, exact: Array, state: SolverState, budget: Array
) -> CheckOutcome:
    local, problem = model.local, model.local.problem
    tolerances = model.tolerances
    tolerance = problem.number(xp.where(state.steps == 0, tolerances.of_start, tolerances.usual))
    found = model.predict(budget, xp.where(exact, tolerance, np.inf))
    is_far, is_unsure = (found.distance > tolerance) & exact, found.bound > tolerance
    is_over_budget = found.evaluations + problem.objective.product_calls > budget

    order = np.arange(_TRIALS)
    untried = xp.where(order < _SHRINKING, found.is_indefinite | is_far, found.has_flat & exact)
    search = _Search(local.iterate, problem.number(0), xp.FALSE, xp.FALSE, found.evaluations)
    may_try = wanted & (budget >= 0)

    def try_next(carry: tuple[Array, _Search]) -> tuple[Array, _Search]:
        index, spare = xp.integer(carry[0].argmax()), budget - carry[1].evaluations
        trial = _try_model_step(model, found, is_unsure, index, spare)
        return carry[0] & (order.astype(np.int32) != index), carry[1].after(*trial)

    search = xp.while_loop(
        lambda carry: carry[0].any() & ~carry[1].moved & problem.has_time(),
        try_next,
        (untried & may_try & found.is_finite, search),
    )[1]
    if _may_jump(local):
        search = _sample_gradients(local, found, may_try & ~search.moved, search)
    is_complete = ~is_over_budget & problem.has_time()
    is_near = ~is_far | ~is_unsure | ~found.is_finite
    return CheckOutcome(
        passed=is_near & ~search.moved & is_complete,
        is_acceptable=found.fallback <= tolerances.acceptable,
        is_complete=is_complete,
        is_over_budget=is_over_budget,
        cause=xp.first_of(
            (~found.is_finite, Cause.NO_HESSIAN),
            (~exact, Cause.NO_SADDLE),
            (found.is_regular, Cause.REGULAR),
            (found.is_singular, Cause.SINGULAR),
            otherwise=Cause.MAYBE_SINGULAR,
        ),
        moved=search.moved,
        found_lower=search.found_lower,
        iterate=search.iterate,
        step_size=search.step_size,
        shortfall=xp.where(found.is_indefinite & search.moved, 0, found.distance / tolerance),
        evaluations=search.evaluations,
    )


def _differences_suffice(local: ScaledPoint, state: SolverState) -> Array:
    """Tell whether a difference of gradients is as good as a Hessian product, and may count as one.

    In the first check after some steps, the remaining gradient blurs the curvature as much as
    differences do in float64, unless a large normal part cancels in them.
    """
    objective, space = local.problem.objective, local.problem.space
    is_plain = isinstance(objective, TracedCost) and not (space.free_leaves or space.metrics)
    if not is_plain or objective.programs[0].leaves_jax:  # each call of Python must be counted
        return xp.FALSE
    is_first = (state.steps > 0) & (state.failed_checks == 0) & (state.tightening == 1)
    pairs = zip(local.iterate.normal_norms, local.gradient_scales, strict=True)
    is_mild = xp.stack([(normal <= _MOST_NORMAL * scale).all() for normal, scale in pairs]).all()
    return is_first & is_mild & objective.is_double


def _with_differences(local: ScaledPoint) -> ScaledPoint:
    problem, point = local.problem, local.iterate.point
    product = functools.partial(problem.objective.difference, point)
    hessian = problem.riemannian_hessian(point, local.euclidean_gradient, product)
    return local._replace(hessian=hessian)


def _product_limits(local: ScaledPoint, state: SolverState) -> tuple[Array, Array]:
    """Return the most products for the probe and for Newton's step.

    The steps that the solve took show how hard the problem is, unless it began near its end. From a
    random start a saddle is rare, and in float64 the gradient has said much already.
    """
    problem, steps = local.problem, state.steps
    most = min(5 * problem.space.dimension + 20, _MOST_PRODUCTS)
    is_brief = ~state.may_be_symmetric & problem.objective.is_double
    usual = xp.where(is_brief, 6 + steps // 10, 30 + steps // 2)
    probe = xp.where(
        (steps == 0) | (problem.space.dimension <= FEW_DIMENSIONS),
        most,
        xp.maximum(usual, 40 - 2 * steps),
    )
    return xp.minimum(probe, most), xp.minimum(xp.maximum(probe, 20 + steps // 2), most)


def _decrease(local: ScaledPoint, trial: Trial) -> tuple[Array, Array]:
    """Return how far the value fell, and whether that is more than its own rounding."""
    problem, value = local.problem, local.iterate.value
    fall = problem.number(value - trial.iterate.value) / problem.unit
    return fall, fall > 8 * problem.epsilon * problem.number(abs(value)) / problem.unit


def _try_model_step(
    model: Model, found: Prediction, is_unsure: Array, index: Array, budget: Array
) -> tuple[Trial, Array, Array]:
    """Try one point. Tell whether its value is lower, and whether the slopes alone say so, which
    counts only if the model `is_unsure`."""
    problem, iterate, space = model.local.problem, model.local.iterate, model.space
    is_flat = index >= _SHRINKING
    direction = space.tangent(iterate.point, xp.select(is_flat, found.flat, found.direction))
    longest = ratio(0.5, model.relative_norm(direction), 0)
    if space.free_leaves:  # an offset makes their size far too long a way
        reach = xp.sqrt(2 * model.value / abs(found.least)) / space.norm(direction)
        longest = xp.minimum(longest, ratio(reach, 1, longest))
    longest = xp.where(space.inner(iterate.gradient, direction) > 0, -longest, longest)
    factor = xp.where(found.is_indefinite, longest, 1) * 0.25 ** problem.number(index)
    aside = ratio(_FLAT_STEP, space.norm(direction), 0)
    factor = xp.where(is_flat, xp.where(index == _SHRINKING, aside, -aside), factor)
    trial = try_step(problem, Polar(), iterate, scaled(factor, direction))
    trial = model.corrected(trial, xp.where(is_flat, 0, budget))

    # The assumed noise can be far above the real one, so values that match the slopes count too.
    fall, is_resolved = _decrease(model.local, trial)
    expected = -trial.length * (trial.initial_slope + trial.final_slope) / 2
    is_lower = (fall > trial.noise) | (is_resolved & (abs(fall - expected) < fall / 4))
    # Along a flat direction, the fall must be more than the slope explains.
    is_lower &= ~is_flat | (fall > 2 * iterate.grad_norm * trial.norm)
    curves_down = trial.length * trial.final_slope < found.least * trial.norm**2 / 4
    is_plausible = xp.where(found.is_indefinite, curves_down, is_unsure)
    return trial, is_lower, (trial.change < 0) & ~is_flat & is_plausible


class _Samples(NamedTuple):
    search: _Search
    direction: Vector
    aggregate: Vector  # a short vector in the convex hull of the gradients
    has_jumped: Array
    taken: Array


def _sample_gradients(
    local: ScaledPoint, found: Prediction, wanted: Array, search: _Search
) -> _Search:
    """Look for a descent direction from a kink, of which derivatives at the point say nothing.

    The first two samples lie to both sides. If the gradient jumps there, the next go against the
    shortest convex combination of the gradients seen (Wolfe, 1975).
    """
    problem, iterate, space = local.problem, local.iterate, local.problem.space
    generic, distance = space.generic_tangent(iterate.point), probe_distance(problem.objective)
    norm = distance * space.norm(generic)
    # The Hessian explains a change of about distance·typical.
    explained = 10 * (distance * xp.nan_to_num(found.typical) + space.total(local.gradient_errors))

    def sample(s: _Samples) -> _Samples:
        step = scaled(ratio(norm, space.norm(s.direction), 0), s.direction)
        trial = try_step(problem, Polar(), iterate, step)
        gradient = space.tangent(iterate.point, trial.iterate.gradient)
        jumps = space.norm(subtract(gradient, iterate.gradient)) > explained
        fall, is_resolved = _decrease(local, trial)
        is_lower = (
            is_resolved
            & (fall > 4 * iterate.grad_norm * trial.norm)
            & (fall < -2 * trial.final_slope)
        )
        difference = subtract(gradient, s.aggregate)
        share = ratio(-space.inner(s.aggregate, difference), space.inner(difference, difference), 0)
        share = xp.where(s.taken == 0, 1, xp.minimum(share, 1))
        aggregate = xp.select(
            trial.iterate.is_finite, add_scaled(s.aggregate, share, difference), s.aggregate
        )
        # After the first two, begin anew from the larger gradient: theirs may cancel.
        is_larger = trial.iterate.grad_norm > space.norm(s.aggregate)
        aggregate = xp.select(s.taken == 1, xp.select(is_larger, gradient, s.aggregate), aggregate)
        direction = scaled(-1, xp.select(s.taken == 0, generic, aggregate))
        has_jumped = s.has_jumped | (jumps & (s.taken < 2))
        return _Samples(
            s.search.after(trial, is_lower, xp.FALSE), direction, aggregate, has_jumped, s.taken + 1
        )

    def going(s: _Samples) -> Array:
        can_pay = s.search.evaluations + problem.objective.gradient_calls <= problem.budget
        is_unfinished = (s.taken < 2) | (s.has_jumped & (s.taken < _MOST_SAMPLES))
        return wanted & ~s.search.moved & is_unfinished & can_pay & problem.has_time()

    start = _Samples(search, generic, iterate.gradient, xp.FALSE, xp.integer(0))
    return xp.while_loop(going, sample, start).search
