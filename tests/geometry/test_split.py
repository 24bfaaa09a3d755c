"""SplitVectors, and the kernels that L-BFGS runs on them."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from stiefax.geometry.linalg import sums
from stiefax.geometry.polar import near_polar
from stiefax.geometry.split import SplitVector, split_gradient
from tests import oracles

seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize("retraction", oracles.RETRACTIONS, ids=oracles.name)
@pytest.mark.parametrize(
    "shape, is_complex", [((6, 3), True), ((3, 3), False), ((4, 2), False), ((4, 1), False)]
)
def test_the_gradient_gives_the_slope_along_any_step(rng, retraction, shape, is_complex):
    U, G = oracles.point(rng, shape, is_complex), oracles.gaussian(rng, shape, is_complex)
    gradient, _ = split_gradient(U, G)
    A, D = jax.tree.map(lambda x: oracles.gaussian(rng, x.shape, is_complex), gradient)
    step = SplitVector(A if A is None or A.size == 1 else A - A.conj().T, D)
    follow = jax.jit(lambda t: retraction.follow(U, jax.tree.map(lambda x: t * x, step)))
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, step))).real
    assert_allclose(np.vdot(G, follow(1e-6) - follow(-1e-6)).real / 2e-6, slope, rtol=1e-7)
    assert_allclose(np.linalg.norm(gradient.whole), np.linalg.norm(oracles.tangent(U, G)))
    assert oracles.infeasibility(follow(0.1)) < 1e-14


@pytest.mark.parametrize("shape", [(5, 2), (9, 4), (4, 4)])
@pytest.mark.parametrize("is_complex", [False, True])
@given(seed=seeds, length=st.floats(0, 3))
def test_the_polar_factor_of_a_product(shape, is_complex, seed, length):
    rng = np.random.default_rng(seed)
    U, B = oracles.point(rng, shape, is_complex), oracles.gaussian(rng, shape[1:] * 2, is_complex)
    X = U + length * oracles.tangent(U, oracles.gaussian(rng, shape, is_complex)) / 4
    T = np.eye(shape[1]) + length * (B - B.conj().T) / 8
    assert_allclose(jax.jit(near_polar)(X, T), oracles.polar(X @ T), atol=1e-13)


@pytest.mark.parametrize("shape", [(4, 2), (100, 3), (257, 2), (2, 1001, 3), (4096, 1), (0, 1)])
def test_joint_sums_equal_separate_ones(rng, shape):
    arrays = rng.normal(size=(3, *shape))
    for axis in -2, -1:
        found = jax.jit(sums, static_argnums=1)(list(arrays), axis)
        assert_allclose(found, arrays.sum(axis, keepdims=True), atol=1e-12)
