"""What a method sees of the problem: iterates, tangent vectors and a retraction."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..geometry import stiefel
from ..geometry.linalg import matmul
from ..geometry.retractions import Retraction
from ..geometry.space import Space
from ..geometry.vectors import Vector, add_scaled, scaled, select
from .objective import Objective

Operator = Callable[[Vector], Vector]


class Iterate(NamedTuple):
    """A point with what the cost says there. All but `value` are in the problem's units."""

    point: Vector
    value: Array
    aux: Any
    gradient: Vector  # ∂G
    grad_norm: Array
    normal_norms: tuple[Array, ...]  # ‖∇G − ∂G‖ = ‖Σ‖ for each leaf

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.grad_norm)


@dataclasses.dataclass(frozen=True)
class Problem:
    """An objective in units of its own, which are powers of two so that converting is exact.

    The cost is measured in `unit`, in which squares of gradients stay within the range of float32.
    Each free leaf is measured in its entry of `lengths`, in which it curves like the others.
    """

    objective: Objective
    unit: Array
    lengths: tuple | None = None
    scale: Array | float = 0.0  # a typical ‖∂G‖ far from a critical point
    noise: Array | None = None  # the rounding error of ∂G, if it may be more than is usual
    aim: Array | float = 0.0  # the ‖∂G‖ at which the method will be stopped
    steps: Array | int = 0  # those taken before the method was started
    allowance: Array | int = 2**30  # the evaluations that are left

    @property
    def space(self) -> Space:
        return self.objective.space

    @property
    def epsilon(self) -> float:
        return self.objective.epsilon

    def number(self, value: Any) -> Array:
        """Return `value` in the dtype of inner products."""
        return jnp.asarray(value).astype(self.space.dtype)

    def stretched(self, x: Vector, power: int = 1) -> Vector:
        """Multiply each free leaf by a power of its length. This gives the user's point."""
        return self.space.stretched(self.lengths, x, power)

    def users_grad_norm(self, here: Iterate) -> Array:
        """Return ‖∂G‖ with the free leaves in the user's units, but still divided by `unit`."""
        if self.lengths is None:
            return here.grad_norm
        return self.space.safe_norm(self.stretched(self.sized(here.gradient), -1))

    def evaluate(self, point: Vector, last: Iterate) -> Iterate:
        """Return the iterate at `point`. If that is not finite, the cost may see the last one."""
        objective = self.objective.near(last.aux)
        finite: Any = self.space.is_finite(point) if objective.minds_nan else True
        shown = point if finite is True else select(finite, point, last.point)
        return self.iterate(point, *objective.differentiate(self.stretched(shown), finite))

    def iterate(self, point: Vector, value: Array, aux: Any, ambient: Vector) -> Iterate:
        """Return the iterate at a point, from what the objective says in the user's units."""
        space, ambient = self.space, scaled(1 / self.unit, self.stretched(ambient))
        gradient, sigma = zip(
            *space.map(self.resolve, self.resolve_free, point, ambient), strict=True
        )
        normal_norms = tuple(map(jnp.sqrt, space.inners(sigma, sigma)))
        return Iterate(point, value, aux, gradient, space.norm(self.sized(gradient)), normal_norms)

    def resolve(self, U: Array, ambient: Array) -> tuple[Any, Array]:
        """Return the gradient of a constrained stack in the form that the method uses, and Σ."""
        Sigma = stiefel.multipliers(U, ambient)
        return ambient - matmul(U, Sigma), Sigma

    def resolve_free(self, x: Array, ambient: Array) -> tuple[Any, Array]:
        return ambient, jnp.zeros((*x.shape[:-2], 1, 1), x.dtype)

    def sized(self, gradient: Vector) -> Vector:
        """Return one array for each stack of a gradient, with the norms of its leaves' ∂G."""
        return gradient

    def retract(self, retraction: Retraction, point: Vector, step: Vector, short: bool) -> Vector:
        """Follow a tangent step. It is `short` if `space.overshoot(step)` is at most 1."""
        return self.space.map(
            retraction.short_step if short else retraction.step, jnp.add, point, step
        )

    def nudge(self, point: Vector, length: Array | float, direction: Vector) -> Vector:
        """Return the feasible point a tiny step along a tangent direction."""
        return self.space.map(stiefel.polish, lambda x: x, add_scaled(point, length, direction))

    def hessian(self, here: Iterate) -> Operator:
        """Return the Riemannian Hessian, Z ↦ tangent(U, ∇²G[Z] − ZΣ)."""
        objective = self.objective.near(here.aux)
        (_, _, ambient), derivative = objective.linearize(self.stretched(here.point))
        return self.hessian_from(here.point, ambient, derivative)

    def hessian_from(self, point: Vector, ambient: Vector, derivative: Operator) -> Operator:
        """Do the same from ∇G and its derivative, in the user's units."""
        space = self.space
        sigma = space.map(stiefel.multipliers, lambda *_: None, point, ambient)

        def product(vector: Vector) -> Vector:
            change = self.stretched(derivative(self.stretched(vector)))
            change = space.map(
                lambda H, Z, S: H - matmul(Z, S), lambda h, *_: h, change, vector, sigma
            )
            return space.tangent(point, scaled(1 / self.unit, change))

        return product
