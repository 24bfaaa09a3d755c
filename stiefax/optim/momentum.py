"""SGD and Adam whose momentum travels with the point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from .._values import check_number
from ..geometry.leaves import Leaf
from ..geometry.linalg import scale, squared_norms
from ..geometry.retractions import Retraction
from ..geometry.stiefel import Resolved
from .frame import Frame
from .weights import Weights, choose_retraction


class State(NamedTuple):
    """The state of `sgd` and `adam`. Checkpoints hold it, so its layout must not change.

    `mu` and `nu` have the structure of the parameters, with `None` at free leaves, or are `None`
    if the optimiser does not use them.
    """

    count: Array  # type: ignore[assignment]
    mu: Any  # the momentum: tangent at the weights, in their shape, in at least float32
    nu: Any  # the running mean of ‖∂G‖²/p: one number for each matrix
    free: Any  # the state of the plain optax optimiser, for the free leaves


# Maps (count, frame, ∇G, mu, nu) of one packed leaf to a direction of ascent, its factor, mu and
# nu. The old mu is tangent, so a rule may blend ∇G into it first and project once.
_Rule = Callable[[Array, Frame, Array, Any, Any], tuple[Resolved, Any, Any, Any]]


def sgd(
    learning_rate: optax.ScalarOrSchedule,
    momentum: Any = None,
    nesterov: bool = False,
    *,
    constrained: Any = None,
    retraction: Retraction | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Stochastic gradient descent on the manifold. Free leaves get `optax.sgd`.

    As in optax, conjugate the gradients of complex weights before `update`.

    Args:
        learning_rate: A number or an optax schedule.
        momentum: The decay of the momentum, or `None` for none.
        nesterov: Whether to use Nesterov's momentum.
        constrained: Which leaves are constrained, as for `minimize`. By default all are.
        retraction: The way back to the manifold; `Cayley()` by default.
    """
    if momentum is not None:
        _check_decay("momentum", momentum)

    def rule(count: Array, frame: Frame, gradient: Array, mu: Any, nu: None) -> tuple:
        if momentum is None:
            return frame.resolve(gradient), 1.0, None, None
        blend = frame.resolve(gradient + scale(_real(momentum), mu))
        if not nesterov:
            return blend, 1.0, blend.Z, None
        return frame.resolve(gradient + scale(_real(momentum), blend.Z)), 1.0, blend.Z, None

    plain = optax.sgd(learning_rate, momentum, nesterov)
    moments = int(momentum is not None)
    return _optimiser(rule, moments, plain, learning_rate, constrained, retraction)


def adam(
    learning_rate: optax.ScalarOrSchedule,
    b1: Any = 0.9,
    b2: Any = 0.999,
    eps: Any = 1e-8,
    *,
    constrained: Any = None,
    retraction: Retraction | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Adam on the manifold. Free leaves get `optax.adam`.

    A constrained matrix keeps one second moment: ‖∂G‖²/p, the mean over its p unit vectors.
    Dividing by one number leaves the step tangent and independent of the coordinates, and with this
    one each vector turns by about `learning_rate` radians, whatever the size of the matrix. For a
    moment per entry, use `constrain(optax.adam(...))`.

    As in optax, conjugate the gradients of complex weights before `update`.

    Args:
        learning_rate: A number or an optax schedule.
        b1: The decay of the momentum.
        b2: The decay of the second moment.
        eps: Added to the root of the second moment.
        constrained: Which leaves are constrained, as for `minimize`. By default all are.
        retraction: The way back to the manifold; `Cayley()` by default.
    """
    _check_decay("b1", b1)
    _check_decay("b2", b2)
    check_number("eps", _real(eps), "a non-negative number", lambda x: x >= 0)

    def rule(count: Array, frame: Frame, gradient: Array, mu: Array, nu: Array) -> tuple:
        first, second, offset, t = (_real(x, nu.dtype) for x in (b1, b2, eps, count + 1))
        blend = frame.resolve(scale(first, mu) + scale(1 - first, gradient))
        embedded = scale(1 / (1 - first), blend.Z - scale(first, mu))
        square = squared_norms(embedded)[..., 0, 0] / gradient.shape[-1]
        nu = second * nu + (1 - second) * square
        divisor = (1 - first**t) * (jnp.sqrt(nu / (1 - second**t)) + offset)
        return blend, 1 / jnp.where(divisor == 0, 1, divisor)[..., None, None], blend.Z, nu

    plain = optax.adam(learning_rate, b1, b2, eps)
    return _optimiser(rule, 2, plain, learning_rate, constrained, retraction)


def _optimiser(
    rule: _Rule,
    moments: int,
    plain: optax.GradientTransformation,
    learning_rate: Any,
    constrained: Any,
    retraction: Retraction | None,
) -> optax.GradientTransformationExtraArgs:
    """Apply `rule`, which keeps this many moments, to constrained leaves and `plain` to others."""
    chosen = choose_retraction(retraction)
    if not callable(learning_rate):
        wanted = "a non-negative number or a schedule"
        check_number("learning_rate", _real(learning_rate), wanted, lambda x: x >= 0)

    def only_free(weights: Weights, tree: Any) -> Any:
        return weights.replace(tree, dict.fromkeys(weights.leaves))

    def only_constrained(weights: Weights, values: dict[int, Any], moment: int) -> Any:
        leaves = (values.get(i) for i in range(len(weights.arrays)))
        return weights.structure.unflatten(leaves) if moment <= moments else None

    def init(params: Any) -> State:
        weights = Weights.of(params, constrained)
        weights.check_orthonormal()
        forms = weights.leaves.items()
        mu = {i: jnp.zeros_like(weights.arrays[i], x.packed_dtype) for i, x in forms}
        nu = {i: jnp.zeros(x.packed_shape[:-2], jnp.finfo(x.packed_dtype).dtype) for i, x in forms}
        return State(
            count=jnp.zeros((), jnp.int32),
            mu=only_constrained(weights, mu, 1),
            nu=only_constrained(weights, nu, 2),
            free=plain.init(only_free(weights, params)),
        )

    def step(leaf: Leaf, rate: Any, count: Array, U: Any, gradient: Any, mu: Any, nu: Any) -> tuple:
        frame, mu = Frame.at(leaf, U), None if mu is None else leaf.pack(mu)
        ascent, factor, mu, nu = rule(count, frame, leaf.pack(gradient), mu, nu)
        length = -_real(rate, frame.error.dtype) * factor
        move, mu = frame.move(chosen, ascent, length, mu, carry=mu is ascent.Z)
        return move, None if mu is None else leaf.unpack(mu), nu

    def update(updates: Any, state: State, params: Any = None, **_: Any) -> tuple[Any, State]:
        weights = Weights.of(params, constrained)
        gradients = weights.flatten(updates)
        mus, nus = (weights.flatten(x) if x is not None else None for x in (state.mu, state.nu))
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        moves, new_mu, new_nu = {}, {}, {}
        for i, leaf in weights.leaves.items():
            arrays = weights.arrays[i], gradients[i], mus and mus[i], nus and nus[i]
            moves[i], new_mu[i], new_nu[i] = step(leaf, rate, state.count, *arrays)
        free_updates, free = only_free(weights, updates), state.free
        if len(weights.leaves) < len(weights.arrays):
            free_updates, free = plain.update(free_updates, free)
        return weights.replace(free_updates, moves), State(
            count=optax.safe_increment(state.count),
            mu=only_constrained(weights, new_mu, 1),
            nu=only_constrained(weights, new_nu, 2),
            free=free,
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _real(value: Any, dtype: Any = None) -> Any:
    """Drop the zero imaginary part that `optax.inject_hyperparams` adds for complex weights."""
    value = value.real if isinstance(value, Array) else value
    return value if dtype is None else jnp.asarray(value).astype(dtype)


def _check_decay(name: str, value: Any) -> None:
    check_number(name, _real(value), "at least 0 and below 1", lambda x: 0 <= x < 1)
