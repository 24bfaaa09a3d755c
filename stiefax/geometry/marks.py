"""Marks that carry numbers, and the checks that turn them into metrics."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._values import is_traced
from ..tracing.compiling import run_compiled
from ..tracing.programs import trace
from ..tracing.sparse import as_sparse, is_sparse
from .layouts import Layout, Mark, Matrices
from .leaves import Leaf, as_array
from .linalg import adjoint, epsilon, hermitian, inner, safe_norms, scale
from .metrics import EUCLIDEAN, Dense, Diagonal, Metric, Multiple, Products
from .vectors import scrambled

_PROBES = 60  # products spent on the search for a direction in which B is not positive


@dataclasses.dataclass(frozen=True, eq=False)
class Scaled(Mark):
    """Marks a leaf that is `scale` times one that meets `mark`.

    Args:
        scale: A positive number. It may be traced and differentiated.
        mark: `True` or another mark.
    """

    scale: Any
    mark: Any = True

    def __post_init__(self) -> None:
        if self.mark is not True and not isinstance(self.mark, Mark):
            raise TypeError(f"The mark in Scaled must be True or another mark, not {self.mark!r}.")


@dataclasses.dataclass(frozen=True, eq=False)
class Generalized(Mark):
    """Marks a leaf with UᴴBU = I, of shape `(n,)`, `(n, p)` or `(..., n, p)` with n ≥ p.

    Args:
        B: Hermitian and positive definite: a vector for a diagonal, a dense matrix, a sparse one of
            SciPy or JAX, or a linear JAX function U ↦ BU. It may be traced and differentiated.
            Only a dense one is factorised, which also takes away its conditioning.
    """

    B: Any


def layout_of(mark: Any) -> Layout | None:
    """Return how a mark folds its leaf, or None for a free one."""
    if isinstance(mark, Scaled):
        return layout_of(mark.mark)
    return mark if isinstance(mark, Layout) else Matrices() if mark else None


def metric_of(mark: Any, leaf: Leaf, name: str) -> Metric:
    """Return a mark's metric. Data that can be inspected are refused if they are unfit."""
    if not isinstance(mark, Scaled | Generalized):
        return EUCLIDEAN
    where = name + leaf.path
    if isinstance(mark, Generalized):
        return _generalized(mark.B, leaf, f"B of {where}")
    if np.ndim(mark.scale) or jnp.iscomplexobj(mark.scale):
        raise ValueError(f"The scale of {where} must be one positive number, not {mark.scale!r}.")
    if not is_traced(mark.scale) and not 0 < float(mark.scale) < np.inf:
        raise ValueError(
            f"The scale of {where} must be positive and finite, but it is {mark.scale}."
        )
    factor = jnp.asarray(mark.scale).astype(jnp.finfo(leaf.packed_dtype).dtype)
    return Multiple(jnp.where(factor > 0, factor, jnp.nan), metric_of(mark.mark, leaf, name))


def _generalized(B: Any, leaf: Leaf, what: str) -> Metric:
    n, dtype = Matrices().matrix_shape(leaf.shape)[-2], leaf.packed_dtype
    if n != leaf.packed_shape[-2]:
        raise ValueError(
            f"{what} needs at least as many rows as columns, not the shape {leaf.shape}."
        )
    example = jax.ShapeDtypeStruct(leaf.shape, dtype)
    if callable(B):
        try:
            B = trace(B, (example,))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{what} fails on a JAX array of the leaf's size, {leaf.shape}: {error}"
            ) from error
        form, shapes = B.program.outputs, [leaf.shape]
    else:
        form = B = as_sparse(B) if is_sparse(B) else B if is_traced(B) else as_array(B, what)
        shapes = [(n, n), (n,)]
    if getattr(form, "shape", None) not in shapes:
        verb, found = "return" if callable(B) else "have", getattr(form, "shape", form)
        raise ValueError(
            f"{what} has the wrong size: it must {verb} the shape {shapes[0]}, not {found}."
        )
    if jnp.issubdtype(form.dtype, jnp.complexfloating) and not leaf.is_complex:
        raise TypeError(f"{what} is complex, but the leaf is real. Make the leaf complex.")
    with jax.ensure_compile_time_eval():  # so that a B which jit closes over is factorised once
        if callable(B) or is_sparse(B):
            metric, faults = run_compiled(_probed, B if callable(B) else B.astype(dtype), leaf)
        else:
            metric, faults = run_compiled(_factorised, jnp.asarray(B).astype(dtype))
    if not is_traced(faults):
        causes = (
            "is not finite: it holds NaN or infinity",
            "is not symmetric (Hermitian)",
            f"is not positive definite in {dtype}",
        )
        for cause, fault in zip(causes, np.asarray(faults), strict=True):
            if fault:
                raise ValueError(f"{what} {cause}.")
    return metric


def _factorised(B: Array) -> tuple[Metric, Array]:
    """Return the metric, and whether B is not finite, not Hermitian and not positive definite."""
    if B.ndim == 1:
        factor, asymmetry = jnp.sqrt(jnp.where(B.real > 0, B.real, jnp.nan))[:, None], B.imag
    else:
        factor, asymmetry = jnp.linalg.cholesky(hermitian(B)), B - adjoint(B)
    skewed = jnp.abs(asymmetry).max() > epsilon(B.dtype) ** 0.5 / 10 * jnp.abs(B).max()
    faults = jnp.stack([~jnp.isfinite(B).all(), skewed, ~jnp.isfinite(factor).all()])
    return (Diagonal if B.ndim == 1 else Dense)(jnp.where(faults.any(), jnp.nan, factor)), faults


def _probed(operator: Any, leaf: Leaf) -> tuple[Metric, Array]:
    """Do the same from products: with two vectors, and by conjugate gradients."""
    blank = jnp.zeros(leaf.packed_shape, leaf.packed_dtype)
    one, x, y = jnp.ones((), blank.real.dtype), scrambled(blank, 0), scrambled(blank, 1)
    times = Products(lax.stop_gradient(operator), one, leaf.shape).times
    Bx, By = times(x), times(y)
    size = safe_norms(Bx).max()
    skewed = jnp.abs(inner(y, Bx) - inner(x, By)) > epsilon(x.dtype) ** 0.5 * size

    def descend(state: tuple) -> tuple:
        residual, direction, _, count = state
        image, squares = times(direction) / size.astype(x.dtype), inner(residual, residual)
        curvature = inner(direction, image)
        residual -= scale(squares / curvature, image)
        direction = residual + scale(inner(residual, residual) / squares, direction)
        return residual, direction, curvature > 0, count + 1

    def going(state: tuple) -> Array:
        return state[2] & (state[3] < _PROBES) & (inner(state[0], state[0]) > 1e-6)

    positive = lax.while_loop(going, descend, (x, x, jnp.bool_(True), 0))[2]
    faults = jnp.stack([~jnp.isfinite(size), skewed, ~positive])
    return Products(operator, jnp.where(faults.any(), jnp.nan, one), leaf.shape), faults
