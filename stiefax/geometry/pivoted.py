"""The paper's step: a choice of full-rank rows, the permuted block solve, the Cayley transform.

These kernels take one tall matrix. Index 1 marks the chosen rows and index 2 the others, which
stay in place with the chosen rows zeroed, so no permutation is ever carried out.
"""

from jax import Array

from .. import _arrays as xp
from .linalg import epsilon, eye_like, gram, inverse, matmul, products, scale, shortening, skew
from .pivots import Pivots, partial_pivots


def pivots_of(U: Array, rows: Array | None = None) -> Pivots:
    """Choose p well-conditioned rows, or put the given ones in the order of partial pivoting."""
    if rows is None:
        return partial_pivots(U)
    among = partial_pivots(U[rows])
    return Pivots(xp.namespace(U).asarray(rows)[among.rows], among.inverse)


def blocks(U: Array, Z: Array, pivots: Pivots) -> tuple[Array, Array, Array]:
    """Return A and K such that Ω = [[A, −Kᴴ], [K, 0]] solves ΩU = Z, and KᴴU."""
    K = matmul(pivots.put(Z, None), pivots.inverse)
    KU = gram(K, U)
    return skew(matmul(pivots.take(Z) + KU, pivots.inverse)), K, KU


def block_step(U: Array, Z: Array, pivots: Pivots, longest: float) -> Array:
    """Return (I + Ω/2)(I − Ω/2)⁻¹U by a Schur complement, in O(np²).

    The step is cut so that ‖Ω‖ is at most `longest`. The square of ‖Z‖ must not overflow.
    """
    A, K, KU = blocks(U, Z, pivots)
    U1, KK, identity = pivots.take(U), gram(K, K), eye_like(A)
    cut = shortening(xp.sqrt((products(A, A) + 2 * products(KK, identity)).sum()), longest)
    schur = identity - scale(cut / 2, A) + scale(cut**2 / 4, KK)
    Y = matmul(inverse(schur), U1 - scale(cut / 2, KU))
    return pivots.put(U + matmul(K, scale(cut, Y)), 2 * Y - U1)


def longest_step(U: Array) -> float:
    """Return the length beyond which rounding in a Cayley step's square swamps the identity."""
    return epsilon(U.dtype) ** -0.5 / 4
