"""Sparse products by rows, in the padded form of ELLPACK, with long rows cut into pieces.

The plain product scatters one row for each entry, and its transpose does too. This one only
gathers. It is a primitive, so that its transpose can be the same product with the other table.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._scan import scan
from .._types import PyTree
from ..tracing.sparse import RowTable, Sparse

_UNROLL = 8  # columns of the table in one pass over the result

_product = Primitive("ellpack_product")


def sparse_product(plain: Callable, matrix: Sparse, X: Array) -> Array:
    if matrix.tables is None or not jax.typeof(X).sharding.mesh.empty:
        return plain(matrix, X)
    dtype = jnp.result_type(matrix.entries, X)
    operands = matrix.entries.astype(dtype), matrix.rows, matrix.columns, X.astype(dtype)
    return _product.bind(*operands, *jax.tree.leaves(matrix.tables), rows=matrix.shape[0])


def _by_rows(entries: Array, _: Array, __: Array, X: Array, *tables: Array, rows: int) -> Array:
    table, columns = RowTable(*tables[:3]), X.reshape(len(X), -1)

    def take(array: Array, indices: Array) -> Array:
        return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)

    # The padding reads a zero entry and a zero row, so that it spreads no NaN.
    values = take(jnp.append(entries, jnp.zeros(1, entries.dtype)), table.entries)
    columns = jnp.concatenate([columns, jnp.zeros_like(columns, shape=(1, columns.shape[1]))])

    def add(total: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
        return total + slot[0][:, None] * take(columns, slot[1]), None

    zeros = jnp.zeros((values.shape[1], columns.shape[1]), X.dtype)
    pieces = scan(add, zeros, (values, table.columns), unroll=_UNROLL)[0]
    whole = pieces[:rows].at[table.owners].add(pieces[rows:], indices_are_sorted=True)
    return whole.reshape(rows, *X.shape[1:])


def _abstract(_: PyTree, __: PyTree, ___: PyTree, X: PyTree, *tables: PyTree, rows: int) -> PyTree:
    return jax.core.ShapedArray((rows, *X.shape[1:]), X.dtype)


def _by_entries(
    change: Array, _: Array, i: Array, j: Array, X: Array, *tables: Array, rows: int
) -> Array:
    return Sparse(change, i, j, (rows, len(X))) @ X


def _by_vector(
    change: Array, entries: Array, i: Array, j: Array, _: Array, *tables: Array, rows: int
) -> Array:
    return _product.bind(entries, i, j, change, *tables, rows=rows)


def _transposed(
    cotangent: PyTree, entries: Array, i: Array, j: Array, X: PyTree, *tables: Array, rows: int
) -> list:
    swapped, cotangent = (*tables[3:], *tables[:3]), ad.instantiate_zeros(cotangent)
    image = _product.bind(entries, j, i, cotangent, *swapped, rows=X.aval.shape[0])
    return [None, None, None, image, *[None] * len(tables)]


def _batched(operands: tuple, axes: tuple, *, rows: int) -> tuple[Array, int]:
    entries, i, j, X, *tables = operands
    if all(axis is None for axis in axes[:3] + axes[4:]):  # a batch of vectors is more columns
        return _product.bind(
            entries, i, j, jnp.moveaxis(X, axes[3], -1), *tables, rows=rows
        ), X.ndim - 1
    return jax.vmap(lambda *x: _by_rows(*x, rows=rows), axes)(*operands), 0


_product.def_impl(jax.jit(_by_rows, static_argnames="rows"))
_product.def_abstract_eval(_abstract)
mlir.register_lowering(_product, mlir.lower_fun(_by_rows, multiple_results=False))
ad.defjvp(_product, _by_entries, None, None, _by_vector, *[None] * 6)
ad.primitive_transposes[_product] = _transposed
batching.fancy_primitive_batchers[_product] = lambda _, *x, **options: _batched(*x, **options)
