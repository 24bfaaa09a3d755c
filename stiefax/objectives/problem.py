"""What a method sees: iterates, the Riemannian gradient and Hessian, and a retraction."""

import dataclasses
import math
import operator
import time
from typing import NamedTuple

from jax import Array

from .. import _arrays as xp
from .._types import PyTree
from ..geometry import stiefel
from ..geometry.linalg import matmul
from ..geometry.retractions import Retraction
from ..geometry.space import Lengths, Space
from ..geometry.split import SplitVector
from ..geometry.vectors import Operator, Vector, add_scaled, scaled
from .objective import Evaluation, Objective

UNLIMITED = 2**31 - 1  # the largest int32


class Iterate(NamedTuple):
    """A point, and the cost there. All but `value` are in the problem's units."""

    point: Vector
    value: Array
    aux: PyTree
    gradient: Vector  # Riemannian
    grad_norm: Array
    normal_norms: tuple[Array, ...]  # of the Euclidean gradient's normal part, ‖Σ‖, in each leaf

    @property
    def is_finite(self) -> Array:
        return (abs(self.value) < math.inf) & (self.grad_norm < math.inf)


@dataclasses.dataclass(frozen=True)
class Problem:
    """An objective in scaled units, which are powers of two so that converting is exact.

    The cost is measured in `unit`, in which squares of gradients stay within the range of float32.
    Each free leaf is measured in its entry of `lengths`, in which it curves like the others.
    """

    objective: Objective
    unit: Array
    lengths: Lengths = None
    gradient_scale: xp.Number = 0.0  # a typical gradient norm, far from a critical point
    noise: Array | None = None  # the gradient's rounding error, if it may be more than is usual
    tolerance: xp.Number = 0.0  # the gradient norm at which the method will be stopped
    steps: Array | int = 0  # those taken before the method was started
    budget: Array | int = UNLIMITED  # the evaluations that are left
    deadline: float = math.inf  # on `time.perf_counter`; only the host has one

    @property
    def space(self) -> Space:
        return self.objective.space

    @property
    def epsilon(self) -> float:
        return self.objective.epsilon

    def has_time(self) -> bool:
        return time.perf_counter() < self.deadline

    def number(self, value: xp.Number | xp.Flag) -> Array:
        """Return `value` in the dtype of inner products."""
        return xp.astype(value, self.objective.space.dtype)

    def rescale(self, x: Vector, power: int = 1) -> Vector:
        """Multiply each free leaf by a power of its length. The power 1 gives the user's point."""
        return self.space.rescale(self.lengths, x, power)

    def unscaled_grad_norm(self, iterate: Iterate) -> Array:
        """Return the gradient norm with free leaves in the user's units, divided by `unit`."""
        if self.lengths is None:
            return iterate.grad_norm
        return self.space.safe_norm(self.rescale(self.as_arrays(iterate.gradient), -1))

    def evaluate(self, point: Vector, last: Iterate) -> tuple[Iterate, Array | int]:
        """Return the iterate at a point near the `last`, and the evaluations that were made."""
        objective = self.objective.near(last.aux)
        if not objective.needs_finite_input:
            evaluation = objective.evaluate(self.rescale(point))
            return self.iterate(point, evaluation), objective.gradient_calls
        is_finite = self.space.is_finite(point)
        safe = self.rescale(xp.select(is_finite, point, last.point))
        evaluation = objective.evaluate_if(is_finite, safe, last.aux)
        return self.iterate(point, evaluation), objective.gradient_calls * xp.integer(is_finite)

    def iterate(self, point: Vector, evaluation: Evaluation) -> Iterate:
        """Return the iterate at a point, from an evaluation in the user's units."""
        space, (value, aux, euclidean) = self.space, evaluation
        euclidean = scaled(1 / self.unit, self.rescale(euclidean))
        parts = space.map(self.riemannian_gradient, self.free_gradient, point, euclidean)
        gradient, sigma = zip(*parts, strict=True)
        normal_norms = tuple(map(xp.sqrt, space.inners(sigma, sigma)))
        grad_norm = space.norm(self.as_arrays(gradient))
        return Iterate(point, value, aux, gradient, grad_norm, normal_norms)

    def riemannian_gradient(self, U: Array, euclidean: Array) -> tuple[Array | SplitVector, Array]:
        """Return that of a constrained stack, in the form that the method uses, and Σ."""
        Sigma = stiefel.multipliers(U, euclidean)
        return euclidean - matmul(U, Sigma), Sigma

    def free_gradient(self, x: Array, euclidean: Array) -> tuple[Array | SplitVector, Array]:
        return euclidean, xp.full((*x.shape[:-2], 1, 1), 0, x.dtype, like=x)

    def as_arrays(self, gradient: Vector) -> Vector:
        """Return one array for each stack of a gradient, with the same norm in each leaf."""
        return gradient

    def retract(self, retraction: Retraction, point: Vector, step: Vector, short: bool) -> Vector:
        """Follow a tangent step. It is `short` if `space.overshoot(step)` is at most 1."""
        follow = retraction.short_step if short else retraction.step
        return self.space.map(follow, operator.add, point, step)

    def nudge(self, point: Vector, length: xp.Number, direction: Vector) -> Vector:
        """Return the feasible point a tiny step along a tangent direction."""
        return self.space.map(stiefel.polish, lambda x: x, add_scaled(point, length, direction))

    def hessian(self, iterate: Iterate) -> Operator:
        """Return the Riemannian Hessian. This evaluates the cost once more."""
        objective = self.objective.near(iterate.aux)
        evaluation, euclidean_hessian = objective.linearize(self.rescale(iterate.point))
        return self.riemannian_hessian(iterate.point, evaluation.gradient, euclidean_hessian)

    def riemannian_hessian(self, point: Vector, gradient: Vector, hessian: Operator) -> Operator:
        """Return Z ↦ Proj(∇²f[Z] − ZΣ), from the Euclidean derivatives (Boumal, section 7.3)."""
        space = self.space
        sigma = space.map(stiefel.multipliers, lambda *_: None, point, gradient)

        def product(vector: Vector) -> Vector:
            change = self.rescale(hessian(self.rescale(vector)))
            change = space.map(
                lambda H, Z, S: H - matmul(Z, S), lambda h, *_: h, change, vector, sigma
            )
            return space.tangent(point, scaled(1 / self.unit, change))

        return product
