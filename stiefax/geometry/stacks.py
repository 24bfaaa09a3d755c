"""Leaves of like form, held as one array so that a program does not grow with their number."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _arrays as xp
from .leaves import Leaf
from .linalg import inner, products, safe_norms, scale

_SMALL = 64  # rows, up to which a dense basis of a tangent space is cheap


@dataclasses.dataclass(frozen=True)
class Stack:
    """The positions of the leaves that pack like `form`. Several lie along a new leading axis.

    A quantity of each leaf, such as its norm, is an array of the shape `axes`.
    """

    form: Leaf
    members: tuple[int, ...]

    @functools.cached_property
    def axes(self) -> tuple[int, ...]:
        return (len(self.members),) if len(self.members) > 1 else ()

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.axes, *self.form.packed_shape)

    def join(self, arrays: Sequence[Array]) -> Array:
        """Stack the members, given one array for each leaf of the point."""
        return xp.stack([arrays[i] for i in self.members]) if self.axes else arrays[self.members[0]]

    def split(self, X: Array) -> Sequence[Array]:
        return [X] if not self.axes else list(X) if xp.is_host(X) else jnp.unstack(X)

    def inners(self, X: Array, Y: Array) -> Array:
        return products(X, Y).sum(tuple(range(1, X.ndim))) if self.axes else inner(X, Y)

    def norms(self, X: Array) -> Array:
        """Return the norm of each leaf, even where its square would overflow or underflow."""
        rows = X.size // (len(self.members) * X.shape[-1])
        return safe_norms(X.reshape(*self.axes, rows, X.shape[-1]))[..., 0, 0]

    def scale(self, factors: Array, X: Array) -> Array:
        """Multiply each leaf by its factor."""
        return scale(factors.reshape(-1, *[1] * (X.ndim - 1)) if np.ndim(factors) else factors, X)


def is_small(stack: Stack) -> bool:
    """Tell whether sparse algebra takes the matrices of a constrained stack whole, or by rows."""
    return stack.shape[-2] <= _SMALL or math.prod(stack.shape[:-2]) > stack.shape[-2]


def block_size(stack: Stack) -> int:
    """Count the real coordinates of a small matrix, a row of a large one, or a free entry."""
    if stack.form.constrained and is_small(stack):
        return stack.form.dimension // math.prod(stack.form.packed_shape[:-2])
    return stack.shape[-1] * (1 + stack.form.is_complex)


def stacks_of(leaves: Iterable[Leaf]) -> tuple[Stack, ...]:
    forms: dict[tuple, tuple[Leaf, list[int]]] = {}
    for position, leaf in enumerate(leaves):
        key = leaf.packed_shape, leaf.packed_dtype, leaf.constrained, leaf.is_rotation
        forms.setdefault(key, (leaf, []))[1].append(position)
    return tuple(Stack(form, tuple(members)) for form, members in forms.values())
