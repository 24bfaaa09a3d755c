"""Sparse matrices of SciPy and JAX, as data of a compiled program."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._values import check_integers, static, value_class
from .host import OnDevice, staged


@value_class
class Sparse(OnDevice):
    """A sparse matrix by its entries. It offers products, and means by each what SciPy does."""

    entries: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = static()
    star_is_product: bool = static(default=False)  # as for SciPy's older matrix classes
    ndim = 2
    __array_ufunc__ = None  # so that NumPy leaves `X @ A` to this class

    @property
    def dtype(self) -> Any:
        return self.entries.dtype

    @property
    def T(self) -> "Sparse":
        return Sparse(self.entries, self.columns, self.rows, self.shape[::-1], self.star_is_product)

    def _with(self, entries: Array) -> "Sparse":
        return Sparse(entries, self.rows, self.columns, self.shape, self.star_is_product)

    def conj(self) -> "Sparse":
        return self._with(self.entries.conj())

    def astype(self, dtype: Any) -> "Sparse":
        return self._with(self.entries.astype(dtype))

    @staged
    def dot(self, X: Array) -> Array:
        X = jnp.asarray(X)
        if X.ndim not in (1, 2) or len(X) != self.shape[1]:
            raise TypeError(
                f"A sparse matrix of shape {self.shape} cannot multiply one of {X.shape}."
            )
        terms = X.at[self.columns].get(mode="fill", fill_value=0)
        terms = terms * jnp.expand_dims(self.entries, range(1, X.ndim))
        return jax.ops.segment_sum(terms, self.rows, self.shape[0])

    __matmul__ = dot

    def __rmatmul__(self, X: Any) -> Array:
        return self.T.dot(jnp.asarray(X).T).T

    def __neg__(self) -> "Sparse":
        return self._with(-self.entries)

    def __mul__(self, other: Any) -> Any:
        if np.ndim(other) == 0:
            return self._with(self.entries * other)
        return self @ other if self.star_is_product else NotImplemented

    def __rmul__(self, other: Any) -> Any:
        return other @ self if np.ndim(other) and self.star_is_product else self * other

    def __len__(self) -> int:
        return self.shape[0]


def is_scipy_sparse(value: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def is_sparse(value: Any) -> bool:
    of_jax = type(value).__module__.startswith("jax.experimental.sparse")
    return of_jax or isinstance(value, Sparse) or is_scipy_sparse(value)


def as_sparse(matrix: Any) -> Sparse:
    """Convert a sparse matrix of SciPy or JAX."""
    if isinstance(matrix, Sparse):
        return matrix
    if len(matrix.shape) != 2:
        raise ValueError(f"A sparse matrix must have 2 axes, but its shape is {matrix.shape}.")
    if is_scipy_sparse(matrix):
        coo, older = matrix.tocoo(), sys.modules["scipy.sparse"].isspmatrix(matrix)
        check_integers([coo.data])
        entries, rows, columns = map(jnp.asarray, (coo.data, coo.row, coo.col))
        return Sparse(entries, rows, columns, coo.shape, older)
    if hasattr(matrix, "row"):
        return Sparse(matrix.data, matrix.row, matrix.col, matrix.shape)
    coo = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    coo = coo.update_layout(n_batch=0, n_dense=0)
    return Sparse(coo.data, coo.indices[:, 0], coo.indices[:, 1], coo.shape)
