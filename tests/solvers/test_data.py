"""Data as users hold it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax.objectives.precision import with_measured_precision
from stiefax.objectives.preparation import prepare
from tests import oracles

A = np.diag(np.arange(1.0, 7)) + np.eye(6, k=1) / 2
FORMATS = [
    scipy.sparse.csr_array,
    scipy.sparse.coo_matrix,
    sparse.BCOO.fromdense,
    sparse.BCSR.fromdense,
]


@pytest.mark.slow
@pytest.mark.parametrize("convert", FORMATS)
def test_built_in_costs_take_sparse_matrices(rng, convert):
    U, B, C = oracles.gaussian(rng, (6, 2), True), rng.normal(size=(6, 2)), rng.normal(size=(2, 2))
    makers = [
        lambda A: sx.costs.brockett(A, [1.0, 2.0]),
        lambda A: sx.costs.procrustes(A, B),
        lambda A: sx.costs.penrose(A, B, C),
        lambda A: sx.costs.heterogeneous_quadratic([A, A]),
    ]
    for make in makers:
        found, wanted = (jax.jit(jax.value_and_grad(make(x)))(U) for x in (convert(A), A))
        jax.tree.map(assert_allclose, found, wanted)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "convert, product",
    [
        (scipy.sparse.csr_array, lambda A, U: (U.T @ (2 * A.T)).T / 2),
        (scipy.sparse.csr_matrix, lambda A, U: (A * U + A.dot(U)) / 2),
        (scipy.sparse.csr_array, lambda A, U: A.toarray() @ U),
    ],
)
def test_scipy_matrices_in_args_mean_what_they_do_in_scipy(rng, convert, product):
    result = sx.minimize(
        lambda U, A: jnp.sum(U * product(A, U)), rng.normal(size=(6, 2)), convert(A), atol=1e-8
    )
    assert_allclose(result.value, np.linalg.eigvalsh(A + A.T)[:2].sum() / 2)


@pytest.mark.slow
def test_a_large_sparse_matrix_stays_sparse(rng):
    A = scipy.sparse.diags_array(np.r_[1, 2, np.full(199_998, 9.0)])
    result = sx.minimize(sx.costs.brockett(A, [2.0, 1.0]), rng.normal(size=(200_000, 2)), atol=1e-7)
    assert_allclose(result.value, 4)


@pytest.mark.parametrize("cost", [lambda U, _, X: (X @ U).sum(), lambda U, _, X: jnp.sum(U.T @ X)])
def test_a_data_frame_in_arithmetic_is_named_with_its_conversion(cost):
    with pytest.raises(TypeError, match=r"args\[1\] is a DataFrame: pass args\[1\].to_numpy\(\)"):
        sx.minimize(cost, np.eye(6, 2), (1.0, pd.DataFrame(A)))


def test_a_real_start_with_complex_data_warns():
    with pytest.warns(UserWarning, match="x0 is real"):
        sx.minimize(oracles.distance, np.eye(2), np.diag([1, 1j]), atol=1e-6)


def test_a_finite_cost_with_a_nan_gradient_is_named():
    result = sx.minimize(lambda Q: jnp.linalg.norm(Q - jnp.eye(4)) ** 2, np.eye(4), atol=1e-6)
    assert result.status == sx.Status.NON_FINITE and "norm or sqrt at 0" in result.message


@pytest.mark.parametrize("counts", [np.array([3, 4, 5]) * 10**9, np.array([3, 4, 2**32], "u8")])
def test_integers_beyond_int32_are_refused(counts, float32):
    with pytest.raises((ValueError, OverflowError), match="int32"):
        sx.minimize(lambda u, counts: counts @ u**2, np.ones(3, "f4"), (counts,))


def test_a_cost_that_works_in_float32_inside(rng):
    A = oracles.symmetric(rng, np.arange(1.0, 31)).astype("f4")

    def pair(U):
        U = U.astype("f4")
        return jnp.sum(U * (A @ U)).astype("f8"), (2 * A @ U).astype("f8")

    cost, start = sx.with_gradient(pair), oracles.point(rng, (30, 3))
    result = sx.minimize(cost, start)
    assert sx.check_gradient(cost, start).is_correct
    assert result.converged and result.evaluations < 400
    assert_allclose(result.value, 6, rtol=1e-5)


def test_a_loop_without_a_reverse_derivative_gets_a_remedy():
    def cost(u):
        return jax.lax.while_loop(lambda r: r < 9, lambda r: 2 * r, 2 + u[0])

    with pytest.raises((TypeError, ValueError), match="custom_root"):
        sx.minimize(cost, np.ones(3))


def narrowed(u):
    return u.astype("f4").astype("f8")


@pytest.mark.parametrize(
    "cost, is_single",
    [
        (lambda u, w: narrowed(u) @ w, True),
        (lambda u, w: narrowed(1e4 + u @ w), True),
        (lambda u, w: narrowed(u) ** 2 @ w + u[0], True),
        (lambda u, w: u @ w + 0 * narrowed(u[0]), False),
        (lambda u, w: jnp.exp(30 * u) @ w**2 + 1e9 + 0 * narrowed(u[0]), False),
        (lambda u, w: jnp.abs(u) @ w * (narrowed(u[0]) < 2), False),
    ],
)
def test_the_measured_precision_is_the_true_one_at_any_point(rng, cost, is_single):
    for u, w in rng.normal(size=(100, 2, 4)):
        objective = with_measured_precision(*prepare(cost, u, (w,), None))
        assert objective.is_single == is_single
