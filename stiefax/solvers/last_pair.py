"""L-BFGS with a memory of one, which needs nothing but the last direction and two gradients.

Every inner product of a step follows from a few sums, taken in one pass over those three.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._values import value_class
from ..geometry.linalg import scale
from ..geometry.retractions import Retraction
from ..geometry.vectors import scaled, select, subtract
from .method import Line, Method, Move, Outcome, outcome_of, ratio
from .problem import Iterate, Problem
from .secant import Scaling, Verdict, modes, total


class _State(NamedTuple):
    line: Line
    length: Array
    scaling: Scaling
    gamma: Array  # the factor of the scaling
    rejected: Array  # whether the last trial was


class _Sums(NamedTuple):
    """Inner products, mode by mode, of the direction d, the gradients f before and g after the
    move, and y = g − f."""

    ff: Any
    gg: Any
    gd: Any
    gy: Any
    dd: Any
    dy: Any
    yy: Any


@value_class
class LastPair(Method):
    """What `LBFGS(memory=1)` runs when it has no preconditioner."""

    retraction: Retraction

    @property
    def name(self) -> str:
        return "LBFGS"

    @property
    def splits(self) -> bool:
        return True

    def start(self, problem: Problem, here: Iterate) -> _State:
        gamma = ratio(problem.space.size(here.point) / 2, here.grad_norm, 1)
        squares = scaled(gamma**2, problem.space.squares(here.gradient))
        line = Line(scaled(-gamma, here.gradient), -gamma * here.grad_norm**2, squares)
        scaling = Scaling.start(problem, here.gradient)
        return _State(line, problem.number(1), scaling, gamma, jnp.bool_(False))

    def propose(self, problem: Problem, here: Iterate, state: _State) -> Move:
        return self.move_on(problem, here, state.line, state.length)

    def measure(
        self, problem: Problem, here: Iterate, move: Move, trial: Iterate, scale: Array
    ) -> Outcome:
        d, f, g = move.direction, here.gradient, trial.gradient
        y = subtract(g, f)
        sums = _Sums(*modes(problem, (f, f), (g, g), (g, d), (g, y), (d, d), (d, y), (y, y)))
        trial = trial._replace(grad_norm=jnp.sqrt(total(sums.gg)))
        return outcome_of(problem, here, move, trial, total(sums.gd), scale)._replace(notes=sums)

    def review(
        self, problem: Problem, here: Iterate, state: _State, move: Move, outcome: Outcome
    ) -> tuple[Array, _State]:
        sums, dy = outcome.notes, outcome.slope - move.slope
        sy = move.length * dy
        accept, keep, length = Verdict.on(problem, move, outcome, sy, total(sums.yy))
        scaling = state.scaling.after(scaled(move.length**2, sums.dd), sums.yy, sy, keep)
        weights = scaling.weights
        yHy = total(sums.yy, weights)
        gamma = jnp.where(keep, ratio(sy, yHy, state.gamma), state.gamma)

        # With H = γ·weights, the next direction is b·d − Hq for q = g − a·y. Without a pair to
        # keep it is −H∂G.
        a = outcome.slope / dy
        b = jnp.where(keep, gamma * (total(sums.gy, weights) - a * yHy) / dy - a * move.length, 0)

        def direction(H: Array, d: Array, f: Array, g: Array) -> Array:
            q = jnp.where(keep, scale(1 - a, g) + scale(a, f), jnp.where(accept, g, f))
            return scale(b, d) - scale(H, q)

        def slope(H: Array, m: _Sums) -> Array:
            plain = -H * jnp.where(accept, m.gg, m.ff)
            return plain + jnp.where(keep, b * m.gd + H * a * m.gy, 0)

        def square(H: Array, m: _Sums) -> Array:
            more = H * H * a * (a * m.yy - 2 * m.gy) + b * (b * m.dd - 2 * H * (m.gd - a * m.dy))
            return H * H * jnp.where(accept, m.gg, m.ff) + jnp.where(keep, more, 0)

        H, by_part = scaled(gamma, weights), jax.tree.map(_Sums, *sums)
        line = Line(
            jax.tree.map(direction, H, move.direction, here.gradient, outcome.trial.gradient),
            total(jax.tree.map(slope, H, by_part)),
            tuple(jnp.abs(total(leaf)) for leaf in jax.tree.map(square, H, by_part)),
        )
        # A first rejection only shortens the step. A second one casts doubt on the pair.
        line = select(accept | state.rejected, line, state.line)
        return accept, _State(line, length, scaling, gamma, ~accept)
