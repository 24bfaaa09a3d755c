import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy import stats

import stiefax as sx
from tests import oracles

KEY = jax.random.key(0)


@given(
    n=st.integers(1, 30),
    p=st.integers(1, 8),
    exponent=st.integers(-200, 200),
    is_complex=st.booleans(),
    seed=st.integers(0),
)
def test_projection_is_the_polar_factor(n, p, exponent, is_complex, seed):
    X = oracles.gaussian(np.random.default_rng(seed), (2, n, p), is_complex)
    assert_allclose(sx.project(X * 10.0**exponent), oracles.polar(X), atol=1e-12)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype, smallest", [("float32", 1e-5), ("float64", 1e-13)])
@pytest.mark.parametrize("shape", [(4, 2), (30, 5), (40, 40), (5000, 3)])
def test_projection_tells_ill_conditioning_from_rank_deficiency(rng, dtype, smallest, shape):
    p = shape[1]
    for _ in range(20):
        left, right = oracles.point(rng, shape), oracles.point(rng, (p, p))
        X = ((left * np.geomspace(1, smallest, p)) @ right).astype(dtype)
        assert oracles.infeasibility(sx.project(X)) < 30 * np.finfo(dtype).eps * np.sqrt(p)
        low_rank = left[:, 1:].astype(dtype) @ rng.normal(size=(p - 1, p)).astype(dtype)
        with pytest.raises(ValueError, match="rank-deficient"):
            sx.project(low_rank)


@pytest.mark.slow
@pytest.mark.parametrize("is_complex", [False, True])
def test_projection_has_derivatives_on_and_off_the_manifold(rng, is_complex):
    for X in (oracles.gaussian(rng, (5, 3), is_complex), oracles.point(rng, (5, 3), is_complex)):
        check_grads(jax.jit(sx.project), (X,), order=2, eps=1e-6)


def test_projection_follows_the_mask(rng):
    x = {"kernel": rng.normal(size=(3, 3, 2, 4)), "unit": [3, 4], "free": {"count": np.int32(7)}}
    y = sx.project(x, {"kernel": sx.Flattened(), "unit": True, "free": False})
    assert_allclose(y["kernel"].reshape(18, 4), oracles.polar(x["kernel"].reshape(18, 4)))
    assert_allclose(y["unit"], [0.6, 0.8])
    assert y["free"]["count"] == 7 and y["free"]["count"].dtype == np.int32


@pytest.mark.parametrize(
    "mask, complaint",
    [
        ({"a": True}, r"says nothing of x\['b'\]"),
        ({"a": True, "b": True, "c": True}, r"there is no x\['c'\]"),
        ({"a": True, "b": "yes"}, r"constrained\['b'\] must be True, False"),
        ({"a": True, "b": sx.Flattened}, r"Flattened\(\)"),
    ],
)
def test_a_bad_mask_is_explained(mask, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        sx.project({"a": np.eye(2), "b": np.eye(2)}, mask)


@pytest.mark.parametrize("shape", [(7, 3), (3, 7), (2, 4, 4), (5,)])
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.complex128])
def test_random_points_are_feasible(shape, dtype):
    U = sx.random_point(KEY, shape, dtype)
    assert U.shape == shape and U.dtype == dtype
    assert oracles.infeasibility(jnp.atleast_2d(U)) < 20 * jnp.finfo(dtype).eps


def test_random_points_are_uniform():
    Q = np.asarray(sx.random_point(KEY, (5000, 3, 3)))
    assert abs(np.linalg.det(Q).mean()) < 0.05
    for entries in Q.reshape(-1, 9).T:  # Archimedes: a coordinate on the 2-sphere is uniform
        assert stats.kstest(entries, stats.uniform(-1, 2).cdf).pvalue > 1e-3


def test_embedded_gradient_is_the_least_squares_tangent_part(rng):
    U, gradient = oracles.point(rng, (6, 3)), rng.normal(size=(6, 3))
    basis = np.asarray(sx.charts.tangent_basis(U, sx.charts.select_rows(U))).reshape(-1, 18).T
    expected = (basis @ np.linalg.lstsq(basis, gradient.ravel())[0]).reshape(6, 3)
    assert_allclose(sx.embedded_gradient(U, gradient), expected, atol=1e-13)
    assert_allclose(U @ sx.multipliers(U, gradient), gradient - expected, atol=1e-13)
    assert_allclose(sx.tangent(U.T, gradient.T), expected.T, atol=1e-13)
    assert_allclose(sx.feasibility(gradient), oracles.infeasibility(gradient))


def test_a_vector_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="shapes of the point"):
        sx.tangent(np.eye(4, 2), np.ones((4, 1)))
