"""Compare the gradient of a cost with differences of its values, and name the likely slip."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..geometry.points import check_projectable
from ..geometry.vectors import add_scaled, scrambled
from ..methods.objective import Objective
from ..tracing.compiling import is_direct, run_compiled
from .preparation import prepare

_ALONG, _ACROSS = 6, 3  # directions in each leaf, along the manifold and across it
_CLEAR = 0.05  # the share of a slope below which its noise must stay, for it to count


@dataclasses.dataclass(frozen=True)
class GradientCheck:
    """What `check_gradient` found. It prints as a sentence.

    Attributes:
        is_correct: Whether the gradient agrees with the differences, as far as they can tell.
        error: The relative error along the manifold, in the worst leaf.
        cause: The likely slip and its remedy, or an empty string if there is none.
    """

    is_correct: bool
    error: float
    cause: str

    def __repr__(self) -> str:
        verdict = "passed" if self.is_correct else "failed"
        return (
            f"The gradient check {verdict}, with an error of {self.error:.1e}. {self.cause}".strip()
        )


def check_gradient(
    cost: Callable, U: Any, args: Any = (), *, constrained: Any = None, has_aux: bool = False
) -> GradientCheck:
    """Test the gradient of a cost, such as one from `with_gradient` or with a `custom_vjp`.

    It compares slopes with central differences at `U` and at a point near it, since a gradient
    that is zero at `U` says little. It names a factor, a sign, a missing conjugate and a gradient
    that is already projected. The arguments are those of `check_critical`.
    """
    objective, arrays = prepare(cost, U, args, constrained, has_aux, "U")
    if not is_direct((objective, arrays)):
        raise TypeError("check_gradient gives its answer in words, so call it outside jit or vmap.")
    check_projectable(objective.space, arrays, "U")
    findings = []
    for distance in 0.0, 0.1:
        point, value, gradient = run_compiled(_visit, objective, arrays, distance)
        if all(np.isfinite(x).all() for x in (value, *gradient)):
            findings += [_slopes(objective, point, gradient, j) for j in range(len(point))]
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


def _visit(objective: Objective, arrays: list, distance: Array) -> tuple[list, Array, list]:
    """Return a point at this distance, with its value and ∇G, in the user's form."""
    space = objective.space
    point = space.project(space.pack(arrays))
    point = space.project(add_scaled(point, distance, space.generic_tangent(point)))
    arrays = jax.tree.leaves(space.unpack(point))
    value, gradient = jax.value_and_grad(_value, 1)(objective, arrays)
    return arrays, value, [g.conj() for g in gradient]


def _value(objective: Objective, arrays: list) -> Array:
    output = objective.function(objective.space.structure.unflatten(arrays))
    return jnp.asarray(output[0] if objective.has_aux else output, objective.dtype)


def _values(objective: Objective, arrays: list, direction: list, steps: Array) -> Array:
    def at(step: Array) -> Array:
        return _value(objective, list(add_scaled(tuple(arrays), step, tuple(direction))))

    return lax.map(at, steps)


def _direction(leaf: Any, metric: Any, x: Array, seed: Array) -> Array:
    """Return a direction as long as the leaf: tangent for the first seeds, and then normal."""
    X = scrambled(leaf.fold(x), seed)
    along = metric.tangent(leaf.fold(x), X) if leaf.constrained else X
    Z = jnp.where(seed < _ALONG, along, X - along)
    length, size = jnp.linalg.norm(Z.ravel()), jnp.linalg.norm(x.ravel())
    factor = jnp.where(length > 1e-4, jnp.where(size > 0, size, 1) / length, 0)
    return leaf.unfold(Z * factor.astype(Z.dtype))


def _slopes(objective: Objective, point: list, gradient: list, j: int) -> _Slopes:
    (leaf, metric), g = objective.space.parts[j], np.asarray(gradient[j], complex)
    steps = 0.3 ** np.arange(1.0, 20 if objective.is_double else 10)
    both, rows = np.concatenate([steps, -steps]).astype(objective.space.dtype), []
    for seed in range(_ALONG + _ACROSS):
        Z = run_compiled(
            _direction,
            dataclasses.replace(leaf, path=""),
            metric,
            point[j],
            np.array(seed, np.int32),
        )
        direction = [Z if i == j else np.zeros(x.shape, x.dtype) for i, x in enumerate(point)]
        values = np.asarray(run_compiled(_values, objective, point, direction, both), float)
        rounding = objective.epsilon * np.linalg.norm(g) * np.linalg.norm(Z)
        slope, noise = _extrapolated(values.reshape(2, -1), steps, objective.epsilon)
        rows.append((np.vdot(g, Z).real, np.vdot(g.conj(), Z).real, slope, noise + 10 * rounding))
    claimed, conjugated, measured, noise = np.transpose(rows)
    tolerance = 1e-6 if objective.is_double else 1e-3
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
