"""The Newton equation (E − C + λD)z = −grad f on the tangent space, dense or sparse.

E is the Euclidean Hessian, C is the manifold's curvature term Z ↦ ZΣ, and D is the size of their
diagonals, by which Marquardt scales the damping λ. All are in the problem's units.
"""

import abc
import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax
from jax import Array

from ... import _arrays as xp
from ...geometry.linalg import hermitian, matmul
from ...geometry.space import Space
from ...geometry.vectors import Operator, Vector, flattened, unflattened

FLOOR = 1e-6  # of the mean diagonal entry: the least scale of the damping, for a flat direction


class Linearisation(NamedTuple):
    """The terms of the equation at a point."""

    point: Vector
    entries: Array  # of E, in the form of the system
    multipliers: tuple  # Σ of each stack, and None for a free one


class NewtonSystem(abc.ABC):
    """It is static data of a compiled program."""

    space: Space
    calls_numpy: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def products(self) -> int:
        """The Hessian products that `assemble` takes."""

    @abc.abstractmethod
    def blank(self, like: Array) -> Array:
        """Return zeros in the form of the entries."""

    @abc.abstractmethod
    def assemble(self, hessian: Operator, like: Vector) -> Array:
        """Return the entries of E."""

    @abc.abstractmethod
    def solve(
        self, terms: Linearisation, damping: Array, is_exact: Array, target: Vector
    ) -> tuple[Vector, Array]:
        """Return z, and ⟨z, Dz⟩. C is left out unless it `is_exact`. If the matrix is not positive
        definite, both are NaN."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class DenseSystem(NewtonSystem):
    space: Space
    size: int  # the real entries of a point

    @property
    def products(self) -> int:
        return self.size

    def blank(self, like: Array) -> Array:
        return xp.full((self.size, self.size), 0, self.space.dtype, like)

    def assemble(self, hessian: Operator, like: Vector) -> Array:
        def row(unit: Array) -> Array:
            return flattened(hessian(unflattened(unit, like)), self.space.dtype)

        identity = xp.namespace(like[0]).eye(self.size, dtype=self.space.dtype)
        return hermitian(xp.map_rows(row, identity, like=like[0]))

    def _on_rows(self, operator: Operator, X: Array, like: Vector) -> Array:
        """Apply a kernel of the geometry, which takes leading axes, to all rows at once."""
        return flattened(operator(unflattened(X, like)), X.dtype, leading=1)

    def solve(
        self, terms: Linearisation, damping: Array, is_exact: Array, target: Vector
    ) -> tuple[Vector, Array]:
        space, (point, E, multipliers) = self.space, terms
        identity = xp.namespace(E).eye(self.size, dtype=E.dtype)

        def curvature(Z: Vector) -> Vector:
            return space.map(lambda Z, S: matmul(Z, S[None]), lambda z, _: 0 * z, Z, multipliers)

        def projected(X: Array) -> Array:
            return self._on_rows(
                functools.partial(space.tangent, tuple(U[None] for U in point)), X, point
            )

        C = self._on_rows(curvature, identity, point)
        D = abs(E.diagonal()) + abs(C.diagonal())
        D = xp.where(D > 0, D, xp.where(D.max() > 0, FLOOR * D.mean(), 1))
        matrix = projected(
            projected(E - xp.where(is_exact, C, 0) + identity * (damping * D)[None]).T
        )
        # The normal space gets a definite block on the scale of the rest.
        normal = identity - projected(identity)
        L = xp.cholesky(hermitian(matrix + matmul(normal * ((1 + damping) * D)[None], normal)))
        half = xp.solve_triangular(L, flattened(target, E.dtype)[:, None])
        z = xp.solve_triangular(L, half, adjoint=True)[:, 0]
        return space.tangent(point, unflattened(z, point)), (D * z * z).sum()
