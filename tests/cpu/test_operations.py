import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax.geometry import linalg
from tests import oracles


@pytest.mark.parametrize(
    "left, right", [((64, 3, 3), (64, 3, 3)), ((8, 9, 12, 2), (2, 5)), ((70, 2, 9), (70, 9, 2))]
)
def test_products_of_a_long_stack_keep_their_values_and_derivatives(rng, left, right):
    X, Y = oracles.gaussian(rng, left, True), oracles.gaussian(rng, right, True)

    def derivatives(matmul):
        gradient = jax.value_and_grad(lambda x: jnp.sum(jnp.abs(matmul(*x)) ** 4))
        return jax.jit(lambda x: jax.jvp(gradient, (x,), ((X**2, Y**2),)))((X, Y))

    assert_allclose(linalg.matmul(X, Y), X @ Y)
    jax.tree.map(assert_allclose, derivatives(linalg.matmul), derivatives(jnp.matmul))


@pytest.mark.slow
@pytest.mark.parametrize("built_in", [False, True])
def test_large_eigenproblems_through_transposed_products(rng, built_in):
    A, mu = oracles.symmetric(rng, np.r_[1, 2, np.linspace(5, 9, 254)]), np.array([2.0, 1])

    def least(A):
        cost = sx.costs.brockett(A, mu) if built_in else lambda U: oracles.brockett(U, A, mu)
        return sx.multistart(cost, starts, method=sx.TrustRegion()).best().value

    starts, vectors = rng.normal(size=(2, 256, 2)), np.linalg.eigh(A)[1][:, :2]
    value, gradient = jax.jit(jax.value_and_grad(least))(A)
    assert_allclose(value, 4)
    assert_allclose(gradient, vectors * mu @ vectors.T, atol=1e-8)
