"""The user's cost, seen as a function of packed points."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._values import static, value_class
from ..geometry.space import Space
from ..geometry.vectors import Vector
from ..tracing.programs import Traced


@value_class
class Objective:
    """A cost on a space. Its leaves are all the arrays that the cost reads."""

    function: Traced
    space: Space = static()
    has_aux: bool = static()

    def __call__(self, point: Vector) -> tuple[Array, Any]:
        output = self.function(self.space.unpack(point))
        value, aux = output if self.has_aux else (output, None)
        return jnp.asarray(value, self.dtype), aux

    @property
    def dtype(self) -> Any:
        outputs = self.function.program.outputs
        value = outputs[0] if self.has_aux else outputs
        return self.space.dtype if value.weak_type else value.dtype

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

    @property
    def twice_differentiable(self) -> bool:
        """Whether JAX can push a tangent through the gradient, which callbacks do not allow."""
        program = self.function.program
        if program.twice_differentiable is None:
            stacks = self.space.stacks
            point = tuple(jax.ShapeDtypeStruct(x.shape, x.form.packed_dtype) for x in stacks)
            product = jax.jit(lambda objective, x: jax.jvp(objective.gradient, (x,), (x,))[1])
            try:  # a custom_vjp refuses only when it is lowered
                product.lower(jax.eval_shape(lambda: self), point)
                program.twice_differentiable = True
            except (TypeError, ValueError, NotImplementedError):
                program.twice_differentiable = False
        return program.twice_differentiable
