"""The Lagrangian of a quadratic cost, expanded at a point U of the manifold.

    L(X) = f(X) − ⟨Λ, XᴴX − I⟩ + ⟨Y, XXᴴ − I⟩,   Λ = Σ + K,   Y = UKUᴴ,   2Σ = sym(Uᴴ∇f).

On the manifold XXᴴ ⪯ I, so L ≤ f there for each K ⪰ 0, and for each Hermitian K if U is square.
L is a quadratic with the value and the Riemannian gradient of f at U, and half of its Hessian is

    S(K): V ↦ ½∇²f[V] − V(Σ + K) + UKUᴴV.
"""

import functools
from collections.abc import Sequence

import numpy as np

from ..geometry import stiefel
from ..geometry.linalg import gram
from ..geometry.vectors import flattened, unflattened
from .free_entries import FreeEntries
from .quadratic import DENSE, FLOAT, MARGIN, Quadratic

Multipliers = Sequence[np.ndarray | None]  # K for each stack; None stands for zero
_MOST_COLUMNS = 300  # for which K is sought: the first guess takes a product for each


class Lagrangian:
    """L at its minimum over the free entries, as a function of the change d of the others:
    f(U) − decrease + ⟨gradient, d⟩ + ⟨d, S(K)d⟩."""

    def __init__(self, quadratic: Quadratic, epsilon: float) -> None:
        """`epsilon` is the relative rounding error of the quadratic."""
        self.quadratic, self.epsilon, self.columns = quadratic, epsilon, quadratic.columns
        self.free, self.kept = FreeEntries(quadratic, epsilon), quadratic.is_constrained
        space, whole, euclidean = quadratic.space, quadratic.point, quadratic.gradient
        self.sigma = space.map(
            lambda U, G: stiefel.multipliers(U, G) / 2,
            lambda *_: None,
            whole,
            quadratic.packed(euclidean),
        )
        self.whole_gradient = flattened(space.tangent(whole, quadratic.packed(euclidean)), FLOAT)
        self.point = tuple(U for U, S in zip(whole, self.sigma, strict=True) if S is not None)
        self.position, self.coupling = quadratic.position[self.kept], quadratic.free_rows
        self.coupling = self.coupling[:, np.flatnonzero(self.kept)]
        self.move = self.free.solve(euclidean[~self.kept] / 2)
        self.decrease = self.move @ euclidean[~self.kept] / 2
        self.gradient = self.whole_gradient[self.kept] - 2 * self.move @ self.coupling

    @property
    def has_few_columns(self) -> bool:
        """Whether it is worth looking for a K. For one column, S(K) ⪯ S(0)."""
        return self.columns <= _MOST_COLUMNS and any(U.shape[-1] > 1 for U in self.point)

    @functools.cached_property
    def others(self) -> list[np.ndarray]:
        """Generic points with the best free entries."""
        x = self.quadratic.generic_points[0]
        return [self.free.minimiser(y) for y in (x, np.where(self.kept, -x, x))]

    @functools.cached_property
    def variation(self) -> float:
        """How much the cost differs at other points, where the free leaves do not add to that."""
        rises = (self.quadratic.rise(x)[0] + self.decrease for x in self.others)
        return max(map(abs, rises)) if self.columns else 0.0

    @functools.cached_property
    def norm(self) -> float:
        """About the size of the terms of S on the constrained entries."""
        flat = self.kept * self.quadratic.normal()
        for _ in range(5):  # the power method
            flat = self.kept * self.quadratic.times(flat / (np.linalg.norm(flat) or 1))
        largest = max((np.abs(S).sum(-1).max() for S in self.sigma if S is not None), default=0)
        return float(np.linalg.norm(flat) + largest)

    @functools.cached_property
    def error(self) -> float:
        """A bound on what rounding adds to the minimum of L, less f(U)."""
        quadratic, moves = self.quadratic, [self.move]
        for x in self.others if self.columns else ():
            moves.append(self.free.solve(self.coupling @ (x[self.kept] - self.position)))
        return (
            MARGIN * self.epsilon * (self.norm * self.columns + max(map(quadratic.weight, moves)))
        )

    @functools.cached_property
    def matrix(self) -> np.ndarray | None:
        """S(0), if it is small and no sparse factorisation is at hand."""
        is_dense = not self.quadratic.is_sparse and self.position.size <= DENSE
        return self._products(np.eye(self.position.size)) if is_dense else None

    def products(self, rows: np.ndarray) -> np.ndarray:
        """Return S(0) times each row."""
        return self._products(rows) if self.matrix is None else rows @ self.matrix

    def _products(self, rows: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(rows), self.kept.size))
        padded[:, self.kept] = rows
        padded[:, ~self.kept] = -self.free.solve(self.coupling @ rows.T).T
        images = np.array([self.quadratic.times(row)[self.kept] for row in padded])
        sigma = (S for S in self.sigma if S is not None)
        shifts = tuple(map(np.matmul, unflattened(rows, self.point), sigma))
        return images - flattened(shifts, FLOAT, leading=1)

    def with_multipliers(self, Ks: Multipliers, rows: np.ndarray) -> np.ndarray:
        """Return (S(K) − S(0)) times each row."""
        stacks = zip(self.point, unflattened(rows, self.point), Ks, strict=True)
        images = tuple(0 * V if K is None else U @ (K @ gram(U, V)) - V @ K for U, V, K in stacks)
        return flattened(images, FLOAT, leading=1)
