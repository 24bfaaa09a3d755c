"""L-BFGS with a memory of one, which stores nothing but its next direction."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._values import value_class
from ...geometry.retractions import Retraction
from ...geometry.vectors import Vector, add_scaled, scaled, select, subtract, zeros_like
from ..base import Method, Trial
from ..moves import move_along
from ..problem import Iterate, Problem
from .secant import Metric, Motions


class _State(NamedTuple):
    direction: Vector
    length: Array
    metric: Metric
    rejected: Array  # whether the last trial was


@value_class
class LastPair(Method):
    """What `LBFGS(memory=1)` runs when it has no preconditioner."""

    retraction: Retraction
    view = Motions

    @property
    def name(self) -> str:
        return "LBFGS"

    def start(self, problem: Problem, here: Iterate) -> _State:
        metric = Metric.start(problem, here)
        direction = scaled(-metric.factor, here.gradient)
        return _State(direction, problem.number(1), metric, jnp.bool_(False))

    def advance(self, problem: Problem, here: Iterate, state: _State) -> tuple[Trial, _State]:
        move = move_along(problem, self.retraction, here, state.direction, state.length)
        (move, outcome, verdict, _, sy, yHg), metric = state.metric.learn(problem, here, move)
        accept, keep, _, length = verdict
        # BFGS turns the direction d into b·d − H(g − a·y), and ⟨y, Hy⟩ = ⟨s, y⟩. With no pair to
        # keep it starts afresh from −H∂G, except that a first rejection only shortens the step.
        a = jnp.where(keep, move.length * outcome.slope / sy, problem.number(~accept))
        retry = ~accept & ~state.rejected
        b = jnp.where(keep, move.length * (yHg / sy - 2 * a), problem.number(retry))
        g = select(accept, outcome.trial.gradient, zeros_like(here.gradient))
        q = add_scaled(scaled(1 - a, g), a, here.gradient)
        Hq = dataclasses.replace(metric, factor=jnp.where(retry, 0, metric.factor)).apply(q)
        state = _State(subtract(scaled(b, move.direction), Hq), length, metric, ~accept)
        return Trial(move, outcome, accept, move.distance), state
