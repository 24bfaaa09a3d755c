"""Any optax optimiser, kept on the manifold."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from .._sharding import automatically
from ..geometry.linalg import scale, squared_norms
from ..geometry.metrics import Euclidean, Metric
from ..geometry.retractions import Retraction
from .checks import check_moved, check_weights
from .frame import Frame, Stride, step
from .spikes import bounded, taming
from .weights import Group, Weights, choose_retraction


def constrain(
    inner: optax.GradientTransformation,
    *,
    constrained: Any = None,
    retraction: Retraction | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Give `inner` the embedded gradient, and retract the tangent part of its update.

    Free leaves and extra arguments pass through. The state is that of `inner`, with its moments
    in float32 for half-precision weights. They stay in the surrounding space, untransported.

    If `inner` begins with Adam's scaling, as `optax.adamw` does, spikes are cut as in `adam`.

    Args:
        inner: Any optax optimiser, including its learning rate.
        constrained: Which leaves are constrained, as for `minimize`. By default all are.
        retraction: The way back to the manifold; `Cayley()` by default.
    """
    if not (hasattr(inner, "init") and hasattr(inner, "update")):
        raise TypeError(f"inner must be an optimiser such as optax.adamw(1e-3), not {inner!r}.")
    inner, chosen = optax.with_extra_args_support(inner), choose_retraction(retraction)

    def widened(weights: Weights, params: Any) -> Any:
        arrays, leaves = weights.arrays, weights.leaves.items()
        narrow = {i: leaf for i, leaf in leaves if leaf.dtype != leaf.packed_dtype}
        return weights.replace(
            params, {i: arrays[i].astype(x.packed_dtype) for i, x in narrow.items()}
        )

    def init(params: Any) -> Any:
        weights = Weights.of(params, constrained)
        check_weights(weights)
        return inner.init(widened(weights, params))

    def update(updates: Any, state: Any, params: Any = None, **extra_args: Any) -> tuple[Any, Any]:
        weights = Weights.of(params, constrained)
        groups, gradients = weights.groups, weights.flatten(updates)
        embedded: dict[int, Array] = {}
        moves: dict[int, Array] = {}
        count, nus = _second_moments(weights, state)
        for group in groups:
            arrays = group.of(weights.arrays)
            inputs: tuple = group, arrays, group.of(gradients), count, group.of(nus)
            embedded.update(
                zip(group.positions, automatically(_embed, inputs, like=arrays), strict=True)
            )
        updates, state = inner.update(
            weights.replace(updates, embedded), state, widened(weights, params), **extra_args
        )
        steps = weights.flatten(updates)
        counts = [x for x in jax.tree.leaves(state) if _is_count(x)]
        for group in groups:
            arrays = group.of(weights.arrays)
            inputs = group, chosen, counts[:1], arrays, group.of(steps)
            changes, stuck = automatically(_retract, inputs, like=(arrays, 0))
            check_moved(weights, group.positions, stuck)
            moves.update(zip(group.positions, changes, strict=True))
        return weights.replace(updates, moves), state

    return optax.GradientTransformationExtraArgs(init, update)


def _is_count(leaf: Any) -> bool:
    return isinstance(leaf, Array | np.ndarray) and leaf.shape == () and leaf.dtype == jnp.int32


def _second_moments(weights: Weights, state: Any) -> tuple[Any, list | None]:
    """Return Adam's count and second moments, if Adam is the first to see the gradient."""
    while type(state) is tuple and state:
        state = state[0]
    if isinstance(state, optax.ScaleByAdamState):
        return state.count, weights.flatten(state.nu)
    return None, None


@jax.jit  # as is the next, for training loops that are not jitted
def _embed(inputs: tuple) -> list:
    group, weights, gradients, count, nus = inputs
    leaf = group.leaf
    points, gradients = list(map(leaf.fold, weights)), [bounded(leaf.fold(x)) for x in gradients]
    if all(isinstance(metric, Euclidean) for metric in group.metrics):
        Z = Frame.at(group.join(points)).resolve(group.join(gradients)).Z
    else:
        Z = group.join(group.each(lambda metric, U, G: metric.tangent(U, G), points, gradients))
    if nus is not None:
        # The slowest decay in common use gives the largest estimate of the usual square.
        total = group.join([leaf.fold(x).real.sum((-2, -1), keepdims=True) for x in nus])
        usual = total / (1 - 0.999 ** jnp.maximum(count, 1).astype(total.dtype))
        Z = scale(taming(squared_norms(Z), usual), Z)
    return list(map(leaf.unfold, group.split(Z)))


@jax.jit
def _retract(inputs: tuple[Group, Retraction, list, list, list]) -> tuple[list, Array]:
    group, retraction, counts, weights, steps = inputs

    def convert(metric: Metric, U: Array, _: Array, X: Array) -> Array:
        X = bounded(X)
        return X if isinstance(metric, Euclidean) else metric.lower(U, metric.tangent(U, X))

    def rule(frame: Frame, X: Array, *_: None) -> Stride:
        return Stride(frame.resolve(X), 1.0)

    seed = counts[0] if counts else jnp.int32(0)
    changes, *_, stuck = step(group, retraction, rule, convert, seed, (weights, steps, None, None))
    return changes, stuck
