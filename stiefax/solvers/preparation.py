"""Check a user's cost and point, and trace the one on the other."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..geometry.points import warn_if_narrowed
from ..geometry.space import Space
from ..methods.objective import Objective
from ..tracing.programs import trace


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
