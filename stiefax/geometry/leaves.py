"""One array of a point: its constraint, and its conversion to and from tall matrices."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .. import _arrays as xp
from .._data import plain
from .._types import PyTree
from .layouts import Layout, Rotations
from .polar import nearest_rotation, polar


@dataclasses.dataclass(frozen=True)
class Leaf:
    """The form of one array of a point. A free one has no layout."""

    path: str
    shape: tuple[int, ...]
    dtype: np.dtype
    layout: Layout | None

    @property
    def constrained(self) -> bool:
        return self.layout is not None

    @functools.cached_property
    def packed_shape(self) -> tuple[int, ...]:
        """A stack of tall matrices if constrained, and otherwise one column."""
        return self.layout.folded_shape(self.shape) if self.layout else (math.prod(self.shape), 1)

    @functools.cached_property
    def packed_dtype(self) -> np.dtype:
        """The dtype to compute in: at least float32."""
        return np.dtype(np.float32) if self.dtype.itemsize < 4 else self.dtype

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @functools.cached_property
    def columns(self) -> int:
        """The number of unit vectors in a constrained leaf, which is its squared norm."""
        return math.prod(self.packed_shape[:-2]) * self.packed_shape[-1]

    @property
    def dimension(self) -> int:
        """The number of real degrees of freedom."""
        entries, p = math.prod(self.shape), self.packed_shape[-1]
        if not self.constrained:
            return entries * (1 + self.is_complex)
        if self.is_complex:
            return 2 * entries - self.columns * p
        return entries - self.columns * (p + 1) // 2

    @property
    def is_rotation(self) -> bool:
        return isinstance(self.layout, Rotations)

    def project(self, stack: Array) -> Array:
        """Return the nearest folded array that meets the constraint, with B = I."""
        if not self.constrained:
            return stack
        return nearest_rotation(stack) if self.is_rotation else polar(stack)

    def fold(self, array: Array) -> Array:
        array = xp.astype(array, self.packed_dtype)
        return self.layout.fold(array) if self.layout else array.reshape(self.packed_shape)

    def unfold(self, stack: Array) -> Array:
        return self.layout.unfold(stack, self.shape) if self.layout else stack.reshape(self.shape)

    def check_form(self, name: str) -> None:
        """Raise if an array of this shape cannot be orthonormal."""
        if self.constrained and not self.shape:
            raise ValueError(
                f"{name}{self.path} is a scalar, which cannot be orthonormal. "
                "Mark it False in `constrained` to leave it free."
            )
        if self.constrained and 0 in self.shape:
            raise ValueError(
                f"{name}{self.path} is empty: its shape is {self.shape}. "
                "It needs at least one row and one column."
            )
        if self.is_rotation and self.is_complex:
            raise TypeError(
                f"{name}{self.path} is complex, but Rotations() is for real matrices. "
                "The mark True gives unitary ones."
            )
        try:
            _ = self.packed_shape
        except ValueError as misfit:
            raise ValueError(f"{name}{self.path} {misfit}.") from None


def floating(dtype: DTypeLike) -> np.dtype:
    """Return the dtype that JAX holds `dtype` in, with the default float for integers."""
    return np.dtype(
        jax.dtypes.canonicalize_dtype(dtype if jnp.issubdtype(dtype, jnp.inexact) else float)
    )


def is_typed_array(node: PyTree) -> bool:
    """Tell a matrix typed as nested lists from a list of matrices."""
    if type(node) not in (list, tuple) or not node:
        return False
    return all(isinstance(x, int | float | complex | np.number) or is_typed_array(x) for x in node)


def as_array(leaf: PyTree, name: str) -> Array:
    """Return a JAX or NumPy array of numbers, or raise with the reason why `leaf` is none."""
    array = plain(leaf, name)
    # JAX would wrap a large integer before it could be converted.
    is_integer = isinstance(array, np.ndarray) and array.dtype.kind in "iu"
    return array.astype(floating(array.dtype)) if is_integer else array
