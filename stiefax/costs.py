"""The four costs of the paper and a sum of squares, as callables whose data are pytree leaves.

New data of the same shapes therefore need no new compilation, and `vmap` and `grad` reach them.
A, and each of `As`, may be a sparse matrix of SciPy or JAX, and stays sparse.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ._data import at_least_single
from ._types import Matrix, PyTree, Scalar
from ._values import is_traced, value_class
from .geometry.leaves import as_array, floating
from .geometry.linalg import column_inners, hermitian, hermitian_product, inner, matmul
from .objectives.squares import Loss, SumOfSquares
from .tracing.sparse import Sparse, as_sparse, is_sparse

__all__ = ["brockett", "heterogeneous_quadratic", "penrose", "procrustes", "sum_of_squares"]


def procrustes(A: Matrix, B: Matrix) -> Callable[[Array], Array]:
    """Return G(U) = ½‖AU − B‖², for A of shape (m, n) and B of shape (m, p).

    Args:
        A: The matrix that multiplies the point.
        B: The target.

    Returns:
        A cost for `minimize`.

    Example:
        >>> print(sx.costs.procrustes(np.eye(3), np.zeros((3, 2)))(jnp.eye(3, 2)))
        1.0
    """
    A, B = _operator(A), _data("B", B, 2)
    _require(len(A) == len(B), "A and B need the same number of rows", A, B)
    return _Regression(A, B, None)


def penrose(A: Matrix, B: Matrix, C: Matrix) -> Callable[[Array], Array]:
    """Return G(U) = ½‖AUC − B‖², for A of shape (m, n), B of shape (m, q) and C of shape (p, q).

    Args:
        A: The matrix on the left of the point.
        B: The target.
        C: The matrix on its right.

    Returns:
        A cost for `minimize`.

    Example:
        >>> print(sx.costs.penrose(np.eye(3), np.zeros((3, 2)), 2 * np.eye(2))(jnp.eye(3, 2)))
        4.0
    """
    A, B, C = _operator(A), _data("B", B, 2), _data("C", C, 2)
    _require(B.shape == (len(A), C.shape[1]), "B needs the rows of A and the columns of C", A, B, C)
    return _Regression(A, B, C)


def heterogeneous_quadratic(As: Matrix) -> Callable[[Array], Array]:
    """Return G(U) = Σ uᵢᴴAᵢuᵢ, for p matrices of shape (n, n). Only their Hermitian parts count.

    Args:
        As: An array of shape (p, n, n), or a list of sparse matrices.

    Returns:
        A cost for `minimize`.

    Example:
        >>> As = np.stack([np.eye(3), 2 * np.eye(3)])
        >>> print(sx.costs.heterogeneous_quadratic(As)(jnp.eye(3, 2)))
        3.0
    """
    if is_sparse(As) or (isinstance(As, list | tuple) and any(map(is_sparse, As))):
        parts = [_operator(As[i]) for i in range(As.shape[0] if is_sparse(As) else len(As))]
        _require(
            {A.shape for A in parts} == {(len(parts[0]),) * 2},
            "As must hold square matrices of one size",
            *parts,
        )
        return _Separate(parts)
    As = _data("As", As, 3)
    _require(As.shape[1] == As.shape[2], "As must hold square matrices", As)
    return _Heterogeneous(hermitian(As))


def brockett(A: Matrix, mu: Matrix) -> Callable[[Array], Array]:
    """Return G(U) = Σ μᵢuᵢᴴAuᵢ, for A of shape (n, n) and p real weights.

    Only the Hermitian part of A counts. The value and gradient take one product with A, where
    autodiff of the plain formula takes two.

    Args:
        A: The matrix whose lowest eigenvectors are the minimum, if the weights are positive.
        mu: The weights.

    Returns:
        A cost for `minimize`.

    Example:
        >>> print(sx.costs.brockett(np.diag([1.0, 2.0, 3.0]), [2.0, 1.0])(jnp.eye(3, 2)))
        4.0
    """
    A, mu = _operator(A), _data("mu", mu, 1)
    _require(A.shape[0] == A.shape[1], "A must be square", A)
    if jnp.iscomplexobj(mu):
        raise TypeError("mu must be real, so that the cost is real.")
    return _Brockett(A if isinstance(A, Sparse) else hermitian(A), mu)


def sum_of_squares(
    residual: Callable[..., PyTree], *, loss: Loss = "linear", f_scale: Scalar = 1.0
) -> Callable[..., Array]:
    """Return the cost of `least_squares`, for every function that takes a cost.

    With no method named, a solve then takes the steps of Levenberg and Marquardt.

    Args:
        residual: As for `least_squares`. It gets the `args` of the solve.
        loss: As for `least_squares`.
        f_scale: As for `least_squares`.

    Returns:
        A cost, `(x, *args) -> value`.

    Example:
        >>> cost = sx.costs.sum_of_squares(lambda u, target: u - target)
        >>> print(sx.multistart(cost, jnp.eye(2), jnp.array([3.0, 4.0])).value.round(4))
        [8. 8.]
    """
    return SumOfSquares.of(residual, loss, f_scale)


@value_class
class _Regression:
    A: Array | Sparse
    B: Array
    C: Array | None

    def __call__(self, U: Array) -> Array:
        p = self.B.shape[1] if self.C is None else len(self.C)
        U, A, B, *C = _promote(
            _point(U, self.A.shape[1], p), self.A, self.B, *jax.tree.leaves(self.C)
        )
        residual = _times(A, matmul(U, *C) if C else U) - B
        return inner(residual, residual) / 2


@value_class
class _Heterogeneous:
    As: Array

    def __call__(self, U: Array) -> Array:
        U, As = _promote(_point(U, self.As.shape[1], len(self.As)), self.As)
        return jnp.sum(_forms(As, U.T[:, :, None]))


@value_class
class _Separate:
    As: list

    def __call__(self, U: Array) -> Array:
        U, *As = _promote(_point(U, len(self.As[0]), len(self.As)), *self.As)
        columns = jnp.split(U, len(As), axis=1)
        return jnp.stack([inner(u, _times(A, u)) for A, u in zip(As, columns, strict=True)]).sum()


@value_class
class _Brockett:
    A: Array | Sparse
    mu: Array

    def __call__(self, U: Array) -> Array:
        U, A = _promote(_point(U, len(self.A), len(self.mu)), self.A)
        forms = (column_inners(U, A @ U) if isinstance(A, Sparse) else _forms(A, U))[0]
        return jnp.sum(self.mu.astype(forms.dtype) * forms)


@jax.custom_jvp
def _product(A: Array, U: Array) -> Array:
    return hermitian_product(A, U)


@jax.custom_jvp
def _quadratic_forms(A: Array, U: Array) -> Array:
    """Return uᴴAu for each column, for a Hermitian A."""
    return column_inners(U, _product(A, U))


def _product_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (A, U), (dA, dU) = primals, tangents
    terms = [] if isinstance(dU, SymbolicZero) else [hermitian_product(A, dU)]
    terms += [] if isinstance(dA, SymbolicZero) else [matmul(hermitian(dA), U)]
    return _product(A, U), sum(terms[1:], terms[0])


def _quadratic_forms_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (A, U), (dA, dU) = primals, tangents
    AU = _product(A, U)
    terms = [] if isinstance(dU, SymbolicZero) else [2 * column_inners(dU, AU)]
    terms += [] if isinstance(dA, SymbolicZero) else [column_inners(U, matmul(dA, U))]
    return column_inners(U, AU), sum(terms[1:], terms[0])


_product.defjvp(_product_jvp, symbolic_zeros=True)
_quadratic_forms.defjvp(_quadratic_forms_jvp, symbolic_zeros=True)
_forms = jax.jit(_quadratic_forms)  # or each solve would trace its derivatives, to compare them


def _times(A: Array | Sparse, U: Array) -> Array:
    return A @ U if isinstance(A, Sparse) else matmul(A, U)


def _operator(A: Matrix) -> Array | Sparse:
    if not is_sparse(A):
        return _data("A", A, 2)
    A = as_sparse(A)
    return A.astype(floating(A.dtype))


def _data(name: str, value: Matrix, axes: int) -> Array:
    if is_sparse(value):  # it is no larger than the point, or than A times the point
        value = value.todense()
    array = at_least_single(jnp.asarray(value if is_traced(value) else as_array(value, name)))
    _require(array.ndim == axes, f"{name} must have {axes} axes", array)
    return array.astype(floating(array.dtype))


def _point(U: Array, n: int, p: int) -> Array:
    U = jnp.asarray(U)
    U = U[:, None] if U.ndim == 1 else U
    _require(U.shape == (n, p), f"The data of this cost need a point of shape {(n, p)}", U)
    return U


def _promote(*arrays: Matrix) -> list[Matrix]:
    dtype = floating(np.result_type(*(array.dtype for array in arrays)))
    return [array.astype(dtype) for array in arrays]


def _require(condition: bool, requirement: str, *arrays: Matrix) -> None:
    if not condition:
        raise ValueError(
            f"{requirement}; found shape {' and '.join(str(x.shape) for x in arrays)}."
        )
