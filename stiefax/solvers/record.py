"""What a solve carries from one round to the next, whatever its method."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.vectors import select
from ..methods.problem import Iterate, Problem
from .history import History
from .result import Result
from .settings import Settings

# The statuses of a solve that has not ended. They never reach the user.
UNJUDGED = -1  # the point awaits a verdict
STUCK = -2  # the same, and the method makes no headway
BLOCKED = -3  # the same, because of trials that were not finite
RUNNING = -4  # the method is to go on


class Record(NamedTuple):
    result: Result  # with a packed point
    hard: Array  # whether the last stage has taken over
    scale: Array  # a typical ‖∂G‖ far from a critical point, in the units of the cost
    demand: Array  # the share of the tolerance to reach before the next look
    patterned: Array  # whether the start may share a symmetry with the cost, which no step breaks
    doubts: Array  # looks that failed without finding a lower value
    course: Any = None  # what else the task's verdict keeps

    def updated(self, **changes: Any) -> "Record":
        return self._replace(result=dataclasses.replace(self.result, **changes))

    def at(self, problem: Problem, here: Iterate) -> "Record":
        return self.updated(
            point=problem.stretched(here.point),
            value=here.value,
            aux=here.aux,
            grad_norm=problem.users_grad_norm(here) * problem.unit,
        )

    def chosen(self, condition: Array, other: "Record") -> "Record":
        """Return this record if `condition` holds. The history is this one's in any case."""
        ours, theirs = (x.updated(history=None) for x in (self, other))
        return select(condition, ours, theirs).updated(history=self.result.history)


def entry(
    problem: Problem, settings: Settings, here: Iterate, step_size: Any, evaluations: Any
) -> History:
    point = (
        problem.space.unpack(problem.stretched(here.point))
        if settings.history == "points"
        else None
    )
    grad_norm = problem.users_grad_norm(here) * problem.unit
    return History(
        problem.objective.shown(here.value, here.aux),
        grad_norm,
        problem.number(step_size),
        point,
        problem.number(evaluations),
    )


def written(history: Any, wanted: Array, row: Array | int, new: History) -> History:
    """Return the history with a new entry in this row, if it is `wanted`."""
    row = jnp.where(wanted, row, len(history.value))
    return jax.tree.map(lambda a, x: a.at[row].set(x, mode="drop"), history, new)


def first_of(*cases: tuple[Any, Any], otherwise: Any) -> Array:
    """Return the code of the first case that holds."""
    code = jnp.int32(otherwise)
    for holds, value in reversed(cases):
        code = jnp.where(holds, jnp.int32(value), code)
    return code
