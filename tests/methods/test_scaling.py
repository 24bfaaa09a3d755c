"""The p×p weight of the long memory, against SciPy's matrix roots."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import sqrtm

from stiefax.methods.lbfgs.scaling import _definite, _geometric_means
from tests import oracles


def positive(rng, p, spread, is_complex):
    Q = oracles.point(rng, (p, p), is_complex)
    return Q * spread ** rng.uniform(-0.5, 0.5, p) @ Q.conj().T


@pytest.mark.parametrize(
    "p, is_complex", [(2, False), (2, True), (3, True), (8, False), (50, False)]
)
@pytest.mark.parametrize("spread, error", [(10, 1e-9), (1e6, 0.05)])
def test_the_weight_is_the_geometric_mean(rng, p, is_complex, spread, error):
    A, B = 7 * positive(rng, p, spread, is_complex), positive(rng, p, spread, is_complex)
    root = sqrtm(B)
    wanted = np.linalg.solve(root, sqrtm(root @ A @ root)) @ np.linalg.inv(root)
    for pair in np.stack([A, B]), jnp.stack([A, B]):
        C, inverse = _geometric_means(pair)
        for product in np.linalg.solve(wanted, C), wanted @ inverse:
            assert abs(np.linalg.eigvals(product) - 1).max() < error


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("p", [2, 3, 8, 30])
def test_the_weight_is_positive_definite_after_steps_of_low_rank(rng, p, dtype):
    steps = rng.normal(size=(2, 200, p, p)) * (np.arange(p) <= rng.integers(p, size=(2, 200, 1, 1)))
    sums = (steps @ steps.mT).astype(dtype)
    weights = jax.jit(lambda x: _geometric_means(_definite(x)))(sums)
    assert (np.linalg.eigvalsh(np.asarray(weights, float)) > 0).all()
