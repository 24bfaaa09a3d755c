"""Linear maps of packed vectors as dense matrices, whose rows are `flattened` vectors."""

import functools

from jax import Array

from .. import _arrays as xp
from .space import Space
from .vectors import Operator, Vector, flattened, unflattened


def matrix_of(operator: Operator, like: Vector, space: Space) -> Array:
    """Return the image of each unit vector, from one product at a time."""

    def row(unit: Array) -> Array:
        return flattened(operator(unflattened(unit, like)), space.dtype)

    identity = xp.namespace(like[0]).eye(space.real_entries, dtype=space.dtype)
    return xp.map_rows(row, identity, like=like[0])


def on_rows(kernel: Operator, X: Array, like: Vector) -> Array:
    """Apply a kernel of the geometry, which takes leading axes, to all rows at once."""
    return flattened(kernel(unflattened(X, like)), X.dtype, leading=1)


def tangent_rows(space: Space, point: Vector, X: Array) -> Array:
    """Project each row on the tangent space."""
    return on_rows(functools.partial(space.tangent, tuple(U[None] for U in point)), X, point)
