"""The one loop: try a move, and accept or reject it, until a verdict is due.

There is no inner line search, so under vmap no member of a batch waits for another's backtracking.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..geometry.vectors import select
from ..methods.problem import Iterate, Problem
from ..tracing.compiling import TRIALS
from .progress import StepBar
from .record import BLOCKED, RUNNING, STUCK, UNJUDGED, Record, entry, first_of, written
from .result import Cause, Status
from .settings import UNLIMITED
from .stall import Watch
from .task import Task
from .verdict import Footing


class State(NamedTuple):
    here: Iterate
    method: Any
    watch: Watch
    aim: Array  # the ‖∂G‖ at which a verdict is due
    steps: Array
    evaluations: Array
    stuck: Array
    history: Any


class Pause(NamedTuple):
    """The counts at which to break off, so that the solve can be watched or stopped."""

    steps: Any = UNLIMITED
    evaluations: Any = UNLIMITED


@dataclasses.dataclass(frozen=True)
class Leg:
    """The run of one stage of a task, from one verdict to the next."""

    task: Task
    stage: int
    record: Record
    footing: Footing
    bar: StepBar | None = None

    @property
    def is_due(self) -> Array:
        running = self.record.result.status == RUNNING
        return running & (self.record.hard == bool(self.stage)) if self._has_stages else running

    @property
    def _has_stages(self) -> bool:
        return len(self.task.stages) > 1

    @property
    def _problem(self) -> Problem:
        method, footing = self.task.stages[self.stage], self.footing
        lengths = footing.lengths if method.rescales else None
        scale = self.record.scale / footing.unit
        return method.view(
            self.task.objective_at(self.record),
            footing.unit,
            lengths,
            scale,
            footing.noise,
            steps=self.record.result.steps,
        )

    def start(self) -> State:
        problem, result = self._problem, self.record.result
        point = problem.stretched(result.point, -1)
        here = problem.iterate(point, result.value, result.aux, self.footing.ambient)
        return State(
            here=here,
            method=self.task.stages[self.stage].start(problem, here),
            watch=Watch.start(problem, here, result.steps),
            aim=jnp.where(self.task.endless, -1, self.footing.reduction * here.grad_norm),
            steps=result.steps,
            evaluations=result.evaluations,
            stuck=~self.is_due,
            history=result.history,
        )

    def run(self, state: State, pause: Pause) -> State:
        problem, limits = self._problem, jax.tree.map(jnp.minimum, pause, self._limits)
        atol = jnp.where(self.task.endless, -1, self.task.atol / problem.unit)

        def going(state: State) -> Array:
            unmet = (state.here.grad_norm > state.aim) & (
                problem.users_grad_norm(state.here) > atol
            )
            within = (state.steps < limits.steps) & (state.evaluations < limits.evaluations)
            return unmet & within & ~state.stuck

        with jax.named_scope(TRIALS):
            return lax.while_loop(going, lambda state: self._trial(problem, atol, state), state)

    @property
    def _limits(self) -> Pause:
        settings = self.task.settings
        evaluations = jnp.asarray(settings.max_evaluations).astype(jnp.int32)
        evaluations -= self._problem.objective.price - 1
        if self._has_stages and self.stage == 0:
            evaluations = jnp.minimum(evaluations, self.task.patience)
        return Pause(settings.max_steps, evaluations)

    def _trial(self, problem: Problem, atol: Array, state: State) -> State:
        settings, here, endless = self.task.settings, state.here, atol < 0
        objective = problem.objective
        problem = dataclasses.replace(
            problem,
            aim=jnp.maximum(state.aim, atol * here.grad_norm / problem.users_grad_norm(here)),
            allowance=(settings.max_evaluations - state.evaluations) // objective.price,
        )
        trial, method_state = self.task.stages[self.stage].advance(problem, here, state.method)
        distance, finite = trial.move.distance, trial.outcome.trial.is_finite
        accept = trial.accepted & finite
        # A rejected move that is below rounding cannot usefully be shortened.
        shortest = problem.epsilon * problem.space.size(here.point) / 4
        exhausted = ~accept & ~((distance > shortest) & jnp.isfinite(distance))
        counted = accept | (exhausted & finite & endless)
        steps = state.steps + counted.astype(jnp.int32)
        evaluations = state.evaluations + objective.price * (1 + trial.products)
        watch = state.watch.after(problem, trial._replace(accepted=accept), steps)
        stuck = (exhausted & ~counted) | ((watch.patience < 0) & ~endless)
        here, history = select(accept, trial.outcome.trial, here), state.history
        if history is not None:
            new = entry(problem, settings, here, jnp.where(accept, trial.step_size, 0), evaluations)
            history = written(history, counted, steps, new)
        if self.bar:
            value = objective.shown(here.value, here.aux)
            self.bar.report(steps, value, problem.users_grad_norm(here) * problem.unit)
        return State(here, method_state, watch, state.aim, steps, evaluations, stuck, history)

    def finish(self, state: State) -> Record:
        """Return the record at a state. It is still `RUNNING` if the leg was only paused."""
        task, settings, problem, here = self.task, self.task.settings, self._problem, state.here
        grad_norm = problem.users_grad_norm(here)
        met = (here.grad_norm <= state.aim) | (
            (grad_norm <= task.atol / problem.unit) & ~task.endless
        )
        # Some 1e-19 below the unit the squares underflow in float32, so then a verdict must decide.
        settled = (
            met
            & (grad_norm * problem.unit <= task.atol)
            & ((grad_norm > 0) | (task.atol > 1e-18 * problem.unit))
        )
        out_of_steps = state.steps >= settings.max_steps
        hands_over = state.evaluations >= self._limits.evaluations
        is_idle = met & (state.evaluations == self.record.result.evaluations)
        waiting = first_of(
            (state.stuck & (state.watch.blocked > 0), BLOCKED),
            (state.stuck | is_idle, STUCK),
            (met | out_of_steps | hands_over, UNJUDGED),
            otherwise=RUNNING,
        )
        no_verdict = state.evaluations > settings.max_evaluations - task.verdict_evaluations
        status = first_of(
            (settled & task.trusts_atol, Status.CONVERGED),
            (out_of_steps & ~met & (no_verdict | (not task.measures)), Status.MAX_STEPS),
            (no_verdict & (waiting != RUNNING), Status.MAX_EVALUATIONS),
            otherwise=waiting,
        )
        cause = first_of(
            ((status == BLOCKED) & (state.watch.blocked == 1), Cause.NAN_GRADIENT),
            otherwise=Cause.NONE,
        )
        record = self.record.at(problem, here)._replace(hard=self.record.hard | (hands_over & ~met))
        record = record.updated(
            status=status,
            cause=cause,
            steps=state.steps,
            evaluations=state.evaluations,
            history=state.history,
        )
        return record.chosen(self.is_due, self.record)
