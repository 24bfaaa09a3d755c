"""What both forms of L-BFGS make of a trial: the line search, and the pair (s, y) that it gives."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._values import static, value_class
from ...geometry.linalg import products, scale, sums
from ...geometry.motion import Motion, motion_gradient
from ...geometry.retractions import Retraction
from ...geometry.vectors import Vector, scaled, subtract
from ..moves import Move, Outcome, backtrack, decreases, first_length, outcome_of, ratio
from ..problem import Iterate, Problem
from .scaling import Pair, Scaling, fading

# A motion can hold parts that move nothing, such as a shift along the point itself, and BFGS lets
# them grow. It starts afresh when the point moves by less than this share of the step.
_IDLE = 0.3


class Motions(Problem):
    """The problem with its gradients and steps as `Motion`s, in place of tangent vectors."""

    def resolve(self, U: Array, ambient: Array) -> tuple[Motion, Array]:
        return motion_gradient(U, ambient)

    def resolve_free(self, x: Array, ambient: Array) -> tuple[Motion, Array]:
        return Motion(None, ambient), super().resolve_free(x, ambient)[1]

    def sized(self, gradient: Vector) -> Vector:
        return tuple(x.whole for x in gradient)

    def retract(self, retraction: Retraction, point: Vector, step: Vector, short: bool) -> Vector:
        return self.space.map(retraction.follow, lambda x, z: x + z.shift, point, step)


class Verdict(NamedTuple):
    """The line search: a full step if it lowers the cost, and otherwise a shorter one."""

    accept: Array
    keep: Array  # whether to remember the pair
    idle: Array  # whether to forget the others
    length: Array  # for the next trial

    @staticmethod
    def on(
        problem: Problem, move: Move, outcome: Outcome, sy: Array, yy: Array, chord: Array
    ) -> "Verdict":
        accept, idle = decreases(move, outcome, 1e-4), chord < _IDLE * move.distance
        curves_up = sy > problem.epsilon**0.5 * move.distance * jnp.sqrt(yy)
        # Where the cost curves down there is no pair to learn from, and the steps grow instead.
        grown = jnp.where(curves_up, 1, 2 * move.length)
        length = jnp.where(accept, grown, backtrack(move, outcome))
        return Verdict(accept, accept & curves_up & ~idle, accept & idle, length)


class Lesson(NamedTuple):
    """A move that has been tried, and what it teaches."""

    move: Move
    outcome: Outcome
    verdict: Verdict
    step: Vector  # s
    sy: Array
    yHg: Any  # with the next metric H and the new gradient g


@value_class
class Metric:
    """The initial inverse Hessian: a factor, and the weights of each stack."""

    factor: Array
    leaves: tuple[Scaling, ...]
    usual: Array  # see `Pair`
    fading: float = static()

    @staticmethod
    def start(problem: Problem, here: Iterate, patient: bool = False) -> "Metric":
        factor = 2 * first_length(problem, here, problem.sized(here.gradient))
        leaves = tuple(Scaling.start(x, patient) for x in here.gradient)
        return Metric(factor, leaves, factor, fading(patient))

    def apply(self, vector: Vector) -> Vector:
        return scaled(self.factor, tuple(map(Scaling.apply, self.leaves, vector)))

    def learn(self, problem: Problem, here: Iterate, move: Move) -> tuple[Lesson, "Metric"]:
        """Try a move, and return the next metric too. One pass takes all the inner products."""
        trial = problem.evaluate(move.point, here)
        chord, g = subtract(trial.point, here.point), trial.gradient
        stacks = zip(self.leaves, move.direction, here.gradient, g, chord, strict=True)
        totals, columns = zip(*(_survey(*x, move.length) for x in stacks), strict=True)
        fd, gd, yy, gg, cc = map(problem.space.total, zip(*totals, strict=True))
        move = move._replace(slope=fd)
        outcome = outcome_of(problem, here, move, trial._replace(grad_norm=jnp.sqrt(gg)), gd)
        s = scaled(move.length, move.direction)
        y = subtract(g, here.gradient)
        sy = move.length * (gd - fd)
        verdict = Verdict.on(problem, move, outcome, sy, yy, jnp.sqrt(cc))

        pair = Pair(verdict.keep, sy, jnp.where(verdict.keep, sy / yy, self.usual), self.fading)
        learnt = map(functools.partial(Scaling.after, pair=pair), self.leaves, s, y, g, columns)
        leaves, yHy, yHg = zip(*learnt, strict=True)
        factor = ratio(sy, problem.space.total(yHy), self.factor)
        metric = Metric(
            jnp.where(verdict.keep, factor, self.factor), leaves, pair.usual, self.fading
        )
        return Lesson(move, outcome, verdict, s, sy, factor * problem.space.total(yHg)), metric


def _survey(
    scaling: Scaling, d: Motion, f: Motion, g: Motion, chord: Array, length: Array
) -> tuple[list[Array], list[Array]]:
    """Take the sums of one leaf, whose gradient went from f to g on a move along d.

    Returns ⟨f, d⟩, ⟨g, d⟩, ‖y‖², ‖∂G‖² and ‖chord‖², and the column sums for the scaling.
    """
    y = Motion(*subtract(g, f))
    pairs = (f, d), (g, d), (y, y)
    terms = [products(a.whole, b.whole) for a, b in (*pairs, (g, g))] + [products(chord, chord)]
    if d.shift is not None:
        terms += scaling.column_terms(scale(length, d.whole), y.whole)
    columns = sums(terms, -2)
    totals = [x.sum() for x in columns[:5]]
    for i, (a, b) in enumerate(pairs):
        if a.shift is not None and a.turn is not None and b.turn is not None:
            totals[i] += products(a.turn, b.turn).sum()
    return totals, columns[5:]
