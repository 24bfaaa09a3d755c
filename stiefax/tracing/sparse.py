"""Sparse matrices of SciPy and JAX, as data of a compiled program."""

import dataclasses
import functools
import math
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._data import check_integers, plain
from .._tuning import call_tuned, tuned_versions
from .._types import Matrix
from .._values import is_traced, static, value_class
from .host import OnDevice, staged, to_device
from .jaxprs import SPARSE_PRODUCT

if TYPE_CHECKING:
    import scipy.sparse


_WIDEST = 32  # of a table: longer rows gain nothing from staying whole


class RowTable(NamedTuple):
    """The entries row by row, in pieces of one length. Piece i begins row i; the rest follow."""

    entries: Array  # their positions, as (length, pieces); padded with one beyond the last
    columns: Array  # the same for their columns
    owners: Array  # the row of each further piece

    @staticmethod
    def of(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]) -> "RowTable":
        used = np.flatnonzero((rows < shape[0]) & (columns < shape[1]))  # JAX pads beyond the shape
        order = used[np.argsort(rows[used], kind="stable")]
        own, counts = rows[order], np.bincount(rows[order], minlength=shape[0])
        usual = min(np.ceil(1.2 * counts.mean()), counts.max())  # few rows are longer
        length = int(np.clip(usual, 1, _WIDEST))
        further = np.maximum(-(-counts // length) - 1, 0)
        piece, slot = divmod(np.arange(len(own)) - (np.cumsum(counts) - counts)[own], length)
        piece = np.where(piece, shape[0] + (np.cumsum(further) - further)[own] + piece - 1, own)
        tables = np.empty((2, length, shape[0] + further.sum()), np.int32)
        tables[0], tables[1] = len(rows), shape[1]
        tables[:, slot, piece] = order, columns[order]
        return RowTable(
            *jax.device_put([*tables, np.repeat(np.arange(shape[0], dtype=np.int32), further)])
        )


@value_class
class Sparse(OnDevice):
    """A sparse matrix by its entries. It means by each operation what SciPy does."""

    entries: Array
    rows: Array
    columns: Array
    shape: tuple[int, ...] = static()
    star_is_product: bool = static(default=False)  # as for SciPy's older matrix classes
    tables: tuple[RowTable, RowTable] | None = None  # of it and its transpose, unless it was traced
    ndim = 2
    __array_ufunc__ = None  # so that NumPy leaves `X @ A` to this class

    @property
    def dtype(self) -> np.dtype:
        return self.entries.dtype

    def transpose(self) -> "Sparse":
        return Sparse(
            self.entries,
            self.columns,
            self.rows,
            self.shape[::-1],
            self.star_is_product,
            self.tables and self.tables[::-1],
        )

    T = property(transpose)

    def _with(self, entries: Array) -> "Sparse":
        return dataclasses.replace(self, entries=entries)

    def to_scipy(self) -> "scipy.sparse.csr_array":
        import scipy.sparse

        entries, rows, columns = map(np.asarray, (self.entries, self.rows, self.columns))
        used = (rows < self.shape[0]) & (columns < self.shape[1])  # JAX pads beyond the shape
        return scipy.sparse.csr_array((entries[used], (rows[used], columns[used])), self.shape)

    def to_dense(self) -> Array:
        return jnp.zeros(self.shape, self.dtype).at[self.rows, self.columns].add(self.entries)

    def conj(self) -> "Sparse":
        return self._with(self.entries.conj())

    conjugate, toarray, todense = conj, to_dense, to_dense

    def astype(self, dtype: np.dtype) -> "Sparse":
        return self if dtype == self.dtype else self._with(self.entries.astype(dtype))

    @staged
    def dot(self, X: Array) -> Array:
        if is_sparse(X):
            raise TypeError("Sparse matrices multiply only dense arrays: write A @ (B @ X).")
        X = jnp.asarray(X)
        if X.ndim not in (1, 2) or len(X) != self.shape[1]:
            raise TypeError(
                f"A sparse matrix of shape {self.shape} cannot multiply one of {X.shape}."
            )
        with jax.disable_jit(False):
            return sparse_product(self, X, tuned_versions(even_if_off=True).get(SPARSE_PRODUCT))

    __matmul__ = dot

    def __rmatmul__(self, X: Array) -> Array:
        return self.T.dot(jnp.asarray(X).T).T

    def __neg__(self) -> "Sparse":
        return self._with(-self.entries)

    def __mul__(self, other: Array) -> "Sparse | Array":
        return self @ other if np.ndim(other) and self.star_is_product else self.multiply(other)

    def __rmul__(self, other: Array) -> "Sparse | Array":
        return other @ self if np.ndim(other) and self.star_is_product else self.multiply(other)

    def __truediv__(self, other: Array) -> "Sparse":
        return self.multiply(1 / other)

    def multiply(self, other: Array) -> "Sparse":
        """Multiply entry by entry, with a number or a dense array that broadcasts to the shape."""
        if np.ndim(other):
            other = jnp.broadcast_to(other, self.shape)
            other = other.at[self.rows, self.columns].get(mode="fill", fill_value=0)
        return self._with(self.entries * other)

    def __add__(self, other: "Sparse | Array") -> "Sparse | Array":
        """The sum of two sparse matrices lists the entries of both."""
        if not is_sparse(other):
            is_zero = isinstance(other, int) and other == 0  # with which Python's `sum` begins
            return self if is_zero else self.to_dense() + other
        other = as_sparse(other)
        if other.shape != self.shape:
            raise ValueError(
                f"Cannot add sparse matrices of shapes {self.shape} and {other.shape}."
            )
        if self.dtype == other.dtype == bool:
            raise TypeError("Convert boolean sparse matrices with .astype(float) to add them.")
        pairs = zip(*((x.entries, x.rows, x.columns) for x in (self, other)), strict=True)
        entries, rows, columns = map(jnp.concatenate, pairs)
        return Sparse(entries, rows, columns, self.shape, self.star_is_product)

    __radd__ = __add__

    def __sub__(self, other: "Sparse | Array") -> "Sparse | Array":
        return self + -other

    def __rsub__(self, other: "Sparse | Array") -> "Sparse | Array":
        return -self + other

    def sum(self, axis: int | None = None) -> Array:
        if axis is None:
            return self.sum(1).sum()
        axis = range(2)[axis]
        ones = jnp.ones(self.shape[axis], jnp.sum(self.entries[:0]).dtype)
        sums = (self if axis else self.T).astype(ones.dtype) @ ones
        return jnp.expand_dims(sums, axis) if self.star_is_product else sums

    def mean(self, axis: int | None = None) -> Array:
        return self.sum(axis) / (math.prod(self.shape) if axis is None else self.shape[axis])

    def diagonal(self, k: int = 0) -> Array:
        length = max(min(self.shape[0] + min(k, 0), self.shape[1] - max(k, 0)), 0)
        places = jnp.where(self.columns - self.rows == k, self.columns - max(k, 0), length)
        return jnp.zeros(length, self.dtype).at[places].add(self.entries, mode="drop")

    def trace(self, offset: int = 0) -> Array:
        return self.diagonal(offset).sum()

    def __len__(self) -> int:
        return self.shape[0]


@functools.partial(jax.jit, static_argnums=2)
def sparse_product(matrix: Sparse, X: Array, tuned: Callable | None) -> Array:
    """As one call of this name, it gives a traced program the same hints on every path."""
    return call_tuned(tuned, _scattered, matrix, X)


def _scattered(matrix: Sparse, X: Array) -> Array:
    terms = X.at[matrix.columns].get(mode="fill", fill_value=0)
    terms = terms * jnp.expand_dims(matrix.entries, range(1, X.ndim))
    return jax.ops.segment_sum(terms, matrix.rows, matrix.shape[0])


def is_jax_sparse(value: object) -> bool:
    return type(value).__module__.startswith("jax.experimental.sparse")


def is_scipy_sparse(value: object) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def is_sparse(value: object) -> bool:
    return is_jax_sparse(value) or isinstance(value, Sparse) or is_scipy_sparse(value)


def as_sparse(matrix: Matrix) -> Sparse:
    """Convert a sparse matrix of SciPy or JAX."""
    if isinstance(matrix, Sparse):
        return matrix
    if len(matrix.shape) != 2:
        raise ValueError(f"A sparse matrix must have 2 axes, but its shape is {matrix.shape}.")
    is_older = False
    if is_scipy_sparse(matrix):
        coo, is_older = matrix.tocoo(), sys.modules["scipy.sparse"].isspmatrix(matrix)
        entries, rows, columns = plain(coo.data, "A sparse matrix"), coo.row, coo.col
        check_integers([entries])
    elif hasattr(matrix, "row"):
        entries, rows, columns = matrix.data, matrix.row, matrix.col
    else:
        coo = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        coo = coo.update_layout(n_batch=0, n_dense=0) if coo.n_batch or coo.n_dense else coo
        entries, (rows, columns) = (
            coo.data,
            (coo.indices if is_traced(coo.indices) else np.asarray(coo.indices)).T,
        )
    shape, tables = tuple(map(int, matrix.shape)), None
    with jax.ensure_compile_time_eval():
        if not is_traced((rows, columns)) and len(rows):
            rows, columns = np.asarray(rows, np.int32), np.asarray(columns, np.int32)
            tables = RowTable.of(rows, columns, shape), RowTable.of(columns, rows, shape[::-1])
        return Sparse(*to_device((entries, rows, columns)), shape, is_older, tables)
