"""Find out whether a cost on float64 points works in single precision inside."""

import numpy as np

from ..geometry.vectors import Vector, add_scaled, flattened
from ..tracing.host import run_on_host
from .objective import TracedCost

_SPACING = 2e-7  # of the samples: above that of float32, so that each rounds differently
_OFFSET = 1e-3  # of the samples from the start, which may lie on a kink
_NOISY = 1e-9  # a third difference is about 1e-7 in float32, and 1e-15 in float64
_WEIGHTS = np.array([1.0, -3, 3, -1])
PRECISION_EVALUATIONS = len(_WEIGHTS)


def is_measurable(cost: TracedCost) -> bool:
    """Only code outside JAX must be measured. A traced program shows its precision."""
    return cost.is_double and cost.function.program.leaves_jax


def with_measured_precision(cost: TracedCost, arrays: list) -> TracedCost:
    """Return the cost with the precision that it has near the arrays of a user's point."""
    if not is_measurable(cost):
        return cost
    point = run_on_host(lambda space, x: space.project(space.pack(x)), cost.space, arrays)
    is_single = cost.space.is_finite(point) and rounds_to_single(cost, point)
    return cost.in_single() if is_single else cost


def rounds_to_single(cost: TracedCost, point: Vector) -> bool:
    """Third differences at a tiny spacing show nothing but noise (Moré and Wild, 2011)."""
    return bool(run_on_host(_relative_noise, cost, point) > _NOISY)


def _relative_noise(cost: TracedCost, point: Vector) -> float:
    space = cost.space
    pairs = zip(space.norms(point), space.sizes(point), strict=True)
    lengths = [np.where(norm > 0, norm / size, 1) for norm, size in pairs]  # for small free leaves
    direction = space.scale(lengths, space.generic_tangent(point))  # type: ignore[arg-type]
    distances = _OFFSET + _SPACING * np.arange(len(_WEIGHTS))
    samples = [cost.evaluate(space.project(add_scaled(point, x, direction))) for x in distances]
    values = np.array([sample.value for sample in samples])
    gradients = np.array(
        [flattened(space.scale(lengths, x.gradient), space.dtype) for x in samples]  # type: ignore[arg-type]
    )
    scale = np.linalg.norm(gradients[0]) + np.linalg.norm(gradients[1] - gradients[0]) / _SPACING
    of_gradient = np.linalg.norm(_WEIGHTS @ gradients) / scale
    of_value = abs(_WEIGHTS @ values) / (abs(values[0]) + np.linalg.norm(gradients[0]))
    return float(np.fmax(of_gradient, of_value))
