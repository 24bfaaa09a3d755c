import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax.tracing import programs
from tests import oracles


@pytest.mark.parametrize(
    "thin_axis, large_axis, order", [(0, 0, 1), (0, 1, -1), (1, 0, -1), (1, 1, 1)]
)
def test_a_thin_product_keeps_its_value_and_derivatives(rng, thin_axis, large_axis, order):
    X = np.moveaxis(oracles.gaussian(rng, (256, 3), True), 0, thin_axis)
    A = np.moveaxis(oracles.gaussian(rng, (256, 260), True), 0, large_axis)

    def cost(X):
        product = jnp.tensordot(*(X, A)[::order], (thin_axis, large_axis)[::order])
        return jnp.sum(jnp.abs(product[1:] / 30) ** 4)

    def derivatives(function):
        return jax.jit(lambda X: jax.jvp(jax.value_and_grad(function), (X,), (X**2,)))(X)

    traced = programs.trace(cost, (jax.ShapeDtypeStruct(X.shape, X.dtype),))
    assert "optimization_barrier" in str(jax.make_jaxpr(traced)(X))
    jax.tree.map(assert_allclose, derivatives(traced), derivatives(cost))


@pytest.mark.slow
@pytest.mark.parametrize("built_in", [False, True])
def test_large_eigenproblems_through_thin_products(rng, built_in):
    A, mu = oracles.symmetric(rng, np.r_[1, 2, np.linspace(5, 9, 254)]), np.array([2.0, 1])

    def least(A):
        cost = sx.costs.brockett(A, mu) if built_in else lambda U: oracles.brockett(U, A, mu)
        return sx.multistart(cost, starts, method=sx.TrustRegion()).best().value

    starts, vectors = rng.normal(size=(2, 256, 2)), np.linalg.eigh(A)[1][:, :2]
    value, gradient = jax.jit(jax.value_and_grad(least))(A)
    assert_allclose(value, 4)
    assert_allclose(gradient, vectors * mu @ vectors.T, atol=1e-8)
