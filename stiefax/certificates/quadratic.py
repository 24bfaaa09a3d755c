"""The quadratic that a proof is about, and the check that it is the user's cost.

All of it runs on the host, in float64, on `flattened` vectors.
"""

import functools
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._devices import spare_memory
from ..geometry.linalg import hermitian
from ..geometry.retractions import orthonormal_factor
from ..geometry.space import Space
from ..geometry.variables import without_metrics
from ..geometry.vectors import Vector, flattened, unflattened
from ..methods.newton.selection import ROW_ENTRIES
from ..objectives.objective import Objective, TracedCost
from ..sparse.coordinates import rows_as_blocks
from ..sparse.hessian import SparseHessian, sparse_hessian
from ..sparse.size import MOST_FILL, FactorSize

FLOAT = np.dtype(float)
DENSE = 1000  # real entries, up to which an eigendecomposition takes a fraction of a second
MARGIN = 16  # of a bound on a rounding error, over its estimate
SAMPLES = 6  # of a rounding error. It exceeds the margin over them less than once in a million
_MOST_FREE = 2000  # entries whose rows of the Hessian can be formed without a sparse pattern
_MOST_OPERATIONS = 4e9  # of a factorisation, beyond which products are faster
_GENERIC = 3  # points. A polynomial that is not zero vanishes at none of them
_ASIDE = 0.1  # how far they are moved off the manifold, which may consist of just a few points
_SPACING = 1e-3  # of samples at one: a mismatch that is smooth changes far less than 1/MARGIN

# Maps a point to the one that a cost can take in its place, and to its value there.
Values = Callable[[np.ndarray], tuple[np.ndarray, float]]


class NoBound(Exception):
    """No lower bound can be had, for this reason."""


class Mismatch(ValueError):
    """The cost is not the quadratic that its derivatives describe."""


class Rounding(NamedTuple):
    relative: float  # of the values at generic points, as a share of the quadratic's terms
    anywhere: float  # a bound on the error of the values at such points
    nearby: float  # the same for the values that lie within that bound of the point's


class Quadratic:
    """q(point + d) = value + ⟨gradient, d⟩ + ⟨d, Ad⟩, with A as a matrix where that is cheap."""

    def __init__(self, cost: TracedCost, point: Vector, may_be_sparse: bool = True) -> None:
        self.cost, self.space, self.point = cost, cost.space, point
        self.position = flattened(point, FLOAT)
        flags = (
            np.full(X.size * (1 + x.form.is_complex), x.form.constrained)
            for x, X in zip(self.space.stacks, point, strict=True)
        )
        self.is_constrained = np.concatenate(list(flags))
        self.free = np.flatnonzero(~self.is_constrained)
        self.columns = sum(leaf.columns for leaf in self.space.leaves if leaf.constrained)
        # A fixed seed could be the user's too, and a start of ours would then be their eigenvector.
        self.random = np.random.default_rng(zlib.crc32(self.position.tobytes()))
        # The Hessian is constant. Unlike the point, a generic one lies on no zero of a norm.
        self._base = self._drawn()
        self.matrix: np.ndarray | sparse.csr_array | None = None
        if self.position.size <= DENSE:
            self.matrix = hermitian(np.array(list(map(self.times, np.eye(self.position.size)))))
        elif may_be_sparse:
            self._assemble_sparse()
        self.value, self.gradient = self.evaluate(self.position)

    def _assemble_sparse(self) -> None:
        hessian = sparse_hessian(self.cost, Objective.hessian_product, ROW_ENTRIES)
        if hessian is None:
            return
        size = _factor_size(hessian, without_metrics(self.space))
        is_quick = size.fill <= MOST_FILL and size.operations <= _MOST_OPERATIONS
        if is_quick and size.bytes + hessian.bytes <= spare_memory():
            product = functools.partial(self.cost.hessian_product, self._base)
            A = hessian.matrix(hessian.entries(product, self.point, FLOAT))
            self.matrix = (A + A.T) / 4

    @property
    def is_sparse(self) -> bool:
        """Whether it has a sparse matrix, which can be factorised."""
        return sparse.issparse(self.matrix)

    def packed(self, flat: np.ndarray) -> Vector:
        return unflattened(flat, self.point)

    def times(self, flat: np.ndarray) -> np.ndarray:
        if self.matrix is not None:
            return self.matrix @ flat
        return flattened(self.cost.hessian_product(self._base, self.packed(flat)), FLOAT) / 2

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the cost's own value and gradient."""
        value, _, gradient = self.cost.evaluate(self.packed(x))
        if self.space.is_finite(gradient):
            return float(value), flattened(gradient, FLOAT)
        base, at_base = flattened(self._base, FLOAT), self.cost.evaluate(self._base).gradient
        return float(value), flattened(at_base, FLOAT) + 2 * self.times(x - base)

    def rise(self, x: np.ndarray) -> tuple[float, float]:
        """Return q(x) less the value, and the size of the terms in that."""
        d = x - self.position
        image = self.times(d)
        return d @ (self.gradient + image), abs(d) @ (abs(self.gradient) + abs(image))

    @functools.cached_property
    def free_rows(self) -> np.ndarray | sparse.csr_array:
        size = self.position.size
        if self.matrix is not None:
            return self.matrix[self.free]
        if self.free.size > _MOST_FREE:
            raise NoBound(
                f"Not decided: the point has {self.free.size} free entries, and the limit is "
                f"{_MOST_FREE} unless the Hessian has a sparse factorisation."
            )
        return np.array([self.times(np.eye(1, size, i)[0]) for i in self.free]).reshape(-1, size)

    @functools.cached_property
    def free_diagonal(self) -> np.ndarray:
        return self.free_rows[:, self.free].diagonal()

    def weight(self, free_entries: np.ndarray) -> float:
        """Return the size of their terms in q, which no change of units alters."""
        return float(abs(self.free_diagonal) @ free_entries**2)

    def _drawn(self) -> Vector:
        """Return a random point with orthonormal columns. It may hold reflections."""
        return self.space.map(orthonormal_factor, lambda x: x, self.packed(self.normal()))

    def normal(self) -> np.ndarray:
        return self.random.normal(size=self.position.size)

    @functools.cached_property
    def generic_points(self) -> list[np.ndarray]:
        """Random points, at which each free entry has moved so far that it matters to q."""
        points = []
        for _ in range(_GENERIC):
            x = np.where(self.is_constrained, flattened(self._drawn(), FLOAT), self.position)
            if count := self.free.size:
                size = abs(self.value) + self.rise(x)[1] + self.weight(x[self.free]) or 1.0
                diagonal = abs(self.free_diagonal)
                lengths = np.sqrt(size / count / np.where(diagonal > 0, diagonal, size))
                x[self.free] += lengths * self.normal()[self.free]
            points.append(x)
        return points

    def around(self, x: np.ndarray, spacing: float) -> list[np.ndarray]:
        """Return points near x, with the spacing as a share of the way to a generic point."""
        return list(x + spacing * self._shifts)

    @functools.cached_property
    def _shifts(self) -> np.ndarray:
        way = np.max([abs(point - self.position) for point in self.generic_points], axis=0)
        return way * self.random.uniform(-1, 1, (SAMPLES, way.size))

    def check(self, values: Values, epsilon: float) -> Rounding:
        """Compare q with values that round at about `epsilon`, and measure how they do.

        Rounding changes from each point to the next, and a smooth mismatch does not. That of the
        gradients counts too, since q is built from them.
        """

        def compare(x: np.ndarray) -> tuple[float, float]:
            x, value = values(x)
            rise, terms = self.rise(x)
            return value - self.value - rise, abs(self.value) + terms

        relative, anywhere = epsilon, 0.0
        for point in self.generic_points:
            x = point * np.where(self.is_constrained, 1 + _ASIDE * self.normal(), 1)
            error, size = compare(x)
            if not abs(error) <= MARGIN * epsilon * size:
                near = self.around(x, _SPACING)
                errors = np.array([compare(y)[0] for y in near])
                slopes = [self._gradient_error(y) @ (x - self.position) for y in near]
                if not abs(error) <= MARGIN * (np.ptp(errors) + np.ptp(slopes)) < np.inf:
                    raise Mismatch(_mismatch(values(x)[1], error))
                error = np.max(abs(errors), initial=abs(error))
            relative = max(relative, abs(error) / size if size else 0)
            anywhere = max(anywhere, MARGIN * relative * size)
        near = self.around(self.position, min(MARGIN * relative, 1) ** 0.5)
        errors = np.array([compare(x)[0] for x in (self.position, *near)])
        nearby = MARGIN**0.5 * (abs(errors).max() + epsilon * abs(self.value))
        return Rounding(relative, anywhere, nearby)

    def _gradient_error(self, x: np.ndarray) -> np.ndarray:
        return self.evaluate(x)[1] - self.gradient - 2 * self.times(x - self.position)


def _mismatch(value: float, error: float) -> str:
    return (
        f"The cost is not the quadratic that its derivatives describe. At a generic point it is "
        f"{value:.10g}, which is off by {error:.2g}. Look for an index out of range, or for a cast "
        "to a narrow type or a large offset that rounds a term away."
    )


@functools.lru_cache(maxsize=2)
def _factor_size(hessian: SparseHessian, space: Space) -> FactorSize:
    return FactorSize.of(hessian.pattern, *rows_as_blocks(space))
