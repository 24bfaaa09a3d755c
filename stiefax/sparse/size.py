"""The size of a sparse factorisation, found from its pattern before any memory goes to it."""

from typing import NamedTuple

import numpy as np
import qdldl
from scipy import sparse

from .._clock import check_time, in_background

MOST_FILL = 2**26  # entries of L, which take some minutes to compute if they lie close together
# The bytes for an entry of the matrix and of L: qdldl's 64-bit indices, and copies on the way.
_PER_ENTRY, _PER_FILL = 100, 40


class FactorSize(NamedTuple):
    entries: int  # in a triangle of the matrix
    fill: int  # the entries of L; a lower bound if it is above `MOST_FILL`
    operations: float  # of one factorisation

    @staticmethod
    def of(pattern: sparse.csr_array, owners: np.ndarray, sizes: np.ndarray) -> "FactorSize":
        """Count in blocks of unknowns that are taken as full. `owners` has each row's block."""
        graph = in_background(lambda: _ordered_graph(pattern, owners, sizes))
        return _symbolic(*graph)

    @property
    def bytes(self) -> int:
        return _PER_ENTRY * self.entries + _PER_FILL * self.fill


def _ordered_graph(
    pattern: sparse.csr_array, owners: np.ndarray, sizes: np.ndarray
) -> tuple[sparse.csc_array, np.ndarray]:
    """Return the lower triangle of the blocks' graph and their sizes, in the order of elimination.

    That is the approximate minimum degree of Amestoy, Davis and Duff (1996), as in `Factor`.
    """
    members = sparse.csr_array((np.ones(len(owners), bool), (np.arange(len(owners)), owners)))
    graph = members.T @ (pattern @ members)
    # qdldl orders by all the entries that it is given, but factorises only the upper ones. So this
    # gives its order for the price of factorising the identity.
    lower = sparse.csc_array(sparse.tril(graph, -1) + sparse.eye_array(len(sizes)))
    order = qdldl.Solver(lower, upper=True).factors()[2]
    return sparse.tril(graph[order][:, order], -1, "csc"), sizes[order]


def _symbolic(lower: sparse.csc_array, sizes: np.ndarray) -> FactorSize:
    """Count the fill. A column of L has the rows of its own and of its children in the elimination
    tree (Davis, 2006, section 4.1)."""
    entries = int(sizes @ (lower @ sizes + sizes))
    inherited: dict[int, set[int]] = {}
    fill, operations, weights, starts = 0, 0.0, sizes.tolist(), lower.indptr.tolist()
    for column, size in enumerate(weights):
        check_time()
        rows = inherited.pop(column, set())
        rows.discard(column)
        rows.update(lower.indices[starts[column] : starts[column + 1]].tolist())
        height = size + sum(map(weights.__getitem__, rows))
        if fill + height**2 // 2 > MOST_FILL:  # these rows will fill a whole triangle
            return FactorSize(entries, fill + height**2 // 2, operations + height**3 / 3)
        fill, operations = fill + size * height, operations + size * height**2
        if rows and (sibling := inherited.setdefault(min(rows), rows)) is not rows:
            sibling |= rows
    return FactorSize(entries, fill, operations)
