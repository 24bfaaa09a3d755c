"""Arithmetic on packed vectors, which keeps the dtype of every leaf."""

import math
import operator
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _arrays as xp
from .._types import PyTree
from .linalg import scale
from .split import SplitVector

# One entry for each stack: an array, or a `SplitVector`.
Vector: TypeAlias = tuple[PyTree, ...]
Operator: TypeAlias = Callable[[Vector], Vector]


def each(function: Callable[..., Array], *vectors: Vector) -> Vector:
    """Apply a function to corresponding arrays. On the host this is faster than `jax.tree.map`."""
    return tuple([_apply(function, parts) for parts in zip(*vectors, strict=True)])


def _apply(function: Callable[..., Array], parts: tuple) -> Array | SplitVector | None:
    if type(parts[0]) is not SplitVector:
        return None if parts[0] is None else function(*parts)
    rotations, shifts = zip(*parts, strict=True)
    return SplitVector(
        None if rotations[0] is None else function(*rotations),
        None if shifts[0] is None else function(*shifts),
    )


def arrays_of(x: Vector) -> list[Array]:
    parts = (part if type(part) is SplitVector else (part,) for part in x)
    return [array for part in parts for array in part if array is not None]


def scaled(factor: xp.Number, x: Vector) -> Vector:
    """Return factor·x."""
    if xp.is_host(factor) and factor == 1:  # as most steps of a quasi-Newton method are
        return x
    return each(lambda a: scale(factor, a), x)


def add_scaled(x: Vector, factor: xp.Number, y: Vector) -> Vector:
    """Return x + factor·y."""
    return each(lambda a, b: a + scale(factor, b), x, y)


def add(x: Vector, y: Vector) -> Vector:
    return each(operator.add, x, y)


def subtract(x: Vector, y: Vector) -> Vector:
    return each(operator.sub, x, y)


def zeros_like(x: Vector) -> Vector:
    return each(xp.zeros_like, x)


def conjugate(x: Vector) -> Vector:
    """Convert between JAX's complex gradients and directions of steepest ascent."""
    return each(lambda a: a.conj(), x)


def to_real(x: Vector) -> list:
    """Replace each complex leaf by the pair of its real and imaginary parts."""
    return [(a.real, a.imag) if xp.is_complex(a) else a for a in x]


def from_real(parts: list) -> Vector:
    """Undo `to_real`."""
    return tuple(xp.as_complex(*a) if isinstance(a, tuple) else a for a in parts)


def flattened(x: Vector, dtype: np.dtype, leading: int = 0) -> PyTree:
    """Return a vector as one real array, after so many `leading` axes."""
    parts = [a.reshape(*a.shape[:leading], -1) for a in jax.tree.leaves(to_real(x))]
    return xp.concatenate([xp.astype(a, dtype) for a in parts], axis=-1)


def unflattened(flat: Array | np.ndarray, like: Vector) -> Vector:
    """Undo `flattened`."""
    parts, structure = jax.tree.flatten(to_real(like))
    ends = np.cumsum([part.size for part in parts]).tolist()
    pieces = (
        xp.astype(flat[..., end - x.size : end].reshape(*flat.shape[:-1], *x.shape), x.dtype)
        for x, end in zip(parts, ends, strict=True)
    )
    return from_real(jax.tree.unflatten(structure, pieces))


def hashed(like: Array, seed: Array | int) -> Array:
    """Return pseudo-random bits. A hash of the index compiles far faster than `jax.random`."""
    index = xp.namespace(like, seed).arange(math.prod(like.shape), dtype=np.uint32)
    bits = index + xp.astype(seed, np.uint32)
    for multiplier in (0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D):  # the primes of xxHash32
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    return bits.reshape(like.shape)


def scrambled(like: Array, seed: Array | int) -> Array:
    """Return fixed pseudo-random entries in [−½, ½], in the shape and dtype of `like`."""
    real = jnp.finfo(like.dtype).dtype

    def uniform(stream: Array | int) -> Array:
        return hashed(like, 7919 * stream + 1).astype(real) / 2.0**32 - 0.5

    if xp.is_complex(like):
        return xp.as_complex(uniform(2 * seed), uniform(2 * seed + 1))
    return uniform(2 * seed)
