"""Retractions: ways to follow a tangent vector and stay on the manifold."""

import abc
import operator
from typing import ClassVar

import jax
import numpy as np
from jax import Array

from .. import _arrays as xp
from .._sharding import automatically
from .._types import Indices, Point
from .._values import is_traced, static, value_class
from ..tracing.host import run_formula
from . import pivoted, stiefel
from .householder import qr
from .linalg import (
    epsilon,
    eye_like,
    gram,
    hermitian,
    inverse,
    matmul,
    resolvent,
    safe_norms,
    scale,
    shortening,
    skew,
    squared_norms,
)
from .polar import near_polar, polar, repair
from .space import Space
from .split import SplitVector


class Retraction(abc.ABC):
    """A map (U, Z) ↦ U + Z + O(‖Z‖²) onto the manifold.

    `step` and `short_step` also remove the rounding error in UᴴU − I, so it cannot build up.
    """

    # Whether `short_step` needs a tangent Z, or ignores a normal part to first order.
    needs_tangent: ClassVar[bool] = True

    def __call__(self, point: Point, tangent_vector: Point) -> Point:
        """Return the point reached from `point` along `tangent_vector`."""
        space, arrays = Space.describe(point)

        inputs = self, space, arrays, space.arrays_like(tangent_vector, "the tangent vector")
        moved = automatically(lambda x: run_formula(_retracted, *x), inputs)
        if not is_traced(moved) and not all(np.isfinite(x).all() for x in jax.tree.leaves(moved)):
            raise ValueError(
                "The step is not finite. It needs an orthonormal point, a finite tangent vector "
                "and, if `rows` is given, rows of full rank."
            )
        return moved

    @abc.abstractmethod
    def step(self, U: Array, Z: Array) -> Array:
        """Retract a tangent Z of any length at tall matrices U."""

    def short_step(self, U: Array, Z: Array) -> Array:
        """Retract a Z with ‖Z‖ ≲ ‖U‖, which may take less work."""
        return self.step(U, Z)

    def follow(self, U: Array, step: SplitVector) -> Array:
        """Retract a short split step, whose shift need not be tangent."""
        Z = step.velocity(U)
        return self.short_step(U, stiefel.tangent(U, Z) if self.needs_tangent else Z)

    def advance(self, U: Array, Z: Array, A: Array, length: Array) -> tuple[Array, Array]:
        """Return U₊ − U for a step along length·Z, and Z carried to U₊. Z is tangent, A is UᴴZ.

        This is the step of a training loop, which must `repair` U₊ after a long step or when
        rounding has built up. `length` is one number for each matrix.
        """
        V = self.step(U, scale(length, Z))
        return xp.where(length * safe_norms(Z) == 0, 0, V - U), stiefel.tangent(V, Z)

    def chart(self, U: Array, Z: Array) -> Array:
        """Retract the tangent vector with the coordinates Z: the tangent part of Z, or of UZ if U
        is square. After a long step the caller must `repair` the result."""
        is_square = U.shape[-2] == U.shape[-1]
        return self.step(U, matmul(U, skew(Z)) if is_square else stiefel.tangent(U, Z))

    def chart_gradient(self, U: Array, Z: Array, V: Array, G: Array) -> Array:
        """Return the gradient in Z of a cost whose gradient at V = chart(U, Z) is G."""
        return jax.vjp(lambda Z: self.chart(U, Z), Z)[1](G.conj())[0].conj()


def _retracted(retraction: Retraction, space: Space, point: list, vector: list) -> Point:
    moved = space.map(retraction.step, operator.add, space.pack(point), space.pack(vector))
    return space.unpack(moved, restore_dtype=True)


@value_class
class PivotedCayley(Retraction):
    """The paper's retraction: (I + Ω/2)(I − Ω/2)⁻¹U, where ΩU = Z and Ω is zero outside p rows
    and the same p columns. It takes O(np²) time and forms no n×n matrix.

    Its curve bends more as n grows, which forces short steps: prefer `Cayley` for large n.

    See Birtea, Caşu and Comănescu, section 4.

    Args:
        rows: Indices of p rows of U that have full rank. By default partial pivoting picks
            well-conditioned rows afresh at every point.

    Example:
        >>> print(sx.PivotedCayley()(jnp.array([1.0, 0.0]), jnp.array([0.0, 2.0])).round(4))
        [0. 1.]
    """

    rows: Indices | None = static(default=None)

    def __post_init__(self) -> None:
        if self.rows is not None:
            object.__setattr__(self, "rows", distinct_rows(self.rows))

    def step(self, U: Array, Z: Array) -> Array:
        longest = pivoted.longest_step(Z)
        Z = scale(shortening(safe_norms(Z), longest), Z)
        return repair(self._cayley(U, Z, longest), xp.TRUE)

    def short_step(self, U: Array, Z: Array) -> Array:
        """Rounding leaves a defect E of the size ε‖Ω‖². The series of (I + E)^(−1/2) cubes it."""
        V = self._cayley(U, Z, epsilon(U.dtype) ** (-1 / 3))
        E = stiefel.defect(V)
        return V - matmul(V, E / 2 - 3 / 8 * matmul(E, E))

    def _cayley(self, U: Array, Z: Array, longest: float) -> Array:
        given = None if self.rows is None else rows_of(U, distinct_rows(self.rows))

        def single(U: Array, Z: Array) -> Array:
            return pivoted.block_step(U, Z, pivoted.pivots_of(U, given), longest)

        return xp.namespace(U, Z).vectorize(single, signature="(n,p),(n,p)->(n,p)")(U, Z)


@value_class
class Cayley(Retraction):
    """The paper's step in a frame aligned with U, also known as the Wen–Yin curve.

    With A = UᴴZ and W = Z − UA it is (2U + W)(I − A/2 + WᴴW/4)⁻¹ − U. It needs no choice of rows.

    See Wen and Yin (2013).

    Example:
        >>> print(sx.Cayley()(jnp.array([1.0, 0.0]), jnp.array([0.0, 2.0])).round(4))
        [0. 1.]
    """

    needs_tangent: ClassVar[bool] = False

    def step(self, U: Array, Z: Array) -> Array:
        length = safe_norms(Z)
        V = self.short_step(U, scale(shortening(length, pivoted.longest_step(Z)), Z))
        return repair(V, (length > 2).any())  # the rounding error grows like ‖Z‖²

    def short_step(self, U: Array, Z: Array) -> Array:
        E = stiefel.defect(U)
        identity = eye_like(E)
        T = identity - E / 2  # the step leaves from UT, the polished point, without forming it
        if U.shape[-2] == U.shape[-1]:
            U = matmul(U, T)
            return 2 * matmul(U, inverse(identity - skew(gram(U, Z)) / 2)) - U
        B = matmul(T, gram(U, Z))
        M = inverse(identity - skew(B) / 2 + (gram(Z, Z) - gram(B, B)) / 4)
        return matmul(U, matmul(T, 2 * M - matmul(B, M) - identity)) + matmul(Z, M)

    def advance(self, U: Array, Z: Array, A: Array, length: Array) -> tuple[Array, Array]:
        """The rotation that moves U carries Z too, at no cost: U₊ − U is length·(Z + Z₊)/2."""
        norm = abs(length) * xp.sqrt(squared_norms(Z))
        length = length * shortening(norm, pivoted.longest_step(U))
        if U.shape[-2] > U.shape[-1]:
            bend = scale(length / 2, gram(Z, Z) + matmul(A, A))
            R = scale(length, resolvent(scale(length / 2, A - bend)))
            change = matmul(Z - matmul(U, bend), R)
        else:
            change = matmul(Z, scale(length, resolvent(scale(length / 2, A))))
        moved = norm > epsilon(U.dtype) ** 2  # or else `change` may have underflowed
        return change, xp.where(moved, scale(2 / xp.where(moved, length, 1), change) - Z, Z)

    def chart(self, U: Array, Z: Array) -> Array:
        if U.shape[-2] == U.shape[-1]:
            return 2 * matmul(U, inverse(eye_like(Z) - skew(Z) / 2)) - U
        B = gram(U, Z)
        W = Z - matmul(U, B)
        return matmul(2 * U + W, inverse(eye_like(B) - skew(B) / 2 + gram(W, W) / 4)) - U

    def chart_gradient(self, U: Array, Z: Array, V: Array, G: Array) -> Array:
        """The inverse in the formula is Uᴴ(U + V)/2, so the chain rule needs products alone."""
        H = matmul(G, gram(U + V, U)) / 2
        K = gram(U + V, H) / 2
        if U.shape[-2] == U.shape[-1]:
            return skew(K)
        in_W = H - matmul(Z, hermitian(K))
        return in_W + matmul(U, skew(K) - gram(U, in_W))


@value_class
class QR(Retraction):
    """The orthonormal factor of U + Z = QR.

    See Absil, Mahony and Sepulchre (2008), example 4.1.3.

    Example:
        >>> print(sx.QR()(jnp.array([1.0, 0.0]), jnp.array([0.0, 0.75])))
        [0.8 0.6]
    """

    def step(self, U: Array, Z: Array) -> Array:
        is_square = U.shape[-2] == U.shape[-1]  # then a lost rank could flip the determinant
        return orthonormal_factor(U + (_within_precision(Z) if is_square else Z))


@value_class
class Polar(Retraction):
    """The orthonormal matrix nearest to U + Z. Inside a line search it is the cheapest.

    See Absil, Mahony and Sepulchre (2008), example 4.1.3.

    Example:
        >>> print(sx.Polar()(jnp.array([1.0, 0.0]), jnp.array([0.0, 0.75])))
        [0.8 0.6]
    """

    needs_tangent: ClassVar[bool] = False

    def step(self, U: Array, Z: Array) -> Array:
        return polar(U + _within_precision(Z))

    def short_step(self, U: Array, Z: Array) -> Array:
        return near_polar(U + Z)

    def follow(self, U: Array, step: SplitVector) -> Array:
        """Take (U + D)(I + A) for U + Z, which agrees to first order and saves a product."""
        A, D = step.generator(U), step.shift
        return near_polar(U if D is None else U + D, None if A is None else eye_like(A) + A)


def _within_precision(Z: Array) -> Array:
    """U + Z has singular values from 1 to ‖Z‖; too wide a range would pass for a lost rank."""
    return scale(shortening(safe_norms(Z), 1e-2 / epsilon(Z.dtype)), Z)


def orthonormal_factor(X: Array) -> Array:
    """Return the Q of X = QR whose R has a positive diagonal, so that Q is smooth in X."""
    Q, diagonal = qr(X)
    return Q * xp.where(diagonal == 0, 1, xp.sign(diagonal))


def distinct_rows(rows: Indices) -> tuple[int, ...]:
    """Return row indices as a tuple, or raise if they are not distinct integers from 0."""
    array = np.asarray(rows)
    valid = array.ndim == 1 and array.dtype.kind in "iu" and (array >= 0).all()
    if not valid or len(set(array.tolist())) < array.size:
        raise ValueError(f"rows must be distinct row indices, counted from 0, but it is {rows!r}.")
    return tuple(array.tolist())


def rows_of(U: Array, rows: tuple[int, ...]) -> Array:
    """Return `rows` as an array, or raise if they do not name p rows of U."""
    n, p = U.shape[-2:]
    if len(rows) != p or max(rows) >= n:
        raise ValueError(f"rows must name {p} of the {n} rows of the point, but it is {rows}.")
    return xp.namespace(U).asarray(rows, np.int32)
