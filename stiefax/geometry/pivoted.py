"""The paper's step: a choice of full-rank rows, the permuted block solve, the Cayley transform.

These kernels take one tall matrix. Index 1 marks the chosen rows and index 2 the others, which
stay in place with the chosen rows zeroed, so no permutation is ever carried out.
"""

from jax import Array

from .. import _arrays as xp
from .linalg import epsilon, eye_like, gram, inverse, matmul, scale, shortening, skew
from .pivots import partial_pivots, put_rows, take_rows


def pivot_rows(U: Array, rows: Array | None = None) -> Array:
    """Return p well-conditioned rows, or the given ones, in the order of partial pivoting.

    In this order U[rows] can be inverted without further pivoting.
    """
    return (
        partial_pivots(xp.stop_gradient(U))
        if rows is None
        else xp.namespace(U).asarray(rows)[pivot_rows(U[rows])]
    )


def blocks(U: Array, Z: Array, rows: Array) -> tuple[Array, Array]:
    """Return A and K such that Ω = [[A, −Kᴴ], [K, 0]] solves ΩU = Z."""
    return _blocks(U, Z, rows, take_rows(U, rows))[:2]


def _blocks(U: Array, Z: Array, rows: Array, U1: Array) -> tuple[Array, Array, Array]:
    U1_inverse = inverse(U1)
    K = matmul(put_rows(Z, rows, xp.zeros_like(U1)), U1_inverse)
    KU = gram(K, U)
    return skew(matmul(take_rows(Z, rows) + KU, U1_inverse)), K, KU


def block_step(U: Array, Z: Array, rows: Array) -> tuple[Array, Array]:
    """Return (I + Ω/2)(I − Ω/2)⁻¹U by a Schur complement, in O(np²), and a bound on ‖Ω‖.

    The step is cut to the `longest_step`. The square of ‖Z‖ must not overflow.
    """
    U1 = take_rows(U, rows)
    A, K, KU = _blocks(U, Z, rows, U1)
    KK = gram(K, K)
    length = xp.sqrt((abs(A) ** 2).sum()) + xp.sqrt((KK.real * eye_like(KK.real)).sum())
    cut = shortening(length, longest_step(U))
    Y = matmul(
        inverse(eye_like(A) - scale(cut / 2, A) + scale(cut**2 / 4, KK)), U1 - scale(cut / 2, KU)
    )
    return put_rows(U + matmul(K, scale(cut, Y)), rows, 2 * Y - U1), length


def longest_step(U: Array) -> float:
    """Return the length beyond which rounding in a Cayley step's square swamps the identity."""
    return epsilon(U.dtype) ** -0.5 / 4
