"""Marks that carry numbers, and the checks that turn them into metrics."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from .. import _arrays as xp
from .._types import PyTree, Scalar
from .._values import is_traced
from .generalized import generalized_metric
from .layouts import Layout, Mark, Matrices
from .leaves import Leaf
from .metrics import EUCLIDEAN, Metric, Multiple


@dataclasses.dataclass(frozen=True, eq=False)
class Scaled(Mark):
    """Marks a leaf that is `scale` times one that meets `mark`.

    Args:
        scale: A positive number. It may be traced and differentiated.
        mark: `True` or another mark.

    Example:
        >>> print(sx.project(jnp.array([3.0, 0]), constrained=sx.Scaled(2.0)))
        [2. 0.]
    """

    scale: Scalar
    mark: bool | Mark = True

    def __post_init__(self) -> None:
        if self.mark is not True and not isinstance(self.mark, Mark):
            raise TypeError(f"The mark in Scaled must be True or another mark, not {self.mark!r}.")


@dataclasses.dataclass(frozen=True, eq=False)
class Generalized(Mark):
    """Marks a leaf with UᴴBU = I, of shape `(n,)`, `(n, p)` or `(..., n, p)` with n ≥ p.

    Args:
        B: Hermitian and positive definite: a vector for a diagonal, a dense matrix, a sparse one of
            SciPy or JAX, or a linear JAX function U ↦ BU. It may be traced and differentiated.
            A solve factorises it where that is affordable, which takes away its conditioning.

    Example:
        >>> mark = sx.Generalized(jnp.array([4.0, 1.0]))
        >>> print(sx.project(jnp.array([1.0, 0]), constrained=mark))
        [0.5 0. ]
    """

    B: PyTree


def layout_of(mark: bool | Mark) -> Layout | None:
    """Return how a mark folds its leaf, or None for a free one."""
    if isinstance(mark, Scaled):
        return layout_of(mark.mark)
    return mark if isinstance(mark, Layout) else Matrices() if mark else None


def metric_of(mark: bool | Mark, leaf: Leaf, name: str, for_solver: bool = False) -> Metric:
    """Return a mark's metric. Data that can be inspected are refused if they are unfit."""
    if not isinstance(mark, Scaled | Generalized):
        return EUCLIDEAN
    where = name + leaf.path
    if isinstance(mark, Generalized):
        return generalized_metric(mark.B, leaf, f"B of {where}", for_solver)
    if np.ndim(mark.scale) or jnp.iscomplexobj(mark.scale):
        raise ValueError(f"The scale of {where} must be one positive number, not {mark.scale!r}.")
    if not is_traced(mark.scale) and not 0 < float(mark.scale) < np.inf:
        raise ValueError(
            f"The scale of {where} must be positive and finite, but it is {mark.scale}."
        )
    factor = xp.astype(mark.scale, np.finfo(leaf.packed_dtype).dtype)
    return Multiple(
        xp.where(factor > 0, factor, np.nan), metric_of(mark.mark, leaf, name, for_solver)
    )
