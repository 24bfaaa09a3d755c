"""What `constrain` and `parametrize` share in their dealings with the optimiser that they wrap."""

import functools
from collections.abc import Callable

import jax
import optax
from jax import Array

from .._types import PyTree
from ..geometry.metrics import Euclidean, Metric


def checked_inner(inner: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    if not (hasattr(inner, "init") and hasattr(inner, "update")):
        raise TypeError(f"inner must be an optimiser such as optax.adamw(1e-3), not {inner!r}.")
    return optax.with_extra_args_support(inner)


def check_no_lookahead(params: PyTree) -> None:
    if isinstance(params, optax.LookaheadParams):
        raise TypeError(
            "optax.lookahead cannot be constrained: it averages two sets of weights, and their "
            "average is not orthonormal. Constrain its fast optimiser alone, without the lookahead."
        )


def whitened_step(metric: Metric, U: Array, X: Array) -> Array:
    """Return the change of the orthonormal V for a step X of U, up to a part normal at V."""
    return X if isinstance(metric, Euclidean) else metric.lower(U, metric.tangent(U, X))


def converted_arguments(
    extra_args: dict[str, PyTree],
    to_weights: Callable[[PyTree], PyTree],
    convert_gradient: Callable[[PyTree], PyTree],
) -> dict[str, PyTree]:
    """Express the cost and the gradient, which line searches and SAM take, in inner's variables.

    `to_weights` maps a trial of these variables to the model's weights, and is differentiable.
    """

    def value_fn(trial: PyTree, *args: PyTree, **kwargs: PyTree) -> Array:
        return extra_args["value_fn"](to_weights(trial), *args, **kwargs)

    def grad_fn(trial: PyTree, *args: PyTree, **kwargs: PyTree) -> PyTree:
        point, pull_back = jax.vjp(to_weights, trial)
        gradient = extra_args["grad_fn"](point, *args, **kwargs)
        return optax.tree.conj(pull_back(optax.tree.conj(gradient))[0])

    converted = dict(extra_args)
    for name, function in ("value_fn", value_fn), ("grad_fn", grad_fn):
        if extra_args.get(name) is not None:
            converted[name] = functools.wraps(extra_args[name])(function)  # optax reads signatures
    if "grad" in extra_args:
        converted["grad"] = convert_gradient(extra_args["grad"])
    return converted
