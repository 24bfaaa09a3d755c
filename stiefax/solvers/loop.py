"""The one loop: try a move, accept or reject it, and decide when to stop.

There is no inner line search, so under vmap no member of a batch waits for another's backtracking.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._values import static, value_class
from ..geometry.vectors import Vector, select
from ..methods.base import Method
from ..methods.objective import Objective
from ..methods.problem import Iterate, Problem
from ..tracing.compiling import TRIALS
from . import stationarity
from .progress import StepBar
from .result import History, Result, Status
from .stall import Watch

RUNNING = -1  # the status of a solve that has not ended; it never reaches the user

# Aims that no gradient meets: for a run without a tolerance, and until it has left a saddle.
_NO_AIM, _LEAVING = -1, -2


@value_class
class Settings:
    """When to stop and what to record."""

    rtol: Any  # None for the dtype's default
    atol: Any
    max_steps: Any
    relative: bool = static()  # False if rtol is known to be 0
    history: bool | str = static()
    capacity: int = static()  # entries in the history
    progress: bool = static()
    budget: Any = None  # evaluations after which to break off, leaving the status RUNNING


class _State(NamedTuple):
    here: Iterate
    method: Any
    steps: Array
    evaluations: Array
    status: Array
    aim: Array  # the ‖∂G‖ at which to stop and test for convergence
    scale: Array  # a typical ‖∂G‖ far from a critical point
    watch: Watch
    history: History | None


def solve(objective: Objective, start: Vector, method: Method, settings: Settings) -> Result:
    """Run `method` from `start`. The point of the result is still packed."""
    space = objective.space
    point = space.project(start)
    valid = space.is_finite(point)
    if objective.minds_nan:  # under vmap it runs on a bad start too, so that needs a stand-in
        point = select(valid, point, space.generic_point())
    problem, here = method.view.at(objective, point, valid if objective.minds_nan else True)
    run = _Run(problem, method, settings, StepBar() if settings.progress else None)
    state = run.rounds(*run.start(here, valid))
    here = state.here
    grad_norm = here.grad_norm * problem.unit
    if run.bar:
        run.bar.close(state.steps, here.value, grad_norm)
    # A start without a projection comes back as it is.
    point = select(state.status == Status.INVALID_START.value, start, here.point)
    return Result(
        point=point,
        value=here.value,
        aux=here.aux,
        grad_norm=grad_norm,
        feasibility=space.feasibility(point),
        steps=state.steps,
        evaluations=state.evaluations,
        status=state.status,
        history=state.history,
        method=method.name,
    )


@dataclasses.dataclass(frozen=True)
class _Run:
    problem: Problem
    method: Method
    settings: Settings
    bar: StepBar | None

    @functools.cached_property
    def atol(self) -> Array:
        return self.problem.number(self.settings.atol) / self.problem.unit

    @functools.cached_property
    def rtol(self) -> Array:
        rtol = self.settings.rtol
        return self.problem.number(
            stationarity.default_rtol(self.problem) if rtol is None else rtol
        )

    @functools.cached_property
    def endless(self) -> Array:
        """Whether there is no tolerance, so that the run takes all of its steps."""
        return (self.rtol == 0) & (self.settings.atol == 0)

    def start(self, here: Iterate, point_valid: Array) -> tuple[_State, Array]:
        problem, settings, zero = self.problem, self.settings, jnp.int32(0)
        _ = self.atol, self.endless  # cached here, outside the loops that use them
        options_valid = (self.rtol >= 0) & (self.atol >= 0) & (settings.max_steps >= 0)
        status = _first_of(
            (~options_valid, Status.INVALID_OPTION),
            (~point_valid, Status.INVALID_START),
            (~here.is_finite, Status.NON_FINITE),
        )
        # A relative tolerance is not known until the first test, so that comes before any step.
        aim = problem.number(jnp.inf) if settings.relative else self.atol
        state = _State(
            here=here,
            method=self.method.start(problem, here),
            steps=zero,
            evaluations=zero + 1,
            status=status,
            aim=jnp.where(self.endless, _NO_AIM, aim),
            scale=here.grad_norm,
            watch=Watch.start(problem, here, zero),
            history=None,
        )
        if settings.history:
            entry = self._entry(here, problem.number(0))
            blank = jax.tree.map(
                lambda x: jnp.full((settings.capacity, *x.shape), jnp.nan, x.dtype), entry
            )
            state = state._replace(history=jax.tree.map(lambda a, x: a.at[0].set(x), blank, entry))
        return state, status == RUNNING

    def rounds(self, state: _State, valid: Array) -> _State:
        """Go round until there is a verdict, if the start is `valid`."""
        if self.settings.relative or type(self.method).escape is not Method.escape:
            return lax.while_loop(lambda s: s[1], lambda s: self.round(s[0]), (state, valid))[0]
        # The aim cannot move, so one round decides. A loop less compiles a sixth faster.
        end = self.round(state)[0]
        return end._replace(status=jnp.where(valid, end.status, state.status))

    def round(self, state: _State) -> tuple[_State, Array]:
        """Step until the gradient meets the aim, then test it. Return whether to go on."""

        def running(state: _State) -> Array:
            more = (state.here.grad_norm > state.aim) & (state.steps < self.settings.max_steps)
            return (state.status == RUNNING) & more

        def carry_on(state: _State) -> Array:
            budget = self.settings.budget
            return running(state) & (True if budget is None else state.evaluations < budget)

        with jax.named_scope(TRIALS):
            state = lax.while_loop(carry_on, self.trial, state)
        abandoned = running(state)
        state = self.test(state)
        status = jnp.where(abandoned, RUNNING, state.status)
        return state._replace(status=status), (status == RUNNING) & ~abandoned

    def trial(self, state: _State) -> _State:
        """Try one move."""
        problem, here = dataclasses.replace(self.problem, scale=state.scale), state.here
        trial, method_state = self.method.advance(problem, here, state.method)
        move, outcome, finite = trial.move, trial.outcome, trial.outcome.trial.is_finite
        accept = trial.accepted & finite
        # A rejected move that is below rounding cannot usefully be shortened.
        shortest = problem.epsilon * problem.space.size(here.point) / 4
        exhausted = ~accept & ~((move.distance > shortest) & jnp.isfinite(move.distance))
        counted = accept | (exhausted & finite & self.endless)
        steps = state.steps + counted.astype(jnp.int32)
        watch = state.watch.after(problem, trial._replace(accepted=accept), steps)
        stuck = (exhausted & ~counted) | ((watch.patience < 0) & ~self.endless)
        here = select(accept, outcome.trial, here)

        history = state.history
        if history is not None:
            entry = self._entry(here, jnp.where(accept, trial.step_size, 0))
            row = jnp.where(counted, steps, self.settings.capacity)
            history = jax.tree.map(lambda a, x: a.at[row].set(x, mode="drop"), history, entry)
        if self.bar:
            self.bar.report(steps, here.value, here.grad_norm * problem.unit)
        return state._replace(
            here=here,
            method=method_state,
            steps=steps,
            evaluations=state.evaluations + 1 + trial.products,
            status=_first_of((stuck & watch.blocked, Status.NON_FINITE), (stuck, Status.STALLED)),
            aim=jnp.where(accept & (state.aim == _LEAVING), here.grad_norm / 10, state.aim),
            watch=watch,
            history=history,
        )

    def test(self, state: _State) -> _State:
        """Decide between convergence, failure and another round."""
        problem, here, stuck = self.problem, state.here, state.status != RUNNING
        small, aim = here.grad_norm <= self.atol, self.atol
        if not stationarity.is_double(problem):
            # Some 1e-19 below the unit the squares underflow, and the gradient only seems zero.
            nonzero = jnp.stack([g.any() for g in problem.sized(here.gradient)]).any()
            lost = (here.grad_norm == 0) & nonzero
            lost &= self.atol < 1e-18
            small, stuck = small & ~lost, stuck | (lost & ~self.endless)
        if self.settings.relative:
            is_default = self.settings.rtol is None
            scales = stationarity.gradient_scales(problem, here)
            excess = stationarity.excess(problem, here, scales, self.rtol, is_default)
            small |= excess <= jnp.where(stuck & is_default, stationarity.GRACE, 1.0)
            # Aim below the tolerance, which shifts a little as the point moves.
            aim = jnp.maximum(aim, here.grad_norm / jnp.where(excess < jnp.inf, 2 * excess, 10))
            scale = jnp.maximum(state.scale, problem.space.total(scales))
            state = state._replace(scale=scale, evaluations=state.evaluations + 1)

        if escape := self.method.escape(problem, here, state.method):
            found, escaping, products = escape
            found &= small & ~stuck
            small &= ~found
            aim = jnp.where(found, _LEAVING, aim)
            state = state._replace(
                method=select(found, escaping, state.method),
                evaluations=state.evaluations + products,
                watch=select(found, Watch.start(problem, here, state.steps), state.watch),
            )
        out_of_steps = state.steps >= self.settings.max_steps
        failure = jnp.where(state.status == RUNNING, Status.STALLED.value, state.status)
        status = _first_of(
            (small, Status.CONVERGED), (stuck, failure), (out_of_steps, Status.MAX_STEPS)
        )
        return state._replace(status=status, aim=aim)

    def _entry(self, here: Iterate, step_size: Array) -> History:
        point = self.problem.space.unpack(here.point) if self.settings.history == "points" else None
        return History(here.value, here.grad_norm * self.problem.unit, step_size, point)


def _first_of(*cases: tuple[Array, Any]) -> Array:
    """Return the status of the first case that holds, or RUNNING."""
    status = jnp.int32(RUNNING)
    for holds, code in reversed(cases):
        status = jnp.where(holds, jnp.int32(code), status)
    return status
