"""Refuse weights that do not meet their marks, and say which mark they would meet."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from .._sharding import automatically
from .._values import is_traced, warn
from ..geometry import stiefel
from ..geometry.layouts import Flattened, Layout, Matrices, UnitVectors
from ..geometry.leaves import Leaf
from ..geometry.linalg import epsilon, gram, squared_norms
from ..geometry.metrics import Metric
from ..geometry.polar import is_reflection
from .weights import Weights


def check_weights(weights: Weights) -> None:
    """Raise if a leaf that can be inspected is further off than rounding explains."""
    if not weights.leaves and weights.arrays:
        warn("`constrained` marks no leaf of params, so no weight will be kept orthonormal.")
    for i, leaf in weights.leaves.items():
        array, metric = weights.arrays[i], weights.metrics[i]
        if isinstance(array, jax.ShapeDtypeStruct) or is_traced((array, metric)):
            if leaf.layout == Matrices() and len(leaf.shape) == 1 and "bias" in leaf.path:
                warn(
                    f"params{leaf.path} is constrained to norm 1, and a traced init cannot check "
                    "it. If it is zero it will never move. Mark it False in `constrained`."
                )
            continue
        with jax.ensure_compile_time_eval():
            defect = float(automatically(functools.partial(_defect, leaf), (metric, array)))
            if leaf.is_rotation and np.any(is_reflection(leaf.fold(array))):
                raise ValueError(
                    f"params{leaf.path} has a reflection, but is marked Rotations(). Initialise it "
                    "with stiefax.initializer(stiefax.Rotations()), or call stiefax.project first."
                )
            if not defect <= _allowed(leaf, leaf.packed_shape[-1]):
                raise ValueError(
                    f"params{leaf.path} is not orthonormal (‖UᵀU − I‖ = {defect:.2g}). "
                    f"{_advice(leaf, array)}Initialise it with stiefax.random_point or "
                    "stiefax.initializer, call stiefax.project(params, constrained) first, or mark "
                    "it False in `constrained`."
                )


def check_moved(weights: Weights, positions: tuple[int, ...], stuck: jax.Array) -> None:
    """Raise if it can be known that a leaf had no projection, and so was left where it is."""
    if not is_traced(stuck):
        for i in np.array(positions)[np.asarray(stuck)]:
            raise ValueError(
                f"params{weights.leaves[i].path} is zero or rank-deficient, so it cannot be made "
                "orthonormal. Mark it False in `constrained`, or use stiefax.random_point."
            )


def _defect(leaf: Leaf, inputs: tuple[Metric, jax.Array]) -> jax.Array:
    metric, U = inputs[0], leaf.fold(inputs[1])
    return jnp.sqrt(squared_norms(stiefel.defect(U, metric.times(U))).max())


def _allowed(leaf: Leaf, p: int) -> float:
    return max(1e-4, 2 * epsilon(leaf.dtype)) * p**0.5


def _advice(leaf: Leaf, array: jax.Array) -> str:
    """Name another mark that the leaf meets, or that its shape suggests."""
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        return ""
    array, scaled = jnp.asarray(np.asarray(array)).astype(leaf.packed_dtype), ""
    for layout in _layouts(leaf.shape):
        U, name = layout.fold(array), "True" if layout == Matrices() else f"stiefax.{layout}"
        squares = gram(U, U)
        mean, p = float(jnp.mean(jnp.abs(U) ** 2) * U.shape[-2]), U.shape[-1]
        for size in (1.0, mean) if 0 < mean < np.inf else ():
            if (
                squared_norms(
                    squares / size - jnp.broadcast_to(jnp.eye(p, dtype=U.dtype), squares.shape)
                ).max()
                <= _allowed(leaf, p) ** 2
            ):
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
        )
    return ""


def _layouts(shape: tuple[int, ...]) -> Iterator[Layout]:
    yield Matrices()
    for stack in range(len(shape) - 2):
        for split in -1, *range(stack + 1, len(shape) - 1):
            yield Flattened(split, stack)
    for axis in -1, *range(len(shape) - 1):
        yield UnitVectors(axis)
