"""The Newton equation (E − C + λD)z = −grad f on the tangent space, dense or sparse.

E is the Euclidean Hessian, C is the manifold's curvature term Z ↦ ZΣ, and D is the size of their
diagonals, by which Marquardt scales the damping λ. All are in the problem's units.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
from jax import Array

from ... import _arrays as xp
from ..._types import PyTree
from ...geometry.linalg import hermitian, matmul, ratio
from ...geometry.matrices import matrix_of, on_rows, tangent_rows
from ...geometry.space import Space
from ...geometry.vectors import Operator, Vector, flattened, unflattened
from ...objectives.objective import Objective
from ...objectives.problem import Problem
from ...objectives.squares import LeastSquaresCost

FLOOR = 1e-6  # of the mean diagonal entry: the least scale of the damping, for a flat direction
# The least share of its last value that D keeps. An entry whose effect fades must not run away, so
# Moré (1978) keeps all, but then one whose effect has been huge can hardly move again.
_MEMORY = 0.5
ROUNDINGS = 100  # in the least damping, which keeps rounding from moving a step along a gauge

_OnRows = Callable[[Array], Array]


class Linearisation(NamedTuple):
    """The terms of the equation at a point."""

    point: Vector
    entries: PyTree  # of E, in the form of the system
    multipliers: tuple  # Σ of each stack, and None for a free one


class DampedStep(NamedTuple):
    """A solution of the equation. It is NaN if the matrix M is not positive definite."""

    direction: Vector  # z
    square: Array  # ⟨z, Dz⟩
    decay: Array  # ⟨Dz, M⁻¹Dz⟩, which is half the rate at which that falls as λ rises


class NewtonSystem(abc.ABC):
    """It is static data of a compiled program."""

    space: Space
    calls_numpy: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def products(self) -> int:
        """The Hessian products that `assemble` takes."""

    @abc.abstractmethod
    def blank(self, like: Array) -> PyTree:
        """Return zeros in the form of the entries."""

    @abc.abstractmethod
    def assemble(self, problem: Problem, point: Vector, hessian: Operator, last: PyTree) -> PyTree:
        """Return the entries of E at a point, given those at the `last` one."""

    @abc.abstractmethod
    def solve(
        self, terms: Linearisation, damping: Array, is_exact: Array, target: Vector
    ) -> DampedStep:
        """Solve with this right side. C is left out unless it `is_exact`."""

    def inverse(self, terms: Linearisation, damping: Array, is_exact: Array) -> Operator:
        """Return a function that solves with one right side after another."""
        return lambda target: self.solve(terms, damping, is_exact, target).direction

    def factorisation_in_evaluations(self, objective: Objective) -> float:
        """Return about how many steps of L-BFGS take as long as forming and solving the equation.

        A dense one is small enough to be worth its time.
        """
        return 0

    def size(self, terms: Linearisation) -> xp.Number:
        """Return the point's norm in the metric D, or infinity if that gives no scale."""
        return math.inf

    def least_damping(self, problem: Problem, terms: Linearisation, value: Array) -> xp.Number:
        """Return a λ above the rounding errors of a matrix that a gauge leaves singular."""
        return ROUNDINGS * problem.epsilon


class _Dense(NamedTuple):
    matrix: Array
    diagonal: Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class DenseSystem(NewtonSystem):
    space: Space

    @property
    def products(self) -> int:
        return self.space.real_entries

    def blank(self, like: Array) -> _Dense:
        matrix = xp.full((self.products, self.products), 0, self.space.dtype, like)
        return _Dense(matrix, matrix[0])

    def assemble(self, problem: Problem, point: Vector, hessian: Operator, last: _Dense) -> _Dense:
        E = hermitian(matrix_of(hessian, point, self.space))
        return _Dense(E, xp.maximum(abs(E.diagonal()), _MEMORY * last.diagonal))

    def size(self, terms: Linearisation) -> Array:
        x = flattened(terms.point, self.space.dtype)
        return ratio(xp.sqrt((terms.entries.diagonal * x * x).sum()), 1, math.inf)

    def solve(
        self, terms: Linearisation, damping: Array, is_exact: Array, target: Vector
    ) -> DampedStep:
        return self._solver(terms, damping, is_exact)(target)

    def inverse(self, terms: Linearisation, damping: Array, is_exact: Array) -> Operator:
        solve = self._solver(terms, damping, is_exact)
        return lambda target: solve(target).direction

    def _solver(
        self, terms: Linearisation, damping: Array, is_exact: Array
    ) -> Callable[[Vector], DampedStep]:
        space, (point, (E, D), multipliers) = self.space, terms
        identity = xp.namespace(E).eye(len(E), dtype=E.dtype)

        def curvature(Z: Vector) -> Vector:
            return space.map(lambda Z, S: matmul(Z, S[None]), lambda z, _: 0 * z, Z, multipliers)

        C = on_rows(curvature, identity, point)
        D = D + abs(C.diagonal())
        D = xp.where(D > 0, D, xp.where(D.max() > 0, FLOOR * D.mean(), 1))
        projected = functools.partial(tangent_rows, space, point)
        # The normal space gets a definite block on the scale of the rest.
        normal = (identity - projected(identity)) * xp.sqrt((1 + damping) * D)[:, None]
        L = self._factor(
            E, xp.where(is_exact, C, 0), identity * damping * D[None], normal, projected
        )

        def solve(target: Vector) -> DampedStep:
            half = xp.solve_triangular(L, flattened(target, E.dtype)[:, None])
            z = xp.solve_triangular(L, half, adjoint=True).T
            decay = (xp.solve_triangular(L, projected(D[None] * z).T) ** 2).sum()
            return DampedStep(unflattened(projected(z)[0], point), (D * z[0] ** 2).sum(), decay)

        return solve

    def _factor(self, E: Array, C: Array, damping: Array, N: Array, projected: _OnRows) -> Array:
        """Return the Cholesky factor of P(E − C + damping)P + NᵀN, with P the projector."""
        return xp.cholesky(hermitian(projected(projected(E - C + damping).T) + matmul(N.T, N)))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class JacobianSystem(DenseSystem):
    """For a sum of squares it keeps R, with E = JᵀJ = RᵀR, since E squares the condition number."""

    def assemble(self, problem: Problem, point: Vector, hessian: Operator, last: _Dense) -> _Dense:
        assert isinstance(problem.objective, LeastSquaresCost)
        J = problem.objective.jacobian(problem.rescale(point))
        lengths = problem.rescale(unflattened(xp.ones_like(J[0]), point))
        J = J * flattened(lengths, J.dtype)[None] / xp.sqrt(problem.unit)
        R = xp.qr(xp.concatenate([J, xp.zeros_like(last.matrix)]))[1]
        return _Dense(R, xp.maximum((R * R).sum(0), _MEMORY * last.diagonal))

    def least_damping(self, problem: Problem, terms: Linearisation, value: Array) -> Array:
        """Rounding moves a step by ε‖r‖/λ (Golub and Van Loan, section 5.3.8)."""
        rounding, residual = ROUNDINGS * problem.epsilon, xp.sqrt(abs(value))
        return rounding * xp.clip(ratio(residual, self.size(terms), 1), rounding, 1)

    def _factor(self, E: Array, C: Array, damping: Array, N: Array, projected: _OnRows) -> Array:
        L = xp.qr(xp.concatenate([projected(E), projected(xp.sqrt(damping)), N]))[1].T
        C = xp.solve_triangular(L, projected(xp.solve_triangular(L, projected(C).T)).T)
        return matmul(L, xp.cholesky(xp.namespace(L).eye(len(L), dtype=L.dtype) - hermitian(C)))
