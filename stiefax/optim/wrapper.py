"""Any optax optimiser, kept on the manifold."""

from typing import Any

import optax
from jax import Array

from ..geometry.leaves import Leaf
from ..geometry.retractions import Retraction
from .frame import Frame
from .weights import Weights, choose_retraction


def constrain(
    inner: optax.GradientTransformation,
    *,
    constrained: Any = None,
    retraction: Retraction | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Give `inner` the embedded gradient, and retract the tangent part of its update.

    Free leaves and extra arguments pass through. The state is that of `inner`, with its moments
    in float32 for half-precision weights. They stay in the surrounding space, untransported.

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
        return weights.replace(params, {i: x.unpack(x.pack(arrays[i])) for i, x in narrow.items()})

    def retract(frame: Frame, step: Any) -> Array:
        return frame.move(chosen, frame.resolve(frame.leaf.pack(step)), 1.0)[0]

    def init(params: Any) -> Any:
        weights = Weights.of(params, constrained)
        weights.check_orthonormal()
        return inner.init(widened(weights, params))

    def update(updates: Any, state: Any, params: Any = None, **extra_args: Any) -> tuple[Any, Any]:
        weights = Weights.of(params, constrained)
        gradients, frames, embedded = weights.flatten(updates), {}, {}
        for i, leaf in weights.leaves.items():
            arrays = weights.arrays[i], gradients[i]
            frames[i], embedded[i] = _embed(leaf, *arrays)
        updates, state = inner.update(
            weights.replace(updates, embedded), state, widened(weights, params), **extra_args
        )
        steps = weights.flatten(updates)
        moves = {i: retract(frame, steps[i]) for i, frame in frames.items()}
        return weights.replace(updates, moves), state

    return optax.GradientTransformationExtraArgs(init, update)


def _embed(leaf: Leaf, U: Any, gradient: Any) -> tuple[Frame, Array]:
    frame = Frame.at(leaf, U)
    return frame, leaf.unpack(frame.resolve(leaf.pack(gradient)).Z)
