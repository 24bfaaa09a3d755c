"""The solver's state between outer iterations, from the start that gives it to its `Result`."""

import dataclasses
import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _arrays as xp
from .._types import PyTree
from ..geometry.space import Space
from ..geometry.vectors import Vector
from ..objectives.outer import Solution
from ..objectives.problem import Iterate, Problem
from .history import History
from .result import Result
from .status import Cause, Status
from .task import Task

# The statuses of a solve that has not ended. They never reach the user.
UNTESTED = -1  # the termination test is due
NO_PROGRESS = -2  # the same, and the inner iterations have stalled
BLOCKED = -3  # the same, because of trial points that were not finite
RUNNING = -4  # the inner iterations are to go on


class SolverState(NamedTuple):
    point: Vector
    value: Array
    aux: PyTree
    grad_norm: Array
    steps: Array
    evaluations: Array
    status: Array
    cause: Array
    history: History | None
    is_hard: Array  # whether the last stage has taken over
    is_soft: Array  # whether the next test is to follow Newton's model, with the whole Hessian
    gradient_scale: Array  # a typical gradient norm, in the units of the cost
    variation: Array  # the most that the cost was seen to change over a long way
    tightening: Array  # the share of the tolerance to reach before the next second-order check
    may_be_symmetric: Array  # whether the start may share a symmetry with the cost
    failed_checks: Array  # second-order checks that failed, yet found no lower value
    outer: PyTree  # the state of the outer method
    is_measured: Array | None  # whether the cost's precision is; None if it is known beforehand
    is_single: Array | None  # what the measurement found

    @property
    def needs_test(self) -> Array:
        status = xp.fetched(self.status)
        return (status < 0) & (status != RUNNING)

    @property
    def solution(self) -> Solution:
        return Solution(self.point, self.aux, self.grad_norm)

    def at(self, problem: Problem, iterate: Iterate) -> "SolverState":
        return self._replace(
            point=problem.rescale(iterate.point),
            value=iterate.value,
            aux=iterate.aux,
            grad_norm=problem.unscaled_grad_norm(iterate) * problem.unit,
        )

    def only_if(self, condition: Array, otherwise: "SolverState") -> "SolverState":
        """Return this state or the other. The history is this one's in any case."""
        ours, theirs = (x._replace(history=None) for x in (self, otherwise))
        return xp.select(condition, ours, theirs)._replace(history=self.history)


def initial_state(task: Task, start: Vector) -> SolverState:
    """Project the start and check the options. The cost is not yet evaluated."""
    settings, space = task.settings, task.space
    point, (rtol, atol, _) = space.project(start), task.tolerances
    is_finite = space.is_finite(point)
    in_range = (
        (rtol >= 0) & (atol >= 0) & (settings.max_steps >= 0) & (settings.max_evaluations >= 1)
    )
    status = xp.first_of(
        (~(in_range & task.outer.is_valid), Status.INVALID_OPTION),
        *((~metric.is_valid, Status.INVALID_OPTION) for metric in space.metrics),
        (~is_finite, Status.INVALID_START),
        otherwise=UNTESTED,
    )
    if xp.possibly(~is_finite) and task.needs_finite_input:  # under vmap a bad start is run too
        point = xp.select(is_finite, point, space.generic_point(point))
    outer, aux = task.outer.initial(point)
    zero = xp.integer(0)
    return SolverState(
        point=point,
        value=xp.astype(np.nan, task.cost.dtype),
        aux=aux,
        grad_norm=xp.astype(np.nan, space.dtype),
        steps=zero,
        evaluations=zero,
        status=status,
        cause=zero,
        history=_blank_history(task, like=point[0]),
        is_hard=xp.FALSE,
        is_soft=xp.FALSE,
        gradient_scale=xp.astype(0, space.dtype),
        variation=xp.astype(0, space.dtype),
        tightening=xp.astype(1, space.dtype),
        may_be_symmetric=_has_pattern(space, start) if task.checks_second_order else xp.FALSE,
        failed_checks=zero,
        outer=outer,
        is_measured=None if task.cost.is_single is None else xp.FALSE,
        is_single=task.cost.is_single,
    )


def _has_pattern(space: Space, start: Vector) -> Array:
    """Tell whether a start has zeros, or is even about its middle row, unlike a random one."""

    def of(U: Array) -> Array:
        squares = U[..., 0].real.ravel() ** 2
        places = xp.namespace(U).arange(squares.size, dtype=squares.dtype)
        moment = squares * (2 * places + 1 - squares.size) / squares.size
        return (U == 0).any() | (abs(moment.sum()) <= 10 * space.epsilon * squares.sum())

    return xp.stack(space.map(of, lambda _: xp.FALSE, start)).any()


def _blank_history(task: Task, like: Array) -> History | None:
    if not task.settings.history:
        return None
    number = jax.ShapeDtypeStruct((), task.space.dtype)
    points = task.space.example if task.settings.history == "points" else None
    entry = History(jax.ShapeDtypeStruct((), task.cost.dtype), number, number, points, number)  # type: ignore[arg-type]
    length = task.settings.capacity
    return jax.tree.map(lambda x: xp.full((length, *x.shape), np.nan, x.dtype, like), entry)


def recorded(
    history: History | None,
    wanted: Array,
    row: Array | int,
    problem: Problem,
    iterate: Iterate,
    step_size: xp.Number,
    evaluations: Array | int,
) -> History | None:
    """Return the history with an iterate in this row, if that is `wanted`."""
    if history is None or not xp.possibly(wanted):
        return history
    entry = History(
        problem.objective.reported(iterate.value, iterate.aux),
        problem.unscaled_grad_norm(iterate) * problem.unit,
        problem.number(step_size),
        None if history.point is None else problem.space.unpack(problem.rescale(iterate.point)),
        problem.number(evaluations),
    )
    return jax.tree.map(lambda x, new: xp.overwrite_row(x, wanted, row, new), history, entry)


def packed_result(task: Task, start: Vector, state: SolverState) -> Result:
    """Return the result of a state. Its point, value and aux are still those of the subproblem."""
    space, history = task.space, state.history
    # A start without a projection comes back as it is.
    point = xp.select(state.status == Status.INVALID_START.value, start, state.point)
    if history is not None:  # the last entry also answers for the termination test on it
        total = xp.astype(state.evaluations, history.evaluations.dtype)
        history = history._replace(evaluations=xp.set_at(history.evaluations, state.steps, total))
    # The tolerance is tightened only when the gradient was small and the minimum still far.
    is_stiff = (
        (state.status == Status.MAX_STEPS.value)
        & (state.cause == 0)
        & ((state.tightening < 1) | state.is_soft)
    )
    has_failed = state.status == Status.NON_FINITE.value
    is_data = xp.cond(has_failed, lambda: _has_nan(task.cost.function.data), lambda: xp.FALSE)
    cause = xp.first_of(
        (is_stiff, Cause.PRECISION), (is_data, Cause.NAN_DATA), otherwise=state.cause
    )
    return Result(
        point=point,
        value=state.value,
        aux=state.aux,
        grad_norm=state.grad_norm,
        feasibility=space.feasibility(jax.tree.leaves(space.unpack(point))),
        steps=state.steps,
        evaluations=state.evaluations,
        status=state.status,
        history=history,
        method=task.method,
        cause=cause + Cause.KINKS.value * any(program.has_kinks for program in task.programs),
    )


def _has_nan(data: list) -> Array:
    """Infinity counts too."""
    floats = (x for x in data if jnp.issubdtype(jax.typeof(x).dtype, jnp.inexact))
    return functools.reduce(operator.or_, (~xp.isfinite(x).all() for x in floats), xp.FALSE)


def presented(task: Task, result: Result) -> Result:
    """Return a packed result in the user's form."""
    fields = task.outer.present(result.point, result.value, result.aux)
    return dataclasses.replace(result, **fields._asdict())


def result_of(task: Task, arrays: list, state: SolverState) -> Result:
    return presented(task, packed_result(task, task.space.pack(arrays), state))
