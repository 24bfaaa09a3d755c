"""Norms of the point itself: exact zeros at a feasible point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from sklearn.datasets import load_digits

import stiefax as sx
from stiefax.terms import L1, L21, Equal


def roughness(U, h):
    return jnp.sum((jnp.roll(U, -1, 0) - U) ** 2) / (2 * h * h)


def variance(U, C):
    return -jnp.sum(U.conj() * (C @ U)).real


def covariance(rng, n, dtype=float):
    X = rng.normal(size=(3 * n, n)) + (1j * rng.normal(size=(3 * n, n)) if dtype is complex else 0)
    return X.conj().T @ X / (3 * n)


def least_residual(U, G, weight):
    """Minimise max |G + Y − UΛ| over subgradients Y of weight·‖U‖₁ and symmetric Λ, as an LP."""
    n, p = U.shape
    pairs = [np.outer(*np.eye(p)[[i, j]]) for i in range(p) for j in range(i + 1)]
    A = np.hstack([np.eye(n * p), np.stack([(U @ (S + S.T)).ravel() for S in pairs], axis=1)])
    signs, ones = np.sign(U).ravel(), np.ones((n * p, 1))
    bounds = [(s * weight,) * 2 if s else (-weight, weight) for s in signs]
    bounds += [(None, None)] * (len(pairs) + 1)
    rows, limits = np.block([[A, -ones], [-A, -ones]]), np.concatenate([-G.ravel(), G.ravel()])
    return linprog(np.eye(len(bounds))[-1], rows, limits, bounds=bounds).fun


@pytest.mark.slow
@pytest.mark.parametrize(
    "n, p, weight, published",
    [(64, 4, 0.1, 1.424)]
    + [
        pytest.param(*case, marks=pytest.mark.slow)
        for case in [(128, 4, 0.1, 1.885), (256, 4, 0.1, 2.489), (128, 8, 0.15, 5.214)]
    ],
)
def test_compressed_modes_reach_the_published_value(n, p, weight, published):
    starts = sx.random_point(jax.random.key(0), (4, n, p))
    results = [sx.minimize(roughness, U, 50 / n, terms=[L1(weight)]) for U in starts]
    best = min(results, key=lambda result: result.value)
    U = np.asarray(best.point)
    assert all(result.converged for result in results)
    assert best.value <= published + 5e-4
    assert abs(best.value - roughness(U, 50 / n) - weight * np.abs(U).sum()) < 1e-13
    assert np.mean(U == 0) >= 0.7 and np.abs(U.T @ U - np.eye(p)).max() < 1e-14
    assert least_residual(U, np.asarray(jax.grad(roughness)(U, 50 / n)), weight) < 2e-7


@pytest.mark.slow
def test_a_path_of_weights_compiles_once_and_starts_at_eigh(compilations):
    C = np.cov(load_digits().data.T / 16)
    start = sx.random_point(jax.random.key(0), (64, 3))
    result = sx.minimize(variance, start, C, terms=[L1(0.0)])
    assert result.value == pytest.approx(-np.linalg.eigvalsh(C)[-3:].sum(), rel=1e-12)
    assert sx.minimize(variance, result.point, C, terms=[L1(0.0)]).steps == 0
    compilations.clear()
    weights = np.linspace(0.01, 0.3, 12)
    path = [result := sx.minimize(variance, result.point, C, terms=[L1(w)]) for w in weights]
    assert not compilations
    for weight, result in zip(weights, path, strict=True):
        U, (Y,) = np.asarray(result.point), jax.device_get(result.duals)
        assert result.converged and np.abs(U.T @ U - np.eye(3)).max() < 1e-14
        assert np.abs(Y).max() <= weight * (1 + 1e-12)
        np.testing.assert_allclose(Y[U != 0], weight * np.sign(U[U != 0]), rtol=1e-9)
        assert np.linalg.norm(sx.tangent(U, -2 * C @ U + Y)) < 1e-7
    assert np.mean(U == 0) > 0.8

    def is_critical(U, weight):
        return sx.check_critical(variance, U, C, terms=[L1(weight)]).is_critical

    assert is_critical(U, weight) and is_critical(path[0].point, weights[0])
    assert not is_critical(path[0].point, 0.99 * weights[0]) and not is_critical(start, weight)


@pytest.mark.slow
def test_the_units_of_the_cost_change_nothing(rng):
    C, start = np.cov(load_digits().data.T / 16), sx.random_point(jax.random.key(1), (64, 3))
    one, *others = (
        sx.minimize(variance, start, C * unit, terms=[L1(0.1 * unit)])
        for unit in (1, 2.0**-40, 1e12)
    )
    for other in others:
        assert other.converged and other.evaluations < 2 * one.evaluations
        np.testing.assert_allclose(other.point, one.point, atol=1e-6)


@pytest.mark.slow
def test_rows_and_entries_vanish_together_in_a_complex_point(rng, strict):
    C, start = covariance(rng, 12, complex), np.linalg.qr(covariance(rng, 12, complex))[0][:, :2]
    result = sx.minimize(variance, start, C, terms=[L21(1.0), L1(0.15)])
    U, (rows, entries) = np.asarray(result.point), jax.device_get(result.duals)
    norms = np.linalg.norm(U, axis=1, keepdims=True)
    kept = norms[:, 0] > 0
    assert result.converged and result.feasibility < 1e-14 and 2 <= kept.sum() < 12
    np.testing.assert_allclose(rows[kept], U[kept] / norms[kept], atol=1e-7)
    np.testing.assert_allclose(entries[U != 0], 0.15 * np.sign(U[U != 0]), atol=1e-7)
    assert np.linalg.norm(rows, axis=1).max() < 1 + 1e-12 and np.abs(entries).max() < 0.15 + 1e-12
    assert np.linalg.norm(sx.tangent(U, -2 * C @ U + rows + entries)) < 1e-7


def marks(rng):
    B = covariance(rng, 10) + np.eye(10)
    return {
        "dense": (sx.Generalized(B), (10, 2)),
        "function": (sx.Generalized(lambda U: B @ U), (10, 2)),
        "scaled": (sx.Scaled(3.0, sx.UnitVectors(0)), (10, 2)),
        "wide": (sx.Flattened(1), (2, 5, 2)),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dense", "function", "scaled", "wide"])
def test_zeros_are_exact_in_the_users_coordinates(name, rng):
    (mark, shape), C = marks(rng)[name], covariance(rng, 10)

    def cost(U):
        return variance(U.reshape(2, 10).T if name == "wide" else U, C)

    options = {"constrained": mark, "terms": [L1(1.2 if name == "scaled" else 0.4)]}
    result = sx.minimize(cost, sx.random_point(jax.random.key(0), shape, None, mark), **options)
    U, (Y,) = result.point, result.duals
    assert result.converged and sx.feasibility(U, mark) < 1e-13 and jnp.mean(U == 0) > 0.2
    assert jnp.linalg.norm(sx.tangent(U, jax.grad(cost)(U) + Y, mark)) < 1e-7
    assert sx.check_critical(cost, U, **options).is_critical


@pytest.mark.slow
def test_a_free_leaf_that_is_selected_gets_the_lasso_beside_a_constraint(rng):
    C, b = covariance(rng, 8), np.array([2.0, -0.3, 0.1, -1.5])

    def cost(x):
        return variance(x["U"], C) + jnp.sum((x["w"] - b) ** 2) / 2

    terms = [L1(0.5, of=lambda x: x["w"]), L1(0.3), Equal(lambda x: x["U"][0, 0] - 0.3)]
    start = {"U": sx.random_point(jax.random.key(0), (8, 2)), "w": np.ones(4)}
    result = sx.minimize(cost, start, constrained={"U": True, "w": False}, terms=terms)
    assert result.converged and result.violation < 1e-8 and (result.point["U"] == 0).any()
    np.testing.assert_allclose(result.point["w"], [1.5, 0, 0, -1], rtol=1e-7)
    assert result.duals[1]["w"] is None and result.duals[1]["U"].shape == (8, 2)


@pytest.mark.slow
def test_float32_converges_to_the_float64_value(float32):
    starts = sx.random_point(jax.random.key(0), (6, 64, 4))
    result = sx.multistart(roughness, starts, 50 / 64, terms=[L1(0.1)])
    assert result.converged.all() and result.point.dtype == np.float32
    assert result.best().value < 1.4245 and np.mean(result.point == 0) > 0.7
    assert result.feasibility.max() < 2e-6


@pytest.mark.slow
def test_a_start_at_a_maximum_is_left():
    C = np.diag([1.0, 2, 3, 4, 5])
    result = sx.minimize(variance, np.eye(5, 2), C, terms=[L1(0.0)])
    assert result.converged and result.value == pytest.approx(-9)
