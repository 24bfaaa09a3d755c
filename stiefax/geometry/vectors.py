"""Arithmetic on packed vectors, which keeps the dtype of every leaf."""

import math
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .linalg import scale

# One entry for each leaf: an array, or a `Motion`.
Vector: TypeAlias = tuple[Any, ...]
T = TypeVar("T")


def scaled(factor: Array | float, x: Vector) -> Vector:
    """Return factor·x."""
    return jax.tree.map(lambda a: scale(factor, a), x)


def add_scaled(x: Vector, factor: Array | float, y: Vector) -> Vector:
    """Return x + factor·y."""
    return jax.tree.map(lambda a, b: a + scale(factor, b), x, y)


def subtract(x: Vector, y: Vector) -> Vector:
    """Return x − y."""
    return jax.tree.map(jnp.subtract, x, y)


def zeros_like(x: Vector) -> Vector:
    return jax.tree.map(jnp.zeros_like, x)


def select(condition: Array, if_true: T, if_false: T) -> T:
    """Choose between two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def to_real(x: Vector) -> list:
    """Replace each complex leaf by the pair of its real and imaginary parts."""
    return [(a.real, a.imag) if jnp.iscomplexobj(a) else a for a in x]


def from_real(parts: list) -> Vector:
    """Undo `to_real`."""
    return tuple(lax.complex(*a) if isinstance(a, tuple) else a for a in parts)


def hashed(shape: tuple[int, ...], seed: Any) -> Array:
    """Return pseudo-random bits. A hash of the index compiles far faster than `jax.random`."""
    bits = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape) + jnp.uint32(seed)
    for multiplier in (0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return bits


def scrambled(like: Array, seed: Any) -> Array:
    """Return fixed pseudo-random entries in [−½, ½], in the shape and dtype of `like`."""
    real = jnp.finfo(like.dtype).dtype

    def uniform(stream: int) -> Array:
        return hashed(like.shape, 7919 * stream + 1).astype(real) / 2.0**32 - 0.5

    if jnp.iscomplexobj(like):
        return lax.complex(uniform(2 * seed), uniform(2 * seed + 1))
    return uniform(2 * seed)
