"""SGD and Adam whose momentum travels with the point."""

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from .. import _arrays as xp
from .._types import Mask, Scalar
from .._values import check_number, static, value_class
from ..geometry.linalg import gram, is_thin, scale, shortening, skew, squared_norms
from ..geometry.pivoted import longest_step
from ..geometry.retractions import Retraction
from ..geometry.stiefel import Resolved
from .clipping import clip_factor, first_clip_factor
from .frame import Frame, Proposal
from .momentum import check_decay, optimiser, real


def sgd(
    learning_rate: optax.ScalarOrSchedule,
    momentum: Scalar | None = None,
    nesterov: bool = False,
    accumulator_dtype: DTypeLike | None = None,
    *,
    constrained: Mask = None,
    retraction: Retraction | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Stochastic gradient descent on the manifold. Free leaves get `optax.sgd`.

    As in optax, conjugate the gradients of complex weights before `update`.

    See Bonnabel (2013), and Li, Li and Todorovic (2020) for the momentum.

    Args:
        learning_rate: A number or an optax schedule.
        momentum: The decay of the momentum, or `None` for none.
        nesterov: Whether to use Nesterov's momentum.
        accumulator_dtype: The dtype in which the momentum is stored.
        constrained: Which leaves are constrained, as for `minimize`. By default all are.
        retraction: The way back to the manifold; `Cayley()` by default.

    Returns:
        An optax transformation, whose `update` needs the parameters.

    Example:
        >>> optimizer, U = sx.optim.sgd(0.1), jnp.eye(4, 2)
        >>> updates, state = optimizer.update(jnp.ones((4, 2)), optimizer.init(U), U)
        >>> print(sx.feasibility(optax.apply_updates(U, updates)) < 1e-5)
        True
    """
    if momentum is not None:
        check_decay("momentum", momentum)
    plain = optax.sgd(learning_rate, momentum, nesterov, accumulator_dtype)
    rule = _Sgd(real(momentum), bool(nesterov))
    return optimiser(rule, plain, learning_rate, accumulator_dtype, constrained, retraction)


@value_class
class _Sgd:
    momentum: Scalar
    nesterov: bool = static()

    @property
    def moments(self) -> int:
        return int(self.momentum is not None)

    def __call__(
        self, count: Array, rate: Array, frame: Frame, gradient: Array, mu: Array, _: None
    ) -> Proposal:
        if self.momentum is None:
            return Proposal(frame.resolve(gradient), -rate)
        # The steps are cut short, but a spike in the momentum would take long to fade.
        cut = shortening(jnp.abs(rate) * jnp.sqrt(squared_norms(mu)), longest_step(mu))
        blend = frame.resolve(gradient + scale(cut * real(self.momentum, cut.dtype), mu))
        ascent = frame.resolve(gradient + scale(self.momentum, blend.Z)) if self.nesterov else blend
        return Proposal(ascent, -rate, blend.Z)


def adam(
    learning_rate: optax.ScalarOrSchedule,
    b1: Scalar = 0.9,
    b2: Scalar = 0.999,
    eps: Scalar = 1e-8,
    eps_root: Scalar | None = None,
    mu_dtype: DTypeLike | None = None,
    *,
    nesterov: bool = False,
    clip: bool = True,
    constrained: Mask = None,
    retraction: Retraction | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Adam on the manifold. Free leaves get `optax.adam`.

    A constrained matrix keeps one second moment: ‖∂G‖²/p, the mean over its p unit vectors.
    Dividing by one number leaves the step tangent and independent of the coordinates, and with this
    one each vector turns by about `learning_rate` radians, whatever the size of the matrix. So for
    the steps of `optax.adam(rate)` on vectors of n entries, pass rate·√n. To keep your rate, and
    a moment for each entry, use `constrain(optax.adam(rate))`.

    One spike in that single moment would shorten the steps of the whole matrix for a long time. So
    a gradient over 30 times as long as usual is cut down to 3 times. If the next one is as large,
    they are no spikes, and it is taken whole.

    As in optax, conjugate the gradients of complex weights before `update`.

    See Bécigneul and Ganea (2019).

    Args:
        learning_rate: A number or an optax schedule.
        b1: The decay of the momentum.
        b2: The decay of the second moment.
        eps: Added to the root of the second moment.
        eps_root: Added to the second moment under the root; `None` stands for 0.
        mu_dtype: The dtype in which the momentum is stored.
        nesterov: Whether to use Nesterov's momentum, as `optax.nadam` does.
        clip: Whether spikes are cut.
        constrained: Which leaves are constrained, as for `minimize`. By default all are.
        retraction: The way back to the manifold; `Cayley()` by default.

    Returns:
        An optax transformation, whose `update` needs the parameters.

    Example:
        >>> optimizer, U = sx.optim.adam(0.1), jnp.eye(4, 2)
        >>> updates, state = optimizer.update(jnp.ones((4, 2)), optimizer.init(U), U)
        >>> print(sx.feasibility(optax.apply_updates(U, updates)) < 1e-5)
        True
    """
    check_decay("b1", b1)
    check_decay("b2", b2)
    # A number as its default would add an entry to the stored state of optax.inject_hyperparams.
    eps_root = 0.0 if eps_root is None else eps_root
    for name, value in ("eps", eps), ("eps_root", eps_root):
        check_number(name, real(value), "a non-negative number", lambda x: x >= 0)
    if not isinstance(clip, bool):
        raise TypeError(
            f"clip must be True or False, but it is {clip!r}. To clip at a given norm, put "
            "optax.clip_by_global_norm before this optimiser in an optax.chain."
        )
    plain = optax.adam(learning_rate, b1, b2, eps, eps_root, mu_dtype, nesterov=nesterov)
    rule = _Adam(real(b1), real(b2), real(eps), real(eps_root), bool(nesterov), clip)
    return optimiser(rule, plain, learning_rate, mu_dtype, constrained, retraction)


@value_class
class _Adam:
    b1: Scalar
    b2: Scalar
    eps: Scalar
    eps_root: Scalar
    nesterov: bool = static()
    clip: bool = static()
    moments = 2

    def __call__(
        self, count: Array, rate: Array, frame: Frame, gradient: Array, mu: Array, nu: Array
    ) -> Proposal:
        numbers = self.b1, self.b2, self.eps, self.eps_root, count + 1
        b1, b2, eps, eps_root, t = (real(x, nu.dtype) for x in numbers)
        # The old momentum is tangent, so one projection serves it and the gradient.
        old = scale(b1, mu)
        blend = frame.resolve(old + scale(1 - b1, gradient))
        square = squared_norms(blend.Z - old) / ((1 - b1) ** 2 * gradient.shape[-1])
        follows_spike, nu = nu < 0, jnp.abs(nu)
        usual = nu / jnp.where(t > 1, 1 - b2 ** (t - 1), 1)
        # A gradient that was cut to far below ε would give no step at all.
        level = jnp.where((usual > 0) & ~follows_spike, jnp.maximum(usual, eps**2 + eps_root), 0)

        def factors(square: Array) -> tuple[Array, Array]:
            """Return those of the old moments and of the gradient."""
            return first_clip_factor(count, square, usual), clip_factor(square, level)

        def clipped() -> tuple[Array, ...]:
            new = frame.resolve(gradient).Z
            square = squared_norms(new) / gradient.shape[-1]
            past, present = factors(square)
            Z = scale(past, old) + scale(present * (1 - b1), new)
            return Z, skew(gram(frame.point, Z)), past, present, square

        whole = blend.Z, blend.A, jnp.ones_like(nu), jnp.ones_like(nu), square
        is_cheap = is_thin(mu, mu.shape[-1])  # beside the reading of a flag
        clips = self.clip and (is_cheap or jnp.any(jnp.minimum(*factors(square)) < 1))
        Z, A, past, present, square = xp.cond(clips, clipped, lambda: whole)
        nu = b2 * past * (past * nu) + (1 - b2) * present * (present * square)
        ascent, bias = Resolved(Z, A, blend.Sigma), 1 - b1**t
        if self.nesterov:
            ahead = scale(b1 / (1 - b1 ** (t + 1)), Z) + scale(1 / bias, Z - scale(past, old))
            ascent, bias = frame.resolve(ahead)._replace(Sigma=blend.Sigma), 1
        divisor = bias * (jnp.sqrt(nu / (1 - b2**t) + eps_root) + eps)
        length = -rate / jnp.where(divisor == 0, 1, divisor)
        return Proposal(ascent, length, Z, jnp.where(present < 1, -nu, nu))
