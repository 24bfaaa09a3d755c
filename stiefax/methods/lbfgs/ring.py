"""Limited-memory BFGS in compact form."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._values import check_count, static, value_class
from ...geometry.linalg import matvec, replace_row, vecmat
from ...geometry.retractions import Cayley, Retraction
from ...geometry.space import Space
from ...geometry.vectors import Vector, scaled, subtract
from ..base import Method, PreconditionedMethod, Trial
from ..moves import attempt, first_length, move_along, ratio
from ..problem import Iterate, Problem
from .last_pair import LastPair
from .secant import Lesson, Metric, Motions, Verdict


class _State(NamedTuple):
    """The steps s and the changes y of ∂G sit in a ring. An empty slot holds zeros."""

    S: Vector
    Y: Vector
    slot: Array  # the next to be overwritten
    R_inverse: Array  # R holds ⟨sᵢ, yⱼ⟩ wherever pair i is not newer than pair j
    D: Array  # the diagonal of R
    Sg: Array  # ⟨sᵢ, ∂G⟩
    metric: Any  # a `Metric`, or the factor of the preconditioner
    length: Array
    rejected: Array  # whether the last trial was


@value_class
class LBFGS(PreconditionedMethod):
    """A quasi-Newton method that builds the inverse Hessian from the last few steps.

    Without a preconditioner it learns a diagonal one as it goes, with a weight for each row, each
    column and the rotation of each pair of columns.

    Args:
        memory: The number of steps remembered. Each takes the space of two points. With 1, a
            step takes far fewer passes over the point.
        retraction: The way back to the manifold.
        preconditioner: A function `(point, vector) -> vector`, symmetric and positive definite,
            that approximates the inverse Hessian up to a factor.
    """

    memory: int = static(default=5)
    retraction: Retraction = Cayley()
    preconditioner: Callable | None = None
    view: ClassVar[type[Problem]] = Motions

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("memory", self.memory, 1)
        object.__setattr__(self, "memory", int(self.memory))

    @property
    def name(self) -> str:
        return "LBFGS"

    def traced(self, space: Space) -> Method:
        if self.preconditioner is not None:
            return _Preconditioned(self.memory, self.retraction, self.preconditioner).traced(space)
        return LastPair(self.retraction) if self.memory == 1 else self

    def first_metric(self, problem: Problem, here: Iterate) -> Any:
        """Return the inverse Hessian that the remembered steps correct."""
        return Metric.start(problem, here)

    def apply(self, problem: Problem, here: Iterate, metric: Any, vector: Vector) -> Vector:
        return metric.apply(vector)

    def learn(
        self, problem: Problem, here: Iterate, state: _State, direction: Vector
    ) -> tuple[Lesson, Any]:
        """Try a direction, and return the next metric too."""
        move = move_along(problem, self.retraction, here, direction, state.length)
        return state.metric.learn(problem, here, move)

    def start(self, problem: Problem, here: Iterate) -> _State:
        ring = jax.tree.map(lambda x: jnp.zeros((self.memory, x.size), x.dtype), here.gradient)
        zeros = jnp.zeros(self.memory, problem.space.dtype)
        return _State(
            S=ring,
            Y=ring,
            slot=jnp.int32(0),
            R_inverse=jnp.diag(zeros),
            D=zeros,
            Sg=zeros,
            metric=self.first_metric(problem, here),
            length=problem.number(1),
            rejected=jnp.bool_(False),
        )

    def advance(self, problem: Problem, here: Iterate, state: _State) -> tuple[Trial, _State]:
        a = matvec(state.R_inverse, state.Sg)
        q = subtract(here.gradient, _combine(a, state.Y, here.gradient))
        r = self.apply(problem, here, state.metric, q)
        b = vecmat(_inners(problem, state.Y, r) - state.D * a, state.R_inverse)
        direction = subtract(_combine(b, state.S, here.gradient), r)
        (move, outcome, verdict, s, sy, _), metric = self.learn(problem, here, state, direction)

        # The pairs are not transported: near a solution the tangent spaces hardly differ.
        (accept, keep, idle, length), trial = verdict, outcome.trial
        y = subtract(trial.gradient, here.gradient)
        s, y = jax.tree.map(lambda x: jnp.where(accept, x, 0), (s, y))
        S, Y = _store(state.S, state.slot, s), _store(state.Y, state.slot, y)
        Sg = jnp.where(accept, _inners(problem, S, trial.gradient), state.Sg)
        is_new = jnp.arange(self.memory, dtype=jnp.int32) == state.slot
        R_inverse = jnp.where(is_new[:, None] | is_new[None, :], 0, state.R_inverse)
        column = jnp.where(is_new, 1, -matvec(R_inverse, Sg - state.Sg)) / sy
        R_inverse = jnp.where(keep & is_new[None, :], column[:, None], R_inverse)
        # Forget pairs that point uphill or nowhere, or have led to two rejections in a row.
        trusted = (move.slope < 0) & ~idle & (accept | ~state.rejected)
        return Trial(move, outcome, accept, move.distance), _State(
            S=S,
            Y=Y,
            slot=jnp.where(keep, (state.slot + 1) % self.memory, state.slot),
            R_inverse=jnp.where(trusted, R_inverse, 0),
            D=jnp.where(is_new & keep, sy, state.D),
            Sg=Sg,
            metric=metric,
            length=length,
            rejected=~accept,
        )


@value_class
class _Preconditioned(LBFGS):
    """L-BFGS on tangent vectors, whose metric is a factor times the preconditioner."""

    view: ClassVar[type[Problem]] = Problem

    def traced(self, space: Space) -> Method:
        return PreconditionedMethod.traced(self, space)

    def first_metric(self, problem: Problem, here: Iterate) -> Array:
        return first_length(problem, here, self.precondition(problem, here.point, here.gradient))

    def apply(self, problem: Problem, here: Iterate, metric: Any, vector: Vector) -> Vector:
        tangent = problem.space.tangent(here.point, vector)
        return scaled(metric, self.precondition(problem, here.point, tangent))

    def learn(
        self, problem: Problem, here: Iterate, state: _State, direction: Vector
    ) -> tuple[Lesson, Array]:
        space = problem.space
        if self.retraction.needs_tangent:
            direction = space.tangent(here.point, direction)
        move = move_along(problem, self.retraction, here, direction, state.length)
        outcome = attempt(problem, here, move)
        s, y = subtract(move.point, here.point), subtract(outcome.trial.gradient, here.gradient)
        sy, yHy = space.inner(s, y), space.inner(y, self.apply(problem, here, 1.0, y))
        verdict = Verdict.on(problem, move, outcome, sy, space.inner(y, y), move.distance)
        metric = jnp.where(verdict.keep, ratio(sy, yHy, state.metric), state.metric)
        return Lesson(move, outcome, verdict, s, sy, None), metric


def _inners(problem: Problem, ring: Vector, vector: Vector) -> Array:
    parts = jax.tree.map(lambda rows, x: matvec(rows, x.ravel().conj()).real, ring, vector)
    return functools.reduce(jnp.add, map(problem.number, jax.tree.leaves(parts)))


def _combine(weights: Array, ring: Vector, like: Vector) -> Vector:
    def combine(rows: Array, x: Array) -> Array:
        return vecmat(weights.astype(x.dtype), rows).reshape(x.shape)

    return jax.tree.map(combine, ring, like)


def _store(ring: Vector, slot: Array, vector: Vector) -> Vector:
    def store(rows: Array, x: Array) -> Array:
        return replace_row(rows, slot, x.reshape(1, x.size))

    return jax.tree.map(store, ring, vector)
