"""The sparse Newton equation, which is solved on the host."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse

from ... import _arrays as xp
from ..._clock import in_background
from ..._types import PyTree
from ...geometry.space import Space
from ...geometry.vectors import Operator, Vector, flattened, scaled, unflattened
from ...objectives.objective import Objective
from ...objectives.problem import Problem
from ...sparse.coordinates import (
    Coordinates,
    blocks,
    coordinates_bytes,
    normal_count,
    right_multiplication,
)
from ...sparse.factorisation import Factor
from ...sparse.hessian import SparseHessian
from ...sparse.size import FactorSize
from ...tracing.callbacks import call_back
from .systems import FLOOR, DampedStep, Linearisation, NewtonSystem

# Times on the host, in operations of a factorisation, each about half a nanosecond. They come from
# the public pose graphs and max-cuts, and a factor that outgrows the cache takes thrice as long.
_STEP, _STEP_PER_ENTRY, _PER_INTERMEDIATE = 1e6, 120, 4  # of L-BFGS, and in the cost
_PER_MATRIX_ENTRY, _PER_FILL = 200, 30  # to assemble, and to solve
_CANCELLED = 16 * np.finfo(float).eps  # of the diagonal: a few roundings in each term of a sum
_DENSE = 0.05  # an operation of BLAS


class _Analysis(NamedTuple):
    size: FactorSize
    lower: sparse.csr_array  # the entries in the lower triangle of blocks, by their places in all


@functools.lru_cache(maxsize=2)
def _analysed(space: Space, hessian: SparseHessian) -> _Analysis:
    (owners, sizes), pattern = blocks(space), hessian.pattern
    kept = np.flatnonzero(owners[pattern.indices] <= np.repeat(owners, np.diff(pattern.indptr)))
    lower = kept, pattern.indices[kept], np.searchsorted(kept, pattern.indptr)
    return _Analysis(FactorSize.of(pattern, owners, sizes), sparse.csr_array(lower, pattern.shape))


class _Matrices(NamedTuple):
    """The terms of the equation in tangent coordinates. Only the lower triangle of E is whole."""

    basis: sparse.csr_array
    normals: np.ndarray | None
    E: sparse.csr_array
    C: sparse.csr_array
    D: np.ndarray


@jax.tree_util.register_static
@dataclasses.dataclass(unsafe_hash=True)
class SparseSystem(NewtonSystem):
    space: Space
    hessian: SparseHessian

    calls_numpy = True

    def __post_init__(self) -> None:
        self.factor_size, self._lower = _analysed(self.space, self.hessian)
        self._last: list[tuple[tuple, _Matrices, Factor]] = []  # at most one, which a user takes

    @property
    def products(self) -> int:
        return self.hessian.products

    @property
    def bytes(self) -> int:
        """About the most that a step takes."""
        return self.hessian.bytes + coordinates_bytes(self.space) + self.factor_size.bytes

    def factorisation_in_evaluations(self, objective: Objective) -> float:
        (entries, fill, operations), normals = self.factor_size, normal_count(self.space)
        operations += _PER_MATRIX_ENTRY * entries + (_PER_FILL + 4 * normals) * fill
        operations += _DENSE * normals**2 * (2 * self.space.real_entries + 10 * normals)
        of_cost = _PER_INTERMEDIATE * objective.programs[0].intermediates
        return operations / (_STEP + _STEP_PER_ENTRY * self.space.real_entries + of_cost)

    def blank(self, like: Array) -> Array:
        return xp.full((self.hessian.pattern.nnz,), 0, self.space.dtype, like)

    def assemble(self, problem: Problem, point: Vector, hessian: Operator, last: Array) -> Array:
        return self.hessian.entries(hessian, point, self.space.dtype)

    def solve(
        self, terms: Linearisation, damping: Array, is_exact: Array, target: Vector
    ) -> DampedStep:
        if xp.is_host(target[0]):
            return self._solve_on_host(terms, damping, is_exact, target)
        example = DampedStep(target, damping, damping)
        forms = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), example)
        return call_back(self._solve_on_host, forms, terms, damping, is_exact, target)

    def inverse(self, terms: Linearisation, damping: Array, is_exact: Array) -> Operator:
        if not xp.is_host(damping):
            return super().inverse(terms, damping, is_exact)
        return lambda b: self._solve_on_host(terms, damping, is_exact, b, False).direction

    def _solve_on_host(
        self,
        terms: Linearisation,
        damping: Array,
        is_exact: Array,
        target: Vector,
        with_decay: bool = True,
    ) -> DampedStep:
        inputs, nan = (terms, damping, is_exact), xp.astype(np.nan, self.space.dtype)
        failure = DampedStep(scaled(nan, target), nan, nan)
        try:
            matrices, factor = self._factorised(*inputs)
        except MemoryError:  # something else has taken it since the estimate
            return failure
        try:
            if not factor.is_definite:
                return failure
            z = factor.solve(flattened(target, np.dtype(float)) @ matrices.basis)
            Dz = matrices.D * z
            sums = (np.array([z, factor.solve(Dz) if with_decay else np.nan * z]) * Dz).sum(1)
            direction = unflattened(matrices.basis @ z, target)
            return DampedStep(direction, *xp.astype(sums, self.space.dtype))
        finally:
            self._last[:] = [(inputs, matrices, factor)]

    def _factorised(
        self, terms: Linearisation, damping: Array, is_exact: Array
    ) -> tuple[_Matrices, Factor]:
        """Use again what can be of the last call, which no other thread can then overwrite."""
        try:
            seen, matrices, factor = self._last.pop()
        except IndexError:
            seen, factor = None, None
        has_large = normal_count(self.space) > 0
        if seen is None or not _are_equal(seen[0], terms) or (has_large and seen[2] != is_exact):
            matrices = in_background(lambda: self._matrices(terms, has_large and bool(is_exact)))
        elif factor and _are_equal(seen[1:], (damping, is_exact)):
            return matrices, factor
        shift = sparse.diags_array(float(damping) * matrices.D, format="csr")
        matrix = matrices.E + (shift - matrices.C if is_exact else shift)
        return matrices, Factor(matrix, None, matrices.normals, factor)

    def _matrices(self, terms: Linearisation, diagonalises: bool) -> _Matrices:
        coordinates = Coordinates.at(self.space, terms.point)
        if diagonalises:
            coordinates = coordinates.diagonalising(self.space, terms.multipliers)
        basis, normals = coordinates
        left, right, lower = basis.T, basis.tocsr(), self._lower
        entries = np.asarray(terms.entries)[lower.data].astype(float)
        E = left @ sparse.csr_array((entries, lower.indices, lower.indptr), lower.shape) @ right
        C = left @ right_multiplication(self.space, terms.multipliers) @ right
        D = abs(E.diagonal()) + abs(C.diagonal())
        if diagonalises:
            E, C = _without_rounding(E, D), _without_rounding(C, D)
        dense = normals.toarray() if normals.shape[1] else None
        return _Matrices(right, dense, E, C, np.where(D > 0, D, FLOOR * D.mean() or 1))


def _without_rounding(matrix: sparse.csr_array, diagonal: np.ndarray) -> sparse.csr_array:
    """Drop the entries that a change of basis leaves where it has cancelled them."""
    roots = np.sqrt(diagonal)
    sizes = np.repeat(roots, np.diff(matrix.indptr)) * roots[matrix.indices]
    matrix.data[abs(matrix.data) < _CANCELLED * sizes] = 0
    matrix.eliminate_zeros()
    return matrix


def _are_equal(first: PyTree, second: PyTree) -> bool:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(x is y or np.array_equal(x, y) for x, y in pairs)
