"""The inner iterations: a method's steps on one subproblem, until the termination test is due."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .. import _arrays as xp
from .._types import PyTree
from ..execution.progress import StepBar
from ..objectives.objective import Evaluation
from ..objectives.problem import UNLIMITED, Iterate
from ..tracing.compiling import INNER_LOOP
from .history import History
from .stall import NAN_GRADIENT, StallDetector
from .state import BLOCKED, NO_PROGRESS, RUNNING, UNTESTED, SolverState, recorded
from .status import Cause
from .task import Task
from .termination import Criteria, InnerSetup, status_of


class InnerState(NamedTuple):
    iterate: Iterate
    method: PyTree
    detector: StallDetector
    tolerance: Array  # the gradient norm at which the termination test is due
    steps: Array
    evaluations: Array
    has_stalled: Array
    history: History | None


class Limits(NamedTuple):
    """Counts at which to break off. They are data, so that they change no compiled program."""

    steps: Array | np.ndarray | int = UNLIMITED
    evaluations: Array | np.ndarray | int = UNLIMITED

    def allow(self, state: InnerState) -> Array:
        return (state.steps < self.steps) & (state.evaluations < self.evaluations)


class InnerLoop:
    """The iterations of one stage, from a state that the termination test has left `RUNNING`."""

    def __init__(self, task: Task, stage: int, state: SolverState, setup: InnerSetup) -> None:
        self.task, self.state, self.setup, self.method = task, state, setup, task.stages[stage]
        self.problem = self.method.problem_type(
            objective=task.outer.objective(state.outer),
            unit=setup.unit,
            lengths=setup.lengths if self.method.allows_rescaling else None,
            gradient_scale=state.gradient_scale / setup.unit,
            noise=setup.noise,
            steps=state.steps,
        )
        self.is_due = is_due(task, stage, state)
        needed = self.method.least_evaluations(self.problem.objective)
        evaluations = xp.integer(task.settings.max_evaluations) - (needed - 1)
        if stage < len(task.stages) - 1:
            evaluations = xp.minimum(evaluations, task.switch_after)
        self.limits = Limits(task.settings.max_steps, evaluations)
        self.atol = xp.where(task.has_no_tolerance, -1, task.tolerances.atol / setup.unit)

    def init(self) -> InnerState:
        problem, state = self.problem, self.state
        evaluation = Evaluation(state.value, state.aux, self.setup.euclidean_gradient)
        iterate = problem.iterate(problem.rescale(state.point, -1), evaluation)
        tolerance = self.setup.reduction * iterate.grad_norm
        return InnerState(
            iterate=iterate,
            method=self.method.init(problem, iterate),
            detector=StallDetector.init(problem, iterate, state.steps),
            tolerance=xp.where(self.task.has_no_tolerance, -1, tolerance),
            steps=state.steps,
            evaluations=state.evaluations,
            has_stalled=~self.is_due,
            history=state.history,
        )

    def run(
        self,
        inner: InnerState,
        may_go_on: Callable[[InnerState], xp.Flag],
        bar: StepBar | None = None,
        deadline: float = math.inf,
    ) -> InnerState:
        def going(inner: InnerState) -> xp.Flag:
            is_unmet = ~self._meets_tolerance(inner) & ~inner.has_stalled
            return may_go_on(inner) & is_unmet & self.limits.allow(inner)

        with jax.named_scope(INNER_LOOP):
            return xp.while_loop(going, lambda inner: self._step(inner, bar, deadline), inner)

    def _meets_tolerance(self, inner: InnerState) -> Array:
        is_above = inner.iterate.grad_norm > inner.tolerance
        if not self.task.has_terms:
            is_above |= self.task.tolerances.is_default & ~self.method.is_settled(inner.method)
        return ~(is_above & (self.problem.unscaled_grad_norm(inner.iterate) > self.atol))

    def _step(self, inner: InnerState, bar: StepBar | None, deadline: float) -> InnerState:
        problem, iterate, has_no_tolerance = self.problem, inner.iterate, self.atol < 0
        atol = self.atol * iterate.grad_norm / problem.unscaled_grad_norm(iterate)
        problem = dataclasses.replace(
            problem,
            tolerance=xp.maximum(inner.tolerance, atol),
            budget=self.task.settings.max_evaluations - inner.evaluations,
            deadline=deadline,
        )
        attempt, method_state = self.method.step(problem, iterate, inner.method)
        trial, is_finite = attempt.trial, attempt.trial.iterate.is_finite
        accept = attempt.accepted & is_finite
        # A rejected step that is below rounding cannot usefully be shortened.
        shortest = problem.epsilon * problem.space.size(iterate.point) / 4
        is_exhausted = ~accept & ~((trial.norm > shortest) & (trial.norm < math.inf))
        counts = accept | (is_exhausted & is_finite & has_no_tolerance)
        steps = inner.steps + xp.integer(counts)
        evaluations = inner.evaluations + trial.evaluations + attempt.evaluations
        detector = inner.detector.update(problem, attempt, accept, steps)
        has_stalled = (is_exhausted & ~counts) | ((detector.steps_left < 0) & ~has_no_tolerance)
        iterate, step_size = (
            xp.select(accept, trial.iterate, iterate),
            xp.where(accept, attempt.step_size, 0),
        )
        history = recorded(inner.history, counts, steps, problem, iterate, step_size, evaluations)
        if bar:
            value = problem.objective.reported(iterate.value, iterate.aux)
            bar.report(steps, value, problem.unscaled_grad_norm(iterate) * problem.unit)
        return InnerState(
            iterate,
            method_state,
            detector,
            inner.tolerance,
            steps,
            evaluations,
            has_stalled,
            history,
        )

    def finish(self, inner: InnerState) -> SolverState:
        """Return the solver's state. It is still `RUNNING` if the iterations were only paused."""
        task, problem, is_met = self.task, self.problem, self._meets_tolerance(inner)
        out_of_steps = inner.steps >= task.settings.max_steps
        switches = inner.evaluations >= self.limits.evaluations
        is_idle = is_met & (inner.evaluations == self.state.evaluations)
        pending = xp.first_of(
            (inner.has_stalled & (inner.detector.obstacle > 0), BLOCKED),
            (inner.has_stalled | is_idle, NO_PROGRESS),
            (is_met | out_of_steps | switches, UNTESTED),
            otherwise=RUNNING,
        )
        # Where a termination test could add nothing, or cannot be afforded, the solve ends here.
        grad_norm, atol = problem.unscaled_grad_norm(inner.iterate), task.tolerances.atol
        # Some 1e-19 below the unit the squares underflow in float32, so then a test must decide.
        is_sure = (grad_norm > 0) | (atol > 1e-18 * problem.unit)
        no_test = inner.evaluations > task.settings.max_evaluations - task.test_evaluations
        criteria = Criteria(
            is_optimal=is_met & (grad_norm * problem.unit <= atol) & is_sure & task.atol_suffices,
            out_of_steps=out_of_steps & ~is_met & (no_test | (not task.measures_scales)),
            out_of_evaluations=no_test & (pending != RUNNING),
        )
        status = status_of(criteria, pending)
        has_nan_gradient = (status == BLOCKED) & (inner.detector.obstacle == NAN_GRADIENT)
        state = self.state.at(problem, inner.iterate)._replace(
            status=status,
            cause=xp.first_of((has_nan_gradient, Cause.NAN_GRADIENT), otherwise=Cause.NONE),
            steps=inner.steps,
            evaluations=inner.evaluations,
            history=inner.history,
            is_hard=self.state.is_hard | (switches & ~is_met),
        )
        return state.only_if(self.is_due, self.state)


def is_due(task: Task, stage: int, state: SolverState) -> Array:
    """Tell whether the inner iterations of this stage are to run."""
    is_running = xp.fetched(state.status) == RUNNING
    return (
        is_running & (xp.fetched(state.is_hard) == bool(stage)) if task.stages[1:] else is_running
    )
