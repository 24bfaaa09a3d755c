"""What `sgd`, `adam` and `muon` share: their state, and a rule's way through the parameters."""

import functools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from .._sharding import automatically
from .._types import Mask, PyTree, Scalar
from .._values import check_number
from ..geometry.leaves import Leaf
from ..geometry.metrics import Metric
from ..geometry.retractions import Retraction
from .boxes import with_axes, without_empty_boxes
from .checks import check_drift, check_weights
from .clipping import bounded
from .frame import Frame, Moment, Proposal, step
from .weights import Group, Weights, choose_retraction, refilled


class State(NamedTuple):
    """The state of these optimisers. Checkpoints hold it, so its layout must not change.

    `mu` and `nu` have the structure of the parameters, with `None` at free leaves, or are `None`
    if the optimiser does not use them.
    """

    count: Array  # type: ignore[assignment]
    mu: PyTree  # the momentum: tangent at the weights, in their shape, in at least float32
    nu: PyTree  # for each matrix the running mean of ‖∂G‖²/p, negated just after a spike
    free: PyTree  # the state of the plain optax optimiser, for the free leaves


class MomentumRule(Protocol):
    """Maps a gradient and the moments to a step."""

    @property
    def moments(self) -> int: ...

    def __call__(
        self, count: Array, rate: Array, frame: Frame, gradient: Array, mu: Moment, nu: Moment, /
    ) -> Proposal: ...


def optimiser(
    rule: MomentumRule,
    plain: optax.GradientTransformation,
    learning_rate: optax.ScalarOrSchedule,
    mu_dtype: DTypeLike | None,
    constrained: Mask,
    retraction: Retraction | None,
) -> optax.GradientTransformationExtraArgs:
    """Apply `rule` to the constrained leaves and `plain` to the others.

    The rule is a pytree. It keeps `rule.moments` of mu and nu, and is a `frame.Rule` once it has
    been given the count and the rate.
    """
    chosen = choose_retraction(retraction)
    if not callable(learning_rate):
        wanted = "a non-negative number or a schedule"
        check_number("learning_rate", real(learning_rate), wanted, lambda x: x >= 0)

    def only_free(weights: Weights, tree: PyTree) -> PyTree:
        return weights.replace(tree, dict.fromkeys(weights.leaves))

    def only_constrained(weights: Weights, values: dict[int, Array], moment: int) -> PyTree:
        return weights.only_constrained(values) if moment <= rule.moments else None

    def init(params: PyTree) -> State:
        weights = Weights.of(params, constrained)
        check_weights(weights)
        moments = {i: _zeros(x, weights.arrays[i], mu_dtype) for i, x in weights.leaves.items()}
        axes = map(_stack_axes, weights.leaves.values())
        state = State(
            count=jnp.zeros((), jnp.int32),
            mu=only_constrained(weights, {i: x[0] for i, x in moments.items()}, 1),
            nu=with_axes(only_constrained(weights, {i: x[1] for i, x in moments.items()}, 2), axes),
            free=plain.init(only_free(weights, params)),
        )
        return without_empty_boxes(state)

    def update(
        updates: PyTree, state: State, params: PyTree = None, **_: object
    ) -> tuple[PyTree, State]:
        weights = Weights.of(params, constrained)
        check_drift(weights)
        moments = [None if x is None else weights.by_position(x) for x in (state.mu, state.nu)]
        lists: list = [weights.flatten(params), weights.flatten(updates), *moments]
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        new: tuple[dict, dict, dict] = {}, {}, {}
        for group in weights.groups:
            arrays = tuple(map(group.of, lists))
            inputs = group, chosen, rule, state.count, real(rate), arrays
            parts = automatically(_step, inputs, like=(arrays[0], *arrays[2:]))
            for table, part in zip(new, parts, strict=True):
                table.update(zip(group.positions, part or (), strict=False))
        free_updates, free = only_free(weights, updates), state.free
        if len(weights.leaves) < len(weights.arrays):
            changes, free = plain.update(*without_empty_boxes((free_updates, free)))
            free_updates = refilled(free_updates, changes)
        mu, nu = ([table[i] for i in sorted(table)] for table in new[1:])
        following = State(optax.safe_increment(state.count), mu, nu, free)
        return weights.replace(free_updates, new[0]), refilled(state, following)

    return optax.GradientTransformationExtraArgs(init, update)


@jax.jit  # for training loops that are not jitted
def _step(inputs: tuple[Group, Retraction, MomentumRule, Array, Scalar, tuple]) -> tuple:
    group, retraction, rule, count, rate, arrays = inputs
    rate = real(rate, jnp.finfo(group.leaf.packed_dtype).dtype)

    def convert(metric: Metric, _: Array, V: Array, gradient: Array) -> Array:
        return bounded(metric.pull(V, gradient))

    return step(group, retraction, functools.partial(rule, count, rate), convert, count, arrays)


def _stack_axes(leaf: Leaf) -> tuple[int, ...]:
    return leaf.layout.stack_axes(leaf.shape) if leaf.layout else ()


def _zeros(leaf: Leaf, array: Array, mu_dtype: DTypeLike | None) -> tuple[Array, Array]:
    """Return mu and nu for a leaf, sharded as it is."""
    mu = jnp.zeros_like(
        array, leaf.packed_dtype if mu_dtype is None or leaf.is_complex else mu_dtype
    )
    nu = mu.real.sum(tuple(axis for axis in range(mu.ndim) if axis not in _stack_axes(leaf)))
    return mu, jnp.zeros_like(nu, jnp.finfo(leaf.packed_dtype).dtype)


def real(value: Scalar | None, dtype: DTypeLike | None = None) -> PyTree:
    """Drop the zero imaginary part that `optax.inject_hyperparams` adds for complex weights."""
    value = value.real if isinstance(value, Array) else value
    return value if dtype is None else jnp.asarray(value).astype(dtype)


def check_decay(name: str, value: Scalar) -> None:
    check_number(name, real(value), "at least 0 and below 1", lambda x: 0 <= x < 1)
