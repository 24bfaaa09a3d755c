"""Keep one freak gradient from filling a second moment, which would halt a matrix for long."""

import jax.numpy as jnp
from jax import Array, lax

_SPIKE = 30  # times the usual norm, beyond which a gradient is a spike
_TAMED = 3  # times the usual norm, to which it is cut down


def ceiling(dtype: object) -> float:
    """Return the largest entry whose square can safely be summed."""
    return 1e14 if jnp.finfo(dtype).bits <= 32 else 1e140  # type: ignore[arg-type]


def bounded(gradient: Array) -> Array:
    """Cut finite entries down to the ceiling."""
    if jnp.iscomplexobj(gradient):
        return lax.complex(bounded(gradient.real), bounded(gradient.imag))
    most = ceiling(gradient.dtype)
    return jnp.where(jnp.isfinite(gradient), jnp.clip(gradient, -most, most), gradient)


def taming(square: Array, usual: Array) -> Array:
    """Return the factor, mostly 1, for a gradient of this squared norm."""
    square, usual = lax.stop_gradient((square, usual))
    is_spike = (square > _SPIKE**2 * usual) & (usual > 0)
    return jnp.where(is_spike, _TAMED * jnp.sqrt(usual) / jnp.sqrt(square), 1)


def hindsight(count: Array, square: Array, usual: Array) -> Array:
    """Return the factor for the moments, if the second gradient shows the first was a spike."""
    return jnp.where((count == 1) & (usual > (10 * _SPIKE) ** 2 * square), taming(usual, square), 1)
