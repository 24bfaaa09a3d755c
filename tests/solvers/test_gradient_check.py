"""`check_gradient` passes right gradients, and names the slip in wrong ones."""

import jax.numpy as jnp
import numpy as np
import pytest

import stiefax as sx
from tests.oracles import brockett, eigenproblem, point


def slipped(U, A, mu, weights):
    """Mix the right gradient with its conjugate, two projections and one that lacks μ."""
    G = 2 * mu * (A @ U)
    slips = G, G.conj(), sx.tangent(U, G), G - U @ G.conj().T @ U, 2 * A @ U
    return brockett(U, A, mu), sum(w * X for w, X in zip(weights, slips, strict=True)).conj()


@pytest.mark.parametrize("dtype", ["complex128", pytest.param("complex64", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "weights, words",
    [
        ([1, 0, 0, 0, 0], ""),
        ([0.5, 0, 0, 0, 0], "factor: it is 0.5 times"),
        ([1.01, 0, 0, 0, 0], "factor: it is 1.01 times"),
        ([-1, 0, 0, 0, 0], "has the wrong sign."),
        ([0, 1, 0, 0, 0], "lacks a conjugate"),
        ([0, 0.5, 0, 0, 0], "∂y), and is off by a factor"),
        ([0, 0, 1, 0, 0], "already projected"),
        ([0, 0, 0, 1, 0], "already projected"),
        ([0, 0, 0, 0, 1], "does not match"),
    ],
)
def test_a_slip_is_named(weights, words, dtype, rng):
    U, (A, mu), _ = eigenproblem(rng, dtype=dtype)
    check = sx.check_gradient(sx.with_gradient(slipped), U, (A, mu, np.array(weights, mu.dtype)))
    assert check.is_correct == (not words) and words in check.cause
    assert check.is_correct == (check.error < 1e-3) or "projected" in words


def test_a_wrong_leaf_is_found_by_name_at_a_minimum_beside_a_far_larger_one(rng):
    U = point(rng, (4, 2))

    def fit(x, factor):
        value = 1e3 * jnp.sum((x["U"] - U) ** 2) + jnp.sum((x["b"] - 1) ** 2)
        return value, {"U": -2e3 * U, "b": factor * (x["b"] - 1)}  # UᵀU = I simplifies the first

    x, mask = {"U": U, "b": np.ones(3)}, {"U": True, "b": False}
    right, wrong = (
        sx.check_gradient(sx.with_gradient(fit), x, w, constrained=mask) for w in (2.0, 1.0)
    )
    assert right.is_correct and right.error < 1e-6
    assert not wrong.is_correct and "U['b'] is off by a factor" in repr(wrong)


def test_noise_and_nan_are_not_taken_for_a_pass():
    u = np.float32([1, 0, 0])
    assert "noisy" in sx.check_gradient(lambda u: 1e9 + u[1], u).cause
    assert "gradient is NaN" in sx.check_gradient(lambda u: jnp.linalg.norm(u[1:]), u).cause


@pytest.mark.slow
def test_a_solve_with_a_wrong_gradient_points_to_the_check(rng):
    U, (A, mu), _ = eigenproblem(rng)
    result = sx.minimize(sx.with_gradient(slipped), U, (A, mu, np.array([-1.0, 0, 0, 0, 0])))
    assert not result.converged and "check_gradient" in result.message
