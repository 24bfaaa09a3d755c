"""What both forms of L-BFGS learn from a step s and the change y that it makes in the gradient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.splitting import mode_inners
from ..geometry.vectors import Vector, select
from .method import Move, Outcome, backtrack, decreases, ratio
from .problem import Problem

_FADING = 0.9  # weight that a step keeps from one step to the next
_SPREAD = 1e3  # how far the scale of a mode may differ from the common one


class Verdict(NamedTuple):
    """The line search: a full step if it lowers the cost, and otherwise a shorter one."""

    accept: Array
    keep: Array  # whether the pair shows positive curvature, and so may be remembered
    length: Array  # for the next trial

    @staticmethod
    def on(problem: Problem, move: Move, outcome: Outcome, sy: Array, yy: Array) -> "Verdict":
        accept = decreases(move, outcome, 1e-4)
        keep = accept & (sy > problem.epsilon**0.5 * move.distance * jnp.sqrt(yy))
        # Where the cost curves down there is no pair to learn from, and the steps grow instead.
        grown = jnp.where(keep, 1, 2 * move.length)
        return Verdict(accept, keep, jnp.where(accept, grown, backtrack(move, outcome)))


class Scaling(NamedTuple):
    """A diagonal inverse Hessian, up to a factor, with one weight for each mode.

    It holds fading sums of s² and y². The root of their ratio estimates 1/curvature.
    """

    steps: Vector
    changes: Vector
    common: Array  # the last ⟨s, y⟩/⟨y, y⟩, which a flat mode cannot inflate

    @staticmethod
    def start(problem: Problem, like: Vector) -> "Scaling":
        zeros = jax.tree.map(jnp.zeros_like, modes(problem, (like, like))[0])
        return Scaling(zeros, zeros, problem.number(1))

    def after(self, ss: Vector, yy: Vector, sy: Array, keep: Array) -> "Scaling":
        steps, changes = jax.tree.map(lambda old, new: _FADING * old + new / sy, self[:2], (ss, yy))
        return select(keep, Scaling(steps, changes, sy / total(yy)), self)

    @property
    def weights(self) -> Vector:
        def weight(ss: Array, yy: Array) -> Array:
            return jnp.clip(ratio(jnp.sqrt(ss / yy), self.common, 1), 1 / _SPREAD, _SPREAD)

        return jax.tree.map(weight, self.steps, self.changes)


def modes(problem: Problem, *pairs: tuple[Vector, Vector]) -> list[Vector]:
    """Return the terms of ⟨x, y⟩ for each pair of split vectors, mode by mode."""
    count = len(problem.space.leaves)
    leaves = [mode_inners(*((x[i], y[i]) for x, y in pairs)) for i in range(count)]
    return jax.tree.map(problem.number, list(zip(*leaves, strict=True)))


def total(terms: Any, weights: Any = None) -> Array:
    """Add up the terms of all modes."""
    if weights is not None:
        terms = jax.tree.map(jnp.multiply, weights, terms)
    first, *rest = (x.sum() for x in jax.tree.leaves(terms))
    return sum(rest, first)
