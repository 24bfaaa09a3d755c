"""Search for the multiplier K of UUᴴ ⪯ I that makes the least eigenvalue of S(K) largest.

That eigenvalue is concave in K. It is raised on a subspace, which grows by the lowest eigenvectors
of the whole until it holds all that matter (Kangal, Meerbergen, Mengi and Michiels, 2018).
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.optimize

from ..geometry.linalg import adjoint, gram, hermitian
from ..geometry.vectors import flattened, unflattened
from .lagrangian import Lagrangian, Multipliers
from .quadratic import FLOAT

# Maps K and a count to a lower bound on the least eigenvalue, and so many lowest eigenvectors.
Lowest = Callable[[Multipliers, int], tuple[float, np.ndarray]]

_MOST_SPAN = 500  # real directions UM, all of which the subspace holds from the start
_MOST_MATRICES = 20  # beyond which the search is slow, and a stack's certificate mostly has K = 0
_ROUNDS = 8  # of growth
_WORK = 2e9  # the iterations for one smoothing, times the cube of the subspace's dimension
_SMOOTHINGS = 1e-2, 1e-3, 1e-5, 1e-7, 1e-9  # relative to the spectrum's width


def best_multipliers(
    problem: Lagrangian, lowest: Lowest, enough: float
) -> tuple[Multipliers, float]:
    """Return K and the least eigenvalue with it. Stop as soon as that is above −`enough`."""
    point = problem.point
    candidates: list[Multipliers] = [[None] * len(point)]
    if problem.has_few_columns:
        candidates.insert(0, _guess(problem))
    count, found = max(U.shape[-1] for U in point), []
    span = sum(U.size // U.shape[-2] * U.shape[-1] * (1 + np.iscomplexobj(U)) for U in point)
    matrices = sum(U[..., 0, 0].size for U in point)
    searches = len(candidates) > 1 and span <= _MOST_SPAN and matrices <= _MOST_MATRICES
    for Ks in candidates:
        found.append((Ks, *lowest(Ks, count if searches else 1)))
        if found[-1][1] >= -enough:
            return found[-1][:2]
    basis, Ks = _span(problem) if searches else None, candidates[0]
    for _ in range(_ROUNDS * searches):
        basis = scipy.linalg.orth(np.concatenate([basis, *(x[2] for x in found[-2:])]).T, 1e-8).T
        Ks, on_subspace = _maximised(problem, basis, Ks, enough)
        found.append((Ks, *lowest(Ks, 2 * count)))
        least = found[-1][1]
        if least >= -enough or least >= 1.05 * on_subspace:  # the subspace bounds it from above
            break
    return max(found, key=lambda x: x[1])[:2]


def _guess(problem: Lagrangian) -> Multipliers:
    """Cancel the X in S(0)[UM] ≈ U(XM + MY). That is exact for PCA and for Procrustes."""
    Ks = []
    for position, U in enumerate(problem.point):
        X = np.zeros((*U.shape[:-2], U.shape[-1], U.shape[-1]), U.dtype)
        for *member, column in np.ndindex(X.shape[:-1]):
            V = [np.zeros_like(x) for x in problem.point]
            V[position][(*member, ..., 0)] = U[(*member, ..., column)]
            image = unflattened(
                problem.products(flattened(tuple(V), FLOAT)[None])[0], problem.point
            )
            X[(*member, ..., column)] = gram(U[(*member,)], image[position][(*member,)])[:, 0]
        Ks.append(_feasible(U, -hermitian(X)))
    return Ks


def _feasible(U: np.ndarray, K: np.ndarray) -> np.ndarray:
    """Add the multiple of I that just makes K ⪰ 0. More would only lower S(K), if U is tall."""
    return K - np.linalg.eigvalsh(K)[..., :1, None] * np.eye(K.shape[-1])


def _span(problem: Lagrangian) -> np.ndarray:
    """Return the directions UM, in which K acts differently from a shift."""
    shapes = tuple(gram(U, U) for U in problem.point)
    Ms = unflattened(np.eye(flattened(shapes, FLOAT).size), shapes)
    return flattened(tuple(U @ M for U, M in zip(problem.point, Ms, strict=True)), FLOAT, leading=1)


def _soft_minimum(values: np.ndarray, smoothing: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a smooth lower bound on the least along the last axis, and its gradient."""
    least = values[..., :1]
    weights = np.exp((least - values) / smoothing)
    total = weights.sum(-1, keepdims=True)
    return (least - smoothing * np.log(total))[..., 0], weights / total


def _maximised(
    problem: Lagrangian, basis: np.ndarray, start: Multipliers, enough: float
) -> tuple[Multipliers, float]:
    """Raise a soft minimum of the eigenvalues on a subspace by BFGS, with ever less smoothing."""
    point, S = problem.point, hermitian(basis @ problem.products(basis).T)
    width = np.linalg.norm(S, 2) or 1.0
    like = tuple(gram(U, U) for U in point)

    def matrix(Ks: Multipliers) -> np.ndarray:
        return S + hermitian(basis @ problem.with_multipliers(Ks, basis).T)

    def multipliers(x: np.ndarray) -> list[np.ndarray]:
        return [width * hermitian(K) for K in unflattened(x, like)]

    def objective(x: np.ndarray, smoothing: float) -> tuple[float, np.ndarray]:
        Ks, projectors = [], []
        for K in multipliers(x):
            values, vectors = np.linalg.eigh(K)
            least, weights = _soft_minimum(values, smoothing)
            Ks.append(K - least[..., None, None] * np.eye(K.shape[-1]))
            projectors.append(vectors * weights[..., None, :] @ adjoint(vectors))
        values, vectors = np.linalg.eigh(matrix(Ks))
        least, weights = _soft_minimum(values, smoothing)
        used = weights > 1e-16
        directions, slopes = (vectors[:, used] * np.sqrt(weights[used])).T @ basis, []
        for U, V, projector in zip(point, unflattened(directions, point), projectors, strict=True):
            M = gram(U, V)
            slope = (M @ adjoint(M) - gram(V, V)).sum(0)
            slopes.append(slope - slope.trace(axis1=-2, axis2=-1)[..., None, None] * projector)
        return -least / width, -flattened(tuple(slopes), FLOAT)

    x = flattened(
        tuple(0 * M if K is None else K / width for M, K in zip(like, start, strict=True)), FLOAT
    )
    options = {"maxiter": int(np.clip(_WORK / len(S) ** 3, 20, 200)), "gtol": 1e-10}
    for smoothing in _SMOOTHINGS:
        end = scipy.optimize.minimize(
            objective, x, (smoothing * width,), "BFGS", True, options=options
        )
        x, Ks = end.x, list(map(_feasible, point, multipliers(end.x)))
        least = np.linalg.eigvalsh(matrix(Ks))[0]
        # The soft minimum is within smoothing·log(dimension) of the least eigenvalue.
        if least >= -enough / 2 or least < -20 * smoothing * width * np.log(len(S) + 1):
            break
    return Ks, float(least)
