"""The benchmark problems, each as a JAX cost and as hand-written NumPy derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import lapack

import stiefax as sx

REDUCTION = 1e-6  # every contender must shrink ‖∂G‖ by this factor


@dataclass(frozen=True)
class Case:
    """One problem: `cost(U, *args)` for JAX, the other two callables for NumPy."""

    shape: tuple[int, int]
    cost: Callable
    args: tuple
    value_and_gradient: Callable
    hessian: Callable

    def starts(self, count: int, seed: int = 1) -> np.ndarray:
        return haar(np.random.default_rng(seed), (count, *self.shape))

    def grad_norm(self, U: np.ndarray) -> float:
        gradient = self.value_and_gradient(U)[1]
        product = U.T @ gradient
        return float(np.linalg.norm(gradient - U @ (product + product.T) / 2))

    def tolerance(self, start: np.ndarray) -> float:
        return REDUCTION * self.grad_norm(start)

    def is_solved(self, U: np.ndarray, start: np.ndarray) -> bool:
        """Check stationarity, feasibility and descent without trusting the solver."""
        return bool(
            self.grad_norm(U) <= self.tolerance(start) * (1 + 1e-6)
            and np.linalg.norm(U.T @ U - np.eye(U.shape[1])) <= 1e-10
            and self.value_and_gradient(U)[0] < self.value_and_gradient(start)[0]
        )


def haar(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    Q, R = np.linalg.qr(rng.normal(size=shape))
    return Q * np.sign(np.diagonal(R, axis1=-2, axis2=-1))[..., None, :]


def _quadratic(shape: tuple[int, int], cost: Callable, data: np.ndarray, apply: Callable) -> Case:
    mu = np.arange(1.0, shape[1] + 1)

    def value_and_gradient(U):
        half = apply(U) * mu
        return float(np.vdot(U, half)), 2 * half

    args = (jnp.asarray(data), jnp.asarray(mu))
    return Case(shape, cost, args, value_and_gradient, lambda U, Z: apply(Z) * (2 * mu))


def brockett(n: int, p: int) -> Case:
    noise = np.random.default_rng(0).normal(size=(n, n))
    A = (noise + noise.T) / np.sqrt(2 * n)
    return _quadratic((n, p), lambda U, A, mu: jnp.sum(mu * U * (A @ U)), A, lambda U: A @ U)


def built_in(n: int, p: int) -> Case:
    case = brockett(n, p)
    return replace(case, cost=sx.costs.brockett(*case.args), args=())


def diagonal(n: int, p: int) -> Case:
    a = np.arange(1.0, n + 1)[:, None]
    return _quadratic((n, p), lambda U, a, mu: jnp.sum(mu * U * (a * U)), a, lambda U: a * U)


def procrustes(n: int, p: int) -> Case:
    rng = np.random.default_rng(0)
    d = rng.uniform(1, 3, size=(n, 1))
    B = d * haar(rng, (n, p))

    def cost(U, d, B):
        return jnp.sum((d * U - B) ** 2) / 2

    def value_and_gradient(U):
        residual = d * U - B
        return float(np.vdot(residual, residual)) / 2, d * residual

    args = (jnp.asarray(d), jnp.asarray(B))
    return Case((n, p), cost, args, value_and_gradient, lambda U, Z: d**2 * Z)


def kohn_sham(n: int, p: int) -> Case:
    factors = lapack.dpttrf(np.full(n, 2.0), np.full(n - 1, -1.0))[:2]

    def solve(rho):
        return lapack.dpttrs(*factors, rho)[0][:, None]

    def laplacian(U):
        product = 2 * U
        product[1:] -= U[:-1]
        product[:-1] -= U[1:]
        return product

    def cost(U):
        kinetic = jnp.sum(U * U) - jnp.sum(U[1:] * U[:-1])
        rho = jnp.sum(U * U, axis=1)
        off = jnp.full(n, -1.0)
        bands = off.at[0].set(0), jnp.full(n, 2.0), off.at[-1].set(0)
        potential = jax.lax.linalg.tridiagonal_solve(*bands, rho[:, None])[:, 0]
        return kinetic + rho @ potential / 4

    def value_and_gradient(U):
        rho = np.einsum("ij,ij->i", U, U)
        LU, potential = laplacian(U), solve(rho)
        return float(np.vdot(U, LU) / 2 + np.vdot(rho, potential) / 4), LU + potential * U

    def hessian(U, Z):
        rho, change = np.einsum("ij,ij->i", U, U), 2 * np.einsum("ij,ij->i", U, Z)
        return laplacian(Z) + solve(rho) * Z + solve(change) * U

    return Case((n, p), cost, (), value_and_gradient, hessian)


def joint_diag(n: int, p: int) -> Case:
    rng = np.random.default_rng(0)
    Q, noise = haar(rng, (n, n)), rng.normal(size=(20, n, n))
    C = (Q * rng.normal(size=(20, 1, n))) @ Q.T + 0.05 * (noise + noise.mT)

    def cost(U, C):
        return -jnp.sum(jnp.sum(U * (C @ U), axis=1) ** 2)

    def diagonals(U):
        CU = (C.reshape(-1, n) @ U).reshape(-1, n, p)
        return CU, np.einsum("ij,kij->kj", U, CU)

    def value_and_gradient(U):
        CU, d = diagonals(U)
        return -float(np.vdot(d, d)), -4 * np.einsum("kij,kj->ij", CU, d)

    def hessian(U, Z):
        CU, d = diagonals(U)
        change = 2 * np.einsum("ij,kij->kj", Z, CU)
        return -4 * (np.einsum("kij,kj->ij", C @ Z, d) + np.einsum("kij,kj->ij", CU, change))

    return Case((n, p), cost, (jnp.asarray(C),), value_and_gradient, hessian)
