"""When the default method turns to Newton's, and back. Short solves pay nothing for the question.

The answer follows from the problem and from counts of evaluations, if there is memory for a step.
"""

import dataclasses
import math
from typing import NamedTuple

from .. import _arrays as xp
from ..methods.newton.selection import (
    ROW_ENTRIES,
    TooLarge,
    analysis_in_evaluations,
    has_constant_hessian,
    sparse_system,
)
from ..methods.newton.systems import NewtonSystem
from ..objectives.problem import UNLIMITED
from .result import TURNED
from .state import RUNNING, SolverState
from .task import Task

# The steps of Newton's method: those that a pose graph takes, those that it gets however soon
# L-BFGS would end, and those after which its matrix is of no use.
_USUAL_STEPS, _LEAST_STEPS, _MOST_STEPS = 10, 20, 200
_SLOWDOWN = 4  # on sparse problems, L-BFGS takes several times as long as its early rate suggests
_PRODUCT = 0.5  # the time of a Hessian product, over that of a step of L-BFGS
_STEP_EVALUATIONS = 2  # of such a step, beside its products


class Review(NamedTuple):
    """When to ask next whether Newton's method should take over, and the task in which it does."""

    evaluations: int = UNLIMITED
    last: tuple[int, float] | None = None  # the evaluations and the gradient norm at the last one
    successor: Task | None = None

    def is_due(self, state: SolverState) -> bool:
        if self.evaluations == UNLIMITED or xp.fetched(state.status) != RUNNING:
            return False
        return int(state.evaluations) >= self.evaluations


def first_review(task: Task) -> Review:
    if task.newton is None or task.has_no_tolerance:
        return Review()
    return Review(analysis_in_evaluations(task.cost))


def next_review(task: Task, state: SolverState, review: Review) -> Review:
    """Turn if L-BFGS has had its wait, and still needs the work of a whole Newton solve or more
    steps than are left.

    Newton's method gets as much work as L-BFGS would need, or the most if L-BFGS cannot finish. If
    that is not enough, L-BFGS goes on for as long before the question is asked again.
    """
    spent, remaining = int(state.evaluations), _remaining(task, state, review)
    later = Review(min(2 * spent, UNLIMITED), (spent, float(state.grad_norm)))
    if remaining < 2 * spent:  # too little to repay the analysis
        return later
    if task.newton is None or (system := _system(task)) is None:
        return Review()
    wait = _wait(task, system)
    if spent < wait <= 2 * spent:
        return review._replace(evaluations=wait)
    products = 0 if has_constant_hessian(task.cost) else system.products
    work = _STEP_EVALUATIONS + _PRODUCT * products + system.factorisation_in_evaluations(task.cost)
    steps, left = _SLOWDOWN * remaining / work, int(task.settings.max_steps) - int(state.steps)
    if spent < wait or (steps < _USUAL_STEPS and remaining < left):
        return later
    can_finish = _SLOWDOWN * remaining < left
    steps = min(max(steps, _LEAST_STEPS), _MOST_STEPS) if can_finish else _MOST_STEPS
    end = min(spent + system.products + int(steps * (_STEP_EVALUATIONS + products)), UNLIMITED)
    successor = dataclasses.replace(
        task,
        stages=(task.newton.with_system(task.cost, system), task.stages[-1]),
        method=task.method.removesuffix(TURNED) + TURNED,
        switch_after=end,
    )
    return Review(min(end + int(steps * work / 2), UNLIMITED), successor=successor)


def earliest_turn(task: Task) -> int:
    """Return the evaluations before which no solve of this task turns, whatever its start."""
    first = first_review(task).evaluations
    if first == UNLIMITED or (system := _system(task)) is None:
        return UNLIMITED
    return max(first, _wait(task, system))


def _remaining(task: Task, state: SolverState, review: Review) -> float:
    """Return the evaluations that L-BFGS still needs if the gradient goes on falling as it did."""
    if review.last is None:
        return 0
    (before, earlier), grad_norm = review.last, float(state.grad_norm)
    rtol, atol, _ = task.tolerances
    tolerance = max(float(rtol * state.tightening * state.gradient_scale), float(atol))
    if not (0 < grad_norm < earlier and tolerance > 0):
        return math.inf
    rate = math.log(earlier / grad_norm) / (int(state.evaluations) - before)
    return math.log(grad_norm / tolerance) / rate


def _system(task: Task) -> NewtonSystem | None:
    try:
        return sparse_system(task.cost, task.newton.model, ROW_ENTRIES) if task.newton else None
    except TooLarge:
        return None


def _wait(task: Task, system: NewtonSystem) -> int:
    """Return half the work of a first step, in evaluations, so that a bad turn costs little."""
    work = _PRODUCT * system.products + system.factorisation_in_evaluations(task.cost)
    return min(math.ceil(work / 2), UNLIMITED)
