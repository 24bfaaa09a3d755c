"""Section 2 of the paper: local charts and tangent bases that depend on a choice of rows.

These functions take one n×p matrix with n ≥ p, and count rows from 0. All but `select_rows` deal
in n×n matrices or whole bases, so they are for study: the solvers do not use them.
"""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ._devices import memory
from ._types import Indices
from ._values import is_traced
from .geometry import pivoted
from .geometry.leaves import as_array
from .geometry.linalg import adjoint, epsilon, eye_like, matmul
from .geometry.retractions import distinct_rows, rows_of
from .geometry.space import Space

__all__ = ["generator", "local_chart", "select_rows", "tangent_basis"]

_COPIES = 5  # arrays of the largest shape that a formula holds at once


def select_rows(U: ArrayLike) -> Array:
    """Return I_p: the rising indices of p rows of full rank, chosen by partial pivoting.

    Args:
        U: A point of the manifold.

    Returns:
        An array of p integers.

    Example:
        >>> print(sx.charts.select_rows(jnp.eye(4, 2, -1)))
        [1 2]
    """
    U = _tall(U)
    return _full_rank(U, jnp.sort(pivoted.pivots_of(U).rows))


def generator(U: ArrayLike, Z: ArrayLike, rows: Indices) -> Array:
    """Return the one skew n×n matrix Ω in W_I with ΩU = Z, for a tangent Z.

    W_I holds the skew matrices that are zero wherever neither the row nor the column is in `rows`.

    Args:
        U: A point of the manifold.
        Z: A tangent vector there.
        rows: The indices I_p.

    Returns:
        The matrix Ω.

    Example:
        >>> print(sx.charts.generator(jnp.eye(2, 1), jnp.eye(2, 1, -1), [0]))
        [[ 0. -1.]
         [ 1.  0.]]
    """
    U = _tall(U)
    _check_room("generator", (len(U), len(U)), U.dtype)
    space = Space.of(U)[0]
    (Z,) = space.pack(space.arrays_like(Z, "Z"))
    pivots = pivoted.pivots_of(U, _full_rank(U, rows))
    (A, K, _), rows = pivoted.blocks(U, Z, pivots), pivots.rows
    lower = jnp.zeros((len(U), len(U)), U.dtype).at[:, rows].set(K)
    return (lower - adjoint(lower)).at[rows[:, None], rows[None, :]].set(A)


def local_chart(U: ArrayLike, Omega: ArrayLike) -> Array:
    """Return φ_U(Ω) = (I + Ω)(I − Ω)⁻¹U. The paper's step along Z is φ_U(Ω/2) with ΩU = Z.

    Args:
        U: A point of the manifold.
        Omega: A skew n×n matrix.

    Returns:
        Another point of the manifold.

    Example:
        >>> print(sx.charts.local_chart(jnp.eye(2, 1), jnp.array([[0.0, -1.0], [1.0, 0.0]])).T)
        [[0. 1.]]
    """
    U = _tall(U)
    _check_room("local_chart", (len(U), len(U)), U.dtype)
    Omega = jnp.asarray(Omega if is_traced(Omega) else as_array(Omega, "Omega"))
    if Omega.shape != (len(U), len(U)):
        raise ValueError(f"Omega must be {len(U)}×{len(U)}, but its shape is {Omega.shape}.")
    Omega = Omega.astype(U.dtype)
    asymmetry, size = jnp.abs(Omega + adjoint(Omega)).max(), jnp.abs(Omega).max()
    if not is_traced(asymmetry) and asymmetry > epsilon(U.dtype) ** 0.5 * (1 + size):
        raise ValueError("Omega must be skew-symmetric. Use (Omega - Omega.conj().T) / 2.")
    return matmul(eye_like(Omega) + Omega, jnp.linalg.solve(eye_like(Omega) - Omega, U))


def tangent_basis(U: ArrayLike, rows: Indices) -> Array:
    """Return the basis Γ_ij = (e_i e_jᵀ − e_j e_iᵀ)U of the tangent space, stacked on axis 0.

    The pairs i < j within `rows` come first, then each i in `rows` with each j outside it:
    np − p(p+1)/2 matrices in all. U must be real.

    Args:
        U: A point of the manifold.
        rows: The indices I_p.

    Returns:
        The basis, as an array with three axes.

    Example:
        >>> sx.charts.tangent_basis(jnp.eye(4, 2), [0, 1]).shape
        (5, 4, 2)
    """
    U = _tall(U)
    if jnp.iscomplexobj(U):
        raise TypeError("tangent_basis is the paper's basis for real matrices, but U is complex.")
    n, p = U.shape
    _check_room("tangent_basis", (n * p - p * (p + 1) // 2, n, p), U.dtype)
    rows = jnp.sort(_full_rank(U, rows))
    others = jnp.flatnonzero(jnp.ones(n, bool).at[rows].set(False), size=n - p)
    order = jnp.concatenate([rows, others.astype(rows.dtype)])
    pairs = [*itertools.combinations(range(p), 2), *itertools.product(range(p), range(p, n))]
    i, j = order[np.array(pairs, int).reshape(-1, 2).T]
    each = jnp.arange(len(pairs), dtype=rows.dtype)
    return jnp.zeros((len(pairs), n, p), U.dtype).at[each, i].set(U[j]).at[each, j].set(-U[i])


def _tall(U: ArrayLike) -> Array:
    space, point = Space.of(U, None, "U")
    shape = space.leaves[0].shape
    if len(point) > 1 or len(shape) != 2 or shape[0] < shape[1]:
        raise ValueError(f"U must be one n×p matrix with n ≥ p, but its shape is {shape}.")
    return point[0]


def _check_room(name: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Raise unless the device has room for the few arrays of this shape that a formula holds."""
    size, room = math.prod(shape) * dtype.itemsize, memory()
    if _COPIES * size > room:
        raise ValueError(
            f"stiefax.charts.{name} forms arrays of {'×'.join(map(str, shape))}, which take "
            f"{size / 2**30:,.1f} GiB each, and {_COPIES} of them do not fit in "
            f"{room / 2**30:,.0f} GiB. The charts are for small examples: "
            "stiefax.PivotedCayley()(U, Z) takes the paper's step without them."
        )


def _full_rank(U: Array, rows: Indices) -> Array:
    rows = jnp.asarray(rows) if is_traced(rows) else rows_of(U, distinct_rows(rows))
    if not is_traced(block := U[rows]) and np.linalg.matrix_rank(block) < U.shape[1]:
        raise ValueError(
            f"Rows {rows} of U do not have full rank. For an orthonormal U, "
            "stiefax.charts.select_rows(U) gives rows that do."
        )
    return rows
