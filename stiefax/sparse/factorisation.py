"""Sparse LDLᵀ factorisations by qdldl, which keeps its analysis of a pattern for the next."""

import numpy as np
import qdldl
from scipy import sparse

from .. import _arrays as xp
from .._clock import in_background


class Factor:
    """A symmetric matrix on the vectors that are orthogonal to some `normals`.

    D has the inertia of the matrix. That on the subspace follows from the Schur complement of the
    KKT matrix (Nocedal and Wright, Theorem 16.3).

    Attributes:
        is_definite: Whether it is positive definite there. Only then can it `solve`.
        pivots: The entry of D for each of the unknowns.
    """

    def __init__(
        self,
        matrix: sparse.sparray,
        unknowns: np.ndarray | None = None,
        normals: np.ndarray | None = None,
        spent: "Factor | None" = None,
    ) -> None:
        """Only the lower triangle is read. If `unknowns` are listed, the others are held at zero.

        A `spent` factor gives up its memory, and its analysis if the pattern is the same.
        """
        self.unknowns, self.normals = slice(None) if unknowns is None else unknowns, normals
        self._analysis = spent and vars(spent).pop("_analysis")
        matrix = sparse.csr_array(matrix)
        self.is_definite = in_background(
            lambda: self._factorise(matrix if unknowns is None else matrix[unknowns][:, unknowns])
        )

    def _factorise(self, matrix: sparse.csr_array) -> bool:
        allowed = 0 if self.normals is None else self.normals.shape[1]
        if not np.isfinite(matrix.data).all() or not (allowed or (matrix.diagonal() > 0).all()):
            return False
        upper, (solver, pattern) = _transposed_lower(matrix), self._analysis or (None, None)
        # SciPy drops entries that happen to be zero. An imaginary part holds their places.
        if pattern is not None and pattern.nnz < 2 * upper.nnz:
            both = upper + pattern
            upper = sparse.csc_array((both.data.real.copy(), both.indices, both.indptr), both.shape)
        if solver is not None and _has_pattern(upper, pattern):
            solver.update(upper, upper=True)
        else:
            solver = self._analysis = None  # so that two factors are never held at once
            try:
                solver = qdldl.Solver(upper, upper=True)
            except (RuntimeError, ValueError):  # a pivot of zero, or no entry at all
                return False
            places = np.full(upper.nnz, 1j), upper.indices, upper.indptr
            self._analysis = solver, sparse.csc_array(places, upper.shape)
        pivots, order = solver.factors()[1:]
        self.pivots = pivots[np.argsort(order)]
        negative = np.sum(pivots < 0)
        # `update` stops at a pivot of zero, and does not say so.
        if negative > allowed or not (np.isfinite(pivots) & (pivots != 0)).all():
            return False
        if self.normals is not None:
            self.images = self._solve(self.normals)
            self.values, self.vectors = xp.eigh(self.normals.T @ self.images)  # the complement's
            if not (abs(self.values) > 0).all():
                return False
            negative -= np.sum(self.values < 0)
        return negative == 0

    def _solve(self, target: np.ndarray) -> np.ndarray:
        assert self._analysis
        solution = np.zeros(target.shape, order="F")
        for b, x in zip(np.atleast_2d(target.T), np.atleast_2d(solution.T), strict=True):
            x[self.unknowns] = self._analysis[0].solve(b[self.unknowns])
        return solution

    def solve(self, target: np.ndarray) -> np.ndarray:
        solution = self._solve(target)
        if self.normals is None:
            return solution
        # Rounding can make the complement singular, for which an elimination would raise.
        weights = self.vectors.T @ (self.normals.T @ solution) / self.values
        return solution - self.images @ (self.vectors @ weights)


def _transposed_lower(matrix: sparse.csr_array) -> sparse.csc_array:
    """Do as `tril(matrix).T`, in a fraction of its time."""
    rows = np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    kept = np.flatnonzero(matrix.indices <= rows)
    starts = np.searchsorted(kept, matrix.indptr).astype(matrix.indptr.dtype)
    upper = sparse.csc_array((matrix.data[kept], matrix.indices[kept], starts), matrix.shape)
    upper.sort_indices()
    return upper


def _has_pattern(A: sparse.csc_array, B: sparse.csc_array) -> bool:
    return np.array_equal(A.indptr, B.indptr) and np.array_equal(A.indices, B.indices)
