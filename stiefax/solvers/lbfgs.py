"""Limited-memory BFGS in compact form."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._values import check_count, static, value_class
from ..geometry.linalg import column_inners, matvec, scale, vecmat
from ..geometry.retractions import Cayley, Retraction
from ..geometry.vectors import Vector, scaled, subtract
from .method import Move, Outcome, PreconditionedMethod, backtrack, decreases, first_length, ratio
from .problem import Iterate, Problem

_FADING = 0.9  # weight that the curvature of a column keeps from one step to the next
_SPREAD = 1e3  # how far the scale of a column may differ from the common one
_SMALL = 256  # entries up to which rewriting the whole memory beats a scatter under vmap


class _State(NamedTuple):
    """The pairs s = Δpoint and y = Δ∂G sit in a ring. An empty slot holds zeros."""

    S: Vector
    Y: Vector
    slot: Array  # the next to be overwritten
    R_inverse: Array  # R holds ⟨sᵢ, yⱼ⟩ wherever pair i is not newer than pair j
    D: Array  # the diagonal of R
    Sg: Array  # ⟨sᵢ, ∂G⟩
    columns: tuple[tuple[Array, Array], ...]  # fading sums of |⟨s, y⟩| and ⟨y, y⟩ for each column
    gamma: Array  # the scale of the initial inverse Hessian
    length: Array


@value_class
class LBFGS(PreconditionedMethod):
    """A quasi-Newton method that builds the inverse Hessian from the last few steps.

    Without a preconditioner, each column and each free leaf is scaled by its own curvature.

    Args:
        memory: The number of steps remembered. Each takes the space of two points.
        retraction: The way back to the manifold.
        preconditioner: A function `(point, vector) -> vector`, symmetric and positive definite,
            that approximates the inverse Hessian up to a factor.
    """

    memory: int = static(default=5)
    retraction: Retraction = Cayley()
    preconditioner: Callable | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("memory", self.memory, 1)
        object.__setattr__(self, "memory", int(self.memory))

    def start(self, problem: Problem, here: Iterate) -> _State:
        ring = tuple(jnp.zeros((self.memory, x.size), x.dtype) for x in here.point)
        zeros = jnp.zeros(self.memory, problem.space.dtype)
        sums = [problem.number(jnp.zeros_like(column_inners(x, x))) for x in here.point]
        gamma = first_length(problem, here, self.precondition(problem, here.point, here.gradient))
        columns = tuple(zip(sums, sums, strict=True))
        return _State(
            ring, ring, jnp.int32(0), jnp.diag(zeros), zeros, zeros, columns, gamma, zeros[0] + 1
        )

    def propose(self, problem: Problem, here: Iterate, state: _State) -> Move:
        a = matvec(state.R_inverse, state.Sg)
        q = subtract(here.gradient, _combine(a, state.Y, here.point))
        r = scaled(state.gamma, self._initial(problem, here.point, state.columns, q))
        b = vecmat(_inners(problem, state.Y, r) - state.D * a, state.R_inverse)
        direction = subtract(_combine(b, state.S, here.point), r)
        if self.retraction.needs_tangent:
            direction = problem.space.tangent(here.point, direction)
        return self.move(problem, here, direction, state.length)

    def review(
        self, problem: Problem, here: Iterate, state: _State, move: Move, outcome: Outcome
    ) -> tuple[Array, _State]:
        space, trial = problem.space, outcome.trial
        accept = decreases(move, outcome, 1e-4)
        # The pairs are not transported: near a solution the tangent spaces hardly differ.
        s = tuple(jnp.where(accept, x, 0) for x in subtract(trial.point, here.point))
        y = tuple(jnp.where(accept, x, 0) for x in subtract(trial.gradient, here.gradient))
        sy_columns = [problem.number(column_inners(*pair)) for pair in zip(s, y, strict=True)]
        yy_columns = [problem.number(column_inners(x, x)) for x in y]
        sy, yy = (space.total([x.sum() for x in sums]) for sums in (sy_columns, yy_columns))
        keep = sy > problem.epsilon**0.5 * move.distance * jnp.sqrt(yy)

        columns = tuple(
            (_FADING * top + ratio(jnp.abs(a), sy, 0), _FADING * bottom + ratio(b, yy, 0))
            for (top, bottom), a, b in zip(state.columns, sy_columns, yy_columns, strict=True)
        )
        if self.preconditioner is None:
            pairs = zip(columns, yy_columns, strict=True)
            yHy = space.total([jnp.sum(_weights(*sums) * b) for sums, b in pairs])
        else:
            tangent_y = space.tangent(here.point, y)
            yHy = space.inner(y, self.precondition(problem, here.point, tangent_y))
        # Where the cost curves down there is no pair to learn from, and the steps grow instead.
        gamma = jnp.where(keep, ratio(sy, yHy, state.gamma), state.gamma)
        grown = jnp.where(keep, 1, 2 * move.length)

        S, Y = _store(state.S, state.slot, s), _store(state.Y, state.slot, y)
        Sg = jnp.where(accept, _inners(problem, S, trial.gradient), state.Sg)
        is_new = jnp.arange(self.memory, dtype=jnp.int32) == state.slot
        R_inverse = jnp.where(is_new[:, None] | is_new[None, :], 0, state.R_inverse)
        column = jnp.where(is_new, 1, -matvec(R_inverse, Sg - state.Sg)) / sy
        R_inverse = jnp.where(keep & is_new[None, :], column[:, None], R_inverse)
        return accept, _State(
            S,
            Y,
            jnp.where(keep, (state.slot + 1) % self.memory, state.slot),
            jnp.where(move.slope < 0, R_inverse, 0),  # forget pairs that point uphill
            jnp.where(is_new, sy, state.D),
            Sg,
            columns,
            gamma,
            jnp.where(accept, grown, backtrack(move, outcome)),
        )

    def _initial(self, problem: Problem, point: Vector, columns: tuple, vector: Vector) -> Vector:
        """Apply the initial inverse Hessian, up to its scale."""
        if self.preconditioner is not None:
            return self.precondition(problem, point, problem.space.tangent(point, vector))
        return tuple(scale(_weights(*sums), x) for sums, x in zip(columns, vector, strict=True))


def _weights(sy: Array, yy: Array) -> Array:
    return jnp.clip(ratio(sy, yy, 1), 1 / _SPREAD, _SPREAD)


def _inners(problem: Problem, ring: Vector, vector: Vector) -> Array:
    pairs = zip(ring, vector, strict=True)
    return problem.space.total([matvec(rows, x.ravel().conj()).real for rows, x in pairs])


def _combine(weights: Array, ring: Vector, like: Vector) -> Vector:
    pairs = zip(ring, like, strict=True)
    return tuple(vecmat(weights.astype(x.dtype), rows).reshape(x.shape) for rows, x in pairs)


def _store(ring: Vector, slot: Array, vector: Vector) -> Vector:
    def store(rows: Array, x: Array) -> Array:
        row = x.reshape(1, x.size)
        if x.size > _SMALL:
            return lax.dynamic_update_slice_in_dim(rows, row, slot, axis=0)
        return jnp.where(lax.broadcasted_iota(jnp.int32, rows.shape, 0) == slot, row, rows)

    return tuple(map(store, ring, vector))
