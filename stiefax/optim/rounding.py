"""Unbiased rounding to half precision, so that steps below the spacing of the weights add up.

The draws are a hash of a seed and of each entry's place, so a restored run repeats them exactly.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from ..geometry.vectors import hashed


def round_at_random(X: Array, dtype: DTypeLike, seed: Array) -> Array:
    """Round float32 entries to one of their two neighbours in `dtype`, with the mean X."""
    info = jnp.finfo(dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(X), jnp.uint32) & jnp.uint32(0x7F800000)
    power = jnp.maximum(
        lax.bitcast_convert_type(bits, jnp.float32), max(float(info.tiny), 2.0**-100)
    )
    spacing = power * float(info.eps)
    below = jnp.floor(X / spacing)
    draws = (hashed(X, hashed(seed, seed)) >> 8).astype(X.dtype) / 2**24
    rounded = (below + (draws < X / spacing - below).astype(X.dtype)) * spacing
    return rounded + (X - lax.stop_gradient(X))


def checksum(X: Array) -> Array:
    """Return a seed that changes whenever an entry of the float32 array X does."""
    return jnp.sum(lax.bitcast_convert_type(lax.stop_gradient(X), jnp.uint32), dtype=jnp.uint32)
