"""The chain rule for the map from the solver's orthonormal V to the user's U, with UᴴBU = I.

Both are packed. Where no mark has a metric, the map is the identity.
"""

import dataclasses

import jax

from ..tracing.host import staged
from .space import Space
from .vectors import Vector, conjugate


def without_metrics(space: Space) -> Space:
    """Return the space whose packed points are in the user's coordinates."""
    return dataclasses.replace(space, metrics=()) if space.metrics else space


def to_users(space: Space, point: Vector) -> Vector:
    if not space.metrics:
        return point
    return without_metrics(space).pack(jax.tree.leaves(space.unpack(point)))


def push_forward(space: Space, point: Vector, vector: Vector) -> Vector:
    """Return the change of U that a change of V brings about."""
    return _push_forward(space, point, vector) if space.metrics else vector


def pull_back(space: Space, point: Vector, gradient: Vector) -> Vector:
    """Return the Euclidean gradient in V, from that in U."""
    return _pull_back(space, point, gradient) if space.metrics else gradient


def pull_back_change(
    space: Space, point: Vector, gradient: Vector, vector: Vector, change: Vector
) -> Vector:
    """Return the change of `pull_back` when the point and the gradient change."""
    return _pull_back_change(space, point, gradient, vector, change) if space.metrics else change


@staged
def _push_forward(space: Space, point: Vector, vector: Vector) -> Vector:
    return jax.jvp(lambda x: to_users(space, x), (point,), (vector,))[1]


@staged
def _pull_back(space: Space, point: Vector, gradient: Vector) -> Vector:
    return conjugate(jax.vjp(lambda x: to_users(space, x), point)[1](conjugate(gradient))[0])


@staged
def _pull_back_change(
    space: Space, point: Vector, gradient: Vector, vector: Vector, change: Vector
) -> Vector:
    return jax.jvp(lambda *x: _pull_back(space, *x), (point, gradient), (vector, change))[1]
