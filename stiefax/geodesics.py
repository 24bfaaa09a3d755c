"""Geodesics, distances and means, in O(np²).

A point is one array, real or complex: a matrix with orthonormal columns or rows, a unit vector, or
a stack of matrices whose leading axes broadcast. For Z = UA + W with UᴴW = 0, the squared length
is ‖A‖² + ‖W‖² with `metric="euclidean"`, and ‖A‖²/2 + ‖W‖² with `"canonical"`. All functions work
under `jit`, `vmap` and `grad`, where they give NaN in place of an error.
"""

import functools
import math
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from . import _arrays as xp
from ._types import PyTree
from ._values import is_traced, warn
from .geometry import shooting
from .geometry.layouts import Matrices
from .geometry.leaves import Leaf, as_array, floating
from .geometry.linalg import gram, squared_norms
from .geometry.stiefel import defect, polish
from .tracing.host import run_soonest, suits_host, to_device, to_host

__all__ = ["distance", "exp", "log", "mean"]

Metric = Literal["euclidean", "canonical"]

# The time of a call on the host, for each matrix, over that of its compilation.
_SHARES = {shooting.exp: 3e-4, shooting.log: 4e-3}
_MEAN_SHARE = 0.02  # for each point
_BETAS = {"euclidean": 1.0, "canonical": 0.5}
_HALF_TURN = 0.99999 * math.pi  # less what rounding may take off
_MOST_DEFECT = 1e-3  # of a point that is taken for orthonormal


@np.errstate(all="ignore")
def exp(U: ArrayLike, Z: ArrayLike, metric: Metric = "euclidean") -> Array:
    """Return the end of the geodesic that leaves `U` with the tangent part of `Z` as velocity.

    See Edelman, Arias and Smith (1998), sections 2.2.2 and 2.4.2.

    Args:
        U: A point.
        Z: A vector of the same shape.
        metric: `"euclidean"` or `"canonical"`.

    Returns:
        A point.

    Example:
        >>> end = sx.geodesics.exp(jnp.array([1.0, 0]), jnp.array([0, jnp.pi / 3]))
        >>> print(f"{end[0]:.4f}")
        0.5000
    """
    beta, (leaf, U, Z) = _beta(metric), _folded(U=U, Z=Z)
    V = _each(shooting.exp, beta, _point(U, "U"), Z)
    _require(xp.isfinite(V), "Z is not finite, or is too long to follow.")
    return to_device(leaf.unfold(V))


@np.errstate(all="ignore")
def log(U: ArrayLike, V: ArrayLike, metric: Metric = "euclidean") -> Array:
    """Return the tangent vector at `U` whose geodesic ends at `V`.

    The geodesic is the shortest if its length is below π in the Euclidean metric, 2.8 in the
    canonical one, or 2 in the canonical one for complex points. Between square matrices it is so
    unless it turns a plane by π or more. Otherwise a direct call warns.

    Args:
        U: A point.
        V: A point of the same shape.
        metric: `"euclidean"` or `"canonical"`.

    Returns:
        A tangent vector, found by shooting.

    Raises:
        ValueError: If real square matrices have opposite determinants, or the search fails.

    Example:
        >>> print(f"{sx.geodesics.log(jnp.array([1.0, 0]), jnp.array([0.0, 1]))[1]:.4f}")
        1.5708
    """
    leaf, _, Z = _joined(U, V, metric)
    return to_device(leaf.unfold(Z))


@np.errstate(all="ignore")
def distance(U: ArrayLike, V: ArrayLike, metric: Metric = "euclidean") -> Array:
    """Return the length of the geodesic that `log` finds.

    Args:
        U: A point.
        V: A point of the same shape.
        metric: `"euclidean"` or `"canonical"`.

    Returns:
        A number; for a stack, one for each matrix. At zero its gradient is taken to be zero, and
        its square has the right first and second derivatives.

    Example:
        >>> print(f"{sx.geodesics.distance(jnp.array([1.0, 0]), jnp.array([0.0, 1])):.4f}")
        1.5708
    """
    _, U, Z = _joined(U, V, metric)
    return to_device(_root(shooting.squared_length(U, Z, _beta(metric))))


def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """A tiny number under the root keeps the derivatives of its square: 0·∞ would lose them."""
    tiny = float(jnp.finfo(primals[0].dtype).tiny) ** 0.6
    root = jnp.sqrt(primals[0] + jax.lax.stop_gradient(jnp.maximum(tiny - primals[0], 0)))
    return root, tangents[0] / (2 * root)


@xp.with_jvp(_root_jvp)
def _root(square: Array) -> Array:
    return xp.sqrt(xp.maximum(square, 0))


@np.errstate(all="ignore")
def mean(
    Us: ArrayLike, weights: ArrayLike | Metric | None = None, metric: Metric = "euclidean"
) -> Array:
    """Return the Karcher mean of points along the first axis: where their logarithms cancel.

    For points close together it has the least weighted sum of squared distances. Points that are
    spread widely can have several means.

    Args:
        Us: The points.
        weights: A number of 0 or more for each point, not all 0. By default they are equal. A
            string in this place is taken for the metric.
        metric: `"euclidean"` or `"canonical"`.

    Returns:
        A point.

    Example:
        >>> print(f"{sx.geodesics.mean(jnp.eye(2), weights=jnp.array([1.0, 2]))[0]:.4f}")
        0.5000
    """
    if isinstance(weights, str):
        weights, metric = None, weights  # type: ignore[assignment]
    beta, Us = _beta(metric), as_array(Us, "Us")
    if Us.ndim < 2 or not len(Us):
        raise ValueError(f"Us must hold points along its first axis, but its shape is {Us.shape}.")
    leaf = _leaf(Us.shape[1:], Us.dtype, "Us")
    Us, weights = _placed(Us, as_array(np.ones(len(Us)) if weights is None else weights, "weights"))
    if weights.shape != Us.shape[:1] or xp.is_complex(weights):
        raise ValueError(
            f"weights must hold one real number for each of the {len(Us)} points, but it is "
            f"{weights.dtype} of shape {weights.shape}."
        )
    weights = xp.astype(weights, np.finfo(leaf.packed_dtype).dtype)
    is_fit = (weights >= 0).all() & (weights.sum() > 0) & xp.isfinite(weights).all()
    _require(is_fit, "weights must be finite and not negative, and not all zero.")
    weights = xp.where(is_fit, weights / weights.sum(), np.nan)
    Us = _point(xp.map_rows(leaf.fold, Us, like=Us, vectorised=True), "Us")
    are_apart = shooting.are_apart(Us, xp.broadcast_to(Us[weights.argmax()], Us.shape))
    _require(~are_apart | (weights == 0).reshape(-1, *[1] * (Us.ndim - 3)), _APART)
    share = _MEAN_SHARE * math.prod(Us.shape[:-2])
    M = _run(_means, xp.moveaxis(Us, 0, -3), weights, _Beta(beta), share=share)
    _require(xp.isfinite(M), "The search for the mean failed: the points are spread too widely.")
    return to_device(leaf.unfold(M))


_APART = (
    "No geodesic joins real square matrices with opposite determinants. "
    "Negate a column of one of them to bring them together."
)


def _joined(U: ArrayLike, V: ArrayLike, metric: str) -> tuple[Leaf, Array, Array]:
    beta, (leaf, U, V) = _beta(metric), _folded(U=U, V=V)
    U, V = _point(U, "U"), _point(V, "V")
    _require(~shooting.are_apart(U, V), _APART)
    Z = _each(shooting.log, beta, U, V)
    _require(xp.isfinite(Z), "The search for a geodesic failed: U and V are too far apart.")
    if not is_traced(Z) and _may_be_long(U, Z, beta):
        warn("U and V are so far apart that the geodesic found may not be the shortest.")
    return leaf, U, Z


def _may_be_long(U: Array, Z: Array, beta: float) -> bool:
    if U.shape[-2] == U.shape[-1]:
        return bool(np.linalg.matrix_norm(gram(U, Z), ord=2).max() > _HALF_TURN)
    radius = _HALF_TURN if beta == 1 else 2.001 if xp.is_complex(U) else 2.8
    return bool(shooting.squared_length(U, Z, beta).max() > radius**2)


@jax.tree_util.register_static
class _Beta(float):
    """β is part of the compiled program."""


def _placed(*arrays: Array) -> tuple[Array, ...]:
    """Return the arrays on the host, where checks need no compilation, or else in JAX."""
    return to_host(arrays) if suits_host(arrays) else tuple(map(jnp.asarray, arrays))


def _run(function: Callable, *args: PyTree, share: float) -> Array:
    """Run a search where it answers soonest, and return its result where its arrays were."""
    result = run_soonest(function, *args, share=share)
    return to_host(result) if xp.is_host(args[0]) else result


def _each(function: Callable, beta: float, U: Array, X: Array) -> Array:
    share = _SHARES[function] * math.prod(U.shape[:-2])
    return _run(_over_stack, U, X, function, _Beta(beta), share=share)


def _over_stack(U: Array, X: Array, function: Callable, beta: float) -> Array:
    single = functools.partial(function, beta=float(beta))
    return xp.namespace(U, X).vectorize(single, signature="(n,p),(n,p)->(n,p)")(U, X)


def _means(Us: Array, weights: Array, beta: float) -> Array:
    single = functools.partial(shooting.mean, weights=weights, beta=float(beta))
    return xp.namespace(Us).vectorize(single, signature="(k,n,p)->(n,p)")(Us)


def _beta(metric: str) -> float:
    if metric not in _BETAS:
        raise ValueError(f'metric must be "euclidean" or "canonical", but it is {metric!r}.')
    return _BETAS[metric]


def _leaf(shape: tuple[int, ...], dtype: np.dtype, name: str) -> Leaf:
    leaf = Leaf("", shape, floating(dtype), Matrices())
    leaf.check_form(name)
    return leaf


def _folded(**pair: ArrayLike) -> tuple[Leaf, Array, Array]:
    """Return the form that two arrays share, and both as stacks of tall matrices."""
    U, X = _placed(*(as_array(value, name) for name, value in pair.items()))
    if U.shape[-2:] != X.shape[-2:]:
        raise ValueError(f"{' and '.join(pair)} must be alike, but are {U.shape} and {X.shape}.")
    shape, dtype = np.broadcast_shapes(U.shape, X.shape), jnp.promote_types(U.dtype, X.dtype)
    leaf = _leaf(shape, dtype, "U")
    return leaf, leaf.fold(xp.broadcast_to(U, shape)), leaf.fold(xp.broadcast_to(X, shape))


def _point(U: Array, name: str) -> Array:
    """Return U without its rounding errors, or NaN if it is not orthonormal."""
    U, is_feasible = _polished(U)
    _require(is_feasible, f"{name} is not orthonormal. Call stiefax.project({name}) first.")
    return U


@xp.in_jax(jax.jit)
def _polished(U: Array) -> tuple[Array, Array]:
    is_feasible = squared_norms(defect(U)) <= _MOST_DEFECT**2
    return xp.where(is_feasible, polish(polish(polish(U))), np.nan), is_feasible


def _require(holds: Array, message: str) -> None:
    if not is_traced(holds) and not np.all(holds):
        raise ValueError(message)
