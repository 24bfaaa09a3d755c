"""The termination test: stop at a point, step on from it, or set the inner tolerance.

A point has converged if its gradient is small, the outer method's conditions hold, and Newton's
model, where the method asks it, finds no lower point nearby. No limit takes part in that.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
from jax import Array

from .. import _arrays as xp
from ..geometry.space import Lengths
from ..geometry.vectors import Vector
from ..objectives.scaling import default_rtol
from .first_order import FirstOrder, first_order_test, with_measured_precision
from .second_order import CheckOutcome, second_order_check
from .state import NO_PROGRESS, RUNNING, UNTESTED, SolverState, recorded
from .status import Cause, Status
from .task import Task

_MOST_FAILED_CHECKS = 6  # each tightens the tolerance, and by then it is far below rounding
_TIGHTENING = 1e-3, 0.3  # the range of the factor by which one does
# The condition number of an unfactorised B up to which the default tolerance still bounds the
# distance to the minimum, in float64 and in float32.
_MOST_DISTORTION = 1e5, 1e3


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
    before = with_measured_precision(task, before)
    task = task.at_precision(before.is_single)
    state, first = first_order_test(task, before)
    state, check, is_final = _ask_newtons_model(task, state, first, deadline)
    status, cause = _decide(task, state, first, check, is_final)
    state = state._replace(status=status, cause=cause)
    if task.has_terms:
        ends = before.needs_test & (status >= 0)
        state = xp.cond(ends, lambda: _finalized(task, state), lambda: state)
    problem = first.local.problem
    setup = InnerSetup(
        first.local.euclidean_gradient,
        problem.unit,
        problem.lengths,
        problem.noise,
        first.reduction,
        state.steps,
        state.evaluations,
    )
    return state.only_if(before.needs_test, before), setup


def _ask_newtons_model(
    task: Task, state: SolverState, first: FirstOrder, deadline: float
) -> tuple[SolverState, CheckOutcome, Array]:
    """Do the second-order check, and take its step. Also tell whether nothing can get nearer.

    Where the minimum is still far, a small problem goes on by Newton's steps with its whole
    Hessian, and a large one by its method with a tighter tolerance.
    """
    local, problem, settings = first.local, first.local.problem, task.settings
    check, has_steps = CheckOutcome.skipped(local.iterate), state.steps < settings.max_steps
    if not task.checks_second_order:
        return state, check, first.has_stalled
    may_step = local.iterate.is_finite & has_steps & ~first.has_wrong_gradient
    is_suspect = state.is_soft | (first.progress.suspects_saddle & ~first.has_stalled)
    wanted = state.needs_test & xp.where(
        first.is_critical, ~first.has_wrong_gradient, is_suspect & may_step
    )
    exact = first.is_strict & (first.is_critical | state.is_soft)
    if xp.possibly(wanted):
        budget = settings.max_evaluations - state.evaluations
        scale = state.gradient_scale / problem.unit
        limited = dataclasses.replace(
            problem, gradient_scale=scale, budget=budget, deadline=deadline
        )
        check = second_order_check(task, local._replace(problem=limited), wanted, exact, state)

    is_last = ~check.found_lower & (state.failed_checks >= _MOST_FAILED_CHECKS)
    moves, was_dense = check.moved & has_steps & ~is_last, task.uses_dense_model(state.is_soft)
    is_far = exact & check.is_complete & ~check.passed & (check.shortfall > 1)
    is_smooth = not task.has_terms and not any(program.has_kinks for program in task.programs)
    is_stuck = (
        first.has_stalled & ~first.is_blocked & ~wanted & may_step & first.is_strict & is_smooth
    )
    is_soft = (is_stuck | (is_far & (moves | ~was_dense))) & task.is_small
    is_final = (first.has_stalled | is_last | was_dense) & check.is_complete & has_steps
    tightens = is_far & ~is_soft
    tighter = xp.minimum(state.tightening, local.scaled_residual(default_rtol(task.cost), floor=1))
    tighter *= xp.clip(1 / check.shortfall, *_TIGHTENING)
    steps, evaluations = state.steps + xp.integer(moves), state.evaluations + check.evaluations
    state = state.at(problem, xp.select(moves, check.iterate, local.iterate))._replace(
        steps=steps,
        evaluations=evaluations,
        history=recorded(
            state.history, moves, steps, problem, check.iterate, check.step_size, evaluations
        ),
        is_hard=state.is_hard | is_far,
        is_soft=is_soft,
        tightening=xp.where(tightens, tighter, state.tightening),
        failed_checks=state.failed_checks + xp.integer(wanted & ~check.found_lower),
    )
    return state, check._replace(moved=moves), is_final & ~moves & ~is_soft


def _decide(
    task: Task, state: SolverState, first: FirstOrder, check: CheckOutcome, is_final: Array
) -> tuple[Array, Array]:
    """Return the status and its cause."""
    settings, progress, iterate = task.settings, first.progress, first.local.iterate
    is_critical, is_blocked = first.is_critical, first.is_blocked & ~first.is_critical
    is_minimum = is_critical & (check.passed | (is_final & check.is_acceptable))
    # What makes a gradient small for the wrong reason.
    underflows, is_distorted = first.local.underflows & settings.has_rtol, xp.FALSE
    for metric in task.space.metrics if settings.has_rtol else ():
        is_distorted |= metric.distortion > xp.where(task.cost.is_double, *_MOST_DISTORTION)
    is_doubtful = first.has_wrong_gradient | underflows | is_distorted

    goes_on = check.moved | state.is_soft
    gives_up = (progress.is_exhausted | (first.has_stalled & ~progress.must_renew)) & ~goes_on
    stalls = xp.where(is_critical, is_final | is_minimum, gives_up)
    tests_again = is_critical | goes_on | progress.must_renew
    # What comes next is another test, or a step and the test after it.
    step = max(stage.least_evaluations(first.local.problem.objective) for stage in task.stages)
    is_spent = state.evaluations + xp.where(tests_again, 0, step) > task.inner_evaluations
    status = xp.first_of(
        (~iterate.is_finite | is_blocked, Status.NON_FINITE),
        (is_minimum & ~is_doubtful, Status.CONVERGED),
        (progress.is_infeasible & ~is_critical & ~check.moved, Status.INFEASIBLE),
        (stalls, Status.STALLED),
        ((state.steps >= settings.max_steps) & ~check.moved, Status.MAX_STEPS),
        (is_spent | (tests_again & check.is_over_budget & ~check.moved), Status.MAX_EVALUATIONS),
        (state.is_soft & first.has_stalled & ~check.moved, NO_PROGRESS),
        (tests_again, UNTESTED),
        otherwise=RUNNING,
    )
    is_unchecked = not task.checks_second_order
    return status, xp.first_of(
        (~iterate.is_finite & xp.isfinite(iterate.value), Cause.NAN_GRADIENT),
        (is_blocked, state.cause),
        (stalls & underflows, Cause.UNDERFLOW),
        (first.has_wrong_gradient, Cause.WRONG_GRADIENT),
        (stalls & is_distorted, Cause.METRIC),
        (is_critical & (state.steps == 0) & is_unchecked, Cause.CRITICAL_START),
        (stalls & is_critical & ~is_minimum, Cause.PRECISION),
        (progress.is_exhausted, Cause.MULTIPLIERS),
        (is_minimum, check.cause),
        otherwise=Cause.NONE,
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
