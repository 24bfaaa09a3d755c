"""What a direct solve reconsiders once it has proved long. Short solves pay nothing for it.

All of it is decided from counts, so that the path is the same on every run.
"""

import dataclasses
import math

import numpy as np

from .. import _arrays as xp
from ..execution.placement import Placement
from ..methods.newton.selection import ROW_ENTRIES, first_review, sparse_system
from ..objectives.precision import PRECISION_EVALUATIONS, is_measurable, rounds_to_single
from ..objectives.problem import UNLIMITED
from ..tracing.host import suits_host
from .state import NO_PROGRESS, SolverState
from .task import Task

_MEASURE_AFTER = 100  # evaluations, of which the measurement is then a small part
_FAST = 0.05  # the fall of the gradient, as the evaluations double, with which L-BFGS soon ends
_MOST_WAIT = 2000  # evaluations: of the real problems that L-BFGS solves, few take more
_NEWTON_STEPS = 200  # after which its matrix is of no use, and L-BFGS takes over again


class Revision:
    """The task, and where it runs. A change `is_pending` until a new driver has taken over.

    The solve compiles its inner loop, finds that the cost has single precision, or turns to Newton.
    """

    def __init__(self, task: Task, placement: Placement) -> None:
        self.task, self.is_pending = task, False
        self.on_host = self.tests_on_host = placement.on_host
        is_single = not np.ndim(task.settings.atol)
        self.compile_at = placement.most_evaluations if self.on_host else UNLIMITED
        self.measure_at = _MEASURE_AFTER if is_single and is_measurable(task.cost) else UNLIMITED
        self.newton_at = first_review(task.cost) if is_single and task.newton else UNLIMITED
        self.is_charged = self.on_host  # whether its evaluations count towards a compilation
        self.restarts_stages = False
        self.last_grad_norm = math.inf  # when Newton was last considered

    @property
    def next_review(self) -> int:
        """The count of evaluations at which the inner iterations must pause."""
        return min(self.compile_at, self.measure_at, self.newton_at)

    def review(self, state: SolverState) -> int:
        """Revise the solve at a pause. Return the evaluations that this took."""
        if self.next_review == UNLIMITED or (status := xp.fetched(state.status)) >= 0:
            return 0
        evaluations = int(state.evaluations)
        if evaluations >= self.newton_at:
            self._consider_newton(state, evaluations)
        if evaluations >= self.compile_at:
            self.compile_at, self.on_host, self.is_pending = UNLIMITED, False, True
        if self.measure_at <= (UNLIMITED - 1 if status == NO_PROGRESS else evaluations):
            return self._measure(state, evaluations)
        return 0

    def _measure(self, state: SolverState, evaluations: int) -> int:
        task, self.measure_at = self.task, UNLIMITED
        if (
            evaluations + PRECISION_EVALUATIONS + task.test_evaluations
            > task.settings.max_evaluations
        ):
            return 0
        if rounds_to_single(task.cost, state.point):
            self.task, self.is_pending = task.with_cost(task.cost.in_single()), True
        return PRECISION_EVALUATIONS

    def _consider_newton(self, state: SolverState, evaluations: int) -> None:
        task, newton, self.newton_at = self.task, self.task.newton, UNLIMITED
        if newton is None or task.has_no_tolerance or not suits_host((task, state)):
            return
        last, self.last_grad_norm = self.last_grad_norm, float(state.grad_norm)
        if evaluations < _MOST_WAIT and self.last_grad_norm < _FAST * last:
            self.newton_at = min(2 * evaluations, _MOST_WAIT)
            return
        system = sparse_system(task.cost, newton.model, ROW_ENTRIES)
        if system is None or not system.fits:
            return
        # L-BFGS gets the work of one Newton step before it gives way.
        work = system.products + system.factorisation_in_evaluations(task.cost)
        if evaluations < min(work, _MOST_WAIT):
            self.newton_at, self.last_grad_norm = int(min(work + 1, _MOST_WAIT)), 0.0
            return
        self.task = dataclasses.replace(
            task,
            stages=(newton.with_system(task.cost, system), task.stages[-1]),
            method=f"{task.method}, then {newton.name}",
            switch_after=min(evaluations + _NEWTON_STEPS * (system.products + 2), UNLIMITED),
        )
        self.is_charged = False
        self.on_host = self.tests_on_host = self.is_pending = self.restarts_stages = True
        self.compile_at = UNLIMITED

    def restarted(self, state: SolverState) -> SolverState:
        """Return the state from which a new driver goes on."""
        is_hard = xp.FALSE if self.restarts_stages else state.is_hard
        self.restarts_stages = False
        return state._replace(is_hard=is_hard)
