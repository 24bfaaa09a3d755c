"""The public geometry functions. Each takes any form of point: see `constrained=`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._values import is_traced, warn
from . import stiefel
from .leaves import Leaf, as_array, floating, is_typed_array
from .masks import leaf_constraints
from .polar import polar
from .retractions import orthonormal_factor
from .space import Space

ENABLE_FLOAT64 = 'call jax.config.update("jax_enable_x64", True) before creating any array'


def random_point(key: Array, shape: int | Sequence[int], dtype: Any = None) -> Array:
    """Draw a point from the uniform (Haar) distribution. It also serves as a Flax initialiser.

    Args:
        key: A `jax.random` key.
        shape: `(n, p)` for orthonormal columns, or rows if n < p, and `(n,)` for a unit vector.
            Leading axes are a batch. Square matrices come with both signs of the determinant.
        dtype: A real or complex floating dtype; by default JAX's own.
    """
    if dtype is not None and not jnp.issubdtype(dtype, jnp.inexact):
        raise TypeError(f"dtype must be a floating or complex type, but it is {np.dtype(dtype)}.")
    shape = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    leaf = Leaf("", shape, floating(float if dtype is None else dtype), True)
    leaf.check_form("the point")
    if dtype is not None:
        warn_if_narrowed([np.empty(0, dtype)], "the dtype asked for")
    gaussian = jax.random.normal(key, leaf.packed_shape, leaf.packed_dtype)
    return leaf.unpack(orthonormal_factor(gaussian)).astype(leaf.dtype)


def project(x: Any, constrained: Any = None) -> Any:
    """Return the feasible point nearest to `x`: the polar factor of each constrained leaf.

    It is differentiable. A rank-deficient or non-finite leaf raises a `ValueError`, or gives NaN
    under a JAX transformation.
    """
    found, structure = jax.tree.flatten_with_path(x, is_leaf=is_typed_array)
    values = [as_array(value, "x") if is_typed_array(value) else value for _, value in found]
    mask = leaf_constraints(constrained, jax.tree.unflatten(structure, values), "x")
    for i, ((keys, _), constraint) in enumerate(zip(found, mask, strict=True)):
        if constraint is not False:
            array = as_array(values[i], "x")
            leaf = Leaf(jax.tree_util.keystr(keys), array.shape, floating(array.dtype), constraint)
            values[i] = leaf.unpack(_projected(leaf, array, "x")).astype(leaf.dtype)
    return jax.tree.unflatten(structure, values)


def feasibility(U: Any, constrained: Any = None) -> Array:
    """Return ‖UᴴU − I‖_F: one number, taken over all the constrained matrices in `U`."""
    space, point = Space.of(U, constrained, "U")
    return space.feasibility(point)


def tangent(U: Any, X: Any, constrained: Any = None) -> Any:
    """Return the orthogonal projection of `X` on the tangent space at `U`."""
    space, point = Space.of(U, constrained, "U")
    return space.unpack(space.tangent(point, space.pack_like(X, "the vector")), restore_dtype=True)


def multipliers(U: Any, grad: Any) -> Any:
    """Return Σ(U) = (Uᴴ∇G + ∇GᴴU)/2, the p×p matrix of Lagrange multiplier functions.

    For complex U, `grad` is the conjugate of what `jax.grad` returns. A wide U gives the Σ of Uᵀ.
    """
    space, point = Space.of(U, None, "U")
    gradient = space.pack_like(grad, "grad")
    return space.structure.unflatten(space.split(tuple(map(stiefel.multipliers, point, gradient))))


def embedded_gradient(U: Any, grad: Any, constrained: Any = None) -> Any:
    """Return ∂G = ∇G − UΣ, the gradient of G along the manifold.

    Unlike ∇G − U∇GᴴU, which vanishes at the same points, this is the gradient in the Euclidean
    metric. For complex U, `grad` is the conjugate of what `jax.grad` returns.
    """
    return tangent(U, grad, constrained)


_polar = jax.jit(polar)


def _projected(leaf: Leaf, array: Any, name: str) -> Array:
    """Return the nearest feasible array, packed, or raise the reason why there is none."""
    leaf.check_form(name)
    packed = leaf.pack(array)
    nearest = _polar(packed) if leaf.constrained else packed
    if is_traced(finite := jnp.all(jnp.isfinite(nearest))) or finite:
        return nearest
    if not jnp.all(jnp.isfinite(packed)):
        raise ValueError(f"{name}{leaf.path} is not finite: it holds NaN or infinity.")
    raise ValueError(
        f"{name}{leaf.path} is rank-deficient in {leaf.packed_dtype}: its "
        f"{leaf.packed_shape[-1]} vectors are not linearly independent, so no orthonormal matrix "
        "is nearest to it. Use one of full rank, such as stiefax.random_point(key, shape)."
    )


def check_projectable(space: Space, arrays: Sequence[Any], name: str) -> None:
    """Raise if a leaf is not finite, or is constrained and rank-deficient."""
    for leaf, array in zip(space.leaves, arrays, strict=True):
        _projected(leaf, array, name)


def warn_if_narrowed(arrays: Sequence[Any], name: str) -> None:
    """Warn once if JAX is about to narrow a double-precision NumPy array."""
    if not jax.config.read("jax_enable_x64") and any(
        isinstance(x, np.ndarray) and x.dtype in (np.float64, np.complex128) for x in arrays
    ):
        warn(
            f"{name} is float64, but JAX will compute in float32. "
            f"To keep float64, {ENABLE_FLOAT64}."
        )
