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
from ..objectives.objective import Evaluation
from ..objectives.precision import evaluations_before_measuring
from ..objectives.problem import UNLIMITED, Iterate
from ..tracing.compiling import INNER_LOOP
from .history import History
from .stall import NAN_GRADIENT, StallDetector
from .state import BLOCKED, NO_PROGRESS, RUNNING, UNTESTED, SolverState, recorded
from .status import Cause
from .task import Task
from .termination import InnerSetup

Observer = Callable[[Array, Array, Array], None]  # of the steps, the value and the gradient norm


class InnerState(NamedTuple):
    iterate: Iterate
    method: PyTree
    detector: StallDetector
    tolerance: Array  # the gradient norm at which the termination test is due
    atol: Array  # the same, for the norm with free leaves in the user's units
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

    def __init__(
        self, task: Task, stage: int, state: SolverState, setup: InnerSetup | None
    ) -> None:
        assert setup is not None
        task = task.at_precision(state.is_single)
        self.task, self.state, self.setup, self.method = task, state, setup, task.stages[stage]
        self.problem = self.method.problem_type(
            objective=task.outer.objective(state.outer),
            unit=setup.unit,
            lengths=setup.lengths if self.method.allows_rescaling else None,
            gradient_scale=state.gradient_scale / setup.unit,
            noise=setup.noise,
            steps=setup.steps,
        )
        self.is_due, self.is_strict = is_due(task, stage, state), task.is_strict
        self.switch_after = task.switch_after if stage < len(task.stages) - 1 else UNLIMITED
        needed = self.method.least_evaluations(self.problem.objective)
        evaluations = xp.minimum(task.inner_evaluations - (needed - 1), self.switch_after)
        if state.is_measured is not None:
            early = xp.minimum(evaluations, evaluations_before_measuring(task.cost))
            evaluations = xp.where(state.is_measured, evaluations, early)
        self.limits = Limits(task.settings.max_steps, evaluations)

    def init(self) -> InnerState:
        task, problem, state = self.task, self.problem, self.state
        evaluation = Evaluation(state.value, state.aux, self.setup.euclidean_gradient)
        iterate = problem.iterate(problem.rescale(state.point, -1), evaluation)
        # A method's norm rounds otherwise than the test's. As reductions of its own norm, both
        # tolerances leave it something to do wherever the test has found that there is.
        share = task.tolerances.atol / xp.where(state.grad_norm > 0, state.grad_norm, 1)
        tolerance = self.setup.reduction * iterate.grad_norm
        atol = share * problem.unscaled_grad_norm(iterate)
        return InnerState(
            iterate=iterate,
            method=self.method.init(problem, iterate),
            detector=StallDetector.init(problem, iterate, state.steps),
            tolerance=xp.where(task.has_no_tolerance, -1, tolerance),
            atol=xp.where(task.has_no_tolerance, -1, atol),
            steps=state.steps,
            evaluations=state.evaluations,
            has_stalled=~self.is_due,
            history=state.history,
        )

    def run(
        self,
        inner: InnerState,
        may_go_on: Callable[[InnerState], xp.Flag],
        observe: Observer | None = None,
        deadline: float = math.inf,
    ) -> InnerState:
        def going(inner: InnerState) -> xp.Flag:
            is_unmet = ~self._meets_tolerance(inner) & ~inner.has_stalled
            return may_go_on(inner) & is_unmet & self.limits.allow(inner)

        with jax.named_scope(INNER_LOOP):
            return xp.while_loop(going, lambda inner: self._step(inner, observe, deadline), inner)

    def _meets_tolerance(self, inner: InnerState) -> Array:
        is_above = inner.iterate.grad_norm > inner.tolerance
        if not self.task.has_terms:
            is_above |= self.is_strict & ~self.method.is_settled(inner.method)
        return ~(is_above & (self._norm_for_atol(inner) > inner.atol))

    def _norm_for_atol(self, inner: InnerState) -> Array:
        """Without an `atol` any norm will do, which spares the host some passes."""
        if xp.possibly(inner.atol > 0):
            return self.problem.unscaled_grad_norm(inner.iterate)
        return inner.iterate.grad_norm

    def _step(self, inner: InnerState, observe: Observer | None, deadline: float) -> InnerState:
        problem, iterate, has_no_tolerance = self.problem, inner.iterate, inner.atol < 0
        atol = inner.atol * iterate.grad_norm / self._norm_for_atol(inner)
        problem = dataclasses.replace(
            problem,
            tolerance=xp.maximum(inner.tolerance, atol),
            budget=self.task.inner_evaluations - inner.evaluations,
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
        if observe:
            value = problem.objective.reported(iterate.value, iterate.aux)
            observe(steps, value, problem.unscaled_grad_norm(iterate) * problem.unit)
        return InnerState(
            iterate,
            method_state,
            detector,
            inner.tolerance,
            inner.atol,
            steps,
            evaluations,
            has_stalled,
            history,
        )

    def finish(self, inner: InnerState) -> SolverState:
        """Return the solver's state. It is still `RUNNING` if the iterations were only paused."""
        is_met = self._meets_tolerance(inner)
        is_idle = is_met & (inner.evaluations == self.setup.evaluations)
        status = xp.first_of(
            (inner.has_stalled & (inner.detector.obstacle > 0), BLOCKED),
            (inner.has_stalled | is_idle, NO_PROGRESS),
            (is_met | ~self.limits.allow(inner), UNTESTED),
            otherwise=RUNNING,
        )
        has_nan_gradient = (status == BLOCKED) & (inner.detector.obstacle == NAN_GRADIENT)
        state = self.state.at(self.problem, inner.iterate)._replace(
            status=status,
            cause=xp.first_of((has_nan_gradient, Cause.NAN_GRADIENT), otherwise=Cause.NONE),
            steps=inner.steps,
            evaluations=inner.evaluations,
            history=inner.history,
            is_hard=self.state.is_hard | ((inner.evaluations >= self.switch_after) & ~is_met),
        )
        return state.only_if(self.is_due, self.state)


def is_due(task: Task, stage: int, state: SolverState) -> Array:
    """Tell whether the inner iterations of this stage are to run."""
    is_running = xp.fetched(state.status) == RUNNING
    return (
        is_running & (xp.fetched(state.is_hard) == bool(stage)) if task.stages[1:] else is_running
    )
