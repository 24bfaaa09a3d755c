"""What both forms of L-BFGS make of a trial step: the line search, and the curvature pair."""

import functools
import operator
from typing import NamedTuple

from jax import Array

from ... import _arrays as xp
from ..._values import static, value_class
from ...geometry.linalg import inner, least_normal, paired_sums, ratio
from ...geometry.retractions import Retraction
from ...geometry.split import SplitVector, split_gradient
from ...geometry.vectors import Vector, scaled, subtract
from ...objectives.problem import Iterate, Problem
from ..line_search import Trial, assess, initial_length, take_step
from .scaling import PairWeight, Scaling

# A split vector can hold parts that move nothing, such as a shift along the point itself, and BFGS
# lets them grow. It restarts when the point moves by less than this share of the step.
_LEAST_MOVE = 0.3
# What is left of a pair's weight in the scaling after the next update, and the period of updates.
# With a short memory the scaling must follow the last few steps. With a long one it must hardly
# change among them, and on the benchmark problems every fourth pair serves as well as all.
_FAST, _SLOW = (0.7, 1), (0.93, 4)
_FIRST_PAIRS = 10  # these all update it, as it starts from nothing


class SplitProblem(Problem):
    """The problem with its gradients and steps as `SplitVector`s."""

    def riemannian_gradient(self, U: Array, euclidean: Array) -> tuple[SplitVector, Array]:
        return split_gradient(U, euclidean)

    def free_gradient(self, x: Array, euclidean: Array) -> tuple[SplitVector, Array]:
        return SplitVector(None, euclidean), super().free_gradient(x, euclidean)[1]

    def as_arrays(self, gradient: Vector) -> Vector:
        return tuple([x.whole for x in gradient])

    def retract(self, retraction: Retraction, point: Vector, step: Vector, short: bool) -> Vector:
        return self.space.map(retraction.follow, lambda x, z: x + z.shift, point, step)


class Pair(NamedTuple):
    """A trial step s, the change y of the gradient, and what the line search makes of them."""

    trial: Trial
    s: Vector
    y: Vector
    sy: Array
    accept: Array
    keep: Array  # whether to remember the pair
    restart: Array  # whether to forget the others
    next_length: Array

    @staticmethod
    def of(
        problem: Problem, trial: Trial, s: Vector, y: Vector, sy: Array, yy: Array, moved: Array
    ) -> "Pair":
        """Accept a unit step if it lowers the cost enough, and otherwise backtrack."""
        accept, restarts = trial.satisfies_armijo(), moved < _LEAST_MOVE * trial.norm
        # XLA flushes a subnormal ⟨s, y⟩ to zero. NumPy does not, and its inverse would overflow.
        is_convex = sy > problem.epsilon**0.5 * trial.norm * xp.sqrt(yy) + least_normal(sy.dtype)
        # Where the curvature condition fails there is no pair to keep, and the steps grow instead.
        length = xp.where(is_convex, 1, 2 * trial.length)
        if xp.possibly(~accept):
            length = xp.where(accept, length, trial.backtracked())
        return Pair(
            trial, s, y, sy, accept, accept & is_convex & ~restarts, accept & restarts, length
        )


@value_class
class InitialMatrix:
    """The inverse Hessian H₀ that the pairs correct: a factor, and the scaling of each stack."""

    factor: Array
    scalings: tuple[Scaling, ...]
    gamma: Array  # see `PairWeight`
    pairs: Array  # the number kept so far
    fading: float = static()
    period: int = static()  # of the updates of the scaling

    @staticmethod
    def init(problem: Problem, iterate: Iterate, long_memory: bool = False) -> "InitialMatrix":
        factor = 2 * initial_length(problem, iterate, problem.as_arrays(iterate.gradient))
        scalings = tuple(Scaling.init(x, long_memory) for x in iterate.gradient)
        return InitialMatrix(
            factor, scalings, factor, xp.integer(0), *(_SLOW if long_memory else _FAST)
        )

    def apply(self, vector: Vector, factor: Array | None = None) -> Vector:
        factor = self.factor if factor is None else factor
        return tuple([x.apply(part, factor) for x, part in zip(self.scalings, vector, strict=True)])

    def try_step(
        self,
        problem: Problem,
        retraction: Retraction,
        iterate: Iterate,
        direction: Vector,
        length: Array,
    ) -> tuple[Pair, "InitialMatrix", Array]:
        """Return the pair of a step, the updated H₀, and ⟨y, H₀g⟩ with it at the new gradient."""
        space, step = problem.space, take_step(problem, retraction, iterate, direction, length)
        f, g, chord = (
            iterate.gradient,
            step.iterate.gradient,
            subtract(step.iterate.point, iterate.point),
        )
        s, y = scaled(step.length, direction), subtract(g, f)
        # A scaling that is updated in every step shares its pass over the arrays.
        of_columns = [
            x.column_pairs(*pair) * (self.period == 1)
            for x, *pair in zip(self.scalings, s, y, strict=True)
        ]
        stacks = map(_inner_products, direction, f, g, y, chord, of_columns)
        totals, columns = zip(*stacks, strict=True)
        fd, gd, yy, gg, cc = map(space.total, zip(*totals, strict=True))
        step = step._replace(iterate=step.iterate._replace(grad_norm=xp.sqrt(gg)))
        sy = step.length * (gd - fd)
        pair = Pair.of(problem, assess(problem, iterate, step, fd, gd), s, y, sy, yy, xp.sqrt(cc))
        weight = PairWeight(pair.keep, sy, xp.where(pair.keep, sy / yy, self.gamma), self.fading)

        def updated() -> tuple[tuple, Array, Array]:
            update = functools.partial(Scaling.update, weight=weight)
            scalings, yHy, yHg = zip(*map(update, self.scalings, s, y, g, columns), strict=True)
            return scalings, space.total(yHy), space.total(yHg)

        def unchanged() -> tuple[tuple, Array, Array]:
            Hy = tuple(map(Scaling.apply, self.scalings, y))
            return self.scalings, space.inner(y, Hy), space.inner(g, Hy)

        is_due = self.period == 1 or (self.pairs < _FIRST_PAIRS) | (self.pairs % self.period == 0)
        scalings, yHy, yHg = xp.cond(is_due, updated, unchanged)
        factor = ratio(sy, yHy, self.factor)
        kept, pairs = xp.where(pair.keep, factor, self.factor), self.pairs + xp.integer(pair.keep)
        matrix = InitialMatrix(kept, scalings, weight.gamma, pairs, self.fading, self.period)
        return pair, matrix, factor * yHg


def _inner_products(
    d: SplitVector, f: SplitVector, g: SplitVector, y: SplitVector, chord: Array, of_columns: list
) -> tuple[list[Array], list[Array]]:
    """Take all sums of one stack, whose gradient went from f to g on a step along d.

    Returns ⟨f, d⟩, ⟨g, d⟩, ‖y‖², ‖g‖² and ‖chord‖², and the column sums for the scaling.
    """
    split = (f, d), (g, d), (y, y)
    pairs = [(a.whole, b.whole) for a, b in (*split, (g, g))] + [(chord, chord)]
    if xp.is_host(chord):  # BLAS is fastest there, and one pass over all arrays in XLA
        totals, columns = (
            [inner(*pair) for pair in pairs],
            of_columns and paired_sums(of_columns, -2),
        )
    else:
        sums = paired_sums(pairs + of_columns, -2)
        totals, columns = [x.sum() for x in sums[: len(pairs)]], sums[len(pairs) :]
    if d.shift is not None and d.rotation is not None:
        rotations = [inner(a.rotation, b.rotation) for a, b in split]  # type: ignore[arg-type]
        totals[: len(split)] = map(operator.add, totals, rotations)
    return totals, columns
