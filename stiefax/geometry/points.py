"""The public geometry functions. Each takes any form of point: see `constrained=`."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .. import _arrays as xp
from .._sharding import automatically
from .._types import Mask, Point
from .._values import check_count, is_traced, warn
from ..tracing.host import run_formula, run_soonest
from . import stiefel
from .layouts import Axes, Flattened, Mark, Matrices
from .leaves import Leaf, as_array, floating, is_typed_array
from .linalg import squared_norms
from .marks import Scaled, layout_of, metric_of
from .masks import check_mark, leaf_constraints
from .metrics import EUCLIDEAN, Metric
from .polar import is_reflection
from .retractions import orthonormal_factor
from .space import Space

ENABLE_FLOAT64 = 'call jax.config.update("jax_enable_x64", True) before creating any array'

# On the host a projection takes about 0.4 ms, and as much again for so many entries. Its
# compilation takes 0.2 s.
_PROJECTION_SHARE, _SMALL_ENTRIES = 2e-3, 5000


def random_point(
    key: Array,
    shape: int | Sequence[int],
    dtype: DTypeLike | None = None,
    constrained: bool | Mark = True,
) -> Array:
    """Draw a point from the uniform (Haar) distribution. It also serves as a Flax initialiser.

    The method is the QR factorisation of a Gaussian matrix, with Mezzadri's (2007) signs.

    Args:
        key: A `jax.random` key.
        shape: `(n, p)` for orthonormal columns, or rows if n < p, and `(n,)` for a unit vector.
            Leading axes are a batch. Square matrices come with both signs of the determinant,
            unless the mark is `Rotations()`.
        dtype: A real or complex floating dtype; by default JAX's own.
        constrained: The mark that the point must meet.

    Returns:
        An array of that shape.

    Example:
        >>> U = sx.random_point(jax.random.key(0), (5, 2))
        >>> print(U.shape, sx.feasibility(U) < 1e-5)
        (5, 2) True
    """
    if dtype is not None and not jnp.issubdtype(dtype, jnp.inexact):
        raise TypeError(f"dtype must be a floating or complex type, but it is {np.dtype(dtype)}.")
    shape = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    check_mark("constrained", constrained)
    if not constrained:
        raise ValueError("A free leaf has no uniform distribution. Draw it with jax.random.")
    leaf = Leaf("", shape, floating(float if dtype is None else dtype), layout_of(constrained))
    leaf.check_form("the point")
    if dtype is not None:
        warn_if_narrowed([np.empty(0, dtype)], "the dtype asked for")
    gaussian = jax.random.normal(key, leaf.packed_shape, leaf.packed_dtype)
    metric = metric_of(constrained, leaf, "the point")
    return run_formula(_orthonormalised, metric, gaussian, leaf)


def random_starts(key: Array, x0: Point, count: int, constrained: Mask = None) -> Point:
    """Draw a stack of starts for `multistart`, each in the form of `x0`.

    Args:
        key: A `jax.random` key.
        x0: One point. Its constrained leaves give only their shapes and dtypes.
        count: The number of starts.
        constrained: As for `minimize`.

    Returns:
        A pytree like `x0`, with a leading axis. Constrained leaves are drawn uniformly, and
        free ones are copies of those in `x0`.

    Example:
        >>> x0, mask = {"u": jnp.ones(3), "t": jnp.zeros(2)}, {"u": True, "t": False}
        >>> print(jax.tree.map(jnp.shape, sx.random_starts(jax.random.key(0), x0, 10, mask)))
        {'t': (10, 2), 'u': (10, 3)}
    """
    check_count("count", count, 1)
    space, arrays = Space.describe(x0, constrained, "x0")
    warn_if_narrowed(jax.tree.leaves(x0), "x0")

    def drawn(key: Array, leaf: Leaf, metric: Metric, array: Array) -> Array:
        if not leaf.constrained:
            return jnp.broadcast_to(jnp.asarray(array, leaf.dtype), (int(count), *leaf.shape))
        gaussian = jax.random.normal(key, (int(count), *leaf.packed_shape), leaf.packed_dtype)
        frames = run_formula(_frames, gaussian, leaf)
        return jax.vmap(lambda Q: leaf.unfold(metric.colour(Q)).astype(leaf.dtype))(frames)

    each = zip(jax.random.split(key, len(arrays)), space.parts, arrays, strict=True)
    return space.structure.unflatten(drawn(key, *part, x) for key, part, x in each)


def _orthonormalised(metric: Metric, gaussian: Array, leaf: Leaf) -> Array:
    return xp.astype(leaf.unfold(metric.colour(_frames(gaussian, leaf))), leaf.dtype)


def _frames(gaussian: Array, leaf: Leaf) -> Array:
    Q = orthonormal_factor(gaussian)
    if leaf.is_rotation:
        # Negating a column maps the reflections on the rotations, and keeps volumes.
        first = xp.where(is_reflection(Q)[..., None, None], -Q[..., :1], Q[..., :1])
        Q = xp.concatenate([first, Q[..., 1:]], axis=-1)
    return Q


def initializer(mark: bool | Mark = True) -> Callable[..., Array]:
    """Return a Flax initialiser, `(key, shape, dtype) -> array`, for points that meet `mark`.

    Flax's attention layers ask for all heads as one matrix. That meets `Axes` if heads × size is
    at most the width of the model; otherwise call `project` on the parameters afterwards.

    Args:
        mark: The constraint on the weight.

    Returns:
        A function that draws as `random_point` does.

    Example:
        >>> initialize = sx.initializer(sx.Flattened())
        >>> initialize(jax.random.key(0), (3, 3, 2, 4)).shape
        (3, 3, 2, 4)
    """
    check_mark("mark", mark)

    def initialize(key: Array, shape: Sequence[int], dtype: DTypeLike | None = None) -> Array:
        return random_point(key, shape, dtype, _as_matrix(mark) if len(shape) == 2 else mark)

    return initialize


def _as_matrix(mark: bool | Mark) -> bool | Mark:
    """Flax's general dense layers ask for their kernel as a matrix, and reshape it themselves."""
    if isinstance(mark, Scaled):
        return Scaled(mark.scale, _as_matrix(mark.mark))
    return isinstance(mark, Axes) or (isinstance(mark, Flattened) and not mark.stack) or mark


def project(x: Point, constrained: Mask = None) -> Point:
    """Return the feasible point nearest to `x`: the polar factor of each constrained leaf.

    For `Generalized(B)` it is nearest in the norm of B. It is differentiable. A rank-deficient or
    non-finite leaf raises a `ValueError`, or gives NaN under a JAX transformation.

    Args:
        x: An array, or a pytree of arrays.
        constrained: The marks, as for `minimize`.

    Returns:
        A point with the structure of `x`. Free leaves are as they were.

    Example:
        >>> print(sx.project(jnp.array([3.0, 4.0])))
        [0.6 0.8]
    """
    return _map_constrained(
        functools.partial(_projected, name="x"), lambda x: x, x, constrained, "x"
    )


def _map_constrained(
    function: Callable, on_free: Callable, point: Point, constrained: Mask, name: str
) -> Point:
    """Apply `function(leaf, (array, metric))`. A free leaf may be anything, even a random key."""
    found, structure = jax.tree.flatten_with_path(point, is_leaf=is_typed_array)
    values = [as_array(value, name) if is_typed_array(value) else value for _, value in found]
    mask = leaf_constraints(constrained, jax.tree.unflatten(structure, values), name)

    def mapped(keys: tuple, value: Point, mark: bool | Mark) -> Point:
        if mark is False:
            return on_free(value)
        array = as_array(value, name)
        leaf = Leaf(jax.tree_util.keystr(keys), array.shape, floating(array.dtype), layout_of(mark))
        leaf.check_form(name)
        inputs = array, metric_of(mark, leaf, name)
        return automatically(functools.partial(function, leaf), inputs)

    return jax.tree.unflatten(structure, map(mapped, (keys for keys, _ in found), values, mask))


@overload
def feasibility(
    U: Point, constrained: Mask = None, *, per_leaf: Literal[False] = False
) -> Array: ...
@overload
def feasibility(U: Point, constrained: Mask = None, *, per_leaf: bool) -> Point: ...
def feasibility(U: Point, constrained: Mask = None, *, per_leaf: bool = False) -> Point:
    """Return ‖UᴴU − I‖_F, or the same of a mark: one number, over all constrained matrices.

    That number grows with the size of a model, so check a large one with `per_leaf`. Rounding alone
    leaves a matrix with p columns at up to about ε√p, which in bfloat16 is 0.008·√p.

    Args:
        U: An array, or a pytree of arrays.
        constrained: The marks, as for `minimize`.
        per_leaf: Whether to return the figure of each leaf's worst matrix instead.

    Returns:
        A real scalar, which is zero on the manifold. With `per_leaf` it is a pytree like `U`, with
        a scalar for each constrained leaf and `None` for each free one.

    Example:
        >>> print(sx.feasibility(2 * jnp.eye(3, 1)))
        3.0
        >>> params, mask = {"U": 2 * jnp.eye(3, 1), "b": 0.0}, {"U": True, "b": False}
        >>> jax.tree.map(float, sx.feasibility(params, mask, per_leaf=True))
        {'U': 3.0, 'b': None}
    """
    if not jax.tree.leaves(U):
        raise ValueError("U is empty: it holds no array.")

    def of_leaf(leaf: Leaf, inputs: tuple[Array, Metric]) -> Array:
        return run_formula(_leaf_feasibility, *inputs, leaf, bool(per_leaf))

    figures = _map_constrained(of_leaf, lambda _: None, U, constrained, "U")
    return figures if per_leaf else automatically(lambda x: run_formula(_norm, x), figures)


def _leaf_feasibility(array: Array, metric: Metric, leaf: Leaf, of_worst: bool) -> Array:
    squares = squared_defects(array, metric, leaf)
    return xp.sqrt(squares.max() if of_worst else squares.sum())


def _norm(numbers: Point) -> Array:
    leaves = jax.tree.leaves(numbers) or [np.float32(0)]
    dtype = max((x.dtype for x in leaves), key=lambda dtype: dtype.itemsize)
    return xp.sqrt(sum(xp.astype(x, dtype) ** 2 for x in leaves))


def squared_defects(array: Array, metric: Metric, leaf: Leaf) -> Array:
    """Return ‖UᴴBU − I‖² for each matrix of a leaf. A reflection is 2 away from a rotation."""
    U = leaf.fold(array)
    squares = squared_norms(stiefel.defect(U, metric.times(U)))[..., 0, 0]
    return xp.where(is_reflection(U), squares + 4, squares) if leaf.is_rotation else squares


def tangent(U: Point, X: Point, constrained: Mask = None) -> Point:
    """Return the orthogonal projection of `X` on the tangent space at `U`.

    Args:
        U: A point of the manifold.
        X: A vector with the same structure.
        constrained: The marks, as for `minimize`.

    Returns:
        X − U·sym(UᴴX) for each constrained leaf, and X for each free one.

    Example:
        >>> print(sx.tangent(jnp.array([1.0, 0.0]), jnp.array([5.0, 2.0])))
        [0. 2.]
    """
    space, arrays = Space.describe(U, constrained, "U")

    def projected(space: Space, *pair: list) -> Point:
        parts = [
            metric.tangent(leaf.fold(U), leaf.fold(X)) if leaf.constrained else leaf.fold(X)
            for (leaf, metric), U, X in zip(space.parts, *pair, strict=True)
        ]
        return space.unfold(parts, restore_dtype=True)

    inputs = space, arrays, space.arrays_like(X, "the vector")
    return automatically(
        lambda x: run_formula(projected, *x), inputs, like=space.structure.unflatten(arrays)
    )


def multipliers(U: Point, grad: Point) -> Point:
    """Return Σ(U) = (Uᴴ∇G + ∇GᴴU)/2, the p×p matrix of Lagrange multiplier functions.

    For complex U, `grad` is the conjugate of what `jax.grad` returns. A wide U gives the Σ of Uᵀ.

    Args:
        U: A point of the manifold.
        grad: The Euclidean gradient ∇G there.

    Returns:
        A Hermitian matrix for each matrix of the point.

    Example:
        >>> print(sx.multipliers(jnp.eye(3, 1), jnp.full((3, 1), 5.0)))
        [[5.]]
    """
    space, arrays = Space.describe(U, None, "U")

    pair = arrays, space.arrays_like(grad, "grad")

    def of(*pair: list) -> list:
        return space.each(lambda _, U, G: stiefel.multipliers(U, G), *pair)

    return space.structure.unflatten(automatically(lambda x: run_formula(of, *x), pair))


def embedded_gradient(U: Point, grad: Point, constrained: Mask = None) -> Point:
    """Return ∂G = ∇G − UΣ, the gradient of G along the manifold.

    Unlike ∇G − U∇GᴴU, which vanishes at the same points, this is the gradient in the Euclidean
    metric. For complex U, `grad` is the conjugate of what `jax.grad` returns.

    Args:
        U: A point of the manifold.
        grad: The Euclidean gradient ∇G there.
        constrained: The marks, as for `minimize`.

    Returns:
        The Riemannian gradient, with the structure of `U`.

    Example:
        >>> u = jnp.array([1.0, 0.0])
        >>> print(sx.embedded_gradient(u, jax.grad(jnp.sum)(u)))
        [0. 1.]
    """
    return tangent(U, grad, constrained)


def _nearest(leaf: Leaf, array: Array, metric: Metric) -> tuple[Array, Array]:
    """Return the nearest feasible array, and whether each of its matrices is finite."""
    nearest = metric.colour(leaf.project(metric.enter(leaf.fold(array))))
    return xp.astype(leaf.unfold(nearest), leaf.dtype), xp.isfinite(nearest).all(axis=(-2, -1))


def _projected(leaf: Leaf, inputs: tuple[Array, Metric], name: str) -> Array:
    """Return the nearest feasible array, or raise the reason why there is none."""
    share = _PROJECTION_SHARE * (1 + math.prod(leaf.shape) / _SMALL_ENTRIES)
    form = dataclasses.replace(leaf, path="")
    nearest, finite = run_soonest(_nearest, form, *inputs, share=share)
    if is_traced(finite) or np.asarray(finite).all():
        return nearest
    if not np.isfinite(inputs[0]).all():
        raise ValueError(f"{name}{leaf.path} is not finite: it holds NaN or infinity.")
    if leaf.packed_shape[-1] == 1:
        where = np.argwhere(~np.asarray(finite))[0].tolist()
        place = f" at {where}" if where else ""
        cause = f"holds a zero vector{place}, so it is rank-deficient and no unit vector"
    else:
        cause = (
            f"is rank-deficient in {leaf.packed_dtype}: its {leaf.packed_shape[-1]} vectors are "
            "not linearly independent, so no orthonormal matrix"
        )
    raise ValueError(
        f"{name}{leaf.path} {cause} is nearest to it. Use a point of full rank, such as "
        "stiefax.random_point(key, shape)."
    )


def check_projectable(space: Space, arrays: Sequence[Array], name: str) -> None:
    """Raise if a leaf is not finite, or is constrained and rank-deficient."""
    for (leaf, metric), array in zip(space.parts, arrays, strict=True):
        _projected(leaf, (array, metric), name)


def warn_of_unit_vectors(space: Space, arrays: Sequence[Array], name: str) -> None:
    """Warn once if a start seems meant as many unit vectors, and not as an orthonormal matrix."""
    for (leaf, metric), array in zip(space.parts, arrays, strict=True):
        is_local = isinstance(array, np.ndarray) or (
            not is_traced(array) and array.sharding.num_devices == 1
        )
        if (
            leaf.layout != Matrices()
            or metric is not EUCLIDEAN
            or len(leaf.shape) < 2
            or not is_local
        ):
            continue
        X = np.asarray(array).reshape(-1, *leaf.shape[-2:])[0]
        X, axis = (X.T, -2) if len(X) < X.shape[1] else (X, -1)
        if (X.shape[1] == 1 and not leaf.is_complex) or not abs(np.linalg.norm(X[0]) - 1) < 1e-4:
            continue
        X = X.astype(complex)
        orthonormal = np.allclose(X.conj().T @ X, np.eye(X.shape[1]), atol=1e-2)
        if np.allclose(np.linalg.norm(X, axis=1), 1, atol=1e-4) and not orthonormal:
            warn(
                f"{name}{leaf.path} holds {len(X)} unit vectors, but will be made into "
                f"{X.shape[1]} orthonormal ones along its other axis. To keep them, pass "
                f"constrained=stiefax.UnitVectors(axis={axis})."
            )
            return


def warn_if_narrowed(arrays: Sequence[Array | np.ndarray], name: str) -> None:
    """Warn once if JAX is about to narrow a double-precision NumPy array."""
    if not jax.config.read("jax_enable_x64") and any(
        isinstance(x, np.ndarray) and x.dtype in (np.float64, np.complex128) for x in arrays
    ):
        warn(
            f"{name} is float64, but JAX will compute in float32. "
            f"To keep float64, {ENABLE_FLOAT64}."
        )
