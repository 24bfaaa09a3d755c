"""UᴴBU = I as a change of variables, between U and an orthonormal V. The solvers see only V.

B is data: it can be traced and differentiated, and is never compiled in.
"""

import abc

import jax
from jax import Array

from .. import _arrays as xp
from .._values import static, value_class
from ..tracing.host import staged
from ..tracing.programs import Traced
from ..tracing.sparse import Sparse
from . import stiefel
from .householder import qr
from .linalg import adjoint, epsilon, eye_like, gram, hermitian, matmul, scale, squared_norms
from .polar import polar

_SINGULAR = 16  # in ε: rounding in a covariance of dependent data leaves an eigenvalue of a few


def is_singular(diagonal: Array, half: Array, solution: Array) -> Array:
    """Tell whether B = LLᴴ is singular up to rounding, once its diagonal is scaled to 1.

    The columns L⁻¹x and B⁻¹x of a generic x give the least eigenvalue, as in inverse iteration.
    """
    least = squared_norms(half) / squared_norms(xp.sqrt(diagonal) * solution)
    return ~(least > _SINGULAR * epsilon(half.dtype)).all()


class Metric(abc.ABC):
    """A positive definite B, acting on stacks of tall matrices. Data that are unfit hold NaN."""

    @abc.abstractmethod
    def times(self, U: Array) -> Array:
        """Return BU."""

    @abc.abstractmethod
    def whiten(self, U: Array) -> Array:
        """Return the V of a feasible U."""

    @abc.abstractmethod
    def colour(self, V: Array) -> Array:
        """Return the U of an orthonormal V."""

    @property
    @abc.abstractmethod
    def is_valid(self) -> Array: ...

    @property
    def amplifies(self) -> bool:
        """Whether going to V can multiply rounding errors by the condition number of B."""
        return isinstance(self, Dense | Products)

    @property
    def is_linear(self) -> bool:
        """Whether U is linear in V."""
        return not isinstance(self, Products)

    @property
    def distortion(self) -> xp.Number:
        """How much worse conditioned a problem can be in V than in the norm of B."""
        return 1.0

    def enter(self, X: Array) -> Array:
        """Return a matrix whose polar factor is the V of the feasible point nearest to X."""
        return self.whiten(X)

    def balanced(self, U: Array) -> Array:
        """Return an orthonormal matrix that turns with the columns of a feasible U."""
        return self.whiten(U)

    @staged
    def lower(self, U: Array, Z: Array) -> Array:
        """Return the change of V that a tangent change Z of U brings about."""
        return jax.jvp(self.whiten, (U,), (Z,))[1]

    def pull(self, V: Array, gradient: Array) -> Array:
        """Return the direction of steepest ascent in V, from that in U."""
        return jax.vjp(self.colour, V)[1](gradient.conj())[0].conj()

    def displacement(self, U: Array, V: Array, change: Array) -> Array:
        """Return the change of U that goes with one of V."""
        return self.colour(change)

    def tangent(self, U: Array, X: Array) -> Array:
        """Return X − BUS with the Hermitian S that makes it tangent: an orthogonal projection."""
        BU = self.times(U)
        basis = qr(BU)[0]  # so that the SVD is of a small square, which a GPU takes as a batch
        left, s, Wh = xp.svd(gram(basis, BU))
        Q = matmul(basis, left)
        rows, columns = s[..., :, None], s[..., None, :]
        C = scale(rows, matmul(gram(Q, X), adjoint(Wh)))
        return X - matmul(Q, matmul(scale(2 * rows / (rows**2 + columns**2), hermitian(C)), Wh))


@value_class
class Diagonal(Metric):
    root: Array  # of the diagonal, as a column

    def times(self, U: Array) -> Array:
        return self.whiten(self.whiten(U))

    def whiten(self, U: Array) -> Array:
        return scale(xp.broadcast_to(self.root, U.shape), U)

    def colour(self, V: Array) -> Array:
        return V / xp.broadcast_to(self.root, V.shape).astype(V.dtype)

    @property
    def is_valid(self) -> Array:
        return xp.isfinite(self.root).all()


@value_class
class Dense(Metric):
    """B = LLᴴ and U = L⁻ᴴV, which also takes away B's conditioning."""

    L: Array

    def _factor(self, like: Array) -> Array:
        return xp.broadcast_to(self.L, (*like.shape[:-2], *self.L.shape[-2:]))

    def times(self, U: Array) -> Array:
        return matmul(self._factor(U), self.whiten(U))

    def whiten(self, U: Array) -> Array:
        return gram(self._factor(U), U)

    def colour(self, V: Array) -> Array:
        return xp.solve_triangular(self.L, V, adjoint=True)

    @property
    def is_valid(self) -> Array:
        return xp.isfinite(self.L).all()


@value_class
class Products(Metric):
    """A B that is known by its products alone. Then U = VR⁻¹, where RᴴR = VᴴBV."""

    operator: Sparse | Traced  # a function takes the leaf
    fitness: Array  # 1, or NaN
    condition: Array  # an estimate of B's condition number
    shape: tuple[int, ...] = static()  # of the leaf

    def times(self, U: Array) -> Array:
        if isinstance(self.operator, Traced):
            return scale(
                self.fitness, self.operator(U.reshape(self.shape)).astype(U.dtype).reshape(U.shape)
            )
        columns = xp.moveaxis(U, -2, 0)
        product = (self.operator @ columns.reshape(len(columns), -1)).reshape(columns.shape)
        return scale(self.fitness, xp.moveaxis(product, 0, -2))

    def whiten(self, U: Array) -> Array:
        return _gram_schmidt(U, U)

    def colour(self, V: Array) -> Array:
        return _gram_schmidt(V, self.times(V))

    @property
    def is_valid(self) -> Array:
        return xp.isfinite(self.fitness)

    @property
    def distortion(self) -> Array:
        return self.condition

    def enter(self, X: Array) -> Array:
        W = self.colour(polar(X))
        return self.whiten(matmul(W, polar(gram(self.times(W), X))))

    def balanced(self, U: Array) -> Array:
        return polar(U)

    def displacement(self, U: Array, V: Array, change: Array) -> Array:
        return self.colour(V + change) - U


def _gram_schmidt(X: Array, BX: Array) -> Array:
    L = xp.cholesky(hermitian(gram(X, BX)))
    return matmul(X, adjoint(xp.solve_triangular(L, eye_like(L))))


@value_class
class Euclidean(Metric):
    """B = I."""

    def times(self, U: Array) -> Array:
        return U

    def whiten(self, U: Array) -> Array:
        return U

    def colour(self, V: Array) -> Array:
        return V

    def pull(self, V: Array, gradient: Array) -> Array:
        return gradient

    def lower(self, U: Array, Z: Array) -> Array:
        return Z

    def tangent(self, U: Array, X: Array) -> Array:
        return stiefel.tangent(U, X)

    @property
    def is_valid(self) -> Array:
        return xp.TRUE


@value_class
class Multiple(Metric):
    """U is `factor` times a matrix that is orthonormal in the `inner` metric."""

    factor: Array
    inner: Metric

    def _unscaled(self, U: Array) -> Array:
        return U / self.factor.astype(U.dtype)

    def times(self, U: Array) -> Array:
        return self._unscaled(self.inner.times(self._unscaled(U)))

    def whiten(self, U: Array) -> Array:
        return self.inner.whiten(self._unscaled(U))

    def colour(self, V: Array) -> Array:
        return scale(self.factor, self.inner.colour(V))

    @property
    def is_valid(self) -> Array:
        return xp.isfinite(self.factor) & self.inner.is_valid

    @property
    def amplifies(self) -> bool:
        return self.inner.amplifies

    @property
    def is_linear(self) -> bool:
        return self.inner.is_linear

    @property
    def distortion(self) -> xp.Number:
        return self.inner.distortion

    def enter(self, X: Array) -> Array:
        return self.inner.enter(self._unscaled(X))

    def balanced(self, U: Array) -> Array:
        return self.inner.balanced(self._unscaled(U))

    def pull(self, V: Array, gradient: Array) -> Array:
        """Steepest is meant in the user's lengths, so that a learning rate keeps its meaning."""
        return self._unscaled(self.inner.pull(V, gradient))

    def displacement(self, U: Array, V: Array, change: Array) -> Array:
        return scale(self.factor, self.inner.displacement(self._unscaled(U), V, change))

    def tangent(self, U: Array, X: Array) -> Array:
        return self.inner.tangent(self._unscaled(U), X)


EUCLIDEAN = Euclidean()
