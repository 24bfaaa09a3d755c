"""Turn data as people bring it into plain arrays, or say why that cannot be done."""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._types import PyTree


def plain(value: PyTree, name: str) -> Array:
    """Return a JAX array as it is, and anything else as a NumPy array that JAX can take."""
    if isinstance(value, jax.Array):
        return value
    if type(value) is not np.ndarray and any(map(np.ma.is_masked, jax.tree.leaves(value))):
        raise ValueError(
            f"{name} has masked entries, which JAX would take for numbers. Leave them out, or "
            "pass .filled(0) and use the mask as weights."
        )
    try:
        array = np.asarray(value)
        if array.dtype == object:  # as from the nullable columns of a table
            array = np.array(array.tolist())
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths.") from error
    if not is_numeric(array.dtype):
        found = f"dtype {array.dtype}, with missing or other entries" if array.ndim else repr(value)
        raise TypeError(
            f"{name} must hold arrays of numbers only, but it holds {found}. "
            "Pass anything else to the cost through `args`."
        )
    if array.dtype.char in "gG":  # extended precision
        return array.astype(complex if array.dtype.kind == "c" else float)  # type: ignore[return-value]
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder())  # type: ignore[return-value]


def at_least_single(array: Array) -> Array:
    """Half precision is a format for storage: a sum of two entries can overflow in it."""
    is_half = array.dtype.itemsize < 4 and jnp.issubdtype(array.dtype, jnp.floating)
    return array.astype(np.float32) if is_half else array


@functools.cache
def is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind == "b" or (jnp.issubdtype(dtype, jnp.number) and dtype.kind != "m")


def check_integers(arrays: Iterable[object]) -> None:
    """Raise if JAX is about to wrap the entries of a 64-bit NumPy array around."""
    for x in () if jax.enable_x64.value else arrays:
        if isinstance(x, np.ndarray) and x.dtype in (np.int64, np.uint64) and x.size:
            narrow = jax.dtypes.canonicalize_dtype(x.dtype)
            if x.min() < np.iinfo(narrow).min or x.max() > np.iinfo(narrow).max:
                raise ValueError(
                    f"An {x.dtype} array of shape {x.shape} has entries from {x.min()} to "
                    f"{x.max()}, which do not fit JAX's {narrow}. Convert it with .astype(float), "
                    'or call jax.config.update("jax_enable_x64", True).'
                )
