"""Any optax optimiser, kept on the manifold."""

import functools

import jax
import jax.numpy as jnp
import optax
from jax import Array

from .._types import Mask, PyTree
from ..geometry.metrics import Euclidean, Metric
from ..geometry.retractions import Retraction
from .checks import check_drift, check_weights
from .clipping import bounded
from .frame import Frame, Proposal, step
from .inner import check_no_lookahead, checked_inner, converted_arguments, whitened_step
from .weights import Group, Weights, choose_retraction


def constrain(
    inner: optax.GradientTransformation,
    *,
    constrained: Mask = None,
    retraction: Retraction | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Give `inner` the Riemannian gradient, and retract the tangent part of its update.

    Free leaves pass through. The state is that of `inner`, with its moments
    in float32 for half-precision weights. They stay in the surrounding space, untransported.

    Weight decay is normal to the manifold, so it does nothing to an orthonormal leaf. In
    `parametrize` it pulls towards the start.

    A line search, such as that of `optax.lbfgs`, runs along the retraction: the extra arguments
    `value_fn`, `grad_fn` and `grad` are converted for it. Any other passes through.

    Args:
        inner: Any optax optimiser, including its learning rate.
        constrained: Which leaves are constrained, as for `minimize`. By default all are.
        retraction: The way back to the manifold; `Cayley()` by default.

    Returns:
        An optax optimiser, whose `update` needs the parameters.

    Example:
        >>> optimizer, U = sx.optim.constrain(optax.adamw(0.1)), jnp.eye(4, 2)
        >>> updates, state = optimizer.update(jnp.ones((4, 2)), optimizer.init(U), U)
        >>> print(sx.feasibility(optax.apply_updates(U, updates)) < 1e-5)
        True
    """
    inner, chosen = checked_inner(inner), choose_retraction(retraction)

    def widened(weights: Weights, params: PyTree) -> PyTree:
        arrays, leaves = weights.arrays, weights.leaves.items()
        narrow = {i: leaf for i, leaf in leaves if leaf.dtype != leaf.packed_dtype}
        return weights.replace(
            params, {i: arrays[i].astype(x.packed_dtype) for i, x in narrow.items()}
        )

    def init(params: PyTree) -> PyTree:
        check_no_lookahead(params)
        weights = Weights.of(params, constrained)
        check_weights(weights)
        return inner.init(widened(weights, params))

    def update(
        updates: PyTree, state: PyTree, params: PyTree = None, **extra_args: PyTree
    ) -> tuple[PyTree, PyTree]:
        weights = Weights.of(params, constrained)
        check_drift(weights)

        def riemannian(gradients: PyTree) -> PyTree:
            arrays = weights.arrays, weights.flatten(gradients)
            return weights.replace(gradients, weights.each_group(_project, None, *arrays))

        at_trial = functools.partial(_trial_point, weights, chosen)
        extra_args = converted_arguments(extra_args, at_trial, riemannian)
        steps, state = inner.update(
            riemannian(updates), state, widened(weights, params), **extra_args
        )
        moves = weights.each_group(_retract, chosen, weights.arrays, weights.flatten(steps))
        return weights.replace(steps, moves), state

    return optax.GradientTransformationExtraArgs(init, update)


def _trial_point(weights: Weights, retraction: Retraction, trial: PyTree) -> PyTree:
    """Retract the step to `trial`. The derivative is the projection on the tangent space there."""
    arrays, fixed = weights.flatten(trial), weights.flatten(jax.lax.stop_gradient(trial))
    steps = {i: fixed[i] - weights.arrays[i] for i in weights.leaves}
    moves, points = weights.each_group(_retract, retraction, weights.arrays, steps), {}
    for i, leaf in weights.leaves.items():
        V = weights.arrays[i] + moves[i]
        change = weights.metrics[i].tangent(leaf.fold(V), leaf.fold(arrays[i] - fixed[i]))
        points[i] = V + leaf.unfold(change).astype(V.dtype)
    return weights.replace(trial, points)


@jax.jit  # as is the next, for training loops that are not jitted
def _project(inputs: tuple[Group, None, list, list]) -> list:
    group, _, weights, gradients = inputs
    leaf = group.leaf
    points, gradients = list(map(leaf.fold, weights)), [bounded(leaf.fold(x)) for x in gradients]
    if all(isinstance(metric, Euclidean) for metric in group.metrics):
        Z = Frame.at(group.join(points)).resolve(group.join(gradients)).Z
    else:
        Z = group.join(group.each(lambda metric, U, G: metric.tangent(U, G), points, gradients))
    return list(map(leaf.unfold, group.split(Z)))


@jax.jit
def _retract(inputs: tuple[Group, Retraction, list, list]) -> list:
    group, retraction, weights, steps = inputs

    def convert(metric: Metric, U: Array, _: Array, X: Array) -> Array:
        return whitened_step(metric, U, bounded(X))

    def rule(frame: Frame, X: Array, *_: None) -> Proposal:
        return Proposal(frame.resolve(X), 1.0)

    return step(group, retraction, rule, convert, jnp.int32(0), (weights, steps, None, None))[0]
