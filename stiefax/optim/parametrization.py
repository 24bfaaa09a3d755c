"""Any optax optimiser, on the coordinates of a fixed chart about the first weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from .._types import Mask, PyTree
from ..geometry.linalg import gram, matmul, safe_norms, scale, shortening
from ..geometry.metrics import Euclidean, Metric
from ..geometry.pivoted import longest_step
from ..geometry.retractions import Retraction
from .boxes import without_empty_boxes
from .checks import check_drift, check_weights
from .clipping import bounded
from .frame import Frame, without_drift
from .inner import check_no_lookahead, checked_inner, converted_arguments, whitened_step
from .weights import Group, Weights, choose_retraction, refilled


class ParametrizeState(NamedTuple):
    """Checkpoints hold this state, so its layout and this class's module must not change.

    The first two fields have the structure of the parameters, with `None` at free leaves. Each
    array has the shape of its weight, and at least float32.
    """

    origin: PyTree  # U₀
    coordinates: PyTree  # Z
    inner: PyTree  # the state of the optimiser of Z and of the free leaves


def parametrize(
    inner: optax.GradientTransformation,
    *,
    constrained: Mask = None,
    retraction: Retraction | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Let `inner` train the coordinates Z of U = retraction(U₀, Z), for the weight U₀ at `init`.

    Z has the shape of the weight and starts at zero; only its tangent part at U₀ counts. A square
    weight has it in the basis U₀, as in the usual U = U₀(I − A/2)⁻¹(I + A/2) with A = skew(Z).

    The model keeps U, and the state keeps U₀ and Z. Each update sets U from these, so call `init`
    again if you change a weight in any other way. Free leaves go to `inner` as they are.

    Weight decay pulls U towards U₀. A weight in half precision has Z as its float32 master.

    The chart does not cover the whole manifold. `Cayley` reaches no half turn from U₀, and `Polar`
    no quarter turn, and the steps shrink on the way there.

    As in optax, conjugate the gradients of complex weights before `update`.

    It is the trivialisation of Lezcano-Casado (2019), with a base point that stays fixed.

    Args:
        inner: Any optax optimiser, including its learning rate. The extra arguments `value_fn`,
            `grad_fn` and `grad` are converted to Z for it.
        constrained: Which leaves are constrained, as for `minimize`. By default all are.
        retraction: The chart; `Cayley()` by default, which is also much the fastest.

    Returns:
        An optax optimiser, whose `update` needs the parameters.

    Example:
        >>> optimizer, U = sx.optim.parametrize(optax.adamw(0.1)), jnp.eye(4)
        >>> updates, state = optimizer.update(jnp.tri(4), optimizer.init(U), U)
        >>> print(sx.feasibility(optax.apply_updates(U, updates)) < 1e-5)
        True
    """
    inner, chosen = checked_inner(inner), choose_retraction(retraction)

    def init(params: PyTree) -> ParametrizeState:
        check_no_lookahead(params)
        weights = Weights.of(params, constrained)
        check_weights(weights)
        origins = weights.each_group(_origins, None, weights.arrays)
        zeros = {i: jnp.zeros_like(U) for i, U in origins.items()}
        chart = without_empty_boxes(tuple(map(weights.only_constrained, (origins, zeros))))
        # Some optimisers keep the arrays that they get, and no buffer can be donated twice.
        variables = weights.replace(params, {i: jnp.zeros_like(Z) for i, Z in zeros.items()})
        return ParametrizeState(*chart, inner.init(variables))  # type: ignore[call-arg]

    def update(
        updates: PyTree, state: ParametrizeState, params: PyTree = None, **extra_args: PyTree
    ) -> tuple[PyTree, ParametrizeState]:
        weights = Weights.of(params, constrained)
        check_drift(weights)
        origins, coordinates = map(weights.by_position, (state.origin, state.coordinates))

        def in_coordinates(gradients: PyTree) -> PyTree:
            arrays = origins, coordinates, weights.arrays, weights.flatten(gradients)
            return weights.replace(gradients, weights.each_group(_gradients, chosen, *arrays))

        def at(trial: PyTree) -> PyTree:
            points = weights.each_group(_points, chosen, origins, weights.flatten(trial))
            return weights.replace(trial, points)

        variables = weights.replace(params, coordinates)
        extra_args = converted_arguments(extra_args, at, in_coordinates)
        steps, rest = inner.update(in_coordinates(updates), state.inner, variables, **extra_args)
        changes = weights.flatten(steps)
        moved = {i: Z + changes[i].astype(Z.dtype) for i, Z in coordinates.items()}
        points = weights.each_group(_points, chosen, origins, moved)
        moves = {i: U - weights.arrays[i] for i, U in points.items()}
        following = state._replace(coordinates=refilled(state.coordinates, moved), inner=rest)
        return weights.replace(steps, moves), following

    return optax.GradientTransformationExtraArgs(init, update)


def _whitened(group: Group, weights: list) -> Array:
    return group.join(group.each(lambda metric, U: metric.whiten(group.leaf.fold(U)), weights))


def _coloured(group: Group, V: Array) -> list:
    return group.each(lambda metric, V: group.leaf.unfold(metric.colour(V)), group.split(V))


def _step(group: Group, origins: list, coordinates: list) -> Array:
    """Return the coordinates as one stack, for the chart about the orthonormal V."""

    def whitened(metric: Metric, U: Array, Z: Array) -> Array:
        if U.shape[-2] > U.shape[-1] or isinstance(metric, Euclidean):
            return whitened_step(metric, U, Z)
        V = metric.whiten(U)
        return gram(V, whitened_step(metric, U, matmul(V, Z)))

    folded = (map(group.leaf.fold, arrays) for arrays in (origins, coordinates))
    X = group.join(group.each(whitened, *folded))
    return scale(shortening(safe_norms(X), longest_step(X)), X)


@jax.jit  # as are the next two, for training loops that are not jitted
def _origins(inputs: tuple[Group, None, list]) -> list:
    group, _, weights = inputs
    return _coloured(group, without_drift(_whitened(group, weights)))


@jax.jit
def _points(inputs: tuple[Group, Retraction, list, list]) -> list:
    """Return the weights at these coordinates. A rank-deficient origin stays as it is."""
    group, retraction, origins, coordinates = inputs
    V0 = without_drift(_whitened(group, origins))
    V = without_drift(retraction.chart(V0, _step(group, origins, coordinates)))
    points = _coloured(group, jnp.where(Frame.at(V0).is_near, V, V0))
    return [U.astype(group.leaf.dtype) for U in points]


@jax.jit
def _gradients(inputs: tuple[Group, Retraction, list, list, list, list]) -> list:
    """Apply the chain rule from U to V, through the chart, and from the step to Z."""
    group, retraction, origins, coordinates, weights, gradients = inputs

    def in_whitened(metric: Metric, V: Array, gradient: Array) -> Array:
        # The plain chain rule, where `Scaled` has a direction of its own for a step on V.
        return Metric.pull(metric, V, bounded(group.leaf.fold(gradient)))

    V0, V = without_drift(_whitened(group, origins)), _whitened(group, weights)
    G = group.join(group.each(in_whitened, group.split(V), gradients))
    X, pull_back = jax.vjp(lambda Z: _step(group, origins, Z), coordinates)
    in_step = jnp.where(Frame.at(V).is_near, retraction.chart_gradient(V0, X, V, G), 0)
    return [Z.conj() for Z in pull_back(in_step.conj())[0]]
