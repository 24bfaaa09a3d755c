"""The Cholesky factor of a sparse B, as a block bidiagonal matrix that JAX can solve with."""

import numpy as np
from jax import Array

from .. import _arrays as xp
from .._scan import scan
from .._values import value_class
from ..tracing.host import staged
from ..tracing.sparse import Sparse
from .linalg import adjoint, gram, hermitian, matmul
from .metrics import Metric, is_singular
from .vectors import scrambled

_LEAST_BLOCK = 32  # rows: the loop over smaller blocks would take longer than their products
_MOST_ENTRIES = 2**24  # of the diagonal blocks. Three such arrays take 400 MB in float64


@value_class
class Banded(Metric):
    """B[order][:, order] = LLᴴ, padded with an identity to whole blocks, and V = LᴴU[order]."""

    diagonal: Array  # the blocks of L
    inverses: Array  # of those
    below: Array  # the block under each
    order: Array
    places: Array  # the inverse permutation

    def _blocks(self, X: Array) -> Array:
        """Return the rows of a stack as blocks along the first axis, with all columns in one."""
        rows = xp.moveaxis(X, -2, 0).reshape(X.shape[-2], -1)
        padding = xp.full((self.diagonal[..., 0].size - len(rows), rows.shape[1]), 0, X.dtype, X)
        return xp.concatenate([rows, padding]).reshape(*self.diagonal.shape[:2], -1)

    def _joined(self, blocks: Array, like: Array) -> Array:
        *stack, n, p = like.shape
        return xp.moveaxis(blocks.reshape(-1, *stack, p)[:n], 0, -2)

    def whiten(self, U: Array) -> Array:
        blocks = self._blocks(xp.namespace(U, self.order).take(U, self.order, axis=-2))
        following = xp.concatenate([blocks[1:], blocks[:1]])  # the last block below is zero
        return self._joined(gram(self.diagonal, blocks) + gram(self.below, following), U)

    def times(self, U: Array) -> Array:
        blocks = self._blocks(self.whiten(U))
        from_above = matmul(self.below, blocks)
        product = matmul(self.diagonal, blocks) + xp.concatenate([from_above[-1:], from_above[:-1]])
        return self._joined(product, U)[..., self.places, :]

    @staged
    def colour(self, V: Array) -> Array:
        def substitute(following: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            block = gram(row[0], row[2] - gram(row[1], following))
            return block, block

        blocks = self._blocks(V)
        rows = self.inverses, self.below, blocks
        solved = scan(substitute, xp.zeros_like(blocks[0]), rows, reverse=True)[1]
        return self._joined(solved, V)[..., self.places, :]

    @property
    def is_valid(self) -> Array:
        return xp.isfinite(self.diagonal[-1]).all()

    @property
    def amplifies(self) -> bool:
        return True


def banded_metric(B: Sparse) -> Banded | None:
    """Factorise in the reverse Cuthill–McKee order, or return None if the band is too wide."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    matrix, n = B.to_scipy(), len(B)
    order = reverse_cuthill_mckee(matrix).astype(np.int32)
    entries = matrix[order][:, order].tocoo()
    size = max(int(np.abs(entries.row - entries.col).max()), _LEAST_BLOCK)
    if n * size > _MOST_ENTRIES:
        return None
    diagonal, below = np.zeros((2, -(-n // size), size, size), matrix.dtype)
    diagonal[-1] = np.diag(np.arange(size) > (n - 1) % size)
    (i, row), (j, column) = divmod(entries.row, size), divmod(entries.col, size)
    for blocks, chosen in (diagonal, i == j), (below, i == j + 1):
        blocks[j[chosen], row[chosen], column[chosen]] = entries.data[chosen]
    inverses, main = np.empty_like(diagonal), matrix.diagonal()[:, None]
    half = np.zeros((len(diagonal), size, 1), matrix.dtype)
    with np.errstate(all="ignore"):
        half.reshape(-1, 1)[:n] = (np.sqrt(main) * scrambled(main, 0))[order]
        for k in range(len(diagonal)):
            update = below[k - 1] @ adjoint(below[k - 1]) if k else 0
            diagonal[k] = xp.cholesky(hermitian(diagonal[k]) - update)
            inverses[k] = xp.inv(diagonal[k])
            below[k] = below[k] @ adjoint(inverses[k])
            half[k] = inverses[k] @ (half[k] - (below[k - 1] @ half[k - 1] if k else 0))
        metric = Banded(diagonal, inverses, below, order, np.argsort(order).astype(np.int32))  # type: ignore[arg-type]
        half = half.reshape(-1, 1)[:n]
        if is_singular(main, half, np.asarray(metric.colour(half))):  # type: ignore[arg-type]
            diagonal[-1] = np.nan
    return metric
