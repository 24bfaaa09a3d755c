"""The user's cost: checked, traced, and seen as a function of packed points."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .._values import static, value_class
from ..geometry.points import warn_if_narrowed
from ..geometry.space import Space
from ..geometry.vectors import Vector
from .tracing import Traced, trace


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

    def differentiate(self, point: Vector) -> tuple[Array, Any, Vector]:
        """Return the value, the auxiliary output and ∇G, the direction of steepest ascent."""
        (value, aux), gradient = jax.value_and_grad(self, has_aux=True)(point)
        return value, aux, tuple(g.conj() for g in gradient)

    def gradient(self, point: Vector) -> Vector:
        return self.differentiate(point)[2]


def prepare(
    cost: Callable,
    point: Any,
    args: Any,
    constrained: Any,
    has_aux: bool = False,
    name: str = "x0",
    batched: bool = False,
) -> tuple[Objective, list]:
    """Check a user's cost and point. Return the objective, and the arrays of the point."""
    if not callable(cost):
        raise TypeError(f"cost must be a function of the point, but it is a {type(cost).__name__}.")
    space, arrays = Space.describe(point, constrained, name, batched)
    for leaf in space.leaves:
        if leaf.dtype != leaf.packed_dtype:
            raise TypeError(
                f"{name}{leaf.path} is {leaf.dtype}, which is too coarse to hold a solution. "
                "Convert it with .astype('float32'), or train it with stiefax.optim."
            )
    warn_if_narrowed(jax.tree.leaves(point), name)
    try:
        function = trace(cost, (space.example,), args if isinstance(args, tuple) else (args,))
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            "The cost calls NumPy on a JAX value, so JAX cannot differentiate it. "
            "Use jax.numpy in place of numpy, or see stiefax.with_gradient."
        ) from error
    except jax.errors.ConcretizationTypeError as error:
        raise TypeError(
            "The cost needs the concrete value of an array or float, as `if`, float() and math.* "
            "do. Use jax.numpy and jnp.where instead, or close over a value that is fixed."
        ) from error
    _check_output(function.program.outputs, has_aux)
    return Objective(function, space, bool(has_aux)), arrays


def _check_output(output: Any, has_aux: bool) -> None:
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not is_pair:
        raise TypeError("With has_aux=True the cost must return a pair (value, aux).")
    value = output[0] if has_aux else output
    if not isinstance(value, jax.ShapeDtypeStruct):
        hint = " If the second item is auxiliary, pass has_aux=True." if is_pair else ""
        raise TypeError(f"The cost must return one scalar, not a {type(value).__name__}.{hint}")
    if value.shape != ():
        raise ValueError(
            f"The cost must return a scalar, but it returns shape {value.shape}. "
            "Reduce it, for example with jnp.sum."
        )
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(
            "The cost must return a real number, but it returns a complex one. "
            "Take jnp.real or jnp.abs of it."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"The cost must return a real floating-point number, but it returns {value.dtype}. "
            "An integer has no gradient: compute the cost in floats."
        )


def with_gradient(value_and_gradient: Callable) -> Callable:
    """Make a cost from a function that returns its own value and Euclidean gradient.

    Args:
        value_and_gradient: Maps `(point, *args)` to `(value, gradient)`, as
            `jax.value_and_grad(cost)` would. To run NumPy code, call it in `jax.pure_callback`.

    Returns:
        A cost for any function of stiefax. Make it once, so that it is compiled once.
    """
    return jax.tree_util.Partial(_own_gradient_cost, _as_pytree(value_and_gradient))


def _as_pytree(function: Callable) -> Callable:
    return jax.tree_util.Partial(function) if jax.tree.leaves(function) == [function] else function


def _own_gradient_cost(value_and_gradient: Callable, point: Any, *args: Any) -> Array:
    space, _ = Space.describe(point, False)
    function = trace(value_and_gradient, (space.example,), args)
    outputs = function.program.outputs
    if not (isinstance(outputs, tuple | list) and len(outputs) == 2):
        raise TypeError("The function given to with_gradient must return (value, gradient).")
    return _own_value(point, function)


@jax.custom_jvp
def _own_value(point: Any, function: Traced) -> Array:
    return function(point)[0]


def _own_value_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (point, function), (point_change, data_change) = primals, tangents
    value, gradient = function(point)
    space, _ = Space.describe(point, False)
    change = jnp.zeros_like(value)
    pairs = zip(
        space.pack_like(gradient, "the gradient"), jax.tree.leaves(point_change), strict=True
    )
    for g, dx in pairs:
        if not isinstance(dx, SymbolicZero):
            change += jnp.sum(g.reshape(dx.shape) * dx).real.astype(value.dtype)
    of_data, data, changes = perturbed(lambda function: function(point)[0], function, data_change)
    if data:
        change += jax.jvp(of_data, (data,), (changes,))[1]
    return value, change


_own_value.defjvp(_own_value_jvp, symbolic_zeros=True)


def perturbed(function: Callable, tree: Any, changes: Any) -> tuple[Callable, list, list]:
    """Restrict a function of `tree` to the leaves whose change is not a symbolic zero.

    Returns the restricted function, those leaves and their changes.
    """
    leaves, structure = jax.tree.flatten(tree)
    moving = {
        index: change
        for index, change in enumerate(jax.tree.leaves(changes))
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    }

    def restricted(values: list) -> Any:
        new = dict(zip(moving, values, strict=True))
        return function(
            jax.tree.unflatten(structure, [new.get(i, x) for i, x in enumerate(leaves)])
        )

    return restricted, [leaves[index] for index in moving], list(moving.values())
