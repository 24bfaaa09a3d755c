"""QR by Householder reflections in array operations (Golub and Van Loan, section 5.2.2).

On a GPU, jaxlib forms the Q of a batch with one library call for each matrix. Only its newest
source takes small matrices together.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _arrays as xp
from .._scan import scan
from .._tuning import tunable
from .linalg import gram, line, safe_norms, scale


@tunable
def qr(X: Array) -> tuple[Array, Array]:
    """Return the Q of the thin factorisation, and the diagonal of R as a row."""
    return library_qr(X) if xp.is_host(X) else _reflected(X)


def library_qr(X: Array) -> tuple[Array, Array]:
    Q, R = xp.qr(X)
    return Q, R.diagonal(axis1=-2, axis2=-1)[..., None, :]


@jax.jit
def _reflected(X: Array) -> tuple[Array, Array]:
    *stack, n, p = X.shape
    rows, count = lax.broadcasted_iota(np.int32, (*stack, n, 1), X.ndim - 2), min(n, p)

    def reflect(A: Array, v: Array) -> Array:
        return A - 2 * v * gram(v, A)

    def eliminate(A: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        x = jnp.where(rows >= k, line(A, k, -1), 0)
        norm = safe_norms(x)
        # A zero column takes any reflection.
        x = jnp.where(norm == 0, (rows == k).astype(x.dtype), x / norm.astype(x.dtype))
        first = line(x, k, -2)
        sign = jnp.where(first == 0, 1, jnp.sign(first))
        v = scale(lax.rsqrt(2 + 2 * abs(first)), x + jnp.where(rows == k, sign, 0))
        return reflect(A, v), (v, -scale(norm, sign))

    vectors, diagonal = scan(eliminate, X, np.arange(count, dtype=np.int32))[1]
    columns = lax.broadcasted_iota(np.int32, (*stack, n, count), X.ndim - 1)
    identity = (rows == columns).astype(X.dtype) + 0 * X[..., :count]  # sharded as X is
    Q = scan(lambda Q, v: (reflect(Q, v), None), identity, vectors, reverse=True)[0]
    return Q, jnp.moveaxis(diagonal[..., 0], 0, -1)
