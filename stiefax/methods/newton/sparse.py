"""The sparse Newton equation, which SciPy solves on the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from scipy import sparse

from ... import _arrays as xp
from ..._types import PyTree
from ...geometry.space import Space
from ...geometry.vectors import Operator, Vector, flattened, unflattened
from ...objectives.objective import TracedCost
from ...objectives.problem import Problem
from ...sparse.coordinates import Coordinates, blocks, right_multiplication
from ...sparse.factorisation import MOST_FILL, Factor, Ordering
from ...sparse.hessian import SparseHessian
from ...tracing.callbacks import call_back
from .systems import FLOOR, DampedStep, Linearisation, NewtonSystem

T = TypeVar("T")
_PASSES = 20  # over the point in a step of L-BFGS
_OPERATIONS_PER_ENTRY = 5  # that SuperLU does in the time that an evaluation takes for an entry


@functools.lru_cache(maxsize=2)
def _ordering(space: Space, hessian: SparseHessian) -> tuple[Ordering, np.ndarray]:
    owners, sizes = blocks(space)
    ordering = Ordering.of(hessian.pattern, owners, sizes)
    return ordering, ordering.order(np.repeat(np.arange(len(sizes)), sizes))


@jax.tree_util.register_static
@dataclasses.dataclass(unsafe_hash=True)
class SparseSystem(NewtonSystem):
    space: Space
    hessian: SparseHessian

    calls_numpy = True

    def __post_init__(self) -> None:
        self.ordering, self.order = _ordering(self.space, self.hessian)
        self._last: dict[str, tuple] = {}

    @property
    def products(self) -> int:
        return self.hessian.products

    @property
    def fits(self) -> bool:
        return self.ordering.fill <= MOST_FILL

    def factorisation_in_evaluations(self, cost: TracedCost) -> float:
        """Return about how many evaluations take as long as a factorisation."""
        entries = cost.function.program.intermediates + _PASSES * self.space.entries
        return self.ordering.operations / (_OPERATIONS_PER_ENTRY * entries)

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

    def _solve_on_host(
        self, terms: Linearisation, damping: Array, is_exact: Array, target: Vector
    ) -> DampedStep:
        coordinates, E, C, D = self._kept("matrices", terms, lambda: self._matrices(terms))

        def factorised() -> Factor:
            matrix = (E - C if is_exact else E) + sparse.diags_array(float(damping) * D)
            normals = coordinates.normals.toarray() if coordinates.normals.shape[1] else None
            return Factor(matrix, self.order, normals)

        factor = self._kept("factor", (terms, damping, is_exact), factorised)
        z = coordinates.basis.T @ flattened(target, np.dtype(float))
        solve = factor.solve if factor.is_definite else lambda b: b * np.nan
        z = solve(z)
        square, decay = xp.astype(np.array([z, solve(D * z)]) @ (D * z), self.space.dtype)
        return DampedStep(unflattened(coordinates.basis @ z, target), square, decay)

    def _kept(self, name: str, inputs: PyTree, compute: Callable[[], T]) -> T:
        """Return the last result of this name again, if the inputs are the same."""
        seen, result = self._last.pop(name, (None, None))
        if seen is None or not all(map(np.array_equal, *map(jax.tree.leaves, (seen, inputs)))):
            del result  # so that two factors are never held at once
            result = compute()
        self._last[name] = inputs, result
        return result

    def _matrices(self, terms: Linearisation) -> tuple:
        coordinates = Coordinates.at(self.space, terms.point)
        left, right = coordinates.basis.T, coordinates.basis.tocsr()
        E = left @ self.hessian.matrix(terms.entries) @ right
        C = left @ right_multiplication(self.space, terms.multipliers) @ right
        D = abs(E.diagonal()) + abs(C.diagonal())
        return coordinates, E, C, np.where(D > 0, D, FLOOR * D.mean() or 1)
