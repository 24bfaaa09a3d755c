"""Geodesics, distances and means, in O(np²).

A point is one array, real or complex: a matrix with orthonormal columns or rows, a unit vector, or
a stack of matrices whose leading axes broadcast. For Z = UA + W with UᴴW = 0, the squared length
is ‖A‖² + ‖W‖² with `metric="euclidean"`, and ‖A‖²/2 + ‖W‖² with `"canonical"`. All functions work
under `jit`, `vmap` and `grad`, where they give NaN in place of an error.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._values import is_traced, warn
from .geometry import shooting
from .geometry.layouts import Matrices
from .geometry.leaves import Leaf, as_array, floating
from .geometry.linalg import gram, squared_norms
from .geometry.stiefel import defect, polish

__all__ = ["distance", "exp", "log", "mean"]

_BETAS = {"euclidean": 1.0, "canonical": 0.5}
_HALF_TURN = 0.99999 * math.pi  # less what rounding may take off
_MOST_DEFECT = 1e-3  # of a point that is taken for orthonormal


def exp(U: Any, Z: Any, metric: str = "euclidean") -> Array:
    """Return the end of the geodesic that leaves `U` with the tangent part of `Z` as velocity."""
    beta, (leaf, U, Z) = _beta(metric), _folded(U=U, Z=Z)
    V = _each(shooting.exp, beta, _point(U, "U"), Z)
    _require(jnp.isfinite(V), "Z is not finite, or is too long to follow.")
    return leaf.unfold(V)


def log(U: Any, V: Any, metric: str = "euclidean") -> Array:
    """Return the tangent vector at `U` whose geodesic ends at `V`.

    The geodesic is the shortest if its length is below π in the Euclidean metric, 2.8 in the
    canonical one, or 2 in the canonical one for complex points. Between square matrices it is so
    unless it turns a plane by π or more. Otherwise a direct call warns.

    Raises:
        ValueError: If real square matrices have opposite determinants, or the search fails.
    """
    leaf, _, Z = _joined(U, V, metric)
    return leaf.unfold(Z)


def distance(U: Any, V: Any, metric: str = "euclidean") -> Array:
    """Return the length of the geodesic that `log` finds: for a stack, one for each matrix."""
    _, U, Z = _joined(U, V, metric)
    square = _each(shooting.squared_length, _beta(metric), U, Z)
    is_zero = square <= 0  # where the root has no slope
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, square)))


def mean(Us: Any, metric: str = "euclidean") -> Array:
    """Return the Karcher mean of points along the first axis: where their logarithms cancel.

    For points close together it has the least sum of squared distances. Points that are spread
    widely can have several means.
    """
    beta, Us = _beta(metric), as_array(Us, "Us")
    if Us.ndim < 2 or not len(Us):
        raise ValueError(f"Us must hold points along its first axis, but its shape is {Us.shape}.")
    leaf = _leaf(Us.shape[1:], Us.dtype, "Us")
    Us = _point(jax.vmap(leaf.fold)(Us), "Us")
    _require(~shooting.are_apart(Us, jnp.broadcast_to(Us[:1], Us.shape)), _APART)
    M = _means(jnp.moveaxis(Us, 0, -3), beta)
    _require(jnp.isfinite(M), "The search for the mean failed: the points are spread too widely.")
    return leaf.unfold(M)


_APART = (
    "No geodesic joins real square matrices with opposite determinants. "
    "Negate a column of one of them to bring them together."
)


def _joined(U: Any, V: Any, metric: str) -> tuple[Leaf, Array, Array]:
    beta, (leaf, U, V) = _beta(metric), _folded(U=U, V=V)
    U, V = _point(U, "U"), _point(V, "V")
    _require(~shooting.are_apart(U, V), _APART)
    Z = _each(shooting.log, beta, U, V)
    _require(jnp.isfinite(Z), "The search for a geodesic failed: U and V are too far apart.")
    if not is_traced(Z) and _may_be_long(U, Z, beta):
        warn("U and V are so far apart that the geodesic found may not be the shortest.")
    return leaf, U, Z


def _may_be_long(U: Array, Z: Array, beta: float) -> bool:
    if U.shape[-2] == U.shape[-1]:
        return bool(np.linalg.matrix_norm(gram(U, Z), ord=2).max() > _HALF_TURN)
    radius = _HALF_TURN if beta == 1 else 2.001 if jnp.iscomplexobj(U) else 2.8
    return _each(shooting.squared_length, beta, U, Z).max() > radius**2


@functools.partial(jax.jit, static_argnums=(0, 1))
def _each(function: Callable, beta: float, U: Array, X: Array) -> Array:
    function = functools.partial(function, beta=beta)
    for _ in U.shape[:-2]:
        function = jax.vmap(function)
    return function(U, X)


@functools.partial(jax.jit, static_argnums=1)
def _means(Us: Array, beta: float) -> Array:
    return jnp.vectorize(lambda x: shooting.mean(x, beta), signature="(k,n,p)->(n,p)")(Us)


def _beta(metric: str) -> float:
    if metric not in _BETAS:
        raise ValueError(f'metric must be "euclidean" or "canonical", but it is {metric!r}.')
    return _BETAS[metric]


def _leaf(shape: tuple[int, ...], dtype: Any, name: str) -> Leaf:
    leaf = Leaf("", shape, floating(dtype), Matrices())
    leaf.check_form(name)
    return leaf


def _folded(**pair: Any) -> tuple[Leaf, Array, Array]:
    """Return the form that two arrays share, and both as stacks of tall matrices."""
    U, X = (as_array(value, name) for name, value in pair.items())
    if U.shape[-2:] != X.shape[-2:]:
        raise ValueError(f"{' and '.join(pair)} must be alike, but are {U.shape} and {X.shape}.")
    shape, dtype = np.broadcast_shapes(U.shape, X.shape), jnp.promote_types(U.dtype, X.dtype)
    leaf = _leaf(shape, dtype, "U")
    return leaf, leaf.fold(jnp.broadcast_to(U, shape)), leaf.fold(jnp.broadcast_to(X, shape))


def _point(U: Array, name: str) -> Array:
    """Return U without its rounding errors, or NaN if it is not orthonormal."""
    U, is_feasible = _polished(U)
    _require(is_feasible, f"{name} is not orthonormal. Call stiefax.project({name}) first.")
    return U


@jax.jit
def _polished(U: Array) -> tuple[Array, Array]:
    is_feasible = squared_norms(defect(U)) <= _MOST_DEFECT**2
    return jnp.where(is_feasible, polish(polish(polish(U))), jnp.nan), is_feasible


def _require(holds: Array, message: str) -> None:
    if not is_traced(holds) and not np.all(holds):
        raise ValueError(message)
