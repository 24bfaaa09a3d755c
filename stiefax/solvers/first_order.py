"""The first half of the termination test: evaluate the cost, and see if its gradient is small."""

import math
from typing import NamedTuple

from jax import Array

from .. import _arrays as xp
from ..objectives.outer import Progress
from ..objectives.precision import (
    PRECISION_EVALUATIONS,
    evaluations_before_measuring,
    rounds_to_single,
)
from ..objectives.scaling import ACCEPTABLE, ScaledPoint
from .state import BLOCKED, NO_PROGRESS, UNTESTED, SolverState, recorded
from .task import Task

_MARGIN = 2  # the inner tolerance lies this far below the test's, which shifts as the point moves


class FirstOrder(NamedTuple):
    local: ScaledPoint  # of the subproblem
    progress: Progress  # of the outer method
    is_critical: Array  # the gradient is small, and the outer method's conditions hold
    is_strict: Array  # whether the tolerance also asks how near the minimum is
    is_blocked: Array  # the inner iterations met nothing but NaN
    has_stalled: Array  # and no further stage is left to try
    has_wrong_gradient: Array
    reduction: Array  # of the gradient norm, at which the next test is due


def first_order_test(task: Task, before: SolverState) -> tuple[SolverState, FirstOrder]:
    settings, space, tolerances = task.settings, task.space, task.tolerances
    is_blocked = before.status == BLOCKED
    subproblem = task.outer.next_subproblem(before.outer, before.solution, is_blocked, tolerances)
    is_blocked &= ~subproblem.goes_back
    has_stalled = ((before.status == NO_PROGRESS) & ~subproblem.is_new) | is_blocked
    local = ScaledPoint.at(
        subproblem.objective,
        subproblem.point,
        measure_scales=task.measures_scales,
        with_hessian=task.checks_second_order,
        variation=subproblem.variation if task.has_terms else before.variation,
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

    grad_norm = space.safe_norm(problem.rescale(iterate.gradient, -1)) * problem.unit
    is_stationary, reduction = grad_norm <= tolerances.atol, problem.number(0)
    is_strict = task.is_strict & ~(is_stationary & (tolerances.atol > 0))
    if settings.has_rtol:
        residual = local.scaled_residual(rtol, floor=float(tolerances.is_default))
        acceptable = problem.number(ACCEPTABLE if tolerances.is_default else 1)
        is_stationary |= residual <= xp.where(has_stalled, acceptable, before.tightening)
        reduction = xp.where(residual < math.inf, before.tightening / (_MARGIN * residual), 0.1)
    is_stationary &= iterate.is_finite & ~task.has_no_tolerance
    state = before.at(problem, iterate)
    outer, progress = task.outer.review(
        subproblem, iterate, state.solution, has_stalled, is_stationary, tolerances
    )
    is_critical = is_stationary & progress.is_satisfied
    gives_up = has_stalled & (before.is_hard | is_blocked | (len(task.stages) == 1))

    evaluations = before.evaluations + subproblem.evaluations + local.evaluations
    may_end = before.needs_test & (is_critical | gives_up | (before.steps >= settings.max_steps))
    is_wrong, more = local.has_wrong_gradient(may_end & (evaluations < settings.max_evaluations))
    is_first = before.needs_test & ~xp.isfinite(before.value)
    state = state._replace(
        evaluations=evaluations + more,
        history=recorded(before.history, is_first, 0, problem, iterate, 0, 1),
        is_hard=before.is_hard | has_stalled,
        gradient_scale=scale,
        variation=local.variation,
        outer=outer,
    )
    reduction = xp.maximum(reduction, progress.least_reduction)
    return state, FirstOrder(
        local, progress, is_critical, is_strict, is_blocked, gives_up, is_wrong, reduction
    )


def with_measured_precision(task: Task, state: SolverState) -> SolverState:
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
