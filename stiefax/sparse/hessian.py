"""A sparse Euclidean Hessian from a few products, one for each colour of its columns.

Columns of one colour share no row, so one product gives them all (Curtis, Powell and Reid, 1974;
Nocedal and Wright, section 8.1). Its rows and columns are those of a `flattened` point.
"""

import collections
import dataclasses
import functools
import hashlib
import operator
from collections.abc import Callable, Hashable

import jax
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from .. import _arrays as xp
from .._values import is_traced
from ..geometry.vectors import Operator, Vector, flattened, unflattened
from ..objectives.objective import Objective
from ..tracing.compiling import split
from .pattern import TooDense, jacobian_pattern

Product = Callable[[Objective, Vector, Vector], Vector]

_MOST_ENTRIES = 2**27  # of a pattern: with its values and a few copies it then takes some 3 GB
_KEPT = 4  # patterns, for solves that are repeated


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class SparseHessian:
    """A symmetric pattern, and the products that fill it."""

    pattern: csr_array
    colours: np.ndarray
    sources: np.ndarray  # for each entry, its place among the entries of all products

    @functools.cached_property
    def products(self) -> int:
        return int(self.colours.max()) + 1

    @staticmethod
    def coloured(pattern: csr_array) -> "SparseHessian":
        """Colour greedily. A nearly full column gets a colour of its own, and also gives its
        row, which then sets no column against another."""
        pattern = csr_array(pattern + pattern.T)
        pattern.sort_indices()
        size, counts = pattern.shape[0], np.diff(pattern.indptr)
        is_full = counts > max(10 * np.median(counts), size**0.5)
        colours, used = np.empty(size, np.int64), [0] * size  # the colours in each row, as bits
        thin = csr_array(pattern.multiply(~is_full)) if is_full.any() else pattern
        thin.eliminate_zeros()
        order = np.argsort(-counts, kind="stable")
        for column in order[~is_full[order]].tolist():
            rows = thin.indices[thin.indptr[column] : thin.indptr[column + 1]].tolist()
            taken = functools.reduce(operator.or_, map(used.__getitem__, rows), 0)
            lowest_free = ~taken & (taken + 1)
            colours[column] = lowest_free.bit_length() - 1
            for row in rows:
                used[row] |= lowest_free
        colours[is_full] = colours[~is_full].max(initial=-1) + 1 + np.arange(is_full.sum())
        rows, columns = np.repeat(np.arange(size), counts), pattern.indices
        sources = np.where(
            is_full[rows], colours[rows] * size + columns, colours[columns] * size + rows
        )
        return SparseHessian(pattern, colours, sources)

    def entries(self, hessian: Operator, like: Vector, dtype: np.dtype) -> Array:
        """Return the entries of a symmetric operator, in the order of the pattern."""
        colours = xp.namespace(like[0]).asarray(self.colours)

        def product(colour: Array) -> Array:
            return flattened(hessian(unflattened(xp.astype(colours == colour, dtype), like)), dtype)

        return xp.map_rows(product, np.arange(self.products), like=like[0]).ravel()[self.sources]

    def matrix(self, entries: Array | np.ndarray) -> csr_array:
        """In float64 whatever the entries are, since a factorisation squares no error then."""
        return csr_array(
            (np.asarray(entries, float), self.pattern.indices, self.pattern.indptr),
            self.pattern.shape,
        )


_found: collections.OrderedDict[Hashable, tuple[SparseHessian | None, int]] = (
    collections.OrderedDict()
)


def sparse_hessian(
    objective: Objective, product: Product, row_entries: int
) -> SparseHessian | None:
    """Return the pattern of `product`, or None if it has more than `row_entries` in a mean row."""
    if not objective.has_hessian or any(program.leaves_jax for program in objective.programs):
        return None
    data, structure, fixed = split(objective)
    # Only integers can be indices. A pattern that is out of date could still only slow a solve.
    indices = [
        x for x in data if not is_traced(x) and np.dtype(getattr(x, "dtype", float)).kind in "biu"
    ]
    digest = hashlib.blake2b(b"".join(np.asarray(x).tobytes() for x in indices)).digest()
    key = product, structure, fixed, digest, len(indices)
    found, limit = _found.pop(key, (None, 0))
    if found is None and limit < row_entries:
        found, limit = _analysed(objective, product, row_entries), row_entries
    _found[key] = found, limit
    if len(_found) > _KEPT:
        _found.popitem(last=False)
    return found


def _analysed(objective: Objective, product: Product, row_entries: int) -> SparseHessian | None:
    space, size = objective.space, objective.space.real_entries

    def linear(objective: Objective, point: Vector, flat: Array) -> Array:
        return flattened(product(objective, point, unflattened(flat, point)), space.dtype)

    point = tuple(jax.ShapeDtypeStruct(x.shape, x.form.packed_dtype) for x in space.stacks)
    vector, most = (
        jax.ShapeDtypeStruct((size,), space.dtype),
        min(row_entries * size, _MOST_ENTRIES),
    )
    try:
        return SparseHessian.coloured(jacobian_pattern(linear, objective, point, vector, most))
    except TooDense:
        return None
