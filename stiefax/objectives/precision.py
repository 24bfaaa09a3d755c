"""Find out whether a cost on float64 points works in single precision inside."""

import dataclasses

import numpy as np
from jax import Array

from .. import _arrays as xp
from ..geometry.vectors import Vector, add_scaled, flattened
from ..tracing.compiling import is_direct
from ..tracing.host import run_on_host
from .objective import TracedCost

# The distances of the samples, in steps well above the spacing of float32. The steps are uneven, or
# rounded values could still lie on a line.
_NODES, _SPACING = np.sqrt([0, 2, 5, 11, 19, 31]), 2e-6
_OFFSET = 1e-3  # of the samples from the start, which may lie on a kink
_NOISY = 4e-10  # a parabola misses the samples by about 3e-8 in float32, and 1e-16 in float64
PRECISION_EVALUATIONS = len(_NODES)
_SPARED = 100  # evaluations, of which the measurement is then a small part


def is_measurable(cost: TracedCost) -> bool:
    """Only a cost that leaves JAX or casts to a narrow type can be less precise than it seems."""
    program = cost.function.program
    return bool(cost.is_double) and (program.leaves_jax or program.narrows)


def evaluations_before_measuring(cost: TracedCost) -> int:
    """Code outside JAX is mostly slow and in float64, so a short solve is spared the samples."""
    return _SPARED if cost.function.program.leaves_jax else 0


def with_measured_precision(cost: TracedCost, arrays: list) -> TracedCost:
    """Return the cost with the precision that it has near the arrays of a user's point."""
    if cost.is_single is None:
        return cost

    def measure(cost: TracedCost, arrays: list) -> Array:
        point = cost.space.project(cost.space.pack(arrays))
        is_finite = cost.space.is_finite(point)
        return xp.cond(is_finite, lambda: rounds_to_single(cost, point), lambda: xp.FALSE)

    inputs = xp.stop_gradient((cost, arrays))
    is_single = run_on_host(measure, *inputs) if is_direct(inputs) else measure(*inputs)
    return dataclasses.replace(cost, is_single=is_single)


def rounds_to_single(cost: TracedCost, point: Vector) -> Array:
    """At a tiny spacing, all that a parabola does not explain is noise (Moré and Wild, 2011)."""
    space = cost.space
    pairs = zip(space.norms(point), space.sizes(point), strict=True)
    lengths = [xp.where(norm > 0, norm / size, 1) for norm, size in pairs]  # for small free leaves
    direction = space.scale(lengths, space.generic_tangent(point))

    def sample(distance: Array) -> tuple[Array, Array]:
        value, _, gradient = cost.evaluate(space.project(add_scaled(point, distance, direction)))
        return value, flattened(space.scale(lengths, gradient), space.dtype)

    values, gradients = xp.map_rows(sample, _OFFSET + _SPACING * _NODES, like=point[0])
    # Its rows are orthogonal to every parabola.
    unexplained = np.linalg.qr(np.vander(_NODES, 3), "complete")[0][:, 3:].T
    norm = xp.namespace(gradients).linalg.norm
    slope, curvature = norm(gradients[0]), norm(gradients[1] - gradients[0]) / _SPACING
    in_gradient = norm(unexplained @ (gradients - gradients[:1])) > _NOISY * (slope + curvature)
    in_value = norm(unexplained @ (values - values[0])) > _NOISY * (abs(values[0]) + slope)
    # Beside a large constant, the values may not change at all.
    are_narrow = (xp.astype(xp.astype(values, np.float32), values.dtype) == values).all()
    return in_gradient | in_value | (are_narrow & (slope > 0))
