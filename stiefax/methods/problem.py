"""What a method sees of the problem: iterates, tangent vectors and a retraction."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry import stiefel
from ..geometry.linalg import epsilon, matmul
from ..geometry.retractions import Retraction
from ..geometry.space import Space
from ..geometry.vectors import Vector, add_scaled, scaled, select, subtract
from .objective import Objective


class Iterate(NamedTuple):
    """A point with what the cost says there. All but `value` are in the problem's unit."""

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
    """An objective measured in `unit`, a power of two near its gradient at the start.

    In this unit, squares of gradients stay within the range of float32 whatever the cost's scale.
    """

    objective: Objective
    unit: Array
    scale: Array | float = 0.0  # a typical ‖∂G‖ far from a critical point

    @classmethod
    def at(cls, objective: Objective, point: Vector, wanted: Any = True) -> tuple[Self, Iterate]:
        """Return the problem with its unit taken at `point`, and the iterate there."""
        value, aux, gradient = objective.differentiate(point, wanted)
        dtype = objective.space.dtype
        entries = [jnp.max(jnp.abs(g), initial=0).astype(dtype) for g in gradient]
        largest = jax.lax.stop_gradient(functools.reduce(jnp.maximum, entries))
        problem = cls(objective, _power_of_two(largest))
        return problem, problem._iterate(point, value, aux, gradient)

    @property
    def space(self) -> Space:
        return self.objective.space

    @property
    def epsilon(self) -> float:
        """The rounding level of gradients."""
        return max(self.space.epsilon, min(epsilon(self.objective.dtype), epsilon(jnp.float32)))

    def number(self, value: Any) -> Array:
        """Return `value` in the dtype of inner products."""
        return jnp.asarray(value).astype(self.space.dtype)

    def evaluate(self, point: Vector, instead: Vector) -> Iterate:
        """Return the iterate at `point`. If that is not finite, the cost may see `instead`."""
        if not self.objective.minds_nan:
            return self._iterate(point, *self.objective.differentiate(point))
        finite = self.space.is_finite(point)
        return self._iterate(
            point, *self.objective.differentiate(select(finite, point, instead), finite)
        )

    def _iterate(self, point: Vector, value: Array, aux: Any, ambient: Vector) -> Iterate:
        pairs = self.space.map(
            self.resolve, self.resolve_free, point, scaled(1 / self.unit, ambient)
        )
        gradient, sigma = zip(*pairs, strict=True)
        normal_norms = tuple(map(jnp.sqrt, self.space.inners(sigma, sigma)))
        grad_norm = self.space.norm(self.sized(gradient))
        return Iterate(point, value, aux, gradient, grad_norm, normal_norms)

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

    def hessian(self, point: Vector) -> Callable[[Vector], Vector]:
        """Return the Riemannian Hessian, Z ↦ tangent(U, ∇²G[Z] − ZΣ).

        Where JAX cannot differentiate the gradient, central differences of gradients stand in.
        """
        if self.objective.twice_differentiable:
            ambient, derivative = jax.linearize(self.objective.gradient, point)
        else:
            ambient = self.objective.gradient(point)
            derivative = functools.partial(self._difference, point)
        sigma = self.space.map(stiefel.multipliers, lambda *_: None, point, ambient)

        def product(vector: Vector) -> Vector:
            change = self.space.map(
                lambda H, Z, S: H - matmul(Z, S), lambda h, *_: h, derivative(vector), vector, sigma
            )
            return self.space.tangent(point, scaled(1 / self.unit, change))

        return product

    def _difference(self, point: Vector, vector: Vector) -> Vector:
        norm = self.space.norm(vector)
        length = self.epsilon ** (1 / 3) / jnp.where(norm > 0, norm, 1)
        vector = select(jnp.isfinite(norm), vector, point)
        ahead, behind = (
            self.objective.gradient(add_scaled(point, sign * length, vector)) for sign in (1, -1)
        )
        return scaled(0.5 / length, subtract(ahead, behind))


def _power_of_two(x: Array) -> Array:
    """Round x ≥ 0 down to a power of two, by which division is exact. Zero gives 1."""
    info = jnp.finfo(x.dtype)
    bits = jax.lax.bitcast_convert_type(x, jnp.dtype(f"uint{info.bits}"))
    rounded = jax.lax.bitcast_convert_type(bits >> info.nmant << info.nmant, x.dtype)
    return jnp.where((rounded > 0) & jnp.isfinite(x), rounded, 1)
