"""Sparse LDLᵀ factorisations by SuperLU, with an ordering and an estimate of their cost."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from .. import _arrays as xp

MOST_FILL = 2**26  # entries of L. SuperLU holds U too, and in all takes some 2 GB for so many
_SYMMETRIC = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


class Ordering(NamedTuple):
    """An order of elimination for blocks of unknowns."""

    places: np.ndarray  # of the blocks
    fill: int  # the entries of L; a lower bound if it is above `MOST_FILL`
    operations: float  # of a factorisation

    @staticmethod
    def of(pattern: sparse.csr_array, owners: np.ndarray, sizes: np.ndarray) -> "Ordering":
        """Order the blocks by minimum degree. `owners` has the block of each row."""
        count = len(sizes)
        members = sparse.csr_array((np.ones(len(owners), bool), (np.arange(len(owners)), owners)))
        graph = sparse.csc_array(members.T @ (pattern @ members), dtype=float)
        # SciPy gives its ordering only with a factorisation, so ask for one that drops everything.
        dominant = graph + sparse.diags_array(np.full(count, 2.0 * count), format="csc")
        places = spilu(dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", **_SYMMETRIC).perm_c
        blocks = np.argsort(places)
        fill, operations = _symbolic(
            sparse.tril(graph[blocks][:, blocks], -1, "csc"), sizes[blocks]
        )
        return Ordering(places, fill, operations)

    def order(self, owners: np.ndarray) -> np.ndarray:
        """Return that of the unknowns, given the block of each."""
        return np.argsort(self.places[owners], kind="stable")


def _symbolic(lower: sparse.csc_array, sizes: np.ndarray) -> tuple[int, float]:
    """Count the fill. A column of L has the rows of its own and of its children in the elimination
    tree (Davis, 2006, section 4.1)."""
    inherited: dict[int, set[int]] = {}
    fill, operations, weights = 0, 0.0, sizes.tolist()
    indices, starts = lower.indices.tolist(), lower.indptr.tolist()
    for column, size in enumerate(weights):
        rows = inherited.pop(column, set())
        rows.discard(column)
        rows.update(indices[starts[column] : starts[column + 1]])
        height = size + sum(map(weights.__getitem__, rows))
        fill, operations = fill + size * height, operations + size * height**2
        if fill > MOST_FILL:
            break
        if rows and (sibling := inherited.setdefault(min(rows), rows)) is not rows:
            sibling |= rows
    return fill, operations


class Factor:
    """A symmetric matrix on the vectors that are orthogonal to some `normals`.

    Without pivoting, the diagonal of U has the inertia of the matrix. That on the subspace follows
    from the Schur complement of the KKT matrix (Nocedal and Wright, Theorem 16.3). Unknowns that
    `order` leaves out are held at zero.
    """

    def __init__(
        self, matrix: sparse.sparray, order: np.ndarray, normals: np.ndarray | None = None
    ) -> None:
        self.order, self.normals, self.is_definite = order, normals, False
        permuted = sparse.csr_array(matrix)[order].tocsc()[:, order]
        if not np.isfinite(permuted.data).all():
            return
        try:
            self.lu = splu(permuted, "NATURAL", **_SYMMETRIC)
        except RuntimeError:  # a pivot of zero
            return
        self.pivots = self.lu.U.diagonal()
        negative = np.sum(~(self.pivots > 0))
        allowed = 0 if normals is None else normals.shape[1]
        if negative > allowed or (self.lu.perm_r != self.lu.perm_c).any():
            return
        if normals is not None:
            self.images = self._solve(normals)
            self.values, self.vectors = xp.eigh(normals.T @ self.images)  # of the Schur complement
            if not (abs(self.values) > 0).all():
                return
            negative -= np.sum(self.values < 0)
        self.is_definite = negative == 0

    def _solve(self, target: np.ndarray) -> np.ndarray:
        solution = np.zeros_like(target)
        solution[self.order] = self.lu.solve(target[self.order])
        return solution

    def solve(self, target: np.ndarray) -> np.ndarray:
        solution = self._solve(target)
        if self.normals is None:
            return solution
        # Rounding can make the complement singular, for which an elimination would raise.
        weights = self.vectors.T @ (self.normals.T @ solution) / self.values
        return solution - self.images @ (self.vectors @ weights)
