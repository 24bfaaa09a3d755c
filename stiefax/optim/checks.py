"""Check that weights meet their marks, and say which mark they would meet."""

import dataclasses
import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from .._sharding import automatically
from .._values import is_traced, warn
from ..geometry.layouts import Axes, Flattened, Layout, Matrices, UnitVectors
from ..geometry.leaves import Leaf
from ..geometry.linalg import epsilon, eye_like, gram, squared_norms
from ..geometry.metrics import Metric
from ..geometry.points import squared_defects
from ..geometry.polar import is_reflection, polar
from .weights import Weights

_MARGIN = 4  # times the error allowed at first, which rounding in training does not reach


def check_weights(weights: Weights) -> None:
    """Raise if a leaf that can be inspected is further off than rounding explains."""
    if not weights.leaves and weights.arrays:
        warn("`constrained` marks no leaf of params, so no weight will be kept orthonormal.")
    for i, leaf in weights.leaves.items():
        array, defect = weights.arrays[i], _defect(weights, i)
        if defect is None:
            if leaf.layout == Matrices() and len(leaf.shape) == 1 and "bias" in leaf.path:
                warn(
                    f"params{leaf.path} is constrained to norm 1, and a traced init cannot check "
                    "it. If it is zero it will never move. Mark it False in `constrained`."
                )
        elif not defect <= _allowed(leaf):
            with jax.ensure_compile_time_eval():
                if leaf.is_rotation and np.any(is_reflection(leaf.fold(array))):
                    raise ValueError(
                        f"params{leaf.path} has a reflection, but is marked Rotations(). "
                        "Initialise it with stiefax.initializer(stiefax.Rotations()), or call "
                        "stiefax.project first."
                    )
                raise ValueError(
                    f"params{leaf.path} is not orthonormal (‖UᵀU − I‖ = {defect:.2g}). "
                    f"{_advice(leaf, array)}Initialise it with stiefax.random_point or "
                    "stiefax.initializer, call stiefax.project(params, constrained) first, or mark "
                    "it False in `constrained`."
                )


def check_drift(weights: Weights) -> None:
    """Warn if a leaf that can be inspected has left the manifold. Raise if it cannot return."""
    for i, leaf in weights.leaves.items():
        if (_defect(weights, i) or 0) > _MARGIN * _allowed(leaf):
            with jax.ensure_compile_time_eval():
                stack = leaf.fold(jnp.asarray(weights.arrays[i]))
                if not automatically(lambda X: jnp.isfinite(polar(X)).all(), stack):
                    raise ValueError(
                        f"params{leaf.path} is zero or rank-deficient, so it cannot be made "
                        "orthonormal. Mark it False in `constrained`, or use stiefax.random_point."
                    )
            warn(
                f"params{leaf.path} is not orthonormal when it comes to the update. If something "
                "scales or clips the updates of this optimiser, as a schedule after it in "
                "optax.chain does, move that into the optimiser."
            )


def _defect(weights: Weights, position: int) -> float | None:
    """Return ‖UᴴU − I‖ for the worst matrix of a leaf, or None if it cannot be inspected."""
    inputs = weights.arrays[position], weights.metrics[position]
    if isinstance(inputs[0], jax.ShapeDtypeStruct) or is_traced(inputs):
        return None
    form = dataclasses.replace(weights.leaves[position], path="")
    with jax.ensure_compile_time_eval():
        return float(automatically(functools.partial(_worst_square, form), inputs)) ** 0.5


@functools.partial(jax.jit, static_argnums=0)
def _worst_square(leaf: Leaf, inputs: tuple[jax.Array, Metric]) -> jax.Array:
    return squared_defects(*inputs, leaf).max()


def _allowed(leaf: Leaf) -> float:
    return max(1e-4, 2 * epsilon(leaf.dtype)) * leaf.packed_shape[-1] ** 0.5


def _advice(leaf: Leaf, array: jax.Array) -> str:
    """Name another mark that the leaf meets, or that its shape suggests."""
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        return ""
    array, scaled = jnp.asarray(np.asarray(array)).astype(leaf.packed_dtype), ""
    for layout in _layouts(leaf.shape):
        U, name = layout.fold(array), "True" if layout == Matrices() else f"stiefax.{layout}"
        squares, mean = gram(U, U), float(jnp.mean(jnp.abs(U) ** 2) * U.shape[-2])
        allowed = _allowed(dataclasses.replace(leaf, layout=layout))
        for size in (1.0, mean) if 0 < mean < np.inf else ():
            if squared_norms(squares / size - eye_like(squares)).max() <= allowed**2:
                if size == 1:
                    return f"It does meet the mark {name}: use that in `constrained`. Or else: "
                if U.size > U.shape[-2]:  # any one vector is a multiple of a unit vector
                    scaled = scaled or f"stiefax.Scaled({size**0.5:.6g}, {name})"
    if scaled:
        return f"It does meet the mark {scaled}: use that in `constrained`. Or else: "
    if len(leaf.shape) > 2 and leaf.layout == Matrices():
        return (
            "It counts as a stack of matrices. For one matrix, mark it stiefax.Flattened() if its "
            "last axis is the columns, or stiefax.Flattened(split=1) if its first is the rows. "
            "For a stack along other axes, use stiefax.Axes(rows, columns). "
        )
    return ""


def _layouts(shape: tuple[int, ...]) -> Iterator[Layout]:
    yield Matrices()
    for stack in range(len(shape) - 2):
        for split in -1, *range(stack + 1, len(shape) - 1):
            yield Flattened(split, stack)
    for rows in range(len(shape) - 2):
        yield Axes(rows, len(shape) - 1)
    for axis in -1, *range(len(shape) - 1):
        yield UnitVectors(axis)
