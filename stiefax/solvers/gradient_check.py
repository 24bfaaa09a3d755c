"""Compare the gradient of a cost with differences of its values, and name the likely slip."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._types import Args, Cost, Mask, Point
from ..geometry.leaves import Leaf
from ..geometry.metrics import Metric
from ..geometry.points import check_projectable
from ..geometry.variables import without_metrics
from ..geometry.vectors import add_scaled, scrambled
from ..objectives.entry import takes_cost
from ..objectives.objective import TracedCost
from ..objectives.precision import with_measured_precision
from ..objectives.preparation import prepare
from ..tracing.compiling import is_direct
from ..tracing.host import run_on_host

_ALONG, _ACROSS = 6, 3  # directions in each leaf, along the manifold and across it
_NEARBY = 0.1  # the distance of the second point, relative to the first
_CLEAR = 0.05  # the share of a slope below which its noise must stay, for it to count


@dataclasses.dataclass(frozen=True)
class GradientCheck:
    """What `check_gradient` found. It prints as a sentence.

    Attributes:
        is_correct: Whether the gradient agrees with the differences, as far as they can tell.
        error: The relative error along the manifold, in the worst leaf.
        cause: The likely slip and its remedy, or an empty string if there is none.

    Example:
        >>> sx.check_gradient(jnp.sum, jnp.eye(4, 1)).is_correct
        True
    """

    is_correct: bool
    error: float
    cause: str

    def __repr__(self) -> str:
        outcome = "passed" if self.is_correct else "failed"
        return (
            f"The gradient check {outcome}, with an error of {self.error:.1e}. {self.cause}".strip()
        )


@takes_cost
def check_gradient(
    cost: Cost, U: Point, args: Args = (), *, constrained: Mask = None, has_aux: bool = False
) -> GradientCheck:
    """Test the gradient of a cost, such as one from `with_gradient` or with a `custom_vjp`.

    It compares slopes with central differences at `U` and at a point near it, since a gradient
    that is zero at `U` says little. It names a factor, a sign, a missing conjugate and a gradient
    that is already projected. A cost that works in float32 inside is held to that precision.

    Args:
        cost: As for `minimize`.
        U: The point. It is first projected on the manifold.
        args: As for `minimize`.
        constrained: As for `minimize`.
        has_aux: As for `minimize`.

    Returns:
        A `GradientCheck`.

    Example:
        >>> cost = sx.with_gradient(lambda u: (u[0] ** 2, u * jnp.array([1.0, 0, 0])))
        >>> print(sx.check_gradient(cost, jnp.ones(3)).cause)
        The gradient of U is off by a factor: it is 0.5 times the right one.
    """
    objective, arrays = prepare(cost, U, args, constrained, has_aux, "U")
    if not is_direct((objective, arrays)):
        raise TypeError("check_gradient gives its answer in words, so call it outside jit or vmap.")
    check_projectable(objective.space, arrays, "U")
    return run_on_host(_check, with_measured_precision(objective, arrays), arrays)


def _check(objective: TracedCost, arrays: list) -> GradientCheck:
    space, findings = objective.space, []
    cost = dataclasses.replace(objective, space=without_metrics(space))
    for distance in 0.0, _NEARBY:
        point = space.project(space.pack(arrays))
        point = space.project(add_scaled(point, distance, space.generic_tangent(point)))
        users = jax.tree.leaves(space.unpack(point))
        value, _, packed = cost.evaluate(cost.space.pack(users))
        gradient = jax.tree.leaves(cost.space.unpack(packed))
        if all(np.isfinite(x).all() for x in (value, *gradient)):
            findings += [
                _slopes(cost, *part, users, gradient, j) for j, part in enumerate(space.parts)
            ]
        elif not distance:
            what = "gradient" if np.isfinite(value) else "cost"
            return GradientCheck(False, np.nan, f"The {what} is NaN or infinite at U.")
    clear = [x for x in findings if x.is_clear]
    error = max((x.error for x in clear), default=0.0)
    if faulty := [x for x in findings if x.cause]:
        worst = max(faulty, key=lambda x: (x.is_named, x.error))
        return GradientCheck(False, max(error, worst.error), worst.cause)
    if not clear and any(x.claimed.any() or x.measured.any() for x in findings):
        cause = "The values are too noisy to tell. Use float64, and take constants out of the cost."
        return GradientCheck(False, np.nan, cause)
    return GradientCheck(True, error, "")


class _Slopes(NamedTuple):
    """Those of one leaf, in each direction."""

    name: str
    claimed: np.ndarray
    conjugated: np.ndarray  # what the conjugate gradient would claim
    measured: np.ndarray
    noise: np.ndarray
    tolerance: float

    def _agree(self, slopes: np.ndarray, which: slice = slice(_ALONG)) -> bool:
        miss, size, noise = (
            np.linalg.norm(x[which]) for x in (slopes - self.measured, self.measured, self.noise)
        )
        return not miss > self.tolerance * size + noise

    @property
    def _size(self) -> float:
        return float(max(np.linalg.norm(x[:_ALONG]) for x in (self.claimed, self.measured)))

    @property
    def is_clear(self) -> bool:
        return bool(np.linalg.norm(self.noise[:_ALONG]) < _CLEAR * self._size)

    @property
    def error(self) -> float:
        return float(np.linalg.norm((self.claimed - self.measured)[:_ALONG]) / (self._size or 1))

    @property
    def is_named(self) -> bool:
        return _UNKNOWN not in self.cause

    @property
    def cause(self) -> str:
        across, subject = slice(_ALONG, None), f"The gradient of {self.name}"
        is_tangent = np.linalg.norm(self.claimed[across]) < self.tolerance * self._size
        if is_tangent and not self._agree(self.claimed, across):
            return f"{subject} is already projected on the tangent space. Return the Euclidean one."
        if self._agree(self.claimed):  # across the manifold, UᴴU = I may have simplified it
            return ""
        for slopes, slips in (self.claimed, []), (self.conjugated, [_CONJUGATE]):
            along, measured = slopes[:_ALONG], self.measured[:_ALONG]
            factor = along @ measured / (measured @ measured or 1)
            if self.is_clear and factor and self._agree(slopes / factor):
                slips += ["has the wrong sign"] * bool(factor < 0)
                if not self._agree(slopes * np.sign(factor)):
                    slips.append(f"is off by a factor: it is {abs(factor):.3g} times the right one")
                return f"{subject} {', and '.join(slips)}."
        return f"{subject} {_UNKNOWN}"


_CONJUGATE = "lacks a conjugate (JAX's convention is ∂f/∂x − i·∂f/∂y)"
_UNKNOWN = (
    "does not match the cost. Look for a missing term or transpose, a stop_gradient, or a kink "
    "at U."
)


def _direction(leaf: Leaf, metric: Metric, x: Array, seed: int) -> Array:
    """Return a direction as long as the leaf: tangent for the first seeds, and then normal."""
    X = scrambled(leaf.fold(x), seed)
    along = metric.tangent(leaf.fold(x), X) if leaf.constrained else X
    Z = along if seed < _ALONG else X - along
    length, size = np.linalg.norm(Z), np.linalg.norm(x)
    return leaf.unfold(Z * ((size or 1) / length if length > 1e-4 else 0))


def _slopes(
    cost: TracedCost, leaf: Leaf, metric: Metric, point: list, gradient: list, j: int
) -> _Slopes:
    g, rows = np.asarray(gradient[j], complex), []
    steps = 0.3 ** np.arange(1.0, 20 if cost.is_double else 10)  # down to some 1e6 or 100 times ε

    def value(step: float, Z: Array) -> Array:
        return cost.evaluate(
            cost.space.pack([*point[:j], point[j] + step * Z, *point[j + 1 :]])
        ).value

    for seed in range(_ALONG + _ACROSS):
        Z = _direction(leaf, metric, point[j], seed)
        values = np.array([[value(sign * x, Z) for x in steps] for sign in (1, -1)], float)
        rounding = cost.epsilon * np.linalg.norm(g) * np.linalg.norm(Z)
        slope, noise = _extrapolated(values, steps, cost.epsilon)
        rows.append((np.vdot(g, Z).real, np.vdot(g.conj(), Z).real, slope, noise + 10 * rounding))
    claimed, conjugated, measured, noise = np.array(rows).T
    tolerance = 1e-6 if cost.is_double else 1e-3
    return _Slopes(f"U{leaf.path}", claimed, conjugated, measured, noise, tolerance)


def _extrapolated(values: np.ndarray, steps: np.ndarray, epsilon: float) -> tuple[float, float]:
    """Return Richardson's slope at the step where it is steadiest, and a bound on its error."""
    with np.errstate(invalid="ignore"):
        central = (values[0] - values[1]) / (2 * steps)
        slopes = central[1:] + np.diff(central) / ((steps[0] / steps[1]) ** 2 - 1)
        changes, rounding = np.abs(np.diff(slopes)), epsilon * np.abs(values).max(axis=0) / steps
        errors = np.nan_to_num(changes[1:] + changes[:-1] + rounding[2:-1], nan=np.inf)
    best = np.argmin(errors)
    return slopes[1 + best], 3 * errors[best]
