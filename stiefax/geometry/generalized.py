"""From the B of `Generalized` to a metric: check it, and factorise it where that is affordable.

A factor takes away B's conditioning. With products alone the solver works on an orthonormal basis
of U, in which a small gradient says little if B is ill-conditioned.
"""

import dataclasses
import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _arrays as xp
from .._types import PyTree
from .._values import is_traced
from ..tracing.host import run_soonest, to_device
from ..tracing.programs import Traced, trace
from ..tracing.sparse import Sparse, as_sparse, is_sparse
from .banded import banded_metric
from .layouts import Matrices
from .leaves import Leaf, as_array
from .linalg import adjoint, epsilon, hermitian, inner, safe_norms, scale
from .metrics import Dense, Diagonal, Metric, Multiple, Products, is_singular
from .vectors import scrambled

if TYPE_CHECKING:
    from .space import Space

_MOST_DENSE_ENTRIES = 2**25  # where a factor cannot be done without: 270 MB
_DENSE_ENTRIES = 2**18  # up to which any B is formed densely: its factor then takes milliseconds
# Steps of conjugate gradients. A short run ends unless the condition number is above about 100,
# and a long one unless it is above 1e5.
_SHORT_RUN, _LONG_RUN = 60, 3000
_SHARE = 5e-3  # the time of these checks on the host, over that of their compilation
_FAULTS = "is not finite: it holds NaN or infinity", "is not symmetric (Hermitian)"
_INDEFINITE = (
    "is not positive definite in {}: it is indefinite, or singular up to rounding. Leave out the "
    "rows and columns that depend on others, or add a small multiple of the identity"
)


def generalized_metric(B: PyTree, leaf: Leaf, what: str, for_solver: bool) -> Metric:
    """Return the metric. Unless it is `for_solver`, only a dense B is factorised."""
    B = _checked(B, leaf, what)
    with jax.ensure_compile_time_eval():  # so that a B which jit closes over is factorised once
        metric, faults = _metric(B, leaf, for_solver)
    if not is_traced(faults):
        causes = *_FAULTS, _INDEFINITE.format(leaf.packed_dtype)
        for cause, fault in zip(causes, np.asarray(faults), strict=True):
            if fault:
                raise ValueError(f"{what} {cause}.")
    return metric


def _checked(B: PyTree, leaf: Leaf, what: str) -> Array | Sparse | Traced:
    n, dtype = Matrices().matrix_shape(leaf.shape)[-2], leaf.packed_dtype
    if n != leaf.packed_shape[-2]:
        raise ValueError(
            f"{what} needs at least as many rows as columns, not the shape {leaf.shape}."
        )
    if callable(B):
        try:
            B = trace(B, (jax.ShapeDtypeStruct(leaf.shape, dtype),))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{what} fails on a JAX array of the leaf's size, {leaf.shape}: {error}"
            ) from error
        form, shapes = B.program.outputs, [leaf.shape]
    else:
        form = B = as_sparse(B) if is_sparse(B) else as_array(B, what)
        shapes = [(n, n), (n,)]
    if getattr(form, "shape", None) not in shapes:
        verb, found = "return" if callable(B) else "have", getattr(form, "shape", form)
        raise ValueError(
            f"{what} has the wrong size: it must {verb} the shape {shapes[0]}, not {found}."
        )
    if jnp.issubdtype(form.dtype, jnp.complexfloating) and not leaf.is_complex:
        raise TypeError(f"{what} is complex, but the leaf is real. Make the leaf complex.")
    return B if callable(B) else B.astype(dtype)


def _metric(B: Array | Sparse | Traced, leaf: Leaf, for_solver: bool) -> tuple[Metric, Array]:
    """Also return whether B is not finite, not Hermitian and not positive definite."""
    *stack, n, _ = leaf.packed_shape
    if not isinstance(B, Sparse | Traced):
        return run_soonest(_factorised, B, share=_SHARE)
    if for_solver and n * n * (math.prod(stack) if callable(B) else 1) <= _DENSE_ENTRIES:
        return run_soonest(_factorised, _dense(B, leaf), share=_SHARE)
    like = np.zeros(leaf.packed_shape, leaf.packed_dtype)
    metric, faults = run_soonest(_probed, B, like, leaf, _SHORT_RUN, share=_SHARE)
    if not for_solver:
        return metric, faults
    if not is_traced(faults):
        if np.any(faults) or np.asarray(metric.condition) < _SHORT_RUN**2 / 36:
            return metric, faults
        if isinstance(B, Sparse) and (banded := banded_metric(B)) is not None:
            return to_device(banded), np.array([False, False, not banded.is_valid])  # type: ignore[return-value]
    return run_soonest(_probed, B, like, leaf, _LONG_RUN, share=_SHARE)


def with_linear_metrics(space: "Space") -> "Space":
    """Factorise each B that was left to products, or raise if that is not affordable."""

    def linear(metric: Metric, leaf: Leaf) -> Metric:
        if isinstance(metric, Multiple):
            return Multiple(metric.factor, linear(metric.inner, leaf))
        if not isinstance(metric, Products):
            return metric
        B = metric.operator
        if isinstance(B, Sparse) and (banded := banded_metric(B)) is not None:
            return banded
        if math.prod(leaf.packed_shape[:-1]) * leaf.packed_shape[-2] > _MOST_DENSE_ENTRIES:
            raise ValueError(
                f"This needs a factor of the B of point{leaf.path}, which is too large to form."
            )
        return _factorised(_dense(B, leaf))[0]

    metrics = tuple(map(linear, space.metrics, space.leaves))
    return dataclasses.replace(space, metrics=metrics) if metrics else space


def _dense(B: Sparse | Traced, leaf: Leaf) -> Array:
    """Return B, or for a function one for each matrix of a stack."""
    if isinstance(B, Sparse):
        return B.to_scipy().toarray() if not is_traced(B) else B.to_dense()
    one = xp.astype(1, leaf.packed_dtype).real
    times = Products(B, one, one, leaf.shape).times

    def column(unit: Array) -> Array:
        return times(xp.broadcast_to(unit[:, None], leaf.packed_shape))[..., 0]

    identity = np.eye(leaf.packed_shape[-2], dtype=leaf.packed_dtype)
    return xp.moveaxis(xp.map_rows(column, identity, like=B if is_traced(B) else identity), 0, -1)


def _factorised(B: Array) -> tuple[Metric, Array]:
    if B.ndim == 1:
        factor, asymmetry = xp.sqrt(xp.where(B.real > 0, B.real, np.nan))[:, None], B.imag
    else:
        factor, asymmetry = xp.cholesky(hermitian(B)), B - adjoint(B)
        diagonal = xp.namespace(B).diagonal(B, axis1=-2, axis2=-1)[..., None]
        half = xp.solve_triangular(factor, xp.sqrt(diagonal) * scrambled(diagonal, 0))
        solution = xp.solve_triangular(factor, half, adjoint=True)
        factor = xp.where(is_singular(diagonal, half, solution), np.nan, factor)
    is_skewed = abs(asymmetry).max() > epsilon(B.dtype) ** 0.5 / 10 * abs(B).max()
    faults = xp.stack([~xp.isfinite(B).all(), is_skewed, ~xp.isfinite(factor).all()])
    return (Diagonal if B.ndim == 1 else Dense)(xp.where(faults.any(), np.nan, factor)), faults


class _Probe(NamedTuple):
    """Conjugate gradients on B/size."""

    solution: Array
    residual: Array
    direction: Array
    largest: Array  # Rayleigh quotient
    is_positive: Array
    steps: Array


def _probed(B: Sparse | Traced, like: Array, leaf: Leaf, most_steps: int) -> tuple[Products, Array]:
    """Test B by products: with two vectors, and by conjugate gradients from one of them."""
    one, x, y = xp.astype(1, like.real.dtype), scrambled(like, 0), scrambled(like, 1)
    times = Products(xp.stop_gradient(B), one, one, leaf.shape).times
    Bx, By = times(x), times(y)
    size = safe_norms(Bx).max()
    is_skewed = abs(inner(y, Bx) - inner(x, By)) > epsilon(x.dtype) ** 0.5 * size

    def step(s: _Probe) -> _Probe:
        image, square = scale(1 / size, times(s.direction)), inner(s.residual, s.residual)
        curvature = inner(s.direction, image)
        residual = s.residual - scale(square / curvature, image)
        return _Probe(
            s.solution + scale(square / curvature, s.direction),
            residual,
            residual + scale(inner(residual, residual) / square, s.direction),
            xp.maximum(s.largest, curvature / inner(s.direction, s.direction)),
            curvature > 0,
            s.steps + 1,
        )

    def is_unfinished(s: _Probe) -> Array:
        return inner(s.residual, s.residual) > 1e-6  # each eigenvector has about 1/12 at first

    end = xp.while_loop(
        lambda s: s.is_positive & (s.steps < most_steps) & is_unfinished(s),
        step,
        _Probe(xp.zeros_like(x), x, x, 0 * one, xp.TRUE, xp.integer(0)),
    )
    # The solution is a step of inverse iteration, so its quotient is near the least eigenvalue.
    condition = end.largest * inner(end.solution, end.solution) / inner(end.solution, x)
    condition = xp.where(is_unfinished(end), np.inf, condition)
    faults = xp.stack([~xp.isfinite(size), is_skewed, ~end.is_positive])
    return Products(B, xp.where(faults.any(), np.nan, one), condition, leaf.shape), faults
