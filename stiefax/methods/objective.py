"""The user's cost, seen as a function of packed points."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._values import static, value_class
from ..geometry.linalg import epsilon
from ..geometry.space import Space
from ..geometry.vectors import Vector, add_scaled, scaled, select, subtract, zeros_like
from ..tracing.jaxprs import can_be_lowered
from ..tracing.programs import Traced


@value_class
class Objective:
    """A cost on a space. Its leaves are all the arrays that the cost reads."""

    function: Traced
    space: Space
    has_aux: bool = static()

    def __call__(self, point: Vector) -> tuple[Array, Any]:
        output = self.function(self.space.unpack(point))
        value, aux = output if self.has_aux else (output, None)
        return jnp.asarray(value, self.dtype), aux

    def near(self, aux: Any) -> "Objective":
        """Return the objective to evaluate beside a point where it gave `aux`."""
        return self

    def around(self, point: Vector, duals: list) -> "Objective":
        """Return a smooth objective that has the end of a solve for a critical point."""
        return self

    def shown(self, value: Array, aux: Any) -> Array:
        """Return the value that the user sees."""
        return value

    @property
    def price(self) -> int:
        """The number of evaluations that one call counts for."""
        return 1

    @property
    def dtype(self) -> Any:
        outputs = self.function.program.outputs
        value = outputs[0] if self.has_aux else outputs
        return self.space.dtype if value.weak_type else value.dtype

    @property
    def epsilon(self) -> float:
        """The rounding level of gradients."""
        return max(self.space.epsilon, min(epsilon(self.dtype), epsilon(jnp.float32)))

    @property
    def is_double(self) -> bool:
        return self.epsilon < 1e-10

    @property
    def minds_nan(self) -> bool:
        return self.function.program.minds_nan

    def differentiate(self, point: Vector, wanted: Any = True) -> tuple[Array, Any, Vector]:
        """Return the value, the auxiliary output and ∇G, the direction of steepest ascent.

        Unless they are `wanted`, the value is NaN and the cost is not run, except under vmap.
        """
        if wanted is not True:
            _, *rest = jax.eval_shape(self.differentiate, point)
            blank = jnp.full((), jnp.nan, self.dtype), *jax.tree.map(jnp.zeros_like, rest)
            return jax.lax.cond(wanted, self.differentiate, lambda _: blank, point)
        (value, aux), gradient = jax.value_and_grad(self, has_aux=True)(point)
        return value, aux, tuple(g.conj() for g in gradient)

    def gradient(self, point: Vector) -> Vector:
        return self.differentiate(point)[2]

    def linearize(self, point: Vector) -> tuple[tuple, Callable]:
        """Return what `differentiate` does, and the derivative of ∇G.

        Where JAX cannot differentiate the gradient, central differences of gradients stand in.
        """
        if not self._twice_differentiable:
            return self.differentiate(point), functools.partial(self._difference, point)

        def gradient(point: Vector) -> tuple[Vector, tuple]:
            *rest, gradient = self.differentiate(point)
            return gradient, tuple(rest)

        ambient, derivative, (value, aux) = jax.linearize(gradient, point, has_aux=True)
        return (value, aux, ambient), derivative

    def _difference(self, point: Vector, vector: Vector) -> Vector:
        space = self.space
        lengths = zip(space.norms(vector), space.norms(point), strict=True)
        share = space.largest([v / jnp.where(x > 0, x, 1) for v, x in lengths])
        length = self.epsilon ** (1 / 3) / space.size(zeros_like(point))
        length /= jnp.where((share > 0) & (share < jnp.inf), share, 1)
        vector = select(jnp.isfinite(share), vector, zeros_like(vector))
        ahead, behind = (self.gradient(add_scaled(point, s * length, vector)) for s in (1, -1))
        return scaled(0.5 / length, subtract(ahead, behind))

    @property
    def _twice_differentiable(self) -> bool:
        """Whether JAX can push a tangent through the gradient, which callbacks do not allow."""
        program = self.function.program
        if program.twice_differentiable is None:
            stacks = self.space.stacks
            point = tuple(jax.ShapeDtypeStruct(x.shape, x.form.packed_dtype) for x in stacks)
            product = jax.make_jaxpr(lambda objective, x: jax.jvp(objective.gradient, (x,), (x,)))
            try:
                program.twice_differentiable = can_be_lowered(product(self, point))
            except (TypeError, ValueError, NotImplementedError):
                program.twice_differentiable = False
        return program.twice_differentiable
