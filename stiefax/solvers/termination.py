"""The termination test: stop at a point, leave it if it is a saddle, or set the inner tolerance.

A point has converged if its gradient is small, the outer method's conditions hold, and the
second-order check, where the method has one, finds it to be near a minimum.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
from jax import Array

from .. import _arrays as xp
from ..geometry.space import Lengths
from ..geometry.vectors import Vector
from ..objectives.precision import (
    PRECISION_EVALUATIONS,
    evaluations_before_measuring,
    rounds_to_single,
)
from ..objectives.scaling import ACCEPTABLE, ScaledPoint, default_rtol
from .second_order import CheckOutcome, second_order_check
from .state import BLOCKED, NO_PROGRESS, RUNNING, UNTESTED, SolverState, recorded
from .status import Cause, Status
from .task import Task

_MOST_FAILED_CHECKS = 6  # each tightens the tolerance, and by then it is far below rounding
_TIGHTENING = 1e-3, 0.3  # the range of the factor by which one does
# The condition number of an unfactorised B up to which the default tolerance still bounds the
# distance to the minimum, in float64 and in float32.
_MOST_DISTORTION = 1e5, 1e3
_MARGIN = 2  # the inner tolerance lies this far below the test's, which shifts as the point moves


class InnerSetup(NamedTuple):
    """What the inner iterations need to set out from the point that was tested."""

    euclidean_gradient: Vector
    unit: Array
    lengths: Lengths
    noise: Array | None
    reduction: Array  # of the gradient norm, at which the next test is due
    steps: Array  # the counts at this test
    evaluations: Array


def termination_test(
    task: Task, before: SolverState, deadline: float = math.inf
) -> tuple[SolverState, InnerSetup]:
    """Evaluate the cost at a state's point, and give the state its next status."""
    before = _with_measured_precision(task, before)
    task = task.at_precision(before.is_single)
    settings, space, tolerances = task.settings, task.space, task.tolerances
    was_blocked, out_of_steps = before.status == BLOCKED, before.steps >= settings.max_steps

    # The subproblem, and its scaling at this point.
    subproblem = task.outer.next_subproblem(before.outer, before.solution, was_blocked, tolerances)
    was_blocked &= ~subproblem.goes_back
    local = ScaledPoint.at(
        subproblem.objective,
        subproblem.point,
        measure_scales=task.measures_scales,
        with_hessian=task.checks_second_order,
        variation=subproblem.variation if task.has_terms else before.gradient_scale / space.radius,
        budget=settings.max_evaluations - before.evaluations - task.outer.most_evaluations,
    )
    problem, iterate = local.problem, local.iterate
    scale, rtol = before.gradient_scale, tolerances.rtol
    if task.measures_scales:
        scale = space.total(local.gradient_scales) * problem.unit
    if subproblem.gradient_scale is None:
        scale = xp.maximum(scale, iterate.grad_norm * problem.unit)
    else:  # penalties steepen the subproblem, and must not loosen the tolerance with it
        scale = xp.maximum(scale, subproblem.gradient_scale)
        rtol = rtol * subproblem.gradient_scale / scale
    is_first = before.needs_test & ~xp.isfinite(before.value)
    state = before.at(problem, iterate)._replace(
        gradient_scale=scale,
        evaluations=before.evaluations + subproblem.evaluations + local.evaluations,
        history=recorded(before.history, is_first, 0, problem, iterate, 0, 1),
    )

    # The first-order conditions.
    has_stalled = ((before.status == NO_PROGRESS) & ~subproblem.is_new) | was_blocked
    grad_norm = space.safe_norm(problem.rescale(iterate.gradient, -1)) * problem.unit
    meets_atol, meets_rtol, reduction = grad_norm <= tolerances.atol, xp.FALSE, problem.number(0)
    if settings.has_rtol:
        residual = local.scaled_residual(rtol, floor=float(tolerances.is_default))
        acceptable = problem.number(ACCEPTABLE if tolerances.is_default else 1)
        meets_rtol = residual <= xp.where(has_stalled, acceptable, before.tightening)
        reduction = xp.where(residual < math.inf, before.tightening / (_MARGIN * residual), 0.1)
    is_stationary = (meets_atol | meets_rtol) & iterate.is_finite & ~task.has_no_tolerance
    outer, progress = task.outer.review(
        subproblem, iterate, state.solution, has_stalled, is_stationary, tolerances
    )
    is_critical = is_stationary & progress.is_satisfied
    # A stall of the first stage is left to the second.
    gives_up = has_stalled & (before.is_hard | was_blocked | (len(task.stages) == 1))
    is_wrong, spent = xp.FALSE, xp.integer(0)
    if task.measures_scales:
        may_end = before.needs_test & (is_critical | gives_up | out_of_steps)
        is_wrong, spent = local.has_wrong_gradient(
            may_end & (state.evaluations < settings.max_evaluations)
        )
    state = state._replace(
        outer=outer, is_hard=before.is_hard | has_stalled, evaluations=state.evaluations + spent
    )

    # Newton's model. Where the whole Hessian is at hand, its steps also take over from a stall.
    is_suspect = progress.suspects_saddle & ~gives_up
    exact = (is_critical | before.is_soft) & task.is_strict & ~(meets_atol & (tolerances.atol > 0))
    wanted = is_critical | ((is_suspect | before.is_soft) & iterate.is_finite & ~out_of_steps)
    wanted, check = wanted & before.needs_test & ~is_wrong, CheckOutcome.skipped(iterate)
    if task.checks_second_order and xp.possibly(wanted):
        budget = settings.max_evaluations - state.evaluations
        local = local._replace(
            problem=dataclasses.replace(problem, budget=budget, deadline=deadline)
        )
        check = second_order_check(task, local, wanted, exact, state)
    is_dense = task.uses_dense_model(before.is_soft)
    is_last = ~check.found_lower & (state.failed_checks >= _MOST_FAILED_CHECKS)
    moves = check.moved & ~out_of_steps & ~is_last
    is_far = exact & check.is_complete & ~check.passed & (check.shortfall > 1)
    is_smooth = not task.has_terms and not any(x.has_branches for x in task.programs)
    is_stuck = (
        gives_up & ~is_critical & ~was_blocked & ~is_wrong & ~is_last & task.is_strict & is_smooth
    )
    is_soft = (is_far & (moves | ~is_dense)) | (is_stuck & ~wanted)
    is_soft &= task.is_small and task.checks_second_order
    is_final = (
        (gives_up | is_last | is_dense) & check.is_complete & ~moves & ~is_soft & ~out_of_steps
    )
    state = _after_check(task, state, local, check, moves, is_far & ~is_soft).only_if(wanted, state)
    state = state._replace(
        is_soft=is_soft, failed_checks=state.failed_checks + xp.integer(is_stuck)
    )

    is_minimum = is_critical & ~is_wrong & (check.passed | (is_final & check.is_acceptable))
    is_distorted = xp.FALSE
    for metric in space.metrics if settings.has_rtol else ():
        is_distorted |= metric.distortion > xp.where(task.cost.is_double, *_MOST_DISTORTION)
    underflows = local.underflows & settings.has_rtol
    cannot_go_on = progress.is_exhausted | (gives_up & ~progress.must_renew & ~is_soft)
    tests_again = is_critical | moves | is_soft | progress.must_renew
    # What comes next is another test, or a step and the test after it.
    step = max(stage.least_evaluations(problem.objective) for stage in task.stages)
    is_spent = state.evaluations + xp.where(tests_again, 0, step) > task.inner_evaluations
    status = xp.first_of(
        (~iterate.is_finite | (was_blocked & ~is_critical), Status.NON_FINITE),
        (is_minimum & ~is_distorted & ~underflows, Status.CONVERGED),
        (progress.is_infeasible & ~is_critical & ~moves, Status.INFEASIBLE),
        (
            xp.where(is_critical, is_final | is_minimum | is_wrong, cannot_go_on & ~moves),
            Status.STALLED,
        ),
        (out_of_steps, Status.MAX_STEPS),
        (is_spent | (tests_again & check.is_over_budget & ~moves), Status.MAX_EVALUATIONS),
        (tests_again, UNTESTED),
        otherwise=RUNNING,
    )
    cause = xp.first_of(
        (~iterate.is_finite & xp.isfinite(iterate.value), Cause.NAN_GRADIENT),
        (was_blocked & ~is_critical, before.cause),
        (underflows & (status == Status.STALLED.value), Cause.UNDERFLOW),
        (is_wrong, Cause.WRONG_GRADIENT),
        (is_distorted & (status == Status.STALLED.value), Cause.METRIC),
        (is_critical & (before.steps == 0) & (not task.checks_second_order), Cause.CRITICAL_START),
        (is_critical & (status == Status.STALLED.value), Cause.PRECISION),
        (~check.has_finite_hessian, Cause.NO_HESSIAN),
        (progress.is_exhausted, Cause.MULTIPLIERS),
        (~is_minimum | (not task.checks_second_order), Cause.NONE),
        (~exact, Cause.NO_SADDLE),
        (check.is_singular, Cause.SINGULAR),
        otherwise=Cause.NEWTON_AGREES,
    )
    state = state._replace(status=status, cause=cause)
    if task.has_terms:
        ends = before.needs_test & (status >= 0)
        state = xp.cond(ends, lambda: _finalized(task, state), lambda: state)
    reduction = xp.maximum(reduction, progress.least_reduction)
    setup = InnerSetup(
        local.euclidean_gradient,
        problem.unit,
        problem.lengths,
        problem.noise,
        reduction,
        state.steps,
        state.evaluations,
    )
    return state.only_if(before.needs_test, before), setup


def _with_measured_precision(task: Task, state: SolverState) -> SolverState:
    """Measure the cost's precision once, when the solve has stalled or can spare the samples."""
    if state.is_measured is None or state.is_single is None:
        return state
    has_stalled = state.status == NO_PROGRESS
    is_late = state.evaluations >= evaluations_before_measuring(task.cost)
    is_due = state.needs_test & ~state.is_measured & (has_stalled | is_late)
    evaluations = state.evaluations + PRECISION_EVALUATIONS
    measures = is_due & (evaluations <= task.inner_evaluations)
    is_single = xp.cond(
        measures, lambda: rounds_to_single(task.cost, state.point), lambda: xp.FALSE
    )
    return state._replace(
        evaluations=xp.where(measures, evaluations, state.evaluations),
        status=xp.first_of((is_single & has_stalled, UNTESTED), otherwise=state.status),
        is_measured=state.is_measured | is_due,
        is_single=is_single | state.is_single,
    )


def _after_check(
    task: Task,
    state: SolverState,
    local: ScaledPoint,
    check: CheckOutcome,
    moves: Array,
    is_far: Array,
) -> SolverState:
    """Take the check's step if it `moves`. If the minimum is still far, tighten the tolerance."""
    if not task.checks_second_order:
        return state
    problem = local.problem
    steps, evaluations = state.steps + xp.integer(moves), state.evaluations + check.evaluations
    residual = local.scaled_residual(default_rtol(task.cost), floor=1)
    tighter = xp.minimum(state.tightening, residual) * xp.clip(1 / check.shortfall, *_TIGHTENING)
    return state.at(problem, xp.select(moves, check.iterate, local.iterate))._replace(
        steps=steps,
        evaluations=evaluations,
        history=recorded(
            state.history, moves, steps, problem, check.iterate, check.step_size, evaluations
        ),
        is_hard=state.is_hard | is_far,
        tightening=xp.where(is_far, tighter, state.tightening),
        failed_checks=state.failed_checks + xp.integer(~check.found_lower),
    )


def _finalized(task: Task, state: SolverState) -> SolverState:
    """Move to the point that the outer method wants returned."""
    solution, evaluations = task.outer.finalize(state.outer, state.solution, state.status > 0)
    state = state._replace(**solution._asdict(), evaluations=state.evaluations + evaluations)
    if (history := state.history) is None:
        return state
    shown = task.outer.present(state.point, state.value, state.aux)
    last = jax.tree.map(lambda x: x[state.steps], history)._replace(
        value=shown.value,
        grad_norm=state.grad_norm,
        point=None if history.point is None else shown.point,
    )
    history = jax.tree.map(
        lambda x, new: xp.overwrite_row(x, True, state.steps, new), history, last
    )
    return state._replace(history=history)
