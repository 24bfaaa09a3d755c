"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel (1994)."""

from typing import ClassVar, NamedTuple

import numpy as np
from jax import Array

from ... import _arrays as xp
from ..._types import Preconditioner, PyTree
from ..._values import check_count, static, value_class
from ...geometry.linalg import matvec, ratio, replace_row, vecmat
from ...geometry.retractions import Cayley, Retraction
from ...geometry.vectors import Vector, arrays_of, each, scaled, subtract, zeros_like
from ...objectives.objective import Objective, TracedCost
from ...objectives.problem import Iterate, Problem
from ..base import Attempt, Iteration, Preconditioned
from ..line_search import initial_length, try_step
from .memoryless import MemorylessBFGS
from .pairs import InitialMatrix, Pair, SplitProblem


class _State(NamedTuple):
    """The pairs (s, y) are the rows of two circular buffers. An empty row holds zeros."""

    S: Vector
    Y: Vector
    slot: Array  # the next row to be overwritten
    R_inverse: Array  # R holds ⟨sᵢ, yⱼ⟩ wherever pair i is not newer than pair j
    D: Array  # the diagonal of R
    Sg: Array  # ⟨sᵢ, gradient⟩
    matrix: PyTree  # an `InitialMatrix`, or the factor on the preconditioner
    length: Array
    was_rejected: Array


@value_class
class LBFGS(Preconditioned):
    """A quasi-Newton method that builds the inverse Hessian from the last few steps.

    Without a preconditioner it estimates a diagonal one as it goes, with a weight for each row,
    each column and the rotation of each pair of columns. See Nocedal and Wright, section 7.2.

    Args:
        memory: The number of steps remembered. Each takes the space of two points. With 1, a
            step takes far fewer passes over the point.
        retraction: The way back to the manifold.
        preconditioner: A function `(point, vector) -> vector`, symmetric and positive definite,
            that approximates the inverse Hessian up to a factor.

    Example:
        >>> result = sx.minimize(jnp.sum, jnp.eye(4, 1), method=sx.LBFGS(memory=10))
        >>> print(f"{result.value:.4f}")
        -2.0000
    """

    memory: int = static(default=5)
    retraction: Retraction = Cayley()
    preconditioner: Preconditioner | None = None

    problem_type: ClassVar[type[Problem]] = SplitProblem

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("memory", self.memory, 1)
        object.__setattr__(self, "memory", int(self.memory))

    def stages(self, cost: TracedCost, subproblem: Objective) -> tuple[Iteration, ...]:
        if self.preconditioner is not None:
            method = _PreconditionedLBFGS(self.memory, self.retraction, self.preconditioner)
            return Preconditioned.stages(method, cost, subproblem)
        return (MemorylessBFGS(self.retraction) if self.memory == 1 else self,)

    def init_matrix(self, problem: Problem, iterate: Iterate) -> PyTree:
        return InitialMatrix.init(problem, iterate)

    def apply_matrix(
        self, problem: Problem, iterate: Iterate, matrix: PyTree, vector: Vector
    ) -> Vector:
        return matrix.apply(vector)

    def try_direction(
        self, problem: Problem, iterate: Iterate, state: _State, direction: Vector
    ) -> tuple[Pair, PyTree]:
        """Return the curvature pair of a step, and the updated initial matrix."""
        return state.matrix.try_step(problem, self.retraction, iterate, direction, state.length)[:2]

    def init(self, problem: Problem, iterate: Iterate) -> _State:
        def buffer() -> Vector:
            return each(lambda x: xp.full((self.memory, x.size), 0, x.dtype, x), iterate.gradient)

        def zeros(*shape: int) -> Array:
            return xp.full(shape, 0, problem.space.dtype, like=iterate.grad_norm)

        return _State(
            S=buffer(),
            Y=buffer(),
            slot=xp.integer(0),
            R_inverse=zeros(self.memory, self.memory),
            D=zeros(self.memory),
            Sg=zeros(self.memory),
            matrix=self.init_matrix(problem, iterate),
            length=problem.number(1),
            was_rejected=xp.FALSE,
        )

    def step(self, problem: Problem, iterate: Iterate, state: _State) -> tuple[Attempt, _State]:
        gradient, a = iterate.gradient, matvec(state.R_inverse, state.Sg)
        q = subtract(gradient, _combination(a, state.Y, gradient))
        r = self.apply_matrix(problem, iterate, state.matrix, q)
        b = vecmat(_inners(problem, state.Y, r) - state.D * a, state.R_inverse)
        direction = subtract(_combination(b, state.S, gradient), r)
        pair, matrix = self.try_direction(problem, iterate, state, direction)

        # The pairs are not transported: near a solution the tangent spaces hardly differ.
        trial, accept, keep = pair.trial, pair.accept, pair.keep
        s, y = pair.s, pair.y
        if xp.possibly(~accept):
            s, y = xp.select(accept, (s, y), (zeros_like(s), zeros_like(y)))
        S, Y = _stored(state.S, state.slot, s), _stored(state.Y, state.slot, y)
        Sg = xp.where(accept, _inners(problem, S, trial.iterate.gradient), state.Sg)
        is_new = np.arange(self.memory, dtype=np.int32) == state.slot
        R_inverse = xp.where(is_new[:, None] | is_new[None, :], 0, state.R_inverse)
        column = xp.where(is_new, 1, -matvec(R_inverse, Sg - state.Sg)) / pair.sy
        R_inverse = xp.where(keep & is_new[None, :], column[:, None], R_inverse)
        # Forget pairs that give no descent, or have led to two rejections in a row.
        is_trusted = (trial.initial_slope < 0) & ~pair.restart & (accept | ~state.was_rejected)
        return Attempt(trial, accept, trial.norm), _State(
            S=S,
            Y=Y,
            slot=xp.where(keep, (state.slot + 1) % self.memory, state.slot),
            R_inverse=xp.where(is_trusted, R_inverse, 0),
            D=xp.where(is_new & keep, pair.sy, state.D),
            Sg=Sg,
            matrix=matrix,
            length=pair.next_length,
            was_rejected=~accept,
        )


@value_class
class _PreconditionedLBFGS(LBFGS):
    """L-BFGS on tangent vectors, whose initial matrix is a factor times the preconditioner."""

    problem_type: ClassVar[type[Problem]] = Problem

    def init_matrix(self, problem: Problem, iterate: Iterate) -> Array:
        direction = self.precondition(problem, iterate.point, iterate.gradient)
        return initial_length(problem, iterate, direction)

    def apply_matrix(
        self, problem: Problem, iterate: Iterate, matrix: xp.Number, vector: Vector
    ) -> Vector:
        tangent = problem.space.tangent(iterate.point, vector)
        return scaled(matrix, self.precondition(problem, iterate.point, tangent))

    def try_direction(
        self, problem: Problem, iterate: Iterate, state: _State, direction: Vector
    ) -> tuple[Pair, Array]:
        space = problem.space
        if self.retraction.needs_tangent:
            direction = space.tangent(iterate.point, direction)
        trial = try_step(problem, self.retraction, iterate, direction, state.length)
        s = subtract(trial.iterate.point, iterate.point)
        y = subtract(trial.iterate.gradient, iterate.gradient)
        pair = Pair.of(problem, trial, s, y, space.inner(s, y), space.inner(y, y), trial.norm)
        if not xp.possibly(pair.keep):
            return pair, state.matrix
        yHy = space.inner(y, self.apply_matrix(problem, iterate, 1.0, y))
        return pair, xp.where(pair.keep, ratio(pair.sy, yHy, state.matrix), state.matrix)


def _inners(problem: Problem, buffer: Vector, vector: Vector) -> Array:
    parts = each(
        lambda rows, x: problem.number(matvec(rows, x.ravel().conj()).real), buffer, vector
    )
    first, *rest = arrays_of(parts)
    return sum(rest, first)


def _combination(weights: Array, buffer: Vector, like: Vector) -> Vector:
    return each(
        lambda rows, x: vecmat(xp.astype(weights, x.dtype), rows).reshape(x.shape), buffer, like
    )


def _stored(buffer: Vector, slot: Array, vector: Vector) -> Vector:
    return each(lambda rows, x: replace_row(rows, slot, x.reshape(1, x.size)), buffer, vector)
