import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import stiefax as sx
from tests import oracles


def solve(cost, start):
    result = sx.minimize(cost, start, rtol=1e-12)
    assert result.converged
    return np.asarray(result.point), result.value


def assert_conditions(U, must_be_symmetric, must_be_spanned):
    assert_allclose(must_be_symmetric, must_be_symmetric.T, atol=1e-8)
    assert_allclose(U @ U.T @ must_be_spanned, must_be_spanned, atol=1e-8)


def test_procrustes_meets_the_papers_conditions_and_the_svd(rng):
    A, B, start = rng.normal(size=(9, 5)), rng.normal(size=(9, 3)), rng.normal(size=(5, 3))
    U, value = solve(sx.costs.procrustes(A, B), start)
    assert_conditions(U, B.T @ A @ U, A.T @ (A @ U - B))
    assert_allclose(value, np.sum((A @ U - B) ** 2) / 2)
    A = oracles.point(rng, (9, 5))
    assert_allclose(solve(sx.costs.procrustes(A, B), start)[0], oracles.polar(A.T @ B), atol=1e-9)


@pytest.mark.slow
def test_penrose_meets_the_papers_conditions_and_the_svd(rng):
    A, B, C, start = (rng.normal(size=shape) for shape in [(9, 5), (9, 4), (3, 4), (5, 3)])
    U, value = solve(sx.costs.penrose(A, B, C), start)
    residual = A @ U @ C - B
    assert_conditions(U, C @ residual.T @ A @ U, A.T @ residual @ C.T)
    assert_allclose(value, np.sum(residual**2) / 2)
    A = oracles.point(rng, (9, 5))
    U, _ = solve(sx.costs.penrose(A, B, C), start)
    assert_allclose(U, oracles.polar(A.T @ B @ C.T), atol=1e-9)


@pytest.mark.slow
def test_heterogeneous_quadratic_meets_the_papers_conditions_and_eigh(rng):
    As = np.array([oracles.symmetric(rng, rng.normal(size=6)) for _ in range(3)])
    U, _ = solve(sx.costs.heterogeneous_quadratic(As), rng.normal(size=(6, 3)))
    AU = np.einsum("kij,jk->ik", As, U)
    assert_conditions(U, U.T @ AU, AU)
    _, value = solve(sx.costs.heterogeneous_quadratic([As[0]] * 3), U)
    assert_allclose(value, np.linalg.eigvalsh(As[0])[:3].sum())


def test_brockett_finds_the_eigenvectors(rng):
    start, (A, mu), least = oracles.eigenproblem(rng)
    U, value = solve(sx.costs.brockett(A, mu), start)
    assert_conditions(U, U.T @ A @ U * mu, A @ U * mu)
    assert_allclose(np.abs(U.T @ np.linalg.eigh(A)[1][:, :3]), np.eye(3), atol=1e-9)
    assert_allclose(value, least)


@pytest.mark.parametrize("is_complex", [False, True])
def test_brockett_has_the_values_and_derivatives_of_the_plain_formula(rng, is_complex):
    U, A = (oracles.gaussian(rng, shape, is_complex) for shape in [(5, 2), (5, 5)])
    arguments = U, A, np.array([1.0, 3.0])

    def cost(U, A, mu):
        return sx.costs.brockett(A, mu)(U)

    assert_allclose(cost(*arguments), oracles.brockett(*arguments))
    check_grads(jax.jit(cost), arguments, order=2)


def test_brockett_takes_one_product_with_a():
    cost = sx.costs.brockett(np.eye(50), np.ones(3))
    program = jax.jit(jax.value_and_grad(lambda U, cost: cost(U))).lower(jnp.eye(50, 3), cost)
    assert program.as_text().count("dot_general") == 1


@pytest.mark.parametrize(
    "make",
    [
        lambda: sx.costs.brockett(np.ones((3, 2)), [1]),
        lambda: sx.costs.brockett(np.eye(3), [1])(np.eye(3, 2)),
        lambda: sx.costs.procrustes(np.eye(3), np.eye(2)),
        lambda: sx.costs.penrose(np.eye(3), np.eye(3), np.eye(2)),
        lambda: sx.costs.heterogeneous_quadratic(np.eye(3)),
    ],
)
def test_mismatched_shapes_are_refused(make):
    with pytest.raises(ValueError, match="found shape"):
        make()
