"""The minimum of the Lagrangian, by dense algebra, a sparse factorisation, or products alone.

Adding η(‖X‖² − m), for m columns, changes nothing on the manifold, and makes L convex once η is
above −λ_min(S). Its minimum is then f − ¼⟨b, (S + η)⁻¹b⟩, with b = grad f + 2ηU.
"""

import numpy as np
import scipy.optimize
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from ..geometry.linalg import hermitian
from ..sparse.coordinates import right_multiplication
from ..sparse.factorisation import Factor
from .lagrangian import Lagrangian, Multipliers
from .multipliers import best_multipliers

_BASIS, _MOST_RESTARTS = 40, 500  # of the Lanczos method: about 10,000 products
_ROUGH = 1e-4  # the relative residual of the eigenvectors from which multipliers are sought
# That of the lowest must be this far below what would do. An eigenvalue that has been missed would
# show in it, unless the random start had next to no part along it.
_CAUTION = 100


def duality_gap(problem: Lagrangian, enough: float) -> float:
    """Return how far f(U) can be above the minimum. No work goes into getting below `enough`."""
    if not problem.columns:
        return problem.decrease
    if problem.matrix is not None:
        return problem.decrease + _dense(problem, hermitian(problem.matrix), enough)
    gap = np.inf
    if problem.quadratic.is_sparse:
        gap = _sparse(problem, enough)
        if gap <= enough + problem.error or not problem.has_few_columns:
            return gap
    return min(gap, problem.decrease + _by_products(problem, enough))


def _dense(problem: Lagrangian, S: np.ndarray, enough: float) -> float:
    if not np.isfinite(S).all():
        return np.inf
    identity = np.eye(len(S))

    def spectrum(Ks: Multipliers) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(S + hermitian(problem.with_multipliers(Ks, identity)))

    def lowest(Ks: Multipliers, count: int) -> tuple[float, np.ndarray]:
        values, vectors = spectrum(Ks)
        return values[0], vectors[:, :count].T

    Ks, _ = best_multipliers(problem, lowest, enough / (8 * problem.columns))
    values, vectors = spectrum(Ks)
    slopes, position = problem.gradient @ vectors, problem.position @ vectors

    def loss(logarithm: float) -> float:
        least = np.exp(logarithm)  # the least eigenvalue of S + η
        eta = least - values[0]
        return np.sum((slopes + 2 * eta * position) ** 2 / (values - values[0] + least)) / 4

    size = np.log(np.abs(values).max() + np.linalg.norm(slopes) + np.finfo(float).tiny ** 0.5)
    return scipy.optimize.minimize_scalar(loss, bounds=(size - 36, size + 2), method="bounded").fun


def _sparse(problem: Lagrangian, enough: float) -> float:
    """Take K = 0, and raise η until a factorisation shows that S + η is positive definite."""
    quadratic, kept = problem.quadratic, problem.kept
    S = quadratic.matrix - right_multiplication(quadratic.space, problem.sigma)
    unknowns = np.delete(np.arange(kept.size), quadratic.free[problem.free.held])
    eta = (enough + problem.error) / (4 * problem.columns)

    def gap(eta: float) -> float:
        factor = Factor(S + sparse.diags_array(eta * kept), unknowns)
        half = problem.whole_gradient / 2 + eta * kept * quadratic.position
        return half @ factor.solve(half) if factor.is_definite else np.inf

    for attempt in range(20):  # from the rounding to far beyond the norm
        if (found := gap(eta)) < np.inf:
            return min(found, gap(eta / 3)) if attempt else found
        eta *= 10
    return np.inf


def _by_products(problem: Lagrangian, enough: float) -> float:
    """On the manifold ‖d‖ ≤ 2√m. The least eigenvalue is a Ritz value less its residual."""
    columns, size, unit = problem.columns, problem.position.size, problem.norm or 1.0
    enough = (enough + problem.error) / (8 * columns)

    def lowest(Ks: Multipliers, count: int) -> tuple[float, np.ndarray]:
        def product(x: np.ndarray) -> np.ndarray:
            """ARPACK's tolerance is relative to the eigenvalue, which the shift brings near −1."""
            rows = x.reshape(1, size)
            return ((problem.products(rows) + problem.with_multipliers(Ks, rows)) / unit - rows)[0]

        def solve(start: np.ndarray, count: int, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
            operator = LinearOperator((size, size), product, dtype=float)
            options = {"ncv": min(_BASIS + 2 * count, size), "maxiter": _MOST_RESTARTS}
            return eigsh(operator, count, which="SA", v0=start, tol=tolerance, **options)

        start = problem.quadratic.normal()[problem.kept]
        try:
            values, X = solve(start, min(count, size - 1), _ROUGH)
            # One that is clearly negative needs only a few digits.
            wanted = max(enough / unit, -1 - values.min())
            (value,), vector = solve(X[:, np.argmin(values)], 1, wanted / _CAUTION)
        except ArpackError:
            return -np.inf, start[None]
        residual = np.linalg.norm(product(vector) - value * vector[:, 0])
        return unit * (value + 1 - residual), X.T

    least = min(best_multipliers(problem, lowest, enough)[1], 0)
    return 2 * columns**0.5 * float(np.linalg.norm(problem.gradient)) - 4 * columns * least
