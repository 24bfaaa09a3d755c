"""A sparse Euclidean Hessian from a few products, one for each colour of its columns.

Columns of one colour share no row, so one product gives them all (Curtis, Powell and Reid, 1974;
Nocedal and Wright, section 8.1). Its rows and columns are those of a `flattened` point.
"""

import collections
import dataclasses
import functools
import operator
import threading
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from scipy.sparse import csr_array

from .. import _arrays as xp
from .._clock import check_time, in_background
from .._devices import spare_memory
from .._sharding import unsharded
from .._tuning import untuned
from .._values import is_traced
from ..geometry.vectors import Operator, Vector, flattened, unflattened
from ..objectives.objective import Objective
from ..tracing.compiling import merge, split
from ..tracing.fingerprint import contents
from ..tracing.hints import hint
from .pattern import LinearMap, TooDense

Product = Callable[[Objective, Vector, Vector], Vector]

_MOST_ENTRIES = 2**27  # of a pattern: more would take minutes to colour
_PER_ENTRY = 64  # bytes for each while it is coloured
_KEPT = 4  # patterns, for solves that are repeated


class _Colouring(NamedTuple):
    colours: np.ndarray  # of the columns
    sources: np.ndarray  # for each entry, its place among the entries of all products


def _coloured(pattern: csr_array) -> _Colouring:
    """Colour greedily. A nearly full column gets a colour of its own, and also gives its
    row, which then sets no column against another."""
    size, counts = pattern.shape[0], np.diff(pattern.indptr)
    is_full = counts > max(10 * np.median(counts), size**0.5)
    colours, used = np.empty(size, np.int64), [0] * size  # the colours in each row, as bits
    thin = csr_array(pattern.multiply(~is_full)) if is_full.any() else pattern
    thin.eliminate_zeros()
    order = np.argsort(-counts, kind="stable")
    for column in order[~is_full[order]].tolist():
        check_time()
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
    return _Colouring(colours, sources)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class SparseHessian:
    """A symmetric pattern, and the products that fill it."""

    pattern: csr_array

    @functools.cached_property
    def colouring(self) -> _Colouring:
        """It is left until the factor is known to be affordable."""
        return in_background(lambda: _coloured(self.pattern))

    @functools.cached_property
    def products(self) -> int:
        return int(self.colouring.colours.max()) + 1

    @property
    def bytes(self) -> int:
        """Those of an assembly: all products, twice, and a few copies of the entries."""
        return 16 * self.products * self.pattern.shape[0] + 40 * self.pattern.nnz

    def entries(self, hessian: Operator, like: Vector, dtype: np.dtype) -> Array:
        """Return the entries of a symmetric operator, in the order of the pattern."""
        colours = xp.namespace(like[0]).asarray(self.colouring.colours)

        def product(colour: Array) -> Array:
            return flattened(hessian(unflattened(xp.astype(colours == colour, dtype), like)), dtype)

        images = xp.map_rows(product, np.arange(self.products), like=like[0])
        return images.ravel()[self.colouring.sources]

    def matrix(self, entries: Array | np.ndarray) -> csr_array:
        """In float64 whatever the entries are, since a factorisation squares no error then."""
        return csr_array(
            (np.asarray(entries, float), self.pattern.indices, self.pattern.indptr),
            self.pattern.shape,
        )


@hint(otherwise=None)
def sparse_hessian(
    objective: Objective, product: Product, row_entries: int
) -> SparseHessian | None:
    """Return the pattern of `product`, or None if it has more than `row_entries` in a mean row."""
    if not objective.has_hessian or any(program.leaves_jax for program in objective.programs):
        return None
    data, structure, fixed = split(objective)
    forms = tuple(jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype) for x in data)
    linear = _traced(product, structure, fixed, forms, tuple(not is_traced(x) for x in data))
    sources = [unsharded(data[i]) for i in linear.sources]
    # As a power of two it mostly stays the same while the memory in use changes.
    most = min(_MOST_ENTRIES, 2 ** (spare_memory() // _PER_ENTRY).bit_length() // 2)
    most = min(most, row_entries * objective.space.real_entries)
    key = linear, tuple(map(contents, sources)), most
    with _lock:
        if key not in _found:
            _found[key] = _analysed(linear, sources, most)
        _found.move_to_end(key)
        if len(_found) > _KEPT:
            _found.popitem(last=False)
        return _found[key]


_found: collections.OrderedDict[Hashable, SparseHessian | None] = collections.OrderedDict()
_lock = threading.Lock()


@functools.lru_cache(maxsize=_KEPT)
def _traced(
    product: Product, structure: PyTreeDef, fixed: tuple, forms: tuple, is_known: tuple
) -> LinearMap:
    space = merge(forms, structure, fixed).space

    def linear(data: list, point: Vector, flat: Array) -> Array:
        image = product(merge(data, structure, fixed), point, unflattened(flat, point))
        return flattened(image, space.dtype)

    vector = jax.ShapeDtypeStruct((space.real_entries,), space.dtype)
    with untuned():
        return LinearMap(linear, forms, is_known, space.packed_example, vector)


def _analysed(linear: LinearMap, sources: list, most_entries: int) -> SparseHessian | None:
    index_maps = linear.index_maps(sources)

    def symmetric_pattern() -> csr_array:
        pattern = linear.pattern(index_maps, most_entries)
        return csr_array(pattern + pattern.T).sorted_indices()

    try:
        return SparseHessian(in_background(symmetric_pattern))
    except TooDense:
        return None
