"""What both forms of L-BFGS make of a trial: the line search, and the pair (s, y) that it gives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..geometry.linalg import column_sums, products
from ..geometry.motion import Motion
from ..geometry.vectors import Vector, scaled, subtract
from .method import Move, Outcome, backtrack, decreases, outcome_of, ratio
from .problem import Iterate, Problem
from .scaling import Pair, Scaling

# A motion can hold parts that move nothing, such as a shift along the point itself, and BFGS lets
# them grow. It starts afresh when the point moves by less than this share of the step.
_IDLE = 0.3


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


class Metric(NamedTuple):
    """The initial inverse Hessian: a factor, and the weights of each leaf."""

    factor: Array
    leaves: tuple[Scaling, ...]
    usual: Array  # see `Pair`

    @staticmethod
    def start(problem: Problem, here: Iterate) -> "Metric":
        factor = ratio(problem.space.size(here.point), here.grad_norm, 1)
        return Metric(factor, tuple(map(Scaling.start, here.gradient)), factor)

    def apply(self, vector: Vector) -> Vector:
        return scaled(self.factor, tuple(map(Scaling.apply, self.leaves, vector)))

    def measure(
        self, problem: Problem, here: Iterate, move: Move, trial: Iterate, scale: Array
    ) -> Outcome:
        """Do the work of `Method.measure`, and take the sums for `after` in the same pass."""
        leaves = zip(
            self.leaves,
            move.direction,
            trial.gradient,
            subtract(trial.gradient, here.gradient),
            subtract(trial.point, here.point),
            strict=True,
        )
        totals, columns = zip(*(_survey(*leaf, move.length) for leaf in leaves), strict=True)
        gg, cc, slope, yy = map(problem.space.total, zip(*totals, strict=True))
        trial = trial._replace(grad_norm=jnp.sqrt(gg))
        outcome = outcome_of(problem, here, move, trial, slope, scale)
        return outcome._replace(notes=(yy, jnp.sqrt(cc), columns))

    def after(
        self, problem: Problem, here: Iterate, move: Move, outcome: Outcome
    ) -> tuple[Verdict, "Metric", Array, Array]:
        """Judge a trial. Return the next metric H too, ⟨s, y⟩, and ⟨y, Hg⟩ for the new gradient."""
        yy, chord, columns = outcome.notes
        sy, g = move.length * (outcome.slope - move.slope), outcome.trial.gradient
        verdict = Verdict.on(problem, move, outcome, sy, yy, chord)
        s, y = scaled(move.length, move.direction), subtract(g, here.gradient)
        pair = Pair(verdict.keep, sy, jnp.where(verdict.keep, sy / yy, self.usual))
        learnt = (
            x.after(*parts, pair) for x, *parts in zip(self.leaves, s, y, g, columns, strict=True)
        )
        leaves, yHy, yHg = zip(*learnt, strict=True)
        factor = ratio(sy, problem.space.total(yHy), self.factor)
        metric = Metric(jnp.where(verdict.keep, factor, self.factor), leaves, pair.usual)
        return verdict, metric, sy, factor * problem.space.total(yHg)


def _survey(
    scaling: Scaling, d: Motion, g: Motion, y: Motion, chord: Array, length: Array
) -> tuple[list[Array], list[Array]]:
    """Return ‖∂G‖², ‖chord‖², ⟨g, d⟩ and ‖y‖² for one leaf, and its sums for the scaling."""
    pairs = (g.whole, g.whole), (chord, chord), (g.whole, d.whole), (y.whole, y.whole)
    terms = [products(*pair) for pair in pairs]
    if y.shift is not None:
        terms += scaling.column_terms(scaled(length, d.shift), y.shift)
    sums = column_sums(terms)
    totals = [x.sum() for x in sums[:4]]
    if y.shift is not None and y.turn is not None:
        totals[2] += products(g.turn, d.turn).sum()
        totals[3] += products(y.turn, y.turn).sum()
    return totals, sums[4:]
