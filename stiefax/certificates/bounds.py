"""The minimum of the Lagrangian, by dense algebra, a sparse factorisation, or products alone.

Adding η(‖X‖² − m), for m columns, changes nothing on the manifold, and makes L convex once η is
above −λ_min(S). Its minimum is then f − ¼⟨b, (S + η)⁻¹b⟩, with b = grad f + 2ηU.
"""

import functools
import warnings

import numpy as np
import scipy.optimize
from scipy import sparse
from scipy.sparse.linalg import lobpcg

from ..geometry.linalg import hermitian
from ..geometry.space import Space
from ..geometry.variables import without_metrics
from ..methods.newton.selection import ROW_ENTRIES
from ..objectives.objective import Objective
from ..sparse.coordinates import right_multiplication, rows_as_blocks
from ..sparse.factorisation import MOST_FILL, Factor, Ordering
from ..sparse.hessian import SparseHessian, sparse_hessian
from .lagrangian import Lagrangian, Multipliers, Reduced
from .multipliers import best_multipliers

_DENSE = 1000  # real entries, up to which an eigendecomposition takes a fraction of a second
_MOST_FREE = 2000  # entries that can be eliminated without a sparse factorisation
_MOST_OPERATIONS = 4e9  # of a factorisation, beyond which products are faster
_MOST_ITERATIONS = 5000  # of LOBPCG
# Its residual must be this far below what would do. An eigenvalue that it has missed would show in
# the residual, unless the random start had next to no part along it.
_CAUTION = 100


def lower_bound(whole: Lagrangian, gap: float) -> float:
    """Return one on the global minimum. No work goes into making it better than to within `gap`."""
    if whole.is_constrained.size <= _DENSE:
        return _dense(Reduced(whole), gap)
    bound = -np.inf
    hessian = sparse_hessian(whole.cost, Objective.hessian_product, ROW_ENTRIES)
    if hessian is not None:
        ordering = _ordering(hessian, without_metrics(whole.space))
        if ordering.fill <= MOST_FILL and ordering.operations <= _MOST_OPERATIONS:
            bound = _sparse(whole, hessian, ordering, gap)
            if bound >= whole.value - gap or not whole.has_few_columns:
                return bound
    if np.sum(~whole.is_constrained) > _MOST_FREE:
        return bound
    return max(bound, _by_products(Reduced(whole), gap))


@functools.lru_cache(maxsize=2)
def _ordering(hessian: SparseHessian, space: Space) -> Ordering:
    return Ordering.of(hessian.pattern, *rows_as_blocks(space))


def _dense(problem: Reduced, gap: float) -> float:
    if not problem.gradient.size or problem.value == -np.inf:
        return problem.value
    identity = np.eye(problem.gradient.size)
    S = problem.matrix = hermitian(problem.products(identity))
    if not np.isfinite(S).all():
        return -np.inf

    def spectrum(Ks: Multipliers) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(S + hermitian(problem.with_multipliers(Ks, identity)))

    def lowest(Ks: Multipliers, count: int) -> tuple[float, np.ndarray]:
        values, vectors = spectrum(Ks)
        return values[0], vectors[:, :count].T

    Ks, _ = best_multipliers(problem, lowest, gap / (8 * problem.whole.columns))
    values, vectors = spectrum(Ks)
    slopes, position = problem.gradient @ vectors, problem.position @ vectors

    def loss(logarithm: float) -> float:
        least = np.exp(logarithm)  # the least eigenvalue of S + η
        eta = least - values[0]
        return np.sum((slopes + 2 * eta * position) ** 2 / (values - values[0] + least)) / 4

    size = np.log(np.abs(values).max() + np.linalg.norm(slopes) + np.finfo(float).tiny ** 0.5)
    best = scipy.optimize.minimize_scalar(loss, bounds=(size - 36, size + 2), method="bounded")
    return problem.value - best.fun


def _sparse(whole: Lagrangian, hessian: SparseHessian, ordering: Ordering, gap: float) -> float:
    """Take K = 0, and raise η until a factorisation shows that S + η is positive definite."""
    entries = hessian.entries(whole.hessian, whole.point, whole.space.dtype)
    S = hessian.matrix(entries) / 2 - right_multiplication(whole.space, whole.sigma)
    order, diagonal = ordering.order(rows_as_blocks(whole.space)[0]), np.abs(S.diagonal())
    shifts = np.where(whole.is_constrained, 0, whole.gauge * np.where(diagonal > 0, diagonal, 1))
    eta = max(gap / (4 * max(whole.columns, 1)), whole.gauge * whole.norm)

    def bound(eta: float) -> float | None:
        factor = Factor(S + sparse.diags_array(shifts + eta * whole.is_constrained), order)
        if not factor.is_definite:
            return None
        half = whole.gradient / 2 + eta * whole.is_constrained * whole.position
        move = factor.solve(half)
        # If only the shifts hold a free entry back, the cost falls without end along it.
        is_held = shifts @ move**2 > whole.cost.epsilon**0.5 * whole.variation
        return -np.inf if is_held else whole.value - half @ move

    for attempt in range(20):  # from the gap to far beyond the norm
        if (found := bound(eta)) is not None:
            return found if not attempt else max(found, bound(eta / 3) or -np.inf)
        eta *= 10
    return -np.inf


def _by_products(problem: Reduced, gap: float) -> float:
    """On the manifold ‖d‖ ≤ 2√m. The least eigenvalue is LOBPCG's, less its residual."""
    columns, size = problem.whole.columns, problem.gradient.size
    if not size or problem.value == -np.inf:
        return problem.value
    enough, unit = gap / (8 * columns), problem.whole.norm or 1.0

    def lowest(Ks: Multipliers, count: int) -> tuple[float, np.ndarray]:
        def product(X: np.ndarray) -> np.ndarray:
            return (problem.products(X.T) + problem.with_multipliers(Ks, X.T)).T / unit

        solve = functools.partial(lobpcg, product, largest=False, maxiter=_MOST_ITERATIONS)
        # It warns if it has not converged, which the residual accounts for.
        with warnings.catch_warnings(action="ignore"):
            values, X = solve(np.random.default_rng(0).normal(size=(size, count)), tol=1e-4)
            lowest = X[:, [np.argmin(values)]]
            # One that is clearly negative needs only a few digits.
            wanted = max(enough / unit, -values.min(), 10 * problem.whole.gauge)
            (value,), lowest = solve(lowest, tol=wanted / _CAUTION)
        return unit * (value - np.linalg.norm(product(lowest) - value * lowest)), X.T

    least = min(best_multipliers(problem, lowest, enough)[1], 0)
    return problem.value - 2 * columns**0.5 * np.linalg.norm(problem.gradient) + 4 * columns * least
