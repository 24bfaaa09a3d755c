"""Memoryless BFGS (Nocedal and Wright, section 7.2), which stores only its next direction."""

from typing import NamedTuple

from jax import Array

from ... import _arrays as xp
from ..._values import value_class
from ...geometry.retractions import Retraction
from ...geometry.vectors import Vector, add_scaled, scaled, subtract
from ...objectives.problem import Iterate, Problem
from ..base import Attempt, Iteration
from .pairs import InitialMatrix, SplitProblem


class _State(NamedTuple):
    direction: Vector
    length: Array
    matrix: InitialMatrix
    was_rejected: Array


@value_class
class MemorylessBFGS(Iteration):
    """What `LBFGS(memory=1)` runs when it has no preconditioner."""

    retraction: Retraction

    problem_type = SplitProblem

    def init(self, problem: Problem, iterate: Iterate) -> _State:
        matrix = InitialMatrix.init(problem, iterate)
        return _State(scaled(-matrix.factor, iterate.gradient), problem.number(1), matrix, xp.FALSE)

    def step(self, problem: Problem, iterate: Iterate, state: _State) -> tuple[Attempt, _State]:
        pair, matrix, yHg = state.matrix.try_step(
            problem, self.retraction, iterate, state.direction, state.length
        )
        trial, accept, keep = pair.trial, pair.accept, pair.keep
        # BFGS turns the direction d into b·d − H(g − a·y), and ⟨y, Hy⟩ = ⟨s, y⟩. With no pair to
        # keep it restarts from −Hg, except that a first rejection only shortens the step.
        retry = ~accept & ~state.was_rejected
        a = xp.where(keep, trial.length * trial.final_slope / pair.sy, 0)
        b = xp.where(keep, trial.length * (yHg / pair.sy - 2 * a), problem.number(retry))
        q = xp.select(accept, add_scaled(trial.iterate.gradient, -a, pair.y), iterate.gradient)
        Hq = matrix.apply(q, xp.where(retry, 0, matrix.factor))
        direction = subtract(scaled(b, trial.direction), Hq)
        return Attempt(trial, accept, trial.norm), _State(
            direction, pair.next_length, matrix, ~accept
        )
