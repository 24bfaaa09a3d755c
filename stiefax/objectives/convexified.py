"""The Hessian of a cost without the negative curvature of its entrywise functions.

For y = ρ(z) the Hessian has the term ȳ·ρ″(z)·∇z∇zᵀ, where ȳ is the cost's derivative in y. Here it
is left out wherever it is negative. For a robust loss of squared residuals that gives the matrix of
iteratively reweighted least squares (Triggs, McLauchlan, Hartley and Fitzgibbon, 2000).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..geometry.vectors import Vector, conjugate
from ..tracing.hints import hint
from ..tracing.host import staged
from ..tracing.interpreter import bind, evaluate
from ..tracing.jaxprs import Equation, callee, can_be_lowered, name_of
from .objective import Objective, TracedCost

_ENTRYWISE = {"log", "log1p", "sqrt", "rsqrt", "exp", "expm1", "atan", "tanh", "cos", "sin", "pow"}


@hint(otherwise=False)
def can_be_convexified(objective: Objective) -> bool:
    if type(objective) is not TracedCost or not objective.has_hessian:
        return False
    program = objective.function.program
    if program.degree.value <= 2 or not program.operations & {*_ENTRYWISE, "div"}:
        return False
    point = objective.space.packed_example
    return can_be_lowered(jax.make_jaxpr(convexified_product)(objective, point, point))


@staged
def convexified_product(objective: Objective, point: Vector, vector: Vector) -> Vector:
    assert isinstance(objective, TracedCost)
    function, space = objective.function, objective.space

    def cost(point: Vector) -> Array:
        inputs = [*function.data, *jax.tree.leaves(space.unpack(point))]
        return evaluate(function.program.jaxpr, inputs, _rule)[0]

    return jax.jvp(lambda x: conjugate(jax.grad(cost)(x)), (point,), (vector,))[1]


def _rule(equation: Equation, inputs: list) -> list:
    name = name_of(equation)
    if not name.startswith("custom_") and (program := callee(equation)):
        return evaluate(program, inputs, _rule)
    if not all(jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in inputs):
        return bind(equation, inputs)
    if name == "div":  # a quotient is indefinite in its two operands, so take it to first order
        x, y = map(lax.stop_gradient, inputs)
        return [inputs[0] / y - x / y * (inputs[1] - y) / y]
    if name in _ENTRYWISE and jnp.shape(inputs[0]) == equation.outvars[0].aval.shape:
        return [_without_concavity(lambda z, *rest: bind(equation, [z, *rest])[0], *inputs)]
    return bind(equation, inputs)


def _without_concavity(function: Callable[..., Array], z: Array, *rest: Array) -> Array:
    def slope(z: Array, rest: tuple) -> Array:
        return jax.jvp(lambda z: function(z, *rest), (z,), (jnp.ones_like(z),))[1]

    def backward(inputs: tuple, weight: Array) -> tuple:
        z, rest = inputs
        curvature = jax.jvp(lambda z: slope(z, rest), (z,), (jnp.ones_like(z),))[1]
        return weight * slope(
            jnp.where(weight * curvature < 0, lax.stop_gradient(z), z), rest
        ), None

    clipped = jax.custom_vjp(lambda z, rest: function(z, *rest))
    clipped.defvjp(lambda z, rest: (function(z, *rest), (z, rest)), backward)
    return clipped(z, rest)
