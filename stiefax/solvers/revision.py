"""What a direct solve reconsiders once it has proved long. Short solves pay nothing for it.

All of it is decided from counts, so that the path is the same on every run.
"""

import numpy as np

from .. import _arrays as xp
from ..objectives.precision import PRECISION_EVALUATIONS, is_measurable, rounds_to_single
from ..objectives.problem import UNLIMITED
from .execution import Placement
from .state import NO_PROGRESS, SolverState
from .task import Task

_MEASURE_AFTER = 100  # evaluations, of which the measurement is then a small part


class Revision:
    """Holds the task and where it runs. Once either changes it `is_pending`, and the solve restarts
    from its point."""

    def __init__(self, task: Task, placement: Placement) -> None:
        self.task, self.on_host, self.is_pending = task, placement.on_host, False
        self.compile_at = placement.most_evaluations if self.on_host else UNLIMITED
        is_single_solve = not np.ndim(task.settings.atol)
        self.measure_at = (
            _MEASURE_AFTER if is_single_solve and is_measurable(task.cost) else UNLIMITED
        )
        self.began_on_host = self.on_host

    @property
    def next_review(self) -> int:
        """The count of evaluations at which the inner iterations must pause."""
        return min(self.compile_at, self.measure_at)

    def review(self, state: SolverState) -> int:
        """Revise the solve at a pause. Return the evaluations that this took."""
        if self.next_review == UNLIMITED or (status := xp.fetched(state.status)) >= 0:
            return 0
        evaluations, spent = int(state.evaluations), 0
        if evaluations >= self.compile_at:
            self.compile_at, self.on_host, self.is_pending = UNLIMITED, False, True
        if evaluations >= self.measure_at or (
            status == NO_PROGRESS and self.measure_at < UNLIMITED
        ):
            self.measure_at = UNLIMITED
            left = self.task.settings.max_evaluations - evaluations - self.task.test_evaluations
            if left >= PRECISION_EVALUATIONS:
                spent = PRECISION_EVALUATIONS
                if rounds_to_single(self.task.cost, state.point):
                    self.task, self.is_pending = (
                        self.task.with_cost(self.task.cost.in_single()),
                        True,
                    )
        return spent

    def restarted(self, state: SolverState) -> SolverState:
        return state

    def host_evaluations(self, state: SolverState) -> int:
        return int(state.evaluations) if self.began_on_host else 0
