"""When the default method turns to Newton's. Short solves pay nothing for the question.

The answer follows from the problem and from counts of evaluations, and from nothing else.
"""

import dataclasses
import math
from typing import TYPE_CHECKING, NamedTuple

from .. import _arrays as xp
from ..methods.newton.selection import ROW_ENTRIES, analysis_in_evaluations, sparse_system
from ..objectives.problem import UNLIMITED
from .result import TURNED
from .state import RUNNING, SolverState
from .task import Task

if TYPE_CHECKING:
    from ..methods.newton.sparse import SparseSystem

_FAST = 0.05  # the fall of the gradient, as the evaluations double, with which L-BFGS soon ends
_MOST_WAIT = 2000  # evaluations: of the real problems that L-BFGS solves, few take more
_NEWTON_STEPS = 200  # after which its matrix is of no use, and L-BFGS takes over again


class Review(NamedTuple):
    """When to ask next whether Newton's method should take over, or the task in which it does."""

    evaluations: int = UNLIMITED
    last_grad_norm: float = math.inf  # when it was last asked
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
    """Turn if the gradient falls slowly, and L-BFGS has had the work of one Newton step."""
    evaluations, grad_norm = int(state.evaluations), float(state.grad_norm)
    if evaluations < _MOST_WAIT and grad_norm < _FAST * review.last_grad_norm:
        return Review(min(2 * evaluations, _MOST_WAIT), grad_norm)
    if task.newton is None or (system := _system(task)) is None:
        return Review()
    if evaluations < (wait := _wait(task, system)):
        return Review(wait, 0.0)
    successor = dataclasses.replace(
        task,
        stages=(task.newton.with_system(task.cost, system), task.stages[-1]),
        method=task.method + TURNED,
        switch_after=min(evaluations + _NEWTON_STEPS * (system.products + 2), UNLIMITED),
    )
    return Review(successor=successor)


def earliest_turn(task: Task) -> int:
    """Return the evaluations before which no solve of this task turns, whatever its start."""
    first = first_review(task).evaluations
    if first == UNLIMITED or (system := _system(task)) is None:
        return UNLIMITED
    return max(first, _wait(task, system))


def _system(task: Task) -> "SparseSystem | None":
    system = task.newton and sparse_system(task.cost, task.newton.model, ROW_ENTRIES)
    return system if system and system.fits else None


def _wait(task: Task, system: "SparseSystem") -> int:
    work = system.products + system.factorisation_in_evaluations(task.cost)
    return min(math.ceil(work), _MOST_WAIT)
