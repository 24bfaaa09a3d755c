"""Eigenvalues and eigenvectors of the Riemannian Hessian: all of them, or those at both ends."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _arrays as xp
from .._scan import map_in_turn
from ..geometry.linalg import hermitian
from ..geometry.space import Space
from ..geometry.vectors import Operator, Vector, flattened, scrambled, unflattened

DENSE_LIMIT = 2000  # real entries of a point, up to which the whole spectrum is computed
EXTREMES = 8  # eigenvalues computed at each end of a larger spectrum
_BATCH = 64  # products taken at once


def is_partial(space: Space) -> bool:
    return space.real_entries > DENSE_LIMIT and space.dimension > 5 * EXTREMES


def spectrum(space: Space, point: Vector, hessian: Operator, epsilon: float) -> tuple[Array, Array]:
    """Return rising eigenvalues, and their `flattened` eigenvectors as columns."""
    size = flattened(point, space.dtype).size

    def products(x: Array) -> tuple[Array, Array]:
        """Return Px and HPx, where P projects on the tangent space."""
        vector = space.tangent(point, unflattened(x, point))
        return flattened(vector, space.dtype), flattened(hessian(vector), space.dtype)

    if is_partial(space):
        return _extremes(products, size, space.dtype, epsilon)
    batches = math.ceil(size / _BATCH)
    basis = xp.namespace(point[0]).eye(batches * math.ceil(size / batches), size, dtype=space.dtype)

    def batch(rows: Array) -> tuple[Array, Array]:
        return xp.map_rows(products, rows, like=point[0], vectorised=True)

    found = xp.map_rows(batch, basis.reshape(batches, -1, size), like=point[0])
    P, H = (x.reshape(-1, size)[:size] for x in found)
    # Lift the normal directions above the spectrum, then leave them out.
    above = 2 * abs(H).sum(axis=1).max()
    values, vectors = xp.eigh(hermitian(H) + above * (basis[:size] - P))
    return values[: space.dimension], vectors[:, : space.dimension]


def _extremes(
    products: Callable, size: int, dtype: np.dtype, epsilon: float
) -> tuple[Array, Array]:
    """Use LOBPCG (Knyazev, 2001), a block method that finds repeated eigenvalues."""
    from jax.experimental.sparse.linalg import lobpcg_standard

    block = jax.vmap(products, 1, 1)
    start = block(scrambled(jnp.zeros((size, EXTREMES), dtype), 0))[0]

    def power(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        image = products(state[0] / xp.maximum(state[1], jnp.finfo(dtype).tiny))[1]
        return image, jnp.linalg.norm(image)

    norm = xp.fori_loop(20, power, (start[:, 0], jnp.linalg.norm(start[:, 0])), like=start)[1]
    unit = xp.where(norm > 0, norm, 1)
    accuracy = epsilon**0.5 / 10

    def highest(sign: Array) -> tuple[Array, Array]:
        def shifted(X: Array) -> Array:
            """Apply 2P ± H/‖H‖, whose normal directions lie at the bottom of its spectrum."""
            PX, HX = block(X)
            return 2 * PX + sign * HX / unit

        # The tolerance of lobpcg_standard is per entry, with a factor of 10.
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            values, vectors, _ = lobpcg_standard(shifted, start, m=3000, tol=accuracy / (10 * size))
        return sign * (values - 2) * norm, vectors

    values, vectors = map_in_turn(highest, jnp.array([-1, 1], dtype))
    order = jnp.argsort(values.ravel())
    return values.ravel()[order], xp.concatenate(list(vectors), axis=1)[:, order]
