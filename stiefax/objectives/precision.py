"""Find out whether a cost on float64 points works in single precision inside."""

import dataclasses

import numpy as np

from ..geometry.vectors import add_scaled, flattened
from ..tracing.host import run_on_host
from .objective import TracedCost

_SPACING = 2e-7  # of the samples: above that of float32, so that each rounds differently
_OFFSET = 1e-3  # of the samples from the start, which may lie on a kink
_NOISY = 1e-9  # a third difference is about 1e-7 in float32, and 1e-15 in float64
_WEIGHTS = np.array([1.0, -3, 3, -1])


def with_measured_precision(cost: TracedCost, arrays: list) -> tuple[TracedCost, int]:
    """Return the cost, and the evaluations made. Only code outside JAX needs to be measured.

    Third differences at a tiny spacing show nothing but noise (Moré and Wild, 2011).
    """
    if not (cost.is_double and cost.function.program.leaves_jax):
        return cost, 0
    noise, evaluations = run_on_host(_relative_noise, cost, arrays)
    return dataclasses.replace(cost, is_single=bool(noise > _NOISY)), evaluations


def _relative_noise(cost: TracedCost, arrays: list) -> tuple[float, int]:
    space = cost.space
    point = space.project(space.pack(arrays))
    if not space.is_finite(point):
        return 0.0, 0
    pairs = zip(space.norms(point), space.sizes(point), strict=True)
    lengths = [np.where(norm > 0, norm / size, 1) for norm, size in pairs]  # for small free leaves
    direction = space.scale(lengths, space.generic_tangent(point))
    distances = _OFFSET + _SPACING * np.arange(len(_WEIGHTS))
    samples = [cost.evaluate(space.project(add_scaled(point, x, direction))) for x in distances]
    values = np.array([sample.value for sample in samples])
    gradients = np.array(
        [flattened(space.scale(lengths, x.gradient), space.dtype) for x in samples]
    )
    scale = np.linalg.norm(gradients[0]) + np.linalg.norm(gradients[1] - gradients[0]) / _SPACING
    of_gradient = np.linalg.norm(_WEIGHTS @ gradients) / scale
    of_value = abs(_WEIGHTS @ values) / (abs(values[0]) + np.linalg.norm(gradients[0]))
    return float(np.fmax(of_gradient, of_value)), len(samples)
