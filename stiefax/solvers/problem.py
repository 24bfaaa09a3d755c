"""What a method sees of the problem: iterates, tangent vectors and a retraction."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry import stiefel
from ..geometry.linalg import epsilon, inner, matmul
from ..geometry.motion import Motion, motion_gradient
from ..geometry.retractions import Retraction
from ..geometry.space import Space
from ..geometry.vectors import Vector, add_scaled, scaled, subtract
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
    turns: bool  # whether gradients and steps are `Motion`s, not tangent vectors

    @staticmethod
    def at(objective: Objective, point: Vector, turns: bool = False) -> tuple["Problem", Iterate]:
        """Return the problem with its unit taken at `point`, and the iterate there."""
        value, aux, gradient = objective.differentiate(point)
        dtype = objective.space.dtype
        entries = [jnp.max(jnp.abs(g), initial=0).astype(dtype) for g in gradient]
        largest = jax.lax.stop_gradient(functools.reduce(jnp.maximum, entries))
        problem = Problem(objective, _power_of_two(largest), turns)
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

    def evaluate(self, point: Vector) -> Iterate:
        return self._iterate(point, *self.objective.differentiate(point))

    def _iterate(self, point: Vector, value: Array, aux: Any, ambient: Vector) -> Iterate:
        ambient = scaled(1 / self.unit, ambient)
        if self.turns:
            pairs = self.space.map(
                motion_gradient,
                lambda x, g: (Motion(None, g), jnp.zeros((1, 1), x.dtype)),
                point,
                ambient,
            )
            gradient, sigma = zip(*pairs, strict=True)
        else:
            sigma = self._multipliers(point, ambient)
            gradient = self.space.map(
                lambda U, G, S: G - matmul(U, S), lambda x, g, _: g, point, ambient, sigma
            )
        normal_norms = tuple(self.number(jnp.sqrt(inner(S, S))) for S in sigma)
        return Iterate(
            point, value, aux, gradient, self.space.norm(self.sized(gradient)), normal_norms
        )

    def sized(self, gradient: Vector) -> Vector:
        """Return one array for each leaf of a gradient, with the norm of that leaf's ∂G."""
        return tuple(x.whole for x in gradient) if self.turns else gradient

    def _multipliers(self, point: Vector, ambient: Vector) -> Vector:
        return self.space.map(
            stiefel.multipliers, lambda x, _: jnp.zeros((1, 1), x.dtype), point, ambient
        )

    def retract(self, retraction: Retraction, point: Vector, step: Vector, short: bool) -> Vector:
        """Follow a tangent step. It is `short` if `space.overshoot(step)` is at most 1."""
        if self.turns:
            return self.space.map(retraction.follow, lambda x, z: x + z.shift, point, step)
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
        if twice_differentiable(self.objective):
            ambient, derivative = jax.linearize(self.objective.gradient, point)
        else:
            ambient = self.objective.gradient(point)
            derivative = functools.partial(self._difference, point)
        sigma = self._multipliers(point, ambient)

        def product(vector: Vector) -> Vector:
            change = self.space.map(
                lambda H, Z, S: H - matmul(Z, S), lambda h, *_: h, derivative(vector), vector, sigma
            )
            return self.space.tangent(point, scaled(1 / self.unit, change))

        return product

    def _difference(self, point: Vector, vector: Vector) -> Vector:
        norm = self.space.norm(vector)
        length = self.epsilon ** (1 / 3) / jnp.where(norm > 0, norm, 1)
        ahead, behind = (
            self.objective.gradient(add_scaled(point, sign * length, vector)) for sign in (1, -1)
        )
        return scaled(0.5 / length, subtract(ahead, behind))


def twice_differentiable(objective: Objective) -> bool:
    """Tell whether JAX can push a tangent through the gradient, which callbacks do not allow."""
    program = objective.function.program
    if program.twice_differentiable is None:
        leaves = objective.space.leaves
        point = tuple(jax.ShapeDtypeStruct(x.packed_shape, x.packed_dtype) for x in leaves)
        shapes = jax.eval_shape(lambda: objective)
        product = jax.jit(lambda objective, x: jax.jvp(objective.gradient, (x,), (x,))[1])
        try:
            product.lower(shapes, point)  # a custom_vjp refuses only when it is lowered
            program.twice_differentiable = True
        except (TypeError, ValueError, NotImplementedError):
            program.twice_differentiable = False
    return program.twice_differentiable


def _power_of_two(x: Array) -> Array:
    """Round x ≥ 0 down to a power of two, by which division is exact. Zero gives 1."""
    info = jnp.finfo(x.dtype)
    bits = jax.lax.bitcast_convert_type(x, jnp.dtype(f"uint{info.bits}"))
    rounded = jax.lax.bitcast_convert_type(bits >> info.nmant << info.nmant, x.dtype)
    return jnp.where((rounded > 0) & jnp.isfinite(x), rounded, 1)
