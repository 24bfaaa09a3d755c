"""The Lagrangian of a quadratic cost, expanded at a point U of the manifold.

    L(X) = f(X) − ⟨Λ, XᴴX − I⟩ + ⟨Y, XXᴴ − I⟩,   Λ = Σ + K,   Y = UKUᴴ,   2Σ = sym(Uᴴ∇f).

On the manifold XXᴴ ⪯ I, so L ≤ f there for each K ⪰ 0, and for each Hermitian K if U is square.
L is a quadratic with the value and the Riemannian gradient of f at U, and half of its Hessian is

    S(K): V ↦ ½∇²f[V] − V(Σ + K) + UKUᴴV.

All of it runs on the host, in float64, on `flattened` vectors.
"""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ..geometry import stiefel
from ..geometry.linalg import gram, matmul
from ..geometry.vectors import Vector, add, flattened, subtract, unflattened
from ..objectives.objective import TracedCost

Multipliers = Sequence[np.ndarray | None]  # K for each stack; None stands for zero
FLOAT = np.dtype(float)
_MOST_COLUMNS = 300  # for which K is sought: the first guess takes a product for each
_GAUGE = 200  # ε times the diagonal: a curvature of free entries that counts as zero


class Lagrangian:
    def __init__(self, cost: TracedCost, point: Vector) -> None:
        self.cost, self.space, self.point = cost, cost.space, point
        space = cost.space
        # The Hessian is constant. Unlike the point, a generic one lies on no zero of a norm.
        self.generic = space.generic_point(point)
        value, _, gradient = cost.evaluate(point)
        if not space.is_finite(gradient):
            change = cost.hessian_product(self.generic, subtract(point, self.generic))
            gradient = add(cost.evaluate(self.generic).gradient, change)
        self.value = float(value)
        self.sigma = space.map(
            lambda U, G: stiefel.multipliers(U, G) / 2, lambda *_: None, point, gradient
        )
        self.gradient = flattened(space.tangent(point, gradient), FLOAT)
        self.position = flattened(point, FLOAT)
        flags = (
            np.full(X.size * (1 + x.form.is_complex), x.form.constrained)
            for x, X in zip(space.stacks, point, strict=True)
        )
        self.is_constrained = np.concatenate(list(flags))
        self.columns = sum(leaf.columns for leaf in space.leaves if leaf.constrained)
        self.gauge = _GAUGE * cost.epsilon

    def hessian(self, vector: Vector) -> Vector:
        return self.cost.hessian_product(self.generic, vector)

    def product(self, flat: np.ndarray) -> np.ndarray:
        """Return S(0)·flat."""
        V = unflattened(flat, self.point)
        image = self.space.map(
            lambda H, V, S: H / 2 - matmul(V, S),
            lambda h, *_: h / 2,
            self.hessian(V),
            V,
            self.sigma,
        )
        return flattened(image, FLOAT)

    @property
    def has_few_columns(self) -> bool:
        """Whether it is worth looking for a K. For one column, S(K) ⪯ S(0)."""
        stacks = self.space.stacks
        return self.columns <= _MOST_COLUMNS and any(
            x.form.constrained and x.shape[-1] > 1 for x in stacks
        )

    @functools.cached_property
    def variation(self) -> float:
        """How much the cost differs at two other points, with the free leaves as they are."""
        space = self.space
        others: tuple[Vector, ...] = self.generic, tuple(-x for x in self.generic)
        if self.columns:
            others = tuple(
                space.map(lambda U, _: U, lambda _, x: x, other, self.point) for other in others
            )
        return max(abs(float(self.cost.evaluate(x).value) - self.value) for x in others)

    @functools.cached_property
    def norm(self) -> float:
        """About the size of the terms of S on the constrained entries, which sets its rounding."""
        flat = np.where(self.is_constrained, flattened(self.generic, FLOAT), 0)
        for _ in range(5):  # the power method
            image = flattened(
                self.hessian(unflattened(flat / (np.linalg.norm(flat) or 1), self.point)), FLOAT
            )
            flat = np.where(self.is_constrained, image / 2, 0)
        largest = max((np.abs(S).sum(-1).max() for S in self.sigma if S is not None), default=0)
        return float(np.linalg.norm(flat) + largest)


class Reduced:
    """L at its minimum over the free entries, as a function of the change d of the others:
    value + ⟨gradient, d⟩ + ⟨d, S(K)d⟩. The value is −∞ if there is no such minimum."""

    def __init__(self, whole: Lagrangian) -> None:
        self.whole, self.kept = whole, whole.is_constrained
        stacks = zip(whole.space.stacks, whole.point, strict=True)
        self.point = tuple(U for stack, U in stacks if stack.form.constrained)
        self.value, self.gradient = whole.value, whole.gradient[self.kept]
        self.position, self.free = whole.position[self.kept], np.flatnonzero(~self.kept)
        self.matrix: np.ndarray | None = None  # S(0), once it has been formed
        self.coupling = np.zeros((0, self.gradient.size))
        if self.free.size:
            self._eliminate()

    def _eliminate(self) -> None:
        whole, units = self.whole, (np.eye(1, self.kept.size, i)[0] for i in self.free)
        rows = np.array([whole.product(unit) for unit in units])
        block, diagonal = rows[:, self.free], np.abs(rows[:, self.free].diagonal())
        shifts = whole.gauge * np.where(diagonal > 0, diagonal, 1)
        try:
            L = np.linalg.cholesky((block + block.T) / 2 + np.diag(shifts))
        except np.linalg.LinAlgError:
            self.value = -np.inf
            return
        both = np.column_stack([rows[:, self.kept], whole.gradient[self.free] / 2])
        both = scipy.linalg.solve_triangular(L, both, lower=True, check_finite=False)
        moves = scipy.linalg.solve_triangular(L, both, trans="T", lower=True, check_finite=False)
        self.coupling, slope = both[:, :-1], both[:, -1]
        self.value, self.gradient = (
            self.value - slope @ slope,
            self.gradient - 2 * slope @ self.coupling,
        )
        # If only the shifts hold a free entry back, the cost falls without end along it.
        held = shifts @ moves**2
        if held[-1] + held[:-1].max(initial=0) > whole.cost.epsilon**0.5 * whole.variation:
            self.value = -np.inf

    def products(self, rows: np.ndarray) -> np.ndarray:
        """Return S(0) times each row."""
        if self.matrix is not None:
            return rows @ self.matrix
        padded = np.zeros((len(rows), self.kept.size))
        padded[:, self.kept] = rows
        images = np.array([self.whole.product(row)[self.kept] for row in padded])
        return images - rows @ self.coupling.T @ self.coupling

    def with_multipliers(self, Ks: Multipliers, rows: np.ndarray) -> np.ndarray:
        """Return (S(K) − S(0)) times each row."""
        stacks = zip(self.point, unflattened(rows, self.point), Ks, strict=True)
        images = tuple(0 * V if K is None else U @ (K @ gram(U, V)) - V @ K for U, V, K in stacks)
        return flattened(images, FLOAT, leading=1)
