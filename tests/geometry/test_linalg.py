"""The kernels give what NumPy does, at sizes on both sides of where they are tuned."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from stiefax.geometry import linalg
from tests import oracles


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shape", [(5, 1), (64, 16), (2, 30, 9), (2, 600, 8), (80, 60)])
def test_products_and_norms(rng, shape, is_complex, strict):
    X, Y = oracles.gaussian(rng, (2, *shape), is_complex)
    S = oracles.gaussian(rng, (*shape[:-2], shape[-1], shape[-1]), is_complex)
    T = S @ S.conj().mT + np.eye(shape[-1])
    norms = np.linalg.norm(X, axis=(-2, -1), keepdims=True)

    @jax.jit
    def compute(X, Y, S, T, huge, tiny):
        safe = [linalg.safe_norms(x) for x in (huge, tiny, 0 * X)]
        products = linalg.gram(X, Y), linalg.matmul(X, S), linalg.hermitian_product(T, S)
        return *products, linalg.inverse(T), linalg.squared_norms(X), *safe

    safe = [size * norms for size in (1e200, 1e-200, 0)]
    wanted = X.conj().mT @ Y, X @ S, T @ S, np.linalg.inv(T), norms**2, *safe
    for a, b in zip(compute(X, Y, S, T, 1e200 * X, 1e-200 * X), wanted, strict=True):
        assert_allclose(a, b, rtol=1e-9, strict=True)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("stack, n, p", [((3000,), 3, 3), ((2, 70), 4, 2), ((5000,), 3, 1)])
def test_the_host_multiplies_a_long_stack_in_any_layout(rng, stack, n, p, is_complex):
    X, Y = oracles.gaussian(rng, (2, *stack, n, p), is_complex)
    for A, B in (X, Y), (np.asfortranarray(X), Y), map(np.asfortranarray, (X, Y)):
        assert np.allclose(linalg.gram(A, B), X.conj().mT @ Y, rtol=0, atol=1e-13)
        assert np.isclose(linalg.inner(A, B), np.sum(X.conj() * Y).real, rtol=1e-11)
        assert np.allclose(
            linalg.squared_norms(A)[..., 0, 0], np.linalg.norm(X, axis=(-2, -1)) ** 2
        )
